"""Other fields' rates, fluxes that no energy gives, and terms in the gradients."""

from math import pi, sqrt

import firedrake as fd
import mpmath as mp
import numpy as np
import pytest
from problems import MUMPS, box, built, finish, orders
from scipy.linalg import expm

import tfch_fem as tf
from tfch_fem.fem.domain.nodes import node_positions


def on_a_line(model, shapes, cells=12, degree=3, **options):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", degree)
    x, start = node_positions(space)[:, 0], {name: fd.Function(space) for name in shapes}
    for name, shape in shapes.items():
        start[name].dat.data[:] = shape(x)
    return tf.FEMSolver(model, start, **options), x


def mode(amplitude, mean=0.0):
    return lambda x: mean + amplitude * np.cos(pi * x)


def mass(solver, name):
    return fd.assemble(solver.fields[name] * fd.dx)


def heated(alphas, back=0.0):
    """φ relaxes and feels U. U diffuses, and gains half of φ's rate."""
    source = {"source": f"{back}*rate(U)"} if back else {}
    phi = tf.Field(alphas[0], 0.02, 2.0, conserved=False, **source)
    heat = tf.Field(alphas[1], mobility=0, flux="-0.1*ddx(U)", source="0.5*rate(phi)")
    return tf.PhaseFields("phi^2/2 + 0.8*U*phi", {"phi": phi, "U": heat})


def heated_mode(alphas, back, time):
    """Invert the Laplace transform of the amplitudes of cos πx, which start at 1 and −0.4."""
    coupling = mp.matrix([[1, -back], [-0.5, 1]])
    decay = mp.matrix([[2 * (1 + 0.02 * pi**2), 1.6], [0, 0.1 * pi**2]])

    def transform(s, index):
        memory = coupling * mp.diag([s**alpha for alpha in alphas])
        return mp.lu_solve(memory + decay, memory * mp.matrix([1, -0.4]) / s)[index]

    return [float(mp.invertlaplace(lambda s, i=i: transform(s, i), time)) for i in range(2)]


def error_of(solver, x, amplitudes):
    pairs = zip(solver.fields.values(), amplitudes, strict=True)
    return max(np.abs(u.dat.data_ro - a * np.cos(pi * x)).max() for u, a in pairs)


@pytest.mark.parametrize(
    ("scheme", "alphas", "back"),
    [("l1plus", (0.6, 0.9), 0), ("bdf", (1.0, 0.5), 0), ("bdf", (0.7, 0.7), 1.2)],
)
def test_latent_heat_under_error_control(scheme, alphas, back):
    solver, x = on_a_line(heated(alphas, back), {"phi": mode(1), "U": mode(-0.4)}, scheme=scheme)
    finish(solver, tf.AdaptiveSteps(1.0, 1e-5))
    assert error_of(solver, x, heated_mode(alphas, back, 1.0)) < 3e-5


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"scheme": "bdf", "max_order": 2}])
def test_both_schemes_keep_their_order(options):
    alphas, errors = (0.6, 0.9), []
    exact = heated_mode(alphas, 0, 1.0)
    for steps in (80, 160, 320):
        solver, x = on_a_line(heated(alphas), {"phi": mode(1), "U": mode(-0.4)}, **options)
        errors.append(error_of(finish(solver, tf.GradedSteps(1.0, steps, 3.0)), x, exact))
    assert orders(errors).min() > 1.85


def melting(conserved):
    """A conserved φ has a source, so that its own mass is corrected in each step too."""
    return tf.PhaseFields(
        "(phi^2 - 1)^2/4 + 0.3*U*phi",
        {
            "U": tf.Field(
                0.7,
                mobility=0,
                flux=lambda phi, ddx_U, ddy_U: [-(2 + phi) * ddx_U, -(2 + phi) * ddy_U],
                source=lambda rate_phi: rate_phi / 2,
            ),
            "phi": tf.Field(0.7, 0.01, 0.5, conserved=conserved, reaction="0.2 - U*phi"),
        },
    )


