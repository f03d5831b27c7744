"""A user's form as a `Problem` for the time integrator. No solve in this module is taped."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fem.domain.nodes import read, values_in, write
from tfch_fem.fem.internals import present_data
from tfch_fem.fem.petsc_calls import weakly
from tfch_fem.fem.plugin.caputo import temperings_of, uniform_value
from tfch_fem.fem.plugin.fields import DifferentiatedFields
from tfch_fem.fem.plugin.stage import StageProblem, StepData, extrapolation_factor
from tfch_fem.fem.ufl_trees import formulas_in
from tfch_fem.model.formulas.trees import TIME
from tfch_fem.model.kernels import Kernels, described
from tfch_fem.model.switches.callbacks import CallbackSwitches
from tfch_fem.model.switches.search import Switches
from tfch_fem.time.integration.attempts import Attempt, Trial
from tfch_fem.time.integration.forcing import Forcing
from tfch_fem.time.integration.problem import Edit
from tfch_fem.time.integration.state import State
from tfch_fem.time.schemes.scheme import Norms, Scheme


@dataclass(frozen=True)
class FormTrial(Trial):
    """A solved but not yet accepted step, with its stage value and its final Dirichlet values."""

    extrapolation: float
    """How far an algebraic field is extrapolated, in units of the time between its last stages."""
    stage_value: Array
    boundary_values: Array


class FormProblem:
    """The `Problem` of a `FractionalStepper`, whose state is the user's own Function."""

    may_jump = True

    def __init__(
        self,
        stage: StageProblem,
        fields: DifferentiatedFields,
        clock: fd.Constant | None,
        update: Callable[[float], None] | None,
        energy: ufl.Form | None,
    ) -> None:
        self.stage, self.fields, self.u, self.energy_form = stage, fields, stage.u, energy
        self._clock, self._update, self._time = clock, update, 0.0
        self.has_update = update is not None
        self.comm, self.stage_value = self.u.function_space().comm, read(self.u)
        self.require_unchanged = fields.scale.require_unchanged
        self.forcing: Forcing | None = None
        if clock is not None or update:
            data = [integral.integrand() for integral in stage.form.integrals()]
            data += [*stage.parameters, *map(present_data, stage.bcs)]
            formulas = formulas_in(data, {} if clock is None else {clock: TIME})
            switches = Switches(formulas)
            if update:
                visit = weakly(self._visit)
                switches = CallbackSwitches(
                    formulas, visit, self.comm, callbacks=update, clock=clock
                )
            self.forcing = Forcing(weakly(self._data), switches, self.comm)
        self._update_energy()

    @property
    def kernels(self) -> Kernels:
        """The present kernels, sorted so that they do not depend on how the form is written."""
        return Kernels(sorted((term.kernel for term in self.stage.terms), key=astuple))

    def relaxation_time(self) -> float:
        return 0.0

    def values(self) -> Array:
        return read(self.u)

    def values_of(self, field: object) -> Array:
        return values_in(self.u.function_space(), field)

    @no_annotations
    def solve(self, attempt: Attempt) -> FormTrial:
        stage, scheme, dt = self.stage, attempt.scheme, attempt.dt
        try:
            at_stage = at_end = self._dirichlet_data(attempt.end_time)
            if attempt.stage_time != attempt.end_time:
                at_stage = self._dirichlet_data(attempt.stage_time)
            attempt.history.expect(temperings_of(stage.terms))
            pasts = (attempt.history.for_kernel(term.kernel) for term in stage.terms)
            derivatives = [scheme.derivative(past, dt) for past in pasts]
            data = StepData(read(self.u), scheme.stage, derivatives, at_stage, at_end)
            value = stage.solve(data)
        finally:
            self.set_time(self._time)
        extrapolation = extrapolation_factor(scheme.stage, dt, attempt.last_dt)
        increment = stage.increment(data, value, self.stage_value, extrapolation)
        snes = stage.solver.snes
        effort = snes.getIterationNumber(), snes.getLinearSolveIterations()
        return FormTrial(dt, increment, *effort, extrapolation, value, at_end)

    @no_annotations
    def take(self, trial: Trial, time: float) -> None:
        assert isinstance(trial, FormTrial)
        write(self.u, self.stage.end_value(read(self.u), trial.increment, trial.boundary_values))
        self.stage_value, self._time = trial.stage_value, time
        self.set_time(time)
        self._update_energy()

    def relative_norms(self, increment: Array | float) -> Norms:
        sizes = self.fields.size(read(self.u) + increment)
        return lambda rows: np.max(self.fields.rms(rows) / sizes, axis=-1)

    def scheme_after_a_jump(self, scheme: Scheme) -> Scheme:
        """Return a damped scheme, since modes that no step resolves would ring for ever."""
        return scheme.damped()

    def edit(self, edit: Edit) -> None:
        if not all(self.comm.allgather(bool(np.isfinite(edit.new).all()))):
            raise InputError("the new field must be finite at every node")
        write(self.u, edit.new)
        self.stage_value = self.stage_value + edit.new - edit.old
        self._update_energy()
        if edit.is_initial:
            self.fields.start_from(edit.new)

    def state(self) -> State:
        rows = {"field": [read(self.u)], "stage_value": [self.stage_value]}
        return State({"orders": [each.record for each in self.kernels]}, rows) | self.fields.state()

    @no_annotations
    def restore(self, state: State) -> None:
        self.set_time(time := state.numbers["t"])
        if not (kernels := self.kernels).match(saved := state.numbers["orders"]):
            self.set_time(self._time)
            raise InputError(
                f"its form has {described(saved)}, and this one "
                f"{described([each.record for each in kernels])}: give the same"
            )
        write(self.u, state.rows["field"][0])
        self.stage_value, self._time = state.rows["stage_value"][0], time
        self.fields.restore(state)
        self._update_energy()

    def set_time(self, time: float) -> None:
        """Set the clock and call `update`. Unlike the solves, this goes on any recording tape."""
        time = time if isinstance(time, float) else float(time)  # a Constant tapes no int
        if self._clock is not None:
            self._clock.assign(time)
        if self._update:
            self._update(time)

    @contextmanager
    def data_at(self, time: float) -> Iterator[None]:
        """Set the form's data to their values at `time` during the block."""
        try:
            self.set_time(time)
            yield
        finally:
            self.set_time(self._time)

    @no_annotations
    def _update_energy(self) -> None:
        self.energy = None if self.energy_form is None else float(fd.assemble(self.energy_form))

    @no_annotations
    def _data(self, time: float) -> list[Array]:
        """Return the data for `Forcing`: the residual, the Dirichlet values and the kernels."""
        stage = self.stage
        with self.data_at(time):
            boundary_values = stage.dirichlet_data(stage.bcs)[stage.constrained]
            parameters = np.array(list(map(uniform_value, stage.parameters)))
            return [read(stage.assemble_residual()), boundary_values, parameters]

    @no_annotations
    def _visit(self, time: float) -> None:
        """Call `update` at this time and then at the present one, so that it can be traced."""
        with self.data_at(time):
            pass

    def _dirichlet_data(self, time: float) -> Array:
        self.set_time(time)
        return self.stage.dirichlet_data(self.stage.bcs)
