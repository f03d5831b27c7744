"""What is measured of finite-element fields."""

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.assembly.operators import Operators
from tfch_fem.fem.domain.nodes import bounding_box
from tfch_fem.fem.internals import get_assembler


class ElementIntegrals:
    """The `Integrals` of a mesh, from the matrices and the loops that a step uses."""

    def __init__(self, operators: Operators, bulk: BulkTerm) -> None:
        self._operators, self._bulk, weak = operators, bulk, bulk.weak
        self.volume = float(operators.components.volumes.sum())
        self.extent = float(np.ptp(bounding_box(weak.measures.mesh), axis=0).max())
        self.masses = np.empty(0)
        """The present φ's mass in each connected part, which its owner keeps up to date."""
        self.dual_norm_squared = operators.dual_norm_squared
        self._variation = get_assembler(weak.total_variation(weak.old)).assemble

    def integral(self, values: Array) -> float:
        return float(self._operators.components.masses(values).sum())

    def norm_squared(self, values: Array) -> float:
        return self._operators.quadratic(self._operators.mass, values)

    def energy(self) -> float:
        operators, weak = self._operators, self._bulk.weak
        phi = weak.old.dat.data_ro
        gradient = operators.quadratic(
            operators.stiffness, phi - operators.components.spread(self.masses)
        )
        return weak.model.epsilon**2 / 2 * gradient + self._bulk.energy(phi)

    def total_variation(self) -> float:
        return float(self._variation())
