"""What the reference solvers share: their steps in time, and the proof that they have converged.

They use no code of the package. The steps are uniform, and are those of the convolution quadrature
of BDF2, which is of order 2 for any α.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from scipy.special import binom

from checks.cross.truth.problems import IN_TIME, NoReference

_STEPS = 60  # on the coarsest level
_LEVELS = 5
_SHARE = 0.1  # of the error that a run is allowed, by which the last two levels may differ


class Reference(ABC):
    """A discretised equation on one level of refinement. Each level halves the steps."""

    def __init__(self, alpha: float, start: np.ndarray, level: int) -> None:
        self._alpha, self.start, self._steps = alpha, start, _STEPS * 2**level

    @abstractmethod
    def newton_update(self, u: np.ndarray, weight: float, past: np.ndarray, t: float) -> np.ndarray:
        """Return what Newton's method takes from u, if ∂ₜᵅu is weight × u + past."""

    def at_end(self, end: float) -> np.ndarray:
        *_, (_, u) = self._march(end)
        return u

    def crossing(self, excess: Callable[[np.ndarray], float], end: float) -> float:
        """Return the time at which a negative measure of the field reaches 0, or infinity."""
        then, before = 0.0, excess(self.start)
        for t, u in self._march(end):
            if (now := excess(u)) >= 0:
                return then + (t - then) * before / (before - now)
            then, before = t, now
        return np.inf

    def _march(self, end: float) -> Iterator[tuple[float, np.ndarray]]:
        """Yield each step's time and field."""
        # The quadrature switches the equation on midway through its first step.
        dt, alpha, u = end / (self._steps - 0.5), self._alpha, self.start
        powers = np.arange(self._steps + 1)
        series = binom(alpha, powers) * (-1.0) ** powers
        weights = np.convolve(series, series * (1 / 3) ** powers) * (1.5 / dt) ** alpha
        changes = np.zeros((self._steps + 1, *u.shape))
        for n in range(1, self._steps + 1):
            first = 0 if alpha < 1 else max(n - 2, 0)
            past = np.tensordot(weights[n - first : 0 : -1].copy(), changes[first:n], 1)
            guess = u + changes[n - 1] - changes[n - 2] if n > 3 else u
            u = self._solve(guess, weights[0], past - weights[0] * self.start, t := (n - 0.5) * dt)
            changes[n] = u - self.start
            yield t, u

    def _solve(self, u: np.ndarray, weight: float, past: np.ndarray, t: float) -> np.ndarray:
        for _ in range(40):
            update = self.newton_update(u, weight, past, t)
            size = np.abs(update).max()
            u = u - update / max(1, size)
            if size <= 1e-6 * np.abs(u).max():
                return u
        raise NoReference("Newton's method has failed")


def converged(on_level: Callable[[int], float], allowed: float) -> float:
    """Return a result once two levels in a row agree far more closely than a run has to."""
    results = []
    for level in range(_LEVELS):
        try:
            results.append(on_level(level))
        except NoReference:
            results.append(np.nan)
        if level and abs(results[-2] / results[-1] - 1) <= _SHARE * allowed:
            return results[-1]
    raise NoReference("its levels give " + ", ".join(f"{each:.4g}" for each in results))


Solver = TypeVar("Solver", bound=Reference)


def event_time(
    on_level: Callable[[int], Solver], excess: Callable[[Solver, np.ndarray], float], guess: float
) -> float:
    """Return the converged time at which a negative measure of the field reaches 0."""

    def time_on(level: int) -> float:
        nonlocal guess
        solver = on_level(level)
        for _ in range(12):  # until most of the steps lie before the event
            try:
                time = solver.crossing(lambda u: excess(solver, u), 1.3 * guess)
            except NoReference:
                guess /= 3
                continue
            if time == np.inf:
                guess *= 2.5
            elif time < guess / 2:
                guess = time
            else:
                return (guess := time)
        raise NoReference("the event has not come")

    return converged(time_on, IN_TIME)
