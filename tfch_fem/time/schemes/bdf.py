"""Backward differences with memory, of variable step and variable order.

On each step, u is the polynomial of degree k through its last k + 1 values, and the equation is
collocated at the step's end. Degree 1 is the L1 formula, and α = 1 gives the classical BDF-k.
With σ = (tₙ − t)/τ and u = Σ cₘ σᵐ, a step of length τ contributes to ∂ₜᵅu(tₙ) the term

    −τ^(−α)/Γ(1−α) Σₘ m cₘ/(m − α),  m = 1, …, k,

and the earlier steps enter through the history. Errors are estimated by the difference between uⁿ
and its predictor of degree q, the polynomial through the q + 1 values before it.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from math import exp, inf, log
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.kernels import Kernel
from tfch_fem.time.fractional.profiles import (
    MAX_DEGREE,
    divided_differences,
    interpolating_profile,
)
from tfch_fem.time.schemes.recent import RecentSteps
from tfch_fem.time.schemes.scheme import ErrorEstimate, Norms, Scheme
from tfch_fem.time.schemes.stability import highest_stable_order

# For each order, the ratio of successive steps up to which the formula stays stable in practice.
_MAX_RATIO = {1: inf, 2: 2.4, 3: 1.7, 4: 1.5, 5: 1.4}
# A higher order allows longer steps, so it is preferred even if its predictor's error is larger by
# this factor.
_ORDER_BIAS = 1.3
# The next error is overestimated by this factor, since a rejected step costs more than a short one.
_SAFETY = 1.4
# The growth of the derivatives is extrapolated by at most this factor, so that one erratic estimate
# cannot collapse the step.
_MAX_TREND = 4.0
# A growing mode that stands out from the noise is smooth, so it can count on at least this order.
_GROWTH_ORDER = 3
# The spurious roots of this order halve a stiff mode in each step. Those of order 5 keep 85% of it.
_DAMPING_ORDER = 3


@dataclass(frozen=True)
class _Polynomial:
    """The interpolating polynomial of one step, and its predictors."""

    dt: float
    order: int
    profile: Array
    residuals: Array
    """Row q has the weights of the new and recent increments in uⁿ minus its degree q predictor."""
    nodes: list[float]


@dataclass(frozen=True)
class _BDFEstimate(ErrorEstimate):
    derivatives: Sequence[float] = ()
    """The logarithms of the sizes of u's first, second, … divided differences."""


class BDF(Scheme):
    """The backward differentiation formulas of orders 1 to `max_order`, chosen at each step."""

    name, stage, solve_fraction, is_multistep = "bdf", 1.0, 0.04, True

    def __init__(self, size: int, max_order: int = MAX_DEGREE, is_fallback: bool = False) -> None:
        self.recent, self._max_order = RecentSteps(max_order, size), max_order
        self._order, self._stable_order, self.is_fallback = 1, max_order, is_fallback
        self._least_order = 1
        self._derivatives: Sequence[float] = ()
        self._latest: _Polynomial | None = None

    @property
    def options(self) -> dict[str, Any]:
        return {"scheme": self.name, "max_order": self._max_order}

    def restarted(self, size: int | None = None) -> "BDF":
        size = self.recent.size if size is None else size
        return BDF(size, self._max_order, self.is_fallback)

    def prefer_order(self, order: int) -> None:
        self._order, self._latest = min(order, len(self.recent) + 1, self._max_order), None

    def keep_growth_order(self, is_needed: bool) -> None:
        self._least_order = _GROWTH_ORDER if is_needed else 1

    def keep_stable(self, modes: Iterable[tuple[Kernel, NDArray]]) -> None:
        if self._max_order > 2:
            self._limit_order(min(highest_stable_order(*each, self._max_order) for each in modes))

    def keep_damping(self, is_needed: bool) -> None:
        self._limit_order(min(_DAMPING_ORDER, self._max_order) if is_needed else self._max_order)

    def profile(self, dt: float) -> Array:
        return self._polynomial(dt).profile

    def predictor(self, dt: float, is_resolved: bool = False) -> Array:
        polynomial = self._polynomial(dt)
        return -polynomial.residuals[min(polynomial.order, len(self.recent)), 1:]

    def error_estimate(self, dt: float, increment: Array, norms: Norms) -> ErrorEstimate:
        """Estimate the error, and choose as the next order the one whose predictor was closest."""
        polynomial = self._polynomial(dt)
        order, residuals = polynomial.order, polynomial.residuals[: polynomial.order + 2]
        rows = self.recent.combined(residuals[:, 1:])
        rows += increment
        sizes = norms(rows)
        if len(sizes) == 1:
            return _BDFEstimate(float(sizes[0]), float(sizes[0]), next_order=1)
        merits = sizes[1:] / _ORDER_BIAS ** np.arange(1, len(sizes))
        merits = merits[: self._stable_order]
        best = max(1 + int(np.argmin(merits)), min(self._least_order, len(merits)))
        # Just after a start, the order rises without an estimate, for as long as each rise helps.
        is_starting = best == order == len(self.recent) < self._max_order
        rises = is_starting and sizes[best] < sizes[best - 1] / 2

        def error(q: int) -> float:
            # The bound keeps a jump in u from hiding behind a step that has just been cut.
            return float(sizes[q]) / min(polynomial.nodes[q + 1], 2 * (q + 1))

        # Before a droplet vanishes or a neck breaks, the derivatives grow from step to step.
        spans = np.log(polynomial.nodes[1 : len(sizes) + 1]) + np.log(dt)
        derivatives = (np.log(sizes + 1e-300) - np.cumsum(spans)).tolist()
        trend = derivatives[best] - self._derivatives[best] if best < len(self._derivatives) else 0
        expected = error(best) * _SAFETY * exp(min(max(trend, 0), log(_MAX_TREND)))
        next_order = best + int(rises)
        return _BDFEstimate(error(order), expected, next_order, _MAX_RATIO[next_order], derivatives)

    def reach(self, error: float) -> float:
        """Invert the relative error (λ dt)ᵏ/(k + 1) of order k in a growth rate λ."""
        order = min(self._stable_order, _GROWTH_ORDER)
        return ((order + 1) * error) ** (1 / order)

    def accept(self, dt: float, increment: Array, estimate: Callable[[], ErrorEstimate]) -> None:
        outcome = estimate()
        assert isinstance(outcome, _BDFEstimate)
        self._order, self._derivatives = outcome.next_order, outcome.derivatives
        self._latest = None
        self.recent.append(dt, increment)

    def numbers(self) -> dict[str, Any]:
        return super().numbers() | {"order": self._order, "derivatives": self._derivatives}

    def restore_order(self, numbers: dict[str, Any]) -> None:
        self._order = min(numbers.get("order", 1), self._max_order)
        self._derivatives = numbers.get("derivatives", ())

    def _limit_order(self, order: int) -> None:
        if order != self._stable_order:
            self._stable_order, self._latest = order, None

    def _polynomial(self, dt: float) -> _Polynomial:
        if self._latest is None or self._latest.dt != dt:
            lengths, order = [dt, *self.recent.lengths], min(self._order, self._stable_order)
            # A fixed grid may grow faster than the order allows.
            while order > 1 and dt > 1.001 * _MAX_RATIO[order] * lengths[1]:
                order -= 1
            differences, nodes = divided_differences(lengths[: order + 2])
            residuals = differences * np.cumprod([1.0, *(-x for x in nodes[1:-1])])[:, None]
            residuals /= residuals[:, :1]
            profile = interpolating_profile(differences, nodes, order)
            self._latest = _Polynomial(dt, order, profile, residuals, nodes)
        return self._latest
