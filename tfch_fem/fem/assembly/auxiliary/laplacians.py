"""The solvers of a field's Laplacian and of its moment, whose matrix is the mass matrix B."""

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.auxiliary.block import AuxiliaryBlock, BlockSetting
from tfch_fem.fem.multigrid.cycle import Helmholtz
from tfch_fem.model.mixed_laplacians import LaplacianField
from tfch_fem.model.terms.laplacians import fourth_orders


class ProjectionBlock(AuxiliaryBlock):
    """The solver of an L² projection. A few steps of the multigrid smoother nearly invert B."""

    def __init__(self, setting: BlockSetting) -> None:
        super().__init__(setting)
        self._cycle = Helmholtz(self.operators.hierarchy.levels)
        self._work = np.empty(self.is_fixed.shape[1])

    def tune(self) -> None:
        self._cycle.update(0.0)

    def precondition(self, loads: Array) -> Array:
        permutation = self.operators.permutation
        self._cycle.solve(permutation.apply(loads[0]), self._work)
        return permutation.undo(self._work)[None]


class LaplacianBlock(ProjectionBlock):
    """The solver of Bw + Ku = 0, where K is the stiffness matrix."""

    field: LaplacianField

    def __init__(self, setting: BlockSetting) -> None:
        super().__init__(setting)
        system, index = self.weak.system, self.field.field
        if index in fourth_orders(system.energies) and system.fields[index].has_mobility:
            self.is_joint = True

    def residual(self, rest: Array, values: Array, u: Array) -> Array:
        operators, ordered = self.operators, self.operators.permutation.apply
        loads = operators.stiffness.multiply(ordered(operators.fluctuation(u[self.field.field])))
        operators.mass.multiply(ordered(values[0]), loads, offset=loads)
        return operators.permutation.undo(loads, offset=rest[0])[None]
