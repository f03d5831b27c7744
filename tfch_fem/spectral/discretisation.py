"""Collocation at a grid's nodes, with derivatives taken in transform space."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, StepFailure
from tfch_fem.hdf5 import open_hdf5
from tfch_fem.meshing.cells import lattice_cells
from tfch_fem.meshing.piece import Piece
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.potentials import SplitPotential
from tfch_fem.parallel import SERIAL
from tfch_fem.solvers.discretisation import Discretisation, StepProblem, Waves
from tfch_fem.solvers.forcing import Forcing
from tfch_fem.spectral.equations import StepEquations
from tfch_fem.spectral.grid import Grid
from tfch_fem.spectral.linearisation import SpectralLinearisation
from tfch_fem.spectral.terms import DrivingTerms
from tfch_fem.stepping.protocol import Trial

_DATASET = "tfch/arrays"


@dataclass(frozen=True)
class _Trial(Trial):
    mean: float
    concave_at: Array | None


class Collocation(Discretisation):
    method = "spectral"

    def __init__(
        self, model: CahnHilliard, grid: Grid, phi: Array, tolerance: float | None
    ) -> None:
        self._mobility = _supported_mobility(model)
        self._terms = terms = DrivingTerms(model, grid, phi)
        self._equations = StepEquations(model, self._mobility, grid, terms, tolerance)
        super().__init__(model, SERIAL, phi.ravel())
        self.grid, self.phi, self.volume = grid, phi, prod(grid.size)
        self._mean, self._coefficients = float(phi.mean()), grid.forward(phi)
        self._mu: Array | None = None
        self._time, self.extent = 0.0, max(grid.size)
        self._last_split: tuple[Array, Array] | None = None
        if model.is_driven:
            self.forcing = Forcing(terms.data, terms.switches(), SERIAL)

    @property
    def mu(self) -> Array:  # type: ignore[override]
        """Only when it is asked for, since no step needs it."""
        if self._mu is None:
            potential, grid, coefficients = self.model.potential, self.grid, self._coefficients
            bulk = potential.derivative(self.phi)
            if self._last_split:
                old, concave_at = self._last_split
                coefficients = (coefficients + grid.forward(old)) / 2
                bulk = potential.convex_secant(self.phi, old)
                bulk += potential.concave_derivative(concave_at.reshape(grid.shape))
            self._mu = self.model.epsilon**2 * grid.inverse(grid.eigenvalues * coefficients) + bulk
        return self._mu

    def integral(self, values: Array) -> float:
        return float(values.sum()) * self.grid.cell_volume

    def mean_mobility(self) -> float:
        return self._mobility

    def linearised(self, phi: Array, threshold: float) -> SpectralLinearisation:
        field = phi.reshape(self.grid.shape)
        return SpectralLinearisation(self.model, self.grid, field, self.bounds)

    def mean_gain(self, phi: Array) -> float:
        if not self.model.reaction:
            return 0.0
        return float(self._terms.reaction_slope(phi.reshape(self.grid.shape), self._time).mean())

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
        past, mean, self._time = problem.past, self._mean, problem.time
        if self.model.source:
            if not np.isfinite(source := self._terms.source(problem.time)).all():
                raise StepFailure("the source is not finite: check its formula")
            past = past - source.ravel()
        if problem.is_open:
            mean -= float(past.mean()) / problem.weight
        if self.bounds and self.model.source and not self.model.reaction:
            self.bounds.require_room_for(mean, self._mean)
        jump, nonlinear, linear = self._equations.solve(
            replace(problem, past=past), self.phi, self._coefficients
        )
        if self.model.reaction:
            mean = float((self.phi + jump).mean())
        room = self.bounds.room(self.phi + jump) if self.bounds else np.ones(1)
        jump += (mean - (self.phi + jump).mean()) / room.mean() * room
        concave_at = problem.extrapolated if problem.form == "split" else None
        if problem.form == "midpoint":
            concave_at = self.phi + jump / 2
        return _Trial(problem.dt, jump.ravel(), nonlinear, linear, mean, concave_at)

    def waves(self, time: float) -> Waves:
        speed = np.sqrt(np.square(self._terms.velocity(time)).sum(axis=0).max())
        return Waves(float(speed), float(np.sqrt(self.grid.eigenvalues.max())), self._mobility)

    def accept(self, trial: Trial) -> None:
        assert isinstance(trial, _Trial)
        self._last_split = None if trial.concave_at is None else (self.phi, trial.concave_at)
        self._terms.phi = self.phi = self.phi + trial.jump.reshape(self.grid.shape)
        self._coefficients, self._mean, self._mu = self.grid.forward(self.phi), trial.mean, None

    def replace(self, values: Array) -> None:
        self._terms.phi = self.phi = values.reshape(self.grid.shape).copy()
        self._mean, self._coefficients = float(values.mean()), self.grid.forward(self.phi)
        self._mu = self._last_split = None

    def nodal_values(self, field: Any) -> Array:
        if np.shape(field) not in ((), self.grid.shape):
            raise InputError(f"field must be a number or an array of shape {self.grid.shape}")
        return np.broadcast_to(field, self.grid.shape).astype(float).ravel()

    def values(self) -> Array:
        return self.phi.ravel()

    def mu_values(self) -> Array:
        return self.mu.ravel()

    def restore_mu(self, values: Array) -> None:
        self._mu = values.reshape(self.grid.shape).copy()

    def energy(self) -> float:
        grid = self.grid
        gradient = grid.inner(self._coefficients, grid.eigenvalues * self._coefficients)
        bulk = self.model.potential.density(self.phi).sum()
        return float(self.model.epsilon**2 / 2 * gradient + bulk) * grid.cell_volume

    def total_variation(self) -> float:
        squares = sum(slope * slope for slope in self.grid.gradient(self.phi, self._coefficients))
        return float(np.sqrt(squares).sum()) * self.grid.cell_volume

    def norm_squared(self, values: Array) -> float:
        return float(values @ values) * self.grid.cell_volume

    def dual_norm_squared(self, values: Array) -> float:
        coefficients = self.grid.forward(values.reshape(self.grid.shape))
        inverse_laplacian = self.grid.inverse_eigenvalues * coefficients
        return self.grid.inner(coefficients, inverse_laplacian) * self.grid.cell_volume

    def stored_bytes(self, arrays: int) -> int:
        return arrays * self.phi.nbytes

    def store(self, path: Path, arrays: Sequence[Array]) -> dict[str, Any]:
        grid = self.grid
        with open_hdf5(path, "w") as file:
            rows = file.create_dataset(_DATASET, (len(arrays), self.phi.size), float)
            for index, array in enumerate(arrays):
                rows[index] = array
        return {"grid": {"shape": grid.shape, "size": grid.size, "boundary": grid.boundary}}


def stored_arrays(path: Path) -> Generator[Array, None, None]:
    """What `Collocation.store` wrote."""
    with open_hdf5(path) as file:
        yield from file[_DATASET]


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
