"""Approximate inverses of B + γK, for a γ that changes with every step.

The cycle is written out because its depth follows γ, and that of PETSc's PCMG is fixed.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.fem.multigrid.hierarchy import Level, held_levels

_SMOOTHABLE = 16.0  # γ K_ii / B_ii up to which smoothing alone solves a level
_SMOOTHING = 2, 0.15  # the Chebyshev polynomial's degree, and the foot of the range that it damps
_SMOOTHING_ALONE = 4, 0.06


def _chebyshev_factors(degree: int, foot: float) -> list[float]:
    """Richardson steps of these sizes make the polynomial that is least between `foot` and 1."""
    roots = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
    return (2 / (1 + foot + (1 - foot) * roots)).tolist()


class Helmholtz:
    """One V-cycle with Chebyshev smoothing: a fixed linear map that is close to (B + γK)⁻¹."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self._level, *coarser = levels
        self._coarser = Helmholtz(coarser) if coarser else None
        self._built_for: tuple[float, int] | None = None
        if coarser:
            self._coarse_grid = coarser[0].grid
            fine, coarse = self._coarse_grid.prolongation.local_size
            self._iterates = np.empty((2, fine))
            self._coarse_load, self._coarse_solution = np.empty((2, coarse))
        else:
            self._direct = _Factorisation(self._level)

    def update(self, gamma: float) -> None:
        level = self._level
        if self._built_for == (gamma, level.version):
            return
        self._built_for = gamma, level.version
        if self._coarser is None:
            self._direct.update(gamma)
            return
        matrices = level.matrices()
        self._matrix = matrices.mass.plus(gamma, matrices.stiffness)
        self._weights = 1 / (level.grid.majorant + gamma * matrices.majorant)
        self._descends = gamma * matrices.diagonal_ratio > _SMOOTHABLE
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
            restriction, prolongation = self._coarse_grid.transfers
            restriction.multiply(residual, self._coarse_load)
            self._coarser.solve(self._coarse_load, self._coarse_solution)
            prolongation.multiply(self._coarse_solution, x, offset=x)
            factors = self._factors
        for factor in factors[:-1]:
            self._matrix.relax(x, factor, self._weights, load, spare)
            x, spare = spare, x
        self._matrix.relax(x, factors[-1], self._weights, load, solution)


class HeldHelmholtz(Helmholtz):
    """The same, for solutions that are zero at some nodes."""

    def __init__(self, levels: Sequence[Level], held: NDArray[np.bool_]) -> None:
        """`held` is in the finest level's ordering."""
        super().__init__(held_levels(levels, held))
        self._held = held

    def solve(self, load: Array, solution: Array) -> None:
        super().solve(np.where(self._held, 0.0, load), solution)
        solution[self._held] = 0.0


class _Factorisation:
    def __init__(self, level: Level) -> None:
        self._level, self._grid, self._matrix = level, level.grid, level.grid.mass.copy()
        # PETSc's test for a zero pivot is absolute.
        self._unit = 1 / self._matrix.getDiagonal().min()[1]
        self._solution, self._load = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setType("preonly")
        self._ksp.pc.setType("cholesky" if self._matrix.comm.size == 1 else "redundant")
        self._ksp.pc.setFactorOrdering("nd")
        self._ksp.setOperators(self._matrix)

    def update(self, gamma: float) -> None:
        same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        self._grid.mass.copy(self._matrix, same)
        self._matrix.axpy(gamma, self._level.stiffness(), same)
        self._matrix.scale(self._unit)

    def solve(self, load: Array, solution: Array) -> None:
        self._load.array[:] = self._grid.ordering.undo(load)
        self._ksp.solve(self._load, self._solution)
        np.multiply(self._grid.ordering.apply(self._solution.array_r), self._unit, out=solution)
