"""Statistics of the cells that a field's interfaces cross: their thickness and their alignment.

A cell's thickness h is measured along the gradient g of the linear fit to the field at its corners
x, by h² = c Var(g·x)/|g|². The constant c makes h the side of a cube, split or not.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.mesh.cells import Indices
from tfch_fem.parallel import SERIAL, Communicator

# A level set counts as lying along a facet if their relative slope is below this, about 6°.
_ALIGNED_SLOPE = 0.1
# Cells with less than this fraction of the greatest rise have under 1% of the weight: skip them.
_LEAST_RISE = 0.1
# For a simplex of each dimension in a split cube, the cube's side squared over the variance of a
# coordinate among the corners. The cube itself has 4.
_SIMPLEX_VARIANCES = {1: 4.0, 2: 4.5, 3: 4.8}


@dataclass(frozen=True)
class Crossing:
    """Means over the cells that a field's interfaces cross, weighted by its squared rise."""

    kind: str
    """The cells' name in mesh/resolution.py: "simplex", "tensor" or "spectral"."""
    degree: int
    dimension: int
    size: float
    """The cells' thickness along the field's gradient."""
    aligned: float
    """The fraction of the cells in which the level sets lie along a facet."""
    rise: float
    """The field's typical change across one cell. It is 0 for a uniform field."""
    variation: float = 0.0
    """The sum of its changes across all steep cells."""


def steep_cells(values: Array, comm: Communicator) -> Indices:
    """Return the cells across which a field rises notably, from its values at [cell, corner]."""
    by_corner = np.ascontiguousarray(values.T)
    rises = by_corner.max(axis=0) - by_corner.min(axis=0)
    return np.flatnonzero(rises > _LEAST_RISE * max(comm.allgather(float(rises.max(initial=0.0)))))


def cell_crossing(
    corners: Array,
    values: Array,
    degree: int,
    dimension: int,
    mean_size: Callable[[], float],
    comm: Communicator,
) -> Crossing:
    """Return the statistics of all ranks' `steep_cells`, from their corners and the values there.

    `corners` is indexed [cell, corner, axis]. If no cell is steep, the size is `mean_size()`.
    """
    count = values.shape[1]
    is_simplex = count == dimension + 1
    offsets = corners - corners.mean(axis=1, keepdims=True)
    changes = values - values.mean(axis=1, keepdims=True)
    moments = offsets.transpose(0, 2, 1) @ offsets
    # A surface's cells have no extent along their normals.
    moments += 1e-12 * np.einsum("cii->c", moments)[:, None, None] * np.eye(corners.shape[2])
    gradients = np.linalg.solve(moments, offsets.transpose(0, 2, 1) @ changes[..., None])
    variances = np.square(offsets @ gradients).mean(axis=(1, 2))
    squares = (_SIMPLEX_VARIANCES[dimension] if is_simplex else 4.0) * variances
    sizes = np.sqrt(squares / np.square(gradients).sum(axis=(1, 2)).clip(min=1e-300))
    levels, facet = np.sort(values, axis=1), dimension if is_simplex else count // 2
    rises = levels[:, -1] - levels[:, 0]
    along = np.minimum(levels[:, facet - 1] - levels[:, 0], levels[:, -1] - levels[:, -facet])
    means = _means(rises, sizes, along < _ALIGNED_SLOPE * rises, comm)
    kind = "simplex" if is_simplex and dimension > 1 else "tensor"
    return Crossing(kind, degree, dimension, *(means or (mean_size(), 0.0, 0.0)))


def grid_crossing(slopes: Sequence[Array], spacings: Sequence[float]) -> Crossing:
    """Return the statistics of a spectral grid, from the field's derivative along each axis."""
    steepness = sum(np.square(slope).ravel() for slope in slopes)
    steep = np.flatnonzero(steepness > _LEAST_RISE**2 * np.max(steepness))
    squares = np.square([slope.ravel()[steep] for slope in slopes])
    total, rises = squares.sum(axis=0), np.sqrt(np.square(spacings) @ squares)
    is_aligned = total < (1 + _ALIGNED_SLOPE**2) * squares.max(axis=0)
    means = _means(rises, rises / np.sqrt(total), is_aligned, SERIAL)
    return Crossing("spectral", 1, len(slopes), *(means or (max(spacings), 0.0, 0.0)))


def _means(
    rises: Array, sizes: Array, is_aligned: NDArray[np.bool_], comm: Communicator
) -> tuple[float, float, float, float] | None:
    """Return a `Crossing`'s numbers from its size on, or None for a uniform field."""
    weights = np.square(rises)
    own = [weights.sum(), weights @ np.square(sizes), weights @ is_aligned, rises.sum()]
    total, squares, aligned, variation = np.sum(comm.allgather(own), axis=0).tolist()
    if not squares > 0:
        return None
    return sqrt(squares / total), aligned / total, total / variation, variation
