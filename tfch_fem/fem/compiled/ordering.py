"""The order of a rank's nodes in which sparse products are quickest."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.meshing.cells import Indices

_FILL = 1.7  # a lattice may have so many times more points than there are nodes on it


@dataclass(frozen=True)
class Ordering:
    nodes: Indices | None = None
    """Firedrake's number for the node at each place, or None to keep its order."""

    def apply(self, values: NDArray) -> NDArray:
        return values if self.nodes is None else values.take(self.nodes, axis=-1)

    def undo(self, values: NDArray) -> NDArray:
        return values if self.nodes is None else values.take(self._places, axis=-1)

    def places_of(self, nodes: Indices) -> Indices:
        return nodes if self.nodes is None else self._places[nodes]

    @cached_property
    def _places(self) -> Indices:
        assert self.nodes is not None
        return np.argsort(self.nodes)


def lattice_ordering(positions: Array, degree: int) -> Ordering:
    """If the nodes form a lattice, line by line, and each place within a cell on its own.

    Successive rows of a matrix then have one stencil, on successive columns.
    """
    if not len(positions):
        return Ordering()
    rounding = 1e-9 * np.ptp(positions, axis=0).max()
    indices = [_ranks(coordinates, rounding) for coordinates in positions.T]
    if prod(int(index.max()) + 1 for index in indices) > _FILL * len(positions):
        return Ordering()
    indices.sort(key=np.max, reverse=True)  # long lines have few ends
    return Ordering(np.lexsort([*indices, *(index % degree for index in indices)]))


def _ranks(coordinates: Array, rounding: float) -> Indices:
    """For each coordinate, the number of distinct ones below it."""
    order = np.argsort(coordinates)
    ranks = np.zeros(len(order), dtype=np.int64)
    ranks[order[1:]] = np.cumsum(np.diff(coordinates[order]) > rounding)
    return ranks
