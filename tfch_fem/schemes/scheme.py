"""What a solver asks of a time scheme."""

from abc import ABC, abstractmethod

from tfch_fem.arrays import Array
from tfch_fem.fractional.history import History
from tfch_fem.schemes.recent import RecentSteps


class Scheme(ABC):
    """Turns ∂ₜᵅu into a (u − u_old) + past, predicts a step's jump, and estimates its error."""

    stage: float
    """The share of the step at which the equation's data are taken."""
    recent: RecentSteps

    @abstractmethod
    def derivative(self, history: History, dt: float) -> tuple[float, Array]:
        """The weight a and the past, for a next step of length `dt`."""

    @abstractmethod
    def predictor(self, dt: float) -> Array:
        """The weights of the recent jumps, from the newest back, in a guess of the next jump."""

    @abstractmethod
    def error_estimate(self, dt: float, jump: Array) -> Array:
        """A field whose size is that of the step's error."""
