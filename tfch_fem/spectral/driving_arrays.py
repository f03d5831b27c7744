"""The evaluation of a model's driving terms at a grid's nodes."""

from collections import defaultdict
from functools import reduce
from itertools import chain
from operator import add
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.formulas.algebra import is_symbolic
from tfch_fem.model.formulas.trees import TIME, Term, Variable, traced
from tfch_fem.model.rules import Point
from tfch_fem.model.scales import Scale
from tfch_fem.model.switches.callbacks import CallbackSwitches
from tfch_fem.model.switches.search import Switches
from tfch_fem.model.system import System
from tfch_fem.model.terms.driving import ADVECTION_INTO_A_BOUNDARY, Advection, DrivingTerm
from tfch_fem.notices import notify
from tfch_fem.parallel import SERIAL
from tfch_fem.spectral.grid import Grid
from tfch_fem.support.scalars import as_doubles

_RELATIVE_STEP = 1e-6  # of a field's range; near the cube root of the machine precision


class DrivingArrays:
    """The sources, reactions and velocities of each field, as NumPy arrays.

    The fields `u` are indexed [field, x, y, z]. Their chemical potentials `mu` are needed only if
    `use_mu` is true.
    """

    def __init__(
        self, system: System, grid: Grid, scales: list[Scale], only_sources: bool = False
    ) -> None:
        """With `only_sources`, the caller evaluates the reactions and the fluxes itself."""
        self._system, self._grid, self._scales = system, grid, scales
        self.supplied, self.reacting = (defaultdict[int, list[DrivingTerm]](list) for _ in range(2))
        """The supplies by field. Only the `reacting` ones depend on the solution."""
        self.carried = defaultdict[int, list[Advection]](list)
        for term in system.driving_terms:
            if isinstance(term, Advection):
                self.carried[term.field].append(term)
            elif term.changes_mass:
                (self.reacting if term.reacts else self.supplied)[term.field].append(term)
        for index in self.carried:
            self._warn_of_advection_into_boundaries(index)
        if only_sources:
            self.reacting.clear()
            self.carried.clear()
        self.use_mu = any("mu" in term.uses for terms in self.reacting.values() for term in terms)

    def source(self, field: int, time: float) -> Array:
        """Return the sum of a field's supplies that do not depend on the solution."""
        return self._sum(self.supplied[field], self._at(time))

    def reaction(self, field: int, u: Any, mu: Any, time: float) -> Array:
        """Return the sum of a field's supplies that depend on the solution."""
        return self._sum(self.reacting[field], self._at(time, u, mu))

    def reaction_slope(
        self, field: int, u: Array, mu: Any, time: float, by: int, by_mu: bool = False
    ) -> Array:
        """Return the derivative of a field's reaction with respect to field `by`, or to its μ.

        It is a central difference, since a reaction may be any function of arrays.
        """
        scale = self._scales[by]
        step = _RELATIVE_STEP * scale.gap
        if by_mu:
            step = max(step * scale.curvature, _RELATIVE_STEP * np.abs(mu[by]).max()) or step

        def moved(change: float) -> Array:
            values = [*(mu if by_mu else u)]
            values[by] = values[by] + change
            return self.reaction(field, u if by_mu else values, values if by_mu else mu, time)

        return np.nan_to_num((moved(step) - moved(-step)) / (2 * step), posinf=0, neginf=0)

    def velocity(self, field: int, time: float) -> list[Array]:
        """Return an advected field's velocity along each axis."""
        each = [term.velocity(self._at(time)) for term in self.carried[field]]
        return [reduce(add, entries) for entries in zip(*each, strict=True)]

    def data(self, u: Array, mu: Any, time: float) -> list[Array]:
        """Return the values of all terms at one time, as the blocks that `Forcing.values` gives."""
        blocks = [self.source(index, time) for index in self.supplied]
        blocks += [self.reaction(index, u, mu, time) for index in self.reacting]
        blocks += [entry for index in self.carried for entry in self.velocity(index, time)]
        return [block.ravel() for block in blocks]

    def switches(self) -> Switches:
        """Return the search for the times at which a term or the energy is discontinuous."""
        x = [Variable.between(0.0, side) for side in self._grid.size]
        u: list[Term] = [Variable.between(scale.low, scale.high) for scale in self._scales]
        u += [Term() for _ in self._system.variables[len(u) :]]
        rules = [rule for rule in self._system.rules if "t" in rule.uses]
        unknown = [Term() for _ in u]
        at = Point(x, TIME, u, unknown, grad=[[Term() for _ in x] for _ in u])
        at = at._replace(laplacian=[Term() for _ in u], rate=[Term() for _ in u])
        trees = [traced(rule, at) for rule in rules]
        # A function that branches on the time, or needs it as a number, has no tree.
        opaque = [r for r, tree in zip(rules, trees, strict=True) if not tree]
        if not opaque:
            return Switches(chain.from_iterable(trees))
        nodes, shape = self._grid.nodes, self._grid.shape
        middles = [np.full(shape, (scale.low + scale.high) / 2) for scale in self._scales]

        def call(time: float) -> object:
            at = Point(nodes, time, self._system.padded(middles), np.zeros_like(middles)).level()
            return [rule(at) for rule in opaque]

        formulas = chain.from_iterable(trees)
        return CallbackSwitches(formulas, call, SERIAL, callbacks=opaque, nodal_shape=shape)

    def _at(self, time: float, u: Any = (), mu: Any = ()) -> Point:
        return Point(self._grid.nodes, time, u, mu, scalar=self._at_nodes)

    def _sum(self, terms: list[DrivingTerm], at: Point) -> Array:
        return reduce(add, (self._at_nodes(term.name, term.integrand(at)) for term in terms))

    def _at_nodes(self, name: str, values: Any) -> Array:
        """Return a term's values as an array of the grid's shape, or refuse them by name."""
        if is_symbolic(values):
            raise InputError(
                f"the spectral solver cannot take a {name} in UFL: give a function of NumPy arrays"
            )
        try:
            return np.broadcast_to(as_doubles(name, values), self._grid.shape)
        except (ValueError, TypeError):
            raise InputError(f"{name} must give a real number at each node") from None

    def _warn_of_advection_into_boundaries(self, field: int) -> None:
        """Warn if the velocity, extrapolated to a no-flux boundary, crosses that boundary."""
        velocity = self.velocity(field, 0.0)
        speed = np.sqrt(np.mean(np.sum(np.square(velocity), axis=0)))
        for axis, (normal, kind) in enumerate(zip(velocity, self._grid.boundary, strict=True)):
            at_boundaries = 1.5 * normal.take([0, -1], axis) - 0.5 * normal.take([1, -2], axis)
            if kind == "neumann" and np.abs(at_boundaries).max() > 0.1 * speed:
                notify(
                    SERIAL,
                    "flow-into-boundary",
                    f"{ADVECTION_INTO_A_BOUNDARY}. Make the {'xyz'[axis]} axis periodic",
                )
