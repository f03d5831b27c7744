"""The base class of `FEMSolver` and `SpectralSolver`, with the diagnostics that both report."""

import weakref
from collections.abc import Callable, Collection, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.mesh.piece import Piece
from tfch_fem.model.columns import Measurement
from tfch_fem.model.formulas.parameters import Parameters
from tfch_fem.model.records import Model
from tfch_fem.model.rules import Scope
from tfch_fem.model.thermal import refusal
from tfch_fem.parallel import extremes
from tfch_fem.time.fields.discretisation import Discretisation
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.fractional.history import History, HistoryKind
from tfch_fem.time.integration.attempts import Trial
from tfch_fem.time.integration.state import Storage
from tfch_fem.time.monitors.steady_state import REMAINING_CHANGE, SteadyStateMonitor
from tfch_fem.time.schemes.scheme import Scheme
from tfch_fem.time.solvers.columns import OwnColumns
from tfch_fem.time.solvers.directions import direction_monitors
from tfch_fem.time.solvers.interface import Solver
from tfch_fem.time.solvers.parts import parts_for
from tfch_fem.time.stages.resolution import Mover, Resolution


class PhaseFieldSolver(Solver):
    """Base class of the phase-field solvers.

    It adds the fields, their chemical potentials and the energy to `Solver`.
    """

    def __init__(
        self,
        model: Model,
        discretisation: Discretisation,
        scheme: Scheme,
        history: HistoryKind,
        mover: Mover | None,
    ) -> None:
        """Set up the run. `mover` takes its state to a finer mesh, and is None if that adapts."""
        if scheme.always_extrapolates and not discretisation.system.split:
            raise InputError(
                'extrapolation = "fixed" is for a potential\'s concave part, and a free energy is '
                "not split: leave it out"
            )
        if discretisation.system.thermal and not mover:
            raise refusal("an adaptive mesh", "the cells are the noise's cut-off, so fix them")
        self._model, self.volume = model, discretisation.integrals.volume
        self.problem = problem = FieldProblem(discretisation)
        past = History(problem.kernels, problem.values().size, history, discretisation.halo)
        self.resolution = Resolution(problem, mover)
        self._steadiness = SteadyStateMonitor(problem)
        directions = direction_monitors(problem, self._evaluator)
        parts = *parts_for(problem, scheme), *directions, self.resolution, self._steadiness
        super().__init__(problem, scheme, past, parts)
        self._own = OwnColumns(self._model_measurements())
        self._measured = weakref.ref(discretisation)

    @property
    def discretisation(self) -> Discretisation:
        return self.problem.discretisation

    @property
    def model(self) -> Any:
        """The model that the solver was given."""
        return self._model

    @property
    def fields(self) -> dict[str, Any]:
        """The fields by their names, as Functions or as arrays. Those in equilibrium come last."""
        discretisation = self.discretisation
        evolving = zip(discretisation.system.names, discretisation.fields, strict=True)
        return {**dict(evolving), **discretisation.auxiliary_fields}

    @property
    def potentials(self) -> dict[str, Any]:
        """The chemical potentials by field name, as for `mu`. Ask again after each step."""
        names = self.problem.system.names
        return {name: self.discretisation.potential(index) for index, name in enumerate(names)}

    @property
    def phi(self) -> Any:
        """The phase field, or the first of several."""
        return self.discretisation.fields[0]

    @property
    def mu(self) -> Any:
        """The chemical potential of `phi`, at the last step's middle (L1+) or its end (BDF)."""
        return self.discretisation.potential(0)

    @property
    def last_method(self) -> tuple[int, str]:
        """The order and the form of μ of the step that has just been taken."""
        return self.integrator.last_method

    def energy(self) -> float:
        """Return the free energy E of the fields, including any wall energy."""
        # One rank may ask alone, so the ranks look for an edit only if there can have been one.
        if self.comm.size == 1 or self.problem.version != self.discretisation.version:
            self.integrator.take_up_edits()
        return self.problem.energy

    def mass(self, field: str | None = None) -> float:
        """Return the integral of the field with this name, or of the first."""
        return self.discretisation.integrals.integral(self._values_of(field))

    def modified_energy(self) -> float:
        """Return E + θ/4 ‖φⁿ − φⁿ⁻¹‖² plus the energy that the memory holds.

        Here −θ is the curvature of the bulk energy's concave part. With `extrapolation="fixed"` the
        sum never rises. It costs some tens of Poisson solves.
        """
        system, integrals = self.problem.system, self.discretisation.integrals
        split, mobility, scheme = system.split, system.mobility[0, 0], self.integrator.scheme
        if not (split and split.takes_arrays and isinstance(mobility, float)) or system.is_driven:
            raise InputError(
                "the modified energy needs a constant mobility and a built-in potential, and no "
                "source, reaction, velocity or boundary flux"
            )
        if system.thermal:
            raise refusal("the modified energy", "the noise does work, so that energy rises too")
        scheme.require_an_energy_law()
        if not self.steps:
            return self.energy()
        energy, last = self.energy(), scheme.recent.combined(np.ones(1))
        theta = -split.concave_curvature(0.0)
        memory = sum(map(integrals.dual_norm_squared, self.integrator.history.energy_factors()))
        return energy + theta / 4 * integrals.norm_squared(last) + memory / (2 * mobility)

    def extremes(self, field: str | None = None) -> tuple[float, float]:
        """Return the least and the greatest nodal value of the named field, or of the first."""
        return extremes(self.comm, self._values_of(field))

    def interface_area(self) -> float:
        """Return the mean area of φ's level sets, by the coarea formula.

        That is ∫|∇φ| divided by the distance between the phases, or by φ's range if it has none.
        """
        return self._area(None, self.extremes)

    def remaining_change(self) -> float:
        """Estimate the distance to a steady state, as a fraction of the way that has been gone.

        It is exact if the fields come to rest like t⁻ᵅ, and too large if they do so sooner.
        """
        return self._steadiness.remaining_change(self.t)

    def describe(self) -> str:
        return self.discretisation.describe()

    def measures(self) -> dict[str, float]:
        meters = self._meters(None, self.discretisation.adjusted)
        own = self._own_columns().now(self, self._evaluator)
        return {name: meter() for name, meter in meters.items()} | own

    def measures_after(self, trial: Trial, time: float, names: Collection[str]) -> dict[str, float]:
        discretisation = self.discretisation
        u = discretisation.plus(trial)
        meters = self._meters(u, discretisation.adjusted_in(trial))
        meters["energy"] = partial(discretisation.integrals.energy, time, u)
        meters.setdefault(REMAINING_CHANGE, partial(self._steadiness.remaining_change, time, trial))
        own = self._own_columns().after(trial, time, names, self._evaluator)
        return {name: meter() for name, meter in meters.items() if name in names} | own

    @property
    def extra_columns(self) -> list[str]:
        return [*self.discretisation.system.columns, *self._mesh_meters(), *self.columns]

    def piece(self) -> Piece:
        return self.discretisation.piece()

    def equation_record(self) -> dict[str, Any]:
        system = self.discretisation.system
        return {"alpha": [each.record for each in system.kernels], "model": system.record}

    @property
    def storage(self) -> Storage:
        return self.discretisation.storage

    def _scope(self, parameters: Parameters | None) -> Scope:
        if parameters is None:
            parameters = getattr(self._model, "parameters", Parameters(None, {}))
        return self.problem.system.scope(parameters)

    def _model_measurements(self) -> Mapping[str, Measurement]:
        return self.problem.system.measurements

    def _own_columns(self) -> OwnColumns:
        if self._measured() is not self.discretisation:
            self._own.forget_the_mesh()
            self._measured = weakref.ref(self.discretisation)
        return self._own

    def _values_of(self, field: str | None) -> Array:
        return self.discretisation.values()[self.discretisation.index_of(field)]

    def _meters(
        self, given: Array | None, adjusted: Mapping[str, float]
    ) -> dict[str, Callable[[], float]]:
        """Return a function for each column that computes it, for `given` or the present fields."""
        discretisation = self.discretisation
        u = discretisation.values() if given is None else given
        extrema = cache(lambda field: extremes(self.comm, u[field]))
        area = cache(partial(self._area, None if given is None else u[0], partial(extrema, 0)))
        of_a_field = {
            "mass": lambda field: discretisation.integrals.integral(u[field]),
            "min": lambda field: extrema(field)[0],
            "max": lambda field: extrema(field)[1],
        }
        columns = {name: (name, 0) for name in of_a_field} | discretisation.system.measured
        return {
            **{name: partial(of_a_field[kind], field) for name, (kind, field) in columns.items()},
            "interface_area": area,
            "characteristic_length": lambda: self.volume / area() if area() else np.inf,
            **{name: partial(float, value) for name, value in adjusted.items()},
            **self._mesh_meters(),
        }

    def _mesh_meters(self) -> dict[str, Callable[[], float]]:
        return {}

    def _area(self, values: Array | None, extrema: Callable[[], tuple[float, float]]) -> float:
        scale, integrals = self.discretisation.scales[0], self.discretisation.integrals
        gap = scale.gap if scale.has_phases else float(np.ptp(extrema()))
        return integrals.total_variation(values) / gap if gap > 1e-12 * scale.gap else 0.0
