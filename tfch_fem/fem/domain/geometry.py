"""Periodic and curved cells, whose shape the positions of their vertices do not give.

Firedrake renumbers and distributes the vertices, but leaves their coordinates' bits alone.
So a cell or an edge is recognised afterwards by its coordinates.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from tfch_fem.arrays import Array
from tfch_fem.fem.domain.nodes import basis_at, reference_nodes
from tfch_fem.meshing.data import MeshData

Point = tuple[float, ...]


@dataclass(frozen=True)
class Geometry:
    seam_cells: dict[frozenset[Point], dict[Point, Array]]
    """For each cell that wraps round, where its vertices really are."""
    chord_middles: Array
    midpoint_offsets: Array

    @classmethod
    def of(cls, data: MeshData) -> "Geometry":
        seam_cells = {}
        if data.masters is not None:
            for cell in data.cells[(data.masters[data.cells] != data.cells).any(axis=1)]:
                wrapped = list(map(tuple, data.points[data.masters[cell]].tolist()))
                seam_cells[frozenset(wrapped)] = dict(zip(wrapped, data.points[cell], strict=True))
        if data.curved_edges is None:
            return cls(seam_cells, np.empty(0), np.empty(0))
        return cls(
            seam_cells, data.points[data.curved_edges.ends].mean(axis=1), data.curved_edges.offsets
        )

    @property
    def is_plain(self) -> bool:
        return not (self.seam_cells or len(self.midpoint_offsets))

    def applied_to(self, mesh: fd.MeshGeometry) -> fd.MeshGeometry:
        return mesh if self.is_plain else mesh_with_positions(*self.positions_on(mesh))

    def element(self, mesh: fd.MeshGeometry, is_straight: bool = False) -> fd.FiniteElement:
        """Of the coordinates."""
        cell, degree = mesh.ufl_cell(), 2 if len(self.midpoint_offsets) and not is_straight else 1
        family = ("DG" if cell.is_simplex else "DQ") if self.seam_cells else "CG"
        return fd.FiniteElement(family, cell, degree, variant="equispaced")

    def positions_on(self, mesh: fd.MeshGeometry) -> tuple[fd.FunctionSpace, Array]:
        """The coordinates' space, and for each cell where its nodes in that space are."""
        corners = cell_corners(mesh)
        if self.seam_cells:
            self._unwrap(corners)
        space = fd.VectorFunctionSpace(mesh, self.element(mesh))
        weights = basis_at(mesh.coordinates.function_space(), reference_nodes(space))
        positions = weights @ corners
        if len(self.midpoint_offsets):
            self._curve_edges(positions, weights, corners)
        return space, positions

    def _unwrap(self, corners: Array) -> None:
        abscissas = [point[0] for cell in self.seam_cells for point in cell]
        for cell in np.flatnonzero(np.isin(corners[..., 0], abscissas).all(axis=1)):
            wrapped = list(map(tuple, corners[cell].tolist()))
            if true_positions := self.seam_cells.get(frozenset(wrapped)):
                corners[cell] = [true_positions[point] for point in wrapped]

    def _curve_edges(self, positions: Array, weights: Array, corners: Array) -> None:
        """Add each edge's offset, times the serendipity function of the edge's middle."""
        tree = KDTree(self.chord_middles)
        offsets = np.r_[self.midpoint_offsets, np.zeros_like(self.midpoint_offsets[:1])]
        rounding = 1e-13 * np.abs(self.chord_middles).max()
        for row in weights[np.count_nonzero(weights, axis=1) == 2]:
            ends = np.flatnonzero(row)
            _, found = tree.query(corners[:, ends].mean(axis=1), distance_upper_bound=rounding)
            a, b = weights[:, ends].T
            bubble = 4 * a * b / np.maximum(a + b, 1e-300)
            positions += bubble[:, None] * offsets[found][:, None]


def cell_corners(mesh: fd.MeshGeometry) -> Array:
    """Of a mesh with linear coordinates, indexed [cell, corner, axis]."""
    vertices = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return vertices[mesh.coordinates.function_space().cell_node_list]


def mesh_with_positions(space: fd.FunctionSpace, positions: Array) -> fd.MeshGeometry:
    """`positions` covers at least this rank's own cells."""
    mesh = space.mesh()
    coordinates = fd.Function(space, name=f"{mesh.name}_coordinates")
    storage = coordinates.dat.data_with_halos.reshape(-1, mesh.geometric_dimension)
    storage[space.cell_node_list[: len(positions)]] = positions
    coordinates.dat.halo_valid = False
    return fd.Mesh(coordinates, name=mesh.name, comm=mesh.comm)
