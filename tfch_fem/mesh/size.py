"""Estimates of a mesh's size and of a solver's memory, which are made before either is built."""

from dataclasses import dataclass

from tfch_fem.mesh.cells import dimension_of
from tfch_fem.model.kernels import Kernels

# For each cell, the entries in the lists of every cell's, face's and edge's parts.
_INCIDENCES = {"line": 2, "triangle": 6, "quad": 8, "tetra": 13, "hexahedron": 24}
# The rest are estimates of memory. At each node, a history holds about 75 modes, twice over while
# their number changes.
_HISTORY_BYTES = 8 * 150
_FIELD_BYTES = 1000  # a node, for each field after the first
_NODE_BYTES, _ENTRY_BYTES = 700, 60  # the solver's, for each node and each entry of a matrix
_CELL_BYTES = {"line": 300, "triangle": 700, "quad": 1000, "tetra": 1100, "hexahedron": 1800}
_LAYER_BYTES = 500  # an extruded cell's, in the snapshots


def field_bytes(kernels: Kernels) -> float:
    """Return the bytes a node for the histories, and for the fields after the first."""
    return (
        len(kernels) * len(kernels.temperings) * _HISTORY_BYTES + (len(kernels) - 1) * _FIELD_BYTES
    )


@dataclass(frozen=True)
class MeshSize:
    """The counts of a mesh's cells and vertices, before and after uniform refinement."""

    cell_type: str
    coarse_cells: float
    coarse_vertices: float
    refine: int = 0
    layers: int = 1
    """The number of layers of an extruded mesh. Firedrake stores the topology of only one."""

    @property
    def dimension(self) -> int:
        return dimension_of(self.cell_type)

    @property
    def cells(self) -> float:
        return self.coarse_cells * 2.0 ** (self.dimension * self.refine)

    @property
    def vertices(self) -> float:
        """The refined mesh's vertices, if the new cells add as many as in an unbounded mesh."""
        cells_a_vertex = {"triangle": 2, "tetra": 6}.get(self.cell_type, 1)
        return self.coarse_vertices + (self.cells - self.coarse_cells) / cells_a_vertex

    def nodes(self, degree: int) -> float:
        return self.vertices * degree**self.dimension

    def row_length(self, degree: int) -> float:
        """Return the mean number of entries in a row of the mass matrix."""
        simplices = {"triangle": (7, 12, 17), "tetra": (15, 29, 49)}.get(self.cell_type)
        return simplices[degree - 1] if simplices else (degree + 2) ** self.dimension

    @property
    def cell_bytes(self) -> float:
        return _CELL_BYTES[self.cell_type] / self.layers

    def solver_bytes(self, degree: int, kernels: Kernels) -> float:
        """Return the memory of all ranks, for fields with these kernels and no direct history."""
        node_bytes = _NODE_BYTES + field_bytes(kernels) + self.row_length(degree) * _ENTRY_BYTES
        cell_bytes = self.cell_bytes + _LAYER_BYTES * (self.layers > 1)
        return self.nodes(degree) * node_bytes + self.cells * cell_bytes

    def largest_index(self, degree: int, ranks: int) -> float:
        """Return the largest index into the topology, two fields, or a rank's matrix entries."""
        nodes = self.nodes(degree)
        incidences = self.cells / self.layers * _INCIDENCES[self.cell_type]
        return max(incidences, 2 * nodes, nodes * self.row_length(degree) / ranks)
