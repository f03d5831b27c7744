"""The driving terms as assembled vectors, and the mass that they deliver."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.assembly.components import ConnectedComponents
from tfch_fem.fem.assembly.loads import Loads, Nonlinear
from tfch_fem.fem.assembly.totals import TotalConstraint
from tfch_fem.fem.domain.field_sets import FieldSet
from tfch_fem.fem.integrands import Integrand, depends_on, simplified
from tfch_fem.fem.ufl_trees import formulas_in
from tfch_fem.model.formulas.trees import TIME, Variable
from tfch_fem.model.switches.search import Switches
from tfch_fem.time.integration.forcing import Forcing


class FeedbackLoads:
    """Assembles the terms that depend on the solution: reactions, advection, and most fluxes."""

    def __init__(self, bulk: BulkTerm, components: ConnectedComponents) -> None:
        self._weak = weak = bulk.weak
        self._components, driving = components, weak.driving
        self._u, self._mu, self._du, self._dmu = (weak.old.another() for _ in range(4))
        at = weak.at_stage(self._u), self._mu
        along = weak.auxiliary.along([*self._u, *self._mu], [*self._du, *self._dmu])
        self._term = Nonlinear(
            bulk.loops,
            len(self._u),
            driving.feedback_integrands(*at),
            *along,
            weak.flat_places.tilted(self._u),
        )
        self.fields, self.uses_mu = self._term.loads.fields, bool(driving.needed_potentials)
        self.constraints = [
            TotalConstraint(bulk.loops, s, at, along) for s in driving.supplies if s.term.total
        ]
        self.losses = np.zeros((len(self._u), components.count))
        """Minus the derivative of the mean supply by the new field, indexed [field, component]."""
        fields = weak.system.fields
        rated = {j for form in driving.supplies for j in form.term.rated_fields}
        self._gains = {j: np.zeros_like(self.losses) for j in rated if fields[j].has_mass_balance}
        """The derivatives of the other fields' mean supplies by each field whose rate they use."""

    def prepare(self, guess: Array, mu: Array) -> None:
        """Estimate the `losses` at the initial guess, from a uniform change of each field."""
        if not (fields := self._weak.driving.implicitly_supplied):
            return
        self.require_totals(guess, mu)
        for field in sorted({*fields, *self._gains}):
            change = np.zeros_like(guess)
            change[field] = 1.0
            curvature = self._weak.implicit_fraction * self._weak.scales[field].curvature
            loads = self.derivative(change, curvature * change)
            for i in fields if field in self._gains else [field]:
                slopes = self._components.totals(loads[i]) / self._components.volumes
                slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
                if i == field:
                    self.losses[i] = -slopes
                else:
                    self._gains[field][i] = slopes

    def meet_totals(self, u: Array, mu: Array | None) -> TotalConstraint | None:
        """Take these fields, and solve each total's constraint. Return one that fails, or None."""
        self._u.write(u)
        if self.uses_mu and mu is not None:
            self._mu.write(mu)
        return next((each for each in self.constraints if not each.solve()), None)

    def require_totals(self, u: Array, mu: Array) -> None:
        """Call `meet_totals`, and raise StepFailure if a constraint has no solution."""
        if failed := self.meet_totals(u, mu):
            name = failed.supply.term.name
            raise StepFailure(f"no value of {failed.column} gives the {name} its total")

    def loads(self, u: Array, mu: Array | None) -> Array:
        """Return the load vectors at these fields. They are nan if a total cannot be met."""
        failed = self.meet_totals(u, mu)
        return self._term.loads() * np.nan if failed else self._term.loads()

    def derivative(self, change: Array, change_of_mu: Array | None) -> Array:
        """Return the directional derivative of the latest `loads`, with every total kept."""
        responses = self.responses(change, change_of_mu)
        loads = self._term.derivative()
        for constraint, response in zip(self.constraints, responses, strict=True):
            loads[constraint.supply.field] += response * constraint.slope_loads()
        return loads

    def responses(self, change: Array, change_of_mu: Array | None) -> list[float]:
        """Return the changes in the totals' unknowns that go with these changes of u and μ."""
        self._du.write(change)
        if self.uses_mu and change_of_mu is not None:
            self._dmu.write(change_of_mu)
        return [constraint.response() for constraint in self.constraints]

    def woodbury_weights(self, update: Sequence[Array], columns: list[Any]) -> Array:
        """Return the multiples of `columns` to add to a Newton update, so that it keeps the totals.

        An assembled Jacobian leaves out the totals' unknowns, and Woodbury's formula adds them.
        `update` is a pair of changes in u and μ. Each column is such a pair too: the solution of
        the same linear system for one total's `slope_loads`.
        """
        own, *others = (self.responses(*each) for each in (update, *columns))
        return np.linalg.solve(np.eye(len(own)) - np.transpose(others), own)

    def balanced_masses(
        self, u: Array, mu: Array, masses: Array, weights: list[float], is_free: Array
    ) -> Array:
        """Return `masses` plus what these terms deliver, once the fields are shifted to match.

        The shift changes the supply, so this is one Newton step for the mass, with the `losses` as
        its slope. Without that slope, a stiff reaction would amplify the error that a solve leaves.
        The shift of a field also changes its rate, and so the supplies that use it. A mass that
        `is_free` is not shifted.
        """
        if not (fields := self._weak.driving.implicitly_supplied):
            return masses
        self.require_totals(u, mu)
        loads, masses, components = self._term.loads(), masses.copy(), self._components
        present, a = np.array(list(map(components.masses, u))), np.array(weights)[:, None]
        for i in fields:
            masses[i] += components.totals(loads[i]) / weights[i]
        slopes = np.eye(len(a))[..., None] * np.maximum(1 + self.losses / a, 0.5)
        for j, gains in self._gains.items():
            slopes[:, j] -= gains / a * (1 - is_free[j])
        shifts = np.linalg.solve(np.moveaxis(slopes, 2, 0), (masses - present).T[..., None])
        masses[fields] = (present + shifts[..., 0].T)[fields]
        return masses