def check_the_enthalpy(conserved, scheme):
    space = fd.FunctionSpace(mesh := box(10, 10), "CG", 1)
    x, y = fd.SpatialCoordinate(mesh)
    phi = fd.Function(space).interpolate(fd.cos(3 * x) * fd.cos(2 * y))
    solver = tf.FEMSolver(melting(conserved), {"U": -0.3, "phi": phi}, scheme=scheme)
    first = mass(solver, "U"), mass(solver, "phi")
    finish(solver, tf.AdaptiveSteps(0.5, 3e-2))
    heat, solid = mass(solver, "U") - first[0], mass(solver, "phi") - first[1]
    assert abs(solid) > 0.05 and abs(heat - solid / 2) < 1e-14


@pytest.mark.parametrize(("conserved", "scheme"), [(False, "l1plus"), (True, "bdf")])
def test_the_enthalpy_holds_to_rounding_under_a_loose_tolerance(conserved, scheme):
    check_the_enthalpy(conserved, scheme)


@pytest.mark.parallel(2)
def test_the_enthalpy_holds_on_two_ranks():
    check_the_enthalpy(True, "bdf")


def keller_segel(alpha, by_energy):
    """Cells u climb the gradient of the attractant n that they make. Only cos πx grows."""
    climbing = "30*u*ddx(n)"
    cells = tf.Field(alpha, mobility=0, flux=f"{climbing} - ddx(u)")
    cells = tf.Field(alpha, 0, flux=climbing) if by_energy else cells
    attractant = tf.Field(alpha, mobility=0, flux="-ddx(n)", reaction="u - n")
    return tf.PhaseFields("u^2/2" if by_energy else "0", {"u": cells, "n": attractant})


@pytest.mark.parametrize(("scheme", "by_energy"), [("l1plus", True), ("bdf", False)])
def test_cells_aggregate_on_time_from_noise_beneath_a_decaying_wave(scheme, by_energy):
    def start(x):
        return 1 + 1e-9 * np.cos(pi * x) + 1e-2 * np.cos(3 * pi * x)

    shapes = {"u": start, "n": mode(0, 1)}
    solver, x = on_a_line(keller_segel(1.0, by_energy), shapes, 24, scheme=scheme)
    finish(solver, tf.AdaptiveSteps(2.0, 1e-3))
    growth = expm(2.0 * np.array([[-(pi**2), 30 * pi**2], [1, -(pi**2) - 1]]))[0, 0]
    u = solver.fields["u"].dat.data_ro
    assert (u[x.argmin()] - u[x.argmax()]) / 2 == pytest.approx(1e-9 * growth, rel=0.03)
    assert mass(solver, "u") == pytest.approx(1, abs=1e-14)


def test_a_mode_that_grows_only_through_a_rate_is_not_stepped_over():
    """Without the rate in U's equation, every mode of this model decays."""
    phi = tf.Field(1, 0.1, conserved=False, reaction="6*U")
    heat = tf.Field(1, mobility=0, flux="-0.1*ddx(U)", reaction="rate(phi) - U")
    model = tf.PhaseFields("phi^2/2", {"phi": phi, "U": heat})
    shapes = {"phi": lambda x: 1e-8 + 0.1 * np.cos(5 * pi * x), "U": mode(0)}
    solver, _ = on_a_line(model, shapes, 20, scheme="bdf")
    finish(solver, tf.AdaptiveSteps(4.0, 1e-3))
    growth = expm(4.0 * np.array([[-1, 6], [-1, 5]]))[0, 0]
    assert mass(solver, "phi") == pytest.approx(1e-8 * growth, rel=0.03)


