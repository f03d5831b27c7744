"""Detects layers of low mobility that the mesh does not resolve, and that would leak flux.

Layers in series have the resistance R = ∫ 1/M, but a cell K conducts with its mean mobility M̄, so
the mesh has Rₕ = Σ |K|/M̄. The fraction 1 − Rₕ/R is lost. Samples in each cell give M̄ and a first
estimate of R. Interval arithmetic then looks for layers that lie between all the samples.
"""

from collections.abc import Iterator
from functools import partial, reduce
from math import ceil, inf
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.io.case.cells import LocalCells, Locate
from tfch_fem.mesh.adapt.coefficients import Coefficient, NamedTerm
from tfch_fem.mesh.adapt.equation import Leaves
from tfch_fem.mesh.adapt.weighing import cell_volumes, weigh
from tfch_fem.model.formulas.trees import as_term
from tfch_fem.model.rules import Point, Rule
from tfch_fem.parallel import Communicator, extremes
from tfch_fem.time.fields.discretisation import Discretisation
from tfch_fem.time.resolution.mesh_error import WANTED, Barriers

# Samples of the mobility: in all, which bounds the cost, and at least so many for a cell's mean.
_TOTAL_SAMPLES, _MIN_CELL_SAMPLES = 200_000, 8
# Relative to the mean mobility, by dimension. Smaller values are raised to it, or a mobility that
# tends to 0 could never be resolved. In 1D a mesh can afford to follow it further.
_MOBILITY_FLOOR = {1: 1e-4, 2: 1e-2, 3: 1e-2}
# Stands for a mobility of 0, relative to the mean. It is just above the rounding error.
_NEAR_ZERO = 1e-14
# The sampled loss is kept unless the interval search finds one that is larger by this much, since
# only the samples tell which subdivisions fit the layer.
_SAMPLING_MARGIN = 0.03
# A barrier must cover this much of the domain's least cross-section, or flux goes round it.
_MIN_COVERAGE = 0.25


def barriers_in(space: Discretisation, end: float) -> Barriers | None:
    """Return the barrier that loses most resistance, in any conserved field's own mobility.

    It is None if no such mobility varies in space. All ranks must call it. A mobility that depends
    on time is checked at 0, `end`/2 and `end`.
    """
    system, found = space.system, list[Barriers]()
    for index, field in enumerate(system.fields):
        mobility = system.mobility.get((index, index))
        if not (field.conserved and isinstance(mobility, Rule) and "x" in mobility.uses):
            continue
        name, whole = f"{field.prefix or 'model.'}mobility", LocalCells(space)
        at = Point(t=0.0, u=system.padded([(s.low + s.high) / 2 for s in space.scales])).level()
        for cells, located in whole.by_material(
            partial(_at, mobility, at), Leaves(whole.axes, 0).x
        ):
            for time in (0.0, end / 2, end) if "t" in mobility.uses else (0.0,):
                found += _barriers(name, _in_material(mobility, located), time, cells)
    return max(found, key=lambda each: each.loss, default=None)


def _at(mobility: Rule, at: Point, x: Any) -> Any:
    return mobility(at._replace(x=x))


def _in_material(mobility: Rule, located: Locate) -> Rule:
    return Rule(lambda at: _at(mobility, at, located(at.x)), mobility.uses)


def _barriers(name: str, mobility: Rule, time: float, cells: LocalCells) -> Iterator[Barriers]:
    """Yield the loss that samples of the mobility show, and any greater one in thin layers."""
    dimension, corners, least = cells.dimension, cells.corners, cells.least_size
    total = sum(cells.comm.allgather(len(corners)))
    points = _points_in(corners, max(ceil(_TOTAL_SAMPLES / total), _MIN_CELL_SAMPLES))
    volumes, scales = np.ptp(corners, axis=1).max(axis=1) ** dimension, cells.discretisation.scales
    middles = [np.full(points.shape[1:], (s.low + s.high) / 2) for s in scales]
    middles = cells.discretisation.system.padded(middles)
    with np.errstate(all="ignore"):
        values = _scalar(mobility(Point(points, time, middles).level()), points.shape[1:])
    losses = _lost_resistances(values, volumes, dimension, cells.comm)
    fitting = [k for k, loss in enumerate(losses, 1) if loss <= WANTED.resistance]
    yield Barriers(name, cells.crossing, losses[0], least, fitting)
    if not cells.is_a_surface:
        loss, thickness = _thin_layers(mobility, time, cells, values)
        if loss > losses[0] + _SAMPLING_MARGIN:
            yield Barriers(name, cells.crossing, loss, least, thickness=thickness)


