"""The summary that a run draws of itself."""

from collections.abc import Mapping
from math import ceil
from typing import Any

from matplotlib.figure import Figure

from tfch_fem.io.results.run import Run, adapts, field_names
from tfch_fem.plots.curves import Chart, draw_charts, own_columns, usual_charts
from tfch_fem.plots.panels import SnapshotOptions
from tfch_fem.plots.pixels import Raster
from tfch_fem.plots.selection import run_labels
from tfch_fem.plots.snapshots import draw_snapshots
from tfch_fem.plots.style import FileFigure, default_style
from tfch_fem.plots.views import Picture
from tfch_fem.support.units import Units

_WIDTH, _CHART_HEIGHT, _TALLEST_PANEL = 12, 2.7, 3.2  # inches
_ACROSS = 4  # charts in a row
_MAX_CHARTS = 24  # more would take longer to draw than a short run takes


@default_style()
def plot_summary(run: Run, rasters: Mapping[int, Raster], shown: str) -> Figure:
    """Return a run's summary figure, with its snapshots above its curves.

    The snapshots that `rasters` has are already drawn, and are not read. `shown` names their first
    field.
    """
    pictures = {i: Picture(raster, field_names(run) or [shown]) for i, raster in rasters.items()}
    own = [Chart([name]) for name in own_columns([run])]
    charts = [each for each in usual_charts([run]) if each.columns[0] in ("energy", "dt", "mass")]
    charts = [each for each in charts if not own or each != Chart(["energy"], "allowed")]
    charts = (charts + own)[:_MAX_CHARTS]
    figure = FileFigure(layout="constrained")
    halves = figure.add_gridspec(2, 1)
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    options = SnapshotOptions("z" if adapts(run) else "outside", adapts(run))
    page: dict[str, Any] = {"width": _WIDTH, "tallest": _TALLEST_PANEL, "pictures": pictures}
    _, height = draw_snapshots(top, [run], run_labels([run]), options, **page)
    draw_charts(bottom, _ACROSS, [run], charts, Units())
    heights = height, _CHART_HEIGHT * ceil(len(charts) / _ACROSS)
    halves.set_height_ratios(heights)
    figure.set_size_inches(_WIDTH, sum(heights))
    return figure
