"""How large a mesh will be."""

from dataclasses import dataclass

from tfch_fem.meshing.cells import dimension_of

# For each cell, the entries in the lists of every cell's, face's and edge's parts.
_INCIDENCES = {"line": 2, "triangle": 6, "quad": 8, "tetra": 13, "hexahedron": 24}


@dataclass(frozen=True)
class MeshSize:
    cell_type: str
    coarse_cells: float
    coarse_vertices: float
    refine: int = 0
    layers: int = 1
    """If more than 1, Firedrake keeps the topology of only one."""

    @property
    def dimension(self) -> int:
        return dimension_of(self.cell_type)

    @property
    def cells(self) -> float:
        return self.coarse_cells * 2.0 ** (self.dimension * self.refine)

    @property
    def vertices(self) -> float:
        """Refining brings them towards the number that a mesh without a boundary has."""
        cells_a_vertex = {"triangle": 2, "tetra": 6}.get(self.cell_type, 1)
        return self.coarse_vertices + (self.cells - self.coarse_cells) / cells_a_vertex

    def nodes(self, degree: int) -> float:
        return self.vertices * degree**self.dimension

    def row_length(self, degree: int) -> float:
        """The mean number of entries in a row of the mass matrix."""
        simplices = {"triangle": (7, 12, 17), "tetra": (15, 29, 49)}.get(self.cell_type)
        return simplices[degree - 1] if simplices else (degree + 2) ** self.dimension

    def largest_index(self, degree: int, ranks: int) -> float:
        """Of the topology, of both fields' unknowns, and of one rank's matrix entries."""
        nodes = self.nodes(degree)
        incidences = self.cells / self.layers * _INCIDENCES[self.cell_type]
        return max(incidences, 2 * nodes, nodes * self.row_length(degree) / ranks)
