"""Multigrid approximations of (B + γK)⁻¹, for a γ that changes with every step.

B is a mass matrix and K a stiffness matrix. The smoother is a Chebyshev polynomial in the
diagonally scaled matrix (Adams, Brezina, Hu and Tuminaro, 2003, J. Comput. Phys. 188). The cycle is
written out, in compiled/cycle.c, because its depth depends on γ, and that of PETSc's PCMG is fixed.
"""

import ctypes
from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.fem.compiled.library import address_of_function, aligned
from tfch_fem.fem.compiled.structs import Struct, address
from tfch_fem.fem.multigrid.levels import DirichletLevel, Level, coarsened_like

# Up to this γ K_ii / B_ii, a level is so well conditioned that smoothing alone solves it.
_SMOOTHING_SUFFICES = 16.0
# Rounding errors in the constant mode are amplified by γ K_ii / B_ii. Up to this value they stay
# near 1% in single precision.
_SINGLE_UP_TO = 1e5
# A full solve reduces the error by the first factor, which takes about a third of the cycles.
_FULL_REDUCTION, _MAX_CYCLES = 1e-7, 24


def _chebyshev_factors(degree: int, lowest: float) -> Array:
    """Return the Richardson step sizes whose error polynomial is smallest on [lowest, 1]."""
    roots = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
    return 2 / (1 + lowest + (1 - lowest) * roots)


# Above a coarser level, the smoother need only damp the upper part of the spectrum.
_FACTORS = _chebyshev_factors(degree=2, lowest=0.15)
# Without one, it must reach down to about 1 / _SMOOTHING_SUFFICES, which takes a higher degree.
_FACTORS_ALONE = _chebyshev_factors(degree=4, lowest=0.06)


class Helmholtz:
    """One V-cycle with Chebyshev smoothing: a fixed linear map that is close to (B + γK)⁻¹.

    It runs in single precision wherever that is accurate enough.
    """

    def __init__(self, levels: Sequence[Level], held: NDArray[np.bool_] | None = None) -> None:
        """Set up a cycle whose solution is zero at the Dirichlet nodes that `held` marks.

        That mask is in the finest level's ordering.
        """
        self._unconstrained = levels[0]
        if held is not None:
            levels = coarsened_like(DirichletLevel(levels[0], held), levels)
        self._levels, self._direct = levels, _Factorisation(levels[-1])
        self._built_for: tuple[float, int] | None = None
        self._stages: dict[tuple[int, type], _Stage] = {}
        self.struct = Struct("Cycle", dirichlet=held, scale=1.0)
        """The `Cycle` struct that cycle.c reads."""
        self.used: list[_Stage] = []
        """The stages of the present cycle, from the finest."""

    def update(self, gamma: float) -> None:
        """Prepare the cycle for this γ and the present K, unless neither has changed."""
        finest = self._levels[0]
        if self._built_for == (gamma, finest.version):
            return
        self._built_for, self.used = (gamma, finest.version), []
        stiffness = gamma * finest.diagonal_ratio
        dtype = np.float32 if stiffness < _SINGLE_UP_TO and len(self._levels) > 1 else np.float64
        scale = float(finest.grid.largest_entry * (1 + stiffness))
        for index, level in enumerate(self._levels):
            direct = self._direct if level is self._levels[-1] else None
            if (index, dtype) not in self._stages:
                self._stages[index, dtype] = _Stage(level, dtype, direct)
            self.used.append(stage := self._stages[index, dtype])
            if index:
                self.used[-2].set_coarser(stage)
            if direct:
                direct.update(gamma)
                continue
            stage.tune(gamma, scale)
            if gamma * level.diagonal_ratio <= _SMOOTHING_SUFFICES:
                stage.set_coarser(None)
                break
        self._run = finest.grid.precision(dtype).library.run_cycle
        self.struct.set(run=address_of_function(self._run), top=self.used[0].struct, scale=scale)

    def solve(self, load: Array, solution: Array) -> None:
        """Apply one cycle to `load`, and write the result into `solution`."""
        self._run(self.struct.address, address(load), 1.0, address(solution))

    def solve_by_cg(
        self,
        load: Array,
        solution: Array,
        reduction: float = _FULL_REDUCTION,
        cycles: int = _MAX_CYCLES,
    ) -> float:
        """Solve by conjugate gradients, and return (load, solution), which they raise to its limit.

        By default the solve is full, and so unlike one cycle is alike on any number of ranks.
        """
        assert self._built_for
        (mass, stiffness), gamma = self._unconstrained.copies(), self._built_for[0]
        summed = self._unconstrained.grid.mass.comm.tompi4py().allreduce
        residual, smoothed, direction = load.copy(), np.empty_like(load), np.zeros_like(load)
        solution[:], energy, previous = 0.0, 0.0, np.inf
        for _ in range(cycles):
            self.solve(residual, smoothed)
            if not (product := summed(residual @ smoothed)) > reduction**2 * energy:
                break
            direction = smoothed + product / previous * direction
            image = stiffness.multiply(direction, None, gamma, mass.multiply(direction))
            length = product / summed(direction @ image)
            solution += length * direction
            residual -= length * image
            energy, previous = energy + length * product, product
        return energy


