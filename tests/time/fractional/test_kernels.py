"""The weights, the history and the time scales of tempered kernels and of several orders."""

from math import comb

import mpmath as mp
import numpy as np
import pytest

import tfch_fem as tf
from tfch_fem.model.kernels import Kernel, Kernels, kernel_of, power_law
from tfch_fem.time.fractional import profiles
from tfch_fem.time.fractional.history import History
from tfch_fem.time.fractional.integrals import KernelIntegrals, integrals_of

MIXED = Kernel.of([0.3, 0.8, 1.0], [2.0, 0.5, 0.1], 3.0)
STEPS = 10.0 ** np.random.default_rng(0).uniform(-5, 1, 60)


def twice_integrated(alpha, tempering, t):
    """A function whose second derivative is the kernel, and which decays like it."""
    z = tempering * t
    return tempering ** (alpha - 2) * (mp.gammainc(2 - alpha, z) - z * mp.gammainc(1 - alpha, z))


def moment(alpha, tempering, age, length, m):
    """∫₀¹ K(age + length σ) σᵐ dσ, times Γ(1 − α)."""

    def power(k):
        first, last = (mp.gammainc(k + 1 - alpha, tempering * t) for t in (age, age + length))
        return (first - last) * tempering ** (alpha - k - 1)

    return sum(comb(m, k) * (-age) ** (m - k) * power(k) for k in range(m + 1)) / length ** (m + 1)


@pytest.mark.parametrize("alpha", [0.02, 0.6, 0.9999])
@pytest.mark.parametrize("tempering", [1e-12, 1e-4, 0.7, 40.0, 1e6])
def test_the_weights_are_incomplete_gamma_functions(alpha, tempering):
    integrals, steps = integrals_of(Kernel.of([alpha], [1], tempering)), [3.0, 1e-6, 0.2, 1.0]
    with mp.workdps(100):
        a, rate, unit = mp.mpf(alpha), mp.mpf(tempering), mp.gamma(1 - mp.mpf(alpha))
        ends = np.cumsum([0, *map(mp.mpf, steps)])
        late = [twice_integrated(a, rate, ends[-1] - t) for t in ends]
        early = [twice_integrated(a, rate, ends[-2] - t) for t in ends[:-1]]
        means = -np.diff(np.subtract(late[:-1], early)) / steps[:-1] / unit
        leading = (late[-2] - late[-1]) / unit + rate ** (a - 1)
        own = [moment(a, rate, 0, 1, m) / unit for m in range(5)]
        pairs = (mp.mpf(0.02), mp.mpf(3)), (mp.mpf(1e-5), mp.mpf(0.01))
        past = [[moment(a, rate, *pair, m) / unit for m in range(5)] for pair in pairs]
    for found, right in (
        (integrals.l1plus_weights(steps), [*means, leading]),
        (integrals.own_weights(1.0, np.eye(5)), own),
        (integrals.moments(np.array([3, 0.01]), np.array([0.02, 1e-5])), past),
    ):
        np.testing.assert_allclose(found, np.array(right, float), rtol=1e-9, atol=1e-300)


def test_several_orders_add_their_closed_forms():
    kernel = Kernel.of(MIXED.orders, MIXED.weights)
    pairs = zip(MIXED.orders, MIXED.weights, strict=True)
    terms = [integrals_of(Kernel.of([a], [w])) for a, w in pairs]
    profile = profiles.interpolating_profile(*profiles.divided_differences(STEPS[:3]), 3)
    for weights in (lambda k: k.l1plus_weights(STEPS), lambda k: k.own_weights(0.3, profile)):
        found = weights(KernelIntegrals(kernel))
        np.testing.assert_allclose(found, sum(map(weights, terms)), rtol=1e-9)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("others", [[], [power_law(0.5), Kernel.of([0.4], [1], 1e4)]])
def test_one_fast_history_serves_unlike_kernels(degree, others):
    """With unit vectors for increments, the past is the vector of weights."""
    kernels, count = [MIXED, *others], len(STEPS)
    fast, direct = (History(kernels, count, kind) for kind in ("fast", "direct"))
    for n, dt in enumerate(STEPS):
        for kernel in kernels if n % 7 == 6 else ():
            views, size = (
                [each.for_kernel(kernel) for each in (fast, direct)],
                1 / kernel.scaled_time(dt),
            )
            for weights in (History.mean_weights, History.end_weights):
                found, right = (each.combined(weights(each, dt)) for each in views)
                np.testing.assert_allclose(found, right, rtol=1e-7, atol=1e-10 * size)
        order = min(degree, n + 1)
        lengths = STEPS[: n + 1][::-1][:order]
        profile = profiles.interpolating_profile(*profiles.divided_differences(lengths), order)
        for history in (fast, direct):
            history.append(dt, np.eye(count)[n], profile)


