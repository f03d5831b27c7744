"""What is measured of finite-element fields."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.domain.distribution import mean_cell_size
from tfch_fem.fem.domain.nodes import bounding_box
from tfch_fem.fem.internals import own_integral, update_halo
from tfch_fem.fem.ufl_trees import set_value


class ElementIntegrals:
    """The `Integrals` of a mesh, from the matrices and the loops that a step uses."""

    def __init__(self, terms: AssembledTerms) -> None:
        self._terms, self._operators, self._weak = terms, terms.operators, terms.weak
        self.volume = float(self._operators.components.volumes.sum())
        self.extent = float(np.ptp(bounding_box(self._weak.measures.mesh), axis=0).max())
        self.masses: Array = np.empty(0)
        """Each present field's mass in each connected part, which their owner keeps up to date."""
        self.dual_norm_squared = self._operators.dual_norm_squared

    @cached_property
    def spacing(self) -> float:
        measures = self._weak.measures
        return mean_cell_size(measures.mesh) / measures.degree

    def integral(self, values: Array) -> float:
        return self._operators.components.integral(values)

    def norm_squared(self, values: Array) -> float:
        return self._operators.quadratic(self._operators.mass, values)

    def sizes_squared(self, rows: Array) -> Array:
        return self._operators.total(np.square(rows) @ self._operators.node_volumes)

    def energy(self, time: float, u: Array | None = None) -> float:
        operators, weak = self._operators, self._weak
        u = weak.old.read() if u is None else u
        if weak.energy.is_timed:
            set_value(weak.energy.time, time)
        means = map(operators.components.spread, self.masses)
        rows = [
            operators.permutation.apply(values - mean)
            for values, mean in zip(u, means, strict=True)
        ]
        own = sum(
            term.factor * (rows[i] @ term.matrix.multiply(rows[j]))
            for (i, j), term in self._terms.gradients.items()
        )
        return float(operators.total(np.array([own]))[0]) / 2 + self._terms.bulk.energy(u)

    def total_variation(self, values: Array | None = None) -> float:
        given = self._weak.old[0].dat.data_ro if values is None else values
        (function := self._terms.bulk.u[0]).dat.data_wo[:] = given
        update_halo(function)
        return float(self._operators.total(np.array([self._variation()]))[0])

    @cached_property
    def _variation(self) -> Callable[[], float]:
        return own_integral(self._weak.total_variation(self._terms.bulk.u[0]))
