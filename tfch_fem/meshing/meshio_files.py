"""The formats that meshio reads for us, Gmsh's format 2 among them."""

from pathlib import Path

import meshio
import numpy as np

from tfch_fem.meshing.cells import Indices, dimension_of
from tfch_fem.meshing.data import Group, RawMesh
from tfch_fem.meshing.elements import add_elements

READERS = {
    ".msh": meshio.gmsh,
    ".inp": meshio.abaqus,
    ".vtu": meshio.vtu,
    ".vtk": meshio.vtk,
    ".xdmf": meshio.xdmf,
    ".xmf": meshio.xdmf,
    ".mesh": meshio.medit,
    ".stl": meshio.stl,
}
_MARKER_ARRAYS = ("gmsh:physical", "medit:ref", "CellEntityIds")
_RENUMBERED = ("tetra10", "hexahedron20", "hexahedron27", "wedge15", "pyramid13")


def read_with_meshio(path: Path, suffix: str) -> RawMesh:
    if suffix == ".inp":  # meshio would decode it by the locale
        with path.open(encoding="utf-8") as file:
            source = meshio.abaqus.read(file)
    else:
        source = READERS[suffix].read(str(path))
    points = np.asarray(source.points, dtype=float)
    mesh = RawMesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
    for block in source.cells:
        gmsh_numbering = suffix == ".msh" and block.type not in _RENUMBERED
        add_elements(mesh, block.type, block.data, gmsh_numbering=gmsh_numbering)
    mesh.groups = _numbered_groups(source, mesh.blocks)
    if suffix == ".inp":
        mesh.groups += _named_sets(source, mesh.blocks)
    if source.gmsh_periodic:
        mesh.periodic_pairs = np.concatenate([link[-1] for link in source.gmsh_periodic])
    return mesh


def _numbered_groups(source: meshio.Mesh, blocks: list[tuple[str, Indices]]) -> list[Group]:
    arrays = next((source.cell_data[key] for key in _MARKER_ARRAYS if key in source.cell_data), ())
    names = {tuple(np.ravel(value).tolist()): name for name, value in source.field_data.items()}
    groups: dict[tuple[int, int], Group] = {}
    for (cell_type, cells), markers in zip(blocks, map(np.ravel, arrays), strict=False):
        for marker in np.unique(markers[markers > 0]).astype(int).tolist():
            key = marker, dimension_of(cell_type)
            group = groups.setdefault(key, Group(marker, names.get(key), []))
            group.members.append((cell_type, cells[markers == marker]))
    return list(groups.values())


def _named_sets(source: meshio.Mesh, blocks: list[tuple[str, Indices]]) -> list[Group]:
    groups: dict[str, Group] = {}
    for label, rows in source.cell_sets.items():
        if name := label.partition("#")[0]:
            group = groups.setdefault(name, Group(len(groups) + 1, name, []))
            for (cell_type, cells), chosen in zip(blocks, rows, strict=False):
                group.members.append((cell_type, cells[chosen]))
    return list(groups.values())
