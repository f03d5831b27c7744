"""Point location in a simplicial mesh, by a visibility walk from cell to cell.

A search tree alone would be misled by stretched cells. A walk that has gone on for long chooses its
facets at random, as in Devillers, Pion and Teillaud (2002), Int. J. Found. Comput. Sci. 13.
"""

from functools import cached_property

import numpy as np

from tfch_fem.mesh.adapt.simplices import neighbours_of, slopes_of
from tfch_fem.mesh.cells import Indices, Points
from tfch_fem.mesh.data import MeshData
from tfch_fem.mesh.nearby import PointTree

_INSIDE_TOLERANCE = 1e-9  # in a barycentric coordinate, for a point on a facet
_MAX_WALK = 200  # steps. Walks start nearby, so a longer one has lost its way
# A failed walk starts again from the cell whose centre is the n-th nearest, for each of these n.
# After that, all cells are searched.
_RESTARTS = 1, 2, 4, 8, 16, 32, 64, 128


class Locator:
    """The finder of the cells that hold points, which must be in the mesh but for rounding."""

    def __init__(self, mesh: MeshData) -> None:
        self._mesh, corners = mesh, mesh.points[mesh.cells]
        self._origins, self._neighbours = corners[:, 0].copy(), neighbours_of(mesh.cells)
        self._slopes, volumes = slopes_of(corners)
        self.volumes = np.abs(volumes)

    def find(
        self, points: Points, guesses: Indices | None = None, may_be_outside: bool = False
    ) -> tuple[Indices, Points]:
        """Return each point's cell, and its barycentric coordinates there.

        If points `may_be_outside`, one that no walk finds gets the cell at which the last ended.
        """
        cells = self._tree.nearest(points, 1)[:, 0] if guesses is None else guesses.copy()
        weights = np.empty((len(points), self._slopes.shape[1]))
        lost = self._walk(points, cells, weights, np.arange(len(points)))
        for rank in _RESTARTS:
            if len(lost) and rank <= len(self.volumes):  # a hole or a corner was in the way
                cells[lost] = self._tree.nearest(points[lost], rank)[:, -1]
                lost = self._walk(points, cells, weights, lost)
        for index in [] if may_be_outside else lost:
            everywhere = self._weights(points[index], slice(None))
            cells[index] = everywhere.min(axis=1).argmax()
            weights[index] = everywhere[cells[index]]
        weights = weights.clip(min=0)
        return cells, weights / np.einsum("pk->p", weights)[:, None]

    def _walk(self, points: Points, cells: Indices, weights: Points, waiting: Indices) -> Indices:
        """Update `cells` and `weights` in place, and return the points that were not found."""
        lost, random = [], np.random.default_rng(0)
        for step in range(_MAX_WALK):
            if not len(waiting):
                break
            weights[waiting] = found = self._weights(points[waiting], cells[waiting])
            is_outside = np.minimum.reduce(list(found.T)) < -_INSIDE_TOLERANCE
            waiting, found = waiting[is_outside], found[is_outside]
            beyond = self._neighbours[cells[waiting]]
            found = np.where((beyond < 0) | (found > -_INSIDE_TOLERANCE), 0.0, found)
            if step > 8:  # always taking the most negative side can lead in a circle
                found = np.sign(found) * random.uniform(1, 2, found.shape)
            way = np.arange(len(waiting)), found.argmin(axis=1)
            is_open = found[way] < 0
            lost.append(waiting[~is_open])
            waiting = waiting[is_open]
            cells[waiting] = beyond[way][is_open]
        return np.concatenate([*lost, waiting])

    def _weights(self, points: Points, cells: Indices | slice) -> Points:
        weights = np.einsum("pki,pi->pk", self._slopes[cells], points - self._origins[cells])
        weights[:, 0] += 1
        return weights

    @cached_property
    def _tree(self) -> PointTree:
        corners = self._mesh.points[self._mesh.cells]
        return PointTree(np.einsum("cki->ci", corners) / corners.shape[1])
