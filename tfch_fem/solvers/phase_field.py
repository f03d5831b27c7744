"""What `FEMSolver` and `SpectralSolver` share: how they are put together, and what they report."""

from typing import Any

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.fractional.history import History, HistoryKind
from tfch_fem.meshing.piece import Piece
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.potentials import SplitPotential
from tfch_fem.model.records import model_record
from tfch_fem.parallel import extremes
from tfch_fem.schemes.scheme import Scheme
from tfch_fem.solvers.cahn_hilliard import CahnHilliardProblem
from tfch_fem.solvers.discretisation import Discretisation
from tfch_fem.solvers.guards.energy import EnergyGuard
from tfch_fem.solvers.guards.full_places import FullPlaceGuard
from tfch_fem.solvers.guards.instability import InstabilityGuard
from tfch_fem.solvers.guards.phases import PhaseGuard
from tfch_fem.solvers.guards.pulses import PulseGuard
from tfch_fem.solvers.guards.sudden_data import SuddenDataGuard
from tfch_fem.solvers.guards.waves import WaveGuard
from tfch_fem.solvers.integrator import Integrator
from tfch_fem.solvers.interface import Solver
from tfch_fem.solvers.state import Storage


class CahnHilliardSolver(Solver):
    """What `FEMSolver` and `SpectralSolver` have besides."""

    def __init__(self, space: Discretisation, scheme: Scheme, history: HistoryKind) -> None:
        past = History(space.model.alpha, space.values().size, history, space.halo)
        self.discretisation, self.volume = space, space.integrals.volume
        self.problem = problem = CahnHilliardProblem(space)
        guards = [InstabilityGuard(problem), PhaseGuard(space), EnergyGuard(problem)]
        if space.model.is_driven:
            guards = [PulseGuard(), WaveGuard(space), FullPlaceGuard(space), *guards]
            if scheme.is_multistep:  # any other takes the data at one point, so a jump does no harm
                guards.append(SuddenDataGuard())
        super().__init__(Integrator(problem, scheme, past, guards))

    @property
    def model(self) -> CahnHilliard:
        """The equation."""
        return self.discretisation.model

    @property
    def phi(self) -> Any:
        """The phase field, as a Function or an array."""
        return self.discretisation.phi

    @property
    def mu(self) -> Any:
        """The chemical potential, at the last step's middle for L1+, and at its end for BDF."""
        return self.discretisation.mu

    @property
    def last_method(self) -> tuple[int, str]:
        """The order and the form of μ of the step that has just been taken."""
        return self.integrator.last_order, self.problem.last_form

    def energy(self) -> float:
        """E(φ), with the walls' share."""
        # One rank may ask alone, so the ranks look for an edit only if there can have been one.
        if self.comm.size == 1 or self.problem.version != self.discretisation.version:
            self.integrator.edits.honour(self.integrator)
        return self.problem.energy

    def mass(self) -> float:
        """∫φ."""
        return self.problem.mass()

    def modified_energy(self) -> float:
        """E + θ/4 ‖φⁿ − φⁿ⁻¹‖² + the memory's energy. With `extrapolation="fixed"` it never rises.

        −θ is the concave part's curvature. This costs some tens of Poisson solves.
        """
        model, integrals = self.model, self.discretisation.integrals
        mobility, scheme = model.constant_mobility, self.integrator.scheme
        if mobility is None or model.is_driven or isinstance(model.potential, SplitPotential):
            raise InputError(
                "the modified energy needs a constant mobility and a built-in potential, and no "
                "source, reaction, velocity or boundary flux"
            )
        scheme.require_an_energy_law()
        if not self.steps:
            return self.energy()
        energy, last = self.energy(), scheme.recent.combined(np.ones(1))
        theta = -model.potential.concave_curvature(0.0)
        memory = sum(map(integrals.dual_norm_squared, self.integrator.history.energy_factors()))
        return energy + theta / 4 * integrals.norm_squared(last) + memory / (2 * mobility)

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value of φ at a node."""
        return extremes(self.comm, self.discretisation.values())

    def interface_area(self) -> float:
        """∫|∇φ| over the gap between the phases: the mean area of φ's level sets."""
        low, high = self.model.potential.wells
        return self.discretisation.integrals.total_variation() / (high - low)

    def describe(self) -> str:
        return self.discretisation.describe()

    def measures(self) -> dict[str, float]:
        (low, high), area = self.extremes(), self.interface_area()
        lengths = {"characteristic_length": self.volume / area if area else np.inf}
        return {"mass": self.mass(), "min": low, "max": high, "interface_area": area} | lengths

    def piece(self) -> Piece:
        return self.discretisation.piece()

    def equation_record(self) -> dict[str, Any]:
        return {"alpha": self.model.alpha, "model": model_record(self.model)}

    @property
    def storage(self) -> Storage:
        return self.discretisation.storage
