"""Ticks whose labels never collide, on linear and logarithmic axes of any range and length."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import ceil, floor, log10
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from tfch_fem.arrays import Array

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PLAIN_POWERS = -4, 5  # a number strictly between these powers of ten is short without an exponent
_GAP = 0.9  # between labels, in units of the font's size. Closer ones read as one number
# Ticks are kept while an axis's length changes by less than this share, which the gaps absorb. New
# ones after a layout's last adjustment could have wider labels than it has left room for.
_SETTLED = 0.08
_MAX_TICKS, _MAX_DIVIDED_DECADES = 9, 3.5  # more would only clutter an axis, and are slow to draw
_DECADES_A_TICK = 1, 2, 3, 4, 5, 10, 20, 50, 100


def number_text(value: float, digits: int = 5, is_plain: bool | None = None) -> str:
    """Return a number as a journal prints it, such as 0.25, 2.5×10⁻⁷ or 10⁶.

    It has a power of ten if `is_plain` is false, and by default if it is very large or small.
    """
    mantissa, power = f"{value:.{digits - 1}e}".split("e")
    if not value or (_is_plain(value) if is_plain is None else is_plain):
        text = np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")
    else:
        text = re.sub(r"^(-?)1×", r"\1", f"{mantissa.rstrip('0').rstrip('.')}×{_power(power)}")
    return text.replace("-", "−")


@lru_cache(maxsize=4096)
def text_width(text: str, font: FontProperties) -> float:
    """Return the width of a line of plain text, in points."""
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]


def plain_log_axes(axes: Axes) -> None:
    """Make each axis logarithmic if its values are positive, and vary enough for that to show."""
    points = np.concatenate([np.empty((0, 2)), *(line.get_xydata() for line in axes.lines)])
    for values, set_scale in zip(points.T, (axes.set_xscale, axes.set_yscale), strict=True):
        values = values[np.isfinite(values)]
        if len(values) and values.min() > 0 and values.max() > 1.5 * values.min():
            set_scale("log")


def space_ticks(axis: Axis) -> None:
    """Give an axis ticks that fit its length, unless someone has chosen its ticks or labels."""
    usual, labels = axis.get_major_locator(), type(axis.get_major_formatter())
    if type(usual) is ticker.AutoLocator and labels is ticker.ScalarFormatter:
        axis.set_major_formatter(_LinearLabels())
    elif axis.isDefault_majloc and labels is ticker.LogFormatterSciNotation:
        axis.set_major_formatter(_LogLabels())
        if axis.get_scale() == "log" and axis.isDefault_minloc:
            axis.set_minor_locator(_MinorTicks(subs="auto"))
        axis.set_minor_formatter(ticker.NullFormatter())
    else:
        return
    axis.set_major_locator(_SpacedTicks(usual))


def _is_plain(value: float) -> bool:
    return not value or 10.0 ** _PLAIN_POWERS[0] < abs(value) < 10.0 ** _PLAIN_POWERS[1]


def _power(exponent: str) -> str:
    return "10" + str(int(exponent)).translate(_SUPERSCRIPTS)


class _LinearLabels(ticker.ScalarFormatter):
    """The labels of a linear axis, whose common factor is written as ×10⁻⁷ and not as 1e-7."""

    def __init__(self) -> None:
        super().__init__(useMathText=False, useLocale=False)
        self.set_powerlimits(_PLAIN_POWERS)

    def get_offset(self) -> str:
        text = super().get_offset().replace("−", "-")
        factor, sign, offset = re.findall(r"^(?:1e(-?\d+))?([-+]?)(.*)", text)[0]
        parts = [f"×{_power(factor)}"] if factor else []
        if offset:
            parts += ["−" if sign == "-" else "+", number_text(float(offset), 12)]
        return " ".join(parts)


class _LogLabels(ticker.Formatter):
    """The labels of a logarithmic axis, which are all plain numbers or all have powers of ten."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return number_text(x)

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        is_plain = all(map(_is_plain, values))
        return [number_text(value, 12, is_plain) for value in values]


class _MinorTicks(ticker.LogLocator):
    """The ticks within each decade, unless there are so many decades that they would merge."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        is_wide = abs(log10(vmax / vmin)) > _MAX_DIVIDED_DECADES
        return [] if is_wide else super().tick_values(vmin, vmax)


class _SpacedTicks(ticker.Locator):
    """The densest round ticks whose labels, as measured in their font, leave gaps between them."""

    axis: Any

    def __init__(self, usual: ticker.Locator) -> None:
        self._usual = usual
        self._chosen: list[float] = []
        self._view: tuple[Any, ...] = ()
        self._length = 0.0

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return self._usual.nonsingular(v0, v1)

    def __call__(self) -> list[float]:
        axis = self.axis
        length = axis.axes.bbox.size["xy".index(axis.axis_name)] * 72 / axis.figure.dpi
        font = axis.get_major_ticks(1)[0].label1.get_fontproperties().copy()
        low, high = sorted(axis.get_view_interval())
        if (low, high, font) != self._view or abs(length - self._length) > _SETTLED * length:
            self._view, self._length = (low, high, font), length
            self._chosen = self._densest(low, high, length, font)
        return self._chosen

    def _densest(self, low: float, high: float, length: float, font: FontProperties) -> list[float]:
        scale, size = self.axis.get_transform().transform, font.get_size_in_points()
        start, end = scale(np.array([low, high]))

        def place(ticks: Array) -> Array:
            return length * (scale(ticks) - start) / (end - start)

        def fit(ticks: Array) -> bool:
            labels = self.axis.get_major_formatter().format_ticks(ticks)
            is_across = self.axis.axis_name == "x"
            sizes = np.array([text_width(each, font) if is_across else size for each in labels])
            return bool(np.all(np.diff(place(ticks)) >= (sizes[1:] + sizes[:-1]) / 2 + _GAP * size))

        crowded = []
        for ticks in self._candidates(low, high):
            if len(ticks := ticks[abs(place(ticks) / length - 0.5) < 0.5 + 1e-10]) > 1:
                if len(ticks) <= _MAX_TICKS and fit(ticks):
                    return ticks.tolist()
                crowded.append(ticks)
        # Two labels are the fewest that give a scale, so the outermost are tried before just one.
        pairs = (ticks[[0, -1]] for ticks in reversed(crowded))
        return next(filter(fit, pairs), crowded[-1][-1:] if crowded else np.empty(0)).tolist()

    def _candidates(self, low: float, high: float) -> Iterator[Array]:
        """Yield ever sparser sets of round numbers, which may reach beyond `low` and `high`."""
        scale = self.axis.get_scale()
        if scale == "linear":
            yield np.asarray(self._usual())
        if scale == "linear" or 0 < high < 5 * low:
            for bins in range(6, 1, -1):
                yield np.asarray(ticker.MaxNLocator(bins, steps=[1, 2, 5]).tick_values(low, high))
            return
        least = self.axis.get_transform().linthresh if scale == "symlog" else low
        powers = np.arange(floor(log10(least)), ceil(log10(max(high, -low))) + 1)
        if scale == "log" and high < 100 * low:
            yield from (np.outer(10.0**powers, each).ravel() for each in ((1, 2, 5), (1, 3)))
        for stride in _DECADES_A_TICK:
            if scale == "log":
                yield 10.0 ** powers[powers % stride == 0]
            else:  # the first decades are left to the label of zero
                ticks = 10.0 ** powers[(powers % stride == 0) & (powers >= powers[0] + stride - 1)]
                yield np.r_[-ticks[::-1], 0, ticks]
