"""The growth rates of disturbances for any model, with the auxiliary fields following them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.terms.term import Pair
from tfch_fem.spectral.disturbances import GridRates, SpectralLinearisation
from tfch_fem.spectral.general.field import EnergySlopes
from tfch_fem.spectral.general.krylov import solve_in_modes
from tfch_fem.spectral.general.operators import NodalSlopes
from tfch_fem.spectral.general.slots import GridFunction, Slot
from tfch_fem.time.eigenvalues.growth import Linearisation
from tfch_fem.time.fields.discretisation import Waves

if TYPE_CHECKING:
    from tfch_fem.spectral.general.collocation import GeneralCollocation

# A mobility counts as at least this fraction of its mean, which bounds the cost of inverting it. A
# mode that lives where it is less is so much slower than others that it hardly limits a step.
_LEAST_MOBILITY = 1e-2
_INERTIA_ACCURACY = 1e-3  # well within the 1% to which a growth rate is sought


@dataclass
class GeneralRates(GridRates):
    """The `Rates` of any model on a grid, with the mobilities of the latest step."""

    discretisation: "GeneralCollocation"

    def mean_mobility(self, field: int) -> float:
        return float(np.mean(self.discretisation.mobilities[field, field]))

    def greatest_mobility(self, field: int) -> float:
        return float(np.max(self.discretisation.mobilities[field, field]))

    def diffusivity(self, field: int) -> float:
        driving = self.discretisation.integrals.driving
        each = driving.diffusivities(self._slopes(self.discretisation.time), field)
        return max(float(np.min(sum(each))) / len(each), 0.0)

    def waves(self, field: int, time: float) -> Waves:
        discretisation = self.discretisation
        speed = discretisation.integrals.driving.speed(self._slopes(time), field)
        least = float(np.min(discretisation.mobilities[field, field]))
        return Waves(speed, float(np.sqrt(discretisation.grid.eigenvalues.max())), least)

    def linearised(
        self, u: Array, time: float, threshold: float, inertias: Sequence[float]
    ) -> Linearisation:
        return GeneralLinearisation(self.discretisation, u, time, inertias)

    def _slopes(self, time: float) -> NodalSlopes:
        operator = self.discretisation.integrals.driving.at(time)
        return operator.slopes("u", self.discretisation.sources(), time)


class GeneralLinearisation(SpectralLinearisation):
    """The operators H, G and B of any model. A mobility that varies is inverted by GMRES."""

    def __init__(
        self, discretisation: "GeneralCollocation", u: Array, time: float, inertias: Sequence[float]
    ) -> None:
        field = discretisation.integrals
        at = field.configuration(time, u)
        self._rest, scalars = EnergySlopes(field, None, at, time), field.transport.scalars(at, time)
        means: dict[Pair, Any] = {pair: float(np.mean(each)) for pair, each in scalars.items()}
        super().__init__(discretisation, u, time, inertias, means, self._rest.own_symbols())
        self._relative: dict[int, NodalSlopes] = {}
        """The operator of each field's own mobility over its mean, unless that is uniform."""
        for i in (i for i in range(len(u)) if np.ndim(scalars[i, i]) and means[i, i]):
            axes: Any = range(len(self._grid.shape)) if i in self._conserved else [None]
            ratios = (scalars[i, i] / means[i, i]).clip(min=_LEAST_MOBILITY)
            partials = {(Slot("u", 0, axis),) * 2: ratios for axis in axes}
            self._relative[i] = NodalSlopes(self._grid, 1, partials)

    def _curvature(self, modes: NDArray) -> NDArray:
        return super()._curvature(modes) + self._rest(GridFunction(self._grid, modes=modes))[0]

    def _inertia(self, modes: NDArray) -> NDArray:
        result = super()._inertia(modes)
        for i in self._relative:
            result[i] = self._with_its_mobility(i, result[i])
        return result

    def _with_its_mobility(self, field: int, with_the_mean: NDArray) -> NDArray:
        grid, is_conserved = self._grid, field in self._conserved
        inverse = grid.inverse_eigenvalues if is_conserved else np.ones(grid.eigenvalues.shape)

        def apply(modes: NDArray) -> NDArray:
            return inverse * self._relative[field](GridFunction(grid, modes=modes[None]))[0]

        sizes = np.sqrt(grid.eigenvalues) if is_conserved else inverse
        return solve_in_modes(grid, apply, with_the_mean, sizes, _INERTIA_ACCURACY)
