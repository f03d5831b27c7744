"""An animation of runs' snapshots, as a GIF."""

import io
from collections.abc import Iterator, Sequence
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
from PIL import Image

from tfch_fem.arrays import evenly_spread
from tfch_fem.errors import require_positive
from tfch_fem.io.results.reports import write_picture
from tfch_fem.io.results.run import Run
from tfch_fem.plots.panels import MARGINS, SnapshotOptions, Strip, draw_panels, layers_for
from tfch_fem.plots.selection import (
    Folder,
    Names,
    chosen_fields,
    chosen_snapshots,
    loaded,
    run_labels,
)
from tfch_fem.plots.style import FileFigure, default_style, time_label, wrapped
from tfch_fem.support.units import Units

FRAME_RATE = 8  # frames a second
_MAX_FRAMES = 300  # all of a GIF's frames are in memory until it is written
_KEPT_POINTS = 2000  # of each snapshot, which are enough to tell whether its fields are phases
_PANEL_WIDTH, _TITLE_LETTERS = 3.8, 22  # inches, and the letters that fit in half of them


def animate(
    *runs: Folder,
    path: str | PathLike[str],
    cut: str = "z",
    fps: float = FRAME_RATE,
    field: Names = None,
    mesh: bool = False,
    combine: bool | None = None,
    colours: str = "RdBu_r",
    scale_bar: bool | float = False,
    length_unit: str = "",
    time_unit: str = "",
) -> None:
    """Write a GIF of the runs side by side, with a frame for each snapshot of the first run.

    Args:
        runs: These are `Run`s, or their folders.
        path: The GIF is written to this file.
        fps: So many frames are shown each second.
        cut, field, mesh, combine, colours, scale_bar, length_unit, time_unit: These are as for
            `plot_snapshots`.
    """
    options = SnapshotOptions(cut, mesh, combine, colours, scale_bar, Units(time_unit, length_unit))
    write_picture(Path(path), partial(draw_animation, loaded(runs), field, options, fps))


@default_style()
def draw_animation(
    runs: Sequence[Run], field: Names, options: SnapshotOptions, fps: float, path: Path
) -> None:
    require_positive(fps=fps)
    times = [runs[0].times[index] for index in chosen_snapshots(runs[0], None, _MAX_FRAMES)]
    chosen = [chosen_snapshots(run, times, _MAX_FRAMES) for run in runs]
    options.require_use(runs)
    fields = chosen_fields(runs, field)
    labels = [f"{wrapped(label, _TITLE_LETTERS)}\n" * (len(runs) > 1) for label in run_labels(runs)]

    def strips() -> Iterator[Strip]:
        """Yield each frame's snapshots. They are read again each time, to spare the memory."""
        for indices in zip(*chosen, strict=True):
            shown = list(zip(runs, indices, labels, strict=True))
            views = [options.view(run, index, fields) for run, index, _ in shown]
            titles = [
                label + time_label(run.times[i], options.units.time) for run, i, label in shown
            ]
            yield Strip("", views, titles)

    samples = []
    for view in (view for strip in strips() for view in strip.views):
        samples += [view.values[evenly_spread(len(view.values), _KEPT_POINTS)]]
        samples += [np.array([np.fmin.reduce(view.values), np.fmax.reduce(view.values)])]
    layers = layers_for(runs[0], view.fields, np.concatenate(samples), options, bool(field))
    panel_width = _PANEL_WIDTH / np.clip(len(layers) / 2, 1, 2)  # so that a screen holds the rows
    frames: list[Image.Image] = []
    for strip in strips():
        figure = FileFigure(layout="constrained")
        height = draw_panels(figure, [strip], layers, options, panel_width)
        if not frames:
            size = panel_width * len(runs) + MARGINS, height
        figure.set_size_inches(size)
        figure.savefig(picture := io.BytesIO(), dpi=90)
        frames.append(Image.open(picture).convert("RGB"))
    frames[0].save(
        path, "GIF", save_all=True, append_images=frames[1:], duration=1000 / fps, loop=0
    )
