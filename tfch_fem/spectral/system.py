"""A step's equations in transform space.

With g = M/a, the jump δ is a zero of  (δ + past/a)/k² + g μ(δ),  where μ is linear in its gradient
term. For the convex splitting that is the gradient of a convex function.
"""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import NDArray

from tfch_fem.arrays import Array

Solution = tuple[Array, int, int]
"""The jump, and the numbers of nonlinear and of linear iterations."""


@dataclass(frozen=True)
class System:
    """diagonal δ̂ + known + gain bulk(old + δ)^ = 0, at every wave number but 0."""

    diagonal: Array
    known: NDArray
    gain: float
    old: Array
    bulk: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    implicit: bool
