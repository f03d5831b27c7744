"""A model's driving terms and Dirichlet conditions on one mesh, in UFL.

With the test function q, a supply s (a source, a reaction or a boundary flux) adds (s, q) to the
weak form's right side, and a flux j (such as that of advection) adds (j, ∇q).
"""

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
from firedrake import inner
from ufl.algorithms import expand_derivatives
from ufl.classes import Zero
from ufl.core.expr import Expr

from tfch_fem.errors import blame
from tfch_fem.fem.auxiliary_functions import AuxiliaryFunctions
from tfch_fem.fem.domain.boundaries import boundary_measures, whole_boundary
from tfch_fem.fem.domain.field_sets import FieldSet
from tfch_fem.fem.domain.measures import MeshMeasures, WeightedMeasure
from tfch_fem.fem.integrands import (
    Fields,
    Integrand,
    as_scalar,
    depends_on,
    dirichlet_conditions,
    point_of,
)
from tfch_fem.model.rules import Point
from tfch_fem.model.system import FieldEquation, System
from tfch_fem.model.terms.driving import ADVECTION_INTO_A_BOUNDARY, DrivingTerm
from tfch_fem.model.terms.term import boundaries_of
from tfch_fem.notices import notify

RatesAt = Callable[[Fields], Fields]
"""A function that gives the fields' Caputo derivatives in a step, from the fields at its stage."""


class DrivingForm:
    """A driving term as UFL, with the measure that it is integrated over.

    If the term's integral is prescribed, `total` is that value, and `unknown` is the Constant that
    is adjusted to meet it. Otherwise both are None.
    """

    def __init__(
        self,
        term: DrivingTerm,
        measure: WeightedMeasure,
        x: Expr,
        time: Expr,
        auxiliary: AuxiliaryFunctions,
        rates: RatesAt,
    ) -> None:
        self.term, self.field, self.measure = term, term.field, measure
        self._x, self._time, self._auxiliary, self._rates = x, time, auxiliary, rates
        self.unknown: Any = None
        self.total: Any = None
        if term.total:
            self.unknown = fd.Constant(float(term.total.is_factor))
            self.total = as_scalar(f"the total of {term.name}", term.total.value(Point(t=time)))

    def value(self, u: Fields, mu: Fields, unknown: Any = None) -> Expr:
        """Return the supply or the flux at these fields, and at another `unknown` if given."""
        at = self._point(u, mu)
        return self._value(at if unknown is None else at._replace(unknown=unknown))

    def at(self, u: Fields, mu: Fields) -> Integrand:
        return Integrand(self.field, self.value(u, mu), self.measure)

    def at_rates(self, u: Fields, mu: Fields, rates: Fields) -> Integrand:
        """Return the term with these rates in place of those of the step."""
        value = self._value(self._point(u, mu)._replace(rate=rates))
        return Integrand(self.field, value, self.measure)

    def slopes_by_rates(self, u: Fields, mu: Fields) -> Expr:
        """Return the vector of a supply's derivatives by the fields' rates."""
        rates = list(map(fd.variable, self._rates(u)))
        value = self.at_rates(u, mu, rates).value
        return fd.as_vector([expand_derivatives(fd.diff(value, rate)) for rate in rates])

    def diffusivity(self, u: Fields, mu: Fields) -> Expr:
        """Return the mean over the axes of −∂j/∂∇u, for a flux j of the field u."""
        at = self._point(u, mu)
        gradients, own = list(at.grad), list(map(fd.variable, at.grad[self.field]))
        gradients[self.field] = fd.as_vector(own)
        flux = self._value(at._replace(grad=gradients))
        slopes = (expand_derivatives(fd.diff(flux[k], own[k])) for k in range(len(own)))
        return fd.as_ufl(-sum(slopes) / len(own))

    def _point(self, u: Fields, mu: Fields) -> Point:
        u = self._auxiliary.appended(u)
        at = point_of(self.term.uses, self._x, self._time, u, mu, self.unknown)
        at = self._auxiliary.with_laplacians(at)
        return at._replace(rate=self._rates(u)) if "rate" in self.term.uses else at

    def _value(self, at: Point) -> Expr:
        value = self.term.integrand(at)
        return as_scalar(self.term.name, value) if self.term.changes_mass else fd.as_vector(value)


