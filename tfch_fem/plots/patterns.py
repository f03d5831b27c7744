"""The picture of a pattern's measures."""

from collections.abc import Sequence
from math import ceil, pi

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from tfch_fem.arrays import evenly_spread
from tfch_fem.mesh.patterns.series import Measures, Micrograph
from tfch_fem.plots.style import FileFigure, axis_label, default_style, plain_text, time_label
from tfch_fem.plots.ticks import plain_log_axes
from tfch_fem.support.units import Units

# More curves or images than these could not be told apart, so an evenly spread subset is shown.
_MAX_CURVES, _MAX_IMAGES, _IMAGES_IN_A_ROW = 8, 48, 6
_FIGURE_WIDTH, _ROW_HEIGHT = 13, 3.2  # inches
_SHOWN_PIXELS = 600  # along an image's side, which is more than its panel can display


@default_style()
def plot_measures(
    series: Sequence[Measures],
    labels: Sequence[str],
    micrographs: Sequence[Micrograph] = (),
    units: Units | None = None,
) -> Figure:
    """Return a figure with a row for each series, below a gallery of any `micrographs`.

    A row shows S(k), its scaling collapse, the two lengths, and the number of droplets.
    """
    units, height = units or Units(), _ROW_HEIGHT * len(series)
    figure = FileFigure((_FIGURE_WIDTH, height), layout="constrained")
    below: FigureBase = figure
    if shown := [micrographs[index] for index in evenly_spread(len(micrographs), _MAX_IMAGES)]:
        rows, (across, up, *_) = ceil(len(shown) / _IMAGES_IN_A_ROW), (*shown[0].greys.shape, 0)
        gallery = rows * (0.8 + 1.75 * float(np.clip(up / across, 0.5, 1.5))) + 0.4
        figure.set_size_inches(_FIGURE_WIDTH, height + gallery)
        above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=[gallery, height])[:, 0]
        _draw_gallery(above, rows, shown, units, len(micrographs))
    grid = below.subplots(len(series), 4, squeeze=False)
    for (plain, scaled, lengths, counts), measures, label in zip(grid, series, labels, strict=True):
        _draw_structure(plain, scaled, measures, units)
        plain.set_title(label, loc="left", fontsize=10)
        table = measures.table
        later = table["time"] > 0 if np.count_nonzero(table["time"]) > 1 else slice(None)
        times = table["time"][later]
        lengths.plot(times, table["structure_length"][later], "o-", ms=3, label="2π/k₁")
        lengths.plot(times, table["mean_drop_radius"][later], "s-", ms=3, label="mean drop radius")
        lengths.set_ylabel(axis_label("length", units.length))
        lengths.legend(frameon=False, fontsize=8)
        counts.plot(times, table["drop_count"][later], "o-", ms=3)
        counts.set_ylabel(f"drops of the {measures.phase} phase")
        for axes in (lengths, counts):
            axes.set_xlabel(axis_label("t", units.time))
            plain_log_axes(axes)
        if not table["drop_count"].max() > 30:
            counts.set(yscale="linear", ylim=(0, 1.05 * table["drop_count"][later].max() + 0.5))
            counts.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _draw_gallery(
    figure: FigureBase, rows: int, shown: Sequence[Micrograph], units: Units, total: int
) -> None:
    panels = figure.subplots(rows, min(len(shown), _IMAGES_IN_A_ROW), squeeze=False).ravel()
    for axes, each in zip(panels, shown, strict=False):
        _draw_micrograph(axes, each)
        name = each.name if len(each.name) < 30 else f"…{each.name[-28:]}"
        axes.set_title(f"{plain_text(name)}\n{time_label(each.time, units.time)}", fontsize=8)
        axes.set_xlabel(axis_label("x", units.length), fontsize=7, labelpad=1)
        axes.tick_params(labelsize=7)
    for axes in panels[len(shown) :]:
        axes.set_axis_off()
    title = "The threshold's outline is orange, and what is taken for dust or lettering is blue"
    if len(shown) < total:
        title += f". These are {len(shown)} of {total} images"
    figure.suptitle(title, fontsize=9)


def _draw_micrograph(axes: Axes, image: Micrograph) -> None:
    """Draw an image with its threshold's outline. A stack is shown by its middle slice."""
    stride, size = ceil(max(image.greys.shape[:2]) / _SHOWN_PIXELS), image.field.spacing[0]
    every = slice(None, None, stride)
    part = (every, every, image.greys.shape[-1] // 2)[: image.greys.ndim]
    greys, phases = image.greys[part].T, image.field.values[part].T
    is_foreign = image.is_foreign[part].T
    if greys.ndim == 1:
        x = size * stride * (np.arange(len(greys)) + 0.5)
        axes.plot(x, greys, "k", lw=0.8)
        axes.plot(x, np.where(phases > 0, greys, np.nan), "C1", lw=0.8)
        return
    box = (0, size * image.greys.shape[0], 0, size * image.greys.shape[1])
    low, high = np.percentile(greys[~is_foreign] if not is_foreign.all() else greys, [0.5, 99.5])
    axes.imshow(greys, cmap="gray", vmin=low, vmax=high, origin="lower", extent=box)
    for values, colour in ((phases, "C1"), (is_foreign - 0.5, "deepskyblue")):
        if values.min() < 0 < values.max() and min(values.shape) > 1:
            axes.contour(values, [0], colors=colour, linewidths=0.5, origin="lower", extent=box)


def _draw_structure(plain: Axes, scaled: Axes, measures: Measures, units: Units) -> None:
    """Draw S(k) at several times, and k₁ᵈ S over the variance against k/k₁.

    The scaled curves coincide if the pattern coarsens self-similarly.
    """
    times = measures.table["time"]
    lengths = measures.table["structure_length"]
    d = measures.dimension
    (shown,) = np.nonzero(np.isfinite(lengths) & ((times > 0) | (len(times) < 3)))
    shown = shown[evenly_spread(len(shown), _MAX_CURVES)]
    for rank, index in enumerate(shown):
        k, factor = measures.wavenumbers[index], measures.structure_factors[index]
        if not factor.max() > 0:
            continue
        style = {"color": colormaps["viridis"](0.9 * rank / max(len(shown) - 1, 1)), "lw": 1.2}
        visible = np.where(factor > 1e-7 * factor.max(), factor, np.nan)
        ratios = k * lengths[index] / (2 * pi)
        label = time_label(times[index], units.time)
        plain.loglog(k, visible, ".-", ms=3, label=label, **style)
        total = np.sum(factor * ratios ** (d - 1)) * ratios[0]
        scaled.loglog(ratios, visible / total, ".-", ms=3, **style)
    plain.set_xlabel(axis_label("k", units.of("wavenumber", d)))
    plain.set_ylabel(axis_label("S(k)", units.of("structure_factor", d)))
    scaled.set(xlabel="k/k₁", ylabel=f"k₁{['', '²', '³'][d - 1]} S, normalised")
    if plain.lines:
        plain.legend(frameon=False, fontsize=7, loc="upper right", handlelength=1)
        scaled.set(xlim=(0.1, 10), ylim=(1e-5, 10))
