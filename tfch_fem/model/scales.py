"""The sizes that a field's changes are measured against, so that no threshold is absolute."""

from dataclasses import dataclass

import numpy as np

from tfch_fem.arrays import Array

LEAST_FRACTION = 1e-6
"""The fraction of a field's range below which a variation is not followed to the tolerance.

Relative accuracy in still fainter patterns would cost steps while they merely decay.
"""
FRACTION_FROM_REST = 1e-3
"""The error floor of a field that starts uniform, as a fraction of its predicted change."""
_OVERSHOOT = 0.05  # of the range; curved interfaces do shift a field a little beyond its phases
PHASE_MARGIN = 0.25
"""How far a field may plausibly pass a phase, in gaps. Curvature and wetting shift one by less."""


@dataclass
class Scale:
    """The typical range of one field, with the energy's curvature and the error floor there."""

    low: float
    """The lower phase, or else the bottom of a range that widens as the field does."""
    high: float
    """The upper phase, or else the top of that range."""
    curvature: float
    """A typical size of the energy's second derivative with respect to the field."""
    floor: float
    """The least variation that an error is measured against."""
    has_phases: bool = False
    is_unproven: bool = False
    """Whether the field has always been uniform, so that the floor is only a guess."""
    is_nominal: bool = False
    """Whether nothing has shown the field's unit yet, so that the range is only a guess too."""
    greatest_dose: float = 0.0
    """The greatest change that a supply has made in the field's mean, if that is conserved."""

    @property
    def gap(self) -> float:
        """The width of the range, which is the distance between the phases if there are any."""
        return self.high - self.low

    @property
    def size(self) -> float:
        """The width of the range, or its greatest distance from 0 if that is larger."""
        return max(self.gap, abs(self.low), abs(self.high))

    def softness(self, values: Array) -> Array:
        """Return a weight of 1 midway between the phases, and of nearly 0 in them.

        A disturbance costs the least energy where this weight is greatest.
        """
        return (4 * (values - self.low) * (self.high - values) / self.gap**2).clip(min=0.01)

    def near(self, old: Array, increment: Array) -> Array:
        """Return a guess of an increment, cut off where it would go well beyond the range.

        Out there a polynomial energy may have false solutions, which a close guess would hide. A
        value that is already there is not pulled back, since a short step will hardly move it.
        """
        margin = _OVERSHOOT * self.gap
        below, above = np.minimum(self.low - old, 0), np.maximum(self.high - old, 0)
        return increment.clip(below - margin, above + margin)

    def include(self, low: float, high: float) -> None:
        """Widen the range to values that the field has taken."""
        if self.is_nominal and (low or high):
            self.low, self.high, self.is_nominal = min(low, 0.0), max(high, 0.0), False
            self.floor = FRACTION_FROM_REST * self.gap
        if not self.has_phases:
            self.low, self.high = min(self.low, low), max(self.high, high)
            self.floor = max(self.floor, floor_for(low, high))

    def foresee(self, change: float, value: float) -> None:
        """Set the floor from the greatest change predicted for a uniform field of this `value`."""
        self.is_unproven = self.is_nominal and not change
        if self.is_nominal and change:
            self.include(-change / 2, change / 2)
        if change > np.finfo(float).eps * self.gap:
            rounding = floor_for(size := max(abs(self.low + self.high) / 2, abs(value)), size)
            self.floor = max(FRACTION_FROM_REST * min(change, self.gap), rounding)


def floor_for(low: float, high: float) -> float:
    """Return the error floor of a field with these extremes. It stays well above rounding."""
    return max(LEAST_FRACTION * (high - low), 1e-9 * max(abs(low), abs(high)))
