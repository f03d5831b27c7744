"""One multigrid cycle for the stiffness matrix of an elastic body, by PETSc's PCMG and GAMG.

A space of higher degree is first coarsened to degree 1. Coarser levels come from GAMG's smoothed
aggregation, or from interpolation if the vertices fill a box, which is quicker. Either way every
level has the rigid motions.
"""

from dataclasses import dataclass
from itertools import combinations

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array, kron

from tfch_fem.arrays import Array
from tfch_fem.fem.domain.nodes import bounding_box, node_positions
from tfch_fem.fem.multigrid.hierarchy import Hierarchy
from tfch_fem.fem.multigrid.lattice import lattice_prolongations

# The diagonal grows by this fraction, so that a free body's matrix can be factorised. It is above
# the rounding errors, and below the stiffness against bending of any beam that a mesh can resolve.
_SHIFT = 1e-13
# A box whose sides differ by more than this factor would get a lattice one node thick, which cannot
# bend.
_STOUT = 4.0
# One symmetric Gauss–Seidel sweep does as much as Chebyshev's polynomial of degree 3, in two thirds
# of the time. GAMG keeps the latter, since a small aggregate may leave a 0 on its diagonal.
_SMOOTHER: dict[str, object] = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_GAMG: dict[str, object] = {
    "pc_type": "gamg",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_pc_type": "jacobi",
    "pc_gamg_coarse_eq_limit": 400,
    "pc_gamg_threshold": 0.0,
    "pc_gamg_reuse_interpolation": True,
}
# Below a space of higher degree, a second cycle costs little, and nearly halves the iterations.
_TWICE = {"ksp_type": "richardson", "ksp_max_it": 2, "ksp_convergence_test": "skip"}
_CHOLESKY: dict[str, object] = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
_PARALLEL_CHOLESKY: dict[str, object] = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
}


def rigid_motions(space: fd.FunctionSpace) -> Array:
    """Return the translations and the rotations of a scalar space's nodes, [mode, axis, node]."""
    box = bounding_box(space.mesh())
    x = ((node_positions(space) - box.mean(axis=0)) / np.ptp(box, axis=0).max()).T
    modes = [unit[:, None] + 0 * x for unit in np.eye(len(x))]
    for i, j in combinations(range(len(x)), 2):
        modes.append(rotation := np.zeros_like(x))
        rotation[i], rotation[j] = -x[j], x[i]
    return np.array(modes)


