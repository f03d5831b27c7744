"""Layers of low mobility that are thin beside the cells, which let too much flux through."""

from math import ceil
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.meshing.crossings import Crossing
from tfch_fem.model.rules import Point, Rule
from tfch_fem.parallel import Communicator
from tfch_fem.solvers.discretisation import Discretisation
from tfch_fem.solvers.mesh_error import WANTED, Barriers

_SAMPLES, _LEAST_SAMPLES = 200_000, 8  # of the mobility: in all, and in each cell
# Of the mean mobility. Less counts as this, or one that tends to 0 could never be resolved. In 1D
# a mesh can afford to follow it further.
_LEAST_MOBILITY = {1: 1e-4, 2: 1e-2, 3: 1e-2}
_MOST_CELLS = {1: 65_536, 2: 512, 3: 64}  # along the domain, for a barrier's sake


def barriers_in(space: Discretisation, end: float) -> Barriers | None:
    """The worst of the conserved fields' own mobilities that vary in space. All ranks call it."""
    system, found = space.system, []
    for index, field in enumerate(system.fields):
        mobility = system.mobility.get((index, index))
        if not (field.conserved and isinstance(mobility, Rule) and "x" in mobility.uses):
            continue
        from tfch_fem.fem.domain.crossings import corners_of

        mesh = space.fields[0].function_space().mesh()
        dimension, corners = mesh.topological_dimension, corners_of(mesh)
        total = sum(space.comm.allgather(len(corners)))
        points = _points_in(corners, max(ceil(_SAMPLES / total), _LEAST_SAMPLES))
        volumes = np.ptp(corners, axis=1).max(axis=1) ** dimension
        middles = [np.full(points.shape[1:], (s.low + s.high) / 2) for s in space.scales]
        degree = int(np.max(space.fields[0].ufl_element().degree()))
        cells = Crossing("simplex", degree, dimension, space.integrals.spacing * degree, 0.0, 0.0)
        for time in (0.0, end / 2, end) if "t" in mobility.uses else (0.0,):
            with np.errstate(all="ignore"):
                values = _scalar(mobility(Point(points, time, middles)), points.shape[1:])
            losses = _lost_resistances(values, volumes, dimension, space.comm)
            fitting = [k for k, loss in enumerate(losses, 1) if loss <= WANTED.resistance]
            least = space.integrals.extent / _MOST_CELLS[dimension]
            found.append(
                Barriers(f"{field.prefix or 'model.'}mobility", cells, losses[0], least, fitting)
            )
    return max(found, key=lambda each: each.loss, default=None)


def _points_in(corners: Array, count: int) -> Array:
    """So many in each cell, indexed [axis, cell, point]. They are the same on any ranks."""
    shares = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), count)
    if corners.shape[1] == 2:
        shares = (np.c_[np.arange(count), np.arange(count)[::-1]] + 0.5) / count
    return np.einsum("pk,cka->acp", shares, corners)


def _scalar(value: Any, shape: tuple[int, ...]) -> Array:
    """Of a tensor, the least entry on the diagonal."""
    rows = value if isinstance(value, list | tuple) else [[value]]
    entries = [row[index] for index, row in enumerate(rows)]
    return np.nan_to_num(np.min([np.broadcast_to(each, shape) for each in entries], axis=0))


def _lost_resistances(
    values: Array, volumes: Array, dimension: int, comm: Communicator
) -> list[float]:
    """The share that the cells miss; and in 1D, that they would if divided into 2, 3, … parts.

    A cell conducts with its mean mobility, where layers in series have the harmonic mean.
    """
    own = [volumes @ values.clip(min=0).mean(axis=1), volumes.sum()]
    conductance, volume = np.sum(comm.allgather(own), axis=0)
    if not conductance > 0:
        return [0.0]
    values = (values * (volume / conductance)).clip(min=_LEAST_MOBILITY[dimension])
    count, sums = values.shape[1], np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
    own = [volumes @ (1 / values).mean(axis=1)]
    for parts in range(1, count // _LEAST_SAMPLES + 1 if dimension == 1 else 2):
        ends = np.rint(np.linspace(0, count, parts + 1)).astype(int)
        own.append(volumes @ (np.diff(ends) ** 2 / np.diff(sums[:, ends])).sum(axis=1) / count)
    true, *shown = np.sum(comm.allgather(own), axis=0).tolist()
    return [1 - each / true for each in shown]
