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

from tfch_fem.arrays import Array
from tfch_fem.fem.algebra.sliced import SlicedMatrix, without_zeros

_SMOOTHABLE = 16.0  # γ K_ii / B_ii up to which smoothing alone solves a level
_SMOOTHING = 2, 0.15  # the Chebyshev polynomial's degree, and the foot of the range that it damps
_SMOOTHING_ALONE = 4, 0.06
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

    @cached_property
    def sliced_mass(self) -> SlicedMatrix:
        return SlicedMatrix(self.mass)

    @cached_property
    def sliced_stiffness(self) -> SlicedMatrix:
        return SlicedMatrix(self.stiffness, self.sliced_mass.library)

    @cached_property
    def transfers(self) -> tuple[SlicedMatrix, SlicedMatrix]:
        """The restriction to this level, and the prolongation from it."""
        restriction, library = self.prolongation.transpose(PETSc.Mat()), self.sliced_mass.library
        return SlicedMatrix(restriction, library), SlicedMatrix(self.prolongation, library)

    @cached_property
    def majorants(self) -> tuple[Array, Array]:
        """Diagonal matrices that are no smaller than B and K."""
        return _majorant(self.mass), _majorant(self.stiffness)

    def coarsened(self, prolongation: PETSc.Mat) -> "Level":
        return Level(
            _galerkin(self.mass, prolongation),
            _galerkin(self.stiffness, prolongation),
            prolongation,
        )


def _majorant(matrix: PETSc.Mat) -> Array:
    """The diagonal D, times the largest eigenvalue of D⁻¹A by the power method, with a margin."""
    diagonal, (x, y) = matrix.getDiagonal(), matrix.createVecs()
    x.array[:] = np.random.default_rng(matrix.comm.rank).normal(size=x.local_size)
    # A coarse node of a small component may have no gradient at all.
    diagonal.array[:] = np.maximum(diagonal.array_r, 1e-14 * diagonal.max()[1])
    for _ in range(15):
        x.normalize()
        matrix.mult(x, y)
        x.pointwiseDivide(y, diagonal)
    return 1.1 * x.norm() * diagonal.array_r


def _chebyshev_factors(degree: int, foot: float) -> list[float]:
    """Richardson steps of these sizes make the polynomial that is least between `foot` and 1."""
    roots = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
    return (2 / (1 + foot + (1 - foot) * roots)).tolist()


def _galerkin(matrix: PETSc.Mat, prolongation: PETSc.Mat) -> PETSc.Mat:
    product = matrix.ptap(prolongation)
    plain = product.copy()  # without the product's work space
    product.destroy()
    return plain


class Hierarchy:
    def __init__(self, space: fd.FunctionSpace, mass: PETSc.Mat, stiffness: PETSc.Mat) -> None:
        self._space, self.finest = space, Level(mass, stiffness)
        dimension = space.mesh().topological_dimension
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
            levels.append(levels[-1].coarsened(without_zeros(embedding.petscmat)))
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
    """One V-cycle with Chebyshev smoothing: a fixed linear map that is close to (B + γK)⁻¹."""

    def __init__(self, levels: list[Level]) -> None:
        self._level, *coarser = levels
        self._coarser = Helmholtz(coarser) if coarser else None
        self._gamma = -1.0
        if coarser:
            self._matrix = self._level.sliced_mass.duplicate()
            self._restriction, self._prolongation = coarser[0].transfers
            self._iterates = np.empty((2, self._matrix.rows))
            self._coarse_load, self._coarse_solution = np.empty((2, self._restriction.rows))
        else:
            self._direct = _Factorisation(self._level)

    def update(self, gamma: float) -> None:
        if gamma == self._gamma:
            return
        level, self._gamma = self._level, gamma
        if self._coarser is None:
            self._direct.update(gamma)
            return
        self._matrix.set_sum(level.sliced_mass, gamma, level.sliced_stiffness)
        self._weights = 1 / (level.majorants[0] + gamma * level.majorants[1])
        self._descends = gamma * level.diagonal_ratio > _SMOOTHABLE
        self._factors = _chebyshev_factors(*(_SMOOTHING if self._descends else _SMOOTHING_ALONE))
        if self._descends:
            self._coarser.update(gamma)

    def solve(self, load: Array, solution: Array) -> None:
        if self._coarser is None:
            self._direct.solve(load, solution)
            return
        (x, spare), (first, *factors) = self._iterates, self._factors
        np.multiply(self._weights, load, out=x)
        x *= first
        if self._descends:
            for factor in factors:
                self._matrix.relax(x, factor, self._weights, load, spare)
                x, spare = spare, x
            residual = self._matrix.multiply(x, spare, -1.0, load)
            self._restriction.multiply(residual, self._coarse_load)
            self._coarser.solve(self._coarse_load, self._coarse_solution)
            self._prolongation.multiply(self._coarse_solution, x, offset=x)
            factors = self._factors
        for factor in factors[:-1]:
            self._matrix.relax(x, factor, self._weights, load, spare)
            x, spare = spare, x
        self._matrix.relax(x, factors[-1], self._weights, load, solution)


class _Factorisation:
    def __init__(self, level: Level) -> None:
        self._level, self._matrix = level, level.mass.copy()
        # PETSc's test for a zero pivot is absolute.
        self._unit = 1 / level.mass.getDiagonal().min()[1]
        self._solution, self._load = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setType("preonly")
        self._ksp.pc.setType("cholesky" if self._matrix.comm.size == 1 else "redundant")
        self._ksp.pc.setFactorOrdering("nd")
        self._ksp.setOperators(self._matrix)

    def update(self, gamma: float) -> None:
        same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        self._level.mass.copy(self._matrix, same)
        self._matrix.axpy(gamma, self._level.stiffness, same)
        self._matrix.scale(self._unit)

    def solve(self, load: Array, solution: Array) -> None:
        self._load.array[:] = load
        self._ksp.solve(self._load, self._solution)
        np.multiply(self._solution.array_r, self._unit, out=solution)