class DrivingForms:
    """All driving terms and Dirichlet conditions, sorted by whether they depend on the solution."""

    def __init__(
        self,
        system: System,
        u: FieldSet,
        auxiliary: AuxiliaryFunctions,
        time: fd.Constant,
        measures: MeshMeasures,
        reaction_dx: WeightedMeasure,
        rates: RatesAt,
    ) -> None:
        """Build the terms. Reactions without x or gradients are integrated by `reaction_dx`.

        That may be the lumped measure. Other terms keep a richer rule, which resolves their edges.
        """
        self._reaction_dx, self._auxiliary, self._rates = reaction_dx, auxiliary, rates
        self._time, self._measures, self._dx = time, measures, measures.rich_dx
        self._x = fd.SpatialCoordinate(measures.mesh)
        self._forms: list[DrivingForm] = []
        self.dirichlet_values: list[Integrand] = []
        self.dirichlet_potentials: list[Integrand] = []
        self.open_values: list[Integrand] = []
        """The `dirichlet_values` at which μ has a Dirichlet condition too, μ = ∂F/∂u."""
        self._outlets: dict[int, list[WeightedMeasure]] = {}
        self.manufactured, self._manufactured_fields = None, set(system.manufactured)
        if system.manufactured:
            from tfch_fem.fem.manufactured import ManufacturedForms  # other runs do without it

            self.manufactured = ManufacturedForms(system, u[0].function_space(), measures)
        for index, field in enumerate(system.fields):
            self._add(index, field)
        mu = u.another()
        self.known = list(self.manufactured.supplies) if self.manufactured else []
        """The terms that do not depend on the solution, and so are known before a step."""
        self.feedbacks: list[DrivingForm] = []
        """The terms that depend on the fields or on their potentials, or that have a total."""
        self.needed_potentials: set[int] = set()
        """The indices of the fields whose μ appears in a driving term."""
        for form in self._forms:
            integrand = form.at(u, mu)
            used = {j for j in range(len(u)) if depends_on(integrand.value, [mu[j]])}
            self.needed_potentials |= used
            if form.term.total or depends_on(integrand.value, [*u, *mu, *auxiliary.new]):
                self.feedbacks.append(form)
            else:
                self.known.append(integrand)
        self.supplies = [form for form in self._forms if form.term.changes_mass]
        self.implicitly_supplied = sorted({f.field for f in self.feedbacks if f.term.changes_mass})
        """The indices of the fields that have a supply which depends on the solution."""

    def feedback_integrands(self, u: Fields, mu: Fields) -> list[Integrand]:
        """Return the terms that depend on the solution."""
        return [form.at(u, mu) for form in self.feedbacks]

    def diffusivities(self, u: Fields) -> dict[int, Expr]:
        """Return D for each field whose flux has a part −D∇u. It is taken at μ = 0."""
        found, u = dict[int, Expr](), self._auxiliary.appended(u, self._auxiliary.old)
        for form in (
            f for f in self.feedbacks if not f.term.changes_mass and "grad" in f.term.uses
        ):
            found[form.field] = found.get(form.field, 0) + form.diffusivity(u, [fd.zero()] * len(u))
        return {field: each for field, each in found.items() if not isinstance(each, Zero)}

    def velocities(self, u: Fields, mu: Fields, without: str = "") -> dict[int, Expr]:
        """Return the derivative of each field's flux by that field, unless that vanishes.

        Fluxes that use the part `without` of a point are left out.
        """
        variables, found = list(map(fd.variable, u)), dict[int, Expr]()
        for form in (f for f in self._forms if not (f.term.changes_mass or without in f.term.uses)):
            slope = expand_derivatives(fd.diff(form.value(variables, mu), variables[form.field]))
            found[form.field] = found[form.field] + slope if form.field in found else slope
        return {field: slope for field, slope in found.items() if not isinstance(slope, Zero)}

    def warn_of_blocked_advection(self, u: Fields, mu: Fields) -> None:
        """Warn if a velocity crosses a closed boundary, at which its field would pile up."""
        for index, velocity in self.velocities(u, mu, without="grad").items():
            if index not in self._manufactured_fields:  # their flux is derived on all boundaries
                self._warn_if_blocked(velocity, self._outlets[index])

    def _add(self, index: int, field: FieldEquation) -> None:
        """Add one field's driving terms and Dirichlet conditions."""
        values = field.open_values if field.conserved else field.dirichlet_values
        given = {
            "flux": field.boundary_terms,
            "potential": field.dirichlet_potentials,
            "value": values,
        }
        with blame(field.prefix + " with ".join(f"boundary_{key}" for key in given if given[key])):
            names = [*boundaries_of(field.terms), *field.open_conditions]
            measures = boundary_measures(self._measures, names)
        for term in field.terms:
            dx = self._reaction_dx if term.reacts and not term.uses & {"x", "grad"} else self._dx
            measure = dx if term.boundary is None else measures[term.boundary]
            form = DrivingForm(term, measure, self._x, self._time, self._auxiliary, self._rates)
            self._forms.append(form)
        key, at = f"{field.prefix}boundary_potential", Point(self._x, self._time)
        conditions = dirichlet_conditions(index, key, field.dirichlet_potentials, measures, at)
        if self.manufactured and index in (exact := self.manufactured.potentials):
            conditions = [each._replace(value=exact[index]) for each in conditions]
        self.dirichlet_potentials += conditions
        with blame(key := f"{field.prefix}boundary_value"):
            own = measures if values else boundary_measures(self._measures, field.dirichlet_values)
        conditions = dirichlet_conditions(index, key, field.dirichlet_values, own, at)
        self.dirichlet_values += conditions
        self.open_values += conditions if field.open_values else []
        self._outlets[index] = list(measures.values())

    def _warn_if_blocked(self, velocity: Expr, outlets: Sequence[WeightedMeasure]) -> None:
        """Warn if the velocity is over 30° from the tangent on a closed 1% of the boundary.

        Places where its normal component is below a tenth of the root-mean-square speed do not
        count.
        """
        mesh, dx, one = self._measures.mesh, self._dx, fd.Constant(1.0)
        if not (sides := whole_boundary(self._measures)):
            return
        square, across = inner(velocity, velocity), inner(velocity, fd.FacetNormal(mesh)) ** 2
        negligible = fd.Constant(1e-2 * fd.assemble(square * dx) / fd.assemble(one * dx))
        # A polygon's sides are not quite tangent to the curve that they stand for.
        crosses = fd.conditional(across > fd.max_value(square / 4, negligible), 1.0, 0.0)
        crossed = sum(fd.assemble(crosses * ds) for ds in sides)
        crossed -= sum(fd.assemble(crosses * ds) for ds in outlets)
        if crossed > 0.01 * sum(fd.assemble(one * ds) for ds in sides):
            advice = (
                "Make that side periodic, or give it a boundary_flux, such as -u*phi for an outlet"
            )
            notify(mesh.comm, "flow-into-boundary", f"{ADVECTION_INTO_A_BOUNDARY}. {advice}")
