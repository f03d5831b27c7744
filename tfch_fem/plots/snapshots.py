"""The figure of runs' snapshots. It is drawn without pyplot, so it needs no screen."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure, FigureBase

from tfch_fem.io.results.run import Run
from tfch_fem.plots.in_pieces import MAX_COLUMNS
from tfch_fem.plots.panels import (
    MARGINS,
    PANEL_WIDTH,
    SnapshotOptions,
    Strip,
    draw_panels,
    layers_for,
)
from tfch_fem.plots.selection import (
    Folder,
    Names,
    chosen_fields,
    chosen_snapshots,
    loaded,
    run_labels,
)
from tfch_fem.plots.style import (
    FileFigure,
    UserFigure,
    default_style,
    plain_text,
    require_width,
    time_label,
    without_latex,
)
from tfch_fem.plots.views import Picture
from tfch_fem.support.units import Units

_NARROWEST_PANEL = 1.15  # inches, which hold any time's label


@without_latex()
def plot_snapshots(
    *runs: Folder,
    times: Sequence[float] | None = None,
    cut: str = "z",
    field: Names = None,
    mesh: bool = False,
    combine: bool | None = None,
    colours: str = "RdBu_r",
    scale_bar: bool | float = False,
    length_unit: str = "",
    time_unit: str = "",
    width: float | None = None,
) -> Figure:
    """Return a figure with a row of snapshots for each field and run. By default a row has six.

    Args:
        runs: These are `Run`s, or their folders.
        times: The snapshots nearest to these times are shown.
        cut: A solid is halved by "z", cut there by "x=0.25", and left whole by "outside".
        field: This is a name or a list of names, of any scalars in the snapshots, such as "mu", or
            of components, such as "stress_xy". By default the model's fields are shown.
        mesh: If true, the lines between the nodes of triangles or tetrahedra are drawn.
        combine: If true, the fields share one panel, in which each has a colour. If false, each
            has its own. By default, only phases or grains that were not named share one.
        colours: This is the name of one of Matplotlib's colour maps.
        scale_bar: This is the length of a scale bar, or True for a round length.
        length_unit, time_unit: These are the names of the case's units, for the labels.
        width: This is the figure's width in inches.
    """
    require_width(width)
    options = SnapshotOptions(cut, mesh, combine, colours, scale_bar, Units(time_unit, length_unit))
    figure, shown = UserFigure(layout="constrained"), loaded(runs)
    labels = run_labels(shown) if len(shown) > 1 else [""]
    figure.set_size_inches(draw_snapshots(figure, shown, labels, options, times, field, width))
    return figure


@default_style()
def plot_labelled_snapshots(runs: Sequence[Run], labels: Sequence[str]) -> Figure:
    """Return the figure of `plot_snapshots` in the default style, with these labels on its rows."""
    figure = FileFigure(layout="constrained")
    plain = [plain_text(label).replace(", ", "\n") for label in labels]
    figure.set_size_inches(draw_snapshots(figure, runs, plain, SnapshotOptions()))
    return figure


def draw_snapshots(
    figure: FigureBase,
    runs: Sequence[Run],
    labels: Sequence[str],
    options: SnapshotOptions,
    times: Sequence[float] | None = None,
    field: Names = None,
    width: float | None = None,
    pictures: Mapping[int, Picture] | None = None,
    tallest: float = np.inf,
) -> tuple[float, float]:
    """Draw the runs' snapshots, and return the size in inches that suits them.

    The snapshots whose indices are in `pictures` are already drawn, and are not read. No panel is
    higher than `tallest` inches.
    """
    most = (
        int(np.clip((width - MARGINS) / _NARROWEST_PANEL, 1, MAX_COLUMNS)) if width else MAX_COLUMNS
    )
    chosen = [chosen_snapshots(run, times, most) for run in runs]
    options.require_use(runs)
    fields, strips = chosen_fields(runs, field), []
    for run, indices, label in zip(runs, chosen, labels, strict=True):
        views = [(pictures or {}).get(i) or options.view(run, i, fields) for i in indices]
        titles = [time_label(run.times[index], options.units.time) for index in indices]
        strips.append(Strip(label, views, titles))
    values = np.concatenate([view.values for strip in strips for view in strip.views])
    layers = layers_for(runs[0], strips[0].views[0].fields, values, options, bool(field))
    count = max(map(len, chosen))
    width = width or PANEL_WIDTH * count + MARGINS
    return width, draw_panels(figure, strips, layers, options, (width - MARGINS) / count, tallest)
