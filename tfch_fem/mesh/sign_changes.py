"""The search along a line for the last place at which sampled values change sign."""

from functools import cache
from math import nan

import numpy as np

from tfch_fem.arrays import Array

# An interpolant is searched at so many intervals. A chord then misses its root by about 1e-7 of it.
_FINE_INTERVALS = 1024
_FINE = np.linspace(0, 1, _FINE_INTERVALS + 1)


def chebyshev_points(count: int) -> Array:
    """Return the Chebyshev–Lobatto points of the interval from 0 to 1, in rising order."""
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def last_sign_change(values: Array) -> int | None:
    """Return the last i for which the values change sign between i and i + 1, if there is one.

    Zeros count only between opposite signs, and no change is seen across a nan.
    """
    (nonzero,) = values.nonzero()
    signs = np.sign(values[nonzero])
    (changes,) = (signs[1:] * signs[:-1] < 0).nonzero()
    return int(nonzero[changes[-1] + 1]) - 1 if len(changes) else None


def chord_root(distances: Array, values: Array, index: int) -> float:
    """Return the root of the straight line through the samples `index` and `index` + 1."""
    (a, b), (before, after) = distances[index : index + 2], values[index : index + 2]
    return float(a + (b - a) * before / (before - after))


def interpolated_root(start: float, end: float, values: Array) -> float:
    """Return the last root of the polynomial with these values at an interval's Chebyshev points.

    It is nan if the polynomial does not change sign.
    """
    fine = _to_fine_points(len(values)) @ values
    if (index := last_sign_change(fine)) is None:
        return nan
    return float(start + (end - start) * chord_root(_FINE, fine, index))


@cache
def _to_fine_points(count: int) -> Array:
    coarse, fine = (
        np.cos(np.outer(np.arccos(2 * x - 1), np.arange(count)))
        for x in (chebyshev_points(count), _FINE)
    )
    return fine @ np.linalg.inv(coarse)
