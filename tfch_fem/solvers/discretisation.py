"""What a Cahn–Hilliard solver asks of a discretisation in space."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.meshing.piece import Piece
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.parallel import Communicator
from tfch_fem.schemes.recent import RecentSteps
from tfch_fem.solvers.forcing import Forcing
from tfch_fem.stepping.protocol import Trial

FormOfMu = Literal["split", "midpoint", "implicit"]
"""The paper's convex splitting, with the concave part at φ*; the same with that part at the step's
midpoint; or all of μ at the step's end."""


@dataclass(frozen=True)
class StepProblem:
    """weight (φ − φ_old) + past = ∇·(M∇μ) + f(time)."""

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


class Discretisation(ABC):
    """Holds φ and μ, solves a step's problem, and measures. Arrays hold this rank's own nodes."""

    method: str
    """Its name in a case file."""
    phi: Any
    mu: Any
    volume: float
    halo = 0
    """Spare entries that a field needs after this rank's own."""
    forcing: Forcing | None = None
    """The source, if there is one."""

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
    def mu_values(self) -> Array: ...

    @abstractmethod
    def restore_mu(self, values: Array) -> None: ...

    @property
    def recent_mu(self) -> RecentSteps | None:
        """μ's last changes, if they are kept to guess the next one."""
        return None

    @abstractmethod
    def mean_mobility(self) -> float: ...

    @abstractmethod
    def describe(self) -> str:
        """The method that solves each step, in a line."""

    @abstractmethod
    def energy(self) -> float: ...

    @abstractmethod
    def mass(self) -> float: ...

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

    @abstractmethod
    def stored_bytes(self, arrays: int) -> int:
        """An upper bound on this rank's share of what `store` writes."""

    @abstractmethod
    def store(self, path: Path, arrays: Sequence[Array]) -> dict[str, Any]:
        """Write nodal arrays to a new HDF5 file, and return what reading them needs. Collective."""
