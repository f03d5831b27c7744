"""The pseudospectral discretisation: collocation at a grid's nodes, with derivatives by FFT."""

import weakref
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, StepFailure, require_positive
from tfch_fem.mesh.crossings import Crossing, grid_crossing
from tfch_fem.mesh.piece import Piece
from tfch_fem.model.bounds import beyond_rounding
from tfch_fem.model.confinement import Confinement
from tfch_fem.model.system import System
from tfch_fem.parallel import SERIAL
from tfch_fem.spectral.assembled_step import NodalStep
from tfch_fem.spectral.differences import Differences
from tfch_fem.spectral.disturbances import GridRates
from tfch_fem.spectral.driving_arrays import DrivingArrays
from tfch_fem.spectral.energies import Bulk, mean_gradient, split_bulk, traced_landscape
from tfch_fem.spectral.field import GridField, coupled
from tfch_fem.spectral.grid import Grid
from tfch_fem.spectral.grid_checkpoint import GridStorage
from tfch_fem.spectral.step import SpectralStep
from tfch_fem.spectral.step_solver import StepSolver, response_of, rough_increment
from tfch_fem.spectral.thermal import GridNoise
from tfch_fem.support.scalars import as_doubles
from tfch_fem.time.eigenvalues.arnoldi import Response
from tfch_fem.time.fields.discretisation import Discretisation, StepProblem
from tfch_fem.time.integration.attempts import Trial
from tfch_fem.time.integration.forcing import Forcing
from tfch_fem.time.integration.state import State
from tfch_fem.time.nonlinear.confined_newton import ConfinedNewton
from tfch_fem.time.nonlinear.solution import Solution
from tfch_fem.time.nonlinear.solver_choice import SolverChoice
from tfch_fem.time.schemes.scheme import FormOfMu


@dataclass(frozen=True)
class GridTrial(Trial):
    """A solved step that has not been accepted yet."""

    means: Array
    """The mean that each field must have after the step."""
    problem: StepProblem
    mu: Array | None
    """The chemical potentials, if the step solved for them. They include the obstacles' forces."""