def forcing_of(bulk: BulkTerm, mu: FieldSet) -> Forcing | None:
    """Return the terms that depend on time, as a `Forcing` at the present fields, or else None."""
    weak, driving, u = bulk.weak, bulk.weak.driving, bulk.weak.old
    mobilities = ((i, weak.mobility.at(i, j, u)) for i, j in weak.system.mobility)
    traces = ((i, fd.tr(m) if m.ufl_shape else m) for i, m in mobilities)
    of_auxiliaries = weak.energy.auxiliary_conditions
    if weak.energy.is_timed and weak.auxiliary.new:
        of_auxiliaries = of_auxiliaries + weak.energy.residual(u)
    groups = [
        driving.known,
        driving.manufactured.slopes(weak.time) if driving.manufactured else [],
        # The rates of a step are not known yet, so any value stands in for them.
        [form.at_rates(u, mu, [fd.Constant(1.0)] * len(u)) for form in driving.feedbacks],
        weak.energy.gradients(u) if weak.energy.is_timed else [],
        [each._replace(field=each.field % len(u)) for each in of_auxiliaries],
        driving.dirichlet_values,
        driving.dirichlet_potentials,
        [Integrand(s.field, s.total, s.measure) for s in driving.supplies if s.term.total],
        [Integrand(i, trace, weak.measures.rich_dx) for i, trace in traces],
    ]
    clocks = weak.time, weak.energy.time
    timed = (g for g in groups if any(depends_on(fd.as_ufl(each.value), clocks) for each in g))
    if not (groups := list(map(simplified, timed))):
        return None
    assemblers = [Loads(bulk.loops, len(u), group) for group in groups]

    def values(at: float) -> list[Array]:
        weak.set_time(at)
        return [row for loads in assemblers for row in loads()[loads.fields]]

    variables = dict.fromkeys(clocks, TIME)
    variables |= {f: Variable.between(s.low, s.high) for f, s in zip(u, weak.scales, strict=True)}
    integrands = [each.value for group in groups for each in group]
    return Forcing(values, Switches(formulas_in(integrands, variables)), weak.space.comm)
