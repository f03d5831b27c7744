"""The figure of runs' diagnostics against time."""

from collections.abc import Sequence
from itertools import product
from math import ceil
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.io.results.run import Run, field_names
from tfch_fem.model.columns import USUAL_COLUMNS
from tfch_fem.model.system import field_columns
from tfch_fem.plots.selection import Folder, loaded, matching, run_labels
from tfch_fem.plots.style import (
    UserFigure,
    axis_label,
    line_style,
    plain_text,
    require_width,
    without_latex,
    wrapped,
)
from tfch_fem.plots.ticks import plain_log_axes
from tfch_fem.support.units import Units

_PANEL_WIDTH, _NARROWEST_PANEL, _ASPECT = 11 / 3, 3.0, 0.8  # the widths are in inches
_LOG_AXES = "x", "y", "xy", "none"
_EARLY = 0.02  # what happens within this share of the time cannot be seen on a linear axis
_LABEL_LETTERS = 28  # fit beside a panel, or in its legend
_TITLES = {
    "dt": "step size",
    "characteristic_length": "characteristic length",
    "interface_area": "interface area",
}


class Chart(NamedTuple):
    """One panel of curves against time."""

    columns: Sequence[str]
    log: str | None = None
    """The logarithmic axes: one of `_LOG_AXES`, "allowed" for those that can be, or None for the
    time's if the curves need it."""
    change: str = ""
    """If this title is given, the curves show the change since the start."""


@without_latex()
def plot_curves(
    *runs: Folder,
    columns: str | Sequence[str | Sequence[str]] | None = None,
    window: tuple[float, float] | None = None,
    log: str | None = None,
    length_unit: str = "",
    time_unit: str = "",
    width: float | None = None,
) -> Figure:
    """Return a figure of the runs' diagnostics against time.

    By default it shows the energy on linear and log axes, the step size, the change in mass, the
    characteristic length, the interface area, and the runs' own columns.

    Args:
        runs: These are `Run`s, or their folders. Several are overlaid.
        columns: Each of these columns gets a panel. A list among them shares one.
        window: Only the times from the first of these to the second are shown.
        log: These axes are logarithmic: "x", "y", "xy" or "none". By default each panel chooses.
        length_unit, time_unit: These are the names of the case's units, for the labels.
        width: This is the figure's width in inches.
    """
    require_width(width)
    shown = loaded(runs)
    if columns:
        named = [columns] if isinstance(columns, str) else columns
        charts = [Chart(_columns_named(each, shown)) for each in named]
    else:
        charts = usual_charts(shown) + [Chart([name]) for name in own_columns(shown)]
    if log is not None:
        log = matching(log, _LOG_AXES, "a choice of logarithmic axes")
        distinct = {(tuple(chart.columns), chart.change): None for chart in charts}
        charts = [Chart(names, log, change) for names, change in distinct]
    across = 2 if len(charts) == 4 else min(len(charts), 3)
    across = min(across, max(int(width / _NARROWEST_PANEL), 1)) if width else across
    width = width or _PANEL_WIDTH * across
    height = _ASPECT * width / across * ceil(len(charts) / across)
    figure = UserFigure((width, height), layout="constrained")
    draw_charts(figure, across, shown, charts, Units(time_unit, length_unit), window)
    return figure


def usual_charts(runs: Sequence[Run]) -> list[Chart]:
    """Return the charts of the columns that every run has, but for those with no values."""
    names = field_names(runs[0])
    change = f"change in the mass of {names[0]}" if names else "change in mass, ∫φ − ∫φ₀"
    charts = [Chart(["energy"], "none"), Chart(["energy"], "allowed"), Chart(["dt"], "allowed")]
    charts += [Chart(["mass"], "none", change)]
    charts += [Chart([name], "allowed") for name in ("characteristic_length", "interface_area")]
    # A user's own weak form may have no energy.
    return [c for c in charts if any(np.isfinite(r.diagnostics[c.columns[0]]).any() for r in runs)]


def own_columns(runs: Sequence[Run]) -> list[str]:
    """Return the further columns that all the runs have, such as the user's own."""
    usual = {*USUAL_COLUMNS, *field_columns(field_names(runs[0])), "modified_energy"}
    own = [name for name in runs[0].diagnostics if name not in usual]
    return [name for name in own if all(name in run.diagnostics for run in runs)]


