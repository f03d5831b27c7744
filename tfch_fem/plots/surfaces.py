"""The triangles that a picture shows of a field: a plane mesh, a solid's boundary, or a slice."""

import re
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.mesh.cells import (
    FACETS,
    Indices,
    Points,
    dimension_of,
    facets_of,
    identities,
    simplices_and_owners,
)
from tfch_fem.mesh.extents import box_around
from tfch_fem.mesh.piece import Piece
from tfch_fem.parallel import Communicator, together
from tfch_fem.plots.pixels import Raster, rasterise

# The rows are the directions to the right, upwards, and towards the viewer.
_CAMERA = np.array([[0.866, 0.5, 0.0], [-0.211, 0.366, 0.906], [0.453, -0.785, 0.423]])


class Surface(NamedTuple):
    """A triangulated surface in space, with the fields' values at its points."""

    points: Points
    triangles: Indices
    values: Points
    """The values have a row for each point, and a column for each field."""
    regions: Indices
    """Each triangle's region of the mesh."""
    diagonals: Indices | None = None
    """The corner of a slice's triangle that faces a side which is no edge of the mesh, or −1."""

    def raster(self, camera: Points, frame: Points, is_lit: bool, shows_mesh: bool) -> Raster:
        hidden = np.full(len(self.triangles), -1) if self.diagonals is None else self.diagonals
        edges = np.arange(3) != hidden[:, None] if shows_mesh else None
        points = self.points @ camera
        return rasterise(points, self.triangles, self.values, self.regions, frame, is_lit, edges)

    def borders(self, nodes: Indices | None) -> Indices:
        """Return the edges between two regions. `nodes` gives a point's copies one number."""
        if not np.ptp(self.regions):
            return np.empty((0, 2), np.int64)
        if nodes is None:
            places = (self.points / np.ptp(self.points, axis=0).max()).round(9) + 0.0
            nodes = np.unique(places, axis=0, return_inverse=True)[1].ravel()
        edges, regions = facets_of(self.triangles, "triangle"), self.regions.repeat(3)
        numbers = identities(nodes[edges].astype(np.int64))
        greatest = np.full(len(edges), regions.min())
        np.maximum.at(greatest, numbers, regions)
        return edges[regions < greatest[numbers]]


def surface_of(piece: Piece, fields: Sequence[str], cut: str) -> Surface:
    """Return the surface that shows the `fields` of a piece, or its first field if none is named.

    `cut` says how a solid is shown: "z" halves it, "x=0.25" cuts there, and "outside" does not.
    """
    values = np.stack([piece.values[f] for f in fields or list(piece.values)[:1]], axis=-1)
    cells, cell_type = piece.cells, piece.cell_type
    regions = np.zeros(len(cells), np.int64) if piece.regions is None else piece.regions
    if dimension_of(cell_type) == 3:
        if cut != "outside":
            return _slice(piece, values, regions, cut)
        numbers = identities(facets := facets_of(cells, cell_type))
        is_outer = np.bincount(numbers)[numbers] == 1
        regions = regions.repeat(len(FACETS[cell_type]))[is_outer]
        cells, cell_type = facets[is_outer], "quad" if facets.shape[1] == 4 else "triangle"
    triangles, owners = simplices_and_owners(cells, cell_type)
    return Surface(piece.points, triangles, values, regions[owners])


def camera_for(box: Points) -> tuple[Points, bool]:
    """Return the rotation to the viewer's axes, and whether the box is flat and seen face on."""
    extents = box[1] - box[0]
    if extents.min() > 1e-9 * extents.max():
        return _CAMERA.T, False
    return np.eye(3)[:, np.argsort(np.arange(3) == extents.argmin(), kind="stable")], True


def shared_raster(
    pieces: Iterable[Piece], fields: Sequence[str], shows_mesh: bool, comm: Communicator
) -> Raster | None:
    """Draw all ranks' pieces, and return the picture on rank 0. Only pixels are communicated.

    A solid is seen from outside, or is halved to show its mesh.
    """
    none = np.empty((0, 3), np.int64)
    own = [Surface(np.empty((0, 3)), none, np.empty((0, len(fields) or 1)), none[:, 0])]
    cut = "outside"
    if shows_mesh:
        with together(comm):
            pieces = list(pieces)
        points = np.concatenate([own[0].points, *(piece.points for piece in pieces)])
        low, high = box_around(points, comm)[:, 2]
        if high > low:
            cut = f"z={(level := (low + high) / 2):.17g}"
            pieces = [p for p in pieces if _is_crossed(p, level + 1e-9 * np.ptp(p.points[:, 2]))]
    with together(comm):
        own = [surface_of(piece, fields, cut) for piece in pieces] or own
    points = np.concatenate([each.points for each in own])
    camera, is_flat = camera_for(box_around(points, comm))
    frame = box_around(points @ camera, comm)[:, :2]
    rasters = (each.raster(camera, frame, not is_flat, shows_mesh) for each in own)
    return comm.reduce(reduce(Raster.merged, rasters), Raster.merged)


def _is_crossed(piece: Piece, level: float) -> bool:
    is_above = (piece.points[:, 2] > level)[piece.cells]
    return bool(np.any(is_above.any(axis=1) & ~is_above.all(axis=1)))


def _slice(piece: Piece, values: Points, regions: Indices, cut: str) -> Surface:
    """Return a solid's intersection with the plane that `cut` names, by marching tetrahedra."""
    found = re.fullmatch(
        r"([xyz])(?:=([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?))?", cut.lower().replace(" ", "")
    )
    if not found:
        raise InputError(f"the slice '{cut}' must be such as z, x=0.25 or outside")
    heights = piece.points[:, "xyz".index(found[1])]
    low, high = heights.min(), heights.max()
    level = float(found[2]) if found[2] else (low + high) / 2
    # The plane passes through no point, and may be a face of the domain.
    level += 1e-9 * (high - low) * (1 if level < high else -1)
    above = heights > level
    crossed = above[piece.cells].any(axis=1) & ~above[piece.cells].all(axis=1)
    if not crossed.any():
        raise InputError(
            f"the slice '{cut}' misses the domain, whose {found[1]} spans {low:g} to {high:g}"
        )
    tetrahedra, owners = simplices_and_owners(piece.cells[crossed], piece.cell_type)
    edges = tetrahedra[:, list(combinations(range(4), 2))]
    is_cut = above[edges[..., 0]] != above[edges[..., 1]]
    start, end = edges[is_cut].T
    fraction = (level - heights[start]) / (heights[end] - heights[start])
    data = np.c_[piece.points, values]
    data = data[start] + fraction[:, None] * (data[end] - data[start])
    # A tetrahedron has 0, 3 or 4 cut edges. Of four, the first and the last are opposite.
    counts = is_cut.sum(axis=1)
    firsts = np.cumsum(counts) - counts
    triangles = np.r_[firsts[counts >= 3], firsts[counts == 4] + 1][:, None] + np.arange(3)
    diagonals = np.r_[np.where(counts[counts >= 3] == 4, 0, -1), np.full(np.sum(counts == 4), 2)]
    owners = np.r_[owners[counts >= 3], owners[counts == 4]]
    return Surface(data[:, :3], triangles, data[:, 3:], regions[crossed][owners], diagonals)
