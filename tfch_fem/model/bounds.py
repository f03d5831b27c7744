"""Keeping φ where a potential is defined.

A logarithm alone cannot. Its secant stays finite at a bound, and even its derivative would hold φ
closer to the bound than floating-point numbers can tell. So φ has limits just inside the bounds,
and a node that reaches one rests there for as long as the equation presses it outwards.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, isfinite

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.model.phases import real_valued
from tfch_fem.parallel import Communicator

_MARGIN = 1e-6  # of the gap between the phases
BLOCKED = 1e-3  # an update that must be cut to less than this share makes no progress


@dataclass(frozen=True)
class Bounds:
    low: float
    high: float
    wells: tuple[float, float]

    def contain(self, phi: Array) -> bool:
        return bool(np.all((self.low < phi) & (phi < self.high)))

    def limits(self, old: Array) -> tuple[Array, Array]:
        """For each node. One that starts beyond them may stay there."""
        gap, rooms = self.wells[1] - self.wells[0], self._rooms
        below, above = (min(_MARGIN * gap, 1e-3 * room) for room in rooms)
        return np.minimum(self.low + below, old), np.maximum(self.high - above, old)

    def typical(self, phi: Array) -> Array:
        """Away from the bounds, where one node's curvature would swamp the mean of all."""
        (below, above), (low, high) = self._rooms, self.wells
        return phi.clip(low - 0.9 * below, high + 0.9 * above)

    def room(self, phi: Array) -> Array:
        """The distance to the nearer bound, but at most the gap between the phases."""
        return np.minimum(phi - self.low, self.high - phi).clip(max=self.wells[1] - self.wells[0])

    def first_guess(self, old: Array, jump: Array) -> Array:
        """`jump`, cut at each node that it would take most of the way to a limit."""
        lowest, highest = self.limits(old)
        return jump.clip(0.9 * (lowest - old), 0.9 * (highest - old))

    def share(self, phi: Array, change: Array, comm: Communicator) -> float:
        """Of `change`, at most 1, that keeps φ inside. It is 0 if next to none does."""
        reach = np.max(change / np.where(change > 0, self.high - phi, self.low - phi), initial=0.0)
        # One more cut could round φ to the bound itself.
        touches = np.any(self.room(phi) < 1e-14 * (np.abs(phi) + self.wells[1] - self.wells[0]))
        share = 0.9 / max(0.9, *comm.allgather(inf if touches else float(reach)))
        return share if share > BLOCKED else 0.0

    def require_within_limits(self, old: Array, jump: Array, comm: Communicator) -> None:
        lowest, highest = self.limits(old)
        slack = 1e-3 * self.room(old)
        if any(
            comm.allgather(
                bool(np.any((old + jump < lowest - slack) | (old + jump > highest + slack)))
            )
        ):
            raise StepFailure("φ has reached a bound of the potential")

    def require_room_for(self, means: Array | float, before: Array | float) -> None:
        """For new means. Error control would otherwise creep towards a bound for ever."""
        gap = self.wells[1] - self.wells[0]
        below, above = (min(100 * _MARGIN * gap, room / 100) for room in self._rooms)
        lowest = np.minimum(self.low + below, before)
        highest = np.maximum(self.high - above, before)
        if np.any((means < lowest) | (means > highest)):
            raise StepFailure(
                "the mean of φ has all but reached a bound of the potential. End the run sooner, "
                "or let the supply die away, as a factor of 1 − φ² does"
            )

    @property
    def _rooms(self) -> tuple[float, float]:
        return self.wells[0] - self.low, self.high - self.wells[1]


def domain_of(function: Callable[[float], object], wells: tuple[float, float]) -> Bounds | None:
    """Where `function` stops being a real number, within a few gaps on either side of the wells."""

    density = real_valued(function)

    def is_defined(phi: float) -> bool:
        return isfinite(density(phi))

    def edge(well: float, gap: float) -> float:
        probes = (well + gap * 2.0**power for power in range(-8, 3))
        inside, outside = well, next((phi for phi in probes if not is_defined(phi)), gap * inf)
        for _ in range(70 if isfinite(outside) else 0):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if is_defined(middle) else (inside, middle)
        return outside

    low, high = edge(wells[0], wells[0] - wells[1]), edge(wells[1], wells[1] - wells[0])
    return Bounds(low, high, wells) if isfinite(low) or isfinite(high) else None
