"""φ on a grid, with its transform, and what is measured of it."""

from math import prod

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.spectral.grid import Grid


class GridField:
    """The `Integrals` of a grid. A step and the energy share φ's one transform."""

    def __init__(self, model: CahnHilliard, grid: Grid, phi: Array) -> None:
        self._model, self._grid = model, grid
        self.volume, self.extent = prod(grid.size), max(grid.size)
        self.set(phi)

    def set(self, phi: Array) -> None:
        self.phi, self.coefficients = phi, self._grid.forward(phi)

    def integral(self, values: Array) -> float:
        return float(values.sum()) * self._grid.cell_volume

    def norm_squared(self, values: Array) -> float:
        return float(values @ values) * self._grid.cell_volume

    def dual_norm_squared(self, values: Array) -> float:
        grid, coefficients = self._grid, self._grid.forward(values.reshape(self._grid.shape))
        return grid.inner(coefficients, grid.inverse_eigenvalues * coefficients) * grid.cell_volume

    def energy(self) -> float:
        gradient = self._grid.inner(self.coefficients, self._grid.eigenvalues * self.coefficients)
        bulk = self._model.potential.density(self.phi).sum()
        return float(self._model.epsilon**2 / 2 * gradient + bulk) * self._grid.cell_volume

    def total_variation(self) -> float:
        squares = sum(slope * slope for slope in self._grid.gradient(self.phi, self.coefficients))
        return self.integral(np.sqrt(squares))
