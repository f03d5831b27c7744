"""The mass matrix B and a stiffness matrix K on ever coarser levels.

The grids are made once. B and K are kept apart on every level, so that a new B + γK costs one
sum of two matrices a level.
"""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.fem.compiled.ordering import Ordering, lattice_ordering
from tfch_fem.fem.compiled.sparse_matrix import (
    Pattern,
    SlicedMatrix,
    load_products,
    sliced,
    without_zeros,
)
from tfch_fem.fem.domain.nodes import node_positions
from tfch_fem.fem.multigrid.lattice import lattice_prolongations

_FACTOR_BELOW = 1000  # nodes
_STIFFENING = 1e3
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
class Grid:
    """What a level has, whatever K is. Arrays are in its `ordering`."""

    mass: PETSc.Mat
    ordering: Ordering
    library: ctypes.CDLL
    finer: "Grid | None" = None
    prolongation: PETSc.Mat = None
    """The interpolation from this grid to the finer one."""

    @cached_property
    def transfers(self) -> tuple[SlicedMatrix, SlicedMatrix]:
        """The restriction to this grid, and the prolongation from it."""
        assert self.finer
        coarse, fine = self.ordering, self.finer.ordering
        restriction = sliced(self.prolongation.transpose(PETSc.Mat()), self.library, coarse, fine)
        return restriction, sliced(self.prolongation, self.library, fine, coarse)

    @cached_property
    def majorant(self) -> Array:
        return self.ordering.apply(_majorant(self.mass))

    def pattern(self) -> Pattern:
        return Pattern(self.mass, self.library, self.ordering, self.ordering)


@dataclass(frozen=True)
class Matrices:
    mass: SlicedMatrix
    stiffness: SlicedMatrix
    majorant: Array
    """A diagonal matrix that is no smaller than K."""
    diagonal_ratio: float
    """The largest K_ii / B_ii, which is like 1/h²."""


class Level:
    """A grid with a K that never changes."""

    version = 0
    """Counts K's changes."""

    def __init__(self, grid: Grid, stiffness: PETSc.Mat) -> None:
        self.grid, self._stiffness = grid, stiffness

    def stiffness(self) -> PETSc.Mat:
        return self._stiffness

    def matrices(self) -> Matrices:
        return self._matrices

    def coarsened(self, prolongation: PETSc.Mat, ordering: Ordering) -> "Level":
        mass, stiffness = (_galerkin(m, prolongation) for m in (self.grid.mass, self._stiffness))
        return Level(Grid(mass, ordering, self.grid.library, self.grid, prolongation), stiffness)

    @cached_property
    def _matrices(self) -> Matrices:
        grid, stiffness = self.grid, self._stiffness
        mass, copy = grid.pattern().only_copies_of(grid.mass, stiffness)
        majorant = grid.ordering.apply(_majorant(stiffness))
        return Matrices(mass, copy, majorant, _diagonal_ratio(stiffness, grid.mass))


class ChangingLevel(Level):
    """The finest one's K is assembled anew by its owner. The others follow when they are used."""

    def __init__(self, grid: Grid, source: "PETSc.Mat | ChangingLevel") -> None:
        self._finer = source if isinstance(source, ChangingLevel) else None
        super().__init__(grid, None if self._finer else source)
        self._changes, self._projected_at, self._copied_at = 0, -1, -1

    @property
    def version(self) -> int:  # type: ignore[override]
        return self._finer.version if self._finer else self._changes

    def note_change(self) -> None:
        self._changes += 1

    def stiffness(self) -> PETSc.Mat:
        if self._finer and self._projected_at != self.version:
            self._stiffness = self._finer.stiffness().ptap(self.grid.prolongation, self._stiffness)
            self._projected_at = self.version
        return self._stiffness

    def matrices(self) -> Matrices:
        if self._copied_at != self.version:
            (pattern, mass), stiffness = self._pattern_and_mass, self.stiffness()
            copy, ratio = pattern.copy_of(stiffness), _diagonal_ratio(stiffness, self.grid.mass)
            self._latest = Matrices(mass, copy, copy.absolute_row_sums(), ratio)
            self._copied_at = self.version
        return self._latest

    @cached_property
    def _pattern_and_mass(self) -> tuple[Pattern, SlicedMatrix]:
        pattern = self.grid.pattern()
        return pattern, pattern.copy_of(self.grid.mass)


