"""A reference solver for the Cahn–Hilliard equation on a rectangle, by cosine collocation."""

from collections.abc import Callable
from math import pi

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from checks.cross.truth.references import Reference


class Rectangle(Reference):
    """∂ₜᵅu = Δ(u³ − u − Δu), with no flux through the boundary."""

    def __init__(
        self,
        alpha: float,
        sides: list[float],
        start: Callable[[np.ndarray, np.ndarray], np.ndarray],
        level: int,
    ) -> None:
        spacing = 0.7 / 1.3**level  # the error falls exponentially, so cells need not be halved
        counts = [round(side / spacing) for side in sides]
        nodes = [(np.arange(n) + 0.5) * side / n for n, side in zip(counts, sides, strict=True)]
        waves = [np.arange(n) * pi / side for n, side in zip(counts, sides, strict=True)]
        self._cosines, self._slopes = [], []
        for k, x in zip(waves, nodes, strict=True):
            norms = np.sqrt((1 + (k > 0)) / len(k))[:, None]
            self._cosines.append(norms * np.cos(np.outer(k, x)))
            self._slopes.append(-norms * k[:, None] * np.sin(np.outer(k, x)))
        self._squares = np.add.outer(waves[0] ** 2, waves[1] ** 2)
        self._varies = self._squares > 0
        self._inverse = self._varies / np.where(self._varies, self._squares, 1)
        self._area = sides[0] * sides[1]
        super().__init__(alpha, start(nodes[0][:, None], nodes[1]), level)

    def interface_area(self, u: np.ndarray) -> float:
        """Return ∫|∇u| over the gap between the phases, which are at ±1."""
        modes, (along, across) = self._modes(u), self._cosines
        slope = np.hypot(self._slopes[0].T @ modes @ across, along.T @ modes @ self._slopes[1])
        return float(slope.mean()) * self._area / 2

    def newton_update(self, u: np.ndarray, weight: float, past: np.ndarray, t: float) -> np.ndarray:
        """Divided by −Δ, the Jacobian is symmetric, and on a short enough step it is positive."""
        residual = self._inverse * self._modes(weight * u + past) + self._squares * self._modes(u)
        residual += self._varies * self._modes(u**3 - u)
        symbol, curvature = weight * self._inverse + self._squares, 3 * u**2 - 1

        def jacobian(flat: np.ndarray) -> np.ndarray:
            v = flat.reshape(u.shape)
            return (symbol * v + self._varies * self._modes(curvature * self._values(v))).ravel()

        shape, scaling = (u.size, u.size), 1 / (symbol.ravel() + 1)
        operator = LinearOperator(shape, jacobian, dtype=float)
        preconditioner = LinearOperator(shape, lambda r: scaling * r, dtype=float)
        update, _ = cg(operator, residual.ravel(), rtol=1e-3, maxiter=400, M=preconditioner)
        return self._values(update.reshape(u.shape))

    def _modes(self, values: np.ndarray) -> np.ndarray:
        return self._cosines[0] @ values @ self._cosines[1].T

    def _values(self, modes: np.ndarray) -> np.ndarray:
        return self._cosines[0].T @ modes @ self._cosines[1]
