"""From a file's elements, of any order, to corners and curved edges."""

import re

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.meshing.cells import CORNERS, Indices, corner_lists
from tfch_fem.meshing.data import CurvedEdges, RawMesh

# The order in which an element lists its edges' nodes, after its corners.
_VTK_EDGES = {
    "line": "01",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "01 12 20 03 13 23",
    "pyramid": "01 12 23 30 04 14 24 34",
    "wedge": "01 12 20 34 45 53 03 14 25",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37",
}
_GMSH_EDGES = _VTK_EDGES | {
    "tetra": "01 12 20 30 32 31",
    "pyramid": "01 03 04 12 14 23 24 34",
    "wedge": "01 02 03 12 14 25 34 35 45",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67",
}
_NODE_COUNTS: dict[str, list[tuple[int, ...]]] = {  # for orders 1, 2, 3, …
    "vertex": [(1,)],
    "line": [(p + 1,) for p in range(1, 11)],
    "triangle": [((p + 1) * (p + 2) // 2,) for p in range(1, 11)],
    "quad": [(4,), (8, 9), *(((p + 1) ** 2,) for p in range(3, 11))],
    "tetra": [((p + 1) * (p + 2) * (p + 3) // 6,) for p in range(1, 11)],
    "pyramid": [(5,), (13, 14)],
    "wedge": [(6,), (15, 18), (40,), (75,)],
    "hexahedron": [(8,), (20, 27), *(((p + 1) ** 3,) for p in range(3, 10))],
}


def add_elements(
    mesh: RawMesh, name: str, nodes: Indices, *, gmsh_numbering: bool, order: int | None = None
) -> tuple[str, Indices]:
    """Add elements of a type such as "tetra10", and return their first-order block."""
    cell_type = re.sub(r"\d+$", "", name)
    if order is None:
        counts = _NODE_COUNTS.get(cell_type, [])
        order = next((p for p, known in enumerate(counts, 1) if nodes.shape[1] in known), None)
    if cell_type not in CORNERS or order is None:
        raise InputError(f"cells of type '{name}' are not supported: mesh it with simplices")
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(mesh.points):
        raise InputError("a cell names a point that is not in the file: export the mesh again")
    block = cell_type, nodes[:, : CORNERS[cell_type]].astype(np.int64)
    mesh.blocks.append(block)
    if order > 1:
        edges = np.array(corner_lists((_GMSH_EDGES if gmsh_numbering else _VTK_EDGES)[cell_type]))
        inner = CORNERS[cell_type] + np.arange(len(edges) * (order - 1)).reshape(len(edges), -1)
        along = nodes[:, np.c_[edges[:, 0], inner, edges[:, 1]]].reshape(-1, order + 1)
        # Lagrange's weights at the edge's middle.
        powers = np.vander(np.linspace(-1, 1, order + 1), increasing=True)
        weights = np.linalg.inv(powers)[0]
        weights[[0, -1]] -= 0.5
        mesh.curved_edges.append(CurvedEdges(along[:, [0, -1]], weights @ mesh.points[along]))
    if order > 2:
        mesh.notices.append(f"its curved cells of order {order} are kept to order 2")
    return block
