"""The noise's covariance in time, found exactly by giving each step a unit vector as its draw."""

import numpy as np
import pytest

from tfch_fem.model.kernels import Kernel, power_law
from tfch_fem.time.fractional.integrals import integrals_of
from tfch_fem.time.thermal.bath import Bath

KERNELS = [
    *map(power_law, (0.05, 0.4, 0.7, 0.999, 1.0)),
    Kernel.of([0.5], [1.0], tempering=20.0),
    Kernel.of([0.5], [1.0], tempering=1e9),
    Kernel.of([0.3, 0.9, 1.0], [1.0, 0.3, 0.01]),
]
GRIDS = {
    "geometric": 1e-9 * 1.5 ** np.arange(70),
    "uniform": np.full(70, 0.1),
    "random": 10 ** np.random.default_rng(1).uniform(-3, 0, 70),
}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_step_means_have_the_covariance_of_the_schemes_weights(kernel, grid):
    steps = GRIDS[grid].tolist()
    bath, factor, weights = Bath(kernel, len(steps)), [], np.zeros((len(steps),) * 2)
    for n, (dt, draw) in enumerate(zip(steps, np.eye(len(steps)), strict=True)):
        bath.propose(3 * dt, draw)  # which must leave no trace
        factor.append(bath.propose(dt, draw))
        bath.commit(dt, draw)
        weights[n, : n + 1] = integrals_of(kernel).l1plus_weights(steps[: n + 1])
    wanted, factor = weights + weights.T, np.array(factor)
    sizes = np.sqrt(wanted.diagonal())
    assert np.abs((factor @ factor.T - wanted) / np.outer(sizes, sizes)).max() < 1e-3


def test_the_stored_rows_do_not_grow_with_the_steps():
    bath = Bath(power_law(0.5), 1)
    for _ in range(1000):
        bath.commit(1.0, np.ones(1))
    assert len(bath.rows) < 70
