"""Tables against time, which formulas and functions interpolate linearly.

A table is one node of a formula's tree, however many rows it has. It tells the search for switches
its corners, and in UFL it is a Constant that follows the time, so it adds nothing to compile.
"""

from dataclasses import dataclass
from functools import cached_property
from math import floor, inf
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame
from tfch_fem.model.formulas.algebra import Value, is_symbolic
from tfch_fem.model.formulas.functions import Operation
from tfch_fem.model.formulas.intervals import Interval, monotone
from tfch_fem.model.formulas.trees import Term
from tfch_fem.model.switches.watching import Watched
from tfch_fem.support.text import nearest

Outside = Literal["refuse", "hold", "repeat"]

# A time that passes a jump by no more than this, relatively, is still before it. A step that was
# meant to end there then sees the earlier value, however its end was rounded.
_TIME_ROUNDING = 1e-14
# The test for a discontinuity looks 1e-8 of a time ahead, so the range is this much wider.
_RANGE_SLACK = 1e-7
_COLLINEAR_ULPS = 8  # a row this close to the line between its neighbours is no corner


class TimeTable:
    """A function of time that is linear between the rows of a table. Steps end at its corners.

    It may be a model's parameter. It may also be called with a time: a number, an array, the `t`
    that a model's function is given, or the Constant that is a stepper's time.

    Args:
        times: They must not decrease. One that is repeated gives a jump, at which the table still
            has the earlier value.
        values: There is one for each time.
        outside: Beyond its times, "refuse" raises an error, "hold" keeps the nearest value, and
            "repeat" continues the table periodically.
        name: Messages call the table so.
    """

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        outside: Outside = "refuse",
        *,
        name: str = "the table",
    ) -> None:
        with blame(name):
            if outside not in (choices := get_args(Outside)):
                raise InputError(f"outside cannot be {outside!r}. {nearest(str(outside), choices)}")
            self.times, self.values = _checked_rows(times, values)
        self.outside, self.name, self.__name__ = outside, name, name
        self._start, self._period = self.times[0], self.times[-1] - self.times[0]

    def __call__(self, t: Value) -> Value:
        if isinstance(t, Term):
            return Term(self, t)
        if is_symbolic(t):
            from tfch_fem.model.formulas.symbolic import following

            return following(t, self)
        times = np.asarray(t, dtype=float)
        self.require_times(times.min(initial=inf), times.max(initial=-inf))
        if times.ndim:
            return self.unchecked(times)
        value = float(self.unchecked(times))
        return t.trace.note(self, (t,), value) if isinstance(t, Watched) else value

    def unchecked(self, t: Any) -> Any:
        """Return the values at any times. Where the table would refuse, it holds its ends."""
        cycles, rows = self._rows_before(t)
        after = np.clip(rows, 1, len(self.times) - 1)
        start, end = self.times[after - 1], self.times[after]
        since = np.clip(t - cycles * self._period, start, end) - start
        # A jump has no duration, and is chosen only before the first row or after the last.
        fraction = np.where(end > start, since / np.where(end > start, end - start, 1), rows > 1)
        return self.values[after - 1] + fraction * (self.values[after] - self.values[after - 1])

    def require_times(self, first: float, last: float) -> None:
        """Raise InputError unless the table has values from the time `first` to `last`."""
        start, end = self.times[[0, -1]]
        is_early, is_late = start - first > _RANGE_SLACK * end, last - end > _RANGE_SLACK * end
        if self.outside == "refuse" and (is_early or is_late):
            raise InputError(
                f"{self.name} runs from t = {start:.8g} to {end:.8g}, but is needed at t = "
                f"{first if is_early else last:.8g}: "
                + ("add an earlier row" if is_early else "add rows, end the run sooner")
                + ', or give it outside = "hold" or "repeat"'
            )

    def plain(self) -> dict[str, Any]:
        """Return the arguments that give this table, as JSON values."""
        rows = {"times": self.times.tolist(), "values": self.values.tolist()}
        return rows | {"outside": self.outside}

    def agrees_with(self, other: "TimeTable", end: float) -> bool:
        """Return whether two tables are the same function from 0 to `end`, but for rounding."""
        knots = np.unique([0.0, end, *self.pieces.changes(end), *other.pieces.changes(end)])
        times = knots[:-1, None] + np.diff(knots)[:, None] * [0.25, 0.75]  # two fix each line
        own, others = self.unchecked(times), other.unchecked(times)
        return bool(np.all(np.abs(own - others) <= 1e-9 * np.abs(own).max(initial=0.0)))

    @property
    def row(self) -> Operation:
        """The table's entry among the functions of formulas."""
        return Operation(self, bounds=self._enclose, is_regular=True)

    @cached_property
    def pieces(self) -> "Pieces":
        """The linear pieces. Rows in a straight line, as in a rest or a ramp, are one piece."""
        t, v = self.times, self.values
        if self.outside == "repeat":
            t, v = (np.r_[t[-2] - self._period, t, t[1] + self._period], np.r_[v[-2], v, v[1]])
        else:
            t, v = (np.r_[t[0] - self._period, t, t[-1] + self._period], np.r_[v[0], v, v[-1]])
        gaps, rises = np.diff(t), np.diff(v)
        bend = np.abs(rises[:-1] * gaps[1:] - rises[1:] * gaps[:-1])
        rounding = np.abs(v[1:-1]) * (gaps[:-1] + gaps[1:])
        rounding += np.abs(t[1:-1]) * (np.abs(rises[:-1]) + np.abs(rises[1:]))
        is_corner = bend > _COLLINEAR_ULPS * np.finfo(float).eps * rounding
        is_corner |= (gaps[:-1] == 0) | (gaps[1:] == 0)
        if self.outside != "repeat":
            return Pieces(np.unique(self.times[is_corner]), self._start, None)
        is_corner[0] |= is_corner[-1] or v[1] != v[-2]
        corners = np.unique(self.times[is_corner & (self.times < self.times[-1])])
        return Pieces(corners, self._start, self._period)

    def _rows_before(self, t: Any) -> tuple[Any, NDArray[np.intp]]:
        """Return the whole periods before each time, and then the further rows before it."""
        t, cycles = t - _TIME_ROUNDING * np.abs(t), 0.0
        if self.outside == "repeat":
            cycles = np.floor((t - self._start) / self._period)
        return cycles, self.times.searchsorted(t - cycles * self._period)

    def _enclose(self, _: Any, t: Interval) -> Interval:
        """Bound the values in intervals of time, by those at their ends and in the rows within."""
        count, ends = len(self.times), np.nan_to_num(np.broadcast_arrays(*t)).clip(-1e100, 1e100)
        cycles, (first, last) = self._rows_before(ends)
        cycles = np.broadcast_to(cycles, ends.shape)
        last = np.minimum(last + count * (cycles[1] - cycles[0]), first + count).astype(np.intp)
        twice, ranges = np.r_[self.values, self.values, 0.0], np.ravel([first, last], order="F")
        bounds = []
        for extreme in (np.minimum, np.maximum):
            within = extreme.reduceat(twice, ranges)[::2].reshape(np.shape(first), order="F")
            at_ends = extreme(*self.unchecked(ends))
            bounds.append(np.where(first < last, extreme(within, at_ends), at_ends))
        return bounds[0], bounds[1]


