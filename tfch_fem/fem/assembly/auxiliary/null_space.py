"""The null space of an auxiliary field's equation, such as constants or rigid motions.

The field is sought among those that are orthogonal to its null space, in L² on each connected part
of the domain, and the energy is made stationary among those. For a potential, that is the same as
a uniform background which cancels any net charge.
"""

from functools import reduce
from operator import add

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.operators import Operators

# A mode is null if its energy is below this fraction of its product with the matrix's diagonal.
# Rounding leaves about 1e-16, and the softest true mode has about (h/L)².
_NULL_BELOW = 1e-13


class NullSpace:
    """The combinations of some candidate modes that cost no energy. It is false if there are none.

    The modes are indexed [mode, component, node], and other arrays [component, node].
    """

    def __init__(
        self,
        operators: Operators,
        modes: Array,
        images: Array,
        diagonal: Array,
        is_fixed: NDArray[np.bool_],
    ) -> None:
        """Find the null space of a semidefinite matrix with this `diagonal`.

        `images` are its products with the modes. A null mode must vanish where `is_fixed`.
        """
        self._components, self._modes = operators.components, modes
        self._total = operators.total
        self._duals = np.array([list(map(operators.loads_of, mode)) for mode in modes])
        self._inverses = np.zeros((self._components.count, len(modes), len(modes)))
        """For each connected part, the inverse of the mass matrix within the null space."""
        if not len(modes):
            return
        energies = self._products(images + is_fixed * diagonal * modes)
        sizes, masses = self._products(diagonal * modes), self._products(self._duals)
        for inverse, energy, size, mass in zip(
            self._inverses, energies, sizes, masses, strict=True
        ):
            spreads, axes = np.linalg.eigh(size)
            is_kept = spreads > _NULL_BELOW * spreads.max()
            basis = axes[:, is_kept] / np.sqrt(spreads[is_kept])
            values, vectors = np.linalg.eigh(basis.T @ energy @ basis)
            null = basis @ vectors[:, np.abs(values) < _NULL_BELOW]
            inverse[:] = null @ np.linalg.solve(null.T @ mass @ null, null.T)

    def __bool__(self) -> bool:
        return bool(self._inverses.any())

    def projected(self, values: Array) -> Array:
        """Return nodal values without their part in the null space."""
        return values - self._part(values, self._duals, self._modes) if self else values

    def balanced(self, loads: Array) -> Array:
        """Return loads without the resultant that no field could balance."""
        return loads - self._part(loads, self._modes, self._duals) if self else loads

    def _part(self, vector: Array, tests: Array, shapes: Array) -> Array:
        if self._components.count == 1:  # two matrix products then do it, several times sooner
            sums = self._total(np.tensordot(tests, vector, 2))
            return np.tensordot(self._inverses[0] @ sums, shapes, 1)
        sums = np.array([self._totals(test, vector) for test in tests])
        weights = np.einsum("pij,jp->ip", self._inverses, sums) * self._components.volumes
        pairs = zip(weights, shapes, strict=True)
        return reduce(add, (self._components.spread(weight) * shape for weight, shape in pairs))

    def _products(self, others: Array) -> Array:
        """Return the modes' products with these vectors, indexed [connected part, mode, other]."""
        products = np.array([[self._totals(m, v) for v in others] for m in self._modes])
        return np.moveaxis(products, -1, 0)

    def _totals(self, first: Array, second: Array) -> Array:
        return self._components.totals(np.einsum("cn,cn->n", first, second))
