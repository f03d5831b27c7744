"""The stored past of one unknown, from which its time derivatives are evaluated.

With a kernel K, such as Caputo's t^(−α)/Γ(1−α), the derivative is

    ∂ₜᵅu(t) = ∫₀ᵗ K(t − r) u′(r) dr.

The past steps contribute a weighted sum of stored vectors, called rows. Recent steps are integrated
exactly. Older ones are folded into the exponential modes of exponentials.py, so that the cost of a
step does not grow with the number of steps. The modes serve all orders, but each tempering needs a
bank of its own.
"""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from math import fsum, inf
from typing import Any, Literal, get_args

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.kernels import Kernel, Kernels
from tfch_fem.support.threads import in_strips, weighted_sums
from tfch_fem.time.fractional.exponentials import FASTEST_RATE, Window, mean_decay, quadrature
from tfch_fem.time.fractional.integrals import KernelIntegrals, integrals_of
from tfch_fem.time.fractional.profiles import LINEAR, MAX_DEGREE, decay_moments
from tfch_fem.time.fractional.weights import time_since

HistoryKind = Literal["auto", "direct", "fast"]
WHOLE = slice(None)

# Folding rewrites every mode, so it waits for this many steps. Each of them costs a row meanwhile.
_FOLD_BATCH = 8
# A direct history allocates this many rows at once. Larger blocks need fewer BLAS calls, but leave
# more memory unused.
_DIRECT_BLOCK = 64
# Columns are folded this many at a time, so that the temporary array is small enough for a cache.
_STRIP_WIDTH = 1024
# With a tempering λ, the slow modes need cover only this multiple of 1/λ. Their polynomial then
# errs by 1e-13 at most, since exp(−λt) falls faster than its error rises.
_TEMPERED_SPAN = 4.0


@lru_cache(maxsize=8)
def _interpolation(window: Window, rates: bytes) -> Array:
    """Return the window's interpolation matrix, which is cached because it seldom changes."""
    return window.interpolation(np.frombuffer(rates))


@dataclass(frozen=True)
class Fold:
    """The record of one folding of steps into modes, which the adjoint needs.

    The new modes are `weights` times the old rows. The last few increments were kept as well.
    """

    weights: Array


