"""From what a file lists to a mesh that is safe to compute on."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tfch_fem.errors import InputError
from tfch_fem.meshing.cells import (
    BOXES,
    SIMPLICES,
    Indices,
    Points,
    dimension_of,
    facets_of,
    identities,
    simplex_measures,
    to_simplices,
)
from tfch_fem.meshing.data import CurvedEdges, MeshData, RawMesh


def clean(raw: RawMesh) -> MeshData:
    dimension = max((dimension_of(kind) for kind, cells in raw.blocks if len(cells)), default=0)
    if dimension == 0:
        raise InputError("it holds no cells: generate the mesh before saving it")
    kinds = {kind for kind, cells in raw.blocks if len(cells) and dimension_of(kind) == dimension}
    family = BOXES if kinds == {BOXES[dimension]} else SIMPLICES
    notices = list(dict.fromkeys(raw.notices))
    if split := sorted(kinds - {family[dimension]}):
        into = "triangles" if dimension == 2 else "tetrahedra"
        notices.append(f"its {' and '.join(split)} cells are split into {into}, to be of one type")
    classes = _components(len(raw.points), raw.periodic_pairs)

    def gather(blocks: list[tuple[str, Indices]], wanted: int) -> Indices:
        rows = [
            cells if family is BOXES else to_simplices(cells, kind, classes)
            for kind, cells in blocks
            if dimension_of(kind) == wanted and (family is SIMPLICES or kind in BOXES)
        ]
        corners = 2**wanted if family is BOXES else wanted + 1
        return np.concatenate([np.empty((0, corners), dtype=np.int64), *rows])

    cells = gather(raw.blocks, dimension)
    cells = cells[np.sort(np.unique(identities(cells), return_index=True)[1])]
    used = np.unique(cells)
    renumbered = np.full(len(raw.points), -1)
    renumbered[used] = np.arange(len(used))
    points = _without_flat_axes(raw.points[used], dimension)
    mesh = MeshData(points, renumbered[cells], family[dimension], notices=notices)
    _refuse_degenerate_cells(mesh)

    for group in raw.groups:
        if len(facets := renumbered[gather(group.members, dimension - 1)]):
            mesh.boundaries[group.marker] = facets[(facets >= 0).all(axis=1)]
            mesh.boundary_names |= {group.name: group.marker} if group.name else {}
        if len(members := gather(group.members, dimension)):
            numbers = identities(np.concatenate([cells, members]))
            inside = np.isin(numbers[: len(cells)], numbers[len(cells) :])
            mesh.regions[group.marker] = np.flatnonzero(inside)
            mesh.region_names |= {group.name: group.marker} if group.name else {}
    if any((facets.size == 0) for facets in mesh.boundaries.values()):
        notices.append("a boundary group touches no cell: is a region missing from the file?")
    mesh.curved_edges = _curved_edges(raw, renumbered, points.shape[1])
    _, first, inverse = np.unique(classes[used], return_index=True, return_inverse=True)
    if len(first) < len(used):
        mesh.masters = first[inverse]
    _check_connections(mesh)
    return mesh


def _components(count: int, pairs: Indices) -> Indices:
    graph = coo_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _without_flat_axes(points: Points, dimension: int) -> Points:
    """Only trailing axes go, so that x, y and z keep their meaning."""
    if not np.isfinite(points).all():
        raise InputError("a point's coordinates are not finite: export the mesh again")
    extents = np.ptp(points, axis=0)
    if np.all(extents[dimension:] <= 1e-10 * extents.max()):
        return np.ascontiguousarray(points[:, :dimension])
    if dimension == 1:
        raise InputError(
            "only curves were saved: add a Physical Surface in Gmsh, or for a 1D domain "
            "put the line along x"
        )
    return points


def _refuse_degenerate_cells(mesh: MeshData) -> None:
    simplices = to_simplices(mesh.cells, mesh.cell_type)
    corners = mesh.points[simplices]
    sizes = np.ptp(corners, axis=1).max(axis=1) ** dimension_of(mesh.cell_type)
    flat = simplex_measures(mesh.points, simplices) <= 1e-12 * sizes
    if flat.any():
        place = ", ".join(f"{x:.6g}" for x in corners[flat][0].mean(axis=0))
        raise InputError(
            f"it has {np.count_nonzero(flat)} degenerate cell(s), of zero size, the first at "
            f"({place}): mesh that place again"
        )


def _curved_edges(raw: RawMesh, renumbered: Indices, embedding: int) -> CurvedEdges | None:
    if not raw.curved_edges:
        return None
    ends = np.concatenate([edges.ends for edges in raw.curved_edges])
    offsets = np.concatenate([edges.offsets for edges in raw.curved_edges])[:, :embedding]
    lengths = np.linalg.norm(raw.points[ends[:, 0]] - raw.points[ends[:, 1]], axis=1)
    curved = (np.linalg.norm(offsets, axis=1) > 1e-9 * lengths) & (renumbered[ends] >= 0).all(1)
    return CurvedEdges(renumbered[ends[curved]], offsets[curved]) if curved.any() else None


def _check_connections(mesh: MeshData) -> None:
    cells = mesh.cells if mesh.masters is None else mesh.masters[mesh.cells]
    pinched = (np.diff(np.sort(cells, axis=1)) == 0).any()
    if pinched or np.bincount(identities(facets_of(cells, mesh.cell_type))).max() > 2:
        if mesh.masters is not None:
            raise InputError("it is too coarse to be periodic: put three cells across each period")
        raise InputError("more than two cells meet at a facet: remove overlaps and inner walls")
    links = np.c_[np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()]
    parts = len(np.unique(_components(len(mesh.points), links)[cells[:, 0]]))
    if parts > 1:
        mesh.notices.append(
            f"it has {parts} disconnected parts, and each keeps its own mass. If they should be "
            "joined, merge their shared points (Coherence or BooleanFragments in Gmsh)"
        )
