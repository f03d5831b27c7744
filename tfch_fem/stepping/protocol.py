"""What the loop and the controllers ask of a solver, and the loop of a controller."""

from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from math import ceil, inf
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from tfch_fem.errors import InputError, StepFailure, require_positive
from tfch_fem.parallel import Communicator
from tfch_fem.scalars import Fixed, number

INSTANT = 1e-11
"""The shortest step, as a share of the time so far."""
STEP_SLACK = 1.3
"""A step that is solved already is taken if it is at most so many times its `longest_step`."""


@dataclass(frozen=True)
class ErrorControl:
    """What an adaptive controller tells a solver of the step that it wants."""

    tolerance: float
    end: float
    is_sudden: bool
    """The solution or the data jump in this step, so no shorter step would be smoother."""
    method: tuple[int, str] | None = None
    """The order and the form of μ that the step must have, if an earlier run is taken again."""


@dataclass(frozen=True)
class ErrorEstimate:
    size: float
    """Relative to the solution's size."""
    next_size: float
    """What it would have been at the order that the next step will have."""
    next_order: int
    """That error goes like dt to this power, plus one."""
    max_ratio: float = inf
    """The most that the step may grow at that order."""


@dataclass(frozen=True)
class Trial:
    """A step that is solved but not yet taken."""

    dt: float
    jump: NDArray[np.float64]
    newton_iterations: int
    linear_iterations: int


class Solver(Protocol):
    comm: Communicator
    t: float
    dt: float
    """The last accepted step, or 0."""
    steps: int
    controller_state: dict[str, float]
    """What a controller remembers of this run. It lives here so that it is saved with it."""
    may_jump: bool
    """Whether its equation lets the solution leave the initial value by a jump."""

    @property
    def lowest_order(self) -> float:
        """The solution starts like t to this power."""

    @property
    def is_starting(self) -> bool:
        """Whether no step has been taken since the start, or since the last sudden one."""

    def next_switch(self, end: float) -> float:
        """The next known time up to `end` at which the data jump or turn, or else infinity."""

    def stands_at_a_jump(self, end: float) -> bool:
        """Whether the data are known to jump just after the present time."""

    def attempt(self, dt: float, control: ErrorControl | None = None) -> Trial:
        """Solve a step and change nothing, or raise `StepFailure`."""

    def accept(self, trial: Trial, time: float | None = None) -> None:
        """Take the latest trial. `time` is its end, if t + dt would round differently."""

    def error_estimate(self, trial: Trial) -> ErrorEstimate:
        """Of the latest trial."""

    def longest_step(self, trial: Trial, control: ErrorControl) -> float:
        """That follows the fastest growing mode. The trial is the latest, and accurate enough."""

    def reserve(self, steps: int) -> None:
        """Raise `InputError` if that many more steps will not fit in memory."""


@dataclass(frozen=True)
class Controller(ABC):
    """Chooses steps up to `end`. It hits every time in `snapshots` exactly."""

    end: float
    snapshots: Sequence[float] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        fixed = vars(self)["_fixed"] = Fixed("controller")
        for each in fields(self):
            if each.type in (float, int):
                fixed.take(each.name, given := getattr(self, each.name))
                vars(self)[each.name] = number(each.name, given)
        vars(self)["snapshots"] = [number("a snapshot's time", time) for time in self.snapshots]
        require_positive(end=self.end)
        for time in self.snapshots:
            if not 0 <= time <= self.end * (1 + 1e-12):
                raise InputError(f"the snapshot time {time} is not between 0 and end = {self.end}")
        # Times that differ by rounding alone are one time.
        times = np.unique([*self.snapshots, self.end]).clip(max=self.end)
        distinct = np.r_[np.diff(times) > 1e-12 * times[1:], True]
        object.__setattr__(self, "snapshots", tuple(times[distinct].tolist()))

    def require_unchanged(self) -> None:
        """Refuse a new value of a Constant that was taken as a number."""
        vars(self).get("_fixed", Fixed()).require_unchanged()

    @abstractmethod
    def next_time(self, solver: Solver) -> float:
        """Where the next attempt should end."""

    def error_control(self, solver: Solver) -> ErrorControl | None:
        """Of the next attempt."""
        return None

    def approves(self, solver: Solver, trial: Trial) -> bool:
        """Whether to take a solved step. If not, `next_time` must now give a shorter one."""
        return True

    def recover(self, solver: Solver, dt: float, failure: StepFailure) -> None:
        """Make `next_time` give a shorter step than the one that failed, or raise."""
        raise StepFailure(
            f"step {solver.steps + 1}, of size {dt:.3g} from t = {solver.t:.6g}, failed: "
            f"{failure}. A fixed time grid cannot retry: use smaller steps, or adaptive ones"
        ) from None

    def remaining_steps(self, solver: Solver) -> int:
        """A lower bound."""
        return 0

    def _towards_next_snapshot(
        self, t: float, dt: float, spread: float = 8, stop: float = inf
    ) -> float:
        """The end of a step of at most `dt`. The last `spread` steps share out what is left.

        An earlier `stop` is hit in the same way, unless it is the snapshot's time but for rounding.
        """
        snapshot = self.snapshots[bisect(self.snapshots, t * (1 + 1e-14))]
        stop = stop if stop < snapshot * (1 - INSTANT / 20) else snapshot
        if stop - t > spread * dt:
            return t + dt
        count = ceil((stop - t) / dt - 1e-6)
        return stop if count <= 1 else t + (stop - t) / count
