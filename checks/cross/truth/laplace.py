"""The numerical inverse of a Laplace transform."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import binom

Transform = Callable[[np.ndarray], np.ndarray]

_DAMPING = 22.0  # aliasing errs by exp(-22), and rounding is amplified by exp(11)
_PLAIN, _AVERAGED = 40, 20  # terms of the series; the plain ones cover twenty oscillations


def invert(transform: Transform, times: ArrayLike, growth: float = 0.0) -> np.ndarray:
    """Invert by the trapezoid rule on a Bromwich line, with Euler's summation of the series.

    `transform` maps a vector of points to an array with a row for each, and has no singularity to
    the right of `growth`. The result has a row for each time.
    """
    t = np.atleast_1d(np.asarray(times, float))[:, None]
    k = np.arange(_PLAIN + _AVERAGED + 1)
    weights = (-1.0) ** k * binom.sf(k - _PLAIN - 1, _AVERAGED, 0.5)
    weights[0] /= 2
    points = growth + (_DAMPING / 2 + 1j * np.pi * k) / t
    values = transform(points.ravel()).real
    factors = weights * np.exp(_DAMPING / 2 + growth * t) / t
    return np.einsum("tk,tk...->t...", factors, values.reshape(points.shape + values.shape[1:]))
