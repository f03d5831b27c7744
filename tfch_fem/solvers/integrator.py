"""A clock, a scheme and histories: what every solver keeps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from tfch_fem.errors import InputError, RunError, require_positive
from tfch_fem.fractional.history import History
from tfch_fem.interrupts import uninterrupted
from tfch_fem.parallel import Communicator
from tfch_fem.resources import memory_shortfall
from tfch_fem.schemes.scheme import Scheme
from tfch_fem.stepping.protocol import Trial

_MEMORY_CHECK_INTERVAL = 64


class TimeIntegrator(ABC):
    """Implements `stepping.protocol.Solver` around a subclass's `_solve` and `_take`."""

    def __init__(self, comm: Communicator, scheme: Scheme, histories: Sequence[History]) -> None:
        self.comm = comm
        self.t = self.dt = 0.0
        self.steps = 0
        self.controller_state: dict[str, float] = {}
        self._scheme, self._histories = scheme, histories
        self._latest_trial: Trial | None = None

    @property
    def lowest_order(self) -> float:
        return min(history.alpha for history in self._histories)

    def advance(self, dt: float) -> None:
        """Take one step of length `dt`. If it raises `StepFailure`, nothing has changed."""
        self.accept(self.attempt(dt))

    def attempt(self, dt: float) -> Trial:
        require_positive(dt=float(dt))
        with uninterrupted(self.comm):
            if self.steps % _MEMORY_CHECK_INTERVAL == 0 and self.steps:
                self._require_room(2 * _MEMORY_CHECK_INTERVAL, RunError)
            self._latest_trial = None
            self._latest_trial = self._solve(float(dt))
        return self._latest_trial

    def accept(self, trial: Trial, time: float | None = None) -> None:
        if trial is not self._latest_trial:
            raise InputError("only the latest attempt can be accepted, and only once")
        with uninterrupted(self.comm):
            self._latest_trial = None
            self._scheme.recent.append(trial.dt, trial.jump)
            for history in self._histories:
                history.append(trial.dt, trial.jump)
            self.t, self.dt = self.t + trial.dt if time is None else time, trial.dt
            self.steps += 1
            self._take(trial)

    def reserve(self, steps: int) -> None:
        self._require_room(steps, InputError)

    @abstractmethod
    def local_error(self, trial: Trial) -> float: ...

    @abstractmethod
    def _solve(self, dt: float) -> Trial: ...

    @abstractmethod
    def _take(self, trial: Trial) -> None:
        """Move the fields on."""

    def _require_room(self, steps: int, error: type[Exception]) -> None:
        if any(history.kind == "direct" for history in self._histories):
            wanted = steps * sum(history.bytes_per_step for history in self._histories)
            if shortfall := memory_shortfall(self.comm, wanted):
                raise error(
                    f"the direct history of {steps:,} more steps needs {shortfall}. "
                    'Use history = "fast", which does not grow'
                )
