"""A grid of snapshots, in which each field has a row of panels with its own colour bar."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.colorbar import make_axes
from matplotlib.figure import FigureBase
from matplotlib.font_manager import FontProperties

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.io.results.run import Run
from tfch_fem.mesh.cells import dimension_of
from tfch_fem.plots.inks import Inks, alike_fields
from tfch_fem.plots.scale_bars import draw_scale_bar
from tfch_fem.plots.selection import matching, snapshot_with
from tfch_fem.plots.style import axis_label, name_for, wrapped
from tfch_fem.plots.ticks import text_width
from tfch_fem.plots.views import Colouring, Picture, View, colour_scale
from tfch_fem.support.units import Units

PANEL_WIDTH, MARGINS = 2.3, 1.2  # inches. The margins hold the rows' labels and the colour bars
_BAR_WIDTH, _BAR_SHARE = 0.13, 0.9  # in inches, and of its rows' height, which keeps two bars apart
_NEAR_A_TICK = 0.01  # of a colour bar's length, which hardly changes the colours
_MAX_ROWS = 6  # more fields than this would not fit on a page, each in a row of its own


@dataclass(frozen=True)
class SnapshotOptions:
    """How snapshots are drawn. The attributes are the arguments of `plot_snapshots`."""

    cut: str = "z"
    mesh: bool = False
    combine: bool | None = None
    colours: str = "RdBu_r"
    scale_bar: bool | float = False
    units: Units = field(default_factory=Units)

    def view(self, run: Run, index: int, fields: Sequence[str]) -> View:
        piece = snapshot_with(run, index, fields)
        if self.mesh and piece.cell_type not in ("triangle", "tetra"):
            raise InputError(f"mesh is for triangles and tetrahedra, which {run.folder} lacks")
        return View(piece, self.cut, list(piece.values), self.mesh)

    def require_use(self, runs: Sequence[Run]) -> None:
        """Raise InputError if no run has the dimension that a slice or a scale bar needs."""
        dimensions = (dimension_of(run.snapshot().cell_type) for run in runs)
        is_sliced = self.cut not in ("z", "outside")
        if is_sliced and all(each < 3 for each in dimensions):
            raise InputError(
                f"the slice '{self.cut}' is for a solid, and no run is one: leave it out"
            )
        if not is_sliced and self.scale_bar and all(each < 2 for each in dimensions):
            raise InputError("a run in 1D is drawn with an x axis: leave out the scale bar")


class Strip(NamedTuple):
    """Snapshots that stand side by side, with their titles, and one label for them all."""

    label: str
    views: Sequence[View | Picture]
    titles: Sequence[str]


class Layer(NamedTuple):
    """The columns of the views' values that one panel shows, and their colouring."""

    columns: list[int]
    scale: Colouring


def layers_for(
    run: Run, fields: Sequence[str], values: Array, options: SnapshotOptions, are_named: bool
) -> list[Layer]:
    """Share the fields among panels, with colours that span their values at [point, field].

    Fields that `are_named` by the user share a panel only if the options say so.
    """
    colours = matching(options.colours, colormaps, "one of Matplotlib's colour maps")
    finite = [each[np.isfinite(each)] for each in values.T]
    ranges = [_rounded(each.min(), each.max()) if len(each) else (0, 0) for each in finite]
    single = [Layer([i], colour_scale(low, high, colours)) for i, (low, high) in enumerate(ranges)]
    if options.combine is False or len(fields) == 1 or (are_named and not options.combine):
        return single
    shared = list(range(len(fields)))
    if options.combine is None:
        tables = run.case.get("fields", {})
        kinds = [tables.get(name, {}).get("conserved", True) for name in fields]
        shared = alike_fields(values, kinds, are_phases=True)
        if len(fields) - len(shared) >= _MAX_ROWS:
            shared = alike_fields(values, kinds, are_phases=False)
        else:
            peak = float(np.median([np.abs(ranges[index]).max() for index in shared]))
            ranges = [(0, peak)] * len(fields)
        if len(shared) == 1:
            return single
    limits = np.array([single[index].scale.get_clim() for index in shared])
    span = limits.min(), limits.max()
    inks = Layer(shared, Inks({fields[index]: ranges[index] for index in shared}, span))
    # Two fields may exclude each other by chance, so they keep their own rows too.
    is_certain = options.combine or len(shared) > 2
    return [inks, *(each for each in single if not (is_certain and each.columns[0] in shared))]