@pytest.mark.long
@pytest.mark.parametrize("options", [{"scheme": "bdf"}, {"solver_parameters": MUMPS}])
def test_a_reaction_in_the_gradient_follows_the_cole_hopf_solution(options):
    model = tf.PhaseFields("0", {"h": tf.Field(1, 0.1, conserved=False, reaction="0.1*ddx(h)^2")})
    solver, x = on_a_line(model, {"h": lambda x: np.log(2 + np.cos(pi * x))}, **options)
    finish(solver, tf.AdaptiveSteps(1.0, 1e-5))
    exact = np.log(2 + np.exp(-0.1 * pi**2) * np.cos(pi * x))
    assert np.abs(solver.fields["h"].dat.data_ro - exact).max() < 5e-5


@pytest.mark.parametrize("scheme", ["l1plus", "bdf"])
@pytest.mark.parametrize(("normal", "mobility"), [((1, 0), 1.3), ((1, 1), 0.7)])
def test_a_front_moves_by_the_mobility_of_its_direction(scheme, normal, mobility):
    """The field is exactly flat in a part of the domain, where the angle has no value."""
    field = tf.Field(1, 1, "1 + 0.3*cos(4*atan2(ddy(p), ddx(p)))", conserved=False)
    model = tf.PhaseFields("(p^2 - 1)^2/4 - 0.2*(p - p^3/3)", {"p": field})
    mesh = fd.RectangleMesh(40, 1, 40.0, 1.0, quadrilateral=True)
    along = np.array(normal) / np.hypot(*normal)
    turn = np.array([along, [-along[1], along[0]]])
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ turn
    distance = fd.dot(fd.SpatialCoordinate(mesh), fd.as_vector(along))
    profile = fd.max_value(fd.tanh((10 - distance) / sqrt(2)), -1 + 1e-12)
    start = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(profile)
    solver = finish(tf.FEMSolver(model, start, scheme=scheme), tf.AdaptiveSteps(10.0, 1e-3))
    travelled = (mass(solver, "p") + 40) / 2 - 10
    assert travelled == pytest.approx(10 * mobility * 0.2 * sqrt(2), rel=5e-3)


def test_a_field_without_a_mobility_takes_a_boundary_value():
    field = tf.Field(0.8, mobility=0, flux="-(1 + x)*ddx(U)", boundary_value={1: 0, 2: 1})
    solver, x = on_a_line(tf.PhaseFields("0", {"U": field}), {"U": lambda x: x}, scheme="bdf")
    finish(solver, tf.AdaptiveSteps(1e5, 1e-3))
    assert np.abs(solver.fields["U"].dat.data_ro - np.log2(1 + x)).max() < 1e-5


def test_the_model_of_one_potential_takes_a_flux():
    """About φ = 1 the energy diffuses by 2M, and the flux adds 0.3."""
    model = tf.CahnHilliard(1, 0.1, 0.05, flux=lambda ddx_phi: -0.3 * ddx_phi)
    solver, x = on_a_line(model, {"phi": mode(1e-5, 1)})
    finish(solver, tf.AdaptiveSteps(0.3, 1e-5))
    amplitude = np.exp(-0.3 * pi**2 * (0.3 + 0.05 * (2 + 0.01 * pi**2)))
    assert (solver.phi.dat.data_ro - 1) / 1e-5 == pytest.approx(mode(amplitude)(x), abs=3e-4)


@pytest.mark.parametrize(
    ("a", "b", "reason"),
    [
        ({"source": "rate(a)"}, {}, r"a.source uses rate\(a\), which is the left side"),
        (
            {"source": "2*rate(b)"},
            {"source": "rate(a)/2"},
            "a.source and fields.b.source.*singular",
        ),
        ({"source": "3*x*rate(b)"}, {"reaction": "a*rate(a)"}, "singular"),
        ({"flux": "rate(b)"}, {"source": "rate(a)"}, "a.flux.*singular for short waves"),
        ({"reaction": "rate(b^2)"}, {}, "only for alpha = 1"),
        ({"mobility": "1 + rate(b)"}, {}, "rate.*cannot stand"),
        ({"mobility": 0}, {}, "nothing else moves"),
        ({"mobility": 0, "flux": "ddx(a)"}, {}, "a.flux runs up the gradient"),
        ({"mobility": 0, "source": 1}, {"reaction": "mu_a"}, "uses mu_a"),
        ({"flux": ["a", "a"]}, {}, "a.flux has 2 component"),
    ],
)
def test_refusals(a, b, reason):
    with pytest.raises(tf.InputError, match=reason):
        fields = {"a": tf.Field(1, 0.1, **a), "b": tf.Field(1, 0.1, **b)}
        on_a_line(tf.PhaseFields("a^2 + b^2", fields), {"a": mode(0, 1), "b": mode(1)})


