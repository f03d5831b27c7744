"""The block preconditioner.

With δ = M/a, and e the share of ε² that is implicit, Newton's matrix for (φ, μ) is
[[B, δK], [−(eK + C), B]], where C is the mass matrix weighted by the slope of the potential's term.
Put cB for C, and let s be the smaller root of e s² − δc s + δ = 0. For the unknowns (φ, sμ),
with the second row times s, that is

    P = [[B, γ₁K], [−γ₂K − (1 + γ₂/γ₁)B, B]],    γ₁ = δ/s,  γ₂ = e s,

and P (x, y) = (f, g) is solved by

    (B + γ₁K) z = f + g,    (B + γ₂K) x = Bz − g,    y = z + (γ₂/γ₁) x.
"""

from math import sqrt

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.algebra.multigrid import Helmholtz
from tfch_fem.fem.algebra.operators import Operators


class BlockPreconditioner:
    def __init__(self, operators: Operators) -> None:
        self._mass, self._stiffness = operators.mass, operators.stiffness
        self._first, self._second = (Helmholtz(operators.hierarchy.levels) for _ in range(2))
        self._load, self._work = np.empty((2, self._mass.rows))
        self.scale = self._gamma1 = self._gamma2 = 1.0

    def update(self, delta: float, e: float, mean_slope: float) -> None:
        least = 2 * sqrt(e) / sqrt(delta)  # below it the roots are complex
        c = max(mean_slope, least)
        self.scale = 2 / (c * (1 + sqrt(1 - (least / c) ** 2)))
        self._gamma1, self._gamma2 = delta / self.scale, e * self.scale
        self._first.update(self._gamma1)
        self._second.update(self._gamma2)

    def solve(self, unknowns: Array, both: Array, second: Array, out: Array) -> None:
        """out = P⁻¹(f, g), where (f, g) = [[B, γ₁K], [−γ₂K, B]] unknowns + (both − second, second).

        f and g are never formed, which saves a product.
        """
        mass, stiffness, load, work = self._mass, self._stiffness, self._load, self._work
        (u, v), (x, y) = unknowns.reshape(2, len(load)), out.reshape(2, len(load))
        mass.multiply(np.add(u, v, out=work), load, offset=both)
        np.multiply(u, -self._gamma2 / self._gamma1, out=work)
        work += v
        stiffness.multiply(work, load, self._gamma1, load)
        self._first.solve(load, y)
        stiffness.multiply(u, load, self._gamma2)
        load -= second
        mass.multiply(np.subtract(y, v, out=work), load, offset=load)
        self._second.solve(load, x)
        y += np.multiply(x, self._gamma2 / self._gamma1, out=work)