class ElasticCycle:
    """A fixed linear map that is close to the inverse of a stiffness matrix, on the free nodes.

    Arrays are indexed [component, node]. In the matrix, each node's components are adjacent.
    """

    def __init__(
        self,
        stiffness: PETSc.Mat,
        is_fixed: NDArray[np.bool_],
        space: fd.FunctionSpace,
        hierarchy: Hierarchy,
    ) -> None:
        """Prepare for a matrix whose components are each in this scalar `space`."""
        self._stiffness, self._count = stiffness, len(is_fixed)
        self._load, self._solution = stiffness.createVecs()
        self._pc = PETSc.PC().create(stiffness.comm)
        self._levels = [_VectorLevel(stiffness.duplicate(), is_fixed.T.ravel())]
        self._modes: Array | None = None
        """The rigid motions on the last of the `_levels`, unless that is factorised."""
        if hierarchy.is_factorised:
            return
        linear = fd.FunctionSpace(space.mesh(), "CG", 1)
        is_linear = np.max(space.ufl_element().degree()) == 1
        embedding = [] if is_linear else [hierarchy.all_levels[1].grid.prolongation]
        if (lattice := _lattice(linear)) is None:
            self._modes = rigid_motions(linear)
        for prolongation in embedding + (lattice or []):
            self._levels.append(self._levels[-1].coarsened(prolongation, self._count))

    def update(self) -> None:
        """Set up the cycle for the matrix's present entries."""
        matrix, diagonal = self._levels[0].matrix, self._stiffness.getDiagonal()
        self._stiffness.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._unit = 1 / diagonal.max()[1]  # some of PETSc's thresholds are absolute
        matrix.setDiagonal(diagonal * (1 + _SHIFT))
        matrix.scale(self._unit)
        for level in self._levels:
            if level.prolongation:
                level.matrix = matrix = matrix.ptap(level.prolongation, level.matrix)
            _constrain(matrix, level.is_fixed)
        if not self._pc.getType():
            self._choose()

    def solve(self, loads: Array) -> Array:
        np.multiply(loads.T, self._unit, out=self._load.array.reshape(-1, self._count))
        self._pc.apply(self._load, self._solution)
        return self._solution.array_r.reshape(-1, self._count).T.copy()

    def _choose(self) -> None:
        """Choose the levels' solvers. They later follow the matrices by themselves."""
        pc, levels = self._pc, self._levels[::-1]
        pc.setOperators(levels[-1].matrix)
        parameters = _CHOLESKY if pc.comm.size == 1 else _PARALLEL_CHOLESKY
        if self._modes is not None:
            parameters = _GAMG | (_TWICE if len(levels) > 1 else {})
            _set_near_null_space(levels[0].matrix, self._modes)
        if len(levels) > 1:
            parameters = _SMOOTHER | {f"mg_coarse_{key}": v for key, v in parameters.items()}
        options = petsctools.OptionsManager(parameters, None, default_prefix="tfch_elasticity")
        pc.setOptionsPrefix(options.options_prefix)  # the levels take theirs as they are made
        if len(levels) > 1:
            pc.setType("mg")
            pc.setMGLevels(len(levels))
            for index, level in enumerate(levels[:-1]):
                pc.setMGInterpolation(index + 1, level.prolongation)
                pc.getMGSmoother(index).setOperators(level.matrix)
        options.set_from_options(pc)
        with options.inserted_options():
            pc.apply(self._load, self._solution)  # the inner solvers read their options only now


@dataclass
class _VectorLevel:
    """One level's matrix, its Dirichlet rows, and its interpolation to the next finer level."""

    matrix: PETSc.Mat
    is_fixed: NDArray[np.bool_]
    prolongation: PETSc.Mat = None

    def coarsened(self, scalar: PETSc.Mat, count: int) -> "_VectorLevel":
        """Return the level from which each of `count` components is interpolated by `scalar`."""
        starts, columns, entries = scalar.getValuesCSR()
        rows = csr_array((entries, columns, starts), shape=(len(starts) - 1, scalar.size[1]))
        rows = kron(rows, eye_array(count), format="csr")
        sizes = [(count * own, count * whole) for own, whole in scalar.sizes]
        csr = *(each.astype(PETSc.IntType) for each in (rows.indptr, rows.indices)), rows.data
        prolongation = PETSc.Mat().createAIJ(sizes, bsize=count, csr=csr, comm=scalar.comm)
        coarse, fine = prolongation.createVecs()
        fine.array[:] = self.is_fixed
        prolongation.multTranspose(fine, coarse)
        coarse.array[:] = ~(is_fixed := coarse.array_r > 0)
        prolongation.diagonalScale(None, coarse)
        return _VectorLevel(None, is_fixed, prolongation)


def _lattice(linear: fd.FunctionSpace) -> list[PETSc.Mat] | None:
    """Return the prolongations of a lattice of vertices, if they form one in a stout box."""
    sides = np.ptp(bounding_box(mesh := linear.mesh()), axis=0)
    if sides.max() > _STOUT * sides.min():
        return None
    volume = fd.assemble(fd.Constant(1.0) * fd.dx(domain=mesh))
    return lattice_prolongations(mesh, node_positions(linear), volume)


def _constrain(matrix: PETSc.Mat, is_fixed: NDArray[np.bool_]) -> None:
    """Replace these rows and columns by those of the identity."""
    rows = matrix.getOwnershipRange()[0] + np.flatnonzero(is_fixed)
    matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)


def _set_near_null_space(matrix: PETSc.Mat, modes: Array) -> None:
    vectors = []
    for mode in modes:
        vectors.append(vector := matrix.createVecRight())
        vector.array[:] = mode.T.ravel()
    for place, vector in enumerate(vectors):  # PETSc wants them orthonormal
        for earlier in vectors[:place]:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))
