"""A step of any model at the grid's nodes, for the solver of fields that meet their bounds.

It adds all further terms to the equations of spectral/assembled_step.py, and to their Jacobian.
The finite differences that precondition it know only the mean mobilities and a representative κ.
"""

from dataclasses import replace
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.terms.term import Pair
from tfch_fem.spectral.assembled_step import NodalStep
from tfch_fem.spectral.differences import Differences
from tfch_fem.spectral.field import coupled
from tfch_fem.spectral.general.energy import Configuration
from tfch_fem.spectral.general.slots import GridFunction
from tfch_fem.spectral.general.step import GeneralStep, StepSlopes
from tfch_fem.time.nonlinear.confined_newton import Linearised


class GeneralNodalStep(NodalStep):
    """The `Equations` of one step of any model."""

    _step: GeneralStep

    def __init__(
        self, step: GeneralStep, differences: Differences, mobilities: dict[Pair, float]
    ) -> None:
        super().__init__(step, differences, mobilities)
        self._mean_mobility = step.field.mobility_symbols(mobilities)

    def second(self, u: Array, mu: Array) -> Array:
        rest = self._step.other_potential(self._settled(u))
        return super().second(u, mu) - self._flat(self._grid.inverse(rest))

    def linearise(self, u: Array, mu: Array) -> Linearised:
        step, potentials = self._step, GridFunction(self._grid, mu)
        iterate = step.iterate(u - self._old, self._settled(u), potentials)
        self._slopes, right = StepSlopes(step, iterate), step.right_side(iterate, potentials)
        plain, supplies = super().linearise(u, mu), right.reshape(len(u), -1)[:, 0].real
        first = plain.first - self._surplus(right, potentials)
        return replace(plain, first=first, supplies=supplies * sqrt(u.shape[1]))

    def _product(self, change: Array) -> Array:
        of_u, of_mu = (GridFunction(self._grid, part) for part in np.split(change, 2))
        rest, of_w = self._slopes.energy(of_u)
        surplus = self._surplus(self._slopes.right_side(of_u, of_w, of_mu), of_mu)
        return super()._product(change) - np.r_[surplus, self._flat(self._grid.inverse(rest))]

    def _surplus(self, right: NDArray, mu: GridFunction) -> Array:
        """Return the right side without the transport by the mean mobilities, over the weights."""
        surplus = self._grid.inverse(right + coupled(self._mean_mobility, mu.modes))
        return self._flat(surplus) / self._weights

    def _settled(self, u: Array) -> Configuration:
        return self._step.field.auxiliaries.settle(GridFunction(self._grid, u), self._step.end)
