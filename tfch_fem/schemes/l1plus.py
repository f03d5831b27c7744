"""The L1+ scheme of Zhang, Zhao and Wang (arXiv:2006.02061)."""

from typing import Literal, get_args

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fractional.history import History
from tfch_fem.fractional.weights import leading_weight
from tfch_fem.schemes.recent import RecentSteps
from tfch_fem.schemes.scheme import Scheme

Extrapolation = Literal["variable", "fixed"]


class L1Plus(Scheme):
    """The step's mean of the derivative of the piecewise linear u, and the rest at its midpoint."""

    stage = 0.5

    def __init__(self, size: int, extrapolation: Extrapolation = "variable") -> None:
        if extrapolation not in get_args(Extrapolation):
            raise InputError(f"extrapolation must be 'variable' or 'fixed', not {extrapolation!r}")
        self.recent, self.extrapolation = RecentSteps(2, size), extrapolation

    def derivative(self, history: History, dt: float) -> tuple[float, Array]:
        return leading_weight(history.alpha, dt), history.memory(dt)

    def predictor(self, dt: float) -> Array:
        return self._step_ratio(dt).clip(max=2.0)

    def error_estimate(self, dt: float, jump: Array) -> Array:
        """How far the step ends from the line through the last two values."""
        return jump - self.recent.combined(self._step_ratio(dt))

    def explicit_jump(self, dt: float) -> Array:
        """φ* − φ_old, where φ* is the explicit guess of φ at the step's midpoint."""
        ratio = self._step_ratio(dt)
        return self.recent.combined(
            (ratio if self.extrapolation == "variable" else np.ones_like(ratio)) / 2
        )

    def _step_ratio(self, dt: float) -> Array:
        """Empty before the first step."""
        return dt / np.array(self.recent.lengths)[:1]
