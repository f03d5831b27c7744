"""A clock, a scheme and a history: what every solver keeps."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import inf, isclose
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, RunError, require_positive
from tfch_fem.fractional.history import History
from tfch_fem.interrupts import uninterrupted
from tfch_fem.meshing.piece import Piece
from tfch_fem.parallel import Communicator, notify
from tfch_fem.resources import memory_shortfall
from tfch_fem.scalars import number
from tfch_fem.schemes.scheme import Norms, Scheme
from tfch_fem.solvers.edits import FieldWatch
from tfch_fem.solvers.forcing import Forcing
from tfch_fem.solvers.storage import ArrayStorage
from tfch_fem.stepping.protocol import INSTANT, ErrorControl, ErrorEstimate, Trial

_MEMORY_CHECK_INTERVAL = 64
_SURPRISE = 0.02  # a jump that its predictor misses by this share has the data looked at
_DATA_SAMPLES = 128  # at least so many over a run under error control


@dataclass(frozen=True)
class Attempt:
    """A step to be solved."""

    scheme: Scheme
    dt: float
    stage_time: float
    """Where the equation's data are taken."""
    end_time: float
    """Where data are taken that belong to the step's end."""
    tolerance: float | None = None
    """Of the error control that will judge the step. Without one, it is solved in full."""
    is_controlled: bool = False
    """Whether error control chose its length, now or in a run that is being replayed."""
    form: str | None = None
    """Of μ, if that is settled already."""


@dataclass
class _Pending:
    """The latest trial, until it is accepted or another is made."""

    trial: Trial
    scheme: Scheme
    is_sudden: bool
    estimate: ErrorEstimate | None = None


