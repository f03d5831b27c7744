"""Firedrake meshes from files and from `MeshData`."""

from collections.abc import Callable
from math import factorial
from os import PathLike
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc

from tfch_fem.errors import require_positive
from tfch_fem.fem.domain.garbage import free_dropped_meshes
from tfch_fem.fem.domain.geometry import Geometry
from tfch_fem.meshing.cells import dimension_of
from tfch_fem.meshing.data import MeshData
from tfch_fem.meshing.reading import read_mesh
from tfch_fem.parallel import Communicator, notify, together

_PLEX_HEXAHEDRON = [0, 3, 2, 1, 4, 5, 6, 7]


def load_mesh(
    path: str | PathLike[str],
    *,
    scale: float = 1.0,
    surface: bool = False,
    comm: Communicator = fd.COMM_WORLD,
) -> fd.MeshGeometry:
    """Read, check and distribute a .msh, .inp, .vtu, .vtk, .xdmf, .mesh or .stl file.

    The result's `boundary_names` and `region_names` map physical names to the markers that
    `ds` and `dx` take.

    Args:
        path: the mesh file.
        scale: multiplies the coordinates.
        surface: a solid's surface, saved without its inside, is meant to be the domain.
        comm: the ranks that share the mesh.
    """
    require_positive(scale=scale)
    return distribute(lambda: read_mesh(Path(path), scale, surface), comm)


def distribute(make: Callable[[], MeshData], comm: Communicator) -> fd.MeshGeometry:
    """`make` runs on rank 0 alone."""
    free_dropped_meshes(comm)
    data, shared = None, None
    with together(comm):
        if comm.rank == 0:
            data = make()
            layout = data.cell_type, data.boundary_names, data.region_names, data.notices
            shared = layout, Geometry.of(data)
    (cell_type, boundary_names, region_names, notices), geometry = comm.bcast(shared)
    for notice in notices:
        notify(comm, notice)
    mesh = geometry.applied_to(fd.Mesh(_plex(data, cell_type, comm), comm=comm))
    mesh.boundary_names, mesh.region_names = boundary_names, region_names
    return mesh


def cell_count_and_size(mesh: fd.MeshGeometry) -> tuple[int, float]:
    """The number of cells, and the side of a square or cube as large as a vertex's share."""
    cells, dimension = mesh.comm.allreduce(mesh.cell_set.size), mesh.topological_dimension
    volume = fd.assemble(fd.Constant(1.0) * fd.dx(domain=mesh))
    to_a_cube = factorial(dimension) if mesh.ufl_cell().is_simplex else 1
    return cells, (volume / cells * to_a_cube) ** (1 / dimension)


def _plex(data: MeshData | None, cell_type: str, comm: Communicator) -> PETSc.DMPlex:
    cells = points = None
    if data:
        masters = np.arange(len(data.points)) if data.masters is None else data.masters
        kept, vertices = np.unique(masters, return_inverse=True)
        cells, points = vertices[data.cells], data.points[kept]
        cells = cells[:, _PLEX_HEXAHEDRON] if cell_type == "hexahedron" else cells
    plex = plex_from_cell_list(dimension_of(cell_type), cells, points, comm, "tfch_topology")
    plex.createLabel(FACE_SETS_LABEL)
    plex.createLabel(CELL_SETS_LABEL)
    if data:
        for marker, facets in data.boundaries.items():
            for corners in (vertices[facets] + len(data.cells)).tolist():
                for facet in plex.getFullJoin(corners) if len(corners) > 1 else corners:
                    plex.setLabelValue(FACE_SETS_LABEL, facet, marker)
        for marker, numbers in data.regions.items():
            members = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            plex.getLabel(CELL_SETS_LABEL).setStratumIS(marker, members)
    return plex
