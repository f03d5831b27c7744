"""The base class of one auxiliary field's equation R(u, w) = δE/δw = 0, and its preconditioner."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.auxiliary.null_space import NullSpace
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.assembly.dirichlet import Mask
from tfch_fem.fem.assembly.operators import ChangingMatrix, Operators
from tfch_fem.fem.integrands import Fields, Integrand, depends_on, linearised, simplified, tested
from tfch_fem.mesh.piece import Piece
from tfch_fem.model.auxiliary import AuxiliaryField


class BlockSetting(NamedTuple):
    """The equation and the discretisation from which an `AuxiliaryBlock` is built."""

    field: AuxiliaryField
    rows: slice
    """The place of its components among those of all auxiliary fields."""
    residual: list[Integrand]
    """The terms of R, numbered by its own components."""
    is_fixed: Mask
    """True at its Dirichlet nodes, indexed [component, node]."""
    bulk: BulkTerm
    operators: Operators


class AuxiliaryBlock(ABC):
    """Base class of the auxiliary fields' solvers. It keeps the matrix ∂R/∂w, and its null space.

    A subclass gives a preconditioner for that matrix. Arrays are indexed [component, node], in
    Firedrake's order, and all ranks make each call.
    """

    is_joint = False
    """Whether the default solver leaves it to the block of an evolving field, which includes it."""
    long_range_stiffness = 0.0
    """The ε with which the field adds g²/(εk²) to ∂²F/∂u², for the longest wave k, or else 0.

    Here g is ∂²F/∂u∂w. The preconditioner of a conserved field then allows for that.
    """
    is_linear = False
    """Whether `matrix` is the same for all iterates. R is then its product plus `rest`."""
    is_convex_quadratic = False
    """Whether the energy is sure to be so in w. One linear solve then finds w, a minimum."""
    is_exact = True
    """Whether `matrix` is ∂R/∂w. If not it serves only the preconditioner, and the null space."""

    def __init__(self, setting: BlockSetting) -> None:
        self.field, self.rows, self.is_fixed = setting.field, setting.rows, setting.is_fixed
        self.bulk, self.weak, self.operators = setting.bulk, setting.bulk.weak, setting.operators
        self.rest = setting.residual
        """The terms of R that must be assembled for each iterate."""
        self.allocate()

    def allocate(self) -> None:
        """Make the matrix, without assembling it."""
        self.space = self.weak.space
        """The space of `matrix`: the fields' own, or a vector of it."""
        if (count := len(self.is_fixed)) > 1:
            self.space = fd.VectorFunctionSpace(
                self.space.mesh(), self.space.ufl_element(), dim=count
            )
        trial, test = (
            [each] if count == 1 else list(each)
            for each in (fd.TrialFunction(self.space), fd.TestFunction(self.space))
        )
        self._jacobian = ChangingMatrix(self.bilinear_form(trial, test))
        self.matrix = self._jacobian.matrix
        """The matrix ∂R/∂w of the latest `update`, without the Dirichlet conditions."""
        self._input, self._output = self.matrix.createVecs()
        self._fault: str | None = None

    def bilinear_form(self, trial: Fields, test: Fields) -> ufl.Form:
        """Return the form of `matrix`. If that is constant, its terms are taken out of `rest`."""
        unknowns = self.weak.auxiliary.new
        slopes = linearised(self.rest, own := unknowns[self.rows], trial)
        self.require_an_equation(slopes)
        self.is_linear = not any(depends_on(e.value, [*self.bulk.u, *unknowns]) for e in slopes)
        self.rest = _at_zero(self.rest, own) if self.is_linear else self.rest
        return tested(slopes, test)

    def require_an_equation(self, slopes: list[Integrand]) -> None:
        """Raise InputError if these terms of ∂R/∂w cannot determine the field."""
        assert slopes

    @abstractmethod
    def tune(self) -> str | None:
        """Set up the preconditioner for a new `matrix`, or return why the field has no solution."""

    @abstractmethod
    def precondition(self, loads: Array) -> Array:
        """Return roughly `matrix`⁻¹ loads, by a fixed linear map such as one multigrid cycle.

        The loads are 0 at the Dirichlet nodes, and orthogonal to the null space.
        """

    def candidate_modes(self) -> Array:
        """Return modes whose span includes the null space, indexed [mode, component, node]."""
        return np.empty((0, *self.is_fixed.shape))

    def units(self, sizes: Array) -> Array:
        """Return the size that each component's error counts against, given each typical size."""
        return np.full_like(sizes, sizes.max())

    def outputs(self) -> dict[str, fd.Function]:
        """Return the scalar Functions of the fields' space that a snapshot has, by their names."""
        shown = self.weak.auxiliary.old[self.rows] if self.field.is_shown else []
        return {function.name(): function for function in shown}

    def completed(self, piece: Piece) -> Piece:
        """Return a snapshot that has the `outputs`, with anything that is no nodal value."""
        return piece

    def update(self) -> str | None:
        """Bring the matrix, the null space and the preconditioner up to date with the iterate.

        If that fails they are unusable, and the reason is returned.
        """
        if not self._jacobian.update():
            return self._fault
        diagonal = self._by_component(self.matrix.getDiagonal(self._output).array_r)
        is_finite = np.isfinite(self.operators.summed(diagonal.sum()))
        self._fault = self.tune() if is_finite else "the energy is not finite: check its formula"
        if not self._fault:
            modes, sign = self.candidate_modes(), np.sign(diagonal)
            images = np.array([sign * self.product(mode) for mode in modes])
            self.null_space = NullSpace(self.operators, modes, images, abs(diagonal), self.is_fixed)
        return self._fault

    def product(self, values: Array) -> Array:
        """Return the product of `matrix` with nodal values."""
        self._input.array[:] = values.T.ravel()
        self.matrix.mult(self._input, self._output)
        return self._by_component(self._output.array_r)

    def residual(self, rest: Array, values: Array, u: Array) -> Array:
        """Return R at these values and at the fields `u`, given the loads of the `rest`."""
        return rest + self.product(values) if self.is_linear else rest

    def correction(self, loads: Array) -> Array:
        """Return the preconditioned loads, which keep the Dirichlet values and the null space."""
        is_free = ~self.is_fixed
        change = self.precondition(self.null_space.balanced(loads * is_free))
        return self.null_space.projected(change * is_free)

    def _by_component(self, interleaved: Array) -> Array:
        return interleaved.reshape(-1, len(self.is_fixed)).T.copy()


def _at_zero(integrands: list[Integrand], functions: list[fd.Function]) -> list[Integrand]:
    """Return the terms with 0 for these Functions, and without those that then vanish."""
    parts = [*functions, *map(ufl.grad, functions)]
    zeros = {part: ufl.zero(*part.ufl_shape) for part in parts}
    return simplified(each._replace(value=ufl.replace(each.value, zeros)) for each in integrands)
