"""A memory kernel as a sum of exponentials, with no range of times fixed in advance.

    t^(−α) / Γ(1−α) = sin(πα)/π ∫ s^α exp(−st) d(ln s)

The trapezoid rule in ln s gives one lattice of rates s that serves all times (Beylkin and Monzón,
2010, Appl. Comput. Harmon. Anal. 28). The past of u is then represented by the modes
H(s) = ∫ exp(−s(t − r)) u′(r) dr, and only a window of them needs storing: faster modes have
decayed by the time they are used, and slower ones are interpolated by a polynomial in s.

Several orders share the lattice, and add their weights. A tempering λ shifts every rate to s + λ.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import ceil, expm1, floor, log, pi

import numpy as np
from scipy.special import exprel

from tfch_fem.arrays import Array
from tfch_fem.model.kernels import Kernel

_SPACING = 0.39  # in ln s; the trapezoid rule's relative error is then below 3e-10
_DECAYED = 25.0  # a mode is dropped once it has decayed by exp(−25)
_SLOW_MODES = 10  # Chebyshev points that carry every rate below 1/t, to 1e-12
_NEGLIGIBLE_DECAY = 1e-13  # where s·t is smaller, a mode cannot be told from s = 0
_COARSE_POINTS = 8  # a widened window ends on every 8th point, so that cached sums serve many steps
FASTEST_RATE = 1e13
"""Where the kernel's singularity is integrated, the rates must reach this far above 1/dt."""


def quadrature(kernel: Kernel, longest: float, fastest: float) -> tuple[Array, Array]:
    """Return the rates s and the weights w ≥ 0 for which Σ w exp(−(s + λ)t) approximates a kernel.

    The sum holds for times up to `longest`. It leaves out the rates above `fastest`, and any term
    of order 1. Both arrays are shared with other callers, and are read-only.
    """
    first = floor(log(_NEGLIGIBLE_DECAY / longest) / _SPACING)
    return _trapezoid_rule(kernel, first, ceil(log(fastest) / _SPACING))


@lru_cache(maxsize=64)
def short_sum(kernel: Kernel, window: "Window") -> tuple[Array, Array, float]:
    """Return r, w and c in K(t) ≈ Σ w exp(−rt) + c δ(t), for the times that a window covers.

    The slow rates are interpolated, so some w are negative. The impulse c holds any term of order
    1, and the integral of all the modes that are too fast for the window.
    """
    first = window.first + floor(log(_NEGLIGIBLE_DECAY) / _SPACING)
    rates, weights = _trapezoid_rule(kernel, first, window.last)
    impulse = 0.0
    for alpha, weight, factor in zip(kernel.orders, kernel.weights, _factors(kernel), strict=True):
        # The geometric series of w/s beyond the last rate tends to the order's weight as α → 1.
        series = factor / expm1((1 - alpha) * _SPACING) if alpha < 1 else weight
        impulse += series * rates[-1] ** (alpha - 1)
    return window.rates + kernel.tempering, weights @ window.interpolation(rates), impulse


@lru_cache(maxsize=16)
def _trapezoid_rule(kernel: Kernel, first: int, last: int) -> tuple[Array, Array]:
    """Return the rule on these lattice points, with all slower ones lumped into the rate 0."""
    rates = _lattice(first, last)
    terms = _factors(kernel)[:, None] * rates ** np.array(kernel.orders)[:, None]
    all_slower = np.sum(terms[:, 0] / np.expm1(np.multiply(kernel.orders, _SPACING)))
    rule = np.array([np.r_[0.0, rates], np.r_[all_slower, terms.sum(axis=0)]])
    rule.flags.writeable = False
    return rule[0], rule[1]


def _factors(kernel: Kernel) -> Array:
    """Return each order's factor on sᵅ in the rule. The sine keeps its digits near α = 1."""
    orders = np.array(kernel.orders)
    return np.multiply(kernel.weights, _SPACING) * np.sin(pi * np.minimum(orders, 1 - orders)) / pi


def mean_decay(rates: Array, duration: Array | float) -> Array:
    """Return the mean of exp(−st) over 0 < t < duration, for each rate s."""
    return exprel(-rates * duration)


def _lattice(first: int, last: int) -> Array:
    return np.exp(_SPACING * np.arange(first, last + 1))


def _chebyshev_basis(fractions: Array) -> Array:
    return np.asarray(np.polynomial.chebyshev.chebvander(2 * fractions - 1, _SLOW_MODES - 1), float)


_SLOW_POINTS = (1 - np.cos(np.linspace(0, pi, _SLOW_MODES))) / 2
_TO_CHEBYSHEV = np.linalg.inv(_chebyshev_basis(_SLOW_POINTS))


@dataclass(frozen=True)
class Window:
    """The rates of the modes that a history stores.

    They are Chebyshev points between 0 and lattice point `first`, followed by the lattice points up
    to `last`.
    """

    first: int
    last: int

    @classmethod
    def covering(cls, shortest: float, longest: float) -> "Window":
        """Return the window for a past that lasted `longest`, and is at least `shortest` ago."""
        first = floor(-log(longest) / _SPACING)
        return cls(first, max(first, floor(log(_DECAYED / shortest) / _SPACING)))

    def widened(self) -> "Window":
        """Return a window that holds this one, and that changes far less often with the times."""
        return Window(
            self.first - self.first % _COARSE_POINTS, self.last + -self.last % _COARSE_POINTS
        )

    @cached_property
    def rates(self) -> Array:
        lattice = _lattice(self.first, self.last)
        return np.r_[lattice[0] * _SLOW_POINTS[:-1], lattice]

    def interpolation(self, rates: Array) -> Array:
        """Return the matrix that maps the stored modes to the modes of other `rates`.

        Each rate must be on the lattice, or among the slow ones. Modes beyond `last` are zero.
        """
        matrix = np.zeros((len(rates), len(self.rates)))
        slow_limit = self.rates[_SLOW_MODES - 1]
        slow = rates <= slow_limit * (1 + 1e-9)
        matrix[slow, :_SLOW_MODES] = _chebyshev_basis(rates[slow] / slow_limit) @ _TO_CHEBYSHEV
        (rows,) = np.nonzero(~slow)
        columns = np.rint(np.log(rates[rows] / slow_limit) / _SPACING).astype(int) + _SLOW_MODES - 1
        stored = columns < len(self.rates)
        matrix[rows[stored], columns[stored]] = 1.0
        return matrix
