"""A model's source, reaction and velocity at a grid's nodes."""

from itertools import chain
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.algebra import is_symbolic
from tfch_fem.model.driving import FLOW_INTO_A_WALL, require_an_entry_an_axis
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.parallel import SERIAL, notify
from tfch_fem.spectral.grid import Grid
from tfch_fem.switches.formula_trees import TIME, Variable, traced
from tfch_fem.switches.search import Switches


class DrivingTerms:
    def __init__(self, model: CahnHilliard, grid: Grid, phi: Array) -> None:
        self._model, self._grid, self._nodes = model, grid, grid.nodes
        low, high = model.potential.wells
        self._difference = 1e-6 * (high - low)
        self.follow_phi = bool(model.reaction or model.velocity)
        self.phi = phi
        """The field at which `data` takes the reaction."""
        if model.velocity:
            self._warn_of_flow_into_walls()

    def source(self, time: float) -> Array:
        source = self._model.source
        return self._at_nodes("source", source(self._nodes, time) if source else 0.0)

    def reaction(self, phi: Array, time: float) -> Array:
        reaction = self._model.reaction
        return self._at_nodes("reaction", reaction(phi, self._nodes, time) if reaction else 0.0)

    def reaction_slope(self, phi: Array, time: float) -> Array:
        above, below = (self.reaction(phi + s * self._difference, time) for s in (1, -1))
        return np.nan_to_num((above - below) / (2 * self._difference), posinf=0, neginf=0)

    def velocity(self, time: float) -> list[Array]:
        if not self._model.velocity:
            return []
        entries, dimension = self._model.velocity(self._nodes, time), len(self._nodes)
        is_one = dimension == 1 and np.shape(entries) in ((), self._grid.shape)
        if is_symbolic(entries) or is_one or np.isscalar(entries):
            entries = [entries]
        velocity = [self._at_nodes("velocity", entry) for entry in entries]
        require_an_entry_an_axis(velocity, dimension)
        return velocity

    def data(self, time: float) -> list[Array]:
        """The terms at a time, as the blocks of `Forcing.values`."""
        blocks = [self.source(time)] if self._model.source else []
        blocks += [self.reaction(self.phi, time)] if self._model.reaction else []
        return [block.ravel() for block in (*blocks, *self.velocity(time))]

    def switches(self) -> Switches:
        model, x = self._model, [Variable.between(0.0, side) for side in self._grid.size]
        terms = [traced(data, x, TIME) for data in (model.source, model.velocity) if data]
        if model.reaction:
            terms.append(traced(model.reaction, Variable.between(*model.potential.wells), x, TIME))
        return Switches(chain.from_iterable(terms))

    def _at_nodes(self, name: str, values: Any) -> Array:
        if is_symbolic(values):
            raise InputError(
                f"the spectral solver cannot take a {name} in UFL: give a function of NumPy arrays"
            )
        try:
            return np.broadcast_to(values, self._grid.shape).astype(float)
        except (ValueError, TypeError):
            raise InputError(f"{name} must give a number for each of the grid's nodes") from None

    def _warn_of_flow_into_walls(self) -> None:
        velocity = self.velocity(0.0)
        speed = np.sqrt(np.mean(np.sum(np.square(velocity), axis=0)))
        for axis, (normal, kind) in enumerate(zip(velocity, self._grid.boundary, strict=True)):
            at_walls = 1.5 * normal.take([0, -1], axis) - 0.5 * normal.take([1, -2], axis)
            if kind == "neumann" and np.abs(at_walls).max() > 0.1 * speed:
                notify(SERIAL, f"{FLOW_INTO_A_WALL}. Make the {'xyz'[axis]} axis periodic")