def draw_charts(
    figure: FigureBase,
    across: int,
    runs: Sequence[Run],
    charts: Sequence[Chart],
    units: Units,
    window: tuple[float, float] | None = None,
) -> None:
    """Draw the charts in rows of `across` panels, with the runs overlaid."""
    rows = [_rows_within(run, window) for run in runs]
    grid, labels = figure.add_gridspec(ceil(len(charts) / across), across), run_labels(runs)
    for index, chart in enumerate(charts):
        axes = figure.add_subplot(grid[index])
        is_shared = len(chart.columns) > 1
        curves = product(chart.columns, zip(runs, rows, labels, strict=True))
        for number, (name, (run, shown, label)) in enumerate(curves):
            times, values = run.diagnostics["time"], run.diagnostics[name]
            values = values - values[0] if chart.change else values
            if name == "dt" or chart.log == "allowed":  # the start has no step, and no logarithm
                shown = shown & (times > times[0])
            parts = [plain_text(name)] * is_shared + [label] * (len(runs) > 1 or not is_shared)
            label = wrapped(", ".join(parts), _LABEL_LETTERS)
            marker = "o" if shown.sum() == 1 else ""
            axes.plot(times[shown], values[shown], marker=marker, label=label, **line_style(number))
        unit = units.time if chart.columns == ["dt"] else ""
        unit = units.length if chart.columns == ["characteristic_length"] else unit
        title = chart.change or ", ".join(_TITLES.get(name, name) for name in chart.columns)
        axes.set_xlabel(axis_label("t", units.time))
        axes.set_ylabel(wrapped(axis_label(title, unit), _LABEL_LETTERS))
        axes.grid(alpha=0.25)
        set_scales(axes, chart)
        if is_shared or (len(runs) > 1 and index == 0):
            axes.legend(frameon=False, fontsize="small")


def _columns_named(names: str | Sequence[str], runs: Sequence[Run]) -> list[str]:
    """Return the columns in a list, or in a text in which commas separate them."""
    if isinstance(names, str):
        is_whole = names in runs[0].diagnostics
        names = [names] if is_whole else [name.strip() for name in names.split(",")]
    for run in runs:
        names = [matching(name, run.diagnostics, f"a column of {run.folder}") for name in names]
    if not names:
        raise InputError("a list among the columns is empty: leave it out")
    return list(names)


def _rows_within(run: Run, window: tuple[float, float] | None) -> np.ndarray:
    times = run.diagnostics["time"]
    if window is None:
        return np.ones(len(times), dtype=bool)
    if len(window) != 2 or not window[0] < window[1]:
        raise InputError(f"the window must be a start and a later end, not {window}")
    if not (rows := (window[0] <= times) & (times <= window[1])).any():
        raise InputError(
            f"{run.folder} has no step from t = {window[0]:g} to {window[1]:g}: widen the window. "
            f"The run spans {times[0]:g} to {times[-1]:g}"
        )
    return rows


def set_scales(axes: Axes, chart: Chart) -> None:
    """Make those of a chart's axes logarithmic that it asks for, once its curves are drawn."""
    curves = [np.asarray(line.get_xydata()) for line in axes.lines]
    if chart.log == "allowed":
        plain_log_axes(axes)
        return
    log = chart.log or ("x" if any(map(_changes_early, curves)) else "none")
    for axis, values in zip("xy", np.concatenate(curves).T, strict=True):
        if axis in log:
            if not np.any((values > 0) & np.isfinite(values)):
                name = "the time" if axis == "x" else chart.change or ", ".join(chart.columns)
                raise InputError(f"{name} is never positive, so its axis cannot be logarithmic")
            getattr(axes, f"set_{axis}scale")("log", nonpositive="mask")


def _changes_early(curve: Array) -> bool:
    """Return whether most of a curve's range is covered too soon to be seen on a linear axis."""
    times, values = curve[np.isfinite(curve[:, 1]) & (curve[:, 0] > 0)].T
    if len(times) < 3 or np.ptp(values) <= 1e-9 * abs(values).max():
        return False
    later = values[times > _EARLY * times[-1]]
    return bool(np.ptp(later) < np.ptp(values) / 2)
