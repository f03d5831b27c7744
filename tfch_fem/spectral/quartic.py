"""A fast path for the double well under error control, with the residual in single precision.

For a correction d to the first guess, the bulk term changes by the cubic d (a + d (b + c d)). The
residual at the guess is computed once, in double precision. The correction needs few digits, so the
cubic and its transforms can be in single precision. docs/performance.md has the gain.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.potentials import DoubleWell
from tfch_fem.spectral.step import SpectralStep
from tfch_fem.support.threads import pointwise


def quartic_residual(
    step: SpectralStep, well: DoubleWell, guess: Array, zeros: NDArray
) -> Callable[[NDArray, NDArray], None]:
    """Return the preconditioned residual of a correction to `guess`, as Anderson mixing takes it.

    Both are in units of half the distance between the wells. The correction `zeros` is recognised
    by its identity, and costs no transform.
    """
    grid, unit, new = step.grid, (well.high - well.low) / 2, step.old + guess
    slope, curvature_unit = step.bulk.own_slopes(new), 4 * well.barrier * unit**2
    (constant,) = step.usable([slope.mean()])
    inverse, gain = step.preconditioner([constant], {}), step.gains[0, 0]
    known = grid.forward(pointwise(lambda a, b: a - constant * b, step.bulk.value(new), guess))
    known *= gain
    known += step.known
    known *= inverse
    first = grid.inverse(known)
    first += guess
    at, square, cubic = new, 3 * step.stage, step.stage
    if step.problem.form in ("split", "midpoint"):  # a secant
        at, square, cubic = (3 * new + step.old) / 4, 1.0, 0.25
    first, linear, quadratic, gains = (
        np.multiply(values, factor, out=np.empty(values.shape, np.float32), casting="same_kind")[0]
        for values, factor in [
            (first, 1 / unit),
            (slope - constant, 1 / curvature_unit),
            (at - (well.low + unit), square / unit),
            (inverse * gain, curvature_unit),
        ]
    )

    def bulk_change(d: NDArray, linear: NDArray, quadratic: NDArray) -> NDArray:
        return d * (linear + d * (quadratic + cubic * d))

    def residual(correction: NDArray, out: NDArray) -> None:
        d, out = correction.reshape(grid.shape), out.reshape(grid.shape)
        np.add(first, d, out=out)
        if correction is not zeros:
            coefficients = grid.forward(pointwise(bulk_change, d, linear, quadratic))
            coefficients *= gains
            out += grid.inverse(coefficients)

    return residual
