"""Estimates how far the fields still are from a steady state, as a fraction of the way so far.

Let S(t) be the length of a field's path in L², from the start to the time t. With memory a field
comes to rest like t⁻ᵅ, so the length that remains is exactly

    (S(t) − S(t/2)) / (2ᵅ − 1).

Any quicker approach, such as the exponential one at α = 1, leaves less. The ratio of this to S(t)
has no unit, and does not depend on the steps. It starts at 2⁻ᵅ, however slow the field is. For
another kernel, its `scaled_time` takes the place of tᵅ.

The law says nothing while the data have a switch after t/2, nor about fields that have not moved.
Those may be only slow, so they count as steady only if a step over the whole run leaves them too.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tfch_fem.arrays import Array
from tfch_fem.parallel import extremes
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.fields.growth_bounds import growth_bounds
from tfch_fem.time.integration.attempts import PendingStep, Trial
from tfch_fem.time.integration.parts import Monitor

REMAINING_CHANGE = "remaining_change"
"""The estimate's name in a condition to stop."""
# Records closer than this ratio of times are merged, so that at most about 70 are kept.
_CLOSEST_RECORDS = 1.02
# A path below this fraction of a field's size may be only the sum of the solver's errors.
_NOISE = 1e-9
# Fields are at rest only if they move by less than this fraction, which is a few roundings.
_ROUNDING = 1e-14


@dataclass
class Paths:
    """The length of each field's path at some times, of which only the first is before t/2."""

    times: list[float] = field(default_factory=list)
    lengths: list[list[float]] = field(default_factory=list)


class SteadyStateMonitor(Monitor[FieldProblem]):
    """Records the lengths of the fields' paths, and estimates from them the change that remains."""

    key, state = "paths", Paths()
    _end = 0.0
    """The end of the run, up to which switches of the data are foreseen."""
    _foreseen: Array | None = None
    """The move of each field in a step over the whole run, once that has been needed."""
    _is_at_rest = False
    """Whether nothing can move the fields: no force, no change in the data, and no instability."""

    def look_ahead(self, end: float, rough_increments: Iterable[Array]) -> None:
        """Note the run's end, and test once whether the fields that have not moved ever will.

        The increments of steps over the whole run are drawn only for that test.
        """
        if end != self._end:
            self._end, self._foreseen = end, None
        lengths = self.state.lengths
        if self._foreseen is None and lengths and not self._exceed(lengths[-1], _NOISE).all():
            moves = list(map(self._sizes, rough_increments))
            self._foreseen = np.max(moves or [np.full(len(lengths[-1]), np.inf)], axis=0)
            self._is_at_rest = not (
                self._exceed(self._foreseen, _ROUNDING).any() or self._may_start()
            )

    def after_edit(self, t: float) -> None:
        self._foreseen, self._is_at_rest = None, False

    def check(self, step: PendingStep) -> None:
        times, lengths = self.state.times, self.state.lengths
        lengths.append(self._lengths_after(step.trial))
        times.append(step.t + step.dt)
        if len(times) > 2 and times[-1] < _CLOSEST_RECORDS * times[-3]:
            del times[-2], lengths[-2]
        while len(times) > 1 and times[1] <= times[-1] / 2:
            del times[0], lengths[0]

    def remaining_change(self, time: float, trial: Trial | None = None) -> float:
        """Return the greatest of the fields' estimates, now or after a trial step.

        It is 0 for fields at rest. Otherwise it is 1 until each field that will move has begun to,
        the paths are known over the second half of the time, and the data switch no more.
        """
        times, lengths, kernels = self.state.times, self.state.lengths, self.problem.kernels
        if trial:
            times, lengths = [*times, time], [*lengths, self._lengths_after(trial)]
        fields = self.problem.system.fields
        if any(each.nuclei and time / 2 <= each.nuclei.between[1] for each in fields):
            return 1.0  # a seed may yet come, or has had no time to show its course
        if self._is_at_rest and not self._exceed(lengths[-1], _ROUNDING).any():
            return 0.0
        if not times or times[0] > time / 2:
            return 1.0
        forcing, end = self.problem.forcing, max(self._end, time)
        if forcing and forcing.next_switch(time / 2, end) < end:
            return 1.0
        has_moved = self._exceed(lengths[-1], _NOISE)
        if self._foreseen is not None and (self._exceed(self._foreseen, _NOISE) & ~has_moved).any():
            return 1.0
        fractions = [
            1 - np.interp(np.log(time / 2), np.log(times), path) / path[-1]
            for path in np.transpose(lengths)[has_moved]
        ]
        ratio = min(each.scaled_time(time) / each.scaled_time(time / 2) for each in kernels)
        return float(max(fractions)) / (ratio - 1) if fractions else 1.0

    def _may_start(self) -> bool:
        """Return whether changing data or an instability could set balanced fields in motion."""
        discretisation, system = self.problem.discretisation, self.problem.system
        if self.problem.forcing or system.feedbacks:
            return True
        u = discretisation.values()
        if system.interface:  # its bound on growth holds for any field, and so is never 0
            return extremes(discretisation.comm, discretisation.landscape.curvatures(*u)[0])[0] < 0
        rates = growth_bounds(discretisation, u)
        return rates is None or any(rates)

    def _sizes(self, increment: Array) -> Array:
        return np.sqrt(self.problem.discretisation.mean_squares(increment))

    def _exceed(self, lengths: ArrayLike, fraction: float) -> NDArray[np.bool_]:
        """Return whether each field's length is more than this fraction of that field's size."""
        sizes = np.array([scale.size for scale in self.problem.discretisation.scales])
        return np.greater(lengths, fraction * sizes)

    def _lengths_after(self, trial: Trial) -> list[float]:
        moved = self._sizes(trial.increment)
        return (moved + self.state.lengths[-1] if self.state.lengths else moved).tolist()
