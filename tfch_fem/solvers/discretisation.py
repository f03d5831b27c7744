"""What a Cahn–Hilliard solver asks of a discretisation in space."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.meshing.piece import Piece
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.parallel import Communicator
from tfch_fem.schemes.recent import RecentSteps
from tfch_fem.solvers.forcing import Forcing
from tfch_fem.solvers.growth import Linearisation
from tfch_fem.solvers.storage import ArrayStorage
from tfch_fem.stepping.protocol import Trial

FormOfMu = Literal["split", "midpoint", "implicit"]
"""The paper's convex splitting, with the concave part at φ*; the same with that part at the step's
midpoint; or all of μ at the step's end."""


@dataclass(frozen=True)
class StepProblem:
    """weight (φ − φ_old) + past = ∇·(M∇μ) + the driving terms at `time`."""

    dt: float
    weight: float
    past: Array
    time: float
    form: FormOfMu
    extrapolated: Array | None
    """φ*, the guess of φ at the step's midpoint, if the scheme takes the mobility there."""
    first_guess: Array
    """Of the jump."""
    predictor: Array
    """The weights of the recent jumps in that guess, for the other fields' guesses."""
    accuracy: float | None
    """The root-mean-square error that may be left in φ. None on a fixed grid."""
    is_open: bool
    """Whether the mass can change. If not, the mean of `past` is a rounding error."""


@dataclass(frozen=True)
class Waves:
    """What bounds the frequency of a wave that the flow carries, and its damping."""

    speed: float
    wavenumber: float
    """The greatest of each."""
    mobility: float
    """The least."""


class Discretisation(ArrayStorage, ABC):
    """Holds φ and μ, solves a step's problem, and measures. Arrays hold this rank's own nodes."""

    method: str
    """Its name in a case file."""
    phi: Any
    mu: Any
    volume: float
    extent: float
    """The longest side of the bounding box."""
    halo = 0
    """Spare entries that a field needs after this rank's own."""
    forcing: Forcing | None = None
    """The driving terms, if they depend on the time."""
    axisymmetric = False

    def __init__(self, model: CahnHilliard, comm: Communicator, initial: Array) -> None:
        low, high = model.potential.bounds or (-np.inf, np.inf)
        if not all(comm.allgather(bool(np.all((low < initial) & (initial < high))))):
            inside = f" and strictly between {low} and {high}" if model.potential.bounds else ""
            raise InputError(f"the initial field must be finite{inside} at every node")
        self.model, self.comm = model, comm
        bounds = model.potential.domain()
        # Bounds that were found, not stated, may already be passed at a node that F never sees.
        self.bounds = bounds if bounds and all(comm.allgather(bounds.contain(initial))) else None

    @abstractmethod
    def solve(self, problem: StepProblem) -> Trial:
        """Change nothing, and raise `StepFailure` if there is no solution."""

    def blocked_supply(self, trial: Trial) -> str | None:
        """The name of a term that drives φ into a place that is full, after the latest trial."""
        return None

    @abstractmethod
    def waves(self, time: float) -> Waves:
        """For a model with a velocity."""

    @abstractmethod
    def accept(self, trial: Trial) -> None:
        """Move φ and μ on by a result of `solve`."""

    @abstractmethod
    def replace(self, values: Array) -> None:
        """Set φ, and μ with it."""

    @abstractmethod
    def nodal_values(self, field: Any) -> Array:
        """Of a field as a user gives it."""

    @property
    def version(self) -> int:
        """Under MPI, it changes on all ranks whenever φ may have been written to."""
        return 0

    def require_usable(self, values: Array) -> None:
        is_usable = self.bounds.contain(values) if self.bounds else bool(np.isfinite(values).all())
        if not all(self.comm.allgather(is_usable)):
            inside = " and within the potential's bounds" * bool(self.bounds)
            raise InputError(f"the new field must be finite{inside} at every node")

    def require_unchanged(self) -> None:
        """Refuse a change in anything that was read only once."""
        self.model.require_unchanged()

    @abstractmethod
    def values(self) -> Array:
        """A flat view of φ."""

    @abstractmethod
    def mu_values(self) -> Array: ...

    @abstractmethod
    def restore_mu(self, values: Array) -> None: ...

    @property
    def recent_mu(self) -> RecentSteps | None:
        """μ's last changes, if they are kept to guess the next one."""
        return None

    @abstractmethod
    def mean_mobility(self) -> float: ...

    def greatest_mobility(self) -> float:
        return self.mean_mobility()

    @abstractmethod
    def linearised(self, phi: Array, threshold: float) -> Linearisation:
        """For a search for modes whose σ is above `threshold`, with the latest step's mobility."""

    @abstractmethod
    def mean_gain(self, phi: Array) -> float:
        """The mean of the reaction's derivative by φ, at the latest step's time."""

    @abstractmethod
    def describe(self) -> str:
        """The method that solves each step, in a line."""

    @abstractmethod
    def energy(self) -> float: ...

    @abstractmethod
    def integral(self, values: Array) -> float: ...

    @abstractmethod
    def total_variation(self) -> float:
        """∫|∇φ|."""

    @abstractmethod
    def norm_squared(self, values: Array) -> float:
        """In L²."""

    @abstractmethod
    def dual_norm_squared(self, values: Array) -> float:
        """(v, (−Δ)⁻¹ v), for v of mean zero."""

    @abstractmethod
    def piece(self) -> Piece:
        """This rank's share of φ and μ, for the writers."""
