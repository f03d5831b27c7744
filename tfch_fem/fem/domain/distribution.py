"""The construction of distributed Firedrake meshes from files and from `MeshData`."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import factorial, inf
from os import PathLike
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc

from tfch_fem.errors import InputError, require_positive, require_whole
from tfch_fem.fem.domain.garbage import free_dropped_meshes
from tfch_fem.fem.domain.geometry import Geometry
from tfch_fem.fem.domain.nodes import coordinates_checksum
from tfch_fem.fem.domain.refinement import refined
from tfch_fem.fem.internals import CELL_SETS_LABEL, FACE_SETS_LABEL, own_cell_count
from tfch_fem.mesh import shapes
from tfch_fem.mesh.cells import CORNERS, Indices, dimension_of
from tfch_fem.mesh.data import MeshData
from tfch_fem.mesh.materials import with_the_rest
from tfch_fem.mesh.packing import unpacked
from tfch_fem.mesh.partition import bisected
from tfch_fem.mesh.reading import read_mesh
from tfch_fem.mesh.size import MeshSize
from tfch_fem.notices import Notices, notify
from tfch_fem.parallel import Communicator, together

# DMPlex lists a hexahedron's bottom face the other way round from VTK.
_PLEX_HEXAHEDRON = [0, 3, 2, 1, 4, 5, 6, 7]
_Facets = dict[int, Indices]
"""The facets of each boundary marker, as rows of their corners' point numbers in a DMPlex."""


@dataclass
class Origin:
    """The arguments from which `distribute` can build a mesh again."""

    data: MeshData | bytes | None
    """The unrefined cells, on rank 0 alone. They are packed once a checkpoint needs them."""
    refine: int
    straighten: bool
    checksum: int
    """The checksum of this rank's coordinates, which shows whether the mesh has moved since."""


def load_mesh(
    path: str | PathLike[str],
    *,
    scale: float = 1.0,
    surface: bool = False,
    refine: int = 0,
    comm: Communicator = fd.COMM_WORLD,
) -> fd.MeshGeometry:
    """Read, check and distribute a file of Gmsh, Abaqus, VTK, XDMF, Medit or STL.

    The result's `boundary_names` and `region_names` map physical names to the markers that
    `ds` and `dx` take.

    Args:
        path: This is the mesh file.
        scale: The coordinates are multiplied by this factor.
        surface: If true, a solid's surface that was saved without its inside is the domain.
        refine: Every cell is halved this many times, after the mesh is distributed.
        comm: The mesh is distributed over these ranks.
    """
    require_positive(scale=scale)
    require_whole(0, refine=refine)
    return distribute(lambda: read_mesh(Path(path), scale, surface), comm, refine)


def distribute(
    make: Callable[[], MeshData],
    comm: Communicator,
    refine: int = 0,
    straighten: bool = False,
    check: Callable[[MeshSize], None] | None = None,
    cells: float = inf,
) -> fd.MeshGeometry:
    """Build a distributed Firedrake mesh from the arrays that `make` returns on rank 0.

    `check` may refuse the mesh before Firedrake builds it. Edges and faces, which take most of a
    mesh's memory, are made only once the cells are partitioned. If `straighten`, curved edges serve
    only to place the vertices that refinement adds. `cells` is the number of cells, if that is
    known beforehand.
    """
    free_dropped_meshes(comm, cells)
    data, summary, parts = None, None, []
    with together(comm):
        if comm.rank == 0:
            data = make()
            size = MeshSize(data.cell_type, len(data.cells), len(data.points), refine)
            layout = size, data.boundary_names, data.region_names, data.notices
            summary = layout, Geometry.of(data)
            if comm.size > 1:
                parts = bisected(data.points[data.cells].mean(axis=1), comm.size)
    (size, boundary_names, region_names, notices), geometry = comm.bcast(summary)
    for notice in notices:
        notify(comm, *notice)
    if check:
        check(size)
    else:
        require_indices(size, 1, comm.size, "refine" if refine else "the mesh")
    plex, facets = _cells_and_vertices(data, size.cell_type, comm)
    if comm.size > 1:
        facets = _partition(plex, parts, comm.bcast(facets))
    _add_facets(plex, facets)
    mesh = fd.Mesh(plex, comm=comm, distribution_parameters={"partition": False})
    mesh = refined(mesh, geometry, refine, straighten) if refine else geometry.applied_to(mesh)
    mesh.boundary_names, mesh.region_names = boundary_names, region_names
    mesh.tfch_origin = Origin(data, refine, straighten, coordinates_checksum(mesh))
    return mesh


def origin_of(mesh: fd.MeshGeometry) -> Origin | None:
    """Return the mesh's `Origin`, or None if it has moved or `distribute` did not build it.

    All ranks must call it.
    """
    origin = getattr(mesh, "tfch_origin", None)
    is_known = bool(origin and origin.checksum == coordinates_checksum(mesh))
    return origin if all(mesh.comm.allgather(is_known)) else None


