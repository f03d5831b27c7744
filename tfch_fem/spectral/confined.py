"""A step in which φ reaches a potential's limits: Newton's method on the nodes that are free."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.model.bounds import Bounds
from tfch_fem.spectral.grid import Grid
from tfch_fem.spectral.system import Solution, System

_MAX_NEWTON, _MAX_CG = 60, 1000
_SETTLED = 1e-3  # of a node's distance from its bound, over which a logarithm is nearly linear


def solve_confined(
    system: System, grid: Grid, bounds: Bounds, guess: Array, target: float
) -> Solution:
    """The jump has the guess's mean. `target` is for the norm of the last update."""
    old, (lowest, highest) = system.old, bounds.limits(system.old)
    new, total, iterations = (old + guess).clip(lowest, highest), (old + guess).sum(), 0
    free, had_settled = (lowest < new) & (new < highest), False
    for newton_iterations in range(1, _MAX_NEWTON + 1):
        gradient = grid.inverse(system.diagonal * grid.forward(new - old) + system.known)
        gradient += system.gain * system.bulk(new)
        free = free if free.any() else ~free
        hessian = _Hessian(system, grid, system.gain * system.slope(new), free)
        update, count = hessian.solve(-gradient, total - new.sum())
        if not np.isfinite(update).all():
            break
        gradient += hessian.times(update)
        force, iterations = gradient[free].mean() - gradient, iterations + count
        released = ~free & np.where(new <= lowest, force > 0, force < 0)
        is_small = np.linalg.norm(update) <= target + 1e-9 * np.linalg.norm(new - old)
        is_settled = np.all(np.abs(update) <= _SETTLED * bounds.room(new))
        new = (new + update).clip(lowest, highest)
        # A node on the verge may come and go for ever, so once the others stand still it is left.
        if is_small and is_settled and (had_settled or not released.any()):
            return new - old, newton_iterations, iterations
        had_settled = bool(is_small and is_settled)
        free = released | ((lowest < new) & (new < highest))
    raise StepFailure("Newton's method did not converge where φ reaches a bound of the potential")


class _Hessian:
    def __init__(self, system: System, grid: Grid, slope: Array, free: NDArray[np.bool_]) -> None:
        self._diagonal, self._grid, self._slope, self._free = system.diagonal, grid, slope, free
        # Nodes with more than the usual slope are scaled down to it.
        usual, centre = max(float(np.median(slope)), 0.0), float(system.diagonal.mean())
        self._weights = free * np.sqrt((centre + usual) / (centre + np.maximum(slope, usual)))
        self._inverse = 1 / (system.diagonal + usual + (system.diagonal == 0) * centre)
        self._spreading = self._approximate_inverse(np.ones_like(slope))
        self._spreading /= self._spreading.sum()

    def times(self, values: Array) -> Array:
        return self._filtered(self._diagonal, values) + self._slope * values

    def solve(self, load: Array, total: float) -> tuple[Array, int]:
        """The update of the free nodes that has this sum, and the iterations that it took."""
        start, counts = total * self._spreading, []

        def preconditioned(residual: Array) -> Array:
            values = self._approximate_inverse(residual)
            return values - values.sum() * self._spreading

        def operator(apply: Callable[[Array], Array]) -> LinearOperator:
            def product(flat: Array) -> Array:
                return apply(flat.reshape(load.shape)).ravel()

            return LinearOperator((load.size, load.size), product, dtype=float)

        rest, _ = cg(
            operator(lambda values: self._balanced(self.times(values))),
            self._balanced(load - self.times(start)).ravel(),
            rtol=1e-5,
            maxiter=_MAX_CG,
            M=operator(preconditioned),
            callback=lambda _: counts.append(1),
        )
        return start + rest.reshape(load.shape), len(counts)

    def _balanced(self, load: Array) -> Array:
        """The load, less the part that the constraints bear."""
        return np.where(self._free, load - np.vdot(self._spreading, load), 0.0)

    def _approximate_inverse(self, load: Array) -> Array:
        return self._weights * self._filtered(self._inverse, self._weights * load)

    def _filtered(self, factors: Array, values: Array) -> Array:
        return self._grid.inverse(factors * self._grid.forward(values))
