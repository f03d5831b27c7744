"""The drawing of fields on one pair of axes, as a curve, a plane, a surface or a slice."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke
from matplotlib.tri import Triangulation

from tfch_fem.mesh.adapt.simplices import numbered_edges
from tfch_fem.mesh.cells import (
    Indices,
    Points,
    corner_lists,
    dimension_of,
    outer_facets,
    simplex_measures,
)
from tfch_fem.mesh.extents import box_around
from tfch_fem.mesh.lines import along_segment
from tfch_fem.mesh.piece import Piece
from tfch_fem.plots.inks import Inks
from tfch_fem.plots.pixels import Raster
from tfch_fem.plots.style import mark_borders
from tfch_fem.plots.surfaces import camera_for, surface_of

_DARK_GREY = (0.25, 0.25, 0.25, 1.0)
_MAX_OUTLINED_CELLS = 500_000  # Agg can hold the edges of so many in one path
_MAX_VECTOR_EDGES = 2000  # of the regions' borders. More would swell a PDF or an SVG
# Colours may be blended across a triangle that spans less than this share of the picture, which is
# a few pixels, or of the colour scale, over which a colour map is nearly straight.
_SMALL_TRIANGLE, _SMOOTH_TRIANGLE = 1 / 64, 1 / 6
Colouring = ScalarMappable | Inks


def colour_scale(low: float, high: float, colours: str = "RdBu_r") -> ScalarMappable:
    """Return a colour scale from `low` to `high`, widened if they are equal to rounding."""
    margin = 0 if high - low > 1e-13 * abs(low) else 1e-3 * abs(low) or 1e-3
    return ScalarMappable(Normalize(low - margin, high + margin), colormaps[colours])


class View:
    """A snapshot's fields, projected onto the page and ready to be drawn."""

    def __init__(
        self, piece: Piece, cut: str = "z", fields: Sequence[str] = (), mesh: bool = False
    ) -> None:
        """Hold these `fields`, or by default the piece's first, as the columns of `values`.

        `cut` says how a solid is shown: "z" halves it, "x=0.25" cuts there, "outside" does not.
        """
        self.fields = list(fields or piece.values)[: len(fields) or 1]
        self.is_curve, self._picture = piece.cell_type == "line", None
        if self.is_curve:
            values = {name: piece.values[name] for name in self.fields}
            piece = replace(piece, points=piece.points * [1, 0, 0], values=values)
            self.frame = box_around(piece.points)
            self._section = along_segment(piece, self.frame)
            self.values = self._section.values
            return
        surface, self._shows_mesh = surface_of(piece, self.fields, cut), mesh
        self._points, self._cells, self.values, *_ = surface
        camera, is_flat = camera_for(box_around(self._points))
        self._points = self._points @ camera
        self.frame = box_around(self._points[:, :2])
        has_too_many_lines = mesh and len(self._cells) > _MAX_OUTLINED_CELLS
        if dimension_of(piece.cell_type) == 3 or not is_flat or has_too_many_lines:
            raster = surface.raster(camera, self.frame, not is_flat, mesh)
            self._picture = Picture(raster, self.fields)
            self.values = self.values[np.unique(self._cells)]  # those inside a solid are not seen
        else:
            self._borders = surface.borders(piece.nodes)

    @property
    def aspect(self) -> float:
        return 0.7 if self.is_curve else _aspect(self.frame)

    def draw(self, axes: Axes, scale: Colouring, columns: Sequence[int] = (0,)) -> None:
        """Draw these `columns` of the values. Several need `Inks` for their `scale`."""
        if self._picture:
            self._picture.draw(axes, scale, columns)
        elif self.is_curve:
            self._draw_curves(axes, scale, self.values[:, columns])
        else:
            self._draw_plane(axes, scale, self.values[:, columns])

    def _draw_curves(self, axes: Axes, scale: Colouring, values: Points) -> None:
        x = np.interp(self._section.places, [0, 1], self.frame[:, 0])
        mark_borders(axes, np.interp(self._section.borders, [0, 1], self.frame[:, 0]))
        inks = scale.colours.values() if isinstance(scale, Inks) else [None]
        for y, ink in zip(values.T, inks, strict=True):
            axes.plot(x, y, color=ink)
        low, high = scale.get_clim()
        axes.set(xlabel="x", ylim=(low - (high - low) / 20, high + (high - low) / 20))

    def _draw_plane(self, axes: Axes, scale: Colouring, values: Points) -> None:
        points, cells, finer = _refined(self._points[:, :2], self._cells, values, scale)
        mesh, colours = Triangulation(points[:, 0], points[:, 1], cells), _colours(scale, finer)
        axes.add_collection(TriMesh(mesh, facecolors=colours, rasterized=True), autolim=False)
        if self._shows_mesh:
            areas = simplex_measures(self._points[:, :2], self._cells)
            dark = np.average(_is_dark(colours)[self._cells[:, 0], 0], weights=areas)
            edges, colour = numbered_edges(self._cells)[0], "white" if dark > 0.3 else "black"
            style: dict[str, Any] = {
                "alpha": 0.4,
                "linewidth": 0.2,
                "snap": False,
                "rasterized": True,
            }
            _draw_lines(axes, self._points[edges], color=colour, **style)
        if len(self._borders):
            halo = withStroke(linewidth=1.8, foreground="white")  # for the sake of dark colours
            style = {"linewidth": 0.7, "path_effects": [halo], "solid_capstyle": "round"}
            style["rasterized"] = len(self._borders) > _MAX_VECTOR_EDGES
            _draw_lines(axes, self._points[self._borders], color="black", gid="borders", **style)
        # The outline goes beneath the field, which then hides the edges between two ranks' cells.
        outline = LineCollection(self._outline, colors=_DARK_GREY, linewidths=1.6, capstyle="round")
        outline.set(zorder=0, clip_on=False, snap=False, rasterized=True)
        axes.add_collection(outline, autolim=False)
        _frame_axes(axes, self.frame)

    @cached_property
    def _outline(self) -> list[Points]:
        return list(self._points[outer_facets(self._cells, "triangle"), :2])