def draw_panels(
    figure: FigureBase,
    strips: Sequence[Strip],
    layers: Sequence[Layer],
    options: SnapshotOptions,
    panel_width: float,
    tallest: float = np.inf,
) -> float:
    """Draw a row for each layer of each strip, and return the height in inches that suits them."""
    _require_room(strips, panel_width)
    line = rcParams["font.size"] / 72 * 1.4  # inches
    heights = [min(panel_width * max(v.aspect for v in each.views), tallest) for each in strips]
    count = max(len(strip.views) for strip in strips)
    grid = figure.subplots(
        len(layers) * len(strips), count, squeeze=False, height_ratios=heights * len(layers)
    )
    total = len(layers) * sum(heights)
    for layer, block in zip(layers, np.split(grid, len(layers)), strict=True):
        for strip, row, height in zip(strips, block, heights, strict=True):
            has_titles = layer is layers[0] or len(strips) > 1
            _draw_row(row, strip, layer, has_titles, options.units)
            label = wrapped(strip.label, _letters_in(height, line)) if has_titles else ""
            _label_row(row[0], label, strip.views[0], layer)
            lines = 0.7 + has_titles * (1.3 + strip.titles[0].count("\n"))
            total += line * (lines + 2.5 * strip.views[0].is_curve)
        _draw_key(figure, block, strips, layer, sum(heights), line)
    if options.scale_bar is not False:
        for strip, row in zip(strips, grid[-len(strips) :], strict=True):
            frame = None  # a further bar is needed wherever the domain changes
            for axes, view in zip(row, strip.views, strict=False):
                if not view.is_curve and (frame is None or _differ(frame, view.frame)):
                    draw_scale_bar(axes, options.scale_bar, options.units.length)
                frame = view.frame
            total += 1.7 * line
    return total


def _differ(frame: Array, other: Array) -> bool:
    """Return whether two frames differ in size by more than remeshing a curved boundary does."""
    return not np.allclose(np.diff(frame, axis=0), np.diff(other, axis=0), 1e-2, 0)


def _rounded(low: float, high: float) -> tuple[float, float]:
    """Return a range, with an end moved out if it falls just short of a tick, as 0.998 does."""
    if not high > low:
        return low, high
    step, ends = 10 ** np.floor(np.log10(high - low) - 0.2) / 2, np.array([low, high])
    outer = step * np.array([np.floor(low / step), np.ceil(high / step)])
    return tuple(np.where(abs(outer - ends) < _NEAR_A_TICK * (high - low), outer, ends))


def _require_room(strips: Sequence[Strip], panel_width: float) -> None:
    lines = (line for strip in strips for title in strip.titles for line in title.splitlines()[-1:])
    if max(text_width(line, FontProperties()) for line in lines) > 72 * panel_width:
        raise InputError(
            f"panels of {panel_width:.2g} inches are narrower than their titles: "
            "give fewer times, a greater width or a smaller font"
        )


def _draw_row(row: Array, strip: Strip, layer: Layer, has_titles: bool, units: Units) -> None:
    for axes, view, title in zip(row, strip.views, strip.titles, strict=False):
        view.draw(axes, layer.scale, layer.columns)
        height = None if view.is_curve else 1  # Matplotlib is slow to find the place for a title
        axes.set_title(title if has_titles else "", fontsize="medium", y=height)
        if view.is_curve:
            axes.set_xlabel(axis_label("x", units.length))
            axes.tick_params(labelleft=axes is row[0] or not strip.views[0].is_curve)
    for axes in row[len(strip.views) :]:
        axes.set_axis_off()


def _letters_in(length: float, line: float) -> int:
    """Return how many letters fit in a `length`, if a `line` of them is so high."""
    return max(int(2.2 * length / line), 8)


def _label_row(axes: Axes, label: str, view: View | Picture, layer: Layer) -> None:
    if view.is_curve:
        name = "" if isinstance(layer.scale, Inks) else name_for([view.fields[layer.columns[0]]])
        axes.set_ylabel("\n".join(filter(None, [label, name])))
    elif label:
        axes.text(-0.04, 0.5, label, rotation=90, ha="right", va="center", transform=axes.transAxes)


def _draw_key(
    figure: FigureBase,
    block: Array,
    strips: Sequence[Strip],
    layer: Layer,
    height: float,
    line: float,
) -> None:
    """Draw a layer's colour bar or legend beside its `block` of axes, which is `height` high."""
    views = [view for strip in strips for view in strip.views]
    shape: dict[str, Any] = {"aspect": _BAR_SHARE * height / _BAR_WIDTH, "shrink": _BAR_SHARE}
    shape |= {"pad": 0.06 / block.shape[1], "panchor": False}
    if isinstance(layer.scale, Inks):
        key, _ = make_axes(block, **shape)  # so that it stands in line with the colour bars
        key.set_axis_off()
        key.legend(
            handles=layer.scale.legend(),
            loc="center left",
            borderaxespad=0,
            borderpad=0,
            ncols=ceil(len(layer.columns) / max(height // line, 1)),
            frameon=False,
            fontsize="small",
            handlelength=1,
            columnspacing=1,
        )
    elif not all(view.is_curve for view in views):
        name = name_for(list(dict.fromkeys(view.fields[layer.columns[0]] for view in views)))
        label = wrapped(name, _letters_in(height, line))
        figure.colorbar(layer.scale, ax=block, label=label, **shape)
