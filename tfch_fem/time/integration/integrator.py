"""The integrator, which takes any problem through time by any scheme, and its stages.

A step has four phases, and all ranks go through them together:

    prepare   takes up the user's edits, and lets each `Stage` get ready;
    attempt   solves the step, and changes nothing. A controller then judges it;
    remesh    lets each `Remeshing` replace the mesh, after which the step is attempted again;
    accept    shows the step to the monitors, and moves the history, the clock and the field on.

An `Event` happens as soon as a step has reached its time.
"""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import asdict, replace
from functools import reduce
from math import inf
from operator import or_
from typing import Any, TypeVar

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, require_positive
from tfch_fem.notices import GivenNotices
from tfch_fem.support.interrupts import uninterrupted
from tfch_fem.support.scalars import number
from tfch_fem.time.fractional.history import History
from tfch_fem.time.integration.attempts import (
    INSTANT,
    STEP_SLACK,
    Attempt,
    ControlState,
    ErrorControl,
    PendingStep,
    Trial,
)
from tfch_fem.time.integration.edits import Edits
from tfch_fem.time.integration.parts import Limiter, Monitor, P, Part
from tfch_fem.time.integration.problem import Problem
from tfch_fem.time.integration.state import State
from tfch_fem.time.schemes.scheme import ErrorEstimate, FormOfMu, Norms, Scheme

_Kind = TypeVar("_Kind", bound=Part)


class Stage(Part[P]):
    """A part that may change the run, between one step and the next.

    It is handed the integrator but never keeps it, so that a dropped solver is freed at once.
    """

    def prepare(self, integrator: "Integrator", control: ErrorControl | None) -> None:
        """Get the run ready for an attempt, or refuse to go on."""

    def finish(self, integrator: "Integrator") -> None:
        """Follow a step that has just been taken."""


class Correction(Stage[P]):
    """A stage that solves a step in another way if the usual one would mislead.

    Like any attempt, that leaves the run's state unchanged.
    """

    def corrected(self, integrator: "Integrator", step: PendingStep) -> PendingStep:
        """Return the step, or another solution of it that should take its place."""
        raise NotImplementedError


class Remeshing(Stage[P]):
    """A stage that replaces a mesh which is too poor for a step that has been approved."""

    def remesh(self, integrator: "Integrator", step: PendingStep) -> None:
        """Move the state to a new mesh by `continue_from`, or leave everything as it is."""
        raise NotImplementedError

    def make_room(self, integrator: "Integrator", sample: Callable[[Array], Array]) -> None:
        """Refine the mesh for features that are about to appear, which `sample` gives anywhere."""


class Event(Stage[P]):
    """A stage that changes the field at times that are known beforehand. Steps end at those."""

    def next_time(self) -> float:
        """Return the earliest time at which it has yet to act, or infinity."""
        raise NotImplementedError

    def happen(self, integrator: "Integrator") -> None:
        """Make all the changes that are due, to within an instant."""
        raise NotImplementedError


class Recording(Stage[P]):
    """A stage that records each accepted step, so that the run can be differentiated."""

    def record(self, integrator: "Integrator", step: PendingStep) -> None:
        """Record a step that the monitors have passed. The field is still the old one."""

    def before_edit(self) -> None:
        """Refuse a change of the field that the record could not follow."""