class History:
    """The past of an unknown: exponential modes, then the recent increments uᵏ − uᵏ⁻¹.

    A "direct" history never folds steps into modes. The latest step is never folded, because the
    kernel is singular where it meets the next one, and the earlier increments that its profile uses
    are kept too. Without memory nothing is kept. Evaluating a derivative changes nothing, so a
    rejected step leaves no trace.

    Each row is followed by `halo` spare entries, so that it can be a distributed field's storage.
    """

    def __init__(
        self, kernels: Sequence[Kernel], size: int, kind: HistoryKind = "auto", halo: int = 0
    ) -> None:
        """Start a past that serves all these kernels. Its own weights are those of the first."""
        if kind not in get_args(HistoryKind):
            raise InputError(f"history must be 'auto', 'direct' or 'fast', not {kind!r}")
        self.kernel, self.kind, self._temperings = kernels[0], kind, Kernels(kernels).temperings
        self.clear(size, halo)

    def clear(self, size: int, halo: int) -> None:
        """Forget the past, and set the rows' size. Views of the old rows keep their values."""
        self._window: Window | None = None
        self.size, self._width = size, size + halo
        self._modes = np.empty((0, self._width))
        self._folded_time = 0.0
        self._steps: list[float] = []
        self._profiles: list[Array] = []
        self._is_linear, self._stored_count = True, 0
        # Blocks are added and never moved, so a long direct history is not copied as it grows.
        self._blocks: list[Array] = []
        self._block_rows = _DIRECT_BLOCK if self.kind == "direct" else _FOLD_BATCH + MAX_DEGREE

    def expect(self, temperings: Iterable[float]) -> None:
        """Set the temperings that the past must serve, unless it has begun."""
        if not self._steps:
            self._temperings = sorted(set(temperings))

    def for_kernel(self, kernel: Kernel) -> "History":
        """Return a view of the past for another kernel, which is valid until the next `append`."""
        if not kernel.has_memory:
            return History([kernel], self.size)
        is_bound = self._window is not None or (self._steps and self.kind != "direct")
        if is_bound and kernel.tempering not in self._temperings:
            raise InputError(
                f"tempering has changed to {kernel.tempering:g}, but the past is compressed for "
                'its first value: keep that, or start again with history = "direct"'
            )
        view = copy(self)
        view.kernel = kernel
        return view

    @property
    def integrals(self) -> KernelIntegrals:
        """The kernel's weights on the steps that are not folded, and on the next one."""
        return integrals_of(self.kernel)

    @property
    def rows(self) -> list[Array]:
        """Views of the modes, followed by views of the increments from oldest to newest."""
        return [row[: self.size] for row in self.rows_with_halos]

    @property
    def rows_with_halos(self) -> list[Array]:
        return [row for block in self._filled_blocks() for row in block]

    @property
    def bytes_per_step(self) -> int:
        """The memory by which the history grows permanently with each step."""
        return 8 * self._width if self.kind == "direct" and self._temperings else 0

    @property
    def duration(self) -> float:
        """The time that the past has lasted."""
        return self._folded_time + fsum(self._steps)

    @property
    def row_count(self) -> int:
        return len(self._modes) + self._stored_count

    def combined(self, weights: Array, part: slice = WHOLE) -> Array:
        """Return the weighted sum of the rows, restricted to the entries in `part`."""
        entries = range(self.size)[part]
        if not len(weights):
            return np.zeros(len(entries))
        return self._combine(weights, slice(entries.start, entries.stop))

    def mean_weights(self, dt: float) -> Array:
        """Return the rows' weights in the mean of ∂ₜᵅu over a next step of length `dt`."""
        if not self._steps:
            return np.zeros(0)
        if not self._is_linear:  # for a few steps after a change of scheme
            longest = self.duration + dt
            tempering = self.kernel.tempering
            fastest = FASTEST_RATE * max(1 / min(dt, self._steps[-1]), tempering)
            rates, factors = quadrature(self.kernel, longest, fastest)
            modes = self._to_modes(rates, tempering, len(self._steps))
            return factors * mean_decay(rates + tempering, dt) @ modes
        weights = np.zeros(self._stored_count)
        weights[-len(self._steps) :] = self.integrals.l1plus_weights([*self._steps, dt])[:-1]
        return self._with_modes(weights, dt, lambda rates: mean_decay(rates, dt))

    def end_weights(self, dt: float) -> Array:
        """Return the rows' weights in ∂ₜᵅu at the end of a next step of length `dt`."""
        if not self._steps:
            return np.zeros(0)
        steps = np.array(self._steps)
        weights = self._to_increments(self.integrals.moments(steps, time_since(steps) + dt))
        return self._with_modes(weights, dt, lambda rates: np.exp(-rates * dt))

    def append(self, dt: float, increment: Array, profile: Array = LINEAR) -> Fold | None:
        """Record an accepted step, and return the `Fold` if that caused one."""
        if not self._temperings:
            return None
        self._store(increment)
        self._add_step(dt, profile)
        return self._fold() if self.kind != "direct" and len(self._steps) > _FOLD_BATCH else None

    def amend(self, change: Array) -> None:
        """Add `change` to the increment of the latest step."""
        if self._temperings:
            self.rows[-1][:] += change

    def energy_factors(self) -> Array:
        """Return rows Xᵢ that factorise the memory term of the modified energy.

        In any inner product, Σ ‖Xᵢ‖² = ∫∫ K(2t − r − s) (u′(r), u′(s)) dr ds.
        """
        if not self._steps:
            return np.empty((0, self.size))
        longest = 2 * self.duration
        tempering = self.kernel.tempering
        fastest = FASTEST_RATE * max(1 / self._steps[-1], tempering)
        rates, weights = quadrature(self.kernel, longest, fastest)
        factors = np.sqrt(weights)[:, None] * self._to_modes(rates, tempering, len(self._steps))
        # Nearly all of these rows are combinations of a few dozen.
        scale = np.abs(factors).max(axis=0) + np.finfo(float).tiny
        _, singular, directions = np.linalg.svd(factors / scale, full_matrices=False)
        kept = singular > 1e-9
        return self._combine(singular[kept, None] * directions[kept] * scale)[:, : self.size]

    def numbers(self) -> dict[str, Any]:
        """Return the state apart from the rows, as plain numbers for a checkpoint."""
        window = self._window and [self._window.first, self._window.last]
        state = {"window": window, "folded_time": self._folded_time, "steps": list(self._steps)}
        if any(self._temperings):
            state["temperings"] = list(self._temperings)
        if not self._is_linear or self._stored_count > len(self._steps):
            profiles = [_unpadded(profile).tolist() for profile in self._profiles]
            state |= {"profiles": profiles, "increments": self._stored_count}
        return state

    def restore(self, state: dict[str, Any], rows: Iterable[Array]) -> None:
        """Refill an empty history from its `numbers()` and its `rows`."""
        remaining = iter(rows)
        if self._temperings and state["steps"]:
            self._temperings = state.get("temperings", [0.0])
        if state["window"] is not None:
            self._window = Window(*state["window"])
            self._modes = np.zeros((len(self._temperings) * len(self._window.rates), self._width))
            for mode in self._modes:
                mode[: self.size] = next(remaining)
        self._folded_time = state["folded_time"]
        steps = state["steps"]
        for _, increment in zip(range(state.get("increments", len(steps))), remaining, strict=True):
            self._store(increment)
        for dt, profile in zip(steps, state.get("profiles", [LINEAR] * len(steps)), strict=True):
            self._add_step(dt, np.array(profile))

    def _store(self, increment: Array) -> None:
        block, row = divmod(self._stored_count, self._block_rows)
        if block == len(self._blocks):
            self._blocks.append(np.zeros((self._block_rows, self._width)))
        self._blocks[block][row, : self.size] = increment
        self._stored_count += 1

    def _add_step(self, dt: float, profile: Array) -> None:
        padded = np.zeros((MAX_DEGREE, MAX_DEGREE))
        padded[: len(profile), : len(profile)] = profile
        self._steps.append(dt)
        self._profiles.append(padded)
        self._is_linear &= len(profile) == 1

    def _fold(self) -> Fold:
        """Fold all steps but the latest into the modes."""
        *folded, last_dt = self._steps
        last_profile = _unpadded(self._profiles[-1])
        # A step's degree is at most one more than the last one's, so these are all that it can use.
        kept = [row.copy() for row in self.rows[-len(last_profile) :]]
        folded_time = self._folded_time + fsum(folded)
        remembered = _TEMPERED_SPAN / self._temperings[0] if self._temperings[0] else inf
        window, modes = Window.covering(last_dt, min(folded_time, remembered)), self._modes
        banks = [self._to_modes(window.rates, each, len(folded)) for each in self._temperings]
        weights = np.concatenate(banks)
        if len(modes) != len(weights):
            modes = np.empty((len(weights), self._width))

        def fold_in_place(strip: slice) -> None:  # a second copy of the modes costs more
            modes[:, strip] = self._combine(weights, strip)

        in_strips(fold_in_place, self._width, _STRIP_WIDTH)
        self._modes, self._window, self._folded_time = modes, window, folded_time
        self._steps, self._profiles, self._is_linear, self._stored_count = [], [], True, 0
        del self._blocks[1:]
        for increment in kept:
            self._store(increment)
        self._add_step(last_dt, last_profile)
        return Fold(weights)

    def _with_modes(self, weights: Array, dt: float, decay: Callable[[Array], Array]) -> Array:
        """Return the modes' weights, followed by the given `weights` of the increments.

        `decay` gives the factor by which the mode of each rate decays during the next step.
        """
        if self._window is not None:
            elapsed = fsum(self._steps)
            longest = self._folded_time + elapsed + dt
            rates, factors = quadrature(self.kernel, longest, self._window.rates[-1])
            shifted = rates + self.kernel.tempering
            factors = factors * np.exp(-shifted * elapsed) * decay(shifted)
            of_bank = factors @ _interpolation(self._window, rates.tobytes())
            weights = self._joined(of_bank, self.kernel.tempering, weights)
        return weights

    def _joined(self, of_bank: Array, tempering: float, of_increments: Array) -> Array:
        """Return the weights of all rows, from those of one bank of modes and the increments."""
        banks = [of_bank if each == tempering else 0 * of_bank for each in self._temperings]
        return np.concatenate([*banks, of_increments], axis=-1)

    def _to_increments(self, moments: Array) -> Array:
        """Return the increments' weights, given those of σᵐ on the oldest unfolded steps.

        `moments` is indexed […, step, m], and σ is the local time of profiles.py.
        """
        count, first = moments.shape[-2], self._stored_count - len(self._steps)
        by_age = (moments[..., None, :] @ np.array(self._profiles[:count]))[..., 0, :]
        weights = np.zeros((*moments.shape[:-2], MAX_DEGREE + self._stored_count))
        for age in range(MAX_DEGREE):
            start = MAX_DEGREE + first - age
            weights[..., start : start + count] += by_age[..., age]
        return weights[..., MAX_DEGREE:]

    def _to_modes(self, rates: Array, tempering: float, count: int) -> Array:
        """Return the matrix from the rows to H(rates + λ) after the oldest `count` recent steps."""
        steps, column = np.array(self._steps[:count]), rates[:, None] + tempering
        later = np.exp(-column * time_since(steps))
        if self._is_linear and self._stored_count == len(self._steps):
            from_recent = np.zeros((len(rates), self._stored_count))
            from_recent[:, :count] = later * mean_decay(column, steps)
        else:
            from_recent = self._to_increments(later[..., None] * decay_moments(column * steps))
        if self._window is None:
            return from_recent
        from_modes = np.exp(-column * steps.sum()) * self._window.interpolation(rates)
        return self._joined(from_modes, tempering, from_recent)

    def _filled_blocks(self) -> list[Array]:
        count, rows = self._stored_count, self._block_rows
        return [self._modes, *(block[: count - i * rows] for i, block in enumerate(self._blocks))]

    def _combine(self, weights: Array, columns: slice = WHOLE) -> Array:
        """Return weights @ rows, by one BLAS call for each block."""
        first, *others = (block[:, columns] for block in self._filled_blocks())
        start = len(first)
        total = weighted_sums(weights[..., :start], first)
        for block in others:
            total += weighted_sums(weights[..., start : start + len(block)], block)
            start += len(block)
        return total


def _unpadded(profile: Array) -> Array:
    degree = np.count_nonzero(profile.any(axis=1))
    return profile[:degree, :degree]
