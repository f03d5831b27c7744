"""The overlaid curves of a sweep."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil, isfinite
from pathlib import Path

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.plots.curves import Chart, set_scales
from tfch_fem.plots.style import FileFigure, default_style, plain_text, shade_spread
from tfch_fem.plots.ticks import plain_log_axes

_MAX_LABELS = 12  # a longer legend would cover the curves


@dataclass(frozen=True)
class Ensemble:
    """The runs that differ only by their seed. Each has a row of `energies` and of `lengths`."""

    label: str
    times: Array
    energies: Array
    lengths: Array
    begun: int
    """The index of the first of the `times` at which there is something to see."""
    formed: int
    """The index from which there are two phases, so that the length has a meaning."""
    window: tuple[float, float]
    coarsening: tuple[float, float]
    """The exponent of the length over the window, and its standard error."""
    decay: tuple[float, float]
    """The exponent of the energy over the window, and its standard error."""
    why_no_exponent: str
    """The reason why the length has no exponent. It is empty if there is one."""
    columns: dict[str, Array] = field(default_factory=dict)
    """The runs' own columns at the `times`, each with a row for each run."""


def exponent_text(exponent: tuple[float, float]) -> str:
    value, error = exponent
    return f"{value:.3f} ± {error:.3f}" if isfinite(error) else f"{value:.3f}"


@default_style()
def draw_sweep(ensembles: Sequence[Ensemble], path: Path) -> None:
    names = list(dict.fromkeys(name for each in ensembles for name in each.columns))
    rows = 1 + ceil(len(names) / 2)
    figure = FileFigure((11, 1 + 3.4 * rows), layout="constrained")
    energy, length, *others = (figure.add_subplot(rows, 2, 1 + i) for i in range(2 + len(names)))
    for index, each in enumerate(ensembles):
        colour, label = f"C{index % 10}", plain_text(each.label) or "all seeds"
        first = each.begun
        formed = max(first, each.formed) if each.formed < len(each.times) else first
        for axes, curves, exponent, start in (
            (energy, each.energies, each.decay, first),
            (length, each.lengths, each.coarsening, formed),
        ):
            times = each.times[start:]
            values = np.where(np.isfinite(curves), curves, np.nan)[:, start:]
            mean, name = values.mean(axis=0), label
            shade_spread(axes, times, values, colour)
            inside = (each.window[0] <= times) & (times <= each.window[1])
            if isfinite(exponent[0]) and inside.any():
                line = times[inside] ** exponent[0]
                line *= np.exp(np.log(mean[inside] / line).mean())
                axes.plot(times[inside], line, "k:", lw=1)
                name = f"{label}: exponent {exponent_text(exponent)}"
            axes.plot(times, mean, color=colour, label=name, lw=1.3)
        for name, curves in each.columns.items():
            shade_spread(axes := others[names.index(name)], each.times, curves, colour)
            axes.plot(each.times, curves.mean(axis=0), color=colour, lw=1.3)
    for axes, name in zip(others, names, strict=True):
        axes.set(xlabel="t", ylabel=plain_text(name))
        axes.grid(alpha=0.25)
        set_scales(axes, Chart([name]))
    for axes, title in ((energy, "energy"), (length, "characteristic length")):
        axes.set(xlabel="t", ylabel=title)
        axes.grid(alpha=0.25)
        plain_log_axes(axes)
        if len(ensembles) <= _MAX_LABELS:
            axes.legend(frameon=False, fontsize=8)
    if any(len(each.energies) > 1 for each in ensembles):
        energy.set_title("means over the seeds, ± one standard deviation", loc="left", fontsize=9)
    figure.savefig(path, dpi=130)
