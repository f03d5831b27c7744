"""Draws all the pictures of one or more runs, as `tfch plot` does."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import matplotlib

from tfch_fem.errors import InputError
from tfch_fem.io.results.reports import write_picture
from tfch_fem.plots.animation import FRAME_RATE, draw_animation
from tfch_fem.plots.curves import plot_curves
from tfch_fem.plots.panels import SnapshotOptions
from tfch_fem.plots.patterns import plot_measures
from tfch_fem.plots.profiles import plot_profiles
from tfch_fem.plots.selection import loaded, run_labels
from tfch_fem.plots.snapshots import plot_snapshots
from tfch_fem.plots.style import default_style
from tfch_fem.studies.measuring import measure_run

_FORMATS = ("png", "pdf", "svg")
# Snapshots in the picture of the structure, to keep it quick. `tfch measure` takes them all.
_MAX_MEASURED = 16
_PRINTED_FONT_SIZE = 8  # points, as journals ask of a figure at its final width


@default_style()
def plot(
    folders: Sequence[Path],
    target: Path,
    options: SnapshotOptions,
    *,
    times: Sequence[float] | None = None,
    field: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    window: tuple[float, float] | None = None,
    log: str | None = None,
    along: Sequence[Sequence[float]] | None = None,
    width: float | None = None,
    gif: bool = True,
    suffix: str = "png",
    dpi: int | None = None,
) -> None:
    """Write the runs' snapshots, curves and structure into `target`.

    Profiles are written too if `along` is given, and an animation if `gif` is true.
    """
    if (suffix := suffix.lower().lstrip(".")) not in _FORMATS:
        raise InputError(f"--format must be one of {', '.join(_FORMATS)}, not {suffix}")
    if width:
        matplotlib.rcParams["font.size"] = _PRINTED_FONT_SIZE
    runs, drawn = loaded(folders), vars(options).copy()
    units = drawn.pop("units")
    page = {"length_unit": units.length, "time_unit": units.time, "width": width}
    figures = {
        "snapshots": plot_snapshots(*runs, times=times, field=field, **drawn, **page),
        "curves": plot_curves(*runs, columns=columns, window=window, log=log, **page),
    }
    if along:
        figures["profiles"] = plot_profiles(*runs, along=along, times=times, field=field, **page)
    measures = [measure_run(run, most=_MAX_MEASURED) for run in runs]
    figures["structure"] = plot_measures(measures, run_labels(runs), units=units)
    dpi = dpi or (200 if suffix == "png" else 300)
    pictures = {f"{name}.{suffix}": partial(f.savefig, dpi=dpi) for name, f in figures.items()}
    if gif:
        pictures["animation.gif"] = partial(draw_animation, runs, field, options, FRAME_RATE)
    of_a_run = [folder.resolve() for folder in folders] == [target.resolve()]
    for name, draw in pictures.items():
        write_picture(target / name, draw, of_a_run)
        print(f"wrote {target / name}")
