"""One multigrid cycle for the stiffness matrix of an elastic body, by PETSc's GAMG.

Smoothed aggregation keeps the rigid motions on every level. A space of higher degree is first
coarsened to degree 1, on which aggregation works best.
"""

from collections.abc import Mapping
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

# The diagonal grows by this fraction, so that a free body's matrix can be factorised. It is above
# the rounding errors, and below the stiffness against bending of any beam that a mesh can resolve.
_SHIFT = 1e-13
_SMOOTHER = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
}
_GAMG = _SMOOTHER | {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 400,
    "pc_gamg_threshold": 0.0,
    "pc_gamg_reuse_interpolation": True,
}
_CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
_PARALLEL_CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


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
        self._stiffness, self._space, self._count = stiffness, space, len(is_fixed)
        self._matrix, self._is_fixed = stiffness.duplicate(), is_fixed.T.ravel()
        self._load, self._solution = stiffness.createVecs()
        self._pc = PETSc.PC().create(stiffness.comm)
        self._is_factorised, self._embedding, self._coarse = hierarchy.is_factorised, None, None
        self._options: list[petsctools.OptionsManager] = []
        if not self._is_factorised and np.max(space.ufl_element().degree()) > 1:
            self._embed(hierarchy.all_levels[1].grid.prolongation)

    def update(self) -> None:
        """Set up the cycle for the matrix's present entries."""
        matrix, diagonal = self._matrix, self._stiffness.getDiagonal()
        self._stiffness.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._unit = 1 / diagonal.max()[1]  # some of PETSc's thresholds are absolute
        matrix.setDiagonal(diagonal * (1 + _SHIFT))
        matrix.scale(self._unit)
        _constrain(matrix, self._is_fixed)
        if self._embedding:
            self._coarse = matrix.ptap(self._embedding, self._coarse)
            _constrain(self._coarse, self._is_coarse_fixed)
        if not self._options:
            self._choose()

    def solve(self, loads: Array) -> Array:
        np.multiply(loads.T, self._unit, out=self._load.array.reshape(-1, self._count))
        self._pc.apply(self._load, self._solution)
        return self._solution.array_r.reshape(-1, self._count).T.copy()

    def _choose(self) -> None:
        """Choose the preconditioners. They later follow the matrices by themselves."""
        pc = self._pc
        pc.setOperators(self._matrix)
        if self._is_factorised:
            self._set_up(pc, _CHOLESKY if pc.comm.size == 1 else _PARALLEL_CHOLESKY)
        elif self._embedding:
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, self._embedding)
            pc.getMGCoarseSolve().setOperators(self._coarse)
            _set_rigid_motions(self._coarse, fd.FunctionSpace(self._space.mesh(), "CG", 1))
            coarse = {f"mg_coarse_{key}": value for key, value in _GAMG.items()}
            self._set_up(pc, _SMOOTHER | coarse)
        else:
            _set_rigid_motions(self._matrix, self._space)
            self._set_up(pc, _GAMG)

    def _set_up(self, pc: PETSc.PC, parameters: Mapping[str, object]) -> None:
        options = petsctools.OptionsManager(parameters, None, default_prefix="tfch_elasticity")
        options.set_from_options(pc)
        with options.inserted_options():
            pc.apply(self._load, self._solution)  # the inner solvers read their options only now
        self._options.append(options)

    def _embed(self, scalar: PETSc.Mat) -> None:
        """Make the interpolation of vectors from degree 1, without its Dirichlet nodes."""
        count, (starts, columns, entries) = self._count, scalar.getValuesCSR()
        rows = csr_array((entries, columns, starts), shape=(len(starts) - 1, scalar.size[1]))
        rows = kron(rows, eye_array(count), format="csr")
        sizes = [(count * own, count * whole) for own, whole in scalar.sizes]
        indices = (each.astype(PETSc.IntType) for each in (rows.indptr, rows.indices))
        self._embedding = embedding = PETSc.Mat().createAIJ(
            sizes, bsize=count, csr=(*indices, rows.data), comm=scalar.comm
        )
        coarse, fine = embedding.createVecs()
        fine.array[:] = self._is_fixed
        embedding.multTranspose(fine, coarse)
        self._is_coarse_fixed = coarse.array_r > 0
        coarse.array[:] = ~self._is_coarse_fixed
        embedding.diagonalScale(None, coarse)


def _constrain(matrix: PETSc.Mat, is_fixed: NDArray[np.bool_]) -> None:
    """Replace these rows and columns by those of the identity."""
    rows = matrix.getOwnershipRange()[0] + np.flatnonzero(is_fixed)
    matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)


def _set_rigid_motions(matrix: PETSc.Mat, space: fd.FunctionSpace) -> None:
    vectors = []
    for mode in rigid_motions(space):
        vectors.append(vector := matrix.createVecRight())
        vector.array[:] = mode.T.ravel()
    for place, vector in enumerate(vectors):  # PETSc wants them orthonormal
        for earlier in vectors[:place]:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))
