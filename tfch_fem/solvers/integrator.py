"""A clock, a scheme and a history: what every solver keeps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from math import isclose

import numpy as np

from tfch_fem.errors import InputError, RunError, require_positive
from tfch_fem.fractional.history import History
from tfch_fem.interrupts import uninterrupted
from tfch_fem.parallel import Communicator
from tfch_fem.resources import memory_shortfall
from tfch_fem.schemes.scheme import Norms, Scheme
from tfch_fem.solvers.forcing import Forcing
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

    def __init__(
        self,
        comm: Communicator,
        scheme: Scheme,
        history: History,
        forcing: Forcing | None,
    ) -> None:
        self.comm = comm
        self.t = self.dt = 0.0
        self.steps = 0
        self.controller_state: dict[str, float] = {}
        self._scheme, self._history, self._forcing = scheme, history, forcing
        self._pending: _Pending | None = None
        self._switching_times: dict[float, dict[float, bool]] = {}

    @property
    def lowest_order(self) -> float:
        return self._history.alpha

    @property
    def is_starting(self) -> bool:
        return not self._scheme.recent

    def advance(self, dt: float) -> None:
        """Take one step of length `dt`. If it raises `StepFailure`, nothing has changed."""
        self.accept(self.attempt(dt))

    def attempt(self, dt: float, control: ErrorControl | None = None) -> Trial:
        require_positive(dt=float(dt))
        with uninterrupted(self.comm):
            if self.steps % _MEMORY_CHECK_INTERVAL == 0 and self.steps:
                self._require_room(2 * _MEMORY_CHECK_INTERVAL, RunError)
            self._pending = None
            self._pending = pending = self._solve_step(float(dt), control)
            if control and not pending.is_sudden:
                pending.estimate = self._estimate_error(pending, control)
        return pending.trial

    def accept(self, trial: Trial, time: float | None = None) -> None:
        pending = self._pending_of(trial)
        with uninterrupted(self.comm):
            scheme = pending.scheme
            self._history.append(trial.dt, trial.jump, scheme.profile(trial.dt))
            if not pending.is_sudden:  # no later polynomial should pass through a jump
                scheme.accept(trial.dt, trial.jump, partial(self.error_estimate, trial))
            self._pending, self._scheme = None, scheme
            self.t, self.dt = self.t + trial.dt if time is None else time, trial.dt
            self.steps += 1
            self._take(trial)

    def error_estimate(self, trial: Trial) -> ErrorEstimate:
        pending = self._pending_of(trial)
        if pending.estimate is None:
            norms = self._relative_norms(trial)
            pending.estimate = pending.scheme.error_estimate(trial.dt, trial.jump, norms)
        return pending.estimate

    def switching_times(self, end: float) -> dict[float, bool]:
        if self._forcing and end not in self._switching_times:
            with uninterrupted(self.comm):
                self._switching_times = {end: self._forcing.switching_times(end)}
        return self._switching_times.get(end, {})

    def reserve(self, steps: int) -> None:
        self._require_room(steps, InputError)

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

    def _scheme_for_a_jump(self) -> Scheme:
        return self._scheme.restarted()

    def _is_sudden(self, trial: Trial, attempt: Attempt) -> bool:
        """Whether the step must be solved again, as one in which something jumps."""
        if attempt.tolerance or not (self._forcing and self._scheme.recent):
            return False
        forcing, scheme, before = self._forcing, self._scheme, self.t * (1 - INSTANT / 10)
        if forcing.switches(before) == forcing.switches(attempt.end_time):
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
            if self._forcing.switches(before) != self._forcing.switches(end):
                end = before
        stage, tolerance = min(self.t + scheme.stage * dt, end), control and control.tolerance
        return Attempt(scheme, dt, stage, end, tolerance or None, control is not None)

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

    def _require_room(self, steps: int, error: type[Exception]) -> None:
        if self._history.kind == "direct":
            wanted = steps * self._history.bytes_per_step
            if shortfall := memory_shortfall(self.comm, wanted):
                raise error(
                    f"the direct history of {steps:,} more steps needs {shortfall}. "
                    'Use history = "fast", which does not grow'
                )
