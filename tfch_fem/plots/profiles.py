"""The figure of fields along a straight line, at several times."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.io.results.run import Run
from tfch_fem.mesh.extents import box_around
from tfch_fem.mesh.lines import Section, along_segment
from tfch_fem.mesh.piece import Piece
from tfch_fem.plots.in_pieces import MAX_COLUMNS
from tfch_fem.plots.selection import (
    Folder,
    Names,
    chosen_fields,
    chosen_snapshots,
    loaded,
    run_labels,
    snapshot_with,
)
from tfch_fem.plots.style import (
    UserFigure,
    axis_label,
    line_style,
    mark_borders,
    name_for,
    require_width,
    time_label,
    without_latex,
    wrapped,
)

_PANEL_WIDTH, _PANEL_HEIGHT, _LEGEND_WIDTH = 4.2, 2.3, 1.4  # inches
_LABEL_LETTERS = 26  # fit beside a panel, or above it


@without_latex()
def plot_profiles(
    *runs: Folder,
    along: Sequence[Sequence[float] | float],
    times: Sequence[float] | None = None,
    field: Names = None,
    length_unit: str = "",
    time_unit: str = "",
    width: float | None = None,
) -> Figure:
    """Return a figure of the fields along a line, with a panel for each field and run.

    Each time has a curve. If there is only one time, the runs are overlaid.

    Args:
        runs: These are `Run`s, or their folders.
        along: These are the line's two ends, such as [[0, 0.5], [1, 0.5]], or [0, 1] in 1D.
        times, field, length_unit, time_unit, width: These are as for `plot_snapshots`.
    """
    require_width(width)
    shown, ends = loaded(runs), _ends_of(along)
    chosen = [list(dict.fromkeys(chosen_snapshots(run, times, MAX_COLUMNS))) for run in shown]
    fields, labels = chosen_fields(shown, field), run_labels(shown)
    are_overlaid = len(shown) > 1 and max(map(len, chosen)) == 1
    rows, across = len(fields) or 1, 1 if are_overlaid else len(shown)
    size = width or _PANEL_WIDTH * across + _LEGEND_WIDTH, _PANEL_HEIGHT * rows + 0.5
    figure = UserFigure(size, layout="constrained")
    grid = figure.subplots(rows, across, sharex=True, sharey="row", squeeze=False)
    abscissa, limits = _abscissa(ends)
    for number, (run, indices, label) in enumerate(zip(shown, chosen, labels, strict=True)):
        column, label = grid[:, number % across], wrapped(label, _LABEL_LETTERS)
        for rank, index in enumerate(indices):
            piece = snapshot_with(run, index, fields)
            section = _section(run, piece, ends)
            time = time_label(run.times[index], time_unit)
            colour = colormaps["viridis"](0.9 * rank / max(len(indices) - 1, 1))
            style = line_style(0) | {"color": colour, "label": time}
            if are_overlaid:
                style = line_style(number) | {"label": f"{label}, {time}"}
            for axes, values in zip(column, section.values.T, strict=True):
                axes.plot(np.interp(section.places, [0, 1], limits), values, **style)
        for axes, name in zip(column, piece.values, strict=True):
            axes.set_ylabel(wrapped(name_for([name]), _LABEL_LETTERS))
            axes.grid(visible=True, alpha=0.25)
            axes.margins(x=0)
            mark_borders(axes, np.interp(section.borders, [0, 1], limits))
        column[-1].set_xlabel(axis_label(abscissa, length_unit))
        if across > 1:
            column[0].set_title(label, fontsize="medium")
    _draw_legends(grid[0])
    return figure


def _draw_legends(panels: Array) -> None:
    """Draw a legend beside each panel, unless the next one has the same curves."""
    entries = [axes.get_legend_handles_labels()[1] for axes in panels]
    for axes, own, following in zip(panels, entries, [*entries[1:], None], strict=True):
        if own != following:
            place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + len(own) // 12}
            axes.legend(frameon=False, fontsize="small", handlelength=1.5, **place)


def _ends_of(along: Sequence[Sequence[float] | float]) -> Array:
    """Return a line's ends as two rows, each with as many coordinates as were given."""
    try:
        ends = np.array([np.atleast_1d(end) for end in along], dtype=float)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.shape not in ((2, 1), (2, 2), (2, 3)) or not np.isfinite(ends).all():
        raise InputError(f"along must be two points with the same number of coordinates: {along}")
    if np.array_equal(*ends):
        raise InputError("the two points of along are the same: give a line's two ends")
    return ends


def _abscissa(ends: Array) -> tuple[str, Array]:
    """Return the name and the limits of the one coordinate that varies, or else of the distance."""
    (varying,) = np.nonzero(ends[0] != ends[1])
    if len(varying) == 1:
        return "xyz"[varying[0]], ends[:, varying[0]]
    return "distance along the line", np.array([0, np.linalg.norm(ends[1] - ends[0])])


def _section(run: Run, piece: Piece, ends: Array) -> Section:
    box = box_around(piece.points)
    dimension = int(np.flatnonzero(box.any(axis=0))[-1]) + 1
    if ends.shape[1] != dimension:
        raise InputError(f"{run.folder} is in {dimension}D: give along {dimension} coordinate(s)")
    section = along_segment(piece, np.pad(ends, [(0, 0), (0, 3 - dimension)]))
    if not len(section.places):
        spans = (f"{'xyz'[a]} from {box[0, a]:g} to {box[1, a]:g}" for a in range(dimension))
        raise InputError(
            f"the line does not run through the cells of {run.folder}, which have "
            f"{', '.join(spans)}: move its ends"
        )
    return section
