"""The L1+ scheme of Zhang, Zhao and Wang (arXiv:2006.02061).

The solution is piecewise linear in time, and step n solves ∂ₜᵅu = f in the form

    Σₖ āₖ (uᵏ − uᵏ⁻¹) = f at the step's midpoint.

The left side is the exact mean of the Caputo derivative over the step, with the weights of
fractional/integrals.py. The scheme has order 2, and for α = 1 it is the midpoint rule.
"""

from collections.abc import Callable
from math import sqrt
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.time.fractional.history import WHOLE, History
from tfch_fem.time.fractional.profiles import LINEAR
from tfch_fem.time.schemes.bdf import BDF
from tfch_fem.time.schemes.recent import RecentSteps
from tfch_fem.time.schemes.scheme import ErrorEstimate, Extrapolation, FormOfMu, Norms, Scheme


class L1Plus(Scheme):
    """The L1+ scheme: the derivative's mean over a step, and all other terms at its midpoint."""

    name, stage, solve_fraction, rings = "l1plus", 0.5, 0.02, True

    def __init__(self, size: int, extrapolation: Extrapolation = "variable") -> None:
        self.recent, self.extrapolation = RecentSteps(2, size), extrapolation
        self.always_extrapolates = extrapolation == "fixed"
        if not self.always_extrapolates:
            self.energy_advice += ', or extrapolation = "fixed"'

    @property
    def options(self) -> dict[str, Any]:
        return {"scheme": self.name, "extrapolation": self.extrapolation}

    def restarted(self, size: int | None = None) -> "L1Plus":
        return L1Plus(self.recent.size if size is None else size, self.extrapolation)

    def damped(self, max_order: int = 2) -> BDF:
        """Return BDF to fall back on, by default of order 2, the highest that is A-stable."""
        return BDF(self.recent.size, max_order, is_fallback=True)

    def form_of_mu(
        self, is_long: Callable[[], bool], norm_squared: Callable[[Array], float]
    ) -> FormOfMu:
        """Choose the convex splitting, unless error control takes steps near the spinodal time.

        There, extrapolating over a growing step amplifies oscillations, and the midpoint rule never
        damps them. The controller would grow and cut the step for ever.
        """
        if self.always_extrapolates or not is_long():
            return "split"
        if len(self.recent) == 2:
            (last, before), (last_dt, dt_before) = self.recent.increments, self.recent.lengths
            # An implicit step errs by half its increment, which is then within the error estimate.
            if norm_squared(last - last_dt / dt_before * before) > norm_squared(last):
                return "implicit"
        return "midpoint"

    def require_an_energy_law(self) -> None:
        """Refuse nothing, since the convex splitting has a modified energy that never rises."""

    def derivative_at_end(
        self, history: History, dt: float, part: slice = WHOLE
    ) -> tuple[float, Array]:
        """Return a and past of the L1 formula, for a step that must damp stiff modes."""
        past = history.combined(history.end_weights(dt), part)
        return float(history.integrals.own_weights(dt, LINEAR)[0]), past

    def profile(self, dt: float) -> Array:
        return LINEAR

    def predictor(self, dt: float, is_resolved: bool = False) -> Array:
        """Extrapolate the parabola through the last three values.

        On a fixed grid those values may ring, so the line through the last two is used instead.
        """
        lengths = self.recent.lengths
        if not is_resolved or len(lengths) < 2:
            return self._step_ratio(dt).clip(max=2.0)
        last, before = lengths
        curvature = dt * (dt + last) / (last + before)
        return np.array([(dt + curvature) / last, -curvature / before])

    def error_estimate(self, dt: float, increment: Array, norms: Norms) -> ErrorEstimate:
        """Estimate the error by the new value's distance from the line through the last two."""
        size = float(norms((increment - self.recent.combined(self._step_ratio(dt)))[None])[0])
        return ErrorEstimate(size, next_size=size, next_order=1)

    def reach(self, error: float) -> float:
        """Invert the midpoint rule's relative error in a growth rate λ, which is (λ dt)²/12."""
        return sqrt(12 * error)

    def estimate_for(self, error: float) -> float:
        """Convert a relative error into the estimate that goes with it.

        The estimate is a second difference, and the error a twelfth of the third difference.
        """
        return sqrt(12 * error)

    def extrapolated(self, old: Array, dt: float) -> Array:
        ratio = self._step_ratio(dt)
        weights = (np.ones_like(ratio) if self.always_extrapolates else ratio) / 2
        return old + self.recent.combined(weights)

    def _step_ratio(self, dt: float) -> Array:
        """Return dt over the last step's length, in an array that is empty if there is none."""
        return dt / np.array(self.recent.lengths)[:1]
