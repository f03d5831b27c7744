"""Means over seeds, and the power laws of coarsening."""

from collections.abc import Sequence
from math import nan, sqrt

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.plots.sweeps import Ensemble

_LENGTH = "characteristic_length"
_SAMPLES = 200  # evenly in log t, since steps crowd where the pattern changes
_SEPARATED = 0.8  # of the gap. Until φ spans it, a growing length is only noise that decays
_GROWTH = 1.25  # over the least length; by then the phases have formed


def ensemble(
    label: str, tables: Sequence[dict[str, Array]], window: Sequence[float] | None, gap: float
) -> Ensemble:
    """Of the diagnostics of runs that differ by their seed alone. `gap` is the phases'."""
    first, last = max(t["time"][1] for t in tables), min(t["time"][-1] for t in tables)
    times = np.geomspace(first, last, 10 * _SAMPLES)
    energies, lengths = (_sampled(tables, column, times) for column in ("energy", _LENGTH))
    ranges = (_sampled(tables, "max", times) - _sampled(tables, "min", times)).mean(axis=0)
    formed = int(np.flatnonzero(np.r_[True, ranges < _SEPARATED * gap])[-1])
    start, end = window or (
        _start_of_coarsening(times[formed:], lengths.mean(axis=0)[formed:]),
        last,
    )
    start, end = max(start, first), min(end, last)
    slopes = np.full((2, len(tables)), nan)
    if start < end:
        even = np.geomspace(start, end, _SAMPLES)
        for row, column in zip(slopes, (_LENGTH, "energy"), strict=True):
            values = _sampled(tables, column, even)
            if np.all((values > 0) & np.isfinite(values)):
                row[:] = np.polyfit(np.log(even), np.log(values.T), 1)[0]
    exponents = [(float(row.mean()), _standard_error(row)) for row in slopes]
    begun = _first_change(energies.mean(axis=0), ranges)
    return Ensemble(label, times, energies, lengths, begun, formed, (start, end), *exponents)


def _first_change(energy: Array, ranges: Array) -> int:
    """For many decades of tiny steps, a run only smooths its noise, and the range of φ shrinks."""
    calm = int(ranges.argmin()) if ranges[-1] > 2 * ranges.min() else 0
    later = energy[calm:]
    return calm + int(np.argmax(np.abs(later - later[0]) > 3e-3 * np.ptp(later)))


def _sampled(tables: Sequence[dict[str, Array]], column: str, times: Array) -> Array:
    return np.array([np.interp(times, table["time"], table[column]) for table in tables])


def _start_of_coarsening(times: Array, lengths: Array) -> float:
    """The length falls while the phases form, and then grows."""
    if not (len(lengths) and np.isfinite(lengths[-1])):
        return nan
    least = int(np.where(np.isfinite(lengths), lengths, np.inf).argmin())
    growth = min(_GROWTH, sqrt(lengths[-1] / lengths[least]))
    if growth < 1.01:
        return nan
    return float(times[least + np.argmax(lengths[least:] >= growth * lengths[least])])


def _standard_error(values: Array) -> float:
    """One run's own scatter about a line says nothing of the next run."""
    return float(values.std(ddof=1)) / sqrt(len(values)) if len(values) > 1 else nan
