"""Supplies that vary in time, and a linear system's exact response to them."""

from dataclasses import dataclass
from math import pi, sqrt

import numpy as np

from checks.cross.truth.laplace import Transform, invert
from checks.cross.truth.problems import Dice

_STEPS_FOR_A_PULSE = 200  # it may be entered and left by steps that grow from almost nothing


@dataclass(frozen=True)
class Supply:
    """A rate whose mean over a period is 1. Each pulse stands in the middle of its period."""

    shape: str
    """"steady", "boxes", "bells" or "wave"."""
    end: float
    periods: int
    duty: float
    """A pulse's integral over its height, as a share of the period."""

    @classmethod
    def draw(cls, dice: Dice, end: float) -> "Supply":
        shape = dice.weighted({"steady": 1, "boxes": 2, "bells": 2, "wave": 1})
        return cls(shape, end, round(dice.scale(1, 12)), dice.scale(2e-3, 0.1))

    @property
    def period(self) -> float:
        return self.end / self.periods

    @property
    def extra_steps(self) -> int:
        """The steps that a run may spend on following it."""
        return _STEPS_FOR_A_PULSE * self.periods * (self.shape != "steady")

    def formula(self, time_unit: float) -> str:
        period = self.period * time_unit
        offset = f"(mod(t, {period})/{period} - 0.5)"
        return {
            "steady": "1",
            "boxes": f"(abs({offset}) < {self.duty / 2})/{self.duty}",
            "bells": f"exp(-pi*({offset}/{self.duty})^2)/{self.duty}",
            "wave": f"(1 - cos({2 * pi / period}*t))",
        }[self.shape]

    def response(self, transfer: Transform) -> np.ndarray:
        """Return the state at the end, from rest. `transfer` is the transform for an impulse."""
        if self.shape in ("steady", "wave"):
            waving = self.shape == "wave"
            frequency = 2 * pi / self.period

            def transform(s: np.ndarray) -> np.ndarray:
                return (transfer(s).T * (1 / s - waving * s / (s**2 + frequency**2))).T

            return invert(transform, self.end)[0]
        if self.shape == "boxes":
            nodes, weights = np.polynomial.legendre.leggauss(6)
            nodes = nodes / 2
        else:
            nodes, weights = np.polynomial.hermite.hermgauss(6)
            nodes = nodes / sqrt(pi)
        ages = (np.arange(self.periods)[:, None] + 0.5 + self.duty * nodes) * self.period
        doses = np.tile(weights / weights.sum(), self.periods) * self.period
        return doses @ invert(transfer, ages.ravel())
