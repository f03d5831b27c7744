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


def layered_file(path, *cells, **options):
    """Write such a mesh, with the box's named sides, in Gmsh's format 2. Return its path."""
    data, kinds = layered(*cells, **options), {1: 15, 2: 1, 3: 2, 4: 4}
    groups = [
        (len(cells), name, m, data.cells[data.regions[m]]) for name, m in data.region_names.items()
    ]
    groups += [
        (len(cells) - 1, name, m, data.boundaries[m]) for name, m in data.boundary_names.items()
    ]
    points = np.pad(data.points, [(0, 0), (0, 3 - len(cells))])
    elements = [(kinds[len(row)], 2, m, m, *(row + 1)) for *_, m, rows in groups for row in rows]
    sections = {
        "PhysicalNames": [(dimension, m, f'"{name}"') for dimension, name, m, _ in groups],
        "Nodes": [(number, *point) for number, point in enumerate(points, 1)],
        "Elements": [(number, *element) for number, element in enumerate(elements, 1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [
            f"${name}",
            str(len(rows)),
            *(" ".join(map(str, row)) for row in rows),
            f"$End{name}",
        ]
    path.write_text("\n".join([*lines, ""]))
    return path