def _thin_layers(
    mobility: Rule, time: float, cells: LocalCells, samples: Array
) -> tuple[float, float]:
    """Return the fraction of the resistance that is lost in thin layers, and their thickness.

    Such a layer may lie between all the samples, or have a mobility below the floor.
    """
    comm, dimension, corners = cells.comm, cells.dimension, cells.corners
    leaves, volumes = Leaves(dimension, 0), cell_volumes(corners)
    means = samples.clip(min=0).mean(axis=1)
    conductance, volume = np.sum(comm.allgather([volumes @ means, volumes.sum()]), axis=0)
    if not (mean := conductance / volume) > 0:
        return 0.0, inf
    middles = [(s.low + s.high) / 2 for s in cells.discretisation.scales]
    middles = cells.discretisation.system.padded(middles)
    value = mobility(Point(leaves.x, time, middles).level())
    diagonal: list[Any] = list(map(as_term, _diagonal(value)))
    tree = reduce(np.minimum, diagonal) / mean

    def function(term: Any) -> Coefficient:
        return Coefficient(NamedTerm("mobility", None, term), 0, leaves.x, [])

    lows = function(tree).bounds(corners.min(axis=1), corners.max(axis=1))[0]
    # A mobility that tends to 0 has no finite resistance to resolve.
    floor = _NEAR_ZERO if extremes(comm, lows)[0] > _NEAR_ZERO else _MOBILITY_FLOOR[dimension]
    resistivity = function(1 / np.where(tree <= 0, _NEAR_ZERO, np.maximum(tree, floor)))
    true = weigh(resistivity, cells.simplices, 0, True, False, comm)
    sides = sorted(np.ptp(cells.box, axis=0))
    area = true.mass / extremes(comm, true.values)[1] / true.thickness
    if not true.is_thin or (dimension > 1 and area < _MIN_COVERAGE * np.prod(sides[:-1])):
        return 0.0, inf
    discrete = volumes @ (1 / np.where(means > 0, np.maximum(means / mean, floor), _NEAR_ZERO))
    return float(1 - sum(comm.allgather(discrete)) / (true.level * volume)), true.thickness


def _points_in(corners: Array, count: int) -> Array:
    """Return `count` points in each cell, as [axis, cell, point], whatever the partition."""
    barycentric = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), count)
    if corners.shape[1] == 2:
        barycentric = (np.c_[np.arange(count), np.arange(count)[::-1]] + 0.5) / count
    return np.einsum("pk,cka->acp", barycentric, corners)


def _scalar(value: Any, shape: tuple[int, ...]) -> Array:
    """Return a mobility's values, or for a tensor those of the least entry on its diagonal."""
    entries = [np.broadcast_to(each, shape) for each in _diagonal(value)]
    return np.nan_to_num(np.min(entries, axis=0))


def _diagonal(mobility: Any) -> list[Any]:
    """Return a tensor mobility's diagonal entries, or a list of the scalar one."""
    rows = mobility if isinstance(mobility, list | tuple) else [[mobility]]
    return [row[index] for index, row in enumerate(rows)]


def _lost_resistances(
    values: Array, volumes: Array, dimension: int, comm: Communicator
) -> list[float]:
    """Return the lost fraction of the resistance, from samples that are indexed [cell, point].

    In 1D, further entries give the loss if each cell were divided into 2, 3, … parts.
    """
    own = [volumes @ values.clip(min=0).mean(axis=1), volumes.sum()]
    conductance, volume = np.sum(comm.allgather(own), axis=0)
    if not conductance > 0:
        return [0.0]
    values = (values * (volume / conductance)).clip(min=_MOBILITY_FLOOR[dimension])
    count, sums = values.shape[1], np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
    own = [volumes @ (1 / values).mean(axis=1)]
    for parts in range(1, count // _MIN_CELL_SAMPLES + 1 if dimension == 1 else 2):
        ends = np.rint(np.linspace(0, count, parts + 1)).astype(int)
        own.append(volumes @ (np.diff(ends) ** 2 / np.diff(sums[:, ends])).sum(axis=1) / count)
    true, *discrete = np.sum(comm.allgather(own), axis=0).tolist()
    return [1 - each / true for each in discrete]
