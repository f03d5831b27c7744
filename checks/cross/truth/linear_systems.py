"""Two linear fields on the unit interval, and the Laplace transforms of their modes.

With v the distance from a steady state, and each field's own order in the Caputo derivative,

    ∂ₜᵅv = R v + D v″ − H v⁗ + f(t),    with the inward flux B v + g(t) at both ends.

The matrices D and H are diagonal. B and g are zero unless H is.
"""

from dataclasses import dataclass, field
from math import pi

import numpy as np


@dataclass(frozen=True)
class LinearSystem:
    """The coefficients of the equation above, and the steady state's shape."""

    orders: np.ndarray
    reactions: np.ndarray
    diffusion: np.ndarray
    fourth_order: np.ndarray = field(default_factory=lambda: np.zeros(2))
    exchange: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    mode: int = 0
    """The disturbance is cos(mode π x). The steady state has the next cosine, of the other parity,
    so that its discretisation error cannot feed the disturbance."""

    def rates(self, mode: int) -> np.ndarray:
        """Return the matrix by which the right side multiplies cos(mode π x)."""
        square = (mode * pi) ** 2
        return self.reactions - np.diag(self.diffusion * square + self.fourth_order * square**2)

    def from_start(self, s: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return the transform of the disturbance's amplitudes, given their initial values."""
        return self.from_supply(s, s[:, None] ** (self.orders - 1) * start, np.zeros(2))

    def from_supply(self, s: np.ndarray, source: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """Return the transform of the amplitudes, given the transforms of f and g."""
        operator = s[:, None, None] ** self.orders * np.eye(2) - self.rates(self.mode)
        inside = np.linalg.solve(operator, np.broadcast_to(source, (len(s), 2))[..., None])
        if not (self.exchange.any() or flux.any()):
            return inside[..., 0]
        # The ends add cosh(√K (x − ½)) with K = D⁻¹ operator, whose flux is D √K tanh(√K / 2).
        squares, vectors = np.linalg.eig(operator / self.diffusion[:, None])
        slopes = np.sqrt(squares) * np.tanh(np.sqrt(squares) / 2)
        uptake = self.diffusion[:, None] * (vectors * slopes[:, None]) @ np.linalg.inv(vectors)
        at_ends = np.linalg.solve(uptake - self.exchange, self.exchange @ inside + flux[:, None])
        return (inside + 2 * np.linalg.solve(operator, uptake @ at_ends))[..., 0]
