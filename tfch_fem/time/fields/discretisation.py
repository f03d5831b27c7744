"""The interface between the phase fields' problem and a discretisation in space.

An array holds this rank's own nodes, indexed [field, node] unless it is of one field alone. All
methods are collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.mesh.crossings import Crossing
from tfch_fem.mesh.piece import Piece
from tfch_fem.mesh.symmetry import Symmetry
from tfch_fem.model.landscape import Landscape
from tfch_fem.model.system import FieldEquation, System
from tfch_fem.parallel import Communicator
from tfch_fem.support.text import nearest
from tfch_fem.time.eigenvalues.arnoldi import Response
from tfch_fem.time.eigenvalues.growth import Linearisation
from tfch_fem.time.integration.attempts import Trial
from tfch_fem.time.integration.forcing import Forcing
from tfch_fem.time.integration.state import State, Storage
from tfch_fem.time.schemes.scheme import FormOfMu
from tfch_fem.time.thermal.source import NoiseSource


@dataclass(frozen=True, kw_only=True)
class StepProblem:
    """The equations of one step: weight (u − u_old) + past = the right side at `time`."""

    dt: float = 0.0
    weights: list[float]
    past: Array
    time: float
    end_time: float = 0.0
    """The time at which the Dirichlet values are taken."""
    form: FormOfMu
    extrapolated: Array | None = None
    """The guess u* of u at the step's midpoint, if the scheme takes the mobility there."""
    first_guess: Array
    """A guess of the increment u − u_old."""
    predictor: Any = ()
    """The weights of the recent increments in that guess, with which μ can be guessed too."""
    accuracy: float | None = None
    """The root-mean-square error that may be left in the first field. None on a fixed grid."""
    units: list[float]
    """The error in each field that counts as much as an error of 1 in the first field."""
    is_open: Sequence[bool] = ()
    """Whether a field's mass can change. If not, the mean of its `past` is a rounding error."""
    is_rough: bool = False
    """Whether the preconditioner's guess of the increment will do. No long step makes that fail."""
    noise: Array | None = None
    """The mean of the thermal noise over the step, as loads of the `noise_source`."""

    @property
    def derivative_span(self) -> tuple[float, float]:
        """The times between which the scheme averages the derivative. They may be the same."""
        is_mean = self.time < self.end_time
        return (max(self.end_time - self.dt, 0.0), self.end_time) if is_mean else (self.time,) * 2


@dataclass(frozen=True)
class Waves:
    """The greatest speed and wavenumber, and the least mobility, that a wave can meet."""

    speed: float
    wavenumber: float
    mobility: float


class Integrals(Protocol):
    """The integrals over the domain. All but the energy are of one field."""

    volume: float
    extent: float
    """The longest side of the bounding box."""

    @property
    def spacing(self) -> float:
        """The usual distance between two nodes."""

    def integral(self, values: Array) -> float: ...

    def norm_squared(self, values: Array) -> float:
        """Return ∫v²."""

    def sizes_squared(self, rows: Array) -> Array:
        """Return ∫v² for each row by a sum over the nodes, which is enough to compare errors."""

    def dual_norm_squared(self, values: Array) -> float:
        """Return (v, (−Δ)⁻¹ v), for v of mean zero."""

    def energy(self, time: float, u: Array | None = None) -> float:
        """Return the energy E of these fields, or of the present ones."""

    def total_variation(self, values: Array | None = None) -> float:
        """Return ∫|∇v|, by default for the present first field."""


class Rates(Protocol):
    """The mobilities and linearisations from which the limiters find the fastest modes."""

    def mean_mobility(self, field: int) -> float: ...

    def greatest_mobility(self, field: int) -> float: ...

    def diffusivity(self, field: int) -> float:
        """Return the least D, at the present fields, of a field's own flux −D∇u, or else 0."""

    def waves(self, field: int, time: float) -> Waves:
        """Return the range of the waves in a field, which must have a velocity."""

    def linearised(
        self, u: Array, time: float, threshold: float, inertias: Sequence[float]
    ) -> Linearisation:
        """Return the equation linearised about u, for a search for modes above `threshold`.

        It has the latest mobility. Each time derivative is multiplied by its entry of `inertias`.
        """

    def response(self, u: Array, time: float, weights: Sequence[float], units: Array) -> Response:
        """Return the implicit step with these weights, linearised about u with all driving terms.

        `units` has a typical size for each field of a disturbance.
        """


