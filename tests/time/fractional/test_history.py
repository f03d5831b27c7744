import mpmath as mp
import numpy as np
import pytest

from tfch_fem.model.kernels import power_law
from tfch_fem.time.fractional.history import History
from tfch_fem.time.fractional.weights import l1plus_weights

COUNT = 150
GRIDS = {
    "uniform": np.full(COUNT, 1e-3),
    "growing": np.geomspace(1e-30, 1e6, COUNT),
    "shrinking": np.geomspace(1e2, 1e-12, COUNT),
    "erratic": 10.0 ** np.random.default_rng(0).uniform(-9, 3, COUNT),
}


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.5, 0.99, 0.999999])
@pytest.mark.parametrize("grid", GRIDS)
def test_every_fast_weight_is_right_whatever_the_steps(alpha, grid):
    """With unit vectors for jumps, the memory is the vector of weights."""
    steps = GRIDS[grid]
    history = History([power_law(alpha)], COUNT, "fast")
    for n, dt in enumerate(steps):
        for trial in (dt, dt * 1e9, dt * 1e-9):
            exact = l1plus_weights(alpha, [*steps[:n], trial])[:-1]
            np.testing.assert_allclose(
                history.combined(history.mean_weights(trial))[:n], exact, rtol=1e-9
            )
        history.append(dt, np.eye(COUNT)[n])


def test_eight_decades_take_at_most_80_rows():
    history, most = History([power_law(0.5)], 1, "fast"), 0
    for dt in [1.0] + [1e-8] * 40:
        history.append(dt, np.ones(1))
        most = max(most, len(history.rows))
    assert 50 < most <= 80


@pytest.mark.parametrize(("alpha", "kind", "rows"), [(0.5, "direct", 200), (1.0, "direct", 0)])
def test_what_is_kept(alpha, kind, rows):
    history = History([power_law(alpha)], 3, kind)
    for _ in range(200):
        history.append(0.1, np.ones(3))
    assert len(history.rows) == rows


@pytest.mark.parametrize("kind", ["direct", "fast"])
@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.95])
def test_derivative_and_memory_energy_of_a_ramp(kind, alpha):
    """For u = t both are known in closed form, on any grid."""
    steps, dt = GRIDS["erratic"], 7.0
    history = History([power_law(alpha)], 1, kind)
    for step in steps:
        history.append(step, np.array([step]))
    t, power, gamma = steps.sum(), 2 - alpha, float(mp.gamma(3 - alpha))
    derivative = history.combined(history.mean_weights(dt))[0] + l1plus_weights(alpha, [dt])[0] * dt
    assert derivative == pytest.approx(((t + dt) ** power - t**power) / (gamma * dt), rel=1e-9)
    energy = np.sum(history.energy_factors() ** 2)
    assert energy == pytest.approx((2**power - 2) * t**power / gamma, rel=1e-9)


def test_a_wide_history_treats_every_node_alike():
    kernels, pattern = [power_law(0.5)], np.arange(1.0, 2501)
    narrow, wide = History(kernels, 1), History(kernels, 2500, halo=7)
    for n, dt in enumerate(GRIDS["erratic"]):
        narrow.append(dt, np.array([n + 1.0]))
        wide.append(dt, (n + 1) * pattern)
    np.testing.assert_allclose(
        wide.combined(wide.mean_weights(1.0)),
        narrow.combined(narrow.mean_weights(1.0)) * pattern,
        rtol=1e-12,
    )
