"""Approximate inverses of B + γK, for a γ that changes with every step.

The cycle is written out, in compiled/cycle.c, because its depth follows γ, and that of
PETSc's PCMG is fixed.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.fem.compiled.library import Struct, address, aligned
from tfch_fem.fem.multigrid.levels import Level, held_levels

_SMOOTHABLE = 16.0  # γ K_ii / B_ii up to which smoothing alone solves a level
_SMOOTHING = 2, 0.15  # the Chebyshev polynomial's degree, and the foot of the range that it damps
_SMOOTHING_ALONE = 4, 0.06
_SINGLE_UP_TO = 1e5  # γ K_ii / B_ii, by which the constants amplify rounding errors


def _chebyshev_factors(degree: int, foot: float) -> Array:
    """Richardson steps of these sizes make the polynomial that is least between `foot` and 1."""
    roots = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
    return 2 / (1 + foot + (1 - foot) * roots)


_FACTORS = {True: _chebyshev_factors(*_SMOOTHING), False: _chebyshev_factors(*_SMOOTHING_ALONE)}


class Helmholtz:
    """One V-cycle with Chebyshev smoothing: a fixed linear map that is close to (B + γK)⁻¹.

    It runs in single precision wherever that is accurate enough.
    """

    def __init__(self, levels: Sequence[Level]) -> None:
        self._levels, self._direct = levels, _Factorisation(levels[-1])
        self._built_for: tuple[float, int] | None = None
        self._stages: dict[tuple[int, type], _Stage] = {}
        self.used: list[_Stage] = []
        """The stages of the present cycle, from the finest."""

    def update(self, gamma: float) -> None:
        finest = self._levels[0]
        if self._built_for == (gamma, finest.version):
            return
        self._built_for, self.used = (gamma, finest.version), []
        if len(self._levels) == 1:
            self._direct.update(gamma)
            return
        stiffness = gamma * finest.diagonal_ratio
        dtype = np.float32 if stiffness < _SINGLE_UP_TO else np.float64
        self._library = finest.grid.precision(dtype).library
        self._scale = finest.grid.largest_entry * (1 + stiffness)
        for index, level in enumerate(self._levels):
            is_last = level is self._levels[-1]
            if (index, dtype) not in self._stages:
                self._stages[index, dtype] = _Stage(level, dtype, is_last)
            self.used.append(stage := self._stages[index, dtype])
            if index:
                self.used[-2].struct.set(coarser=stage.struct, **stage.transfers)
            if is_last:
                self._direct.update(gamma)
            elif not stage.tune(gamma, self._scale):
                break

    def solve(self, load: Array, solution: Array, factor: float = 1.0) -> None:
        """`factor` multiplies the solution."""
        if not self.used:
            self._direct.solve(load, solution, factor)
            return
        top, bottom = self.used[0].struct.address, self.used[-1]
        self._library.descend(top, address(load))
        if bottom.matrix is None:
            self._direct.solve(bottom.load, bottom.x, self._scale)
        self._library.ascend(top, factor, address(solution))


class _Stage:
    """A level's part in a cycle: the Stage of cycle.c."""

    def __init__(self, level: Level, dtype: type, is_direct: bool) -> None:
        self._level, self._dtype, grid = level, dtype, level.grid
        self.matrix = None if is_direct else level.copies(dtype)[0].another()
        rows = grid.mass.local_size[0]
        weights, self.load, self.x, spare = (aligned(rows, dtype=dtype) for _ in range(4))
        self.struct = Struct(
            **{"matrix": self.matrix and self.matrix.struct, "weights": weights},
            **{"load": self.load, "x": self.x, "spare": spare, "degree": 0, "factors": None},
            **{"coarser": None, "restriction": None, "prolongation": None},
            summed=rows if grid.is_gathered else 0,
            **{"scale": 1.0, "largest": 1.0},
        )
        self.transfers = {}
        if grid.finer:
            down, up = grid.transfers(dtype)
            self.transfers = {"restriction": down.struct, "prolongation": up.struct}

    def tune(self, gamma: float, scale: float) -> bool:
        """Returns whether it needs a coarser stage."""
        level = self._level
        factors = _FACTORS[descends := bool(gamma * level.diagonal_ratio > _SMOOTHABLE)]
        self.struct.set(degree=len(factors), factors=factors, coarser=None, scale=float(scale))
        level.grid.precision(self._dtype).library.tune(
            self.struct.address,
            gamma,
            *(matrix.struct.address for matrix in level.copies(self._dtype)),
            *map(address, (level.grid.majorant, level.majorant)),
        )
        return descends


class HeldHelmholtz(Helmholtz):
    """The same, for solutions that are zero at some nodes."""

    def __init__(self, levels: Sequence[Level], held: NDArray[np.bool_]) -> None:
        """`held` is in the finest level's ordering."""
        super().__init__(held_levels(levels, held))
        self._held = held

    def solve(self, load: Array, solution: Array, factor: float = 1.0) -> None:
        super().solve(np.where(self._held, 0.0, load), solution, factor)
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

    def solve(self, load: NDArray, solution: NDArray, factor: float) -> None:
        self._load.array[:] = self._grid.ordering.undo(load)
        self._ksp.solve(self._load, self._solution)
        solution[:] = self._grid.ordering.apply(self._solution.array_r) * (factor * self._unit)