class TimeIntegrator(ABC):
    """Implements `stepping.protocol.Solver` around a subclass's `_solve` and `_take`."""

    may_jump = False
    energy_rate: float | None

    def __init__(
        self,
        comm: Communicator,
        scheme: Scheme,
        history: History,
        forcing: Forcing | None,
    ) -> None:
        self.comm = comm
        self.t = self.dt = 0.0
        self.steps = self._last_order = 0
        self.controller_state: dict[str, float] = {}
        self._scheme, self._history, self._forcing = scheme, history, forcing
        self._pending: _Pending | None = None
        self._watch = FieldWatch(comm, self._values())
        self._has_missed_a_pulse = False

    @property
    def lowest_order(self) -> float:
        return self._history.alpha

    @property
    def is_starting(self) -> bool:
        return not self._scheme.recent

    def advance(self, dt: float) -> None:
        """Take one step of length `dt`. If it raises `StepFailure`, nothing has changed."""
        self.accept(self.attempt(dt))

    def set_field(self, field: Any, *, remember: bool = True) -> None:
        """Change the field between two steps. Before the first, this sets the initial value.

        Args:
            field: a number, or as the initial field is given. UFL is interpolated.
            remember: the change enters the history as a jump, which an equation of order below 1
                pulls straight back. Without it, the change stays, and evolves from now on as an
                initial value does.
        """
        with uninterrupted(self.comm):
            values = self._values_of(field)
            self._edit(values, remember)

    def attempt(self, dt: float, control: ErrorControl | None = None) -> Trial:
        require_positive(dt=float(number("dt", dt)))
        with uninterrupted(self.comm):
            self._honour_edits()
            if self.steps % _MEMORY_CHECK_INTERVAL == 0 and self.steps:
                self._require_room(2 * _MEMORY_CHECK_INTERVAL, RunError)
            self._pending = None
            self._pending = pending = self._solve_step(float(dt), control)
            if control and not pending.is_sudden:
                pending.estimate = self._estimate_error(pending, control)
            if not control:
                self._check_a_fixed_step(pending.trial)
        return pending.trial

    def accept(self, trial: Trial, time: float | None = None) -> None:
        pending = self._pending_of(trial)
        with uninterrupted(self.comm):
            self._require_a_solution(trial)
            scheme = pending.scheme
            self._history.append(trial.dt, trial.jump, profile := scheme.profile(trial.dt))
            self._last_order = len(profile)
            if not pending.is_sudden:  # no later polynomial should pass through a jump
                scheme.accept(trial.dt, trial.jump, partial(self.error_estimate, trial))
            self._pending, self._scheme = None, scheme
            self.t, self.dt = self.t + trial.dt if time is None else time, trial.dt
            self.steps += 1
            self._take(trial)
            self._watch.note_step(self._values())

    def error_estimate(self, trial: Trial) -> ErrorEstimate:
        pending = self._pending_of(trial)
        if pending.estimate is None:
            norms = self._relative_norms(trial)
            pending.estimate = pending.scheme.error_estimate(trial.dt, trial.jump, norms)
        return pending.estimate

    def longest_step(self, trial: Trial, control: ErrorControl) -> float:
        return inf

    def next_switch(self, end: float) -> float:
        after = self.t * (1 + INSTANT / 10)
        times = self._forcing.switches_between(after, end) if self._forcing else np.empty(0)
        return float(times[0]) if len(times) else inf

    def stands_at_a_jump(self, end: float) -> bool:
        if self._forcing is None:
            return False
        times = self._forcing.switches_between(self.t * (1 - INSTANT / 10), end)[:2]
        if not len(times := times[times <= self.t * (1 + INSTANT / 10)]):
            return False
        with uninterrupted(self.comm):
            return any(map(self._forcing.jumps_at, times))

    def reserve(self, steps: int) -> None:
        self._require_room(steps, InputError)

    @property
    def scheme_options(self) -> dict[str, Any]:
        """The arguments that choose the scheme, which are also keys of a case's [time]."""
        return self._scheme.options | {"history": self._history.kind}

    def fingerprint(self) -> float:
        """Tells this run from another that stands at the same step. Collective."""
        return self._watch.fingerprint()

    @abstractmethod
    def energy(self) -> float: ...

    @abstractmethod
    def describe(self) -> str:
        """The method that solves each step, in a line."""

    @abstractmethod
    def measures(self) -> dict[str, float]:
        """Those of the diagnostics' columns that describe the field. Collective."""

    @abstractmethod
    def piece(self) -> Piece:
        """This rank's share of the fields, for the writers."""

    @abstractmethod
    def equation_record(self) -> dict[str, Any]:
        """What a checkpoint keeps of the equation: its "alpha" and its "model"."""

    @property
    @abstractmethod
    def storage(self) -> ArrayStorage:
        """For the arrays of `state`."""

    @abstractmethod
    def state(self) -> tuple[dict[str, Any], list[Array]]:
        """All that a checkpoint holds: plain numbers, and arrays with a value for each node."""

    @abstractmethod
    def restore(self, numbers: dict[str, Any], arrays: Iterator[Array]) -> None:
        """Continue from `state()`. This solver has taken no step."""

    def _clock_state(self) -> dict[str, Any]:
        return {
            "t": self.t,
            "dt": self.dt,
            "steps": self.steps,
            "controller": self.controller_state,
            "energy_rate": self.energy_rate,
            "fingerprint": self.fingerprint(),
            "history_kind": self._history.kind,
            "history": self._history.state(),
            **self._scheme.options,
        }

    def _restore_clock(self, numbers: dict[str, Any]) -> None:
        self.t, self.steps, self.energy_rate = (
            numbers["t"],
            numbers["steps"],
            numbers["energy_rate"],
        )
        self.dt = numbers.get("dt", (numbers["recent_steps"] or [0.0])[-1])
        self.controller_state = dict(numbers["controller"])
        self._watch.restore(self._values(), numbers.get("fingerprint"))

    @abstractmethod
    def _values(self) -> Array:
        """This rank's entries of the field, as it is now."""

    @abstractmethod
    def _values_of(self, field: Any) -> Array:
        """Of a field as a user gives it."""

    @abstractmethod
    def _replace(self, values: Array, remember: bool) -> None:
        """Set the field and all that follows from it, or raise `InputError` and change nothing."""

    @property
    def _highest_order(self) -> float:
        return self._history.alpha

    def _honour_edits(self) -> None:
        """A field that was written to counts as given to `set_field`. Collective."""
        if self._watch.has_changed(values := self._values()):
            self._edit(values.copy(), remember=True)

    def _edit(self, values: Array, remember: bool) -> None:
        """A small change, such as a clipping, must not start the scheme afresh at every step."""
        self._replace(values, remember)
        jump, recent, self._pending = self._watch.note_edit(values), self._scheme.recent, None
        if not self.steps:
            return
        is_large = False
        if len(recent) > 1:
            norms = self._relative_norms(Trial(0.0, np.zeros_like(jump), 0, 0))
            edit, last_step = norms(np.array([jump, recent.jumps[0]]))
            is_large = edit > last_step
        if is_large:
            self._scheme = self._scheme_for_a_jump()
        if remember and is_large:
            self._history.append(INSTANT * self.t, jump)
        elif remember:
            self._history.amend(jump)
        if remember and self._highest_order < 1:
            self._watch.warn_of_the_rebound()

    @abstractmethod
    def _solve(self, attempt: Attempt) -> Trial:
        """Change nothing. The trial holds all that `_take` needs."""

    @abstractmethod
    def _take(self, trial: Trial) -> None:
        """Move the fields on."""

    @abstractmethod
    def _relative_norms(self, trial: Trial) -> Norms: ...

    def _pending_of(self, trial: Trial) -> _Pending:
        if self._pending is None or self._pending.trial is not trial:
            raise InputError("only the latest attempt can be accepted, and only once")
        return self._pending

    def _prepare(self, control: ErrorControl | None) -> None:  # noqa: B027
        """Called before each attempt."""

    def _require_a_solution(self, trial: Trial) -> None:  # noqa: B027
        """Raise `RunError` if the equation itself ends within this step."""

    def _scheme_for_a_jump(self) -> Scheme:
        return self._scheme.restarted()

    def _is_sudden(self, trial: Trial, attempt: Attempt) -> bool:
        """Whether the step must be solved again, as one in which something jumps."""
        if attempt.tolerance or not (self._forcing and self._scheme.recent):
            return False
        forcing, scheme, before = self._forcing, self._scheme, self.t * (1 - INSTANT / 10)
        if not len(forcing.switches_between(before, attempt.end_time)):
            miss = scheme.miss(trial.dt, trial.jump)
            surprise, change = self._relative_norms(trial)(np.array([miss, trial.jump]))
            if surprise <= _SURPRISE * change:
                return False
        return forcing.jumps(before, attempt.end_time)

    def _plan(self, scheme: Scheme, dt: float, control: ErrorControl | None) -> Attempt:
        end = self.t + dt
        if self._forcing:
            # Data that switch at the step's very end belong to the next step.
            before = max(end * (1 - INSTANT / 10), self.t + 0.75 * dt)
            if len(self._forcing.switches_between(before, end)):
                end = before
        stage, tolerance = min(self.t + scheme.stage * dt, end), control and control.tolerance
        form = None
        if control and control.method:
            order, form = control.method
            scheme.prefer_order(order)
        return Attempt(scheme, dt, stage, end, tolerance or None, control is not None, form)

    def _solve_step(self, dt: float, control: ErrorControl | None) -> _Pending:
        self._prepare(control)
        if not (control and control.is_sudden):
            trial = self._solve(attempt := self._plan(self._scheme, dt, control))
            if not self._is_sudden(trial, attempt):
                return _Pending(trial, self._scheme, is_sudden=False)
        scheme = self._scheme_for_a_jump()
        return _Pending(self._solve(self._plan(scheme, dt, control)), scheme, is_sudden=True)

    def _estimate_error(self, pending: _Pending, control: ErrorControl) -> ErrorEstimate:
        """The scheme's estimate, or if it is larger, the effect of data that the step missed."""
        estimate = self.error_estimate(trial := pending.trial)
        if self._forcing is None or estimate.size > control.tolerance:
            return estimate
        attempt = self._plan(pending.scheme, trial.dt, control)
        # Just after any switch at the start, and never at t = 0, where data may be singular.
        start = self.t + (min(INSTANT / 10 * self.t, trial.dt / 4) or trial.dt / 1000)
        missed = self._forcing.unresolved_time(
            start, attempt.end_time - start, control.end / _DATA_SAMPLES
        )
        if missed is None:
            return estimate
        time = (
            start
            if isclose(missed, attempt.stage_time, rel_tol=0, abs_tol=trial.dt / 100)
            else missed
        )
        other = self._solve(replace(attempt, stage_time=time, end_time=time))
        effect = float(self._relative_norms(trial)((other.jump - trial.jump)[None])[0])
        return replace(estimate, size=max(estimate.size, effect))

    def _check_a_fixed_step(self, trial: Trial) -> None:
        """Warn of what error control would have answered by a shorter step."""
        if self._forcing is None or self._has_missed_a_pulse:
            return
        if (time := self._forcing.hidden_pulse(self.t, self.t + trial.dt)) is not None:
            self._has_missed_a_pulse = True
            notify(
                self.comm,
                f"near t = {time:.6g} the data have a pulse that steps of {trial.dt:.3g} do not "
                "resolve, so its dose may be wrong. Use shorter steps, or adaptive ones",
            )

    def _require_room(self, steps: int, error: type[Exception]) -> None:
        if self._history.kind == "direct":
            wanted = steps * self._history.bytes_per_step
            if shortfall := memory_shortfall(self.comm, wanted):
                raise error(
                    f"the direct history of {steps:,} more steps needs {shortfall}. "
                    'Use history = "fast", which does not grow'
                )
