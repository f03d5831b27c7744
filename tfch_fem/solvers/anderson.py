"""Anderson mixing: GMRES for a nonlinear equation, with no Jacobian."""

from collections.abc import Callable
from math import isfinite, sqrt

import numpy as np

from tfch_fem.arrays import Array

REDUCTION = 0.03
"""The least that a residual must fall by. Near rest, a small one hides large errors in slow modes,
which the next predictor would amplify."""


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
        guess: Array,
        is_done: Callable[[int, float, float], bool],
        relaxation: float = 1.0,
    ) -> Array | None:
        """The solution, or None if the iteration stagnates or meets a value that is not finite.

        `residual(x, out)` fills `out`. `is_done` is given the iteration's number, the norm of the
        mixed residual, and that of the first one.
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
                return None
            products[row, :count] = products[:count, row] = new
            weights, norm = _least_mixture(products[:count, :count], row, self._rounding)
            x = weights.astype(targets.dtype) @ targets[:count]
            norms.append(norm)
            if is_done(len(norms), norm, norms[0]):
                return x
            if len(norms) > depth and not norm < 0.5 * norms[-depth]:
                return None


def _least_mixture(products: Array, newest: int, rounding: float) -> tuple[Array, float]:
    """The weights, of sum 1, that make the mixture of some vectors shortest, and its length."""
    lengths = np.sqrt(products.diagonal())
    if len(products) == 1 or lengths[newest] == 0:
        return np.eye(len(products))[newest], float(lengths[newest])
    scales = lengths[newest] / lengths
    cosines = products / lengths / lengths[:, None] + rounding * np.eye(len(products))
    weights = np.linalg.solve(cosines, scales) * scales
    if not weights.sum() > 0:
        return np.eye(len(products))[newest], float(lengths[newest])
    return weights / weights.sum(), float(lengths[newest]) / sqrt(weights.sum())
