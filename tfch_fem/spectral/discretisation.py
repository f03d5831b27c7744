"""Collocation at a grid's nodes, with derivatives taken in transform space."""

from collections.abc import Generator, Sequence
from math import isfinite, prod, sqrt
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, StepFailure, require_positive
from tfch_fem.meshing.cells import lattice_cells
from tfch_fem.meshing.piece import Piece
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.potentials import SplitPotential
from tfch_fem.parallel import SERIAL
from tfch_fem.solvers.discretisation import Discretisation, StepProblem, share_inside_bounds
from tfch_fem.spectral.grid import Grid
from tfch_fem.stepping.protocol import Trial

_MAX_NEWTON, _MAX_CG = 50, 500
_DATASET = "tfch/arrays"


class Collocation(Discretisation):
    method = "spectral"

    def __init__(self, model: CahnHilliard, grid: Grid, phi: Array, tolerance: float) -> None:
        self._mobility = _supported_mobility(model)
        require_positive(tolerance=tolerance)
        super().__init__(model, SERIAL, phi.ravel())
        self.grid, self.phi, self.volume, self._tolerance = grid, phi, prod(grid.size), tolerance
        self._inverse_eigenvalues = 1 / np.where(grid.eigenvalues > 0, grid.eigenvalues, np.inf)
        self._mean = self._trial_mean = float(self.phi.mean())
        self._coefficients = grid.forward(self.phi)
        potential = model.potential
        self.mu = (
            model.epsilon**2 * grid.inverse(grid.eigenvalues * self._coefficients)
            + potential.convex_secant(self.phi, self.phi)
            + potential.concave_derivative(self.phi)
        )
        self._trial_mu = self._coefficients

    def mass(self) -> float:
        return float(self.phi.sum()) * self.grid.cell_volume

    def describe(self) -> str:
        return "Newton with conjugate gradients, preconditioned in transform space"

    def piece(self) -> Piece:
        grid = self.grid
        corners = tuple(count + 1 for count in grid.shape)
        points = np.zeros((prod(corners), 3))
        points[:, : len(corners)] = np.indices(corners).reshape(len(corners), -1).T
        points[:, : len(corners)] *= np.divide(grid.size, grid.shape)
        values = {"phi": grid.at_corners(self.phi).ravel(), "mu": grid.at_corners(self.mu).ravel()}
        return Piece(points, *lattice_cells(grid.shape), values)

    def solve(self, problem: StepProblem) -> Trial:
        """Newton's method on  (δ + past)/(g k²) + e k² (δ + 2φ) + secant + concave′ = 0.

        That is the gradient of a convex function of the jump δ; g = M/āₙ and e = ε²/2.
        """
        grid, potential, phi = self.grid, self.model.potential, self.phi
        leading, past = problem.weight, problem.past.reshape(grid.shape)
        jump = problem.first_guess.reshape(grid.shape).copy()
        if self.model.source:
            past = past - self.model.source(grid.nodes, problem.time)
            self._trial_mean = self._mean - float(past.mean()) / leading
        jump += self._trial_mean - phi.mean() - jump.mean()

        # Everything is multiplied by g, so that no step is too short.
        gain, stiffness = self._mobility / leading, self.model.epsilon**2 / 2 * grid.eigenvalues
        diagonal = self._inverse_eigenvalues + gain * stiffness
        mean_frozen = np.where(grid.eigenvalues > 0, diagonal, np.inf)
        concave = potential.concave_derivative(problem.extrapolated.reshape(grid.shape))
        known = self._inverse_eigenvalues / leading * grid.forward(past)
        known += 2 * gain * stiffness * self._coefficients
        coefficients = grid.forward(jump)
        rounding = 4e-16 * sqrt(np.vdot(phi, phi))
        linear_iterations = 0
        for newton_iterations in range(_MAX_NEWTON):
            new = phi + jump
            bulk = grid.forward(potential.convex_secant(new, phi) + concave)
            residual = diagonal * coefficients + known + gain * bulk
            slope = gain * potential.secant_slope(new, phi)
            preconditioner = 1 / (mean_frozen + slope.mean())
            estimate = preconditioner * residual
            error = sqrt(grid.inner(estimate, estimate))
            if not isfinite(error):
                raise StepFailure("Newton's method met a value that is not finite")
            size = sqrt(np.vdot(jump, jump))
            target = self._tolerance * size + rounding
            if error <= target:
                self._trial_mu = bulk + stiffness * (coefficients + 2 * self._coefficients)
                return Trial(problem.dt, jump.ravel(), newton_iterations, linear_iterations)
            # Solving beyond the reach of Newton's quadratic convergence is wasted.
            reach = error / (size + error) * min(0.1, 10 * error / sqrt(phi.size))
            reduction = max(0.3 * target / error, min(0.03, reach))
            change, iterations = self._conjugate_gradients(
                diagonal, slope, preconditioner, residual, estimate, reduction
            )
            linear_iterations += iterations
            nodal_change = grid.inverse(change)
            share = share_inside_bounds(potential.bounds, new, nodal_change, SERIAL)
            jump += share * nodal_change
            coefficients += share * change
        raise StepFailure(f"Newton's method did not converge in {_MAX_NEWTON} iterations")

    def _conjugate_gradients(
        self,
        diagonal: Array,
        slope: Array,
        preconditioner: Array,
        residual: NDArray,
        direction: NDArray,
        reduction: float,
    ) -> tuple[NDArray, int]:
        """Newton's update. SciPy's `cg` cannot take the half spectrum's weighted inner product."""
        grid, update = self.grid, np.zeros_like(residual)
        product = grid.inner(residual, direction)
        target = reduction**2 * product
        for iteration in range(1, _MAX_CG + 1):
            image = grid.forward(slope * grid.inverse(direction))
            image += diagonal * direction
            length = product / grid.inner(direction, image)
            update -= length * direction
            residual -= length * image
            smoothed = preconditioner * residual
            previous, product = product, grid.inner(residual, smoothed)
            if not product > target:
                return update, iteration
            direction = smoothed + product / previous * direction
        return update, _MAX_CG

    def nodal_fields(self) -> tuple[Array, Array]:
        return self.phi.ravel(), self.mu.ravel()

    def restore_mu(self, values: Array) -> None:
        self.mu = values.reshape(self.grid.shape).copy()

    def accept(self, trial: Trial) -> None:
        self.phi = self.phi + trial.jump.reshape(self.grid.shape)
        self.mu = self.grid.inverse(self._trial_mu)
        self._coefficients = self.grid.forward(self.phi)
        self._mean = self._trial_mean

    def energy(self) -> float:
        grid = self.grid
        gradient = grid.inner(self._coefficients, grid.eigenvalues * self._coefficients)
        bulk = self.model.potential.density(self.phi).sum()
        return float(self.model.epsilon**2 / 2 * gradient + bulk) * grid.cell_volume

    def total_variation(self) -> float:
        squares = sum(self.grid.derivative(self.phi, axis) ** 2 for axis in range(self.phi.ndim))
        return float(np.sqrt(squares).sum()) * self.grid.cell_volume

    def norm_squared(self, values: Array) -> float:
        return float(values @ values) * self.grid.cell_volume

    def dual_norm_squared(self, values: Array) -> float:
        coefficients = self.grid.forward(values.reshape(self.grid.shape))
        inverse_laplacian = self._inverse_eigenvalues * coefficients
        return self.grid.inner(coefficients, inverse_laplacian) * self.grid.cell_volume

    def stored_bytes(self, arrays: int) -> int:
        return arrays * self.phi.nbytes

    def store(self, path: Path, arrays: Sequence[Array]) -> dict[str, Any]:
        grid = self.grid
        with h5py.File(path, "w") as file:
            rows = file.create_dataset(_DATASET, (len(arrays), self.phi.size), float)
            for index, array in enumerate(arrays):
                rows[index] = array
        return {"grid": {"shape": grid.shape, "size": grid.size, "boundary": grid.boundary}}


def stored_arrays(path: Path) -> Generator[Array, None, None]:
    """What `Collocation.store` wrote."""
    with h5py.File(path, "r", locking=False) as file:
        yield from file[_DATASET]


def _supported_mobility(model: CahnHilliard) -> float:
    if model.constant_mobility is None:
        feature = "a mobility that varies"
    elif model.contact_angles:
        feature = "contact angles"
    elif isinstance(model.potential, SplitPotential):
        feature = "a custom potential"
    else:
        return model.constant_mobility
    raise InputError(f"the spectral solver cannot take {feature}: use finite elements")