def cells_of(mesh: fd.MeshGeometry) -> Callable[[], MeshData] | None:
    """Return a `make` for `distribute` that gives this mesh's unrefined cells, if it kept them."""
    if not (origin := origin_of(mesh)):
        return None

    def data() -> MeshData:
        cells = origin.data
        if isinstance(cells, bytes):
            with h5py.File(io.BytesIO(cells)) as file:
                cells = unpacked(file)
        assert cells
        names = {"boundary_names": mesh.boundary_names, "region_names": mesh.region_names}
        return replace(cells, notices=Notices(), **names)

    return data


def require_indices(size: MeshSize, degree: int, ranks: int, culprit: str) -> None:
    """Raise InputError, blaming `culprit`, if this mesh size would overflow PETSc's indices."""
    indices = np.iinfo(PETSc.IntType)
    if size.largest_index(degree, ranks) > indices.max:
        raise InputError(
            f"{culprit} gives {size.cells:,.0f} cells and {size.nodes(degree):,.0f} nodes, which "
            f"overflow this PETSc's {indices.bits}-bit indices. Use a coarser mesh, or install "
            "Firedrake on a PETSc that is configured with --with-64-bit-indices"
        )


def extruded_box(
    size: Sequence[float], counts: Sequence[int], periodic: Sequence[bool], comm: Communicator
) -> fd.MeshGeometry:
    """Return a box of hexahedra in columns, whose topology Firedrake stores for the base alone."""
    base = distribute(lambda: shapes.box(size[:2], counts[:2], periodic[:2], False), comm)
    mesh = fd.ExtrudedMesh(base, counts[2], size[2] / counts[2], periodic=periodic[2])
    names = shapes.side_markers(3)
    mesh.boundary_names = {name: m for name, m in names.items() if not periodic[(m - 1) // 2]}
    mesh.region_names = {}
    return mesh


def cell_count(mesh: fd.MeshGeometry) -> int:
    return mesh.comm.allreduce(own_cell_count(mesh)) * (mesh.layers - 1 if mesh.extruded else 1)


def mean_cell_size(mesh: fd.MeshGeometry) -> float:
    """Return the side of a square or cube of the mean cell volume, taking d! simplices as one."""
    dimension = mesh.topological_dimension
    volume = fd.assemble(fd.Constant(1.0) * fd.dx(domain=mesh))
    cells_a_cube = factorial(dimension) if mesh.ufl_cell().is_simplex else 1
    return (volume / cell_count(mesh) * cells_a_cube) ** (1 / dimension)


def _cells_and_vertices(
    data: MeshData | None, cell_type: str, comm: Communicator
) -> tuple[PETSc.DMPlex, _Facets]:
    """Return a DMPlex without edges or faces, and its marked facets, all on rank 0.

    Only that rank has `data`.
    """
    axes = comm.bcast(data and data.points.shape[1])
    cells: Indices = np.empty((0, CORNERS[cell_type]), np.int64)
    points, facets = np.empty((0, axes)), {}
    if data:
        masters = np.arange(len(data.points)) if data.masters is None else data.masters
        kept, vertices = np.unique(masters, return_inverse=True)
        cells, points = vertices[data.cells], data.points[kept]
        cells = cells[:, _PLEX_HEXAHEDRON] if cell_type == "hexahedron" else cells
        facets = {marker: vertices[rows] + len(cells) for marker, rows in data.boundaries.items()}
    plex = PETSc.DMPlex().createFromCellList(
        dimension_of(cell_type), cells.astype(PETSc.IntType), points, interpolate=False, comm=comm
    )
    plex.createLabel(CELL_SETS_LABEL)
    for marker, numbers in with_the_rest(data.regions, len(cells)).items() if data else ():
        members = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        plex.getLabel(CELL_SETS_LABEL).setStratumIS(marker, members)
    return plex, facets


def _partition(plex: PETSc.DMPlex, parts: list[Indices], facets: _Facets) -> _Facets:
    """Send each part's cells to its rank, and return the facets whose corners this rank has.

    The parts are given, because Scotch's partition would depend on those that it has made before.
    """
    parts = parts or [np.empty(0, dtype=np.int64)] * plex.comm.size
    sizes, cells = np.array([len(part) for part in parts]), np.concatenate(parts)
    partitioner = plex.getPartitioner()
    partitioner.setType(PETSc.Partitioner.Type.SHELL)
    partitioner.setShellPartition(
        len(parts), sizes.astype(PETSc.IntType), cells.astype(PETSc.IntType)
    )
    _, points, origins = plex.distribute(overlap=0).getGraph()
    order = np.argsort(before := origins.reshape(-1, 2)[:, 1])
    own = {marker: rows[np.isin(rows, before).all(axis=1)] for marker, rows in facets.items()}
    return {m: points[order[np.searchsorted(before[order], rows)]] for m, rows in own.items()}


def _add_facets(plex: PETSc.DMPlex, facets: _Facets) -> None:
    """Create the edges and faces of a DMPlex, and label the marked facets."""
    plex.interpolate()
    plex.setName("tfch_topology")
    plex.createLabel(FACE_SETS_LABEL)
    for marker, rows in facets.items():
        for corners in rows.tolist():
            for facet in plex.getFullJoin(corners) if len(corners) > 1 else corners:
                plex.setLabelValue(FACE_SETS_LABEL, facet, marker)
