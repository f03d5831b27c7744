"""The matrices of (M∇μ, ∇q) and (κ∇u, ∇v), kept up to date with whatever they depend on."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.assembly.loads import Nonlinear
from tfch_fem.fem.assembly.operators import ChangingMatrix, Operators
from tfch_fem.fem.domain.measures import WeightedMeasure
from tfch_fem.fem.domain.nodes import is_uniform
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.integrands import Integrand
from tfch_fem.fem.multigrid.levels import Level
from tfch_fem.fem.ufl_trees import program_of
from tfch_fem.model.couplings import mean_eigenvalue
from tfch_fem.model.formulas.stabilising import positive_part
from tfch_fem.model.system import Pair


class Transport:
    """A term (c∇u, ∇v), held as `factor` times `matrix`. In this base class c is uniform."""

    least = greatest = 1.0
    """The range of the coefficient that `matrix` holds."""

    def __init__(self, operators: Operators, factor: Callable[[], float]) -> None:
        self._operators, self._factor = operators, factor
        self.matrix, self.factor = operators.stiffness, factor()

    @cached_property
    def levels(self) -> Sequence[Level]:
        """The multigrid levels of `matrix`."""
        return self._operators.hierarchy.levels

    @cached_property
    def assembled(self) -> PETSc.Mat:
        """The transport matrix in PETSc's format, with the nodes in Firedrake's order."""
        return self._operators.hierarchy.finest.stiffness()

    def update(self) -> None:
        """Bring `factor` and `matrix` up to date with the coefficient's present value."""
        self.factor = self._factor()


class VaryingTransport(Transport):
    """A `Transport` whose coefficient is a tensor or varies in space.

    `update` assembles it again only if a Function or a Constant in it has changed.
    """

    def __init__(
        self,
        operators: Operators,
        space: fd.FunctionSpace,
        coefficient: Expr,
        dx: WeightedMeasure,
        factor: float = 1.0,
    ) -> None:
        """Set up the term of `factor` times `coefficient`. Only the latter goes into `matrix`."""
        super().__init__(operators, partial(float, factor))
        u, v = fd.TrialFunction(space), fd.TestFunction(space)
        self._changing = ChangingMatrix(fd.inner(coefficient * fd.grad(u), fd.grad(v)) * dx)
        self.assembled = self._changing.matrix
        self.levels = self._levels = operators.hierarchy.levels_for(self.assembled)
        self._plain_diagonal = operators.hierarchy.finest.stiffness().getDiagonal()

    def update(self) -> None:
        if not self._changing.update():
            return
        self._levels[0].note_change()
        self.matrix = self._levels[0].copies()[1]
        local_means = self.assembled.getDiagonal() / self._plain_diagonal
        self.least, self.greatest = local_means.min()[1], local_means.max()[1]


def transports_of(weak: WeakForm, operators: Operators) -> dict[Pair, Transport]:
    """Return the terms (Mᵢⱼ∇μⱼ, ∇q) of the conserved fields, with M at the extrapolated fields."""

    def transport(i: int, j: int) -> Transport:
        if weak.mobility.is_uniform(i, j):
            return Transport(operators, partial(weak.mobility.uniform_value, i, j))
        mobility = weak.mobility.at(i, j, weak.extrapolated)
        return VaryingTransport(operators, weak.space, mobility, weak.measures.rich_dx)

    pairs = [(i, j) for i, j in weak.system.mobility if weak.system.fields[i].conserved]
    return _symmetric({(i, j): transport(i, j) for i, j in pairs if i <= j})


def gradient_terms_of(weak: WeakForm, operators: Operators) -> dict[Pair, Transport]:
    """Return the terms (κᵢⱼ∇uⱼ, ∇v). Each matrix is normalised by the representative κ."""

    def term(kappa: float | Array) -> Transport:
        if not isinstance(kappa, np.ndarray):
            return Transport(operators, partial(float, kappa))
        size = mean_eigenvalue(kappa) or float(np.abs(kappa).max()) or 1.0
        tensor = VaryingTransport(operators, weak.space, fd.Constant(kappa / size), weak.dx, size)
        tensor.update()
        tensor.least = tensor.greatest = 1.0  # its diagonal varies only with the cells' shapes
        return tensor

    def varying(pair: Pair, kappa: Expr) -> Transport:
        size = mean_eigenvalue(weak.system.stiffness.get(pair, 0.0)) or 1.0
        matrix = VaryingTransport(operators, weak.space, kappa / fd.Constant(size), weak.dx, size)
        matrix.update()
        return matrix

    uniform = {
        pair: k for pair, k in weak.system.stiffness.items() if pair not in weak.varying_kappas
    }
    terms = {(i, j): term(k) for (i, j), k in uniform.items() if i <= j}
    terms |= {(i, j): varying((i, j), k) for (i, j), k in weak.varying_kappas.items() if i <= j}
    return _symmetric(terms)


def diffusions_of(weak: WeakForm, operators: Operators) -> dict[int, Transport]:
    """Return the terms (D∇u, ∇q) that stand for the driving fluxes in the preconditioner.

    D is taken at the old fields, and is raised to 0 where it is negative.
    """

    def diffusion(diffusivity: Expr) -> Transport:
        diffusivity = positive_part(diffusivity)
        if is_uniform(diffusivity) and not extract_coefficients(diffusivity):
            program = program_of(diffusivity)
            return Transport(operators, lambda: float(program()[0]))
        return VaryingTransport(operators, weak.space, diffusivity, weak.measures.rich_dx)

    return {i: diffusion(each) for i, each in weak.driving.diffusivities(weak.old).items()}


def _symmetric(upper: dict[Pair, Transport]) -> dict[Pair, Transport]:
    return upper | {(j, i): term for (i, j), term in upper.items()}


class RemainingFlux:
    """Assembles the mobility's terms that no `Transport` holds.

    Those are Mμ for the `relaxing` fields, which are not conserved. For a fully implicit scheme
    they also include a conserved field's (M(u) − M(u*))∇μ, where u* is the initial guess.
    """

    def __init__(self, bulk: BulkTerm, relaxing: Sequence[int]) -> None:
        weak, self._bulk = bulk.weak, bulk
        self._mu, self._du, self._dmu = (bulk.u.another() for _ in range(3))
        lagged = weak.transport(weak.extrapolated, self._mu)
        ends = weak.auxiliary.appended(bulk.u)
        new = weak.transport(ends, self._mu) if weak.always_implicit else lagged
        integrands: list[Integrand] = []
        for (i, j), before, after in zip(weak.system.mobility, lagged, new, strict=True):
            if i in relaxing:
                integrands.append(after)
            elif weak.always_implicit and weak.mobility.depends_on_fields(i, j):
                integrands.append(after._replace(value=after.value - before.value))
        along = weak.auxiliary.along([*bulk.u, *self._mu], [*self._du, *self._dmu])
        self._term = Nonlinear(
            bulk.loops, len(bulk.u), integrands, *along, weak.flat_places.tilted(bulk.u)
        )
        self.fields = self._term.loads.fields

    def loads(self, mu: Array) -> Array:
        """Return the load vectors for this μ, at the fields of the bulk term's latest assembly."""
        self._mu.write(mu)
        return self._term.loads()

    def derivative(self, change: Array, change_of_mu: Array) -> Array:
        self._du.write(change)
        self._dmu.write(change_of_mu)
        return self._term.derivative()