@dataclass(frozen=True, eq=False)
class Pieces:
    """The function that counts a table's corners before a time, and so changes at each of them."""

    corners: Array
    start: float
    period: float | None
    """The time after which the corners repeat, if they do. All lie in the period from `start`."""

    def __call__(self, t: Any) -> Any:
        if not self.period:
            return self.corners.searchsorted(t)
        cycles, phase = np.divmod(t - self.start, self.period)
        return cycles * len(self.corners) + self.corners.searchsorted(self.start + phase)

    @property
    def row(self) -> Operation:
        return Operation(self, bounds=monotone, is_stepwise=True)

    def changes(self, end: float) -> Array:
        """Return the corners after 0, up to `end`."""
        times = self.corners
        if self.period and len(times):
            first, last = (floor((t - self.start) / self.period) for t in (0.0, end))
            times = (self.period * np.arange(first, last + 1)[:, None] + times).ravel()
        return times[(times > 0) & (times <= end)]


def _checked_rows(times: ArrayLike, values: ArrayLike) -> tuple[Array, Array]:
    """Return a table's columns, without any row that only repeats the one before."""
    try:
        t, v = np.array([times, values], dtype=float)
    except (TypeError, ValueError):
        t = v = np.zeros(())
    if t.ndim != 1:
        raise InputError("its times and values must be two lists of numbers, of one length")
    for row in np.flatnonzero(~(np.isfinite(t) & np.isfinite(v))):
        raise InputError(f"its row {row + 1} has t = {t[row]} and {v[row]}: give finite numbers")
    for row in np.flatnonzero(np.diff(t) < 0):
        raise InputError(f"its time goes back from {t[row]} to {t[row + 1]}: sort the rows by time")
    if not (len(t) and t[-1] > t[0]):
        raise InputError("it needs rows at two different times, or more")
    is_new = np.r_[True, (np.diff(t) != 0) | (np.diff(v) != 0)]
    t, v = t[is_new], v[is_new]
    for time in t[2:][t[2:] == t[:-2]]:
        raise InputError(
            f"it has three rows at t = {time}, but a jump takes two: write the times with more "
            "digits, or keep only the first and the last"
        )
    return t, v
