"""Runs whose snapshots and diagnostics are formulas, so that their figures have known contents."""

import numpy as np

from tfch_fem.io.results.run import Run
from tfch_fem.io.results.snapshots import write_piece
from tfch_fem.mesh import shapes
from tfch_fem.mesh.piece import Piece
from tfch_fem.model.columns import USUAL_COLUMNS


def box(*cells, size=1.0, simplices=True):
    return shapes.box([size] * len(cells), cells, [False] * len(cells), simplices)


def piece_on(data, time=0.0, **fields):
    """Return a piece of `MeshData`, whose `fields` are functions of x, y, z and t."""
    points = np.pad(data.points, [(0, 0), (0, 3 - data.points.shape[1])])
    values = {name: formula(*points.T, time) for name, formula in fields.items()}
    regions = np.zeros(len(data.cells), dtype=int) if data.regions else None
    for marker, cells in data.regions.items():
        regions[cells] = marker
    return Piece(points, data.cells, data.cell_type, values, regions=regions)


def made_run(folder, data, fields, times=(0.0, 1.0), steps=None, **columns):
    """Write the snapshots of a run. Its `columns` are functions of the times of its `steps`."""
    folder.mkdir(exist_ok=True)
    files = [f"{index}.vtu" for index in range(len(times))]
    for time, file in zip(times, files, strict=True):
        write_piece(folder / file, piece_on(data, time, **fields))
    steps = np.linspace(0, times[-1], 9) if steps is None else steps
    table = dict.fromkeys(USUAL_COLUMNS, 1 + steps) | {
        "time": steps,
        "dt": np.diff(steps, prepend=0),
    }
    table |= {name: formula(steps) for name, formula in columns.items()}
    return Run(folder, {"fields": {name: {} for name in fields}}, table, list(times), files)
