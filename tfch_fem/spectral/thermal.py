"""Draws noise on a grid, with the covariance of the mobility's symbol."""

from math import sqrt

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.model.system import System
from tfch_fem.model.thermal import refusal
from tfch_fem.spectral.grid import Grid
from tfch_fem.time.thermal.source import cholesky_factors


class GridNoise:
    """The `NoiseSource` of a grid. Its loads are rates at the nodes, as a source's values are."""

    def __init__(self, system: System, grid: Grid) -> None:
        self._grid, matrix = grid, np.zeros((len(system.fields),) * 2)
        for pair, entry in system.mobility.items():
            if not isinstance(entry, float):
                raise refusal(
                    "a mobility that is not a plain number, in the spectral method",
                    "finite elements take one that varies in x, though not with the fields",
                )
            matrix[pair] = entry
        self._factor = cholesky_factors(matrix / grid.cell_volume)
        self._conserved = [i for i, field in enumerate(system.fields) if field.conserved]
        self._wavenumbers = np.sqrt(grid.eigenvalues)
        self.mobilities, self.node_volume = matrix.diagonal().tolist(), grid.cell_volume
        self.wavenumber = sqrt(grid.eigenvalues.max())

    def draw(self, seed: int, index: int) -> Array:
        grid, random = self._grid, np.random.default_rng([seed, index])
        loads = self._factor @ random.standard_normal((len(self._factor), np.prod(grid.shape)))
        for i in self._conserved:
            modes = self._wavenumbers * grid.forward(loads[i].reshape(grid.shape))
            loads[i] = grid.inverse(modes).ravel()
        return loads
