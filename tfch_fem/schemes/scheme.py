"""What a solver asks of a time scheme."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

from tfch_fem.arrays import Array
from tfch_fem.fractional.history import History
from tfch_fem.schemes.recent import RecentSteps
from tfch_fem.stepping.protocol import ErrorEstimate

Norms = Callable[[Array], Array]
"""The size of each row of an array, relative to the solution's."""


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

    @abstractmethod
    def derivative(self, history: History, dt: float) -> tuple[float, Array]:
        """The weight a and the past, for a next step of length `dt`."""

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

    def accept(self, dt: float, jump: Array, estimate: Callable[[], ErrorEstimate]) -> None:
        self.recent.append(dt, jump)

    def state(self) -> tuple[dict[str, Any], list[Array]]:
        """Plain numbers, and the recent jumps from the oldest on."""
        return {"recent_steps": list(self.recent.lengths)[::-1]}, self.recent.jumps[::-1]

    def restore(self, numbers: dict[str, Any], arrays: Iterator[Array]) -> None:
        """From the `state()` of any scheme."""
        for dt in numbers["recent_steps"]:
            self.recent.append(dt, next(arrays))
