"""Points that fill large cells, at which a formula shows what the cells' corners would miss."""

from collections.abc import Callable

import numpy as np

from tfch_fem.meshing.cells import Indices, Points, simplex_measures
from tfch_fem.remeshing.simplices import corner_pairs, lengths_of

# For 1, 2 and 3 dimensions, the root of xᵈ⁺¹ = x + 1, whose powers spread points most evenly.
_GOLDEN = 1.6180339887498949, 1.324717957244746, 1.2207440846057596


class Probes:
    def __init__(self, points: Points, cells: Indices, spacing: float) -> None:
        """The cells may be facets. Each has at least one probe."""
        self.corner_points, self.cells, dimension = points, cells, cells.shape[1] - 1
        counts = np.ceil(simplex_measures(points, cells) / spacing**dimension).astype(np.int64)
        self.owners = np.repeat(np.arange(len(cells)), counts)
        numbers = np.arange(len(self.owners)) - (np.cumsum(counts) - counts)[self.owners]
        steps = _GOLDEN[dimension - 1] ** -np.arange(1.0, dimension + 1)
        cuts = np.sort((0.5 + np.arange(1, counts.max(initial=0) + 1)[:, None] * steps) % 1)
        self._weights = np.diff(cuts, prepend=0.0, append=1.0)[numbers]
        self._corners = cells[self.owners]
        self.points = np.einsum("pk,pki->pi", self._weights, points[self._corners])

    def interpolated(self, values: Points) -> Points:
        """From values at the cells' corners."""
        return np.einsum("pk,pk->p", self._weights, values[self._corners])

    def cell_sizes(self) -> Points:
        """The longest edge of each probe's cell."""
        ends = self.corner_points[self.cells[:, corner_pairs(self.cells.shape[1])]]
        return lengths_of(ends[:, :, 1] - ends[:, :, 0]).max(axis=1, initial=0.0)[self.owners]


def bends_of(function: Callable[[Points], Points], points: Points, step: float) -> Points:
    """The most that it strays from a line between two points `step` apart, along any axis."""
    twice, steps = 2 * function(points), step * np.eye(points.shape[1])
    differences = [function(points + each) + function(points - each) - twice for each in steps]
    return np.abs(np.nan_to_num(differences, posinf=0, neginf=0)).max(axis=0) / 8


def thinned(points: Points, spacing: float) -> Indices:
    """One point from each box of this size."""
    if not len(points):
        return np.empty(0, dtype=np.int64)
    boxes = np.floor((points - points.min(axis=0)) / spacing + 0.37).astype(np.int64)
    keys = np.ravel_multi_index(tuple(boxes.T), boxes.max(axis=0) + 1)
    return np.unique(keys, return_index=True)[1]
