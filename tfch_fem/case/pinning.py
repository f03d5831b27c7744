"""Warns of initial interfaces that lie along the rows of a box's cells, which could hold them."""

from collections.abc import Callable
from math import pi

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from tfch_fem.arrays import Array
from tfch_fem.case import schema
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.parallel import Communicator, notify, on_root

_PROBES = 2000
_FLAT, _ALIGNED = 1e-4, 0.1  # the root mean square of an interface's slope against the rows
_STEEP = 0.5  # of its usual slope, from which a field has an interface
_NOTABLE = 0.5  # of the force with which its waves move it


def warn_of_pinning(
    case: schema.Case, model: CahnHilliard, sample: Callable[[Array], Array], comm: Communicator
) -> None:
    """`sample` gives the initial field at some points."""
    box, width, gap = case.domain, model.interface_width, np.ptp(model.potential.wells)
    if not isinstance(box, schema.Box) or case.is_random or len(box.size) == 1:
        return
    sides = np.array(box.size)
    if not (found := on_root(comm, lambda: _alignment(lambda x: sample(x) / gap, sides, width))):
        return
    axis, slope = found
    size, wavenumber = sides[axis] / box.fine_cells[axis], 2 * pi / np.delete(sides, axis).max()
    drive = wavenumber * max(slope, size * wavenumber / (2 * pi))

    def holds(size: float) -> bool:
        return _pinning_curvature(case.space.degree, size / width) / width > _NOTABLE * drive

    if holds(size):
        factor = next(k for k in (1.5, 2, 3, 4, 8, 64) if k == 64 or not holds(size / k))
        notify(
            comm,
            "the initial interfaces are nearly straight, and lie along the rows of cells, which "
            "are coarse enough to hold them in place. Their waves may then grow or fade far too "
            f"slowly: use {factor:g} times as many cells along {'xyz'[axis]}",
        )


def _pinning_curvature(degree: int, size: float) -> float:
    """That which just moves an interface of width 1 across rows of cells of this size.

    Its energy is off by half the square of what the cells' polynomials miss of its slope.
    """
    nodes, weights = leggauss(12)
    count, basis = int(6 / size) + 2, legvander(nodes, degree - 1)
    shifts = np.arange(17)[:, None, None] / 16
    places = size * (shifts + np.arange(-count, count)[:, None] + nodes / 2)
    moments = np.cosh(np.clip(2 * places, -99, 99)) ** -2 * weights @ basis
    shown = (moments**2 / (weights @ basis**2)).sum(axis=(1, 2)) * size / 2
    return float(np.abs(np.diff(shown)).max() / (size / 16) / 2 / (2 / 3))


def _alignment(
    sample: Callable[[Array], Array], sides: Array, width: float
) -> tuple[int, float] | None:
    """The axis that all interfaces face, and their slope, unless they are flat or face none."""
    step = min(width / 4, sides.min() / 100)
    points = np.random.default_rng(0).uniform(step, sides - step, (_PROBES, len(sides)))
    rises = [sample(points + move) - sample(points - move) for move in step * np.eye(len(sides))]
    if not np.abs(rises).max() > _STEEP * 2 * step / width:
        return None
    squares = np.square(rises).reshape(len(sides), -1).sum(axis=1)
    axis = int(squares.argmax())
    across = np.delete(squares, axis).sum()
    if not _FLAT**2 * squares[axis] < across < _ALIGNED**2 * squares[axis]:
        return None
    return axis, float(np.sqrt(across / squares[axis]))
