"""Gathers a Firedrake mesh's cells, markers, seams and curved edges as arrays on rank 0."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from tfch_fem.errors import InputError
from tfch_fem.fem.domain.nodes import basis_at, own_cell_nodes, reference_nodes
from tfch_fem.fem.internals import (
    CELL_SETS_LABEL,
    FACE_SETS_LABEL,
    global_numbers,
    labelled_points,
    own_cell_parts,
)
from tfch_fem.mesh.adapt.simplices import corner_pairs, firsts_of, numbered_edges, opposite_facets
from tfch_fem.mesh.cells import SIMPLICES, Indices, Points
from tfch_fem.mesh.data import Bulges, MeshData

_Marked = dict[int, NDArray[np.bool_]]


@dataclass(frozen=True)
class _OwnCells:
    vertices: Indices
    positions: Points
    """The corners and then the edges' midpoints, indexed [cell, point, axis]."""
    regions: _Marked
    """The mask of the cells in each region, by its marker."""
    boundaries: _Marked
    """The mask of each boundary's facets by its marker, indexed [cell, opposite corner]."""


def require_adaptable(mesh: fd.MeshGeometry) -> None:
    """Raise `InputError` unless the mesh has triangles or tetrahedra of degree at most 2."""
    cell, advice = mesh.ufl_cell(), "or leave out adapt"
    if mesh.extruded or not cell.is_simplex:
        kind = "an extruded mesh" if mesh.extruded else f"{cell.cellname} cells"
        raise InputError(f"{kind} cannot adapt: use triangles or tetrahedra, {advice}")
    if mesh.topological_dimension == 1:
        raise InputError("a mesh of one dimension cannot adapt: leave out adapt")
    if mesh.topological_dimension < mesh.geometric_dimension:
        raise InputError("a surface cannot adapt: leave out adapt")
    if (degree := mesh.coordinates.ufl_element().degree()) > 2:
        raise InputError(f"coordinates of degree {degree} cannot adapt: use degree 2, {advice}")


def gathered(mesh: fd.MeshGeometry) -> MeshData | None:
    """Return the whole mesh on rank 0, and None on the other ranks, which must call it too."""
    parts = mesh.comm.gather(_own_cells(mesh))
    if mesh.comm.rank:
        return None
    vertices = np.concatenate([part.vertices for part in parts])
    positions = np.concatenate([part.positions for part in parts])
    dimension = positions.shape[2]
    corners, middles = np.split(positions, [dimension + 1], axis=1)
    places, extent = corners.reshape(-1, dimension), np.ptp(corners, axis=(0, 1)).max()
    # A vertex on a periodic seam becomes a point for each of its images.
    shifts = (places - places[firsts_of(vertices.ravel())]) / extent
    offsets = np.rint(shifts * 1e4).astype(np.int64)
    keys = np.c_[vertices.ravel(), offsets]
    _, firsts, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    data = MeshData(places[firsts], numbers.reshape(vertices.shape), SIMPLICES[dimension])
    if offsets.any():
        data.masters = firsts_of(vertices.ravel()[firsts])
    data.regions = _members([part.regions for part in parts])
    facets = opposite_facets(data.cells)
    for marker, rows in _members([part.boundaries for part in parts]).items():
        data.boundaries[marker] = np.unique(np.sort(facets[rows]), axis=0)
    bulges = middles - corners[:, corner_pairs(dimension + 1)].mean(axis=2)
    if (is_curved := np.abs(bulges).max(axis=2) > 1e-13 * np.abs(places).max()).any():
        edges, of_cells = numbered_edges(data.cells)
        curved, once = np.unique(of_cells[is_curved], return_index=True)
        data.curved_edges = Bulges(edges[curved], bulges[is_curved][once])
    data.boundary_names = getattr(mesh, "boundary_names", {})
    data.region_names = getattr(mesh, "region_names", {})
    return data


def _own_cells(mesh: fd.MeshGeometry) -> _OwnCells:
    space, geometry = fd.FunctionSpace(mesh, "CG", 1), mesh.coordinates.function_space()
    corners, parts = reference_nodes(space), own_cell_parts(mesh)
    points = np.r_[corners, corners[corner_pairs(len(corners))].mean(axis=1)]
    coordinates = mesh.coordinates.dat.data_ro_with_halos[own_cell_nodes(geometry)]

    def marked(label: str, entities: Any) -> _Marked:
        return {m: np.isin(entities, own) for m, own in labelled_points(mesh, label).items()}

    return _OwnCells(
        global_numbers(space)[own_cell_nodes(space)].astype(np.int64),
        basis_at(geometry, points) @ coordinates,
        marked(CELL_SETS_LABEL, parts[:, -1]),
        marked(FACE_SETS_LABEL, parts[:, -1 - len(corners) : -1].ravel()),
    )


def _members(parts: list[_Marked]) -> dict[int, Indices]:
    found = {m: np.flatnonzero(np.concatenate([part[m] for part in parts])) for m in parts[0]}
    return {marker: rows for marker, rows in found.items() if len(rows)}
