"""Relative errors of dilute fields, which a norm of the whole pattern cannot see."""

from collections.abc import Callable
from math import sqrt

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.model.confinement import Confinement, Depth
from tfch_fem.model.rules import Rule
from tfch_fem.parallel import Communicator, extremes
from tfch_fem.solvers.discretisation import Discretisation

_SMALL = 0.03  # of a depth's range: above it, the norm of the pattern is as strict
_SHARE = 0.1  # of the nodes; fewer may be pressed to an edge by an interface, and recover
# Under a mobility that does not vanish with it, a dilute node follows μ at once. Its errors do not
# add up, and are about a tenth of their estimate, so they count by this share.
_SLAVED = 0.02
_FOLLOWED = 1e-22  # of a depth's range; eight decades below the least that is promised
_NOISE = 32  # rounding errors, which a predictor of order 5 adds up to as many
_EXPONENTS = 1100  # doubles have none further from 0


def dilute_level(depth: Depth, comm: Communicator) -> float:
    """The depth that a tenth of the nodes are below, to within a factor of 2."""
    exponents = np.frexp(depth.values.clip(min=_FOLLOWED * depth.extent))[1] + _EXPONENTS
    present, counts = np.unique(exponents, return_counts=True)
    totals = np.zeros(2 * _EXPONENTS)
    for their_exponents, their_counts in comm.allgather((present, counts)):
        totals[their_exponents] += their_counts
    return 2.0 ** (int(np.searchsorted(totals.cumsum(), _SHARE * totals.sum())) - _EXPONENTS - 1)


def spans_of(space: Discretisation) -> list[float]:
    """For each field, its range, or the size of the numbers that the energy adds it to.

    The energy's rounding error is that of 1 − c, however small c is.
    """
    spans = [scale.gap for scale in space.scales]
    for depth in space.confinement.depths(space.values()) if space.confinement else ():
        for field, slope in depth.slopes.items():
            if steepest := extremes(space.comm, np.abs(np.atleast_1d(slope)))[1]:
                spans[field] = max(spans[field], depth.extent / steepest)
    return spans


def dilute_norms(space: Discretisation, new: Array) -> list[Callable[[Array], Array]]:
    """For each logarithm with a dilute part, the root mean square of its argument's relative error.

    Each takes errors that are indexed [row, field, node], in a step from the present fields.
    """
    inside: Confinement | None = space.confinement
    if not inside:
        return []
    integrals, norms = space.integrals, []

    def norm_for(depth: Depth, weights: Array) -> Callable[[Array], Array]:
        def norm(rows: Array) -> Array:
            errors = (np.abs(depth.change(rows)) - _NOISE * depth.rounding).clip(min=0.0)
            return np.sqrt(integrals.sizes_squared(errors * weights)) / sqrt(integrals.volume)

        return norm

    for before, after in zip(inside.depths(space.values()), inside.depths(new), strict=True):
        level = dilute_level(after, space.comm)
        if not (after.is_logarithm and level < (small := _SMALL * after.extent)):
            continue
        weights = 1 / np.maximum(before.values, after.values).clip(level, small) - 1 / small
        if not any(_follows_the_fields(space.system.mobility[i, i]) for i in after.slopes):
            mean = max(integrals.integral(after.values) / integrals.volume, level)
            weights = np.maximum(_SLAVED * weights, 1 / mean - 1 / small)
        norms.append(norm_for(after, weights))
    return norms


def _follows_the_fields(mobility: float | Rule) -> bool:
    return isinstance(mobility, Rule) and "u" in mobility.uses
