"""A distribution of orders, ∫₀¹ w(α) ∂ₜᵅu dα, as a few weighted orders.

They are the nodes of Gauss's rule for the weight function w itself. The kernel t^(−α)/Γ(1−α) is an
entire function of α, so that rule converges as fast with jumps or peaks in w as without them.
"""

from collections.abc import Callable
from math import isfinite
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.support.scalars import number

_ORDERS = 20  # they give the kernel to 1e-10 for times from 1e-12 to 1e12
# The density is first sampled on so many panels of 21 points, which find a peak of width 1e-3.
_PANELS = 64
_TOLERANCE = 1e-11  # relative, in the density's integral: below the error of the kernel's modes
_MAX_PANELS = 2000  # enough for some fifty jumps
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def gauss_rule(key: str, density: Callable[[float], Any]) -> tuple[Array, Array]:
    """Return the orders and the weights that stand for a density on 0 < α < 1, named `key`."""
    from scipy.integrate import quad_vec  # slow to import

    def checked(alpha: float) -> float:
        try:
            value = number(f"{key}({alpha:.6g})", density(alpha))
        except (ArithmeticError, TypeError) as error:
            raise InputError(
                f"{key} must be a function of α, but at {alpha:.6g}: {error}"
            ) from None
        if not (isfinite(value) and value >= 0):
            raise InputError(
                f"{key} must be finite and not negative, but is {value} at {alpha:.6g}"
            )
        return float(value)

    breaks = np.linspace(0, 1, _PANELS + 1)[1:-1]
    total, _, found = quad_vec(
        checked, 0, 1, epsrel=_TOLERANCE, points=breaks, limit=_MAX_PANELS, full_output=True
    )
    if not total:
        raise InputError(f"{key} is 0 wherever it was sampled: give a narrow peak as one order")
    if not found.success:
        raise InputError(f"{key} is too rough to integrate: give a list of orders and weights")
    halves = np.diff(found.intervals) / 2
    points = (found.intervals[:, :1] + halves * (1 + _NODES)).ravel()
    masses = (halves * _WEIGHTS).ravel() * [checked(point) for point in points.tolist()]
    points, masses = points[masses > 0], masses[masses > 0]
    # By Golub and Welsch, the nodes are the eigenvalues of α in a basis of orthogonal polynomials.
    polynomials = np.polynomial.chebyshev.chebvander(2 * points - 1, _ORDERS - 1)
    basis, _ = np.linalg.qr(np.sqrt(masses)[:, None] * polynomials)
    orders, vectors = np.linalg.eigh(basis.T * points @ basis)
    return orders.clip(points.min(), points.max()), masses.sum() * vectors[0] ** 2
