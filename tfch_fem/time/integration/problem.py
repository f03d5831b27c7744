"""The interface between the integrator and a spatially discrete equation."""

from dataclasses import dataclass
from typing import Any, Protocol

from tfch_fem.arrays import Array
from tfch_fem.model.kernels import Kernels
from tfch_fem.parallel import Communicator
from tfch_fem.time.integration.attempts import Attempt, Trial
from tfch_fem.time.integration.forcing import Forcing
from tfch_fem.time.integration.state import State
from tfch_fem.time.schemes.scheme import Norms, Scheme


@dataclass(frozen=True)
class Edit:
    """A change that the user has made to the field between two steps."""

    old: Array
    new: Array
    is_initial: bool
    """Whether no step has been taken, so that it sets the initial value."""
    is_remembered: bool
    """Whether it enters the history as a jump."""


class Problem(Protocol):
    """A spatially discrete equation, with its present field. Its methods are collective."""

    comm: Communicator
    forcing: Forcing | None
    """The part of the equation that depends on the time itself, if there is one."""
    may_jump: bool
    """Whether the equation lets the solution be discontinuous at the initial time."""

    @property
    def energy(self) -> float | None:
        """The energy of the present field, or None if the equation has none."""

    @property
    def kernels(self) -> Kernels:
        """The present kernels of its time derivatives."""

    def relaxation_time(self) -> float:
        """Return the time up to which the initial field only relaxes, or 0 if that is unknown."""

    def values(self) -> Array:
        """Return this rank's entries of the present field."""

    def values_of(self, field: Any) -> Array:
        """Return this rank's entries of a field that is given in any form that users may use."""

    def require_unchanged(self) -> None:
        """Raise `InputError` if an input that was read only once has changed since."""

    def solve(self, attempt: Attempt) -> Trial:
        """Solve a step and change nothing, or raise `StepFailure`."""

    def take(self, trial: Trial, time: float) -> None:
        """Move the field on to the end of a solved step, which is at `time`."""

    def relative_norms(self, increment: Array | float) -> Norms:
        """Return the norm of errors, relative to the field's size after this increment."""

    def scheme_after_a_jump(self, scheme: Scheme) -> Scheme:
        """Return the scheme that restarts after a discontinuity in the solution or the data."""

    def edit(self, edit: Edit) -> None:
        """Set the field and all that follows from it, or raise `InputError` and change nothing."""

    def state(self) -> State:
        """Return the problem's part of the solver's state, which has at least the row "field"."""

    def restore(self, state: State) -> None:
        """Read the problem's part back from a solver's state."""
