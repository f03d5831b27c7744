"""The growth rates of disturbances on a grid, from the equation linearised about its fields.

The step limiters use them. time/eigenvalues/growth.py defines the operators H, G and B that are
applied here in transform space.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.couplings import coupling_range
from tfch_fem.model.terms.term import Pair
from tfch_fem.spectral.driving_arrays import DrivingArrays
from tfch_fem.spectral.field import coupled
from tfch_fem.time.eigenvalues.arnoldi import Response
from tfch_fem.time.eigenvalues.growth import Linearisation
from tfch_fem.time.fields.discretisation import StepProblem, Waves

if TYPE_CHECKING:
    from tfch_fem.spectral.collocation import Collocation

# A negative κ may cancel the bulk curvature. The preconditioner keeps this part, to be definite.
_LEAST_CURVATURE = 0.1


@dataclass
class GridRates:
    """The `Rates` of a grid. Its reference to the discretisation is weak."""

    discretisation: "Collocation"
    terms: DrivingArrays

    def mean_mobility(self, field: int) -> float:
        return cast(float, self.discretisation.system.mobility[field, field])

    greatest_mobility = mean_mobility

    def diffusivity(self, field: int) -> float:
        return 0.0

    def waves(self, field: int, time: float) -> Waves:
        speed = np.sqrt(np.square(self.terms.velocity(field, time)).sum(axis=0).max())
        wavenumber = np.sqrt(self.discretisation.grid.eigenvalues.max())
        return Waves(float(speed), float(wavenumber), self.mean_mobility(field))

    def linearised(
        self, u: Array, time: float, threshold: float, inertias: Sequence[float]
    ) -> Linearisation:
        mobility = self.discretisation.system.mobility
        return SpectralLinearisation(self.discretisation, u, time, inertias, mobility)

    def response(self, u: Array, time: float, weights: Sequence[float], units: Array) -> Response:
        problem = StepProblem(
            weights=list(weights),
            past=np.zeros_like(u),
            time=time,
            form="implicit",
            first_guess=u - self.discretisation.values(),
            units=(units / units[0]).tolist(),
        )
        return self.discretisation.response(problem)


class SpectralLinearisation(Linearisation):
    """The operators H, G and B at the fields `u`, in transform space.

    A vector holds the real and imaginary parts of a disturbance's coefficients, scaled so that the
    dot product is the sum over the nodes. B weights each field by its curvature, so that fields in
    unlike units can be compared.
    """

    def __init__(
        self,
        discretisation: "Collocation",
        u: Array,
        time: float,
        inertias: Sequence[float],
        mobility: Mapping[Pair, Any],
        others: Array | float = 0.0,
    ) -> None:
        """The `mobility` holds numbers. A subclass gives the symbols of the `others` in its H."""
        self._grid = grid = discretisation.grid
        confinement, indices = discretisation.confinement, range(len(u))
        self._curvatures = typical = discretisation.curvatures(u, time)
        if confinement:
            typical = discretisation.curvatures(confinement.typical(u), time)
        self._scales, system = np.sqrt(grid.multiplicity), discretisation.system
        self._stiffness = discretisation.integrals.stiffness
        own = np.array([self._stiffness[i, i] for i in indices]) + others
        self._frozen = [i for i in indices if not mobility[i, i]]
        coupling = coupling_range(mobility, len(u))[1]
        self._conserved = [index for index in indices if system.fields[index].conserved]
        self._dual = np.ones((len(u), *grid.eigenvalues.shape))
        self._dual[self._conserved] = grid.inverse_eigenvalues
        slopes = []
        for i in indices:
            self._dual[i] *= inertias[i] / (coupling * mobility[i, i] or np.inf)
            gradients = own[i].ravel()
            longest_wave = gradients[gradients > 0].min(initial=gradients.max(initial=0.0))
            slopes.append(float(np.abs(typical[i, i]).mean()) or float(longest_wave) or 1.0)
        self._slopes = np.reshape(slopes, (-1, *[1] * len(grid.shape)))
        self._weights, self.rounding = self._slopes / slopes[0], 1e-9 * slopes[0]
        self._own = np.maximum(own + self._slopes, _LEAST_CURVATURE * self._slopes)
        self._scaling = None
        """The preconditioner's diagonal scaling: small at stiff nodes, and 0 on an obstacle."""
        if confinement and (freedom := confinement.freedom(u)).min() < 1:
            self._scaling = np.sqrt(freedom).reshape(len(u), *grid.shape)
        noise = np.random.default_rng(0).uniform(-1, 1, u.shape)
        noise *= [s.softness(values) for s, values in zip(discretisation.scales, u, strict=True)]
        self._noise = grid.forward(noise.reshape(len(u), *grid.shape)) * np.sqrt(self._weights)

    def tune(self, shift: float) -> None:
        diagonal = self._own + shift * self._dual
        diagonal[self._frozen] = np.inf
        for index in self._conserved:
            diagonal[index].flat[0] = np.inf  # the mass is fixed
        self._inverse = 1 / diagonal

    def noise(self) -> Array:
        return _flat(self._scales * self._noise)

    def images(self, v: Array) -> list[Array]:
        modes = (scaled := self._shaped(v)) / self._scales
        curvature, inertia = (
            self._scales * self._curvature(modes),
            self._scales * self._inertia(modes),
        )
        return [_flat(curvature), _flat(inertia), _flat(self._weights * scaled)]

    def precondition(self, load: Array) -> Array:
        if (scaling := self._scaling) is None:
            return _flat(self._inverse * self._shaped(load))
        grid, weights = self._grid, scaling**2 + 1e-100
        forces = grid.inverse(self._shaped(load) / self._scales)
        for i in self._conserved:
            forces[i] -= np.average(forces[i], weights=weights[i])
        response = scaling * grid.inverse(self._inverse * grid.forward(scaling * forces))
        for i in self._conserved:
            response[i] -= response[i].sum() / weights[i].sum() * weights[i]
        return _flat(self._scales * grid.forward(response))

    def dual_norms_squared(self, v: Array) -> Array:
        inertia = self._scales * self._inertia((scaled := self._shaped(v)) / self._scales)
        parts = (scaled.conjugate() * inertia).real
        return parts.reshape(len(parts), -1).sum(axis=1)

    def _curvature(self, modes: NDArray) -> NDArray:
        """Return the coefficients of Hv."""
        bulk = np.einsum("ij...,j...->i...", self._curvatures, self._grid.inverse(modes))
        return coupled(self._stiffness, modes) + self._grid.forward(bulk)

    def _inertia(self, modes: NDArray) -> NDArray:
        """Return the coefficients of Gv."""
        return self._dual * modes

    def _shaped(self, flat: Array) -> NDArray:
        return flat.view(self._noise.dtype).reshape(self._noise.shape)


def _flat(coefficients: NDArray) -> Array:
    return np.ascontiguousarray(coefficients).ravel().view(float)