class Collocation(Discretisation):
    """The fields on a `Grid`, and the solver of their steps.

    The fields' means are tracked apart from their nodal values, and each increment is shifted to
    match them, so that neither rounding nor the solver's tolerance makes the mass drift.
    """

    method = "spectral"
    is_plain = True
    """Whether κ and M are constant, and all other terms but advection use one node's values."""
    integrals: GridField
    _mu: Array | None
    _last_step: tuple[FormOfMu, float, Array, Array | None]
    """The last step's form of μ, time of data, old fields and extrapolated fields."""

    def __init__(self, system: System, grid: Grid, u: Array, tolerance: float | None) -> None:
        """Start from the fields `u`, which are indexed [field, x, y, z]."""
        if tolerance is not None:
            require_positive(tolerance=tolerance)
        landscape = traced_landscape(system, grid, 0.0)
        super().__init__(system, SERIAL, u.reshape(len(u), -1), landscape)
        self.grid, self.storage = grid, GridStorage(grid)
        self._solver = StepSolver(system, self.scales, u.size, tolerance, self.is_plain)
        self._reacting = {term.field for term in system.feedbacks if term.reacts}
        self._choice = SolverChoice()
        self._data_time, self._manufactured = 0.0, None
        if system.manufactured:
            from tfch_fem.spectral.manufactured import ManufacturedArrays  # others do without it

            self._manufactured = ManufacturedArrays(system, grid)
        self._set_up(u)
        if system.is_driven or any("t" in rule.uses for rule in system.rules):
            this = weakref.proxy(self)  # so that a dropped solver is freed at once
            self.forcing = Forcing(lambda time: this._data(time), self._terms.switches(), SERIAL)

    def _set_up(self, u: Array) -> None:
        """Make the parts that evaluate the model's terms, and start them from these fields."""
        self.integrals = GridField(self.system, self.grid, u)
        self._terms = DrivingArrays(self.system, self.grid, self.scales)
        self.rates = GridRates(weakref.proxy(self), self._terms)
        self.replace(self.values(), 0.0)

    @property
    def fields(self) -> Array:  # type: ignore[override]
        return self.integrals.u

    def potential(self, field: int) -> Array:
        return self._chemical_potentials()[field]

    def _chemical_potentials(self) -> Array:
        """Return μ for all fields. It is computed on demand, since the usual step needs none."""
        if self._mu is None:
            (form, time, old, extrapolated), current = self._last_step, self.integrals
            modes = current.coefficients
            if form != "implicit":
                modes = (modes + self.grid.forward(old)) / 2
            bulk = self._bulk(form, time, old, extrapolated).value(current.u)
            bulk = bulk + self._other_potentials(time, current.u, is_last_step=True)
            self._mu = self.grid.inverse(coupled(current.stiffness, modes)) + bulk
        return self._mu

    def potentials_at(self, time: float, u: Array, trial: Trial | None) -> Array:
        """Return μ for the fields `u`, which are the present ones or follow a trial step.

        With a node on an obstacle or dilute, the fields do not determine μ, so it is the step's.
        """
        assert isinstance(trial, GridTrial | None)
        solved, confinement = trial.mu if trial else self._mu, self.confinement
        if solved is not None and confinement and confinement.is_stiff(u.reshape(self.shape)):
            return solved.reshape(u.shape)
        modes = self.grid.forward(u) if trial else self.integrals.coefficients
        bulk = self._bulk("implicit", time, u, None).value(u)
        bulk = bulk + self._other_potentials(time, u, is_last_step=False)
        return self.grid.inverse(coupled(self.integrals.stiffness, modes)) + bulk

    def _other_potentials(self, time: float, u: Array, is_last_step: bool) -> Array | float:
        """Return the part of μ beyond κ and the bulk energy, for `u` or as the last step had it."""
        return 0.0

    def auxiliaries_at(self, time: float, u: Array, trial: Trial | None) -> Array:
        """Return all auxiliary fields for `u`, which are the present fields or follow a trial."""
        return u[:0]

    def noise_source(self) -> GridNoise:
        return GridNoise(self.system, self.grid)

    def describe(self) -> str:
        return "Anderson mixing or Newton's method, preconditioned in transform space"

    def crossing(self, field: int) -> Crossing:
        return self._crossing_of(self.fields[field])

    def _crossing_of(self, u: Array) -> Crossing:
        spacings = self.grid.spacings.tolist()
        return grid_crossing([np.gradient(u, h, axis=i) for i, h in enumerate(spacings)], spacings)

    def piece(self) -> Piece:
        names = [*self.system.names, *(each.potential_name for each in self.system.fields)]
        values = [*self.fields, *self._chemical_potentials()]
        return self.grid.piece({**dict(zip(names, values, strict=True)), **self.auxiliary_fields})

    def solve(self, problem: StepProblem) -> Trial:
        means, self._data_time, old = self._means.copy(), problem.time, self.values()
        if not self.system.split:
            self._follow_the_energy(problem.time)
        derived = self._manufactured.sources(problem) if self._manufactured else {}
        for index, field in enumerate(self.system.fields):
            is_supplied, reacts = index in self._terms.supplied, index in self._reacting
            if is_supplied:
                source = self._terms.source(index, problem.time).ravel()
                if not np.isfinite(source := source + derived.get(index, 0.0)).all():
                    raise StepFailure("the source is not finite: check its formula")
                problem = replace(problem, past=problem.past.copy())
                problem.past[index] -= source
            if problem.is_open[index]:
                means[index] -= float(problem.past[index].mean()) / problem.weights[index]
            bounds = confinement.each[index] if (confinement := self.confinement) else None
            if confinement and bounds and is_supplied and field.conserved and not reacts:
                bounds.require_means_inside(
                    means[index], self._means[index], confinement.centre[index]
                )
        if problem.noise is not None:
            problem = replace(problem, past=problem.past - problem.noise)
        if problem.is_rough:
            return Trial(problem.dt, rough_increment(self._step(problem)).ravel(), 1, 1)
        solution = self._solve(self._step(problem))
        increment = solution.increment.reshape(old.shape)
        weights = self.confinement.room(old + increment) if self.confinement else None
        for index, field in enumerate(self.system.fields):
            mean = (old[index] + increment[index]).sum() / old.shape[1]  # quicker than `mean`
            if index in self._reacting or not field.has_mass_balance:
                means[index] = mean
            if weights is None:
                increment[index] += means[index] - mean
            else:
                deficit = beyond_rounding(mean, means[index]) - mean
                increment[index] += deficit / weights[index].mean() * weights[index]
        effort = solution.newton_iterations, solution.linear_iterations
        limited = self.within_limits(increment).ravel()
        return GridTrial(problem.dt, limited, *effort, means, problem, solution.mu)

    def accept(self, trial: Trial) -> None:
        assert isinstance(trial, GridTrial)
        problem, old = trial.problem, self.integrals.u
        self._last_step = problem.form, problem.time, old, problem.extrapolated
        self.integrals.set(self.after(trial).reshape(old.shape))
        self._means = trial.means
        self._mu = None if trial.mu is None else trial.mu.reshape(old.shape)

    def replace(self, values: Array, time: float) -> None:
        self.integrals.set(values.reshape(self.integrals.u.shape).copy())
        self._last_step = "implicit", time, self.integrals.u, None
        self._means, self._mu = values.mean(axis=1), None

    def nodal_values(self, field: Any) -> Array:
        if np.shape(field) not in ((), self.grid.shape):
            raise InputError(f"field must be a number or an array of shape {self.grid.shape}")
        return np.broadcast_to(as_doubles("field", field), self.grid.shape).flatten()

    def values(self) -> Array:
        return self.integrals.u.reshape(self.shape)

    def state(self) -> State:
        return State({}, {"mu": [self._chemical_potentials().ravel()]})

    def restore(self, state: State) -> None:
        self._mu = state.rows["mu"][0].reshape(self.integrals.u.shape).copy()

    def _solve(self, step: SpectralStep) -> Solution:
        """Solve a step by the default solver, or by that for confined fields if need be."""
        if not (confinement := self.confinement):
            return self._solver.solve(step)
        problem, guess = step.problem, step.problem.first_guess
        default = partial(self._solver.solve, step)
        accuracy = None if self._solver.tolerance else problem.accuracy

        def confined() -> Solution:
            accuracies = accuracy * np.array(problem.units) if accuracy else None
            newton, mu = self._confined_newton(step, confinement)
            with np.errstate(all="ignore"):
                return newton.solve(guess, mu, accuracies)

        return self._choice.solve(confinement, self.values(), guess, default, confined)

    def response(self, problem: StepProblem) -> Response:
        """Return the map of a disturbance through a step, linearised about its first guess."""
        confinement, step = self.confinement, self._step(problem)
        u = self.values() + problem.first_guess
        if not (confinement and confinement.is_stiff(u)):
            return response_of(step)
        newton, mu = self._confined_newton(step, confinement)
        return newton.response(u, mu)

    def _confined_newton(
        self, step: SpectralStep, confinement: Confinement
    ) -> tuple[ConfinedNewton, Array]:
        """Return the solver for dilute nodes and for nodes on obstacles, and a guess of μ."""
        conserved = [each.conserved for each in self.system.fields]
        nodal = self._nodal_step(step)
        mu = self._chemical_potentials().reshape(self.shape).copy()
        return ConfinedNewton(nodal, confinement, self.scales, conserved, self.values()), mu

    def _nodal_step(self, step: SpectralStep) -> NodalStep:
        return NodalStep(step, self._differences, self.system.mobility)

    def _step(self, problem: StepProblem) -> SpectralStep:
        bulk = self._bulk(problem.form, problem.time, self.integrals.u, problem.extrapolated)
        return SpectralStep(self.integrals, self._terms, bulk, problem, self.confinement)

    def _bulk(self, form: FormOfMu, time: float, old: Array, extrapolated: Array | None) -> Bulk:
        """Return the bulk energy's part of μ in a step of this form from the `old` fields."""
        if self.system.split:
            return split_bulk(self.system.split, form, old, extrapolated)
        landscape = self.landscape
        if "t" in self.system.density.uses and time != self._data_time:
            landscape = traced_landscape(self.system, self.grid, time)
        return mean_gradient(landscape, form, old, is_bounded=bool(self.confinement))

    def curvatures(self, u: Array, time: float) -> Array:
        """Return the bulk energy's second derivatives, indexed [field, field, x, y, z]."""
        shaped = u.reshape(self.integrals.u.shape)
        return self._bulk("implicit", time, shaped, None).slopes(shaped)

    def _follow_the_energy(self, time: float) -> None:
        """Trace the energy again, since it may depend on t or on arrays that the user changed."""
        landscape = traced_landscape(self.system, self.grid, time)
        if self.note_the_energy(landscape) and self.confinement:
            try:
                self.confinement = landscape.confinement(self.system, self.values(), self.scales)
            except InputError:
                raise StepFailure(
                    "an edge of the free energy's logarithms overtakes the fields"
                ) from None

    def _data(self, time: float) -> list[Array]:
        """Return the values at this time of all terms that may depend on it, for `Forcing`."""
        u = self.integrals.u
        mu = self._chemical_potentials() if self._terms.use_mu else ()
        blocks = self._terms.data(u, mu, time)
        blocks += self._manufactured.slopes(time) if self._manufactured else []
        if "t" in self.system.density.uses:
            blocks += list(self._bulk("implicit", time, u, None).value(u).reshape(self.shape))
        return blocks

    @cached_property
    def _differences(self) -> Differences:
        return Differences(self.grid, 2 * self.shape[0])