@pytest.mark.long
def test_a_cycle_that_becomes_singular_stops_the_run():
    a = tf.Field(1, 0.1, conserved=False, source="t*rate(b)")
    b = tf.Field(1, 0.1, conserved=False, source="rate(a)")
    solver, _ = on_a_line(
        tf.PhaseFields("a^2 + b^2", {"a": a, "b": b}), {"a": mode(1), "b": mode(0)}
    )
    with pytest.raises(tf.RunError, match="singular"):
        finish(solver, tf.UniformSteps(2.0, 0.15))
    assert 0.8 < solver.t < 1.1


@pytest.mark.long
def test_a_manufactured_solution_takes_rates_fluxes_and_gradients():
    def error(cells):
        phi = {"conserved": False, "manufactured": "(1 + t^2)*sin(2*x)"}
        heat = {"flux": "U*ddx(phi) - ddx(U)", "reaction": "phi*rate(phi)"}
        fields = {
            "phi": tf.Field(0.6, 1.0, "1 + ddx(phi)^2/10", **phi),
            "U": tf.Field(0.8, mobility=0, manufactured="t^2*cos(3*x)", **heat),
        }
        shapes = {"phi": lambda x: np.sin(2 * x), "U": mode(0)}
        model = tf.PhaseFields("phi^2 + U*phi", fields)
        solver, _ = on_a_line(model, shapes, cells, degree=1, scheme="bdf")
        return finish(solver, tf.UniformSteps(1.0, 0.01)).measures()["error_U"]

    assert orders([error(8), error(16)]) == pytest.approx(2, abs=0.1)


def test_a_jump_that_nothing_diffuses_stops_the_run():
    """Galerkin's method would overshoot it by a fifth on any mesh."""
    carried = {"alpha": 1, "mobility": 0, "flux": ["1e-9*c"], "initial": "abs(x - 3e-8) < 1e-8"}
    tables = {"domain": {"size": [1e-7], "boundary": "periodic"}, "time": {"end": 30}}
    with pytest.raises(tf.RunError, match="Nothing diffuses it"):
        finish(*built(model={"free_energy": "0"}, fields={"c": carried}, **tables))


@pytest.mark.parametrize(("method", "unit"), [("fem", 1e-8), ("spectral", 1e8)])
def test_a_field_at_zero_gets_its_size_from_the_rate_that_it_takes(unit, method):
    """A field of low order makes the first step so short that c moves by little but rounding."""
    solver, steps = built(
        model={"free_energy": "(c^2 - 1)^2/4 + (e - c)^2/8"},
        fields={
            "c": {"alpha": 1, "kappa": 0.1, "initial": "0.2 + cos(x)/2", "phases": [-1, 1]},
            "e": {"alpha": 0.4, "kappa": 0.1, "initial": "0", "conserved": False},
            "U": {"alpha": 1, "mobility": 0, "initial": "0", "source": f"{unit}*rate(c)"},
        },
        domain={"size": [pi], "cells": [16]},
        space={"method": method},
        time={"end": 0.5, "scheme": "bdf"},
    )
    start = solver.discretisation.values()[0].copy()
    assert all(step.step < 300 for step in tf.evolve(solver, steps))
    assert 0.01 < solver.discretisation.scales[2].floor / (1e-3 * unit) < 10
    c, _, heat = solver.discretisation.values()
    np.testing.assert_allclose(heat / unit, c - start, atol=1e-4)