class _Stage:
    """The matrix, smoother and work vectors of one level in a cycle: the `Stage` of cycle.c."""

    def __init__(self, level: Level, dtype: type, direct: "_Factorisation | None") -> None:
        self._level, self._dtype = level, dtype
        self.grid = grid = level.grid
        self.matrix = None if direct else level.copies(dtype)[0].another()
        rows = grid.mass.local_size[0]
        weights, load, x, spare = (aligned(rows, dtype=dtype) for _ in range(4))
        self.struct = Struct(
            "Stage",
            rows=rows,
            matrix=self.matrix and self.matrix.struct,
            factorisation=direct and direct.struct,
            **{"weights": weights, "load": load, "x": x, "spare": spare},
            degree=len(_FACTORS_ALONE),
            factors=_FACTORS_ALONE,
            is_gathered=grid.is_gathered,
        )
        self._coarser: _Stage | None = None

    def tune(self, gamma: float, scale: float) -> None:
        """Form (B + γK) / scale, and the smoother's diagonal scaling."""
        level = self._level
        mass, stiffness = level.copies(self._dtype)
        self.grid.precision(self._dtype).library.tune(
            *(self.struct.address, mass.struct.address, stiffness.struct.address),
            *(address(self.grid.majorant), address(level.majorant), gamma, scale),
        )

    def set_coarser(self, coarser: "_Stage | None") -> None:
        """Link this stage to the next coarser one. With None, smoothing alone solves this level."""
        if coarser is self._coarser:
            return
        self._coarser, factors = coarser, _FACTORS if coarser else _FACTORS_ALONE
        self.struct.set(degree=len(factors), factors=factors, coarser=coarser and coarser.struct)
        if coarser:
            down, up = coarser.grid.transfers(self._dtype)
            self.struct.set(restriction=down.struct, prolongation=up.struct)


class _Factorisation:
    """The direct solver on the coarsest level: the `Factorisation` of cycle.c."""

    def __init__(self, level: Level) -> None:
        self._level, self._grid, self._matrix = level, level.grid, level.grid.mass.copy()
        comm, sizes = self._matrix.comm, self._matrix.sizes[0]
        # PETSc's test for a zero pivot is absolute.
        self._unit = 1 / self._matrix.getDiagonal().min()[1]
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setType("preonly")
        self._ksp.pc.setType("cholesky" if comm.size == 1 else "redundant")
        self._ksp.pc.setFactorOrdering("nd")
        self._ksp.setOperators(self._matrix)
        load, solution = np.zeros((2, sizes[0]))
        self._vectors = [PETSc.Vec().createWithArray(a, sizes, comm=comm) for a in (load, solution)]
        self.struct = Struct(
            "Factorisation",
            solve=address_of_function(ctypes.CDLL(PETSc.__file__).KSPSolve),
            ksp=self._ksp.handle,
            **{"load_vector": self._vectors[0].handle, "solution_vector": self._vectors[1].handle},
            **{"load": load, "solution": solution},
            nodes=self._grid.ordering.apply(np.arange(sizes[0], dtype=np.int64)),
            unit=self._unit,
        )

    def update(self, gamma: float) -> None:
        same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        self._grid.mass.copy(self._matrix, same)
        self._matrix.axpy(gamma, self._level.stiffness(), same)
        self._matrix.scale(self._unit)
        self._ksp.setUp()
