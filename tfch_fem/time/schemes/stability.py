"""The linear stability of BDF with memory, by the boundary locus method.

A mode with ∂ₜᵅu = λu neither grows nor decays under a formula if λ dtᵅ lies on its boundary locus,
which is the formula's derivative of exp(iθn) for steps of 1. Above order 2 that curve bulges into
the left half plane, and the weakly damped waves inside the bulge grow.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.kernels import Kernel
from tfch_fem.time.fractional.exponentials import quadrature
from tfch_fem.time.fractional.integrals import integrals_of
from tfch_fem.time.fractional.profiles import (
    decay_moments,
    divided_differences,
    interpolating_profile,
)

# The locus is sampled most densely near θ = 0, where it is closest to the exact stability boundary.
_ANGLES = np.pi * np.linspace(0, 1, 201)[1:] ** 2
# An order must keep this fraction of a wave's damping, as a margin from neutral stability.
_DAMPING_KEPT = 0.5
# Without this tolerance, in radians, rounding would reject undamped waves that are well resolved.
# It is about the growth that is allowed while a wave's phase advances by one radian.
_ANGLE_TOLERANCE = 1e-6


def highest_stable_order(kernel: Kernel, scaled_rates: NDArray, max_order: int) -> int:
    """Return the order up to which all formulas are stable for these values of λ dtᵅ.

    The kernel is in the unit of time of the step. No value may have a positive real part. A wave's
    damping is measured by how far the argument of its λ exceeds the neutral one, such as απ/2.
    """
    sizes = np.abs(scaled_rates)
    neutral = np.interp(np.log(sizes.clip(min=1e-300)), *kernel.neutral_curve)
    angles = neutral + _DAMPING_KEPT * (np.abs(np.angle(scaled_rates)) - neutral)
    for order in range(3, max_order + 1):
        radii, edge = _locus(kernel, order)
        least = np.interp(sizes, radii, edge, 0.0, 0.0) - _ANGLE_TOLERANCE
        if np.any((sizes > 0) & (angles < least)):
            return order - 1
    return max_order


@lru_cache(maxsize=32)
def _locus(kernel: Kernel, order: int) -> tuple[Array, Array]:
    """Return the radii and the angles of the boundary locus. The radius never falls along it."""
    profile = interpolating_profile(*divided_differences([1.0] * order), order)
    lag, own = np.exp(-1j * _ANGLES), integrals_of(kernel).own_weights(1.0, profile)
    weights = np.tile(own.astype(complex), (len(lag), 1))
    if kernel.has_memory:  # each exponential sums the earlier steps as a geometric series
        rates, factors = quadrature(kernel, 1e6, 50.0)
        rates = rates + kernel.tempering
        ratios = np.exp(-rates) * lag[:, None]
        weights += factors * ratios / (1 - ratios) @ decay_moments(rates)[:, :order] @ profile
    locus = (1 - lag) * np.sum(weights * lag[:, None] ** np.arange(order), axis=1)
    return np.maximum.accumulate(np.abs(locus)), np.abs(np.angle(locus))
