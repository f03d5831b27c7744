"""Fields on one pair of axes: a curve, a plane, a surface, or a slice of a solid."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation

from tfch_fem.errors import InputError
from tfch_fem.meshing.cells import Indices, Points, dimension_of, outer_facets, to_simplices
from tfch_fem.meshing.piece import Piece
from tfch_fem.plots.inks import Inks
from tfch_fem.plots.pixels import rasterise

# Rows: to the right, up, and towards the eye.
_CAMERA = np.array([[0.866, 0.5, 0.0], [-0.211, 0.366, 0.906], [0.453, -0.785, 0.423]])
_LIGHT = np.array([-0.3, 0.4, 0.866])
_OUTLINE = (0.25, 0.25, 0.25, 1.0)
Colouring = ScalarMappable | Inks


def colour_scale(low: float, high: float, colours: str = "RdBu_r") -> ScalarMappable:
    margin = 0 if high > low else 1e-3 * abs(low) or 1e-3
    return ScalarMappable(Normalize(low - margin, high + margin), colormaps[colours])


class View:
    """`cut` says how a solid is shown: "z" halves it, "x=0.25" cuts there, "outside" does not."""

    def __init__(self, piece: Piece, cut: str = "z", fields: Sequence[str] = ()) -> None:
        """By default it shows the piece's first field. Several are drawn with `Inks`."""
        fields = fields or list(piece.values)[:1]
        self.name = ", ".join("φ" if field == "phi" else field for field in fields)
        points, self.values = piece.points, np.stack([piece.values[f] for f in fields], axis=-1)
        self.is_curve = piece.cell_type == "line"
        self._is_solid = dimension_of(piece.cell_type) == 3
        if self.is_curve:
            self._points, self._cells = points, piece.cells
            return
        if not self._is_solid:
            cells = to_simplices(piece.cells, piece.cell_type)
        elif cut == "outside":
            facets = outer_facets(piece.cells, piece.cell_type)
            cells = to_simplices(facets, "quad" if facets.shape[1] == 4 else "triangle")
        else:
            points, cells, self.values = _slice(piece, self.values, cut)
        extents = np.ptp(points, axis=0)
        self._is_flat = extents.min() <= 1e-9 * extents.max()
        facing = np.argsort(np.arange(3) == extents.argmin(), kind="stable")
        self._points = points[:, facing] if self._is_flat else points @ _CAMERA.T
        self._cells = cells

    @property
    def aspect(self) -> float:
        """Height over width, within what a page can take."""
        width, height = np.ptp(self._points[:, :2], axis=0)
        return 0.7 if self.is_curve else float(np.clip(height / width, 0.25, 2))

    def draw(self, axes: Axes, scale: Colouring) -> None:
        if self.is_curve:
            gaps = np.full((len(self._cells), 1), np.nan)
            x, *curves = (
                np.c_[a[self._cells], gaps].ravel() for a in (self._points[:, 0], *self.values.T)
            )
            inks = scale.colours.values() if isinstance(scale, Inks) else [None]
            for y, ink in zip(curves, inks, strict=True):
                axes.plot(x, y, color=ink, solid_capstyle="round")
            low, high = scale.get_clim()
            axes.set(xlabel="x", ylim=(low - (high - low) / 20, high + (high - low) / 20))
            return
        x, y, _ = self._points.T
        if self._is_flat and not self._is_solid:
            mesh, colours = Triangulation(x, y, self._cells), _colours(scale, self.values)
            axes.add_collection(TriMesh(mesh, facecolors=colours, rasterized=True), autolim=False)
            # Beneath the field, which then hides the edges between two ranks' cells.
            edges = self._points[outer_facets(self._cells, "triangle"), :2]
            outline = LineCollection(list(edges), colors=_OUTLINE, linewidths=1.6, capstyle="round")
            outline.set(zorder=0, clip_on=False)
            axes.add_collection(outline, autolim=False)
        else:
            from scipy.ndimage import binary_erosion  # slow to import

            box, picture = (x.min(), x.max(), y.min(), y.max()), self._picture(scale)
            is_shown = picture[..., 3] > 0
            is_rim = is_shown & ~binary_erosion(is_shown, iterations=max(is_shown.shape) // 250 + 1)
            picture[is_rim] = _OUTLINE
            axes.imshow(picture, origin="lower", extent=box)
        axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), aspect="equal")
        axes.set_axis_off()

    def _picture(self, scale: Colouring) -> Points:
        shown, weights = rasterise(self._points, self._cells)
        colours = _colours(
            scale, np.sum(weights[..., None] * self.values[self._cells[shown]], axis=-2)
        )
        if not self._is_flat:
            a, b, c = np.swapaxes(self._points[self._cells], 0, 1)
            normals = np.cross(b - a, c - a)
            lit = np.abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1)
            colours[..., :3] *= (0.62 + 0.38 * lit.clip(max=1))[shown, None]
        colours[shown < 0] = 1, 1, 1, 0
        return colours


def _colours(scale: Colouring, values: Points) -> Points:
    return scale.to_rgba(values if isinstance(scale, Inks) else values[..., 0])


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
