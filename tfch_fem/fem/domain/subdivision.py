"""The subdivision of finite-element cells into first-order ones, for output."""

from functools import cached_property

import firedrake as fd
import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.domain.nodes import (
    SKEW,
    basis_at,
    is_macro,
    lattice_indices,
    own_cell_nodes,
    reference_nodes,
)
from tfch_fem.fem.domain.regions import regions_of
from tfch_fem.fem.internals import global_numbers, node_counts
from tfch_fem.mesh.cells import SIMPLICES, Indices, lattice_cells, to_simplices
from tfch_fem.mesh.piece import Piece

_MIRRORED = {"triangle": [0, 2, 1], "quad": [0, 3, 2, 1]}
_MIRRORED |= {"tetra": [0, 2, 1, 3], "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5]}
_NEIGHBOURS = {"triangle": [1, 2], "quad": [1, 3], "tetra": [1, 2, 3], "hexahedron": [1, 3, 4]}


class Subdivision:
    """A division of each cell of degree p into the pᵈ first-order cells between its nodes."""

    def __init__(self, space: fd.FunctionSpace) -> None:
        mesh = space.mesh()
        geometry = mesh.coordinates.function_space()
        coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        basis, corners = basis_at(geometry, reference_nodes(space)), own_cell_nodes(geometry)
        positions = np.tensordot(coordinates[corners], basis, axes=(1, 1)).swapaxes(1, 2)
        positions = positions.reshape(-1, mesh.geometric_dimension)
        nodes = own_cell_nodes(space)

        # A node on a periodic seam becomes a point for each of its images.
        heights = positions @ SKEW[: positions.shape[1]]
        some_height = np.zeros(node_counts(space)[1])
        some_height[nodes.ravel()] = heights
        extent = np.abs(heights).max(initial=1e-300)
        offsets = np.rint((heights - some_height[nodes.ravel()]) / extent * 1e8).astype(np.int64)
        keys = nodes.ravel() * 2**30 + offsets
        _, first, points_of = np.unique(keys, return_index=True, return_inverse=True)
        self._nodes, points = nodes.ravel()[first], positions[first]
        self._numbers = global_numbers(space)[self._nodes].astype(np.int64)

        pattern, self._cell_type = _pattern(space)
        cells = points_of.reshape(nodes.shape)[:, pattern].reshape(-1, pattern.shape[1])
        regions = regions_of(mesh)
        labels = regions.materials.labels[regions.of_cells].repeat(len(pattern))
        if self._cell_type == "wedge":  # region by region, since splitting reorders the cells
            markers, counts = np.unique(labels, return_counts=True)
            groups = np.split(cells[np.argsort(labels, kind="stable")], counts.cumsum()[:-1])
            cells = np.concatenate([to_simplices(group, "wedge") for group in groups])
            labels, self._cell_type = markers.repeat(3 * counts), "tetra"
        self._regions = labels if len(regions.materials.markers) > 1 else None
        if 1 < mesh.topological_dimension == mesh.geometric_dimension:
            edges = points[cells[:, _NEIGHBOURS[self._cell_type]]] - points[cells[:, :1]]
            inverted = np.linalg.det(edges) < 0  # ParaView would integrate these as negative
            cells[inverted] = cells[inverted][:, _MIRRORED[self._cell_type]]
        self._cells, self._points = cells, np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        self.space = space

    def at_points(self, rows: Array) -> Array:
        """Return the values at the output points, given rows of values at this rank's own nodes.

        All ranks must call it.
        """
        values = np.empty((len(rows), len(self._nodes)))
        for row, result in zip(rows, values, strict=True):
            self._scratch.dat.data_wo[:] = row
            self._scratch.dat.data_ro_with_halos.take(self._nodes, out=result)
        return values

    @cached_property
    def _scratch(self) -> fd.Function:
        return fd.Function(self.space)

    def piece(self, fields: dict[str, fd.Function]) -> Piece:
        """Return this rank's part of the subdivided mesh, with the values of these fields."""
        values = {name: field.dat.data_ro_with_halos[self._nodes] for name, field in fields.items()}
        return Piece(
            self._points, self._cells, self._cell_type, values, self._numbers, self._regions
        )


def _triangulation(nodes: Array) -> tuple[Indices, str]:
    """Return simplices that fill the reference simplex, for nodes that form no lattice."""
    from scipy.spatial import Delaunay  # slow to import

    if (dimension := nodes.shape[1]) == 1:
        order = np.argsort(nodes[:, 0])
        return np.c_[order[:-1], order[1:]], SIMPLICES[1]
    cells = Delaunay(nodes).simplices.astype(np.int64)
    volumes = np.abs(np.linalg.det(nodes[cells[:, 1:]] - nodes[cells[:, :1]]))
    return cells[volumes > 1e-12], SIMPLICES[dimension]


def _pattern(space: fd.FunctionSpace) -> tuple[Indices, str]:
    """Return one cell's subcells, as rows of its local node numbers, and their type."""
    if is_macro(space):
        return _triangulation(reference_nodes(space))
    lattice = lattice_indices(space)
    degrees, dimension = lattice.max(axis=0), lattice.shape[1]
    cells, cell_type = lattice_cells(degrees.tolist())
    if space.mesh().ufl_cell().is_simplex:
        # In running sums of its coordinates, a simplex is one of the d! that make up a cube.
        lattice = lattice.cumsum(axis=1)
        cells, cell_type = to_simplices(cells, cell_type), SIMPLICES[dimension]
    elif len(lattice) < np.prod(degrees + 1):  # a prism is such a triangle, extruded
        lattice[:, 1] += lattice[:, 0]
        cells = cells[:, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6)
        cell_type = "wedge"
    numbers = np.full(degrees + 1, -1)
    numbers[tuple(lattice.T)] = np.arange(len(lattice))
    pattern = numbers.ravel()[cells]
    return pattern[(pattern >= 0).all(axis=1)], cell_type
