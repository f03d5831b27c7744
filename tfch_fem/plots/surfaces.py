"""The triangles that a picture shows of a field, as the eye sees them."""

import re
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.meshing.cells import Indices, Points, dimension_of, outer_facets, to_simplices
from tfch_fem.meshing.extents import box_around
from tfch_fem.meshing.piece import Piece
from tfch_fem.parallel import Communicator, together
from tfch_fem.plots.pixels import Raster, rasterise

# Rows: to the right, up, and towards the eye.
_CAMERA = np.array([[0.866, 0.5, 0.0], [-0.211, 0.366, 0.906], [0.453, -0.785, 0.423]])


class Surface(NamedTuple):
    points: Points
    triangles: Indices
    values: Points
    """A column for each field."""


def surface_of(piece: Piece, fields: Sequence[str], cut: str) -> Surface:
    """`cut` is as for a `View`. With no `fields`, it has the piece's first."""
    values = np.stack([piece.values[f] for f in fields or list(piece.values)[:1]], axis=-1)
    if dimension_of(piece.cell_type) < 3:
        return Surface(piece.points, to_simplices(piece.cells, piece.cell_type), values)
    if cut != "outside":
        return Surface(*_slice(piece, values, cut))
    facets = outer_facets(piece.cells, piece.cell_type)
    triangles = to_simplices(facets, "quad" if facets.shape[1] == 4 else "triangle")
    return Surface(piece.points, triangles, values)


def camera_for(box: Points) -> tuple[Points, bool]:
    """The matrix to the eye's coordinates, and whether the box is flat and seen from the front."""
    extents = box[1] - box[0]
    if extents.min() > 1e-9 * extents.max():
        return _CAMERA.T, False
    return np.eye(3)[:, np.argsort(np.arange(3) == extents.argmin(), kind="stable")], True


def shared_raster(
    pieces: Iterable[Piece], fields: Sequence[str], comm: Communicator
) -> Raster | None:
    """The outside of all ranks' pieces, on rank 0. Only pixels pass between the ranks."""
    own = [Surface(np.empty((0, 3)), np.empty((0, 3), np.int64), np.empty((0, len(fields) or 1)))]
    with together(comm):
        own = [surface_of(piece, fields, "outside") for piece in pieces] or own
    points = np.concatenate([each.points for each in own])
    camera, is_flat = camera_for(box_around(points, comm))
    frame = box_around(points @ camera, comm)[:, :2]
    rasters = (rasterise(p @ camera, cells, values, frame, not is_flat) for p, cells, values in own)
    return comm.reduce(reduce(Raster.merged, rasters), Raster.merged)


def _slice(piece: Piece, values: Points, cut: str) -> tuple[Points, Indices, Points]:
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
    tetrahedra = to_simplices(piece.cells[crossed], piece.cell_type)
    edges = tetrahedra[:, list(combinations(range(4), 2))]
    is_cut = above[edges[..., 0]] != above[edges[..., 1]]
    start, end = edges[is_cut].T
    share = (level - heights[start]) / (heights[end] - heights[start])
    data = np.c_[piece.points, values]
    data = data[start] + share[:, None] * (data[end] - data[start])
    # A tetrahedron has 0, 3 or 4 cut edges. Of four, the first and the last are opposite.
    counts = is_cut.sum(axis=1)
    firsts = np.cumsum(counts) - counts
    triangles = np.r_[firsts[counts >= 3], firsts[counts == 4] + 1][:, None] + np.arange(3)
    return data[:, :3], triangles, data[:, 3:]
