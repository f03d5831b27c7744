"""Held walls that cannot get the mass which they draw from the inside.

The field beside such a wall empties until its mobility vanishes. The wall's layer then shrinks to
a cell on any mesh, with a kink where an interface would flatten into its phase.
"""

import firedrake as fd
from ufl import Form

from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.mobility import scalar_of
from tfch_fem.fem.ufl_trees import set_value
from tfch_fem.model.couplings import mean_eigenvalue

_STUCK = 0.1  # of the mobility midway between the phases
_OVERDUE = 300  # times the time in which a layer would have spread, at that mobility
_DEGREE = 8  # the kink fills only a part of its cells


class Starvation:
    def __init__(self, weak: WeakForm) -> None:
        self._weak = weak
        self._middle, self._steepest = fd.Constant(1.0), fd.Constant(1.0)
        self._enough = fd.Constant(1.0)
        """The mobility whose spinodal time has just passed."""
        self._kappas = {
            index: kappa
            for index, field in enumerate(weak.system.fields)
            if field.conserved
            and field.held_values
            and weak.mobility.follows_the_fields(index, index)
            and (kappa := mean_eigenvalue(weak.system.kappa[index, index]))
        }
        self._kinks = {index: self._volume_of_kinks(index) for index in self._kappas}

    def starved_field(self, time: float) -> int | None:
        """One that is held at a wall, and has a kink. All ranks ask."""
        for index, kappa in self._kappas.items():
            scale, alpha = self._weak.scales[index], self._weak.system.fields[index].alpha
            if not (scale.curvature and time):
                continue
            set_value(self._middle, (scale.low + scale.high) / 2)
            set_value(self._steepest, scale.gap * (scale.curvature / (8 * kappa)) ** 0.5)
            set_value(self._enough, 4 * kappa / scale.curvature**2 / time**alpha)
            if fd.assemble(self._kinks[index]) > 0:
                return index
        return None

    def _volume_of_kinks(self, index: int) -> Form:
        weak, u = self._weak, self._weak.old
        midway = [self._middle if other == index else each for other, each in enumerate(u)]
        mobility, usual = (scalar_of(weak.mobility.at(index, index, at)) for at in (u, midway))
        slope = fd.grad(u[index]) / self._steepest
        square = fd.inner(slope, slope)
        # Every layer starts thin, and spreads in a time that goes as its thickness to the fourth.
        is_overdue = usual * (1 + square**2 / _OVERDUE) > self._enough
        is_kink = fd.And(fd.And(square > 1, is_overdue), mobility < _STUCK * usual)
        return fd.conditional(is_kink, 1.0, 0.0) * weak.measures.weighted(fd.dx, _DEGREE)
