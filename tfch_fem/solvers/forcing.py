"""What a step does not see of the equation's data: a jump, or a pulse between its samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.parallel import Communicator

_ROUNDING = 1e-11  # of the data's size
_SCAN = 256  # intervals in which the switches are looked at
_BISECTIONS = 20


@dataclass(frozen=True)
class Forcing:
    """The part of an equation that depends on the time itself."""

    values: Callable[[float], Sequence[Array]]
    """This rank's share of the data at a time, in blocks that may differ in their units."""
    switches: Callable[[float], Sequence[bool]]
    """The outcomes of the comparisons in the data that depend on the time alone."""
    comm: Communicator

    def switching_times(self, end: float) -> dict[float, bool]:
        """For each change of a switch, the last time before it, and whether the data jump there."""
        times = np.union1d(np.linspace(0, end, _SCAN + 1), np.geomspace(1e-12 * end, end, 25))
        if not self.switches(end):
            return {}
        states, found = [tuple(self.switches(time)) for time in times], []
        pending = list(zip(times[:-1], times[1:], states[:-1], states[1:], strict=True))
        while pending:
            early, late, before, after = pending.pop()
            if before == after:
                continue
            if late - early <= 1e-14 * late or late < 1e-14 * end:
                found.append(float(early))
                continue
            state = tuple(self.switches(middle := (early + late) / 2))
            pending += [(early, middle, before, state), (middle, late, state, after)]
        return {t: self.jumps(t * (1 - 1e-8), t * (1 + 1e-8)) for t in sorted(found) if t > 0}

    def furthest_times(self, end: float) -> list[float]:
        """For each block of the data that changes, when it is furthest from its first value."""
        start = 1e-6 * end  # data may be singular at 0
        stops = np.array([start, *self.switching_times(end), end])
        times = np.r_[np.linspace(start, end, 33), stops, (stops[1:] + stops[:-1]) / 2]
        first = self.values(start)
        changes = np.array(
            [
                [self._norms((a - b)[None])[0] for a, b in zip(self.values(t), first, strict=True)]
                for t in times
            ]
        )
        return [float(times[block.argmax()]) for block in changes.T if block.max() > 0]

    def unresolved_time(self, start: float, dt: float, spacing: float) -> float | None:
        """Where the data stray furthest from a smooth curve over the step, if they do."""
        count = 2 if dt <= 2 * spacing else max(ceil(dt / spacing), 6)
        order, share = (2, 0.5) if count == 2 else (6, 0.02)
        times = start + dt * np.linspace(0, 1, count + 1)
        worst, excess = None, 1.0
        for samples in map(np.array, zip(*map(self.values, times), strict=True)):
            changes = self._norms(samples - samples[0])
            smooth = share * changes.max() + _ROUNDING * self._norms(samples[:1])[0]
            roughness = self._norms(np.diff(samples, order, axis=0)).max()
            if roughness > excess * smooth:
                worst, excess = float(times[changes.argmax()]), roughness / smooth
        return worst

    def jumps(self, start: float, end: float) -> bool:
        """Whether much of the data's change over this time comes in an instant."""
        first, last = self.values(start), self.values(end)
        return any(
            self._jumps(block, start, end, a, b)
            for block, (a, b) in enumerate(zip(first, last, strict=True))
        )

    def _jumps(self, block: int, start: float, end: float, first: Array, last: Array) -> bool:
        change, size = self._norms(np.array([last - first, first]))
        if not change > _ROUNDING * size:
            return False
        for _ in range(_BISECTIONS):
            middle = self.values(time := (start + end) / 2)[block]
            early, late = self._norms(np.array([middle - first, last - middle]))
            if max(early, late) < change / 4:
                return False
            start, end, first, last = (
                (start, time, first, middle) if early > late else (time, end, middle, last)
            )
        return True

    def _norms(self, rows: Array) -> Array:
        return np.max(self.comm.allgather(np.abs(rows).max(axis=1, initial=0.0)), axis=0)
