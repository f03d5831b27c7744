"""The constant mass and stiffness matrices, and the projections and norms that they define."""

from collections.abc import Callable
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl import Form
from ufl.algorithms import extract_type

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.components import ConnectedComponents, total
from tfch_fem.fem.compiled.ordering import Permutation
from tfch_fem.fem.compiled.sparse_matrix import sliced, without_zeros
from tfch_fem.fem.domain.measures import MeshMeasures, WeightedMeasure
from tfch_fem.fem.internals import get_assembler
from tfch_fem.fem.multigrid.hierarchy import Hierarchy


class Operators:
    """The mass matrix B and the stiffness matrix K of a function space.

    Arrays hold this rank's own nodes. The methods take them in Firedrake's order. The compiled
    matrices `mass` and `stiffness` take them in `ordering`, in which products are quicker.
    """

    def __init__(
        self,
        space: fd.FunctionSpace,
        measures: MeshMeasures,
        mass_dx: WeightedMeasure | None = None,
    ) -> None:
        mass = _blend(space, mass_dx or measures.dx, 0.0)
        stiffness = _blend(space, measures.dx, 1.0)
        self.comm = mass.comm.tompi4py()
        self.hierarchy = Hierarchy(space, mass, stiffness, bool(measures.symmetry))
        finest = self.hierarchy.finest
        self._grid, self.diagonal_ratio = finest.grid, finest.diagonal_ratio
        self.ordering = ordering = self._grid.ordering
        self.precision = self._grid.precision(np.float64)
        self.mass, self.stiffness = finest.copies()
        if (thinned := without_zeros(stiffness)) is not stiffness:
            self.stiffness = sliced(thinned, self.precision, ordering, ordering)
        self.permutation = Permutation(ordering, self.mass.rows, self.precision)
        self._input, self._output = mass.createVecs()
        self.components = ConnectedComponents(mass, self.apply(mass, np.ones(self.mass.rows)))

    def total(self, sums: Array) -> Array:
        return total(self.comm, sums)

    def summed(self, own: float | Array) -> float:
        """Return the sum over the ranks of one number."""
        return float(total(self.comm, np.array([own]))[0])

    @cached_property
    def node_volumes(self) -> Array:
        """B's diagonal, scaled to add up to the volume. Unlike B's row sums, it is positive."""
        diagonal = self._grid.mass.getDiagonal()
        return diagonal.array_r * (self.components.volume / diagonal.sum())

    def apply(self, matrix: PETSc.Mat, values: Array) -> Array:
        self._input.array[:] = values
        matrix.mult(self._input, self._output)
        return self._output.array_r.copy()

    def loads_of(self, values: Array) -> Array:
        """Return the product of B with a field's nodal values."""
        return self.apply(self._grid.mass, values)

    def fluctuation(self, values: Array) -> Array:
        """Return the values less each component's mean, which K would turn into rounding errors."""
        return values + self.components.shift(values, 0.0)

    def project(self, loads: Array, dirichlet: NDArray[np.bool_] | None = None) -> Array:
        """Return B⁻¹ loads, or the same with 0 imposed at any `dirichlet` nodes."""
        mass = self._grid.mass
        if dirichlet is not None:
            mass, loads = mass.copy(), np.where(dirichlet, 0.0, loads)
            rows = mass.getOwnershipRange()[0] + np.flatnonzero(dirichlet)
            mass.zeroRowsColumns(rows.astype(PETSc.IntType), mass.getDiagonal().max()[1])
        return self._solve(linear_solver(mass, "cg", "jacobi"), loads)

    def mean_square_slope(self, values: Array) -> float:
        """Return the mean of |∇v|² over the domain."""
        ordered = self.permutation.apply(self.fluctuation(values))
        return self.summed(ordered @ self.stiffness.multiply(ordered)) / self.components.volume

    def dual_norm_squared(self, values: Array) -> float:
        """Return (v, (−Δ)⁻¹ v), where v is the values less each connected component's mean."""
        loads = self.loads_of(self.fluctuation(values))
        self._solve(self._poisson, loads)
        return self._input.dot(self._output)

    @cached_property
    def _poisson(self) -> PETSc.KSP:
        # K is singular. So small a shift hardly changes the solution for loads of mean zero.
        shifted = self.hierarchy.finest.stiffness().copy()
        shifted.axpy(1e-13 * self.diagonal_ratio, self._grid.mass)
        ksp = linear_solver(shifted, "preonly", "cholesky")
        ksp.pc.setFactorSolverType("mumps")
        return ksp

    def _solve(self, ksp: PETSc.KSP, loads: Array) -> Array:
        self._input.array[:] = loads
        ksp.solve(self._input, self._output)
        return self._output.array_r.copy()


class ChangingMatrix:
    """The matrix of a form, assembled again only if a Function or a Constant in it has changed."""

    def __init__(self, form: Form) -> None:
        self._assembler = get_assembler(form, mat_type="aij")
        self._tensor = self._assembler.allocate()
        self.matrix: PETSc.Mat = self._tensor.petscmat
        self._inputs = [*form.coefficients(), *extract_type(form, fd.Constant)]
        self._comm = self.matrix.comm.tompi4py()
        self._assembled_with: list[Array] | None = None

    def update(self) -> bool:
        """Bring the matrix up to date, and return whether that needed an assembly."""
        values = [dat.data_ro.copy() for each in self._inputs for dat in each.dat]
        before = self._assembled_with
        is_same = before is not None and all(map(np.array_equal, values, before))
        if all(self._comm.allgather(is_same)):
            return False
        self._assembler.assemble(tensor=self._tensor)
        self._assembled_with = values
        return True


def _blend(space: fd.FunctionSpace, dx: WeightedMeasure, theta: float) -> PETSc.Mat:
    """Assemble (1 − θ) B + θ K. Both matrices then need only one kernel to be compiled."""
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    of_mass, of_stiffness = fd.Constant(1 - theta), fd.Constant(theta)
    density = of_mass * u * v + of_stiffness * fd.inner(fd.grad(u), fd.grad(v))
    return fd.assemble(density * dx, mat_type="aij").petscmat


def linear_solver(matrix: PETSc.Mat, method: str, preconditioner: str) -> PETSc.KSP:
    """Return a KSP of these PETSc types, which by default solves nearly to rounding."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType(method)
    ksp.pc.setType(preconditioner)
    ksp.setTolerances(rtol=1e-12, atol=0.0)
    return ksp


def reassembler(form: Form, parameters: dict | None = None) -> Callable[[], fd.Cofunction]:
    """Return a function that assembles a 1-form into one Cofunction, without analysing it again."""
    assembler = get_assembler(form, form_compiler_parameters=parameters)
    return partial(assembler.assemble, tensor=assembler.allocate())
