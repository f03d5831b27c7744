"""What a solver asks of a time scheme."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.fractional.history import History
from tfch_fem.fractional.profiles import own_weights
from tfch_fem.fractional.weights import leading_weight
from tfch_fem.schemes.recent import RecentSteps
from tfch_fem.stepping.protocol import ErrorEstimate

Norms = Callable[[Array], Array]
"""The size of each row of an array, relative to the solution's."""


@dataclass(frozen=True)
class Formula:
    """How one step takes the derivative: at its end, or if `stage` is ½, as its mean."""

    dt: float
    stage: float
    profile: Array

    def weights(self, history: History) -> tuple[Array, Array]:
        """Of the step's own jump and the recent ones, and of the history's rows."""
        if self.stage < 1:
            return np.array([leading_weight(history.alpha, self.dt)]), history.mean_weights(self.dt)
        return own_weights(history.alpha, self.dt, self.profile), history.end_weights(self.dt)


class Scheme(ABC):
    """Turns ∂ₜᵅu into a (u − u_old) + past, predicts a step's jump, and estimates its error."""

    name: str
    stage: float
    """The share of the step at which the rest of the equation is taken."""
    solve_share: float
    """The share of a step's tolerance that the solution of its equations may use up."""
    recent: RecentSteps
    """The steps since the start, or since the last discontinuity."""

    @property
    @abstractmethod
    def options(self) -> dict[str, Any]:
        """The arguments that choose this scheme, which are also keys of a case's [time]."""

    @abstractmethod
    def restarted(self) -> "Scheme":
        """The same scheme, with no recent steps."""

    def formula(self, dt: float) -> Formula:
        """For a next step of length `dt`."""
        return Formula(dt, self.stage, self.profile(dt))

    def derivative(self, history: History, dt: float) -> tuple[float, Array]:
        """The weight a and the past, for that step."""
        own, rows = self.formula(dt).weights(history)
        past = history.combined(rows)
        return float(own[0]), past + self.recent.combined(own[1:]) if len(own) > 1 else past

    def prefer_order(self, order: int) -> None:  # noqa: B027
        """For the next step, if the scheme has a choice."""

    def keep_stable(self, alpha: float, scaled_rates: Callable[[], NDArray]) -> None:  # noqa: B027
        """Take the next step by a formula that is stable for modes with these λ dtᵅ."""

    @abstractmethod
    def profile(self, dt: float) -> Array:
        """The shape of u on that step, as the history keeps it."""

    @abstractmethod
    def predictor(self, dt: float, is_resolved: bool = False) -> Array:
        """The weights of the recent jumps, from the newest back, in a guess of the next jump.

        `is_resolved` says that error control vouches for the smoothness of those steps.
        """

    def miss(self, dt: float, jump: Array) -> Array:
        """The part of a jump that the predictor did not foresee."""
        return jump - self.recent.combined(self.predictor(dt))

    @abstractmethod
    def error_estimate(self, dt: float, jump: Array, norms: Norms) -> ErrorEstimate: ...

    @abstractmethod
    def reach(self, error: float) -> float:
        """The growth times that a step may span, for this relative error in a mode's rate."""

    def accept(self, dt: float, jump: Array, estimate: Callable[[], ErrorEstimate]) -> None:
        self.recent.append(dt, jump)

    def state(self) -> tuple[dict[str, Any], list[Array]]:
        """Plain numbers, and the recent jumps from the oldest on."""
        return {"recent_steps": list(self.recent.lengths)[::-1]}, self.recent.jumps[::-1]

    def restore(self, numbers: dict[str, Any], arrays: Iterator[Array]) -> None:
        """From the `state()` of any scheme."""
        for dt in numbers["recent_steps"]:
            self.recent.append(dt, next(arrays))
