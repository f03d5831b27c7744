"""What the Cahn–Hilliard problem asks of a discretisation in space.

An array holds this rank's own nodes, and all ranks make each call.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.meshing.piece import Piece
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.parallel import Communicator
from tfch_fem.schemes.scheme import FormOfMu
from tfch_fem.solvers.attempts import Trial
from tfch_fem.solvers.forcing import Forcing
from tfch_fem.solvers.growth import Linearisation
from tfch_fem.solvers.state import State, Storage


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
    """A guess of the jump φ − φ_old."""
    predictor: Array
    """The weights of the recent jumps in that guess, with which μ can be guessed too."""
    accuracy: float | None
    """The root-mean-square error that may be left in φ. None on a fixed grid."""
    is_open: bool
    """Whether the mass can change. If not, the mean of `past` is a rounding error."""


@dataclass(frozen=True)
class Waves:
    """The greatest speed and wavenumber, and the least mobility, that a wave can meet."""

    speed: float
    wavenumber: float
    mobility: float


class Integrals(Protocol):
    """What is measured over the domain."""

    volume: float
    extent: float
    """The longest side of the bounding box."""

    def integral(self, values: Array) -> float: ...

    def norm_squared(self, values: Array) -> float:
        """∫v²."""

    def dual_norm_squared(self, values: Array) -> float:
        """(v, (−Δ)⁻¹ v), for v of mean zero."""

    def energy(self) -> float:
        """E of the present φ."""

    def total_variation(self) -> float:
        """∫|∇φ| of the present φ."""


class Rates(Protocol):
    """How fast the field's modes can move, which is what the guards limit a step by."""

    def mean_mobility(self) -> float: ...

    def greatest_mobility(self) -> float: ...

    def waves(self, time: float) -> Waves:
        """Only a model with a velocity is asked for these."""

    def linearised(self, phi: Array, threshold: float) -> Linearisation:
        """The equation about φ with the latest mobility, to seek modes above `threshold` in."""

    def mean_gain(self, phi: Array) -> float:
        """The mean of the reaction's derivative by φ, at the latest step's time."""


class Discretisation(ABC):
    """Holds φ and μ, and solves a step's equations. Its parts measure and store them."""

    method: str
    """Its name in a case file."""
    phi: Any
    mu: Any
    integrals: Integrals
    rates: Rates
    storage: Storage
    halo = 0
    """The number of spare entries that a field needs after this rank's own."""
    forcing: Forcing | None = None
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

    @abstractmethod
    def accept(self, trial: Trial) -> None:
        """Move φ and μ on by a result of `solve`."""

    @abstractmethod
    def values(self) -> Array:
        """A flat view of φ."""

    @abstractmethod
    def nodal_values(self, field: Any) -> Array:
        """The values of a field as a user gives it."""

    @abstractmethod
    def replace(self, values: Array) -> None:
        """Set φ, and μ with it."""

    @abstractmethod
    def state(self) -> State:
        """What it holds besides φ: the row "mu" at least."""

    @abstractmethod
    def restore(self, state: State) -> None: ...

    @abstractmethod
    def describe(self) -> str:
        """The method that solves each step, in a line."""

    @abstractmethod
    def piece(self) -> Piece:
        """This rank's share of φ and μ, for the writers."""

    def blocked_supply(self, trial: Trial) -> str | None:
        """The name of a term that drives φ into a place that is full, after the latest trial."""
        return None

    @property
    def version(self) -> int:
        """Under MPI, it changes on all ranks whenever φ may have been written to."""
        return 0

    def require_usable(self, values: Array) -> None:
        is_usable = self.bounds.contain(values) if self.bounds else bool(np.isfinite(values).all())
        if not all(self.comm.allgather(is_usable)):
            inside = " and within the potential's bounds" if self.bounds else ""
            raise InputError(f"the new field must be finite{inside} at every node")

    def require_unchanged(self) -> None:
        """Refuse a change in anything that was read only once."""
        self.model.require_unchanged()
