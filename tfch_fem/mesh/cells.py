"""First-order cells, with corners in VTK's order, and their division into simplices."""

from collections.abc import Sequence
from functools import reduce
from math import factorial

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Indices = NDArray[np.int64]
Points = NDArray[np.float64]

SIMPLICES = ("vertex", "line", "triangle", "tetra")
BOXES = ("vertex", "line", "quad", "hexahedron")
CORNERS = {
    "vertex": 1, "line": 2, "triangle": 3, "quad": 4,
    "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8,
}  # fmt: skip
CUBE_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def corner_lists(text: str) -> list[list[int]]:
    """Parse a table of corner numbers, so that "01 12" gives [[0, 1], [1, 2]]."""
    return [[int(digit) for digit in word] for word in text.split()]


FACETS = {
    "line": corner_lists("0 1"),
    "triangle": corner_lists("01 12 20"),
    "quad": corner_lists("01 12 23 30"),
    "tetra": corner_lists("012 013 023 123"),
    "pyramid": corner_lists("0123 014 124 234 304"),
    "wedge": corner_lists("012 345 0143 1254 2035"),
    "hexahedron": corner_lists("0123 4567 0154 1265 2376 3047"),
}


def dimension_of(cell_type: str) -> int:
    return {"vertex": 0, "line": 1, "triangle": 2, "quad": 2}.get(cell_type, 3)


def lattice_cells(shape: Sequence[int]) -> tuple[Indices, str]:
    """Return the cells of a grid of `shape` cells, and their type. Vertices are in C order."""
    dimension = len(shape)
    corners = tuple(count + 1 for count in shape)
    numbers = np.arange(np.prod(corners)).reshape(corners)
    origins = numbers[(slice(-1),) * dimension].reshape(-1, 1)
    return origins + numbers[tuple(CUBE_CORNERS[: 2**dimension, :dimension].T)], BOXES[dimension]


def to_simplices(cells: Indices, cell_type: str, priority: Indices | None = None) -> Indices:
    """Split cells into simplices, by joining each one's first corner to the facets opposite it.

    The first corner is the one with the least number, or the least `priority` if that is given. A
    quadrilateral face is split at its own first corner, so neighbours choose the same diagonal and
    the result conforms (Dompierre, Labbé, Vallet and Camarero, 1999, 8th International Meshing
    Roundtable).
    """
    if cell_type in SIMPLICES:
        return cells
    first = (cells if priority is None else priority[cells]).argmin(axis=1)
    apex = cells[np.arange(len(cells)), first]
    simplices = []
    for facet in FACETS[cell_type]:
        opposite = ~np.isin(first, facet)
        bases = cells[opposite][:, facet]
        if len(facet) < 4:
            simplices.append(np.c_[apex[opposite], bases])
            continue
        start = (bases if priority is None else priority[bases]).argmin(axis=1, keepdims=True)
        bases = np.take_along_axis(bases, (start + np.arange(4)) % 4, axis=1)
        simplices += [np.c_[apex[opposite], bases[:, half]] for half in ([0, 1, 2], [0, 2, 3])]
    return np.concatenate(simplices)


def simplices_and_owners(cells: Indices, cell_type: str) -> tuple[Indices, Indices]:
    """Return the simplices of `to_simplices`, and the index of the cell that each is part of."""
    corners = to_simplices(np.arange(cells.size).reshape(cells.shape), cell_type, cells.ravel())
    return cells.ravel()[corners], corners[:, 0] // cells.shape[1]


def facets_of(cells: Indices, cell_type: str) -> Indices:
    """Return the corners of every cell's facets. A facet between two cells is listed twice."""
    corners = np.array(FACETS[cell_type])
    return cells[:, corners].reshape(-1, corners.shape[1])


def identities(cells: Indices) -> Indices:
    """Number the rows from 0, so that rows with the same corners in any order get one number."""
    is_pair = cells.shape[1] == 2  # NumPy sorts each row by a call of its own
    keys = [np.minimum(*cells.T), np.maximum(*cells.T)] if is_pair else [*np.sort(cells, axis=1).T]
    if (bound := int(cells.max(initial=0)) + 1) ** len(keys) < 2**63:  # one key sorts sooner
        keys = [reduce(lambda high, low: high.astype(np.int64) * bound + low, keys[::-1])]
    order = np.lexsort(keys) if len(keys) > 1 else np.argsort(keys[0])
    numbers = np.zeros(len(cells), dtype=np.int64)
    numbers[order[1:]] = np.cumsum(np.any([np.diff(key[order]) != 0 for key in keys], axis=0))
    return numbers


def outer_facets(cells: Indices, cell_type: str) -> Indices:
    return unshared(facets_of(cells, cell_type))


def unshared(facets: Indices) -> Indices:
    """Return the facets that are listed only once."""
    numbers = identities(facets)
    return facets[np.bincount(numbers)[numbers] == 1]


def simplex_measures(points: Points, simplices: Indices) -> Points:
    """Return the length, area or volume of each simplex."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    _, dimension, embedding = edges.shape
    if dimension == embedding:
        return np.abs(np.linalg.det(edges)) / factorial(dimension)
    spanned = edges[:, 0] if dimension == 1 else np.cross(edges[:, 0], edges[:, 1])
    return np.linalg.norm(spanned, axis=1) / dimension


def labelled_components(count: int, pairs: Indices) -> Indices:
    """Return the connected component of each of `count` points, in the graph with these edges."""
    graph = coo_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
