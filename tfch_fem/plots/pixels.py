"""Triangles to pixels. Matplotlib has no depth buffer, and shades a slice's slivers wrongly."""

import numpy as np

from tfch_fem.meshing.cells import Indices, Points

_PIXELS = 700  # along the longer side


def rasterise(points: Points, triangles: Indices) -> tuple[Indices, Points]:
    """For each pixel, the triangle of greatest z or −1, and the pixel's barycentric weights in it.

    Pixels tile the points' bounding box in x and y, and are indexed [y, x].
    """
    low, extent = points[:, :2].min(axis=0), np.ptp(points[:, :2], axis=0)
    counts = np.ceil(_PIXELS * extent / extent.max()).astype(int)
    corners = ((points[:, :2] - low) / extent * counts - 0.5)[triangles]
    first = np.ceil(corners.min(axis=1)).astype(int)
    spans = np.floor(corners.max(axis=1)).astype(int) - first + 1

    # Every pixel in every triangle's box is a candidate.
    sizes = spans.prod(axis=1)
    owner = np.repeat(np.arange(len(triangles)), sizes)
    row, column = np.divmod(
        np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner], spans[owner, 0]
    )
    x, y = first[owner, 0] + column, first[owner, 1] + row
    dx, dy = corners[owner, :, 0] - x[:, None], corners[owner, :, 1] - y[:, None]
    areas = np.roll(dx, -1, axis=1) * np.roll(dy, 1, axis=1)
    areas -= np.roll(dx, 1, axis=1) * np.roll(dy, -1, axis=1)
    with np.errstate(all="ignore"):
        weights = areas / areas.sum(axis=1, keepdims=True)
    (inside,) = np.nonzero((weights >= -1e-9).all(axis=1) & (weights < 2).all(axis=1))
    depths = np.sum(weights[inside] * points[triangles[owner[inside]], 2], axis=1)
    inside = inside[np.argsort(depths)]  # the nearest is written last

    shown, shown_weights = np.full(counts[::-1], -1), np.zeros((*counts[::-1], 3))
    shown[y[inside], x[inside]] = owner[inside]
    shown_weights[y[inside], x[inside]] = weights[inside]
    return shown, shown_weights
