"""Finds the cells that hold a point or a straight line, and the coordinates within those cells.

It takes curved, periodic and extruded meshes and surfaces alike, and compiles nothing.
"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.domain.nodes import basis_at, own_cell_nodes, reference_nodes
from tfch_fem.mesh.cells import Indices

# A point may be this far outside, in units of a cell. A polygon leaves out so much of a circle if
# its sides are 0.8 times the radius.
_REACH = 0.1
# Linearised, a curved cell may seem to miss by this much a line that comes within reach of it.
_CURVED_REACH = 0.5
_NEWTON_STEPS = 12  # straight cells need one step, and curved ones about four
_ROUNDING = 1e-9  # in units of a cell


@dataclass(frozen=True)
class Sites:
    """The located points that lie in this rank's cells. No point is held by two ranks."""

    indices: Indices
    """The indices of this rank's points among all that were located."""
    cells: Indices
    reference: Array
    """The coordinates of this rank's points in the reference cell."""
    positions: Array
    is_found: Array
    """Whether any rank holds each of all the points."""


class CellSearch:
    """A search of one mesh's cells. All ranks must call its methods."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._comm, self._geometry = mesh.comm, mesh.coordinates.function_space()
        coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        self._coordinates, self._corners = coordinates, own_cell_nodes(self._geometry)
        self._middle = reference_nodes(self._geometry).mean(axis=0)
        self._normals, self._offsets = _half_spaces(self._geometry.finat_element.cell)
        # One corner at a time, since all at once would take several times the mesh's memory.
        self._centres = sum(coordinates[each] for each in self._corners.T) / self._corners.shape[1]
        self._radii = np.zeros(len(self._corners))
        for each in self._corners.T:
            self._radii = np.maximum(self._radii, _lengths(coordinates[each] - self._centres))

    def crossings(self, start: Array, end: Array) -> Array:
        """Return the fractions of a line at which it enters or leaves a cell, in rising order."""
        _, first, last = self._spans(start, end, _ROUNDING)
        fractions = np.sort(np.concatenate(self._comm.allgather(np.r_[first, last])))
        return fractions[np.diff(fractions, prepend=-1.0) > 10 * _ROUNDING]

    def locate(self, start: Array, end: Array, fractions: Array) -> Sites:
        """Find the points at these rising fractions of a line. A point is a line of no length."""
        near, first, last = self._spans(start, end, _CURVED_REACH)
        lows, highs = fractions.searchsorted(first), fractions.searchsorted(last, "right")
        cells = near.repeat(highs - lows)
        indices = np.concatenate([np.arange(0), *map(np.arange, lows, highs)])
        positions = start + np.outer(fractions[indices], end - start)
        reference, misses = self._inverted(cells, positions)
        order = np.lexsort((misses, indices))
        best = order[np.unique(indices[order], return_index=True)[1]]
        own = np.full(len(fractions), np.inf)
        own[indices[best]] = misses[best]
        by_rank = np.array(self._comm.allgather(own))
        is_found = by_rank.min(axis=0) <= _REACH
        best = best[(is_found & (by_rank.argmin(axis=0) == self._comm.rank))[indices[best]]]
        return Sites(indices[best], cells[best], reference[best], positions[best], is_found)

    def _spans(self, start: Array, end: Array, slack: float) -> tuple[Indices, Array, Array]:
        """Return the cells that a line meets, and the fractions at which it enters and leaves each.

        Each cell is linearised about its middle, and enlarged by `slack`.
        """
        direction, offsets = end - start, self._centres - start
        closest = (offsets @ direction / (direction @ direction or 1.0)).clip(0, 1)
        distances = _lengths(offsets - np.outer(closest, direction))
        (cells,) = np.nonzero(distances <= (1 + _CURVED_REACH) * self._radii)
        middles, inverses = self._linearised(cells, np.tile(self._middle, (len(cells), 1)))
        at_start = self._margins(self._middle + _times(inverses, start - middles)) + slack
        slopes = (inverses @ direction) @ self._normals.T
        with np.errstate(divide="ignore", invalid="ignore"):
            zeros = -at_start / slopes
        first = np.where(slopes > 0, zeros, 0.0).max(axis=1, initial=0.0)
        last = np.where(slopes < 0, zeros, 1.0).min(axis=1, initial=1.0)
        meets = (first <= last) & np.all((slopes != 0) | (at_start >= 0), axis=1)
        return cells[meets], first[meets], last[meets]

    def _inverted(self, cells: Indices, positions: Array) -> tuple[Array, Array]:
        """Return the points' reference coordinates, and how far each is outside its cell.

        The distance is in units of the cell, and negative inside it.
        """
        reference = np.tile(self._middle, (len(cells), 1))
        for _ in range(_NEWTON_STEPS):
            images, inverses = self._linearised(cells, reference)
            # Far outside a curved cell, its map may fold.
            moved = (reference + _times(inverses, positions - images)).clip(-1.0, 2.0)
            step, reference = np.abs(moved - reference), moved
            if step.max(initial=0.0) < _ROUNDING:
                break
        off_the_surface = _lengths(positions - images) / (2 * self._radii[cells])
        outside = -self._margins(reference).min(axis=1)
        is_off = off_the_surface > _ROUNDING
        return reference, np.where(is_off, outside.clip(min=0) + off_the_surface, outside)

    def _linearised(self, cells: Indices, reference: Array) -> tuple[Array, Array]:
        """Return the images of points in cells, and the pseudo-inverses of the Jacobians there.

        Central differences are exact for geometry of degree up to 2, and near enough above it.
        """
        count, dimension = reference.shape
        steps = np.r_[np.zeros((1, dimension)), np.eye(dimension) / 8, -np.eye(dimension) / 8]
        corners = self._coordinates[self._corners[cells]]
        basis = basis_in(self._geometry, (reference[:, None] + steps).reshape(-1, dimension))
        images = basis.reshape(count, len(steps), corners.shape[1]) @ (corners - corners[:, :1])
        jacobians = 4 * (images[:, 1 : 1 + dimension] - images[:, 1 + dimension :]).swapaxes(1, 2)
        return corners[:, 0] + images[:, 0], np.linalg.pinv(jacobians)

    def _margins(self, reference: Array) -> Array:
        """Return each point's distance inside each facet of the reference cell."""
        return reference @ self._normals.T + self._offsets


def basis_in(space: fd.FunctionSpace, reference: Array) -> Array:
    """Return `basis_at` for any number of points, which on some ranks is none."""
    padded = np.r_[reference, np.zeros((1, reference.shape[1]))]
    return basis_at(space, padded)[:-1]


def _half_spaces(cell: Any) -> tuple[Array, Array]:
    """Return A and b such that a reference cell, a product of simplices, is A x + b ≥ 0."""
    dimensions = _simplex_dimensions(cell)
    sums = np.eye(len(dimensions)).repeat(dimensions, axis=1)
    count = sum(dimensions)
    return np.r_[np.eye(count), -sums], np.r_[np.zeros(count), np.ones(len(sums))]


def _simplex_dimensions(cell: Any) -> list[int]:
    if factors := getattr(getattr(cell, "product", cell), "cells", None):
        return [dimension for factor in factors for dimension in _simplex_dimensions(factor)]
    return [cell.get_spatial_dimension()]


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("pij,pj->pi", matrices, vectors)


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("pi,pi->p", vectors, vectors))
