"""The exact restriction of a piecewise linear field to a straight segment."""

from typing import NamedTuple

import numpy as np

from tfch_fem.mesh.cells import Indices, Points, simplices_and_owners
from tfch_fem.mesh.piece import Piece

# A point is in a cell if it is within this share of the cell's size, so that a segment may run
# along facets or along the boundary, whatever the rounding.
_SLACK = 1e-7


class Section(NamedTuple):
    """Fields along a segment. Places on it are fractions of the way from its start to its end."""

    places: Points
    """Where it enters and leaves each cell, in rising order, with nan where it crosses a hole."""
    values: Points
    """The fields at those places, with a column for each."""
    borders: Points
    """The places at which it passes from one region of the mesh to another."""


def along_segment(piece: Piece, ends: Points) -> Section:
    """Return a piece's scalar fields between two `ends`. It is empty if the segment misses."""
    points, values = piece.points, np.stack(list(piece.values.values()), axis=-1)
    start, direction = ends[0], ends[1] - ends[0]
    (near,) = np.nonzero(_straddle(points - start, piece.cells, direction))
    simplices, owners = simplices_and_owners(piece.cells[near], piece.cell_type)
    corners = points[simplices] - start
    edges = corners[:, 1:] - corners[:, :1]
    # The barycentric coordinates at the fraction s are weights + s * slopes.
    targets = np.stack(np.broadcast_arrays(-corners[:, 0], direction), axis=-1)
    local = np.linalg.solve(edges @ np.swapaxes(edges, 1, 2), edges @ targets)
    both = np.concatenate([[1, 0] - local.sum(axis=1, keepdims=True), local], axis=1)
    weights, slopes = both[..., 0], both[..., 1]
    is_parallel = abs(slopes) < _SLACK
    crossings = -weights / np.where(is_parallel, 1, slopes)
    entries = crossings.max(axis=1, where=~is_parallel & (slopes > 0), initial=0)
    exits = crossings.min(axis=1, where=~is_parallel & (slopes < 0), initial=1)
    fractions = np.c_[entries, exits]
    weights = weights[:, None] + fractions[..., None] * slopes[:, None]

    sizes = np.linalg.norm(edges, axis=2).max(axis=1)
    slack = _SLACK * sizes / np.linalg.norm(direction)
    # A segment that only pierces a surface's cell is not in it.
    distances = np.linalg.norm(weights @ corners - fractions[..., None] * direction, axis=2)
    is_inside = (weights > -_SLACK).all(axis=(1, 2)) & (distances.max(axis=1) < _SLACK * sizes)
    (inside,) = np.nonzero(is_inside & (exits > entries + slack))
    inside = inside[np.argsort(entries[inside])]
    reached = np.maximum.accumulate(np.r_[-np.inf, exits[inside]])[:-1] + slack[inside]
    is_new = exits[inside] > reached  # cells that share a facet along the segment repeat it
    kept, reached = inside[is_new], reached[is_new]

    rows = np.concatenate([fractions[kept, :, None], weights[kept] @ values[simplices[kept]]], 2)
    rows = rows.reshape(-1, 1 + values.shape[1])
    rows = np.insert(rows, 2 * np.flatnonzero(entries[kept] > reached)[1:], np.nan, axis=0)
    regions = np.zeros(len(kept)) if piece.regions is None else piece.regions[near[owners[kept]]]
    return Section(rows[:, 0], rows[:, 1:], entries[kept[1:]][np.diff(regions) != 0])


def _straddle(points: Points, cells: Indices, direction: Points) -> np.ndarray:
    """Return whether each cell meets both of two planes that cross in a line through the origin."""
    is_near = np.ones(len(cells), dtype=bool)
    slack = 1e-12 * abs(points).max()
    for normal in np.linalg.svd(direction[None])[2][1:]:
        heights = points @ normal
        is_near &= (heights <= slack)[cells].any(axis=1) & (heights >= -slack)[cells].any(axis=1)
    return is_near
