"""The L1+ scheme of Zhang, Zhao and Wang (arXiv:2006.02061)."""

from math import sqrt
from typing import Any, Literal

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fractional.history import History
from tfch_fem.fractional.profiles import LINEAR, own_weights
from tfch_fem.schemes.recent import RecentSteps
from tfch_fem.schemes.scheme import Norms, Scheme
from tfch_fem.stepping.protocol import ErrorEstimate

Extrapolation = Literal["variable", "fixed"]


class L1Plus(Scheme):
    """The step's mean of the derivative of the piecewise linear u, and the rest at its midpoint."""

    name, stage, solve_share = "l1plus", 0.5, 0.02

    def __init__(self, size: int, extrapolation: Extrapolation = "variable") -> None:
        self.recent, self.extrapolation = RecentSteps(2, size), extrapolation

    @property
    def options(self) -> dict[str, Any]:
        return {"scheme": self.name, "extrapolation": self.extrapolation}

    def restarted(self) -> "L1Plus":
        return L1Plus(self.recent.size, self.extrapolation)

    def derivative_at_end(self, history: History, dt: float) -> tuple[float, Array]:
        """The L1 formula, for a step that must damp."""
        return float(own_weights(history.alpha, dt, LINEAR)[0]), history.memory_at_end(dt)

    def profile(self, dt: float) -> Array:
        return LINEAR

    def predictor(self, dt: float, is_resolved: bool = False) -> Array:
        """The parabola through the last three values. On a fixed grid they may ring: a line."""
        lengths = self.recent.lengths
        if not is_resolved or len(lengths) < 2:
            return self._step_ratio(dt).clip(max=2.0)
        last, before = lengths
        curvature = dt * (dt + last) / (last + before)
        return np.array([(dt + curvature) / last, -curvature / before])

    def error_estimate(self, dt: float, jump: Array, norms: Norms) -> ErrorEstimate:
        """How far the step ends from the line through the last two values."""
        size = float(norms((jump - self.recent.combined(self._step_ratio(dt)))[None])[0])
        return ErrorEstimate(size, next_size=size, next_order=1)

    def reach(self, error: float) -> float:
        return sqrt(12 * error)

    def explicit_jump(self, dt: float) -> Array:
        """φ* − φ_old, where φ* is the explicit guess of φ at the step's midpoint."""
        ratio = self._step_ratio(dt)
        return self.recent.combined(
            (ratio if self.extrapolation == "variable" else np.ones_like(ratio)) / 2
        )

    def _step_ratio(self, dt: float) -> Array:
        """Empty before the first step."""
        return dt / np.array(self.recent.lengths)[:1]
