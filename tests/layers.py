"""Meshes of the unit box whose regions are layers along x."""

from dataclasses import replace

import numpy as np

from tfch_fem.mesh import shapes


def layered(*cells, simplices=True, **layers):
    """Return `MeshData` with a named region for each range of x. By default they are two halves."""
    data = shapes.box([1.0] * len(cells), cells, [False] * len(cells), simplices)
    x, layers = data.points[data.cells, 0].mean(axis=1), layers or {"a": (0, 0.5), "b": (0.5, 1)}
    ranges = enumerate(layers.values(), 1)
    regions = {m: np.flatnonzero((low < x) & (x < high)) for m, (low, high) in ranges}
    return replace(data, regions=regions, region_names=dict(zip(layers, regions, strict=True)))


def layered_mesh(*cells, refine=0, **options):
    import firedrake as fd

    from tfch_fem.fem.domain.distribution import distribute

    return distribute(lambda: layered(*cells, **options), fd.COMM_WORLD, refine)