class Picture:
    """A view that has been turned into pixels."""

    is_curve = False

    def __init__(self, raster: Raster, fields: Sequence[str]) -> None:
        self._raster, self.fields = raster, fields
        self.frame, self.aspect = raster.frame, _aspect(raster.frame)

    @property
    def values(self) -> Points:
        """The fields' values at the pixels that they cover, with a column for each field."""
        return self._raster.values[np.isfinite(self._raster.depths)]

    def draw(self, axes: Axes, scale: Colouring, columns: Sequence[int] = (0,)) -> None:
        from scipy.ndimage import binary_dilation, binary_erosion  # slow to import

        raster, is_shown = self._raster, np.isfinite(self._raster.depths)
        colours = _colours(scale, raster.values[..., columns])
        colours[..., :3] += raster.ink[..., None] * (_is_dark(colours) - colours[..., :3])
        colours[..., :3] *= raster.brightness[..., None]
        if (is_border := raster.borders()).any():
            colours[binary_dilation(is_border, iterations=3), :3] = 1
            colours[binary_dilation(is_border), :3] = 0
        colours[~is_shown] = 1, 1, 1, 0
        is_inner = binary_erosion(is_shown, iterations=max(is_shown.shape) // 250 + 1)
        colours[is_shown & ~is_inner] = _DARK_GREY
        (left, bottom), (right, top) = raster.frame
        axes.imshow(colours, origin="lower", extent=(left, right, bottom, top))
        _frame_axes(axes, raster.frame)


def _refined(
    points: Points, triangles: Indices, values: Points, scale: Colouring
) -> tuple[Points, Indices, Points]:
    """Split the large triangles across which the colour changes much, and add the new points.

    Matplotlib blends the corners' colours, which would put purple between red and blue where the
    colour bar has white.
    """
    data, done = np.c_[points, values], []
    longest = _SMALL_TRIANGLE * np.ptp(points, axis=0).max()
    steepest = _SMOOTH_TRIANGLE * np.ptp(scale.get_clim())
    while len(triangles):
        a, b, c = data[triangles.T]
        spans = np.maximum(np.maximum(a, b), c) - np.minimum(np.minimum(a, b), c)
        is_coarse = (spans[:, :2] > longest).any(axis=1) & (spans[:, 2:] > steepest).any(axis=1)
        done.append(triangles[~is_coarse])
        coarse = triangles[is_coarse]
        nodes = np.c_[coarse, len(data) + np.arange(coarse.size).reshape(-1, 3)]
        data = np.r_[data, (data[coarse.ravel()] + data[np.roll(coarse, -1, axis=1).ravel()]) / 2]
        triangles = nodes[:, corner_lists("035 143 254 345")].reshape(-1, 3)
    return data[:, :2], np.concatenate(done), data[:, 2:]


def _draw_lines(axes: Axes, ends: Points, **style: Any) -> None:
    """Draw segments as one broken line, since separate lines would darken where they met."""
    broken = np.pad(ends[..., :2], [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
    axes.plot(*broken.reshape(-1, 2).T, **style)


def _aspect(frame: Points) -> float:
    """Return a frame's height over its width, limited to what a page can take."""
    width, height = frame[1] - frame[0]
    return float(np.clip(height / width, 0.25, 2))


def _frame_axes(axes: Axes, frame: Points) -> None:
    axes.set(xlim=frame[:, 0], ylim=frame[:, 1], aspect="equal")
    axes.set_axis_off()


def _is_dark(colours: Points) -> np.ndarray:
    return colours[..., :3].mean(axis=-1, keepdims=True) < 0.45


def _colours(scale: Colouring, values: Points) -> Points:
    return scale.to_rgba(values if isinstance(scale, Inks) else values[..., 0])
