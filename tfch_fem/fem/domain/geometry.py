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

    def applied_to(self, mesh: fd.MeshGeometry) -> fd.MeshGeometry:
        curved = len(self.midpoint_offsets) > 0
        if not (curved or self.seam_cells):
            return mesh
        linear = mesh.coordinates.function_space()
        vertices = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        corners = vertices[linear.cell_node_list]
        family = "CG"
        if self.seam_cells:
            self._unwrap(corners)
            family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
        element = fd.FiniteElement(family, mesh.ufl_cell(), 1 + curved, variant="equispaced")
        space = fd.VectorFunctionSpace(mesh, element)
        weights = basis_at(linear, reference_nodes(space))
        positions = weights @ corners
        if curved:
            self._curve_edges(positions, weights, corners)
        coordinates = fd.Function(space, name=f"{mesh.name}_coordinates")
        storage = coordinates.dat.data_with_halos.reshape(-1, mesh.geometric_dimension)
        storage[space.cell_node_list] = positions
        return fd.Mesh(coordinates, name=mesh.name, comm=mesh.comm)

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