class Discretisation(ABC):
    """Base class of the discretisations, which hold the fields and their μ, and solve a step."""

    method: str
    """The method's name in a case file."""
    integrals: Integrals
    rates: Rates
    storage: Storage
    halo = 0
    """The number of spare entries that a row of the history needs after this rank's own."""
    forcing: Forcing | None = None
    symmetry: Symmetry = None
    crowding = 0.0
    """The ratio of the interfaces' root mean squares over the nodes and over the domain.

    It is 0 unless the mesh adapts.
    """
    disturbance = 0.0
    """The root-mean-square seed that an adaptive mesh gives every mode, over the field's range."""

    def __init__(
        self, system: System, comm: Communicator, initial: Array, landscape: Landscape
    ) -> None:
        self.system, self.comm, self.shape, self.landscape = system, comm, initial.shape, landscape
        for equation, values in zip(system.fields, initial, strict=True):
            low, high = equation.bounds or (-np.inf, np.inf)
            is_inside = np.isfinite(values) & (low <= values) & (values <= high)
            if not all(comm.allgather(bool(is_inside.all()))):
                inside = f" and between {low} and {high}" if equation.bounds else ""
                raise InputError(f"{_initial(equation)} must be finite{inside} at every node")
        self.adjusted = dict.fromkeys(system.adjusted, np.nan)
        """The numbers that gave the fluxes their totals in the last step."""
        self.energy_changes = 0
        """The number of times that the energy, as a function of the fields, has changed."""
        self._energy_inputs, self.scales = landscape.inputs(), landscape.scales(system, initial)
        self.confinement = landscape.confinement(system, initial, self.scales)
        for index, bounds in self.confinement.bounded if self.confinement else ():
            if not all(comm.allgather(bounds.contain(initial[index]))):
                raise InputError(
                    f"{_initial(system.fields[index])} must be strictly between {bounds.low} and "
                    f"{bounds.high} at every node, since the energy is not defined beyond them"
                )

    @property
    @abstractmethod
    def fields(self) -> Sequence[Any]:
        """The fields, as Functions or as arrays."""

    @property
    def auxiliary_fields(self) -> Mapping[str, Any]:
        """The auxiliary fields that users see, by their names, as Functions or as arrays."""
        return {}

    @property
    def auxiliaries_only_stiffen(self) -> bool:
        """Whether any auxiliary fields are sure not to lower the energy's second derivative."""
        return not self.system.auxiliaries

    def auxiliary_concavities(self, u: Array) -> list[float] | None:
        """Return by how much at most they lower it for each field, or None if that is not known."""
        return [0.0] * len(u) if self.auxiliaries_only_stiffen else None

    def auxiliary_crossings(self) -> list[tuple[str, Crossing, float]]:
        """Return the name, the `crossing` and the range of each auxiliary field that users see."""
        return []

    @abstractmethod
    def potential(self, field: int) -> Any:
        """Return a field's chemical potential μ, as a Function or an array."""

    @abstractmethod
    def solve(self, problem: StepProblem) -> Trial:
        """Solve a step and change nothing, or raise `StepFailure`."""

    @abstractmethod
    def accept(self, trial: Trial) -> None:
        """Move the fields on by a result of `solve`."""

    @abstractmethod
    def values(self) -> Array:
        """Return the nodal values of the present fields, perhaps as a view."""

    @abstractmethod
    def nodal_values(self, field: Any) -> Array:
        """Return the nodal values of one field that is given in any form that users may use."""

    @abstractmethod
    def replace(self, values: Array, time: float) -> None:
        """Set the fields and their μ. Any Dirichlet values are written into `values`."""

    @abstractmethod
    def state(self) -> State:
        """Return the state that it holds besides the fields, which has at least the row "mu"."""

    @abstractmethod
    def restore(self, state: State) -> None: ...

    @abstractmethod
    def describe(self) -> str:
        """Return a line that describes how each step is solved."""

    @abstractmethod
    def piece(self) -> Piece:
        """Return this rank's part of the fields and then of their μ, for the writers of output."""

    @abstractmethod
    def crossing(self, field: int) -> Crossing:
        """Measure the cells that the steep parts of a field cross."""

    def noise_source(self) -> NoiseSource:
        """Return a source of random loads, or raise InputError if the mobility allows none."""
        raise InputError(f"the method {self.method!r} has no thermal noise")

    def mean(self, values: Array) -> float:
        """Return the mean over the domain of one field's nodal values."""
        return self.integrals.integral(values) / self.integrals.volume

    def mean_squares(self, rows: Array) -> Array:
        """Return the mean square of each field's nodal values, by a sum over the nodes."""
        return self.integrals.sizes_squared(rows.reshape(-1, self.shape[1])) / self.integrals.volume

    def within_limits(self, increment: Array) -> Array:
        """Return the increment, cut where a correction of the mass has taken it past a bound."""
        if not self.confinement:
            return increment
        lowest, highest = self.confinement.limits(old := self.values())
        return increment.clip(lowest - old, highest - old)

    def plus(self, trial: Trial) -> Array:
        """Return the present fields plus a step's increment, with no regard to their bounds."""
        return self.values() + trial.increment.reshape(self.shape)

    def after(self, trial: Trial) -> Array:
        """Return the fields at the end of a step, kept within their bounds."""
        old, increment = self.values(), trial.increment.reshape(self.shape)
        return self.confinement.stepped(old, increment) if self.confinement else old + increment

    def adjusted_in(self, trial: Trial) -> Mapping[str, float]:
        """Return the numbers that give the boundary fluxes their prescribed totals in a step."""
        return {}

    def blocked_supply(self, trial: Trial) -> str | None:
        """Return the name of a term that feeds a saturated place in the latest trial."""
        return None

    def ill_posedness(self) -> str | None:
        """Return why the energy is not convex in the present fields' gradients, if it is not."""
        return None

    def starved_field(self, time: float) -> int | None:
        """Return a field with a Dirichlet value that is too steep where its mobility vanishes."""
        return None

    def is_driven(self) -> bool:
        """Return whether anything but the energy moves the fields. A zero supply need not count."""
        return self.system.is_driven

    @property
    def version(self) -> int:
        """A counter that changes on all ranks if a field may have been written to under MPI."""
        return 0

    def index_of(self, name: str | None) -> int:
        """Return the index of the field with this name, or 0 for None."""
        self.system.refuse_auxiliary(name)
        if name is not None and name not in (names := self.system.names):
            raise InputError(f"there is no field '{name}'. {nearest(str(name), names)}")
        return 0 if name is None else names.index(name)

    def find_scales(self) -> None:
        """Measure the fields' scales anew, taking the present fields for the initial ones."""
        self.scales[:] = self.landscape.scales(self.system, self.values())

    def require_usable(self, u: Array) -> None:
        if self.confinement and not self.confinement.contain(u):
            raise InputError(
                "the new field must be finite and within the potential's bounds at every node"
            )
        if not all(self.comm.allgather(bool(np.isfinite(u).all()))):
            raise InputError("the new field must be finite at every node")

    def require_unchanged(self) -> None:
        """Raise `InputError` if an input that was read only once has changed since."""
        self.system.require_unchanged()

    def note_the_energy(self, landscape: Landscape) -> bool:
        """Record the energy's present form, and return whether that has changed."""
        inputs, before = landscape.inputs(), self._energy_inputs
        is_same = len(inputs) == len(before) and all(map(np.array_equal, inputs, before))
        if all(self.comm.allgather(is_same)):
            return False
        self.landscape, self._energy_inputs = landscape, inputs
        self.energy_changes += 1
        return True


def _initial(field: FieldEquation) -> str:
    return f"the initial field {field.name}" if field.prefix else "the initial field"


def by_field(system: System, given: Any) -> list[Any]:
    """Return the initial fields in order, from a dict by their names. One field needs no dict."""
    names = system.names
    if not isinstance(given, Mapping):
        if len(names) > 1:
            raise InputError(f"give the initial fields as a dict, with the keys {names}")
        return [given]
    for name in (name for name in given if name not in names):
        system.refuse_auxiliary(name)
        raise InputError(f"the model has no field '{name}'. {nearest(str(name), names)}")
    for name in (name for name in names if name not in given):
        raise InputError(f"the initial field '{name}' is missing: add it")
    return [given[name] for name in names]
