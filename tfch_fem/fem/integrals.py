"""Integrals of finite-element fields: masses, norms, the energy and the total variation."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.domain.distribution import mean_cell_size
from tfch_fem.fem.domain.nodes import bounding_box
from tfch_fem.fem.internals import own_integral, update_halo


class ElementIntegrals:
    """The `Integrals` over a mesh, computed with the matrices and the loops that a step uses."""

    def __init__(self, terms: AssembledTerms) -> None:
        self._terms, self._operators, self._weak = terms, terms.operators, terms.weak
        self.volume = self._operators.components.volume
        self.extent = float(np.ptp(bounding_box(self._weak.measures.mesh), axis=0).max())
        self.masses: Array = np.empty(0)
        """The present masses, indexed [field, component]. The discretisation updates them."""
        self.integral = self._operators.components.integral
        self.dual_norm_squared = self._operators.dual_norm_squared

    @cached_property
    def spacing(self) -> float:
        measures = self._weak.measures
        return mean_cell_size(measures.mesh) / measures.degree

    def norm_squared(self, values: Array) -> float:
        values = self._operators.permutation.apply(np.ascontiguousarray(values))
        return self._operators.summed(values @ self._operators.mass.multiply(values))

    def sizes_squared(self, rows: Array) -> Array:
        return self._operators.total(np.square(rows) @ self._operators.node_volumes)

    def energy(self, time: float, u: Array | None = None) -> float:
        operators, weak = self._operators, self._weak
        self._terms.settle_auxiliaries(u, time)
        u = weak.old.read() if u is None else u
        weak.energy.set_time(time)
        means = map(operators.components.spread, self.masses)
        rows = [operators.permutation.apply(row - mean) for row, mean in zip(u, means, strict=True)]
        own = sum(
            term.factor * (rows[i] @ term.matrix.multiply(rows[j]))
            for (i, j), term in self._terms.gradients.items()
        )
        return operators.summed(own) / 2 + self._terms.bulk.energy(u)

    def total_variation(self, values: Array | None = None) -> float:
        given = self._weak.old[0].dat.data_ro if values is None else values
        (function := self._terms.bulk.u[0]).dat.data_wo[:] = given
        update_halo(function)
        return self._operators.summed(self._variation())

    @cached_property
    def _variation(self) -> Callable[[], float]:
        measures, gradient = self._weak.measures, fd.grad(self._terms.bulk.u[0])
        dx = measures.weighted(fd.dx, 2 * measures.degree - (2 if measures.is_affine else 0))
        return own_integral(fd.sqrt(fd.inner(gradient, gradient)) * dx)
