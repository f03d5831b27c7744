"""Turns independent draws into the step means of a noise whose covariance is a memory kernel.

With the lower triangular matrix A of the L1+ weights, those means have the covariance A + Aᵀ. They
are made by its Cholesky factor, one row for each step. If K(t) = Σ w exp(−st), that row is

    η = Σ w m(s) h(s) + σ ξ,

where ξ is the step's own draw, and m(s) is the mean of exp(−st) over the step. The modes h(s) hold
the earlier draws. With their covariance C, and c = C w m, they move on as a Kalman filter's do:

    σ² = 2Aₙₙ − w m·c,    g = (m − d c)/σ,    h ← d h + g ξ,    C ← d C d + g gᵀ,    d = exp(−s dt).

Like the history's modes, h is smooth in s, so it is kept for a `Window` of rates that moves.
"""

from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.model.kernels import Kernel
from tfch_fem.time.fractional.exponentials import Window, mean_decay, short_sum
from tfch_fem.time.fractional.integrals import integrals_of

# The window covers this fraction of a step, since two steps in a row meet at the kernel's
# singularity. Their correlation is then right to about 1e-4.
_SHORTEST_LAG = 0.01
# So many draws are kept as they are, and then folded into the modes by one product of matrices.
_UNFOLDED = 16


class _Row(NamedTuple):
    """One step's row of the Cholesky factor, and the filter's matrices after that step."""

    of_stored: Array
    of_draw: float
    window: Window
    modes: Array
    covariance: Array


class Bath:
    """The filter for one kernel, applied to `size` independent sequences at once."""

    def __init__(self, kernel: Kernel, size: int) -> None:
        self._kernel, self._time, self._window = kernel, 0.0, Window(0, 0)
        count = len(self._window.rates)
        self._stored = np.empty((0, size))
        """Modes of an earlier step, then the draws since, and then spare rows."""
        self._modes = np.zeros((count, 0))
        """The matrix that gives the present modes from the stored rows."""
        self._covariance = np.zeros((count, count))
        self._latest: tuple[float, _Row] | None = None

    @property
    def rows(self) -> Array:
        return self._stored[: self._modes.shape[1]]

    def propose(self, dt: float, draw: Array) -> Array:
        """Return the noise's mean over a next step of length `dt`, and change nothing."""
        if not self._kernel.has_memory:
            return sqrt(2 * integrals_of(self._kernel).leading_weight(dt)) * draw
        row = self._row(dt)
        return row.of_stored @ self.rows + row.of_draw * draw

    def commit(self, dt: float, draw: Array) -> None:
        """Move on by a step that was taken with this draw."""
        if not self._kernel.has_memory:
            return
        row, count = self._row(dt), len(self.rows)
        modes = row.modes
        if count == len(self._stored):
            stored = np.empty((len(modes) + _UNFOLDED, draw.size))
            np.matmul(modes[:, :-1], self.rows, out=stored[: (count := len(modes))])
            self._stored, modes = stored, np.c_[np.eye(count), modes[:, -1]]
        self._stored[count] = draw
        self._window, self._modes, self._covariance = row.window, modes, row.covariance
        self._time, self._latest = self._time + dt, None

    def numbers(self) -> dict[str, Any]:
        """Return the state apart from the `rows`, as plain values."""
        return {
            "time": self._time,
            "window": [self._window.first, self._window.last],
            "modes": self._modes.tolist(),
            "covariance": self._covariance.tolist(),
        }

    def restore(self, numbers: dict[str, Any], rows: Any) -> None:
        self._time, self._window, self._latest = numbers["time"], Window(*numbers["window"]), None
        self._modes, self._covariance = np.array(numbers["modes"]), np.array(numbers["covariance"])
        self._stored = np.reshape(list(rows), (len(rows), self._stored.shape[1]))

    def _row(self, dt: float) -> _Row:
        if self._latest and self._latest[0] == dt:
            return self._latest[1]
        window = Window.covering(_SHORTEST_LAG * dt, self._time + dt)
        modes, covariance = self._modes, self._covariance
        if window != self._window:
            moved = self._window.interpolation(window.rates)
            modes, covariance = moved @ modes, moved @ covariance @ moved.T
        rates, weights, _ = short_sum(self._kernel, window)
        means, decays = mean_decay(rates, dt), np.exp(-rates * dt)
        explained = covariance @ (shares := weights * means)
        own = sqrt(2 * integrals_of(self._kernel).leading_weight(dt) - shares @ explained)
        gains = (means - decays * explained) / own
        covariance = np.outer(decays, decays) * covariance + np.outer(gains, gains)
        row = _Row(shares @ modes, own, window, np.c_[decays[:, None] * modes, gains], covariance)
        self._latest = dt, row
        return row
