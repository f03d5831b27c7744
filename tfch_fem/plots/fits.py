"""The figure of a fit: the data, the fitted curves and the residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from textwrap import wrap

import numpy as np
from matplotlib.axes import Axes

from tfch_fem.arrays import Array
from tfch_fem.plots.style import FileFigure, axis_label, default_style, plain_text, shade_spread
from tfch_fem.plots.ticks import plain_log_axes

_LETTERS_AN_INCH, _LINE_HEIGHT = 14, 0.17  # for text of 9 to 10 points; the height is in inches


@dataclass(frozen=True)
class FittedCurve:
    """One measured quantity against time, with the model's fit to it."""

    name: str
    times: Array
    values: Array
    errors: Array | None
    fitted: Array
    """The model's values, indexed [seed, time]."""
    residuals: Array


@dataclass(frozen=True)
class Profile:
    """The profile likelihood of α: the least χ² at each α, minus the least of all."""

    alphas: Array
    misfits: Array


@default_style()
def draw_fit(
    curves: Sequence[FittedCurve],
    units: dict[str, str],
    headline: Sequence[str],
    warnings: Sequence[str],
    profile: Profile | None,
    path: Path,
) -> None:
    columns = len(curves) + (profile is not None)
    width = max(4.8 * columns, 8)
    letters = int(_LETTERS_AN_INCH * width)
    title = [""]
    for part in (line for each in headline for line in wrap(each, int(0.9 * letters))):
        if title[-1].endswith(".") or len(title[-1]) + len(part) > 0.85 * letters:
            title.append("")
        title[-1] += f",   {part}" if title[-1] else part
    notes = [line for each in warnings for line in wrap(f"Warning: {each}.", letters)]
    figure = FileFigure(
        (width, 5.2 + _LINE_HEIGHT * (len(title) + len(notes))), layout="constrained"
    )
    grid = figure.add_gridspec(2, columns, height_ratios=[2.4, 1])
    for index, curve in enumerate(curves):
        above = figure.add_subplot(grid[0, index])
        _draw_curve(above, figure.add_subplot(grid[1, index], sharex=above), curve, units)
    figure.axes[0].legend(frameon=False)
    if profile is not None:
        _draw_profile(figure.add_subplot(grid[:, -1]), profile)
    figure.suptitle(plain_text("\n".join(title).strip()), fontsize=10, x=0.02, ha="left")
    if notes:
        text = plain_text("\n".join(notes))
        figure.supxlabel(text, fontsize=9, color="firebrick", x=0.02, ha="left")
    figure.savefig(path, dpi=130)


def _draw_curve(above: Axes, below: Axes, curve: FittedCurve, units: dict[str, str]) -> None:
    times, mean = curve.times, curve.fitted.mean(axis=0)
    shade_spread(above, times, curve.fitted, "C1")
    above.plot(times, mean, "C1", label="fit")
    above.errorbar(times, curve.values, curve.errors, fmt="C0o", ms=3, lw=0.8, label="data")
    above.set_ylabel(axis_label(curve.name.replace("_", " "), units.get(curve.name, "")))
    plain_log_axes(above)
    above.tick_params(which="both", labelbottom=False)
    later = times[times > 0]
    if times.min() == 0 and later.max() > 30 * later.min():
        above.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(later.min())), linscale=0.4)
    has_errors = curve.errors is not None
    below.axhline(0, color="C1", lw=1)
    below.plot(times, -curve.residuals * (1 if has_errors else 100), "C0o", ms=3)
    below.set_xlabel(axis_label("t", units.get("time", "")))
    below.set_ylabel("data − fit, " + ("in σ" if has_errors else "%"))
    for axes in (above, below):
        axes.grid(alpha=0.25)


def _draw_profile(axes: Axes, profile: Profile) -> None:
    for level, label in ((1, "68%"), (4, "95%")):
        axes.axhline(level, color="grey", lw=0.8, ls=":")
        axes.text(0.01, level, label, fontsize=8, va="bottom", transform=axes.get_yaxis_transform())
    axes.plot(profile.alphas, np.minimum(profile.misfits, 100), "C1")
    axes.set(xlabel="α", ylabel="misfit above the best, as χ²", xlim=(0, 1), ylim=(0, 16))
