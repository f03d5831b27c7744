"""Estimates how far the fields still are from a steady state, as a fraction of the way so far.

Let S(t) be the length of a field's path in L², from the start to the time t. With memory a field
comes to rest like t⁻ᵅ, so the length that remains is exactly

    (S(t) − S(t/2)) / (2ᵅ − 1).

Any quicker approach, such as the exponential one at α = 1, leaves less. The ratio of this to S(t)
has no unit, and does not depend on the steps. It starts at 2⁻ᵅ, however slow the field is. For
another kernel, its `scaled_time` takes the place of tᵅ.
"""

from dataclasses import dataclass, field

import numpy as np

from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.attempts import PendingStep, Trial
from tfch_fem.time.integration.parts import Monitor

REMAINING_CHANGE = "remaining_change"
"""The estimate's name in a condition to stop."""
# Records closer than this ratio of times are merged, so that at most about 70 are kept.
_CLOSEST_RECORDS = 1.02
# A field whose whole path is below this fraction of its size has only been moved by rounding.
_ROUNDING = 1e-11


@dataclass
class Paths:
    """The length of each field's path at some times, of which only the first is before t/2."""

    times: list[float] = field(default_factory=list)
    lengths: list[list[float]] = field(default_factory=list)


class SteadyStateMonitor(Monitor[FieldProblem]):
    """Records the lengths of the fields' paths, and estimates from them the change that remains."""

    key, state = "paths", Paths()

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

        It is 1 until some field has moved, and its path is known over the second half of the time.
        """
        times, lengths, kernels = self.state.times, self.state.lengths, self.problem.kernels
        if trial:
            times, lengths = [*times, time], [*lengths, self._lengths_after(trial)]
        if not times or times[0] > time / 2:
            return 1.0
        paths = zip(np.transpose(lengths), self.problem.discretisation.scales, strict=True)
        fractions = [
            1 - np.interp(np.log(time / 2), np.log(times), path) / path[-1]
            for path, scale in paths
            if path[-1] > _ROUNDING * scale.size
        ]
        ratio = min(each.scaled_time(time) / each.scaled_time(time / 2) for each in kernels)
        return float(max(fractions)) / (ratio - 1) if fractions else 1.0

    def _lengths_after(self, trial: Trial) -> list[float]:
        moved = np.sqrt(self.problem.discretisation.mean_squares(trial.increment))
        return (moved + self.state.lengths[-1] if self.state.lengths else moved).tolist()
