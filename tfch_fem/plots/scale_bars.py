"""A scale bar beneath a picture."""

from math import floor, log10
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from tfch_fem.errors import InputError, require_positive
from tfch_fem.plots.style import plain_text
from tfch_fem.plots.ticks import number_text

_LONGEST = 0.4  # of the picture's width, for a bar whose length is left to us
_DROP = 6  # points below the picture, where no colour can hide the bar
_METRES = {"m": 1, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "pm": 1e-12}


def draw_scale_bar(axes: Axes, length: float | bool, unit: str) -> None:
    """Draw a bar of this `length`, or of a round length if it is True."""
    left, right = axes.get_xlim()
    if length is True:
        longest = _LONGEST * (right - left) * (1 + 1e-9)
        decade = 10.0 ** floor(log10(longest))
        length = max(digit * decade for digit in (1, 2, 5) if digit * decade <= longest)
    require_positive(scale_bar=length)
    if length > (right - left) * (1 + 1e-9):
        raise InputError(
            f"a scale bar of {length:g} is longer than the picture's width of {right - left:g}: "
            "give a shorter one, in the case's own unit"
        )
    share = length / (right - left)
    below = axes.transAxes + ScaledTranslation(0, -_DROP / 72, axes.figure.dpi_scale_trans)
    style: dict[str, Any] = {
        "color": "black",
        "linewidth": 2.5,
        "solid_capstyle": "butt",
        "clip_on": False,
    }
    axes.add_artist(Line2D([0, share], [0, 0], transform=below, gid="scale-bar", **style))
    axes.annotate(
        _label(length, unit),
        (share / 2, 0),
        (0, -_DROP - 4),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="center",
        va="top",
    )


def _label(length: float, unit: str) -> str:
    """Return a length with its unit. One in metres gets the prefix that suits it."""
    if unit == "m":
        unit = next((name for name, size in _METRES.items() if length > 0.999 * size), "m")
        length /= _METRES[unit]
    return plain_text(f"{number_text(length)} {unit}".rstrip())
