"""A reference solver for one field on a line or a radius, by finite volumes of order 2."""

from collections.abc import Callable
from dataclasses import dataclass
from math import pi

import numpy as np
from scipy.linalg import solve_banded

from checks.cross.truth.references import Reference

Profile = Callable[[np.ndarray], np.ndarray]

_PROBE = 1e-30  # an imaginary step, which differentiates without cancellation


@dataclass(frozen=True)
class Line:
    """∂ₜᵅu = ∇·(M∇μ) if u is conserved and otherwise −μ, with μ = F′(u, t) − Δu."""

    length: float
    alpha: float
    slope: Callable[[np.ndarray, float], np.ndarray]
    """F′, which must take complex values of u."""
    start: Profile
    is_conserved: bool
    dimension: int = 1
    """Above 1, the line is the radius of a disc or a ball."""
    spacing: float = 0.25
    """The size of the cells on the coarsest level."""
    resistance: Profile = np.positive
    """The integral of 1/M from 0, which makes the flux through a thin layer right on any cells."""
    bath: float | None = None
    """The value of μ at x = 0."""
    wall: Profile = np.zeros_like
    """The derivative of the energy of the boundary at the far end."""
    obstacle: float = np.inf
    """The bound on |u|, for a field that is not conserved."""

    def grid(self, level: int) -> "Grid":
        return Grid(self, level)


class Grid(Reference):
    """The equation of a line on uniform cells, which each level halves."""

    def __init__(self, line: Line, level: int) -> None:
        self._line = line
        faces = np.linspace(0, line.length, round(line.length / line.spacing) * 2**level + 1)
        self.x, self._h = (faces[1:] + faces[:-1]) / 2, faces[1]
        dimension = line.dimension
        sphere = {1: 1, 2: 2 * pi, 3: 4 * pi}[dimension]
        self._areas = sphere * faces[1:-1] ** (dimension - 1)
        self._volumes = sphere * np.diff(faces**dimension) / dimension
        self._stiffness = self._minus_divergence(self._areas / self._h)
        self._transport = self._minus_divergence(self._areas / np.diff(line.resistance(self.x)))
        self._inflow = np.zeros_like(self.x)
        if line.bath is not None:
            conductance = 1 / (line.resistance(self.x)[0] * self._h)
            self._transport[1, 0] += conductance
            self._inflow[0] = conductance * line.bath
        if not line.is_conserved:
            self._transport = np.outer([0, 1, 0], np.ones_like(self.x))
        super().__init__(line.alpha, line.start(self.x), level)

    def integral(self, values: np.ndarray) -> float:
        return float(self._volumes @ values)

    def interface_area(self, u: np.ndarray) -> float:
        """Return ∫|∇u| over the gap between the phases, which are at ±1."""
        return float(self._areas @ np.abs(np.diff(u))) / 2

    def gradient_energy(self, u: np.ndarray) -> float:
        return float(self._areas @ np.diff(u) ** 2) / (2 * self._h)

    def _minus_divergence(self, conductances: np.ndarray) -> np.ndarray:
        """Return each row's entries below, on and above the diagonal."""
        below, above = np.append(0, conductances), np.append(conductances, 0)
        return np.array([-below, below + above, -above]) / self._volumes

    def newton_update(self, u: np.ndarray, weight: float, past: np.ndarray, t: float) -> np.ndarray:
        """The cells that the equation pushes through the obstacle form an active set."""
        line = self._line
        local = line.slope(u + _PROBE * 1j, t)
        local[-1:] += line.wall(u[-1:] + _PROBE * 1j) / self._h
        mu = local.real + _apply(self._stiffness, u)
        residual = weight * u + past + _apply(self._transport, mu) - self._inflow
        hessian = self._stiffness + np.outer([0, 1, 0], local.imag / _PROBE)
        jacobian = _product(self._transport, hessian)
        jacobian[2] += weight
        if line.obstacle < np.inf:
            wish = u - residual / jacobian[2]
            rests = np.abs(wish) > line.obstacle
            jacobian[:, rests] = np.eye(5)[:, 2:3]
            residual[rests] = (u - np.sign(wish) * line.obstacle)[rests]
        bands = [np.roll(jacobian[2 + offset], offset) for offset in range(2, -3, -1)]
        return solve_banded((2, 2), bands, residual, check_finite=False)


def _apply(rows: np.ndarray, u: np.ndarray) -> np.ndarray:
    product = rows[1] * u
    product[1:] += rows[0, 1:] * u[:-1]
    product[:-1] += rows[2, :-1] * u[1:]
    return product


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply two tridiagonal matrices, and return the five entries of each row."""
    product = np.zeros((5, left.shape[1]))
    product[:3, 1:] += left[0, 1:] * right[:, :-1]
    product[1:4] += left[1] * right
    product[2:, :-1] += left[2, :-1] * right[:, 1:]
    return product
