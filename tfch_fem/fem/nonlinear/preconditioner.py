"""The block preconditioner.

With δ = M/a, and e the share of ε² that is implicit, Newton's matrix for (φ, μ) is
[[B, δK], [−(eK + C), B]], where C is the mass matrix weighted by the slope of the potential's term.
Put cB for C, and let s be the smaller root of e s² − δc s + δ = 0. For the unknowns (φ, sμ),
with the second row times s, that is

    P = [[B, γ₁K], [−γ₂K − (1 + γ₂/γ₁)B, B]],    γ₁ = δ/s,  γ₂ = e s,

and P (x, y) = (f, g) is solved by

    (B + γ₁K) z = f + g,    (B + γ₂K) x = Bz − g,    y = z + (γ₂/γ₁) x.

A mobility that varies is held by the K beside γ₁. One s then serves all places: the geometric mean
of those for the least and the greatest δ, where an s too small for the mesh to notice is raised.
"""

from math import sqrt

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.operators import Operators
from tfch_fem.fem.assembly.transport import Transport
from tfch_fem.fem.multigrid.cycle import Helmholtz


class BlockPreconditioner:
    """Arrays are in the operators' ordering."""

    def __init__(self, operators: Operators, transport: Transport) -> None:
        self._operators, self.transport = operators, transport
        self._first = Helmholtz(transport.levels)
        self._second = Helmholtz(operators.hierarchy.levels)
        self._load, self._gradient, self._work = np.empty((3, operators.mass.rows))
        self.scale = self._gamma1 = self._gamma2 = self._coupling = 1.0

    def update(self, delta: float, e: float, mean_slope: float) -> None:
        """`delta` multiplies the transport's matrix."""
        transport = self.transport
        least, greatest = delta * transport.least, delta * transport.greatest
        unnoticed = 1 / (e * self._operators.diagonal_ratio)
        largest = _root(greatest, e, mean_slope) or unnoticed
        smallest = max(_root(least, e, mean_slope), min(unnoticed, largest))
        self.scale = sqrt(smallest * largest)
        self._gamma1, self._gamma2 = delta / self.scale, e * self.scale
        self._coupling = min(self._gamma2 * self.scale / greatest, 1.0) if greatest > 0 else 1.0
        self._first.update(self._gamma1)
        self._second.update(self._gamma2)

    def solve(self, unknowns: Array, both: Array, second: Array, out: Array) -> None:
        """out = P⁻¹(f, g), where (f, g) = [[B, γ₁K], [−γ₂K, B]] unknowns + (both − second, second).

        f and g are never formed, which saves a product.
        """
        mass, load, work = self._operators.mass, self._load, self._work
        (u, v), (x, y) = unknowns.reshape(2, len(load)), out.reshape(2, len(load))
        gradient = self._operators.stiffness.multiply(u, self._gradient, self._gamma2)
        mass.multiply(np.add(u, v, out=work), load, offset=both)
        load -= gradient
        self.transport.matrix.multiply(v, load, self._gamma1, load)
        self._first.solve(load, y)
        gradient -= second
        mass.multiply(np.subtract(y, v, out=work), load, offset=gradient)
        self._second.solve(load, x)
        y += np.multiply(x, self._coupling, out=work)

    def response(self, load: Array) -> Array:
        """−x for f = 0 and g = `load`. Bz − g cancels for long waves, so −γ₁Kz stands for it."""
        self._first.solve(load, self._work)
        self.transport.matrix.multiply(self._work, self._load, self._gamma1)
        self._second.solve(self._load, x := np.empty_like(load))
        return x


def _root(delta: float, e: float, mean_slope: float) -> float:
    if not delta > 0:
        return 0.0
    least = 2 * sqrt(e) / sqrt(delta)  # below it the roots are complex
    c = max(mean_slope, least)
    return 2 / (c * (1 + sqrt(1 - (least / c) ** 2)))
