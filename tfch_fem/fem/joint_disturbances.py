"""The eigenvalue estimate's operators, for an energy that is a minimum in its auxiliary fields.

The curvature along a disturbance v, with the auxiliary fields following it, is then the least
curvature along (v, δw) over all δw. So the search for the fastest mode can vary δw too. It needs
one multigrid cycle in each iteration, and no solve. An error in δw lowers σ only by its square.
"""

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.auxiliary.equations import AuxiliaryEquations
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.disturbances import ElementLinearisation
from tfch_fem.fem.nonlinear.preconditioner import Block


class JointLinearisation(ElementLinearisation):
    """H, G and B for a disturbance that ends with δw, in Firedrake's order. G and B ignore δw."""

    def __init__(self, terms: AssembledTerms, blocks: list[Block]) -> None:
        super().__init__(terms, blocks)
        assert terms.auxiliary
        self._auxiliary: AuxiliaryEquations = terms.auxiliary
        self._zeros = np.zeros(terms.auxiliary.guess.shape)

    def noise(self) -> Array:
        return np.append(super().noise(), self._zeros)

    def images(self, v: Array) -> list[Array]:
        own, change = self._split(v)
        with self._auxiliary.moving(change):
            curvature, *others = self.images_as_posed(own)
        loads = self._auxiliary.change_of_residual(self._as_fields(own), change)
        return [np.append(curvature, loads), *(np.append(each, self._zeros) for each in others)]

    def precondition(self, load: Array) -> Array:
        own, loads = self._split(load)
        response = super().precondition(own)
        loads = loads - self._auxiliary.change_of_residual(self._as_fields(response), self._zeros)
        changes = [block.correction(loads[block.rows]) for block in self._auxiliary.blocks]
        return np.append(response, np.concatenate(changes))

    def dual_norms_squared(self, v: Array) -> Array:
        return super().dual_norms_squared(self._split(v)[0])

    def _split(self, v: Array) -> tuple[Array, Array]:
        first = len(v) - self._zeros.size
        return v[:first], v[first:].reshape(self._zeros.shape)

    def _as_fields(self, v: Array) -> Array:
        return self._ordering.undo(v.reshape(self._shape))
