"""The pseudospectral discretisation of the models whose terms need more than one node's values."""

import weakref
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, RunError, StepFailure
from tfch_fem.mesh.crossings import Crossing
from tfch_fem.mesh.piece import Piece
from tfch_fem.model.terms.driving import Advection
from tfch_fem.model.terms.term import Pair
from tfch_fem.spectral.assembled_step import NodalStep
from tfch_fem.spectral.collocation import Collocation, GridTrial
from tfch_fem.spectral.driving_arrays import DrivingArrays
from tfch_fem.spectral.general.boundaries import require_closed
from tfch_fem.spectral.general.confined_step import GeneralNodalStep
from tfch_fem.spectral.general.disturbances import GeneralRates
from tfch_fem.spectral.general.elasticity import GridBody
from tfch_fem.spectral.general.energy import Configuration
from tfch_fem.spectral.general.field import GeneralField
from tfch_fem.spectral.general.operators import Sources
from tfch_fem.spectral.general.slopes import GridConvexity
from tfch_fem.spectral.general.slots import GridFunction
from tfch_fem.spectral.general.step import GeneralStep, StepSlopes, start_of
from tfch_fem.spectral.step import SpectralStep
from tfch_fem.time.eigenvalues.arnoldi import Response
from tfch_fem.time.fields.discretisation import StepProblem
from tfch_fem.time.integration.attempts import Trial
from tfch_fem.time.integration.state import State

_RECHECK = 1.25  # a term that uses the time is checked at the boundaries when t has grown so much
_LEAST_RANGE = 1e-6  # of an auxiliary field's size; a smaller pattern in it needs no finer grid


