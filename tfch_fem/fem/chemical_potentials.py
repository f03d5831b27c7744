"""The chemical potentials of a finite-element solver, kept from step to step."""

from collections.abc import Collection
from typing import Any

import firedrake as fd
import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.domain.field_sets import FieldSet
from tfch_fem.time.integration.state import State
from tfch_fem.time.schemes.recent import RecentSteps


class ChemicalPotentials:
    """The chemical potentials μ, with the recent increments from which the next are predicted.

    A potential that the steps have eliminated is computed only when it is asked for.
    """

    def __init__(self, terms: AssembledTerms, depth: int) -> None:
        """Keep up to `depth` increments. The potentials are 0 until `compute` or `restore`."""
        self._terms, self._weak = terms, terms.weak
        names = (field.potential_name for field in self._weak.system.fields)
        self.functions = FieldSet.of(self._weak.space, names)
        self._recent = RecentSteps(depth, self.functions.read().size)
        self._eliminated = [i for i, is_needed in enumerate(terms.needs_mu) if not is_needed]
        self._is_outdated, self._time = False, 0.0
        self._span = 0.0
        """The time between the last two values of μ, or 0 if there is no earlier one."""

    def up_to_date(self, field: int) -> fd.Function:
        """Return a field's μ, after computing it if the last step did not."""
        if self._is_outdated and field in self._eliminated:
            self.compute(self._eliminated, self._time)
        return self.functions[field]

    def predicted(self, weights: Any) -> Array:
        """Return the present μ plus the recent increments with these weights."""
        mu = self.functions.read()
        return mu + self._recent.combined(weights).reshape(mu.shape)

    def accept(self, mu: Array, dt: float, time: float) -> None:
        """Take the μ of an accepted step, whose data were evaluated at `time`."""
        increment = mu - self.functions.read()
        increment[self._eliminated] = 0.0  # no step corrects these, so predictions would diverge
        self._recent.append(dt, increment.ravel())
        self.functions.write(mu)
        self._is_outdated, self._time, self._span = True, time, time - self._time

    def at(
        self, time: float, u: Array, fields: Collection[int], step: tuple[Array, float] | None
    ) -> Array:
        """Return the μ of these fields at a step's end, where the fields are `u`. Change nothing.

        `step` has the μ of a step that is not yet accepted, and the time of its data. L1+ solves
        for μ at the midpoint, so that is extrapolated along its last increment.
        """
        mu, at, span = self.functions.read().copy(), self._time, self._span
        if step:
            mu, at, span, increment = step[0].copy(), step[1], step[1] - at, step[0] - mu
        else:
            increment = self._recent.combined(np.ones(1)).reshape(mu.shape)
        if span:
            mu += (time - at) / span * increment
        if eliminated := [i for i in self._eliminated if i in fields]:
            mu[eliminated] = self._projected(u, eliminated, time)
        if self._terms.dirichlet_potentials:
            self._weak.set_time(time)
            self._terms.dirichlet_potentials.impose(mu)
        return mu

    def compute(self, fields: Collection[int], time: float) -> None:
        """Set these fields' μ to the L² projection of δE/δu at the present fields."""
        self._terms.settle_auxiliaries(None, time)
        for i, mu in zip(fields, self._projected(self._weak.old.read(), fields, time), strict=True):
            self.functions[i].dat.data_wo[:] = mu
        self._is_outdated, self._time = False, time

    def _projected(self, u: Array, fields: Collection[int], time: float) -> list[Array]:
        terms, weak, projections = self._terms, self._weak, []
        weak.energy.set_time(time)
        if weak.driving.manufactured:
            weak.driving.manufactured.set_time(time)
        loads = terms.operators.ordering.undo(terms.gradient_loads(u))
        loads += terms.bulk.loads(u, is_implicit=True)
        for i in fields:
            fixed = None if weak.system.fields[i].open_values else terms.dirichlet_values.masks[i]
            projections.append(terms.operators.project(loads[i], fixed))
        return projections

    def state(self) -> State:
        increments = self._recent.increments[::-1]
        rows = {"mu": [self.functions.read().ravel()], "mu_increments": increments}
        return State({"mu_times": [self._time, self._span]}, rows)

    def restore(self, state: State) -> None:
        self.functions.write(state.rows["mu"][0].reshape(self.functions.read().shape))
        self._is_outdated = True
        self._time, self._span = state.numbers.get("mu_times", (self._time, 0.0))
        self._recent = RecentSteps(self._recent.depth, self._recent.size)
        for increment in state.rows["mu_increments"]:
            self._recent.append(0.0, increment)
