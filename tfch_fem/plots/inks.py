"""A colouring of several phases or grains in one panel, and the test of which fields are such."""

from collections.abc import Mapping, Sequence
from colorsys import hsv_to_rgb

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from tfch_fem.arrays import Array
from tfch_fem.plots.style import name_for
from tfch_fem.plots.ticks import number_text

_INKS = "#f2c12e", "#3d9be0", "#e8534a", "#4cba72", "#b06fd6", "#5ad1d6", "#a87850", "#f59ac8"
_GOLDEN = 0.381966  # hues that are this far apart never repeat, and each is far from the last few
# A phase is present where its field is above this share of its peak. Fractions that sum to 1
# cannot both be, even if they overshoot.
_PRESENT = 0.65
_MAX_OVERLAP = 0.05  # of the places where a phase is present. A random start may have a few


class Inks:
    """The colouring of several fields, in which each has an ink and their order does not matter."""

    def __init__(
        self, ranges: Mapping[str, tuple[float, float]], span: tuple[float, float]
    ) -> None:
        """Give each field an ink, which is absent at its range's start and full at its end.

        `span` has the least and the greatest value of all the fields.
        """
        self.ranges, self._span = ranges, span
        self.colours = {name: _ink(index) for index, name in enumerate(ranges)}

    def to_rgba(self, values: Array) -> Array:
        """Return the colours of values indexed [..., field], with the inks mixed in proportion."""
        low, high = np.array(list(self.ranges.values())).T
        shares = np.nan_to_num(abs((values - low) / np.where(high > low, high - low, np.inf)))
        shares /= np.maximum(shares.sum(axis=-1, keepdims=True), 1)
        colours = np.ones((*values.shape[:-1], 4))
        colours[..., :3] += shares @ (np.array(list(self.colours.values())) - 1)
        return colours.clip(0, 1)

    def get_clim(self) -> tuple[float, float]:
        return self._span

    def legend(self) -> list[Patch]:
        """Return a key to the inks. It gives the fields' ranges if these differ."""
        labels = [name_for([name]) for name in self.ranges]
        if len(set(self.ranges.values())) > 1:
            ranges = (" to ".join(number_text(end, 3) for end in r) for r in self.ranges.values())
            labels = [f"{label}: {text}" for label, text in zip(labels, ranges, strict=True)]
        inks = self.colours.values()
        return [Patch(color=ink, label=label) for ink, label in zip(inks, labels, strict=True)]


def alike_fields(values: Array, kinds: Sequence[bool], are_phases: bool) -> list[int]:
    """Return a large set of fields that are of one kind and size, from values at [point, field].

    If they `are_phases`, each also vanishes somewhere, and no two are present in the same places.
    """
    sizes = np.nan_to_num(abs(values), posinf=0)
    peaks = sizes.max(axis=0)
    agree = (
        np.equal.outer(kinds, kinds) & (peaks < 2 * peaks[:, None]) & (peaks[:, None] < 2 * peaks)
    )
    if are_phases:
        is_present = (sizes > _PRESENT * peaks).astype(np.float32)
        overlaps = is_present.T @ is_present
        agree &= overlaps <= _MAX_OVERLAP * np.minimum.outer(*[overlaps.diagonal()] * 2)
        agree &= np.logical_and.outer(*[sizes.min(axis=0) < (1 - _PRESENT) / 2 * peaks] * 2)
    chosen: list[int] = []
    for field in np.argsort(-agree.sum(axis=0), kind="stable").tolist():
        if agree[field, chosen].all():
            chosen.append(field)
    return sorted(chosen)


def _ink(index: int) -> tuple[float, float, float]:
    if index < len(_INKS):
        return to_rgb(_INKS[index])
    return hsv_to_rgb(index * _GOLDEN % 1, 0.75, (0.45, 0.7, 0.95)[index % 3])
