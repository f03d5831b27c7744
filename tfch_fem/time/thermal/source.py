"""The interface by which a discretisation draws noise with its mobility's covariance in space."""

from typing import Protocol

import numpy as np

from tfch_fem.arrays import Array

# A pivot below this fraction of its diagonal entry is the rounding error of one that is 0.
_NULL_PIVOT = 1e-11


class NoiseSource(Protocol):
    """The random loads of a discrete equation whose right side is −Gμ. It is used collectively."""

    mobilities: list[float]
    """The greatest value of each field's own mobility."""
    wavenumber: float
    """About the greatest wavenumber that the nodes hold."""
    node_volume: float
    """The mean volume for each node."""

    def draw(self, seed: int, index: int) -> Array:
        """Return a Gaussian load of covariance G, indexed [field, node].

        It depends on the two numbers alone, and is independent of that for any others.
        """


def cholesky_factors(matrices: Array) -> Array:
    """Return L with LLᵀ equal to each matrix in the last two axes. They may be singular."""
    factors = np.zeros(matrices.shape)
    for j in range(matrices.shape[-1]):
        known = np.einsum("...ik,...k", factors[..., j:, :j], factors[..., j, :j])
        pivots = (column := matrices[..., j:, j] - known)[..., :1]
        is_null = pivots <= _NULL_PIVOT * np.abs(matrices[..., j, j, None])
        factors[..., j:, j] = column / np.sqrt(np.where(is_null, np.inf, pivots))
    return factors
