"""Fits the power laws of coarsening to runs that differ only by their random seed.

The length L = |Ω|/area and the energy E are each fitted as a power of t, by least squares in their
logarithms. The exponent is the mean of the runs' slopes.
"""

from collections.abc import Sequence
from math import hypot, nan, sqrt

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.plots.sweeps import Ensemble

_LENGTH = "characteristic_length"
# Samples for a fit. They are even in log t, since the steps crowd where the pattern changes.
_FIT_SAMPLES = 200
# The fraction of the distance between the phases that φ must span. Until then, a growing length is
# only the decay of the noise.
_SEPARATED_RANGE = 0.8
# The fit starts once the length is this many times its minimum, when the phases have formed.
_FORMED_GROWTH = 1.25
# The fit ends at this fraction of the domain's width, which then holds only two periods of a maze,
# or two or three droplets.
_MAX_PATTERN_SIZE = 0.25


class _NoCoarsening(Exception):
    """The runs have no stage over which to fit a power law. The message says why."""


def ensemble(
    label: str,
    tables: Sequence[dict[str, Array]],
    window: Sequence[float] | None,
    phase_distance: float,
    widths: Sequence[float],
    columns: Sequence[str] = (),
) -> Ensemble:
    """Fit power laws to the diagnostics of runs that differ by their seed alone.

    `phase_distance` is the difference between the phases, and `widths` are those of the domain.
    The further `columns` are only sampled, to be drawn.
    """
    first, last = max(t["time"][1] for t in tables), min(t["time"][-1] for t in tables)
    times = np.geomspace(first, last, 10 * _FIT_SAMPLES)
    energies, lengths = (_sampled(tables, column, times) for column in ("energy", _LENGTH))
    ranges = (_sampled(tables, "max", times) - _sampled(tables, "min", times)).mean(axis=0)
    formed = int(np.flatnonzero(np.r_[True, ranges < _SEPARATED_RANGE * phase_distance])[-1])
    start, end, why_not = nan, nan, ""
    coarsening = decay = nan, nan
    try:
        start, end = window or _coarsening_stage(tables, times[formed:], widths)
        start, end = max(start, first), min(end, last)
        if start >= end:
            raise _NoCoarsening(f"the window misses its steps, from t = {first:.3g} to {last:.3g}")
        even = np.geomspace(start, end, _FIT_SAMPLES)
        coarsening, decay = (
            _exponent(even, _sampled(tables, column, even), is_given=bool(window))
            for column in (_LENGTH, "energy")
        )
        if np.isnan(coarsening[0]):
            raise _NoCoarsening("a run has no interface in the window")
    except _NoCoarsening as reason:
        why_not = str(reason)
    begun = _first_change(energies.mean(axis=0), ranges)
    fitted = (start, end), coarsening, decay, why_not
    own = {name: _sampled(tables, name, times) for name in columns}
    return Ensemble(label, times, energies, lengths, begun, formed, *fitted, own)


def _first_change(energy: Array, ranges: Array) -> int:
    """Return the index at which the energy begins to change visibly.

    Before that, a run only smooths its noise for many decades of time, and the range of φ shrinks.
    """
    quietest = int(ranges.argmin()) if ranges[-1] > 2 * ranges.min() else 0
    later = energy[quietest:]
    return quietest + int(np.argmax(np.abs(later - later[0]) > 3e-3 * np.ptp(later)))


def _sampled(tables: Sequence[dict[str, Array]], column: str, times: Array) -> Array:
    return np.array([np.interp(times, table["time"], table[column]) for table in tables])


def _coarsening_stage(
    tables: Sequence[dict[str, Array]], times: Array, widths: Sequence[float]
) -> tuple[float, float]:
    """Return the times from when the phases have formed until the pattern fills the domain.

    The length falls while the phases form, and then grows.
    """
    lengths = _sampled(tables, _LENGTH, times).mean(axis=0)
    if not (len(lengths) and np.isfinite(lengths[-1])):
        raise _NoCoarsening("it does not end with two separate phases")
    if not len(widths):
        raise _NoCoarsening("no snapshot is left to show the domain's width. Give --window")
    least = int(np.where(np.isfinite(lengths), lengths, np.inf).argmin())
    times, lengths = times[least:], lengths[least:]
    sizes = lengths * _crowding(tables, times, len(widths))
    # A pattern is uniform across a film that is thinner than it, and coarsens along the film.
    width = min((each for each in widths if each > sizes[0]), default=max(widths))
    free = int(np.argmax(np.r_[sizes > _MAX_PATTERN_SIZE * width, True]))
    if free < len(times) and lengths[:free].max(initial=0) < _FORMED_GROWTH * lengths[0]:
        raise _NoCoarsening(
            f"the pattern fills the domain, whose width is {width:.3g}, by t = {times[free]:.3g}, "
            "before it has coarsened. Use a wider domain or a thinner interface"
        )
    growth = min(_FORMED_GROWTH, sqrt(lengths[free - 1] / lengths[0]))
    if growth < 1.01:
        raise _NoCoarsening("its length has not begun to grow. Set a later time.end")
    return float(times[np.argmax(lengths >= growth * lengths[0])]), float(times[free - 1])


def _crowding(tables: Sequence[dict[str, Array]], times: Array, dimension: int) -> Array:
    """Return the factor that turns |Ω|/area into that of an even mixture of the same spacing.

    Droplets at a volume fraction f have a spacing proportional to f^(1 − 1/d) |Ω|/area.
    """
    mass, low, high, area, length = (
        _sampled(tables, column, times)
        for column in ("mass", "min", "max", "interface_area", _LENGTH)
    )
    fractions = ((mass / (area * length) - low) / (high - low)).mean(axis=0)
    return (1 - np.abs(2 * fractions - 1)).clip(min=0) ** (1 - 1 / dimension)


def _exponent(times: Array, values: Array, is_given: bool) -> tuple[float, float]:
    """Return the mean over the runs of the log-log slope, and its standard error.

    Unless the window `is_given`, the error includes the slope's dependence on it: half the
    difference between the slopes over its two halves. A single run has no standard error.
    """
    if not np.all((values > 0) & np.isfinite(values)):
        return nan, nan
    slopes, early, late = (
        np.polyfit(np.log(times[part]), np.log(values.T[part]), 1)[0]
        for part in np.s_[:, : len(times) // 2, len(times) // 2 :]
    )
    scatter = float(slopes.std(ddof=1)) / sqrt(len(slopes)) if len(slopes) > 1 else nan
    return float(slopes.mean()), hypot(scatter, 0 if is_given else np.mean(late - early) / 2)
