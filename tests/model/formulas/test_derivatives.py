"""Derivatives of the fields in formulas and in functions' arguments, also where they vanish."""

import numpy as np
import pytest

from tfch_fem.errors import InputError
from tfch_fem.model.formulas.calculus import Program, derivatives
from tfch_fem.model.formulas.parameters import Parameters
from tfch_fem.model.formulas.trees import Term
from tfch_fem.model.rules import Point, Scope

AT = Point([0.3, 0.7], 2.0, [0.5, -2.0], grad=[[3.0, 4.0], [-1.0, 0.25]], laplacian=[7.0, 11.0])


def rule(given, may_use="x t u mu grad laplacian"):
    parameters = Parameters({"slope": "ddx(b)", "both": "a*b"}, {})
    return Scope(["a", "B"], ["mu_a", "mu_B"], parameters, {}).rule("key", given, may_use)


@pytest.mark.parametrize(
    ("given", "value", "uses"),
    [
        ("ddx(a) + 10*DDY(b)", 5.5, "grad"),
        ("slope*laplacian(a)", -7.0, "grad laplacian"),
        ("ddy(both)", 4 * -2.0 + 0.5 * 0.25, "u grad"),
        ("ddx(t*x*y*a^2)", 2 * 0.7 * (0.25 + 0.3 * 3), "x t u grad"),
        ("laplacian(2*a - b)", 3.0, "u laplacian"),
        (lambda a, ddy_a, laplacian_B: a * ddy_a + laplacian_B, 13.0, "u grad laplacian"),
        (lambda **named: len(named), 6, "x t u mu"),
    ],
)
def test_derivatives_have_their_values(given, value, uses):
    assert rule(given)(AT._replace(mu=[0, 0])) == pytest.approx(value)
    assert rule(given).uses == set(uses.split())


@pytest.mark.parametrize(
    ("given", "may_use", "reason"),
    [
        ("ddx(x)", "x t", r"ddx\(…\) cannot stand in this formula"),
        ("laplacian(a)", "u grad", "only ddx, ddy, ddz can"),
        ("ddx(ddx(a))", "u grad", "only laplacian"),
        ("ddx(mu_a)", "u mu grad", "cannot be taken of mu_a"),
        ("laplacian(a^2)", "u laplacian", "write out the chain rule"),
        ("ddz(a)", "u grad", r"ddz\(a\), but the domain has 2"),
        (lambda ddx_a: ddx_a, "u", "none is 'ddx_a'"),
    ],
)
def test_a_derivative_that_cannot_be_taken_is_refused_by_name(given, may_use, reason):
    with pytest.raises(InputError, match=f"key.*{reason}"):
        rule(given, may_use)(AT)


def norm(x, y):
    return np.hypot(x, y)


@pytest.mark.parametrize(
    ("given", "plain"),
    [
        ("cos(4*atan2(ddy(a), ddx(a)))", lambda x, y: np.cos(4 * np.arctan2(y, x))),
        ("sin(0.2 - 3*atan2(ddy(a), ddx(a)))", lambda x, y: np.sin(0.2 - 3 * np.arctan2(y, x))),
        ("cos(6*(atan(ddy(a)/ddx(a)) - t))", lambda x, y: np.cos(6 * (np.arctan2(y, x) - 2))),
        ("cos(2.5*atan2(ddy(a), ddx(a)))", lambda x, y: np.cos(2.5 * np.arctan2(y, x))),
        ("(ddx(a)/hypot(ddx(a), ddy(a)))^4", lambda x, y: (x / norm(x, y)) ** 4),
        ("ddx(a)^4*(ddx(a)^2 + ddy(a)^2)^-2", lambda x, y: (x / norm(x, y)) ** 4),
        (lambda ddx_a, ddy_a: ddx_a**2 / (ddx_a**2 + ddy_a**2), lambda x, y: (x / norm(x, y)) ** 2),
    ],
)
def test_a_function_of_the_direction_is_exact_at_any_scale_and_finite_at_zero(given, plain):
    slopes = [Term(), Term()]
    tree = rule(given)(Point(AT.x, AT.t, [Term(), Term()], grad=[slopes]))
    first = derivatives(tree * (slopes[0] ** 2 + slopes[1] ** 2), slopes)
    program = Program([tree, *first, *(e for f in first for e in derivatives(f, slopes))], slopes)
    x, y = np.array([[1.0, 0.0, -0.3, -2.0, 0.6], [0.0, -1.0, 0.8, -0.1, 0.6]])
    for scale in (1e-20, 1.0, 1e20):
        np.testing.assert_allclose(program(scale * x, scale * y)[0], plain(x, y), atol=1e-13)
    for scale in (0.0, 1e-300, 1e-160, 1e-51, 1e-49, 2e-25):
        assert np.isfinite(program(scale * x, scale * y)).all()
    np.testing.assert_allclose(program(0 * x, 0 * y)[1:3], 0, atol=1e-45)