def test_a_tempered_history_stops_growing():
    history, counts = History([MIXED], 1), []
    for dt in np.geomspace(1e-2, 1e8, 400):
        history.append(dt, np.ones(1))
        counts.append(history.row_count)
    assert max(counts[200:]) < 20 < max(counts) < 50


def test_the_memory_energy_of_a_ramp():
    history = History([Kernel.of([0.6], [1], 0.05)], 1)
    for dt in STEPS:
        history.append(dt, np.array([dt]))
    values = [twice_integrated(mp.mpf(0.6), 0.05, k * STEPS.sum()) for k in range(3)]
    right = float(np.diff(values, 2)[0] / mp.gamma(0.4))
    assert np.sum(history.energy_factors() ** 2) == pytest.approx(right, rel=1e-9)


@pytest.mark.parametrize("kernel", [MIXED, Kernel.of([0.05], [3]), Kernel.of([0.05], [1], 1e3)])
def test_the_time_scales_come_from_the_symbol(kernel):
    def symbol(p):
        pairs = zip(kernel.orders, kernel.weights, strict=True)
        return p * sum(w * (p + kernel.tempering) ** (a - 1) for a, w in pairs)

    for p in (1e-9, 0.3, 1e12):
        assert kernel.rate(symbol(p)) == pytest.approx(p, rel=1e-10)
        assert kernel.scaled_time(1 / p) == pytest.approx(1 / symbol(p), rel=1e-12)
        assert symbol(p / kernel.stretch(1 / p, 4)) == pytest.approx(symbol(p) / 4, rel=1e-10)
        slope = np.log(symbol(p * 1.0001) / symbol(p / 1.0001)) / np.log(1.0001**2)
        assert kernel.order_at(1 / p) == pytest.approx(slope, rel=1e-6)
        assert kernel.in_units_of(1 / p).symbol(5) == pytest.approx(symbol(5 * p) / symbol(p))
        angle = Kernels([kernel]).neutral_angles(kernel, 1.0, np.abs([symbol(1j * p)]))
        assert angle == pytest.approx(np.angle(symbol(1j * p)), abs=0.01)


@pytest.mark.parametrize(
    ("density", "breaks"),
    [
        (lambda a: 6 * a * (1 - a), [0, 1]),
        (lambda a: 0.31 < a < 0.77, [0.31, 0.77]),
        (lambda a: np.exp(-(((a - 0.6) / 0.002) ** 2)), [0.58, 0.6, 0.62]),
        (lambda a: a**-0.5, [0, 1]),
    ],
)
def test_a_distribution_of_orders_keeps_its_symbol(density, breaks):
    kernel = kernel_of({"orders": density})
    for p in (1e-12, 0.3, 1e12):
        right = mp.quad(lambda a, p=p: float(density(float(a)) or 1) * p**a, breaks)
        assert kernel.symbol(p) == pytest.approx(float(right), rel=1e-8)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "alpha is missing"),
        ({"alpha": 0.5, "orders": [{"alpha": 0.5}]}, "remove one"),
        ({"alpha": 0.5, "tempering": -1}, "tempering must be 0 or a positive"),
        ({"alpha": 0.5, "tempering": np.inf}, "tempering must be 0 or a positive"),
        ({"orders": []}, "one or more terms"),
        ({"orders": [0.5, 0.9]}, "orders.0 must be a table with the key alpha"),
        ({"orders": [{"alpha": 0.5, "tempering": 2}]}, "may have only weight"),
        ({"orders": [{"alpha": 0.5}, {"alpha": 1.2}]}, "orders.1.alpha must be above 0"),
        ({"orders": [{"alpha": 0.5, "weight": -1}]}, "orders.0.weight must be 0 or"),
        ({"orders": [{"alpha": 0.5, "weight": 0}]}, "another weight must be above 0"),
        ({"orders": lambda a: a - 0.5}, "not negative"),
        ({"orders": lambda a: 0}, "is 0 wherever"),
        ({"orders": lambda: 1}, "a function of α"),
    ],
)
def test_what_is_no_kernel_is_refused(given, message):
    with pytest.raises(tf.InputError, match=message):
        tf.CahnHilliard(epsilon=0.1, **given)
