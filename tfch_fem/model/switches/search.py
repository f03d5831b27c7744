"""Location of every time at which a formula jumps, kinks or peaks, by interval branch and bound.

Each such switch has an indicator: an expression that is piecewise constant in time, and changes at
the switch. For example, min(a, b) has the indicators a < b and b < a. An interval of time is
discarded when interval arithmetic shows that the indicator is constant on it, and is otherwise
subdivided, until its width is at the level of rounding error.
"""

from collections.abc import Hashable, Iterable, Iterator
from functools import cached_property
from itertools import product
from math import ceil, inf, log2

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.formulas.functions import enclose, row_of
from tfch_fem.model.formulas.intervals import Interval
from tfch_fem.model.formulas.tables import Pieces, TimeTable
from tfch_fem.model.formulas.trees import TIME, Number, Term, Variable, operands_first

# Each switch costs at least one time step, so a formula with more is refused.
MAX_SWITCHES = 100_000
# The intervals in one pass. This bounds the memory, and must exceed _SUBDIVISIONS * MAX_SWITCHES.
_MAX_INTERVALS = 2**21
# A power of two keeps the intervals' endpoints exact. More parts mean fewer but larger passes.
_SUBDIVISIONS = 16
# The relative width at which a switch is located. It exceeds _SUBDIVISIONS times machine epsilon,
# so the last intervals still have distinct endpoints.
_LOCATED_WIDTH = 4e-15
# Switches closer than this, relative to the time, count as one. It exceeds the located width.
_MERGING_DISTANCE = 1e-13
# The search starts at this fraction of the end time, since no relative width is reached at t = 0.
_EARLIEST_FRACTION = 1e-40
# A fixed time grid asks for one step more each time, so the searched range grows geometrically.
GROWTH = 1.5


class Switches:
    """The switching times of some formulas, which are found anew when a Constant changes."""

    def __init__(self, formulas: Iterable[Term]) -> None:
        self._indicators = indicators_of(formulas)
        numbers = (number for each in self._indicators for number in each.numbers)
        self._constants = [each.value for each in numbers if not isinstance(each.value, float)]
        self._times, self._searched_to, self._searched_with = np.empty(0), 0.0, [0.0]

    def up_to(self, end: float) -> Array:
        """Return the last time before each switch, in order. Some may lie beyond `end`."""
        values = list(map(float, self._constants))
        if end > self._searched_to or values != self._searched_with:
            horizon = max(end, GROWTH * self._searched_to) if end > self._searched_to else end
            times = np.unique(np.r_[0.0, *(each.changes(horizon) for each in self._indicators)])
            self._times = times[1:][np.diff(times) > _MERGING_DISTANCE * times[1:]]
            self._searched_to, self._searched_with = horizon, values
        return self._times

    def between(self, start: float, end: float, called_to: float = inf) -> Array:
        """Return the switches in [start, end]. No callback is called beyond t = `called_to`."""
        times = self.up_to(end)
        return times[times.searchsorted(start) : times.searchsorted(end, side="right")]

    def first_after(self, time: float, end: float) -> float:
        """Return the first switch in [time, end], or infinity if there is none."""
        times = Switches.between(self, time, end)
        return float(times[0]) if len(times) else inf


def indicators_of(formulas: Iterable[Term]) -> list["Indicator"]:
    """Return those indicators of the formulas that depend on time and can be evaluated."""
    return [each for each in map(Indicator, _indicators(formulas)) if each.is_timed]


def require_few(count: int, end: float) -> None:
    """Raise InputError if the number of switches before `end` exceeds the limit."""
    if count > MAX_SWITCHES:
        raise InputError(
            f"a formula switches more than the limit of {MAX_SWITCHES:,} times before "
            f"t = {end:.6g}: give its mean over a period, or end the run sooner"
        )


def _indicators(formulas: Iterable[Term]) -> Iterator[Term]:
    """Yield a piecewise constant term for each operation that can make a jump, kink or peak."""
    for term in operands_first(formulas):
        function, operands = term.function, term.operands
        if function in (np.equal, np.not_equal, np.minimum, np.maximum):
            yield from (operands[0] < operands[1], operands[1] < operands[0])
        elif isinstance(function, TimeTable):
            yield Term(function.pieces, *operands)
        elif row_of(function).is_stepwise:
            yield term
        elif function is np.remainder:
            yield np.floor(operands[0] / operands[1])
        elif row_of(function).turns_at_zero:
            yield from _if_uniform(operands[0] < 0)
        elif function is np.exp:
            yield from _crests(operands[0])
        elif (exponent := _exponent(term)) >= 2:
            yield from _if_uniform(operands[0] < 0)  # as in a Gaussian
            if exponent > 2:
                yield from _crests(operands[0])


