"""Anderson mixing: GMRES for a nonlinear equation, with no Jacobian."""

from collections.abc import Callable
from math import isfinite, sqrt

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv

from tfch_fem.arrays import Array
from tfch_fem.solvers.accuracy import enough

_TRUSTED_GAIN = 0.1
REACH = 0.01
"""The share of the gap between the phases over which a potential's term is nearly linear."""


def effort(is_conserved: bool) -> tuple[int, int]:
    """The depth, and the most iterations. Slow modes abound where no law conserves a field."""
    return (12, 40) if is_conserved else (30, 80)


class Patience:
    """Counts mixing's failures in a row. The first few are answered by a shorter step."""

    def __init__(self, failures: int = 6) -> None:
        self._left = self._whole = failures

    def __bool__(self) -> bool:
        return self._left > 0

    def renew(self) -> None:
        self._left = self._whole

    def spend(self) -> bool:
        """Whether there was any left."""
        self._left -= 1
        return self._left >= 0


class Anderson:
    """Finds a zero of a preconditioned residual, which is close to the error itself."""

    def __init__(
        self,
        size: int,
        depth: int,
        total: Callable[[Array], Array] = lambda sums: sums,
        dtype: type = np.float64,
    ) -> None:
        """`total` adds an array over the ranks."""
        self._residuals: Array = np.empty((depth, size), dtype)
        self._targets = np.empty_like(self._residuals)
        self._products, self._total = np.empty((depth, depth)), total
        self._rounding = max(1e-10, 100 * float(np.finfo(dtype).eps))

    def solve(
        self,
        residual: Callable[[Array, Array], None],
        guess: NDArray,
        target: float,
        rounding: float,
        reach: float,
        relaxation: float = 1.0,
        limit: int = 40,
        watch: Callable[[int, float], None] = lambda iteration, norm: None,
    ) -> tuple[Array | None, int]:
        """The solution, or None if the iteration stagnates or overflows; and the iterations.

        Args:
            residual: `residual(x, out)` fills `out`.
            target: for the residual's norm.
            rounding: a norm that is small enough in any case.
            reach: the change in any one entry over which the residual is nearly linear.
            relaxation: the share of the mixed residual that each iteration subtracts.
        """
        residuals, targets, products = self._residuals, self._targets, self._products
        x, depth = guess, len(residuals)
        norms: list[float] = []
        while True:
            row, count = len(norms) % depth, min(len(norms) + 1, depth)
            residual(x, residuals[row])
            np.multiply(residuals[row], -relaxation, out=targets[row])
            targets[row] += x
            new = self._total(residuals[:count] @ residuals[row])
            if not isfinite(new[row]):
                return None, len(norms) + 1
            if not norms and sqrt(new[row]) <= rounding:
                return guess, 1  # an unstable state at rest would grow from the rounding errors
            products[row, :count] = products[:count, row] = new
            weights, norm = _least_mixture(products[:count, :count], row, self._rounding)
            last, x = x, weights.astype(targets.dtype) @ targets[:count]
            # The mixture's residual is a linear guess, which holds only near the last iterate.
            norms.append(max(norm, _TRUSTED_GAIN * sqrt(new[row])))
            watch(len(norms), norms[-1])
            if norms[-1] <= enough(target, norms[0]) + rounding:
                far = np.abs(x - last).max(initial=0.0) > reach
                if not self._total(np.array([float(far)]))[0]:
                    return x, len(norms)
            if len(norms) >= limit or (len(norms) > depth and norms[-1] > 0.5 * norms[-depth]):
                return None, len(norms)


def _least_mixture(products: Array, newest: int, rounding: float) -> tuple[Array, float]:
    """The weights, of sum 1, that make the mixture of some vectors shortest, and its length."""
    lengths = np.sqrt(products.diagonal())
    if len(products) == 1 or lengths[newest] == 0:
        return np.eye(len(products))[newest], float(lengths[newest])
    scales = lengths[newest] / lengths
    cosines = products / lengths / lengths[:, None]
    cosines.flat[:: len(products) + 1] += rounding
    *_, weights, is_singular = dgesv(cosines, scales)
    weights *= scales
    if is_singular or not (total := weights.sum()) > 0:
        return np.eye(len(products))[newest], float(lengths[newest])
    return weights / total, float(lengths[newest]) / sqrt(total)