class Integrator:
    """The owner of a run's clock, scheme and history. It calls its parts in the order given."""

    def __init__(
        self, problem: Problem, scheme: Scheme, history: History, parts: Iterable[Part]
    ) -> None:
        self.problem, self.scheme, self.history, self.comm = problem, scheme, history, problem.comm
        self.edits, self.notices = Edits(problem, history), GivenNotices(self.comm)
        self.t = self.dt = 0.0
        self.steps = 0
        self.last_method: tuple[int, FormOfMu] = 0, "split"
        """The order and the form of μ of the last step."""
        self.energy_rate = None if problem.energy is None else 0.0
        """(Eⁿ − Eⁿ⁻¹) / τₙ for the last step, if the problem has an energy."""
        self.control_state = ControlState()
        self.pending: PendingStep | None = None
        self._estimate: ErrorEstimate | None = None
        self._parts: list[Part] = []
        self.add(*parts)

    def add(self, *parts: Part) -> None:
        for part in parts:
            part.notices = self.notices
        self._parts += parts
        self._by_kind: dict[type, list[Any]] = {}  # each step asks ten times

    def each(self, kind: type[_Kind]) -> list[_Kind]:
        """Return the parts that are instances of `kind`, in their order."""
        if kind not in self._by_kind:
            self._by_kind[kind] = [part for part in self._parts if isinstance(part, kind)]
        return self._by_kind[kind]

    def advance(
        self, dt: float, control: ErrorControl | None = None, time: float | None = None
    ) -> None:
        """Take a step that no controller judges. If it raises `StepFailure`, none is taken.

        An event within the step divides it, and the parts before a failure then stand.
        """
        require_positive(dt=(dt := float(number("dt", dt))))
        end = self.t + dt if time is None else time
        while (event := self.next_event()) < end * (1 - INSTANT):
            self._step_to(event, event - self.t, control)
            dt = end - self.t
        self._step_to(end, dt, control)

    def next_event(self) -> float:
        """Return the time at which the next step must end at the latest, or infinity.

        Any event that is due happens first.
        """
        self.take_up_events()
        return min((event.next_time() for event in self.each(Event)), default=inf)

    def take_up_events(self) -> None:
        """Let the events happen that are due. Those of t = 0 wait for this call."""
        for event in self.each(Event):
            if event.next_time() <= self.t * (1 + INSTANT):
                with uninterrupted(self.comm):
                    self.take_up_edits()
                    event.happen(self)

    def prepare(self, control: ErrorControl | None) -> None:
        """Take up the user's edits, and let each stage get ready for an attempt."""
        self.problem.require_unchanged()
        self.take_up_edits()
        for stage in self.each(Stage):
            stage.prepare(self, control)

    def attempt(self, dt: float, control: ErrorControl | None = None) -> Trial:
        """Solve a step and make it the pending one, or raise `StepFailure`."""
        require_positive(dt=dt)
        self.pending = self._estimate = None
        step = self.solve(self.plan(dt, control, bool(control and control.is_sudden)))
        for correction in self.each(Correction):
            step = correction.corrected(self, step)
        self.pending = step
        if step.tolerance and not step.is_sudden:
            self.error_estimate()  # a limiter may solve another step for it, which can fail
        self._unjudged = copy(self.control_state), [each.state for each in self.each(Limiter)]
        return step.trial

    def error_estimate(self) -> ErrorEstimate:
        """Return the pending step's error estimate. If it passes, the limiters' count too."""
        step = self._pending_step()
        if self._estimate is None:
            norms = self._relative_norms(step)
            estimate = step.scheme.error_estimate(step.dt, step.trial.increment, norms)
            if step.tolerance and estimate.size <= step.tolerance:
                errors = (limiter.error(step) for limiter in self.each(Limiter))
                sizes = [float(norms(error[None])[0]) for error in errors if error is not None]
                estimate = replace(estimate, size=max([estimate.size, *sizes]))
            self._estimate = estimate
        return self._estimate

    def longest_step(self) -> float:
        """Return the least of the limiters' limits, once the pending step has proved accurate."""
        step, longest = self._pending_step(), inf
        for limiter in self.each(Limiter):
            if step.dt <= STEP_SLACK * longest:  # one that is too long needs no further search
                longest = min(longest, limiter.longest(step))
        return longest

    def remesh(self) -> None:
        """Replace a mesh that is unfit for the pending step. No step is then pending.

        The controller and the limiters forget that step, as if they had never judged it.
        """
        step, (control_state, states) = self._pending_step(), self._unjudged
        for stage in self.each(Remeshing):
            stage.remesh(self, step)
            if self.pending is not step:
                self.control_state = control_state
                for limiter, state in zip(self.each(Limiter), states, strict=True):
                    limiter.state = state
                return

    def accept(self, time: float, is_snapshot: bool = False) -> None:
        """Take the pending step. `time` is its end, to which t + dt may not round."""
        step, energy = self._pending_step(), self.problem.energy
        scheme, trial = step.scheme, step.trial
        for monitor in self.each(Monitor):
            monitor.check(step)
        for recording in self.each(Recording):
            recording.record(self, step)
        for limiter in self.each(Limiter):
            limiter.commit(step)
        self.history.append(step.dt, trial.increment, profile := scheme.profile(step.dt))
        if not step.is_sudden:
            scheme.accept(step.dt, trial.increment, self.error_estimate)
        self.pending, self.scheme, self.last_method = None, scheme, (len(profile), trial.form)
        self.t, self.dt, self.steps = time, step.dt, self.steps + 1
        self.problem.take(trial, time)
        self.edits.keep_the_field()
        if energy is not None and self.problem.energy is not None:
            self.energy_rate = (self.problem.energy - energy) / step.dt
        for stage in self.each(Stage):
            stage.finish(self)
        for monitor in self.each(Monitor):
            monitor.check_field(time, is_snapshot and not step.control)
        self.take_up_events()

    def plan(self, dt: float, control: ErrorControl | None, is_sudden: bool) -> Attempt:
        """Return the attempt at the next step. If something jumps in it, the scheme is new."""
        t, end = self.t, self.t + dt
        scheme = self.problem.scheme_after_a_jump(self.scheme) if is_sudden else copy(self.scheme)
        if forcing := self.problem.forcing:
            # Data that switch at the step's very end belong to the next step.
            before = max(end * (1 - INSTANT / 10), t + 0.75 * dt)
            if len(forcing.switches.between(before, end)):
                end = before
        form: FormOfMu | None = "implicit" if control and control.is_damped else None
        if control and control.method:
            order, form = control.method
            scheme.prefer_order(order)
        times = t, dt, self.dt, min(t + scheme.stage * dt, end), end
        return Attempt(scheme, self.history, self.steps, *times, control, form, is_sudden=is_sudden)

    def solve(self, attempt: Attempt) -> PendingStep:
        """Solve an attempt as the limiters want it. The result does not become the pending step."""
        for limiter in self.each(Limiter):
            attempt = limiter.constrained(attempt)
        solved: dict[str, Any] = vars(attempt) | {"trial": self.problem.solve(attempt)}
        return PendingStep(**solved)

    def take_up_edits(self) -> None:
        """Treat a field that was written to as if it had been given to `set_field`."""
        if self.edits.is_edited():
            self.set_field(self.problem.values().copy(), remember=None)

    def set_field(self, values: Array, remember: bool | None) -> None:
        """Replace the field between two steps. `Solver.set_field` explains `remember`."""
        for recording in self.each(Recording):
            recording.before_edit()
        self.scheme, self.pending = self.edits.apply(values, remember, self.scheme, self.t), None
        for part in self._parts:
            part.after_edit(self.t)

    def state(self) -> State:
        """Return everything that is needed to continue the run, including the parts' states."""
        self.take_up_edits()
        numbers: dict[str, Any] = {
            "t": self.t,
            "dt": self.dt,
            "steps": self.steps,
            "controller": asdict(self.control_state),
            "notices": sorted(self.notices.codes),
            "fingerprint": self.edits.fingerprint(),
            "energy_rate": self.energy_rate,
            "history_kind": self.history.kind,
            "history": self.history.numbers(),
            **self.scheme.numbers(),
        }
        oldest_first = self.scheme.recent.increments[::-1]
        rows = {"recent_increments": oldest_first, "history": self.history.rows}
        own = self.problem.state() | State(numbers, rows)
        return reduce(or_, (part.saved() for part in self._parts), own)

    def restore(self, state: State) -> None:
        """Go on from a state on this problem's nodes. The integrator must have taken no step."""
        numbers = state.numbers
        self.problem.restore(state)
        self.scheme = self.scheme.restored(numbers, state.rows["recent_increments"])
        self.history.restore(numbers["history"], state.rows["history"])
        self.t, self.dt, self.steps = numbers["t"], numbers["dt"], numbers["steps"]
        self.control_state = ControlState(**numbers["controller"])
        self.notices.codes |= set(numbers["notices"])
        self.edits.keep_the_field(numbers["fingerprint"])
        self.energy_rate = None if self.problem.energy is None else numbers["energy_rate"] or 0.0
        for part in self._parts:
            part.restore(state)

    def continue_from(self, state: State, halo: int) -> None:
        """Replace the run's state by one on the problem's present nodes, which may be new."""
        size, self.pending = self.problem.values().size, None
        self.scheme = self.scheme.restarted(size)
        self.history.clear(size, halo)
        self.restore(state)

    def _step_to(self, time: float, dt: float, control: ErrorControl | None) -> None:
        self.pending = None
        while not self.pending:
            with uninterrupted(self.comm):
                self.prepare(control)
                self.attempt(dt, control)
                self.remesh()
        with uninterrupted(self.comm):
            self.accept(time)

    def _pending_step(self) -> PendingStep:
        if self.pending is None:
            raise InputError("only the latest attempt can be accepted, and only once")
        return self.pending

    def _relative_norms(self, step: PendingStep) -> Norms:
        """Return the greatest of the problem's measure of that step's errors, and the limiters'."""
        of_limiters = (limiter.norms(step) for limiter in self.each(Limiter))
        measures = [self.problem.relative_norms(step.trial.increment), *filter(None, of_limiters)]
        return lambda rows: reduce(np.maximum, (measure(rows) for measure in measures))