class _HeldLevel(ChangingLevel):
    """Another level, with a K so stiff at some nodes that coarser levels leave them at zero too."""

    def __init__(self, free: Level, held: NDArray[np.bool_]) -> None:
        super().__init__(free.grid, None)
        self._free, self._factors = free, np.where(free.grid.ordering.undo(held), _STIFFENING, 1.0)

    @property
    def version(self) -> int:  # type: ignore[override]
        return self._free.version

    def stiffness(self) -> PETSc.Mat:
        if self._projected_at != self.version:
            same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
            self._stiffness = self._free.stiffness().copy(
                self._stiffness, same if self._stiffness else None
            )
            diagonal = self._stiffness.getDiagonal()
            diagonal.array[:] *= self._factors
            self._stiffness.setDiagonal(diagonal)
            self._projected_at = self.version
        return self._stiffness


def held_levels(levels: Sequence[Level], held: NDArray[np.bool_]) -> list[ChangingLevel]:
    return _coarsened_like(_HeldLevel(levels[0], held), levels)


def _coarsened_like(finest: ChangingLevel, others: Sequence[Level]) -> list[ChangingLevel]:
    levels = [finest]
    for level in others[1:]:
        levels.append(ChangingLevel(level.grid, levels[-1]))
    return levels


class Hierarchy:
    def __init__(
        self, space: fd.FunctionSpace, mass: PETSc.Mat, stiffness: PETSc.Mat, is_weighted: bool
    ) -> None:
        self._is_weighted = is_weighted
        self._space, self._degree = space, int(np.max(space.ufl_element().degree()))
        self._positions = node_positions(space) if space.dim() >= _FACTOR_BELOW else None
        grid = Grid(mass, _ordering(self._positions, self._degree), load_products(space.comm))
        self.finest = Level(grid, stiffness)
        dimension = space.mesh().topological_dimension
        self.factors = space.comm.size == 1 and (dimension == 1 or space.dim() < _FACTOR_BELOW)
        """Whether a factorisation of the finest level is cheaper than cycles."""

    @cached_property
    def levels(self) -> list[Level]:
        """The levels from the finest: degree 1 if the space has more, and then coarser grids."""
        levels, mesh, positions = [self.finest], self._space.mesh(), self._positions
        if self.factors:
            return levels
        if self._degree > 1:
            linear = fd.FunctionSpace(mesh, "CG", 1)
            embedding = fd.interpolate(fd.TrialFunction(linear), self._space)
            prolongation = without_zeros(fd.assemble(embedding, mat_type="aij").petscmat)
            positions = None if positions is None else node_positions(linear)
            levels.append(levels[-1].coarsened(prolongation, _ordering(positions, 1)))
        volume = self.finest.grid.mass.getRowSum().sum()
        if self._is_weighted:
            volume = fd.assemble(fd.Constant(1.0) * fd.dx(domain=mesh))
        coarser = None if positions is None else lattice_prolongations(mesh, positions, volume)
        for prolongation in _aggregation(levels[-1]) if coarser is None else coarser:
            levels.append(levels[-1].coarsened(prolongation, Ordering()))
        return levels

    def levels_for(self, stiffness: PETSc.Mat) -> list[ChangingLevel]:
        """The same grids, with another K."""
        return _coarsened_like(ChangingLevel(self.finest.grid, stiffness), self.levels)

    def describe(self) -> str:
        if self.factors:
            return "Cholesky factorisation"
        return f"a multigrid V-cycle of up to {len(self.levels)} levels"


def _ordering(positions: Array | None, degree: int) -> Ordering:
    return Ordering() if positions is None else lattice_ordering(positions, degree)


def _aggregation(level: Level) -> list[PETSc.Mat]:
    """Prolongations by PETSc's smoothed aggregation, from the finest down."""
    operator, mass = level.stiffness().copy(), level.grid.mass
    same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
    operator.axpy(1e-9 * _diagonal_ratio(operator, mass), mass, same)
    operator.scale(1 / operator.getDiagonal().max()[1])  # some of GAMG's thresholds are absolute
    gamg = PETSc.PC().create(operator.comm)
    gamg.setOperators(operator)
    options = petsctools.OptionsManager(_COARSENING, "tfch_coarsening")
    options.set_from_options(gamg)
    with options.inserted_options():
        gamg.setUp()
    prolongations = [gamg.getMGInterpolation(i) for i in range(gamg.getMGLevels() - 1, 0, -1)]
    gamg.destroy()
    operator.destroy()
    return prolongations


def _diagonal_ratio(stiffness: PETSc.Mat, mass: PETSc.Mat) -> float:
    return (stiffness.getDiagonal() / mass.getDiagonal()).max()[1]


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


def _galerkin(matrix: PETSc.Mat, prolongation: PETSc.Mat) -> PETSc.Mat:
    product = matrix.ptap(prolongation)
    plain = product.copy()  # without the product's work space
    product.destroy()
    return plain
