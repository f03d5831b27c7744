"""Random points that are uniformly distributed over a domain, whatever mesh covers it.

Each point has its own sequence of candidates in a box around the domain, and is the first of them
that lies inside. So two meshes disagree on a point only if a candidate falls between their
boundaries, and the ranks never do.
"""

from collections.abc import Callable
from itertools import chain

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.mesh.cells import Indices
from tfch_fem.mesh.extents import box_around
from tfch_fem.mesh.nearby import PointTree
from tfch_fem.mesh.sampling import locate
from tfch_fem.parallel import Communicator

Candidates = Callable[[Indices, Indices, int], Array]
"""A function of points' numbers, attempts' numbers and an axis, which is uniform in (0, 1)."""

# Candidates in one pass over the cells, at most; and for one point in all. A domain that fills a
# ten-thousandth of its box misses a point with a chance of about 1e-11.
_BATCH, _MAX_ATTEMPTS = 2**18, 2**18
# A candidate is projected on a surface from within this fraction of the box's longest side. The
# layer is thick beside the gap between two meshes, and thin beside the radii of curvature.
_LAYER = 1 / 50
_INSIDE = 1e-9  # of a cell's size


def scattered(simplices: Array, count: int, candidates: Candidates, comm: Communicator) -> Array:
    """Return `count` points on all ranks. `simplices` are this rank's, as [cell, corner, axis]."""
    corners, axes = simplices.shape[1:]
    box = box_around(simplices.reshape(-1, axes), comm)
    is_a_surface = corners <= axes
    if is_a_surface:
        box = box + np.ptp(box, axis=0).max() * np.array([[-_LAYER], [_LAYER]])
    low, high = _rounded_outwards(box)
    layer = _LAYER * float((high - low).max()) / 2 if is_a_surface else 0.0
    points, pending, first = np.empty((count, axes)), np.arange(count), 0
    while len(pending):
        if first >= _MAX_ATTEMPTS:
            raise InputError("the domain fills too little of the box around it to be hit at random")
        tries = max(min(4 * first + 8, _BATCH // len(pending)), 1)
        owners, attempts = pending.repeat(tries), np.tile(first + np.arange(tries), len(pending))
        fractions = np.array([candidates(owners, attempts, axis) for axis in range(axes)]).T
        hits = comm.allgather(_hits(simplices, low + (high - low) * fractions, layer))
        index, distances, places = map(np.concatenate, zip(*hits, strict=True))
        order = np.lexsort((distances, index))
        found, earliest = np.unique(owners[index[order]], return_index=True)
        points[found] = places[order[earliest]]
        pending, first = np.setdiff1d(pending, found), first + tries
    return points


def _rounded_outwards(box: Array) -> Array:
    """Widen a box to a coarse binary lattice, so that all meshes of a curved domain share it.

    The odd numbers keep round sizes and round coordinates away from the places where it changes.
    """
    units = 2.0 ** (np.frexp(1.37 * np.ptp(box, axis=0))[1] - 4)
    return (np.floor(box / units - 0.4137) + np.array([[0.4137], [1.4137]])) * units


def _hits(simplices: Array, points: Array, layer: float) -> tuple[Indices, Array, Array]:
    """Return the points' numbers, distances and projections, for each simplex that holds one."""
    centres, tree = simplices.mean(axis=1), PointTree(points)
    radii = np.linalg.norm(simplices - centres[:, None], axis=2).max(axis=1, initial=0.0)
    (near,) = np.nonzero(tree.distances(centres)[:, 0] <= radii + layer)
    lists = tree.neighbours(centres[near], radii[near] + layer)
    index = np.fromiter(chain.from_iterable(lists), np.int64)
    cells = simplices[near.repeat([len(each) for each in lists])]
    weights, misses = locate(cells, points[index])
    if not layer:
        is_hit = misses < _INSIDE
        return index[is_hit], misses[is_hit], points[index[is_hit]]
    places = (weights[..., None] * cells).sum(axis=1)
    distances = np.linalg.norm(places - points[index], axis=1)
    # A point beyond a free edge would crowd that edge. One above a convex fold is nearly normal.
    edges = cells[:, 1:] - cells[:, :1]
    along = np.linalg.pinv(edges) @ edges @ (points[index] - places)[..., None]
    is_hit = (distances < layer) & (np.linalg.norm(along[..., 0], axis=1) <= 0.2 * distances)
    return index[is_hit], distances[is_hit], places[is_hit]
