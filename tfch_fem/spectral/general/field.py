"""The fields on a grid together with their auxiliary fields, and their whole energy."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.system import System
from tfch_fem.model.terms.energy import EnergyTerm, GradientEnergy
from tfch_fem.model.terms.laplacians import QuadraticLaplacianEnergy
from tfch_fem.model.terms.term import Pair
from tfch_fem.spectral.field import GridField
from tfch_fem.spectral.general.auxiliary import GridAuxiliaries
from tfch_fem.spectral.general.driving import GridDriving
from tfch_fem.spectral.general.energy import Configuration, GridEnergy
from tfch_fem.spectral.general.mobility import GridMobility
from tfch_fem.spectral.general.slots import GridFunction
from tfch_fem.spectral.general.tracing import Tracer
from tfch_fem.spectral.grid import Grid


class GeneralField(GridField):
    """The `Integrals` of any model on a grid, with the operators of its terms.

    Its `stiffness` is the symbol of the energy's terms with constant coefficients. Its
    `mobility` is 0 unless all mobilities are numbers.
    """

    def __init__(
        self,
        system: System,
        grid: Grid,
        u: Array,
        is_bounded: bool,
        centred: Collection[int],
        uniform: Collection[int],
    ) -> None:
        """Some auxiliary fields may have `centred` slopes, or be `uniform` in space."""
        super().__init__(system, grid, u)
        self.tracer = tracer = Tracer(system, grid, centred)
        terms = [term for term in system.other_energies if not _has_a_symbol(term)]
        self.other_energy = GridEnergy(tracer, terms, is_bounded)
        self.auxiliaries = GridAuxiliaries(tracer, self.other_energy, uniform)
        self.transport, self.driving = GridMobility(tracer), GridDriving(tracer)

    def symbols(self) -> tuple[dict[Pair, Array], dict[Pair, Array]]:
        system, zeros = self.system, np.zeros(self.grid.eigenvalues.shape)
        stiffness = {(i, i): zeros for i in range(len(system.fields))}
        is_plain = all(isinstance(entry, float) for entry in system.mobility.values())
        mobility = self.mobility_symbols(
            system.mobility if is_plain else dict.fromkeys(stiffness, 0.0)
        )
        for pair, symbol in _symbols(self.grid, system.energies):
            stiffness[pair] = stiffness.get(pair, zeros) + symbol
        return stiffness, mobility

    def set(self, u: Array) -> None:
        super().set(u)
        self.function = GridFunction(self.grid, u, self.coefficients)
        self._present: Configuration | None = None

    def forget(self) -> None:
        """Let the next step see any change in what the model's Python functions read."""
        if self.tracer.forget():
            self._present = None

    def configuration(self, time: float, u: Array | None = None) -> Configuration:
        """Return these fields, or the present ones, with their auxiliary fields at this time."""
        if u is not None and u is not self.u:
            return self.auxiliaries.settle(GridFunction(self.grid, u), time)
        is_timed = self.other_energy.is_timed or self.auxiliaries.manufactured
        if self._present is None or (is_timed and self._present.time != time):
            self._present = self.auxiliaries.settle(self.function, time)
        return self._present._replace(time=time)

    def energy(self, time: float, u: Array | None = None) -> float:
        rest = self.other_energy.value(self.configuration(time, u))
        return super().energy(time, u) + rest * self.volume


class EnergySlopes:
    """The derivative of the `other_energy`'s part of μ, with the auxiliary fields following."""

    def __init__(
        self, field: GeneralField, old: Configuration | None, new: Configuration, time: float
    ) -> None:
        self._grid = field.grid
        self._by_u, self._by_w = field.other_energy.slopes(old, new, time)
        self.following = field.auxiliaries.following(new)

    def __call__(self, change: GridFunction) -> tuple[NDArray, GridFunction]:
        """Return the coefficients of the change of μ, and the change of the auxiliary fields."""
        of_w = GridFunction(self._grid, modes=self.following(change))
        return self._by_u(change) + self._by_w(of_w), of_w

    def own_symbols(self) -> Array:
        """Return each field's own symbol, for the coefficients' means."""
        own = enumerate(self._by_u.own_symbols())
        return np.array([row + self.following.through(self._by_w, i) for i, row in own]).real


def _has_a_symbol(term: EnergyTerm) -> bool:
    return type(term) in (GradientEnergy, QuadraticLaplacianEnergy)


def _symbols(grid: Grid, terms: Sequence[Any]) -> list[tuple[Pair, Array]]:
    """Return the symbols κk² and βk⁴ of the terms that have them, each with its pair of fields."""
    symbols = []
    for term in filter(_has_a_symbol, terms):
        kappa, beta = (
            (term.stiffness(), {}) if type(term) is GradientEnergy else (term.kappa, term.beta)
        )
        symbols += [(pair, grid.symbol(entry)) for pair, entry in kappa.items()]
        symbols += [(pair, entry * grid.eigenvalues**2) for pair, entry in beta.items()]
    return symbols
