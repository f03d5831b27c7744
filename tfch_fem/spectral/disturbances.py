"""How fast a grid's modes can move: the equation linearised about a field, in transform space."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.bounds import Bounds
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.solvers.discretisation import Waves
from tfch_fem.solvers.growth import Linearisation
from tfch_fem.spectral.driving_arrays import DrivingTerms
from tfch_fem.spectral.grid import Grid


@dataclass
class GridRates:
    """The `Rates` of a grid."""

    model: CahnHilliard
    grid: Grid
    terms: DrivingTerms
    bounds: Bounds | None
    time: float = 0.0
    """The time at which the latest step took its data."""

    def mean_mobility(self) -> float:
        return cast(float, self.model.constant_mobility)

    greatest_mobility = mean_mobility

    def waves(self, time: float) -> Waves:
        speed = np.sqrt(np.square(self.terms.velocity(time)).sum(axis=0).max())
        wavenumber = np.sqrt(self.grid.eigenvalues.max())
        return Waves(float(speed), float(wavenumber), self.mean_mobility())

    def linearised(self, phi: Array, threshold: float) -> Linearisation:
        field = phi.reshape(self.grid.shape)
        return SpectralLinearisation(self.model, self.grid, field, self.bounds)

    def mean_gain(self, phi: Array) -> float:
        return float(self.terms.reaction_slope(phi.reshape(self.grid.shape), self.time).mean())


class SpectralLinearisation(Linearisation):
    """A disturbance is the real and imaginary parts of its coefficients, scaled so that B = I."""

    def __init__(self, model: CahnHilliard, grid: Grid, phi: Array, bounds: Bounds | None) -> None:
        self._grid, self._curvature = grid, model.potential.curvature(phi)
        self._scales = np.sqrt(grid.multiplicity)
        self._gradient = model.epsilon**2 * grid.eigenvalues
        self._dual = grid.inverse_eigenvalues / cast(float, model.constant_mobility)
        usual = model.potential.curvature(bounds.typical(phi)) if bounds else self._curvature
        self._slope = float(np.abs(usual).mean())
        self.rounding = 1e-9 * self._slope
        self._noise = grid.forward(
            np.random.default_rng(0).uniform(-1, 1, grid.shape) * model.potential.softness(phi)
        )

    def tune(self, shift: float) -> None:
        diagonal = self._gradient + shift * self._dual + self._slope
        diagonal.flat[0] = np.inf  # the mass is fixed
        self._inverse = 1 / diagonal

    def noise(self) -> Array:
        return _flat(self._scales * self._noise)

    def images(self, v: Array) -> list[Array]:
        grid, scaled = self._grid, self._shaped(v)
        bulk = grid.forward(self._curvature * grid.inverse(scaled / self._scales))
        return [_flat(self._gradient * scaled + self._scales * bulk), _flat(self._dual * scaled), v]

    def precondition(self, load: Array) -> Array:
        return _flat(self._inverse * self._shaped(load))

    def _shaped(self, flat: Array) -> NDArray:
        return flat.view(self._noise.dtype).reshape(self._noise.shape)


def _flat(coefficients: NDArray) -> Array:
    return np.ascontiguousarray(coefficients).ravel().view(float)
