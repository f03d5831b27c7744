"""Keeping several fields where their free energy is defined.

Each field has its own `Bounds`, at which a node may rest. A logarithm of several fields, such as
that of 1 − a − b, has a margin, which every change of the fields must leave positive.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.formulas.calculus import Program
from tfch_fem.model.bounds import BLOCKED, Bounds
from tfch_fem.parallel import Communicator, extremes

_KEPT = 0.1  # of a margin, by any one change
_USUAL = 0.02  # of the margin at the centre, below which a node is not typical
_EDGE = 1e-8  # of the same


@dataclass(frozen=True)
class Confinement:
    """Arrays are indexed [field, node], and all ranks make each call."""

    each: Sequence[Bounds | None]
    margins: Program | None
    centre: Array
    """Values of the fields that are well inside."""
    comm: Communicator

    def contain(self, u: Array) -> bool:
        is_inside = bool(np.isfinite(u).all()) and all(b.contain(u[i]) for i, b in self._bounded)
        is_inside &= all(bool(np.all(margin > 0)) for margin in self._margins(u))
        return all(self.comm.allgather(is_inside))

    def limits(self, old: Array) -> tuple[Array, Array]:
        lowest, highest = np.full_like(old, -np.inf), np.full_like(old, np.inf)
        for index, bounds in self._bounded:
            lowest[index], highest[index] = bounds.limits(old[index])
        return lowest, highest

    def typical(self, u: Array) -> Array:
        """Away from the edges, where one node's curvature would swamp the mean of all."""
        if self.margins:
            u = u + _USUAL * (self._closeness(u) < _USUAL) * (self.centre[:, None] - u)
        pairs = zip(self.each, u, strict=True)
        return np.array([bounds.typical(row) if bounds else row for bounds, row in pairs])

    def room(self, u: Array) -> Array:
        """How much each entry may be moved, in proportion."""
        pairs = zip(self.each, u, strict=True)
        room = np.array([b.room(row) if b else np.ones_like(row) for b, row in pairs])
        return room * self._closeness(u) if self.margins else room

    def first_guess(self, old: Array, jump: Array) -> Array:
        """`jump`, cut at each node that it would take most of the way to an edge."""
        pairs = zip(self.each, old, jump, strict=True)
        jump = np.array([b.first_guess(row, step) if b else step for b, row, step in pairs])
        return jump * self._shares(old, jump) if self.margins else jump

    def share(self, u: Array, change: Array) -> float:
        """Of `change`, at most 1, that keeps the fields inside. It is 0 if next to none does."""
        shares = [bounds.share(u[i], change[i], self.comm) for i, bounds in self._bounded]
        if self.margins:
            shares.append(extremes(self.comm, self._shares(u, change))[0])
        return min(shares) if min(shares) > BLOCKED else 0.0

    def require_within_limits(self, old: Array, jump: Array) -> None:
        for index, bounds in self._bounded:
            bounds.require_within_limits(old[index], jump[index], self.comm)

    def is_at_a_shared_edge(self, u: Array) -> bool:
        return bool(self.margins) and extremes(self.comm, self._closeness(u))[0] < _EDGE

    @property
    def _bounded(self) -> Iterator[tuple[int, Bounds]]:
        return ((index, bounds) for index, bounds in enumerate(self.each) if bounds)

    def _margins(self, u: Array) -> list[Array]:
        return self.margins(*u) if self.margins else []

    def _closeness(self, u: Array) -> Array:
        """At each node, the least of the margins over their values at the centre, up to 1."""
        pairs = zip(self._margins(u), self._margins(self.centre), strict=True)
        return np.min([margin / np.abs(usual) for margin, usual in pairs], axis=0).clip(max=1)

    def _shares(self, u: Array, change: Array) -> Array:
        pairs = zip(self._margins(u), self._margins(u + change), strict=True)
        reach = np.max([1 - after / before for before, after in pairs], axis=0)
        return (1 - _KEPT) / np.maximum(1 - _KEPT, reach)


SHARED_EDGE = (
    "the fields have reached the edge of a logarithm that several of them share, closer than "
    "numbers can tell. Start from a smoother field, or from phases that are less pure"
)
