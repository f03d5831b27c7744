"""The preconditioner of a scalar field in equilibrium: one multigrid cycle on its own matrix.

That matrix is ±(εK + cB) for a permittivity ε and a screening c, both of which may vary. The cycle
is the fields' own, which solves with B + γK. Here K is that matrix, and γ makes B negligible.
"""

import numpy as np
from firedrake.petsc import PETSc

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fem.assembly.auxiliary.block import AuxiliaryBlock, BlockSetting
from tfch_fem.fem.domain.nodes import bounding_box
from tfch_fem.fem.integrands import Integrand
from tfch_fem.fem.multigrid.cycle import Helmholtz

# B then changes the longest wave by a few thousandths, yet keeps a constant from being singular.
_SHIFT = 100.0
_MAX_STIFFNESS_RATIO = 1e11  # of γK to B; beyond it, a factorisation loses the constant mode


class EquilibriumBlock(AuxiliaryBlock):
    """The solver of a field in which the energy is convex everywhere, or concave everywhere."""

    def __init__(self, setting: BlockSetting) -> None:
        super().__init__(setting)
        hierarchy, ordering = self.operators.hierarchy, self.operators.ordering
        self._positive = hierarchy.finest.grid.mass.copy()
        """The matrix, with the sign that makes it positive."""
        self._levels = hierarchy.levels_for(self._positive)
        has_conditions = any(self.field.dirichlet_values)
        fixed = ordering.apply(self.is_fixed[0]) if has_conditions else None
        self._cycle, self._work = Helmholtz(self._levels, fixed), np.empty(self.is_fixed.shape[1])
        self._plain_diagonal = hierarchy.finest.stiffness().getDiagonal().array_r.copy()
        self._extent = float(np.ptp(bounding_box(self.space.mesh()), axis=0).max())

    def require_an_equation(self, slopes: list[Integrand]) -> None:
        if not slopes:
            raise InputError(
                f"nothing determines {self.field.names[0]}, since the energy is at most linear in "
                f"it: give {self.field.key}.kappa, or a term in its square or its gradient"
            )

    def candidate_modes(self) -> Array:
        return np.ones((1, *self.is_fixed.shape))

    def tune(self) -> str | None:
        operators = self.operators
        ratios = self.matrix.getDiagonal(self._output).array_r / self._plain_diagonal
        mean = operators.components.integral(ratios) / operators.components.volume
        sign = -1.0 if mean < 0 else 1.0
        least = min(operators.comm.allgather((sign * ratios).min(initial=np.inf)))
        if not least > 0:
            return (
                "the energy must be convex in it everywhere, or concave everywhere, so the factor "
                "of its squared gradient must not vanish or change its sign"
            )
        self.matrix.copy(self._positive, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._positive.scale(sign)
        self._levels[0].note_change()
        longest = _SHIFT * self._extent**2 / least
        gamma = min(longest, _MAX_STIFFNESS_RATIO / self._levels[0].diagonal_ratio)
        self._cycle.update(gamma)
        self._sign, self._gamma = sign, gamma
        self.long_range_stiffness = 0.0
        if sign < 0:  # a maximum of the energy makes like charges repel
            screening = -operators.summed(self.product(self.candidate_modes()[0]).sum())
            screening /= operators.components.volume
            self.long_range_stiffness = -mean + max(screening, 0.0) * (self._extent / np.pi) ** 2
        return None

    def product(self, values: Array) -> Array:
        permutation, image = self.operators.permutation, np.empty_like(values)
        self._levels[0].copies()[1].multiply(permutation.apply(values[0]), self._work)
        permutation.undo(self._work, image[0], self._sign)
        return image

    def precondition(self, loads: Array) -> Array:
        permutation, change = self.operators.permutation, np.empty_like(loads)
        self._cycle.solve(permutation.apply(loads[0]), self._work)
        permutation.undo(self._work, change[0], self._sign * self._gamma)
        return change
