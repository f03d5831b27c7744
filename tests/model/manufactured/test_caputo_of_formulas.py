"""The Caputo derivative of formulas, against closed forms and against mpmath's quadrature."""

from math import gamma

import mpmath as mp
import numpy as np
import pytest
from pymittagleffler import mittag_leffler

from tfch_fem.model.formulas.expressions import Expression
from tfch_fem.model.formulas.trees import TIME, Term
from tfch_fem.model.kernels import Kernel
from tfch_fem.model.manufactured.caputo import CaputoDerivative

ORDERS = [0.01, 0.3, 0.7, 0.999999, 1.0]


def caputo(text, alpha, start, end=None, x=(1.0,), tempering=0.0):
    u = Expression(text, ("x", "t"))(x=(leaf := Term()), t=TIME)
    derivative = CaputoDerivative(u, [leaf], Kernel.of([alpha], [1.0], tempering))
    return derivative(np.array([x]), start, start if end is None else end)


def of_a_power(power, alpha, t):
    return gamma(1 + power) / gamma(1 + power - alpha) * t ** (power - alpha)


@pytest.mark.parametrize("alpha", ORDERS)
@pytest.mark.parametrize("power", [0.02, 0.3, 1.0, 2.5, 12.0])
def test_powers_and_their_means_over_a_step(alpha, power):
    for t in (1e-20, 0.7, 3e4):
        found = caputo(f"x*t^{power}", alpha, t)
        np.testing.assert_allclose(found, of_a_power(power, alpha, t), rtol=1e-12)
        for start in (0.0, 0.3 * t, 0.99 * t):
            integrals = [of_a_power(power, alpha - 1, each) for each in (start, t)]
            found = caputo(f"x*t^{power}", alpha, start, t)
            np.testing.assert_allclose(found, np.diff(integrals) / (t - start), rtol=1e-12)


@pytest.mark.parametrize("alpha", ORDERS)
@pytest.mark.parametrize("tempering", [1e-12, 0.9, 30.0, 1e6])
def test_tempered_powers_and_their_means(alpha, tempering):
    """By the Laplace transform, the derivative of tᵖ and its integral are Kummer's functions."""

    def exact(power, t):
        factor = mp.hyp1f1(1 - alpha, 1 + power - alpha, -tempering * t)
        return of_a_power(power, alpha, t) * float(factor)

    for power in (0.3, 2.5):
        found = caputo(f"x*t^{power}", alpha, 1.3, tempering=tempering)
        np.testing.assert_allclose(found, exact(power, 1.3), rtol=1e-9)
        found = caputo(f"x*t^{power}", alpha, 0.8, 1.3, tempering=tempering)
        mean = (exact(power + 1, 1.3) - exact(power + 1, 0.8)) / (power + 1) / 0.5
        np.testing.assert_allclose(found, mean, rtol=1e-9)


@pytest.mark.parametrize("alpha", ORDERS)
def test_a_sum_of_products_with_a_smooth_function(alpha):
    x, t = np.array([0.2, 1.5]), 1.3
    series = sum((-1) ** k / gamma(k + 1) * of_a_power(k + 0.3, alpha, t) for k in range(40))
    right = np.cos(x) * series - (x + 1) / 2 * of_a_power(1.7, alpha, t) + 0 * x
    found = caputo("cos(x)*(1 + t^0.3*exp(-t)) - (x + 1)*t^1.7/2 + x", alpha, t, x=x)
    np.testing.assert_allclose(found, right, rtol=1e-13)


@pytest.mark.parametrize("alpha", [0.3, 0.9])
def test_a_solution_that_oscillates_a_thousand_times(alpha):
    right = 6000j * mittag_leffler(6000j, 1.0, 2 - alpha)
    np.testing.assert_allclose(caputo("sin(6000*x*t)", alpha, 1.0), right.imag, rtol=1e-10)


@pytest.mark.parametrize("alpha", [0.3, 0.9])
@pytest.mark.parametrize(
    ("text", "power", "onset"),
    [("max(t - 0.4, 0)^0.3", 0.3, 0.4), ("max(t - x, 0)", 1.0, 0.61), ("x*(t > 0.9)", 0.0, 0.9)],
)
def test_kinks_and_jumps(alpha, text, power, onset):
    x = onset if "- x" in text else 1.0
    right = of_a_power(power, alpha, 1 - onset)
    np.testing.assert_allclose(caputo(text, alpha, 1.0, x=[x]), right, rtol=1e-11)


@pytest.mark.parametrize("alpha", [0.3, 0.9])
@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("tanh((x - t^0.5)/0.002)", lambda x, t: mp.tanh((x - mp.sqrt(t)) / 0.002)),
        ("exp(-((t - 0.36)/1e-4)^2)", lambda x, t: mp.exp(-(((t - 0.36) / 1e-4) ** 2))),
        ("t*log(t + 1e-300)*x", lambda x, t: x * t * mp.log(t)),
    ],
)
def test_fronts_pulses_and_logarithms(alpha, text, function):
    """The reference is Marchaud's form, in a variable that removes its singularity."""
    x, nu = [0.6, 0.999], 1 - alpha
    with mp.workdps(30):
        cuts = [1e-9, 1e-3, 0.01, 0.05, 0.6, 0.63, 0.639, 0.64, 0.641, 0.65, 0.7, 1]
        right = []
        for each in x:
            last, first = function(each, mp.mpf(1)), function(each, mp.mpf(10) ** -99)
            with mp.workdps(60):
                slope, bend = (mp.diff(lambda t, x=each: function(x, t), 1, n) for n in (1, 2))
            near = slope * 1e-9**nu / nu - bend / 2 * 1e-9 ** (1 + nu) / (1 + nu)
            far = mp.quad(
                lambda y, x=each, u=last: (
                    (u - function(x, 1e-99 - mp.expm1(y))) / mp.exp(alpha * y)
                ),
                [mp.log(cut) for cut in cuts],
            )
            right.append(float((last - first + alpha * (near + far)) / mp.gamma(nu)))
    np.testing.assert_allclose(caputo(text, alpha, 1.0, x=x), right, rtol=1e-11)
