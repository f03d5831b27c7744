"""A rasteriser of triangles with a depth buffer.

Matplotlib has no depth buffer, and shades the slivers of a slice wrongly.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import ragged_indices
from tfch_fem.mesh.cells import Indices, Points

_LONG_SIDE = 700  # pixels, which is more than a panel of a figure displays
_LINE_RADIUS = 1.2  # pixels from a mesh edge, at which its antialiased line ends
_LIGHT_DIRECTION = np.array([-0.3, 0.4, 0.866])  # from above and to the left of the viewer


@dataclass(frozen=True)
class Raster:
    """The point of a surface that is nearest to the viewer at each pixel, indexed [y, x]."""

    frame: Points
    """The lower left and the upper right corner."""
    depths: Points
    """The distance towards the viewer, which is −∞ where nothing is seen."""
    values: Points
    brightness: Points
    ink: Points
    """The fraction of each pixel that the mesh's lines cover."""
    regions: Indices

    def borders(self) -> NDArray[np.bool_]:
        """Return whether each pixel shows another region than the one above it or to its right."""
        regions = np.where(np.isfinite(self.depths), self.regions, np.nan)
        return np.any([abs(np.diff(regions, axis=axis, append=np.nan)) > 0 for axis in (0, 1)], 0)

    def merged(self, other: "Raster") -> "Raster":
        """Return the raster that has, at each pixel, the nearer of the two."""
        is_nearer = other.depths > self.depths
        return Raster(
            self.frame,
            np.maximum(self.depths, other.depths),
            np.where(is_nearer[..., None], other.values, self.values),
            np.where(is_nearer, other.brightness, self.brightness),
            np.where(is_nearer, other.ink, self.ink),
            np.where(is_nearer, other.regions, self.regions),
        )


def rasterise(
    points: Points,
    triangles: Indices,
    values: Points,
    regions: Indices,
    frame: Points,
    is_lit: bool,
    edges: NDArray[np.bool_] | None = None,
) -> Raster:
    """Return the triangles as seen down the z axis. `values` has a row for each point.

    `regions` has a number for each triangle. `edges` says, for each corner of each triangle,
    whether to draw the edge opposite it.
    """
    low, extent = frame[0], frame[1] - frame[0]
    counts = np.ceil(_LONG_SIDE * extent / extent.max()).astype(int)
    corners = ((points[:, :2] - low) / extent * counts - 0.5)[triangles]
    owners, pixels, weights = _covered_pixels(corners)
    depths = np.sum(weights * points[triangles[owners], 2], axis=1)
    order = np.argsort(depths)  # the nearest is written last
    nodes, (x, y), shape = triangles[owners[order]], pixels[:, order], counts[::-1]
    blank = np.zeros((*shape, values.shape[1]))
    unmarked = np.ones(shape), np.zeros(shape), np.zeros(shape, np.int64)
    raster = Raster(frame, np.full(shape, -np.inf), blank, *unmarked)
    raster.regions[y, x] = regions[owners[order]]
    raster.depths[y, x] = depths[order]
    raster.values[y, x] = np.sum(weights[order, :, None] * values[nodes], axis=1)
    if is_lit:
        a, b, c = np.swapaxes(points[nodes], 0, 1)
        normals = np.cross(b - a, c - a)
        facing = np.abs(normals @ _LIGHT_DIRECTION) / np.linalg.norm(normals, axis=1)
        raster.brightness[y, x] = 0.62 + 0.38 * facing.clip(max=1)
    if edges is not None:
        raster.ink[y, x] = _ink(corners, edges, owners[order], weights[order])
    return raster


def _ink(corners: Points, edges: NDArray[np.bool_], owners: Indices, weights: Points) -> Points:
    """Return the opacity of the mesh's lines. It is less on small cells, so their colour shows."""
    sides = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    areas = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0])
    heights = (areas[:, None] / np.maximum(np.linalg.norm(sides, axis=2), 1e-9))[owners]
    distances = (weights * heights).min(axis=1, where=edges[owners], initial=np.inf)
    opacities = np.interp(heights.min(axis=1), [2, 16], [0.3, 0.5])
    return (_LINE_RADIUS - distances).clip(0, 1) * opacities


def _covered_pixels(corners: Points) -> tuple[Indices, Indices, Points]:
    """Return the triangle, the position and the barycentric coordinates of each covered pixel."""
    first = np.ceil(corners.min(axis=1)).astype(int)
    spans = np.floor(corners.max(axis=1)).astype(int) - first + 1

    # Every pixel in every triangle's box is a candidate.
    owner, numbers = ragged_indices(spans.prod(axis=1))
    row, column = np.divmod(numbers, spans[owner, 0])
    x, y = first[owner, 0] + column, first[owner, 1] + row
    dx, dy = corners[owner, :, 0] - x[:, None], corners[owner, :, 1] - y[:, None]
    areas = np.roll(dx, -1, axis=1) * np.roll(dy, 1, axis=1)
    areas -= np.roll(dx, 1, axis=1) * np.roll(dy, -1, axis=1)
    with np.errstate(all="ignore"):
        weights = areas / areas.sum(axis=1, keepdims=True)
    (inside,) = np.nonzero((weights >= -1e-9).all(axis=1) & (weights < 2).all(axis=1))
    return owner[inside], np.array([x[inside], y[inside]]), weights[inside]