def _exponent(term: Term) -> float:
    """Return the constant power to which a term raises its operand, or 1 if it is no power."""
    if term.function is np.multiply and term.operands[0] is term.operands[1]:
        return 2
    is_fixed = term.function is np.power and isinstance(term.operands[1], Number)
    return float(term.operands[1].value) if is_fixed else 1  # type: ignore[attr-defined]


def _crests(sharpened: Term) -> Iterator[Term]:
    """Yield indicators of the extrema of the sines and cosines in a term.

    An exponential or a high power turns such a wave into a train of narrow pulses.
    """
    for term in operands_first([sharpened]):
        if term.function in (np.sin, np.cos):
            slope = np.cos if term.function is np.sin else np.sin
            yield from _if_uniform(slope(term.operands[0]) < 0)


def _if_uniform(indicator: Term) -> Iterator[Term]:
    """Yield the indicator if time is its only variable.

    A smooth peak that travels is somewhere in the domain at all times, so no step can miss it.
    """
    terms = operands_first([indicator])
    if all(term is TIME or not isinstance(term, Variable) for term in terms):
        yield indicator


class Indicator:
    """A piecewise constant expression in time, whose discontinuities are switches of a formula."""

    def __init__(self, root: Term) -> None:
        self._program = list(operands_first([root]))
        leaves = [term for term in self._program if term.function is None]
        self.numbers = [leaf for leaf in leaves if isinstance(leaf, Number)]
        self._sampled = [leaf for leaf in leaves if isinstance(leaf, Variable) and leaf is not TIME]
        self.is_timed = len(leaves) == len(self.numbers) + len(self._sampled) + 1 and any(
            leaf is TIME for leaf in leaves
        )
        """Whether the indicator depends on time, and otherwise only on numbers and samples."""

    @cached_property
    def key(self) -> Hashable:
        """Return a key that is equal for identically built indicators of the time alone."""
        places = {id(term): place for place, term in enumerate(self._program)}
        return tuple(
            (term.function, getattr(term, "value", None), *(places[id(x)] for x in term.operands))
            for term in self._program
        )

    def changes(self, end: float) -> Array:
        """Return the last time before each change up to `end`, for all samples of the variables."""
        root = self._program[-1]
        if isinstance(root.function, Pieces) and root.operands[0] is TIME:  # they are known exactly
            require_few(root.function(end) - root.function(0.0), end)
            return root.function.changes(end)
        samples = product(*(variable.samples for variable in self._sampled))
        with np.errstate(all="ignore"):
            return np.concatenate([self._changes(end, sample) for sample in samples])

    def _changes(self, end: float, sample: tuple[float, ...]) -> Array:
        # Intervals that do not depend on `end` give an extended run the same times.
        width = float(_SUBDIVISIONS) ** ceil(log2(end) / log2(_SUBDIVISIONS) + 1e-9)
        starts, found = np.zeros(1), []
        while len(starts):
            width /= _SUBDIVISIONS
            starts = (starts[:, None] + width * np.arange(_SUBDIVISIONS)).ravel()
            starts = starts[(starts <= end) & (starts + width > _EARLIEST_FRACTION * end)]
            low, high = self._bounds((starts, starts + width), sample)
            starts = starts[low < high]
            is_located = width <= _LOCATED_WIDTH * starts
            found.append(self._changing(starts[is_located], width, sample))
            starts = starts[~is_located]
            if len(starts) * _SUBDIVISIONS > _MAX_INTERVALS:
                # The bounds stay wide where terms cancel. Such a fine grid can just be sampled.
                starts = self._changing(starts, width, sample)
                require_few(len(starts), end)
        require_few(sum(map(len, found)), end)
        return np.concatenate(found)

    def _changing(self, starts: Array, width: float, sample: tuple[float, ...]) -> Array:
        """Return the starts of the intervals at whose two endpoints the indicator differs."""
        before, after = (self._bounds((t, t), sample)[0] for t in (starts, starts + width))
        return starts[(before < after) | (before > after)]

    def _bounds(self, time: Interval, sample: tuple[float, ...]) -> Interval:
        """Return an enclosure of the indicator's values over intervals of time."""
        known = {id(leaf): x for leaf, x in zip(self._sampled, sample, strict=True)}
        known |= {id(leaf): float(leaf.value) for leaf in self.numbers}
        bounds = {key: (np.float64(x),) * 2 for key, x in known.items()} | {id(TIME): time}
        for term in self._program:
            if term.function:
                operands = (bounds[id(operand)] for operand in term.operands)
                bounds[id(term)] = enclose(term.function, *operands)
        return bounds[id(self._program[-1])]  # type: ignore[return-value]
