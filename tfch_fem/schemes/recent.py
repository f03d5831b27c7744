"""The last few steps of a field."""

from collections import deque

import numpy as np

from tfch_fem.arrays import Array


class RecentSteps:
    """Lengths and jumps, from the newest back."""

    def __init__(self, depth: int, size: int) -> None:
        self.lengths: deque[float] = deque(maxlen=depth)
        self._ring, self._newest = np.zeros((depth, size)), 0

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def jumps(self) -> list[Array]:
        """Views, which a step outdates."""
        return [self._ring[row] for row in self._rows(len(self))]

    def append(self, dt: float, jump: Array) -> None:
        self._newest = (self._newest + 1) % len(self._ring)
        self._ring[self._newest] = jump
        self.lengths.appendleft(dt)

    def combined(self, weights: Array) -> Array:
        """Σ weights[j] jumps[j], in one pass."""
        spread = np.zeros(len(self._ring))
        spread[self._rows(len(weights))] = weights
        return spread @ self._ring

    def _rows(self, count: int) -> list[int]:
        return [(self._newest - age) % len(self._ring) for age in range(count)]
