"""Approximate inverses of B + γK, for a γ that changes with every step.

PETSc's GAMG coarsens once. B and K are kept apart on every level, so a new γ costs one sum of
two matrices a level. The cycle is written out because its depth follows γ, and PCMG's is fixed.
"""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc

_SOR = PETSc.Mat.SORType
_FROM_ZERO = _SOR.ZERO_INITIAL_GUESS
_SMOOTHABLE = 16.0  # γ K_ii / B_ii up to which sweeps alone solve a level
_FACTOR_BELOW = 1000  # nodes
_COARSENING = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 100,
    "pc_gamg_threshold": 0.0,
    "pc_gamg_aggressive_coarsening": 1,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


@dataclass
class Level:
    mass: PETSc.Mat
    stiffness: PETSc.Mat
    prolongation: PETSc.Mat = None
    """From this level to the next finer one, if there is one."""

    @cached_property
    def diagonal_ratio(self) -> float:
        """The largest K_ii / B_ii, which is like 1/h²."""
        return (self.stiffness.getDiagonal() / self.mass.getDiagonal()).max()[1]

    def coarsened(self, prolongation: PETSc.Mat) -> "Level":
        return Level(
            _galerkin(self.mass, prolongation),
            _galerkin(self.stiffness, prolongation),
            prolongation,
        )


def _galerkin(matrix: PETSc.Mat, prolongation: PETSc.Mat) -> PETSc.Mat:
    product = matrix.ptap(prolongation)
    plain = product.copy()  # without the product's work space
    product.destroy()
    return plain


class Hierarchy:
    def __init__(self, space: fd.FunctionSpace, mass: PETSc.Mat, stiffness: PETSc.Mat) -> None:
        self._space, self.finest = space, Level(mass, stiffness)
        dimension = space.mesh().topological_dimension
        self.sweeps = (_SOR.LOCAL_FORWARD_SWEEP, _SOR.LOCAL_BACKWARD_SWEEP)
        """Before and after the coarse correction."""
        if dimension == 3:  # each level is some 25 times coarser, so smoothing must do more
            self.sweeps = (_SOR.LOCAL_SYMMETRIC_SWEEP, _SOR.LOCAL_SYMMETRIC_SWEEP)
        self.factors = space.comm.size == 1 and (dimension == 1 or space.dim() < _FACTOR_BELOW)
        """Whether a factorisation of the finest level is cheaper than cycles."""

    @cached_property
    def levels(self) -> list[Level]:
        """From the finest down: degree 1 if the space's is higher, then smoothed aggregation."""
        levels = [self.finest]
        if self.factors:
            return levels
        if np.max(self._space.ufl_element().degree()) > 1:
            linear = fd.TrialFunction(fd.FunctionSpace(self._space.mesh(), "CG", 1))
            embedding = fd.assemble(fd.interpolate(linear, self._space), mat_type="aij")
            levels.append(levels[-1].coarsened(embedding.petscmat))
        operator = levels[-1].stiffness.copy()
        operator.axpy(1e-9 * levels[-1].diagonal_ratio, levels[-1].mass)
        gamg = PETSc.PC().create(operator.comm)
        gamg.setOperators(operator)
        options = petsctools.OptionsManager(_COARSENING, "tfch_coarsening")
        options.set_from_options(gamg)
        with options.inserted_options():
            gamg.setUp()
        for index in range(gamg.getMGLevels() - 1, 0, -1):
            levels.append(levels[-1].coarsened(gamg.getMGInterpolation(index)))
        gamg.destroy()
        operator.destroy()
        return levels

    def describe(self) -> str:
        if self.factors:
            return "Cholesky factorisation"
        return f"a multigrid V-cycle of up to {len(self.levels)} levels"


class Helmholtz:
    """One V-cycle with Gauss–Seidel sweeps: a fixed linear map that is close to (B + γK)⁻¹."""

    def __init__(self, levels: list[Level], sweeps: tuple[int, int]) -> None:
        (self._level, *coarser), self._sweeps = levels, sweeps
        self._matrix = self._level.mass.copy()
        self._coarser = Helmholtz(coarser, sweeps) if coarser else None
        self._gamma = -1.0
        if coarser:
            self._prolongation = coarser[0].prolongation
            self._coarse_solution, self._residual = self._prolongation.createVecs()
            self._coarse_load = self._coarse_solution.duplicate()
        else:
            self._direct = PETSc.KSP().create(self._matrix.comm)
            self._direct.setType("preonly")
            self._direct.pc.setType("cholesky" if self._matrix.comm.size == 1 else "redundant")
            self._direct.pc.setFactorOrdering("nd")
            self._direct.setOperators(self._matrix)

    def update(self, gamma: float) -> None:
        if gamma == self._gamma:
            return
        level, same = self._level, PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        level.mass.copy(self._matrix, same)
        self._matrix.axpy(gamma, level.stiffness, same)
        self._gamma, self._descends = gamma, gamma * level.diagonal_ratio > _SMOOTHABLE
        if self._coarser and self._descends:
            self._coarser.update(gamma)

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        matrix = self._matrix
        if self._coarser is None:
            self._direct.solve(load, solution)
        elif not self._descends:
            matrix.SOR(load, solution, sortype=_SOR.LOCAL_SYMMETRIC_SWEEP | _FROM_ZERO)
        else:
            matrix.SOR(load, solution, sortype=self._sweeps[0] | _FROM_ZERO)
            matrix.mult(solution, self._residual)
            self._residual.aypx(-1, load)
            self._prolongation.multTranspose(self._residual, self._coarse_load)
            self._coarser.solve(self._coarse_load, self._coarse_solution)
            self._prolongation.multAdd(self._coarse_solution, solution, solution)
            matrix.SOR(load, solution, sortype=self._sweeps[1])
