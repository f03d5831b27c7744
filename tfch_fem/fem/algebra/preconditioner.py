"""The block preconditioner.

With δ = M/āₙ and e = ε²/2, Newton's matrix for (φ, μ) is [[B, δK], [−(eK + C), B]], where C is
the mass matrix weighted by the convex secant's slope. Put cB for C, and let s be the smaller
root of e s² − δc s + δ = 0. For the unknowns (φ, sμ), with the second row times s, that is

    P = [[B, γ₁K], [−γ₂K − (1 + γ₂/γ₁)B, B]],    γ₁ = δ/s,  γ₂ = e s,

and P (x, y) = (f, g) is solved by

    (B + γ₁K) z = f + g,    (B + γ₂K) x = Bz − g,    y = z + (γ₂/γ₁) x.
"""

from math import sqrt

from firedrake.petsc import PETSc

from tfch_fem.fem.algebra.multigrid import Helmholtz, Hierarchy


class BlockPreconditioner:
    def __init__(self, hierarchy: Hierarchy) -> None:
        self._mass = hierarchy.finest.mass
        self._first, self._second = (
            Helmholtz(hierarchy.levels, hierarchy.sweeps) for _ in range(2)
        )
        self._load = self._mass.createVecRight()
        self.scale = self.gamma1 = self.gamma2 = 1.0

    def update(self, delta: float, e: float, mean_slope: float) -> None:
        least = 2 * sqrt(e) / sqrt(delta)  # below it the roots are complex
        c = max(mean_slope, least)
        self.scale = 2 / (c * (1 + sqrt(1 - (least / c) ** 2)))
        self.gamma1, self.gamma2 = delta / self.scale, e * self.scale
        self._first.update(self.gamma1)
        self._second.update(self.gamma2)

    def solve(self, f: PETSc.Vec, g: PETSc.Vec, x: PETSc.Vec, y: PETSc.Vec) -> None:
        load = self._load
        load.waxpy(1.0, f, g)
        self._first.solve(load, y)
        self._mass.mult(y, load)
        load.axpy(-1.0, g)
        self._second.solve(load, x)
        y.axpy(self.gamma2 / self.gamma1, x)
