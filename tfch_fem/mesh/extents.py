"""Bounding boxes of points that are distributed over ranks, some of which may have none."""

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.mesh.cells import Points
from tfch_fem.parallel import SERIAL, Communicator


def box_around(points: Points, comm: Communicator = SERIAL) -> Points:
    """Return the lowest and the highest corner of the box around all ranks' points."""
    lows, highs = each_ranks_box(points, comm)
    return np.array([lows.min(axis=0), highs.max(axis=0)])


def each_ranks_box(points: Points, comm: Communicator) -> Points:
    """Return the bounding box of every rank's points, indexed [corner, rank, axis]."""
    box = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    return np.swapaxes(comm.allgather(box), 0, 1)


def periods_from(moves: Array, extent: float, comm: Communicator = SERIAL) -> Array:
    """Return each axis's period, or 0, from the vectors between points and their periodic images.

    Raises InputError unless the seams are translations along the axes.
    """
    lengths, near = np.abs(moves), 1e-6 * extent
    periods = np.max(comm.allgather(lengths.max(axis=0, initial=0.0)), axis=0)
    is_whole = np.minimum(lengths, periods - lengths) < near
    alone = (lengths > near) & ((lengths > near).sum(axis=1) == 1)[:, None]
    is_free = np.any(comm.allgather(alone.any(axis=0)), axis=0) | (periods < near)
    if not (all(comm.allgather(bool(is_whole.all()))) and is_free.all()):
        raise InputError("the mesh's periodic seams must be translations along the axes")
    return np.where(periods > near, periods, 0.0)
