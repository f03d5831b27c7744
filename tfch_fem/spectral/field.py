"""The fields on a grid, their transforms, and their integrals and energy."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.rules import Point
from tfch_fem.model.system import Pair, System
from tfch_fem.spectral.grid import Grid


class GridField:
    """The `Integrals` of a grid. A step and the energy share the fields' one transform."""

    def __init__(self, system: System, grid: Grid, u: Array) -> None:
        self.system, self.grid = system, grid
        self.volume, self.extent = prod(grid.size), max(grid.size)
        self.spacing = float(grid.spacings.max())
        self.stiffness, self.mobility = self.symbols()
        self.set(u)

    def symbols(self) -> tuple[dict[Pair, Array], dict[Pair, Array]]:
        """Return the `stiffness`, the symbol of −∇·κ∇ for each coupled pair, and the `mobility`."""
        stiffness = {pair: self.grid.symbol(kappa) for pair, kappa in self.system.stiffness.items()}
        return stiffness, self.mobility_symbols(self.system.mobility)

    def mobility_symbols(self, numbers: Mapping[Pair, Any]) -> dict[Pair, Array]:
        """Return the symbol of −∇·M∇ for each pair, or M itself if they are not conserved."""
        fields, squares = self.system.fields, self.grid.eigenvalues
        return {(i, j): m * squares ** int(fields[i].conserved) for (i, j), m in numbers.items()}

    def set(self, u: Array) -> None:
        """Replace the fields by `u`, which is indexed [field, x, y, z], and transform them."""
        self.u, self.coefficients = u, self.grid.forward(u)
        self._gradient: list[Array] = []

    def first_gradient(self) -> list[Array]:
        """Return the first field's gradient, which is kept for the next `total_variation`."""
        self._gradient = self._gradient or self.grid.gradient(self.u[0], self.coefficients[0])
        return self._gradient

    def integral(self, values: Array) -> float:
        return float(values.sum()) * self.grid.cell_volume

    def norm_squared(self, values: Array) -> float:
        return float(values @ values) * self.grid.cell_volume

    def sizes_squared(self, rows: Array) -> Array:
        return np.einsum("...i,...i", rows, rows) * self.grid.cell_volume

    def dual_norm_squared(self, values: Array) -> float:
        grid, coefficients = self.grid, self.grid.forward(values.reshape(self.grid.shape))
        return grid.inner(coefficients, grid.inverse_eigenvalues * coefficients) * grid.cell_volume

    def energy(self, time: float, u: Array | None = None) -> float:
        grid, u = self.grid, self.u if u is None else u.reshape(self.u.shape)
        modes = self.coefficients if u is self.u else grid.forward(u)
        gradient = sum(grid.inner(modes[i], k * modes[j]) for (i, j), k in self.stiffness.items())
        with np.errstate(all="ignore"):
            density = density_at_nodes(self.system, grid, time, u)
        bulk = density.sum() if np.shape(density) == grid.shape else np.mean(density) * u[0].size
        return float(gradient / 2 + bulk) * grid.cell_volume

    def total_variation(self, values: Array | None = None) -> float:
        if values is None:
            gradient, self._gradient = self.first_gradient(), []  # a step needs the memory
        else:
            phi = values.reshape(self.grid.shape)
            gradient = self.grid.gradient(phi, self.grid.forward(phi))
        return self.integral(np.sqrt(sum(slope * slope for slope in gradient)))


def density_at_nodes(system: System, grid: Grid, time: float, u: Any) -> Any:
    """Return the bulk energy density, with any auxiliary fields at 0."""
    x = grid.nodes if "x" in system.density.uses else ()  # they are computed only on demand
    return system.density(Point(x, time, system.padded(u)))


def coupled(factors: Mapping[Pair, Array], modes: NDArray) -> NDArray:
    """Return the product of a table of symbols with the fields' coefficients."""
    if len(modes) == 1:  # on a small grid the loops below would cost more than the product
        return factors[0, 0] * modes
    result = np.empty_like(modes)
    for index in range(len(modes)):
        np.multiply(factors[index, index], modes[index], out=result[index])
    for (i, j), factor in factors.items():
        if i != j:
            result[i] += factor * modes[j]
    return result
