"""The coefficients of the backward differences, against high-precision arithmetic."""

import mpmath as mp
import numpy as np
import pytest

from tfch_fem.model.kernels import power_law
from tfch_fem.time.fractional import profiles
from tfch_fem.time.fractional.history import History
from tfch_fem.time.fractional.weights import l1plus_weights

GRIDS = {
    "uniform": np.full(30, 1e-3),
    "growing": np.geomspace(1e-20, 1e-15, 30),
    "erratic": np.exp(np.cumsum(np.random.default_rng(0).uniform(-1.2, 1, 30))),
    "cut": np.r_[np.ones(22), np.full(8, 1e-7)],
}
ORDERS = [1, 1, 2, 3, 4, 5, 5, 5, 5, 5, 3, 4, 5, 1, 2, 3, 4, 5, 5, 5, 5, 4, 1, 2, 3, 4, 5, 5, 2, 3]


def profile_of(steps, order):
    return profiles.interpolating_profile(*profiles.divided_differences(steps[::-1][:order]), order)


def exact_weights(alpha, steps, later=None):
    """Of each jump in ∂ₜᵅu at the last time, or in its mean over a `later` step."""
    times, weights = np.cumsum([mp.mpf(0), *map(mp.mpf, steps)]), [0] * len(steps)
    ends = [(times[-1], 1)] if later is None else [(times[-1] + later, 1), (times[-1], -1)]
    extra = 1 - mp.mpf(alpha) + (later is not None)
    for n, order in enumerate(ORDERS[: len(steps)], 1):
        for end, sign in ends:
            # Monomials in end − t have exact integrals against the kernel.
            nodes = [end - times[n - i] for i in range(order + 1)]
            unit = nodes[-1]
            basis = mp.matrix([[(x / unit) ** m for m in range(order + 1)] for x in nodes]) ** -1
            for age in range(order):
                for m in range(1, order + 1):
                    coefficient = sum(basis[m, i] for i in range(age + 1)) / unit**m
                    power = m + extra - 1
                    integral = m * (nodes[1] ** power - nodes[0] ** power) / power
                    weights[n - 1 - age] -= sign * coefficient * integral / mp.gamma(extra)
    return np.array(weights, dtype=float) / (later or 1)


@pytest.mark.parametrize("alpha", [0.05, 0.6, 0.999])
@pytest.mark.parametrize("grid", GRIDS)
def test_every_weight_is_right(alpha, grid):
    """With unit vectors for jumps, the memory is the vector of weights."""
    steps = GRIDS[grid]
    direct, fast = (History([power_law(alpha)], 30, kind) for kind in ("direct", "fast"))
    for n, dt in enumerate(steps):
        profile = profile_of(steps[: n + 1], ORDERS[n])
        if n in (1, 9, 25, 29):
            with mp.workdps(120):
                at_end = exact_weights(alpha, steps[: n + 1])
                mean = exact_weights(alpha, steps[:n], later=dt)
            # A weight is a sum of shares of either sign, each about as large as the kernel.
            sizes = np.maximum(np.abs(at_end), l1plus_weights(alpha, steps[: n + 1]))
            for history, accuracy in ((direct, 1e-11), (fast, 1e-8)):
                weights = history.combined(history.end_weights(dt))[: n + 1]
                weights[::-1][: ORDERS[n]] += profiles.own_weights(alpha, dt, profile)
                assert np.all(np.abs(weights - at_end) <= accuracy * sizes)
                np.testing.assert_allclose(
                    history.combined(history.mean_weights(dt))[:n], mean, rtol=1e-7
                )
        for history in (direct, fast):
            history.append(dt, np.eye(30)[n], profile)
    assert len(direct.rows) == 30


def test_order_one_in_time_gives_the_classical_coefficients():
    weights = profiles.own_weights(1.0, 0.5, profile_of(np.full(5, 0.5), 5))
    np.testing.assert_allclose(
        np.diff([0, *weights, 0]) * 0.5 * 60, [137, -300, 300, -200, 75, -12]
    )


def test_moments_of_the_exponential():
    exponents = np.array([0, 1e-9, 0.3, 7.99, 8.01, 40, 1e9])
    with mp.workdps(40):
        exact = [[mp.hyp1f1(m + 1, m + 2, -x) / (m + 1) for m in range(5)] for x in exponents]
    np.testing.assert_allclose(profiles.decay_moments(exponents), np.array(exact, float), 1e-13)
