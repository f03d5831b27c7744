"""The paper's pseudospectral scheme."""

from collections.abc import Sequence
from math import isfinite, prod, sqrt

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tfch_fem.errors import InputError, StepFailure, require_positive
from tfch_fem.fractional.history import HistoryKind
from tfch_fem.fractional.weights import Array, leading_weight
from tfch_fem.meshing.cells import lattice_cells
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.potentials import SplitPotential
from tfch_fem.parallel import SERIAL
from tfch_fem.scheme.convex_splitting import ConvexSplitting, Extrapolation
from tfch_fem.spectral.grid import Boundary, Grid
from tfch_fem.stepping.protocol import Trial
from tfch_fem.stepping.records import Piece

_MAX_NEWTON, _MAX_CG = 50, 500


class SpectralSolver(ConvexSplitting):
    """Fourier modes on periodic axes and cosines on no-flux ones, on one process.

    Args:
        phi0: values at the nodes, indexed [x, y, z]. Nodes stand at i·h on a periodic axis and
            at (i + ½)·h on a no-flux one.
        size: the box's side lengths.
        boundary: "periodic" or "neumann", or one of them for each axis.
        tolerance: the error left in each step's equations, relative to the step's jump.
    """

    def __init__(
        self,
        model: CahnHilliard,
        phi0: ArrayLike,
        size: Sequence[float],
        boundary: Boundary | Sequence[Boundary] = "periodic",
        *,
        extrapolation: Extrapolation = "variable",
        history: HistoryKind = "auto",
        tolerance: float = 1e-9,
    ) -> None:
        self._mobility = _supported_mobility(model)
        require_positive(tolerance=tolerance)
        self.phi = np.array(phi0, dtype=float, order="C")
        self.grid = grid = Grid(self.phi.shape, size, boundary)
        super().__init__(model, SERIAL, self.phi.ravel(), extrapolation, history)
        self.volume, self._tolerance = prod(grid.size), tolerance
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
        self._measure_start()

    @property
    def history(self) -> list[Array]:
        """Views of the stored modes and jumps."""
        return [row.reshape(self.grid.shape) for row in self._history.rows]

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

    def _solve(self, dt: float) -> Trial:
        """Newton's method on  (δ + past)/(g k²) + e k² (δ + 2φ) + secant + concave′ = 0.

        That is the gradient of a convex function of the jump δ; g = M/āₙ and e = ε²/2.
        """
        grid, potential, phi = self.grid, self.model.potential, self.phi
        leading = leading_weight(self.model.alpha, dt)
        past = self._history.memory(dt).reshape(grid.shape)
        jump = self._first_guess(dt).reshape(grid.shape)
        if self.model.source:
            past -= self.model.source(grid.nodes, self.t + dt / 2)
            self._trial_mean = self._mean - float(past.mean()) / leading
        jump += self._trial_mean - phi.mean() - jump.mean()

        # Everything is multiplied by g, so that no step is too short.
        gain, stiffness = self._mobility / leading, self.model.epsilon**2 / 2 * grid.eigenvalues
        diagonal = self._inverse_eigenvalues + gain * stiffness
        mean_frozen = np.where(grid.eigenvalues > 0, diagonal, np.inf)
        concave = potential.concave_derivative(self._extrapolated(dt).reshape(grid.shape))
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
                return Trial(dt, jump.ravel(), newton_iterations, linear_iterations)
            # Solving beyond the reach of Newton's quadratic convergence is wasted.
            reach = error / (size + error) * min(0.1, 10 * error / sqrt(phi.size))
            reduction = max(0.3 * target / error, min(0.03, reach))
            change, iterations = self._conjugate_gradients(
                diagonal, slope, preconditioner, residual, estimate, reduction
            )
            linear_iterations += iterations
            nodal_change = grid.inverse(change)
            share = self._share_inside_bounds(new, nodal_change)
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

    def _nodal_fields(self) -> tuple[Array, Array]:
        return self.phi.ravel(), self.mu.ravel()

    def _set_mu(self, values: Array) -> None:
        self.mu = values.reshape(self.grid.shape).copy()

    def _take_fields(self, trial: Trial) -> None:
        self.phi = self.phi + trial.jump.reshape(self.grid.shape)
        self.mu = self.grid.inverse(self._trial_mu)
        self._coefficients = self.grid.forward(self.phi)
        self._mean = self._trial_mean

    def _compute_energy(self) -> float:
        grid = self.grid
        gradient = grid.inner(self._coefficients, grid.eigenvalues * self._coefficients)
        bulk = self.model.potential.density(self.phi).sum()
        return float(self.model.epsilon**2 / 2 * gradient + bulk) * grid.cell_volume

    def _total_variation(self) -> float:
        squares = sum(self.grid.derivative(self.phi, axis) ** 2 for axis in range(self.phi.ndim))
        return float(np.sqrt(squares).sum()) * self.grid.cell_volume

    def _norm_squared(self, values: Array) -> float:
        return float(values @ values) * self.grid.cell_volume

    def _dual_norm_squared(self, values: Array) -> float:
        coefficients = self.grid.forward(values.reshape(self.grid.shape))
        inverse_laplacian = self._inverse_eigenvalues * coefficients
        return self.grid.inner(coefficients, inverse_laplacian) * self.grid.cell_volume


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
