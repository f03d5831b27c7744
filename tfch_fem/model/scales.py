"""The sizes that a field's changes are measured against, so that no threshold is absolute."""

from dataclasses import dataclass

import numpy as np

from tfch_fem.arrays import Array

LEAST_SHARE = 1e-6
"""Of a field's range: a smaller variation is no longer followed to the tolerance."""
SHARE_FROM_REST = 1e-3
"""The same, of the change that is foreseen for a field that starts uniform."""
_OVERSHOOT = 0.05


@dataclass
class Scale:
    low: float
    high: float
    """The field's phases, or else a range that widens as the field does."""
    curvature: float
    """A typical size of the energy's second derivative by the field."""
    floor: float
    """The least variation that an error counts against."""
    has_phases: bool = False
    is_unproven: bool = False
    """Whether the field has always been uniform, so that the floor is only a guess."""
    is_nominal: bool = False
    """Whether nothing has shown the field's unit yet, so that the range is only a guess too."""

    @property
    def gap(self) -> float:
        return self.high - self.low

    @property
    def size(self) -> float:
        """The range, or the field's distance from 0 if that is greater."""
        return max(self.gap, abs(self.low), abs(self.high))

    def softness(self, values: Array) -> Array:
        """1 midway between the phases, where a disturbance costs least, and nearly 0 in them."""
        return (4 * (values - self.low) * (self.high - values) / self.gap**2).clip(min=0.01)

    def near(self, old: Array, jump: Array) -> Array:
        """A guess of a jump, cut where it would leave the range far behind.

        Out there a polynomial energy may have false solutions, which a close guess would hide.
        A value that is already there is not pulled back, since a short step will hardly move it.
        """
        margin = _OVERSHOOT * self.gap
        below, above = np.minimum(self.low - old, 0), np.maximum(self.high - old, 0)
        return jump.clip(below - margin, above + margin)

    def include(self, low: float, high: float) -> None:
        """Widen the range to values that the field has taken."""
        if self.is_nominal and (low or high):
            self.low, self.high, self.is_nominal = min(low, 0.0), max(high, 0.0), False
            self.floor = SHARE_FROM_REST * self.gap
        if not self.has_phases:
            self.low, self.high = min(self.low, low), max(self.high, high)
            self.floor = max(self.floor, floor_for(low, high))

    def foresee(self, change: float) -> None:
        """Take the floor from the greatest change that the field is expected to make."""
        self.is_unproven = self.is_nominal and not change
        if self.is_nominal and change:
            self.include(-change / 2, change / 2)
        if change > np.finfo(float).eps * self.gap:
            rounding = floor_for(middle := (self.low + self.high) / 2, middle)
            self.floor = max(SHARE_FROM_REST * min(change, self.gap), rounding)


def floor_for(low: float, high: float) -> float:
    """For a field with these extremes. Errors far below its rounding could not be measured."""
    return max(LEAST_SHARE * (high - low), 1e-9 * max(abs(low), abs(high)))
