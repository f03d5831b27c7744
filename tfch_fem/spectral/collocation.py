"""Collocation at a grid's nodes, with derivatives taken in transform space."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, StepFailure
from tfch_fem.meshing.cells import lattice_cells
from tfch_fem.meshing.piece import Piece
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.potentials import SplitPotential
from tfch_fem.parallel import SERIAL
from tfch_fem.solvers.attempts import Trial
from tfch_fem.solvers.discretisation import Discretisation, StepProblem
from tfch_fem.solvers.forcing import Forcing
from tfch_fem.solvers.state import State
from tfch_fem.spectral.disturbances import GridRates
from tfch_fem.spectral.driving_arrays import DrivingTerms
from tfch_fem.spectral.equations import StepEquations
from tfch_fem.spectral.field import GridField
from tfch_fem.spectral.grid import Grid
from tfch_fem.spectral.grid_checkpoint import GridStorage


@dataclass(frozen=True)
class _Trial(Trial):
    mean: float
    concave_at: Array | None


class Collocation(Discretisation):
    method = "spectral"
    rates: GridRates

    def __init__(
        self, model: CahnHilliard, grid: Grid, phi: Array, tolerance: float | None
    ) -> None:
        mobility = _supported_mobility(model)
        self._terms = terms = DrivingTerms(model, grid, phi)
        self._equations = StepEquations(model, mobility, grid, terms, tolerance)
        super().__init__(model, SERIAL, phi.ravel())
        self.grid, self.phi, self.storage = grid, phi, GridStorage(grid)
        self.integrals = self._field = GridField(model, grid, phi)
        self.rates = GridRates(model, grid, terms, self.bounds)
        self._mean = float(phi.mean())
        self._mu: Array | None = None
        self._last_split: tuple[Array, Array] | None = None
        if model.is_driven:
            self.forcing = Forcing(terms.data, terms.switches(), SERIAL)

    @property
    def mu(self) -> Array:  # type: ignore[override]
        """μ is worked out only when it is asked for, since no step needs it."""
        if self._mu is None:
            potential = self.model.potential
            grid = self.grid
            coefficients = self._field.coefficients
            bulk = potential.derivative(self.phi)
            if self._last_split:
                old, concave_at = self._last_split
                coefficients = (coefficients + grid.forward(old)) / 2
                bulk = potential.convex_secant(self.phi, old)
                bulk += potential.concave_derivative(concave_at.reshape(grid.shape))
            self._mu = self.model.epsilon**2 * grid.inverse(grid.eigenvalues * coefficients) + bulk
        return self._mu

    def describe(self) -> str:
        return "Anderson mixing or Newton's method, preconditioned in transform space"

    def piece(self) -> Piece:
        grid = self.grid
        corners = tuple(count + 1 for count in grid.shape)
        points = np.zeros((prod(corners), 3))
        points[:, : len(corners)] = np.indices(corners).reshape(len(corners), -1).T
        points[:, : len(corners)] *= np.divide(grid.size, grid.shape)
        values = {"phi": grid.at_corners(self.phi).ravel(), "mu": grid.at_corners(self.mu).ravel()}
        wraps = [(0, int(kind == "periodic")) for kind in grid.boundary]
        distinct = [count - wrap for count, (_, wrap) in zip(corners, wraps, strict=True)]
        nodes = np.pad(np.arange(prod(distinct)).reshape(distinct), wraps, mode="wrap")
        return Piece(points, *lattice_cells(grid.shape), values, nodes.ravel())

    def solve(self, problem: StepProblem) -> Trial:
        mean, self.rates.time = self._mean, problem.time
        if self.model.source:
            if not np.isfinite(source := self._terms.source(problem.time)).all():
                raise StepFailure("the source is not finite: check its formula")
            problem = replace(problem, past=problem.past - source.ravel())
        if problem.is_open:
            mean -= float(problem.past.mean()) / problem.weight
        if self.bounds and self.model.source and not self.model.reaction:
            self.bounds.require_room_for(mean, self._mean)
        jump, nonlinear, linear = self._equations.solve(problem, self.phi, self._field.coefficients)
        if self.model.reaction:
            mean = float((self.phi + jump).mean())
        room = self.bounds.room(self.phi + jump) if self.bounds else np.ones(1)
        jump += (mean - (self.phi + jump).mean()) / room.mean() * room
        concave_at = problem.extrapolated if problem.form == "split" else None
        if problem.form == "midpoint":
            concave_at = self.phi + jump / 2
        return _Trial(problem.dt, jump.ravel(), nonlinear, linear, mean, concave_at)

    def accept(self, trial: Trial) -> None:
        assert isinstance(trial, _Trial)
        self._last_split = None if trial.concave_at is None else (self.phi, trial.concave_at)
        self._set(self.phi + trial.jump.reshape(self.grid.shape), trial.mean)

    def replace(self, values: Array) -> None:
        self._set(values.reshape(self.grid.shape).copy(), float(values.mean()))
        self._last_split = None

    def nodal_values(self, field: Any) -> Array:
        if np.shape(field) not in ((), self.grid.shape):
            raise InputError(f"field must be a number or an array of shape {self.grid.shape}")
        return np.broadcast_to(field, self.grid.shape).astype(float).ravel()

    def values(self) -> Array:
        return self.phi.ravel()

    def state(self) -> State:
        return State({}, {"mu": [self.mu.ravel()], "mu_changes": []})

    def restore(self, state: State) -> None:
        self._mu = state.rows["mu"][0].reshape(self.grid.shape).copy()

    def _set(self, phi: Array, mean: float) -> None:
        self._terms.phi = self.phi = phi
        self._mean, self._mu = mean, None
        self._field.set(phi)


def _supported_mobility(model: CahnHilliard) -> float:
    if model.constant_mobility is None:
        feature = "a mobility that is not a plain number"
    elif model.contact_angles:
        feature = "contact angles"
    elif model.boundary_flux:
        feature = "a boundary_flux"
    elif isinstance(model.potential, SplitPotential):
        feature = "a custom potential"
    else:
        return model.constant_mobility
    raise InputError(f"the spectral solver cannot take {feature}: use finite elements")