class GeneralCollocation(Collocation):
    """A `Collocation` with derivatives, rates, varying mobilities and auxiliary fields."""

    is_plain = False
    integrals: GeneralField
    mobilities: Mapping[Pair, Any]
    """The nodal values of the present fields' mobilities, at the time of the latest step."""
    time: float
    """The time of the present fields."""

    def _set_up(self, u: Array) -> None:
        system, grid = self.system, self.grid
        self._body = body = GridBody(system, grid)
        is_bounded = bool(self.confinement)
        self.integrals = field = GeneralField(
            system, grid, u, is_bounded, body.centred, body.uniform
        )
        self._terms = DrivingArrays(system, grid, self.scales, only_sources=True)
        self.rates = GeneralRates(weakref.proxy(self), self._terms)
        self._rates, self._inputs, self._checked_at = (
            np.zeros(self.shape),
            field.other_energy.inputs(0.0),
            0.0,
        )
        self._is_rated = any(term.rated_fields for term in system.driving_terms)
        if self._manufactured and system.solutions.keys() - system.manufactured.keys():
            field.auxiliaries.manufactured = self._manufactured.auxiliaries
        self._require_closed(0.0)
        self.replace(self.values(), 0.0)
        field.transport.require_usable(field.configuration(0.0), self.scales)
        field.driving.require_regular(self.sources(), 0.0, InputError)

    @property
    def auxiliary_fields(self) -> Mapping[str, Array]:
        at = self.integrals.configuration(self.time)
        fields = {
            name: values.view()
            for name, values in (self._shown(at) | self._body.stresses(at)).items()
        }
        for values in fields.values():
            values.flags.writeable = False  # the solver finds them, and would not see an edit
        return fields

    def auxiliary_crossings(self) -> list[tuple[str, Crossing, float]]:
        shown = self._shown(self.integrals.configuration(self.time)).items()
        return [
            (name, self._crossing_of(values), span)
            for name, values in shown
            if name not in self._body.names
            and (span := float(np.ptp(values))) > _LEAST_RANGE * np.abs(values).max()
        ]

    def auxiliaries_at(self, time: float, u: Array, trial: Trial | None) -> Array:
        return self.integrals.configuration(time, u if trial else None).w.values

    def piece(self) -> Piece:
        return self._body.completed(super().piece(), self.integrals.configuration(self.time))

    def ill_posedness(self) -> str | None:
        """Return why the problem is ill-posed at the present fields, or None."""
        return self._convexity.failure(*self.integrals.configuration(self.time))

    def sources(self) -> Sources:
        """Return the present fields with their μ and their latest rates."""
        others = {"mu": self._chemical_potentials(), "rate": self._rates}
        sources = self.integrals.configuration(self.time).sources
        return {**sources, **{name: GridFunction(self.grid, v) for name, v in others.items()}}

    def solve(self, problem: StepProblem) -> Trial:
        field, time = self.integrals, problem.time
        field.forget()
        inputs, before = field.other_energy.inputs(time), self._inputs
        if len(inputs) != len(before) or not all(map(np.array_equal, inputs, before)):
            self._inputs, self.energy_changes = inputs, self.energy_changes + 1
        if time > _RECHECK * self._checked_at:
            self._require_closed(time)
        self._body.require_definite(time, RunError)
        if field.transport.rules:
            self.mobilities = field.transport.scalars(field.configuration(self.time), time)
        self._history = problem.past
        trial = super().solve(problem)
        if not (self._is_rated and isinstance(trial, GridTrial)):
            return trial
        trial = trial if self.confinement else self._balanced(trial)
        return replace(trial, problem=replace(problem, past=problem.past.copy()))  # with no source

    def accept(self, trial: Trial) -> None:
        assert isinstance(trial, GridTrial)
        problem = trial.problem
        self._start, self.time = start_of(self.integrals, problem), problem.end_time
        super().accept(trial)
        if self._is_rated:
            increment = trial.increment.reshape(self.shape)
            self._rates = np.array(problem.weights)[:, None] * increment + problem.past
            self.integrals.driving.require_regular(self.sources(), self.time, RunError)

    def replace(self, values: Array, time: float) -> None:
        super().replace(values, time)
        self._start, self.time, field = None, time, self.integrals
        self._body.require_definite(time, InputError)
        try:
            self.mobilities = field.transport.scalars(field.configuration(time), time)
        except StepFailure as failure:
            raise InputError(f"at t = {time:.6g}, {failure}") from None

    def state(self) -> State:
        rows = {"rates": [self._rates.ravel()]} if self._is_rated else {}
        return super().state() | State({}, rows)

    def restore(self, state: State) -> None:
        super().restore(state)
        if self._is_rated:
            self._rates = state.rows["rates"][0].reshape(self.shape).copy()

    def response(self, problem: StepProblem) -> Response:
        """Return the map of a disturbance through a step, which also enters every rate."""
        weights = np.array(problem.weights)[:, None]
        self._history = self._rates - weights * problem.first_guess
        to_sources = super().response(problem)
        if not self._is_rated:
            return to_sources
        step = self._step(problem)
        slopes = StepSlopes(step, step.residual(step.guess, self.grid.forward(step.guess))[1])

        def respond(disturbance: Array) -> Array:
            supplies = slopes.through_rates(GridFunction(self.grid, disturbance)) / step.weights
            return to_sources(disturbance - self.grid.inverse(supplies).ravel())

        return respond

    def _balanced(self, trial: GridTrial) -> GridTrial:
        """Return the trial with the means that the rates' own means supply, to rounding.

        So a sum of fields whose rates cancel keeps its mass, whatever the solver's tolerance.
        """
        step, means = self._step(trial.problem), trial.means.copy()
        increment = trial.increment.reshape(step.old.shape).copy()
        rated = [
            i
            for i, field in enumerate(self.system.fields)
            if field.has_mass_balance
            and (supplies := [term for term in field.terms if term.reacts])
            and all(term.uses <= {"x", "t", "rate"} for term in supplies)
        ]
        # The shift that restores a mass is a rounding error, which could swamp a field at rest.
        shifts = np.zeros(step.weights.shape)
        for i, field in enumerate(self.system.fields):
            if field.has_mass_balance and i not in self._reacting:
                shifts[i] = increment[i].mean() + trial.problem.past[i].mean() / step.weights[i]
        for _ in rated:  # one may take the rate of another
            rows, _ = step.residual(increment - shifts, self.grid.forward(increment - shifts))
            for i in rated:
                error = rows[i].flat[0].real / np.sqrt(increment[i].size)
                increment[i] -= error
                means[i] -= error
        return replace(trial, increment=increment.ravel(), means=means)

    def _step(self, problem: StepProblem) -> GeneralStep:
        bulk = self._bulk(problem.form, problem.time, self.integrals.u, problem.extrapolated)
        parts = self.integrals, self._terms, bulk, problem, self.confinement
        return GeneralStep(*parts, self._history)

    def _nodal_step(self, step: SpectralStep) -> NodalStep:
        assert isinstance(step, GeneralStep)
        means = {pair: float(np.mean(entry)) for pair, entry in self.mobilities.items()}
        return GeneralNodalStep(step, self._differences, means)

    def _other_potentials(self, time: float, u: Array, is_last_step: bool) -> Array:
        field = self.integrals
        new = field.configuration(self.time if is_last_step else time, u)
        start = self._start if is_last_step else None
        return self.grid.inverse(field.other_energy.potential(start, new, time))

    def _data(self, time: float) -> list[Array]:
        field, operators = self.integrals, list[Any]()
        if field.other_energy.is_timed:
            traced = field.other_energy.at(time)
            operators += [
                traced.by_fields,
                *[traced.by_auxiliaries] * bool(self.system.auxiliaries),
            ]
        operators += [part.at(time) for part in (field.transport, field.driving) if part.is_timed]
        sources = self.sources() if operators else {}
        blocks = [self.grid.inverse(operator(sources, time)) for operator in operators]
        return super()._data(time) + [row.ravel() for block in blocks for row in block]

    def _shown(self, at: Configuration) -> dict[str, Array]:
        shown = (name for each in self.system.auxiliaries if each.is_shown for name in each.names)
        return {name: at.w.values[self.integrals.auxiliaries.names.index(name)] for name in shown}

    def _require_closed(self, time: float) -> None:
        """Refuse a term that cosines cannot take. Later, only the time can change that."""
        field, self._checked_at = self.integrals, time
        energy, driving, mobility = field.other_energy, field.driving, field.transport
        fluxes = (t for t in driving.terms if not (t.changes_mass or isinstance(t, Advection)))
        checks: list[tuple[str, Any, Any]] = [
            *((f"this {t.name}", partial(energy.integrands_of, t), t) for t in energy.terms),
            *((f"this {t.name}", partial(driving.integrands, [t]), t) for t in fluxes),
            *(("this mobility", mobility.integrands, rule) for rule in mobility.rules),
        ]
        for name, integrands, part in checks:
            if not time or "t" in part.uses:
                require_closed(field.tracer, name, integrands, self.scales, time)

    @cached_property
    def _convexity(self) -> GridConvexity:
        return GridConvexity(self.integrals.tracer, self.scales)
