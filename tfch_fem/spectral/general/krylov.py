"""GMRES for the linear problems within a step, whose unknowns are coefficients."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.spectral.grid import Grid
from tfch_fem.spectral.step_solver import weighted_gmres

_MAX_CYCLES = 20  # the iterations grow as the root of a coefficient's contrast


def solve_in_modes(
    grid: Grid, apply: Callable[[NDArray], NDArray], load: NDArray, sizes: Array, reduction: float
) -> NDArray:
    """Solve a preconditioned system, in the norm that weights each coefficient by its `sizes`."""
    if not np.isfinite(load).all():
        raise StepFailure("a linear solve met a value that is not finite")
    weights = np.sqrt(grid.multiplicity) * np.where(sizes > 0, sizes, 1.0)
    # Rounding leaves a part that belongs to no real field, and that no iteration could reduce.
    real = grid.forward(grid.inverse(load))
    real[sizes == 0] = 0.0
    found, _ = weighted_gmres(apply, real, weights, reduction, _MAX_CYCLES, must_converge=True)
    return found + (load - real)
