"""The past of one unknown, as the L1+ formula needs it."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from math import fsum
from typing import Any, Literal, get_args

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fractional.exponentials import Window, mean_decay, quadrature
from tfch_fem.fractional.weights import l1plus_weights, time_since

HistoryKind = Literal["auto", "direct", "fast"]

# Folding rewrites every mode, so jumps wait until there is a batch of them.
_FOLD_BATCH = 8
_DIRECT_BLOCK = 64
_STRIP = 1024


@lru_cache(maxsize=8)
def _interpolation(window: Window, rates: bytes) -> Array:
    """Both change only now and then."""
    return window.interpolation(np.frombuffer(rates))


class History:
    """Exponential modes for the distant past, then the exact jumps uᵏ − uᵏ⁻¹ of the recent one.

    A "direct" history never folds jumps into modes. The latest jump is never folded, because
    the kernel is singular where it meets the next step. For α = 1 nothing is kept. Only `append`
    changes a history, so a rejected step leaves no trace.

    Each row is followed by `halo` spare entries, so that it can be a distributed field's storage.
    """

    def __init__(self, alpha: float, size: int, kind: HistoryKind = "auto", halo: int = 0) -> None:
        if kind not in get_args(HistoryKind):
            raise InputError(f"history must be 'auto', 'direct' or 'fast', not {kind!r}")
        self.alpha, self.size, self.kind = alpha, size, kind
        self._window: Window | None = None
        self._width = size + halo
        self._modes = np.empty((0, self._width))
        self._folded_time = 0.0
        self._steps: list[float] = []
        # Blocks are added and never moved, so a long direct history is not copied as it grows.
        self._blocks: list[Array] = []
        self._block_rows = _DIRECT_BLOCK if kind == "direct" else _FOLD_BATCH + 1

    @property
    def rows(self) -> list[Array]:
        """Views of the modes, then of the jumps from oldest to newest."""
        return [row[: self.size] for row in self.rows_with_halos]

    @property
    def rows_with_halos(self) -> list[Array]:
        return [row for block in self._filled_blocks() for row in block]

    @property
    def bytes_per_step(self) -> int:
        """The memory that each further step takes for good."""
        return 8 * self._width if self.kind == "direct" and self.alpha < 1 else 0

    def memory(self, dt: float) -> Array:
        """Σₖ₌₁ⁿ⁻¹ āₖ δᵏ: the past's share of the derivative over a next step of length `dt`."""
        if not self._steps:
            return np.zeros(self.size)
        weights = l1plus_weights(self.alpha, [*self._steps, dt])[:-1]
        if self._window is not None:
            gap = fsum(self._steps)
            longest = self._folded_time + gap + dt
            rates, kernel = quadrature(self.alpha, longest, self._window.rates[-1])
            kernel *= np.exp(-rates * gap) * mean_decay(rates, dt)
            weights = np.r_[kernel @ _interpolation(self._window, rates.tobytes()), weights]
        return self._combine(weights)[: self.size]

    def append(self, dt: float, jump: Array) -> None:
        if self.alpha == 1:
            return
        self._store(dt, jump)
        if self.kind != "direct" and len(self._steps) > _FOLD_BATCH:
            self._fold()

    def energy_factors(self) -> Array:
        """Rows X with Σ ‖Xᵢ‖² = ∫∫ ω(2t − r − s) (u′(r), u′(s)) dr ds, in any inner product."""
        if not self._steps:
            return np.empty((0, self.size))
        longest = 2 * (self._folded_time + fsum(self._steps))
        rates, kernel = quadrature(self.alpha, longest, 1e13 / self._steps[-1])
        factors = np.sqrt(kernel)[:, None] * self._to_modes(rates, len(self._steps))
        # Nearly all of these rows are combinations of a few dozen.
        scale = np.abs(factors).max(axis=0) + np.finfo(float).tiny
        _, singular, directions = np.linalg.svd(factors / scale, full_matrices=False)
        kept = singular > 1e-9
        return self._combine(singular[kept, None] * directions[kept] * scale)[:, : self.size]

    def state(self) -> dict[str, Any]:
        """All but the rows, as plain numbers."""
        window = self._window and [self._window.first, self._window.last]
        return {"window": window, "folded_time": self._folded_time, "steps": list(self._steps)}

    def restore(self, state: dict[str, Any], rows: Iterable[Array]) -> None:
        """Refill an empty history from `state()` and `rows`."""
        remaining = iter(rows)
        if state["window"] is not None:
            self._window = Window(*state["window"])
            self._modes = np.zeros((len(self._window.rates), self._width))
            for mode in self._modes:
                mode[: self.size] = next(remaining)
        self._folded_time = state["folded_time"]
        for dt, jump in zip(state["steps"], remaining, strict=True):
            self._store(dt, jump)

    def _store(self, dt: float, jump: Array) -> None:
        block, row = divmod(len(self._steps), self._block_rows)
        if block == len(self._blocks):
            self._blocks.append(np.zeros((self._block_rows, self._width)))
        self._blocks[block][row, : self.size] = jump
        self._steps.append(dt)

    def _fold(self) -> None:
        *folded, last_dt = self._steps
        last_jump = self.rows[-1].copy()
        folded_time = self._folded_time + fsum(folded)
        window = Window.covering(last_dt, folded_time)
        to_modes = self._to_modes(window.rates, len(folded))
        weights, modes = np.c_[to_modes, np.zeros(len(to_modes))], self._modes
        if len(modes) != len(weights):
            modes = np.empty((len(weights), self._width))
        # In place, by strips that stay in the cache: a second copy of the modes costs more.
        for start in range(0, self._width, _STRIP):
            strip = slice(start, start + _STRIP)
            modes[:, strip] = self._combine(weights, strip)
        self._modes = modes
        self._window, self._folded_time, self._steps = window, folded_time, []
        del self._blocks[1:]
        self._store(last_dt, last_jump)

    def _to_modes(self, rates: Array, jumps: int) -> Array:
        """The matrix from the modes and the first `jumps` jumps to H(rates) after those jumps."""
        steps, column = np.array(self._steps[:jumps]), rates[:, None]
        from_jumps = np.exp(-column * time_since(steps)) * mean_decay(column, steps)
        if self._window is None:
            return from_jumps
        return np.c_[np.exp(-column * steps.sum()) * self._window.interpolation(rates), from_jumps]

    def _filled_blocks(self) -> Sequence[Array]:
        count, rows = len(self._steps), self._block_rows
        return [self._modes, *(block[: count - i * rows] for i, block in enumerate(self._blocks))]

    def _combine(self, weights: Array, columns: slice = slice(None)) -> Array:
        """weights @ rows, by one BLAS call for each block."""
        first, *others = (block[:, columns] for block in self._filled_blocks())
        start = len(first)
        total = weights[..., :start] @ first
        for block in others:
            total += weights[..., start : start + len(block)] @ block
            start += len(block)
        return total
