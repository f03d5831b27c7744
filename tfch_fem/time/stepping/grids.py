"""Time grids that are fixed before the run."""

from abc import abstractmethod
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfch_fem.errors import InputError, require_positive
from tfch_fem.support.resources import memory_shortfall
from tfch_fem.time.integration.attempts import INSTANT, ErrorControl
from tfch_fem.time.integration.integrator import Integrator
from tfch_fem.time.schemes.scheme import FormOfMu
from tfch_fem.time.stepping.controller import Controller
from tfch_fem.time.stepping.stopping import Condition

# A grid point is dropped if a snapshot lies within this fraction of a step of it. That avoids tiny
# steps, and being below 1/2, drops at most one point for each snapshot.
_SLIVER = 0.3
# The memory for each point while a grid is being built, which is five arrays of doubles.
_POINT_BYTES = 40


@dataclass(frozen=True)
class UniformSteps(Controller):
    """A controller that takes equal steps from each snapshot to the next.

    Args:
        end: the final time.
        dt: the step, or if it does not fit between two snapshots, the largest shorter one.
        snapshots: times to hit exactly.
        stop: a condition on the diagnostics that ends the run sooner, such as "max > 0.9".
    """

    dt: float

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(dt=self.dt)

    def next_time(self, integrator: Integrator) -> float:
        return self._towards_next_snapshot(integrator, self.dt, spread=inf)

    def remaining_steps(self, integrator: Integrator) -> int:
        return int((self.end - integrator.t) / self.dt)


@dataclass(frozen=True)
class _PointGrid(Controller):
    """Base class of the grids that are given by their points, to which the snapshots are added."""

    @abstractmethod
    def _points(self) -> NDArray[np.float64]:
        """Return the grid's increasing times, from 0 to the end."""

    @cached_property
    def _times(self) -> NDArray[np.float64]:
        points, snapshots = self._points(), np.array(self.snapshots)
        after = np.searchsorted(points, snapshots).clip(min=1)
        fraction = (snapshots - points[after - 1]) / (points[after] - points[after - 1])
        crowded = np.r_[after[fraction < _SLIVER] - 1, after[fraction > 1 - _SLIVER]]
        return np.unique(np.r_[0.0, np.delete(points, crowded), snapshots])

    def next_time(self, integrator: Integrator) -> float:
        index = np.searchsorted(self._times, integrator.t, side="right")
        previous, time = self._times[index - 1 : index + 1]
        # A run that came here on another grid may stand just short of a point.
        if time - integrator.t < _SLIVER * (time - previous) and time not in self.snapshots:
            time = self._times[index + 1]
        event = integrator.next_event()
        return event if event < time * (1 - INSTANT) else float(time)

    def remaining_steps(self, integrator: Integrator) -> int:
        return int(np.count_nonzero(self._times > integrator.t))


@dataclass(frozen=True)
class GradedSteps(_PointGrid):
    """A controller that follows the graded grid tₖ = end (k / steps)^grading.

    Args:
        end: the final time.
        steps: the number of steps.
        grading: the exponent, which is at least 1. With 2/α, L1+ has order 2 at every time.
        snapshots: times to hit exactly.
        stop: a condition on the diagnostics that ends the run sooner, such as "max > 0.9".
    """

    steps: int
    grading: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.steps < 1 or self.steps != int(self.steps):
            raise InputError(f"steps must be a whole number of at least 1, not {self.steps}")
        if not self.grading >= 1:
            raise InputError(f"grading must be at least 1, not {self.grading}")
        if self.end * float(self.steps) ** -self.grading < 1e-250:
            raise InputError(f"grading = {self.grading} makes the first step underflow: lower it")

    def remaining_steps(self, integrator: Integrator) -> int:
        if shortfall := memory_shortfall(integrator.comm, _POINT_BYTES * self.steps):
            raise InputError(f"a grid of {self.steps:,.0f} steps needs {shortfall}: use fewer")
        return super().remaining_steps(integrator)

    def _points(self) -> NDArray[np.float64]:
        return self.end * np.linspace(0, 1, int(self.steps) + 1) ** self.grading


@dataclass(frozen=True, init=False)
class GivenSteps(_PointGrid):
    """A controller that follows any given time grid.

    Args:
        points: the increasing times at which steps end. A leading 0 is optional.
        snapshots: further times to hit exactly.
        stop: a condition on the diagnostics that ends the run sooner, such as "max > 0.9".
    """

    points: tuple[float, ...]

    def __init__(
        self,
        points: Sequence[float],
        *,
        snapshots: Sequence[float] = (),
        stop: str | Condition | None = None,
    ) -> None:
        times = [float(time) for time in points]
        times = times[1:] if times[:1] == [0.0] else times
        if not (times and np.all(np.diff([0.0, *times]) > 0)):
            raise InputError("points must be positive times in increasing order")
        vars(self).update(points=tuple(times), end=times[-1], snapshots=snapshots, stop=stop)
        self.__post_init__()

    def _points(self) -> NDArray[np.float64]:
        return np.array([0.0, *self.points])


class ReplayedSteps(GivenSteps):
    """A grid that error control chose earlier, taken with the same form of the scheme.

    Each step is solved to full accuracy, and those before `damped_until` are fully implicit.
    """

    _damped_until: float

    def __init__(self, points: Sequence[float], damped_until: float = 0.0) -> None:
        super().__init__(points)
        vars(self)["_damped_until"] = damped_until

    def error_control(self, integrator: Integrator) -> ErrorControl:
        is_damped = integrator.t < self._damped_until
        return ErrorControl(tolerance=0.0, end=self.end, is_sudden=False, is_damped=is_damped)


class FrozenSteps(GivenSteps):
    """The steps of an earlier run, each with the order and the form of μ that it had there.

    No decision then depends on the solution, so the result is smooth in the model's parameters.
    """

    _methods: list[tuple[int, FormOfMu]]

    def __init__(self, steps: Sequence[Sequence[Any]]) -> None:
        """Take each step as its end time, followed by the two entries of `last_method`."""
        super().__init__([time for time, _, _ in steps])
        vars(self)["_methods"] = [(order, form) for _, order, form in steps]

    def error_control(self, integrator: Integrator) -> ErrorControl:
        method = self._methods[bisect(self.points, integrator.t)]  # an event may divide a step
        return ErrorControl(0.0, self.end, is_sudden=False, method=method)
