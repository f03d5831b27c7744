"""The figures' style, which no matplotlibrc changes, and the escaping of users' names in them."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.plots.ticks import number_text, space_ticks
from tfch_fem.support.units import labelled

# The user's own fonts may be the only ones that have the letters of their names.
_LEFT_TO_THE_USER = "backend", "interactive", "font.family", "font.serif", "font.sans-serif"
_PRINT_RESOLUTION = 300  # dots an inch, which is what journals ask of the pictures in a figure
_WIDTHS = 2, 50  # inches. Less leaves no room beside the labels, and more is likely millimetres


@contextmanager
def default_style() -> Iterator[None]:
    """Use Matplotlib's defaults, as every picture that we write to a file does."""
    defaults = matplotlib.rcParamsDefault
    with matplotlib.rc_context({k: defaults[k] for k in defaults if k not in _LEFT_TO_THE_USER}):
        yield


@contextmanager
def without_latex() -> Iterator[None]:
    """Use the user's style, but not LaTeX, which can set neither Greek letters nor every name."""
    with matplotlib.rc_context({"text.usetex": False, "text.parse_math": True}):
        yield


class _SpacedFigure(Figure):
    """A figure whose tick labels do not collide, and whose text stays text in a vector format."""

    @without_latex()  # ticks are made only as they are drawn
    def draw(self, renderer: RendererBase) -> None:
        for axes in self.axes:
            space_ticks(axes.xaxis)
            space_ticks(axes.yaxis)
        super().draw(renderer)

    def savefig(self, fname: Any, **options: Any) -> None:
        is_vector = str(options.get("format") or fname).lower().endswith(("pdf", "svg"))
        if is_vector and matplotlib.rcParams["savefig.dpi"] == "figure":
            options.setdefault("dpi", _PRINT_RESOLUTION)
        with matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
            super().savefig(fname, **options)


class FileFigure(_SpacedFigure):
    """A figure that is built in the default style, and is saved in it later."""

    @default_style()
    def savefig(self, fname: Any, **options: Any) -> None:
        super().savefig(fname, **options)


class UserFigure(_SpacedFigure):
    """A figure that is returned to the user, who may restyle it, save it or show it."""

    def _repr_png_(self) -> bytes:
        """Return the figure as a PNG, since without pyplot a notebook would show only its size."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def plain_text(text: str) -> str:
    """Return a user's words so that Matplotlib shows them as they are, and not as a formula."""
    # A legend leaves out a label that starts with an underscore, so a space of no width goes first.
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")


def wrapped(label: str, width: int) -> str:
    """Break the long lines of a `plain_text`, at spaces if possible, to leave the axes room."""
    line = rf"(?:\\\$|(?!\\\$).){{1,{width}}}"  # which keeps an escaped dollar sign whole
    return "\n".join(each.rstrip() for each in re.findall(rf"{line}(?: |$)|{line}", label, re.M))


def shade_spread(axes: Axes, times: Array, curves: Array, colour: str) -> None:
    """Shade one standard deviation to either side of the mean, if there are several curves."""
    if len(curves) > 1:
        mean, spread = curves.mean(axis=0), curves.std(axis=0, ddof=1)
        axes.fill_between(times, mean - spread, mean + spread, color=colour, alpha=0.25, lw=0)


def mark_borders(axes: Axes, places: Array) -> None:
    """Draw a vertical line wherever curves pass from one region of the mesh to another."""
    if len(places):
        style: dict[str, Any] = {"colors": "0.4", "linewidths": 0.8, "linestyles": ":"}
        axes.vlines(places, 0, 1, transform=axes.get_xaxis_transform(), gid="borders", **style)


def axis_label(name: str, unit: str) -> str:
    return plain_text(labelled(name, unit))


def time_label(time: float, unit: str) -> str:
    return plain_text(f"t = {number_text(time)} {unit}".rstrip())


def name_for(fields: Sequence[str]) -> str:
    """Return the label of these fields, as plain text. It has φ for phi, and μ for mu."""
    return plain_text(", ".join({"phi": "φ", "mu": "μ"}.get(field, field) for field in fields))


def require_width(width: float | None) -> None:
    if width is not None and not _WIDTHS[0] <= width <= _WIDTHS[1]:
        raise InputError(f"width must be from {_WIDTHS[0]} to {_WIDTHS[1]} inches, not {width:g}")


def line_style(number: int) -> dict[str, Any]:
    """Return the style of one of several curves, which differ in dashes too, for print in grey."""
    dashes = ("-", "--", "-.", ":")[(number + number // 20) % 4]
    return {"color": f"C{number}", "linestyle": dashes, "linewidth": 1.3}
