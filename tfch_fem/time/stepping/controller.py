"""The base classes of the step controllers, which `evolve` asks for the length of each step."""

from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from math import ceil, inf
from typing import NoReturn

import numpy as np

from tfch_fem.errors import InputError, StepFailure, require_positive
from tfch_fem.support.scalars import Fixed, number
from tfch_fem.time.integration.attempts import (
    INSTANT,
    SHORTEST_STEP,
    ControlState,
    ErrorControl,
    Trial,
)
from tfch_fem.time.integration.integrator import Integrator
from tfch_fem.time.stepping.stopping import Condition, Stop

# Each failed solve quarters the step, so this many in a row shorten it by 18 orders of magnitude.
_MAX_FAILURES = 30


@dataclass(frozen=True)
class Controller(ABC):
    """Base class of the step controllers, which reach `end` and each of `snapshots` exactly."""

    end: float
    snapshots: Sequence[float] = field(default=(), kw_only=True)
    stop: str | Condition | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        fixed = vars(self)["_fixed"] = Fixed("controller")
        for each in fields(self):
            if each.type in (float, int):
                fixed.take(each.name, given := getattr(self, each.name))
                vars(self)[each.name] = number(each.name, given)
        vars(self)["snapshots"] = [number("a snapshot's time", time) for time in self.snapshots]
        require_positive(end=self.end)
        if not isinstance(self.stop, str | Condition | None):
            raise InputError(f'stop must be a formula such as "max > 0.9", not {self.stop!r:.60}')
        for time in self.snapshots:
            if not 0 <= time <= self.end * (1 + 1e-12):
                raise InputError(f"the snapshot time {time} is not between 0 and end = {self.end}")
        # Times that differ by rounding alone are one time.
        times = np.unique([*self.snapshots, self.end]).clip(max=self.end)
        distinct = np.r_[np.diff(times) > 1e-12 * times[1:], True]
        object.__setattr__(self, "snapshots", tuple(times[distinct].tolist()))

    def require_unchanged(self) -> None:
        """Raise `InputError` if a Constant that was read as a number has changed since."""
        vars(self).get("_fixed", Fixed()).require_unchanged()

    def prepare_to_stop(self, integrator: Integrator, stop: Stop) -> None:
        """Get ready for a run that this condition may end at any time."""
        return

    @abstractmethod
    def next_time(self, integrator: Integrator) -> float:
        """Return the time at which the next attempt should end."""

    def error_control(self, integrator: Integrator) -> ErrorControl | None:
        """Return how the next attempt will be judged, or None on a fixed grid."""
        return None

    def approves(self, integrator: Integrator, trial: Trial) -> bool:
        """Return whether to accept a solved step. If not, `next_time` must give a shorter one."""
        return True

    def recover(self, integrator: Integrator, dt: float, failure: StepFailure) -> None:
        """Make `next_time` give a shorter step than the one that failed, or raise."""
        raise StepFailure(
            f"step {integrator.steps + 1}, of size {dt:.3g} from t = {integrator.t:.6g}, failed: "
            f"{failure}. A fixed time grid cannot retry: use smaller steps, or adaptive ones",
            code=failure.code,
        ) from None

    def remaining_steps(self, integrator: Integrator) -> int:
        """Return a lower bound on the number of steps that are left."""
        return 0

    def _towards_next_snapshot(
        self, integrator: Integrator, dt: float, spread: float = 8, stop: float = inf
    ) -> float:
        """Return the end of a next step that is at most `dt` long, and passes no snapshot.

        The last `spread` steps before a snapshot are made equal, so that none is tiny. An earlier
        `stop` or event is approached so too, unless only rounding separates it from the snapshot.
        """
        t, stop = integrator.t, min(stop, integrator.next_event())
        snapshot = self.snapshots[bisect(self.snapshots, t * (1 + 1e-14))]
        stop = stop if stop < snapshot * (1 - INSTANT / 20) else snapshot
        if stop - t > spread * dt:
            return t + dt
        count = ceil((stop - t) / dt - 1e-6)
        return stop if count <= 1 else t + (stop - t) / count


@dataclass(frozen=True)
class Retrying(Controller):
    """Base class of the controllers that answer a failed step with a shorter one."""

    def recover(self, integrator: Integrator, dt: float, failure: StepFailure) -> None:
        state, shortest = integrator.control_state, max(1.5 * INSTANT * integrator.t, SHORTEST_STEP)
        state.dt, state.failures = dt / (4 if integrator.steps else 100), state.failures + 1
        if state.failures >= _MAX_FAILURES or dt < shortest:
            self._give_up(integrator, dt, str(failure), failure.code)

    def _give_up(
        self, integrator: Integrator, dt: float, reason: str, code: str | None = None
    ) -> NoReturn:
        integrator.control_state = ControlState()
        raise StepFailure(
            f"no step from t = {integrator.t:.6g} succeeds, down to a size of {dt:.3g}: {reason}",
            code=code,
        ) from None


def require_ratio(max_ratio: float) -> None:
    if not max_ratio > 1:
        raise InputError(f"max_ratio must be above 1, not {max_ratio}")
