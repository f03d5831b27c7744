"""Places that are full, and into which more is driven all the same.

Where the mobility dies away as φ nears a pure phase, nothing can carry off what a flux brings,
and the equation has no solution. For an electrode at constant current, that is Sand's time.
"""

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from tfch_fem.arrays import Array
from tfch_fem.fem.driving_forms import Supply
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.internals import get_assembler

_BRINK = 1e-5  # of the gap between the phases; a node rests ten times closer to a bound
_FALL = 1.3  # what falls by this factor over that distance is dying away


class Saturation:
    def __init__(self, weak: WeakForm) -> None:
        self._weak, self._phi = weak, fd.Function(weak.old.function_space())
        # Without bounds, φ can always rise to take what is made in the bulk.
        supplies = weak.terms.supplies(in_bulk=bool(weak.bounds))
        self._blocked = {
            supply.name: get_assembler(self._indicator(supply) * supply.measure).assemble
            for supply in (supplies if weak.mobility.follows_phi else [])
        }
        one = fd.Constant(1.0)
        self._sizes = {s.name: fd.assemble(one * s.measure) for s in supplies if self._blocked}

    def blocked_supply(self, phi: Array) -> str | None:
        """The name of a supply that enters a full place, at the weak form's time. All ranks ask."""
        if not self._blocked:
            return None
        self._phi.dat.data_wo[:] = phi
        shares = {name: measure() / self._sizes[name] for name, measure in self._blocked.items()}
        return next((name for name, share in shares.items() if np.abs(share) > 1e-10), None)

    def _indicator(self, supply: Supply) -> Expr:
        low, high = self._weak.model.potential.wells
        phi, middle, brink = self._phi, fd.Constant((low + high) / 2), fd.Constant(high - low)
        outwards = fd.sign(phi - middle)
        further_in = phi - _BRINK * brink * outwards
        rate, rate_further_in = outwards * supply.rate(phi), outwards * supply.rate(further_in)
        persists = fd.And(rate > 0, rate_further_in < _FALL * rate)
        is_stuck = _FALL * self._mobility(phi) <= self._mobility(further_in)
        return fd.conditional(fd.And(persists, is_stuck), 1.0, 0.0)

    def _mobility(self, phi: Expr) -> Expr:
        mobility = self._weak.mobility.at(phi)
        return fd.tr(mobility) if mobility.ufl_shape else mobility
