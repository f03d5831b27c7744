"""The limit that a growing mode sets on the step, whichever eigenvalue search has found it.

An implicit step that is longer than a mode's growth time damps that mode, and while the mode is
small no error estimate shows it. Each search starts afresh, so only a few numbers are kept between
steps.

A mode with the eigenvalue σ grows at its kernel's `rate(σ)`, which is σ^(1/α) for a single order. A
step's span is its length in growth times.
"""

from dataclasses import dataclass
from math import inf, log
from typing import Any

from tfch_fem.time.integration.attempts import STEP_SLACK, Attempt, PendingStep
from tfch_fem.time.integration.parts import Limiter, P

MAX_WAIT = 50.0
"""The growth times after which a mode is given up. Even a rounding error shows after 37."""
LONGEST_FIXED = 1.0
"""The span beyond which a step of a fixed grid damps the mode, or flips its sign."""
STALE = 0.01
"""The root-mean-square change of a field, as a fraction of its range, that outdates a search."""
AT_REST = 1e-15
"""A change below this fraction of a field's range is a few rounding errors."""

# While a mode far below the tolerance may grow, the solver's tolerance is multiplied by this, so
# that its errors do not seed that mode.
_HIDDEN_SOLVE_FACTOR = 1e-4
# In so many growth times, a solve's rounding errors grow by 3e10 and become visible.
_FROM_ROUNDING = 24.0
# No step spans more growth times, however loose the tolerance. It keeps clear of `LONGEST_FIXED`,
# even with the slack that a solved step is given.
_MAX_SPAN = 0.6
# A pattern that changes by this fraction of its range while t grows e-fold is busy: it leaves no
# disturbance small, so error control sees them all.
_BUSY_CHANGE = 0.05


@dataclass
class GrowthEstimate:
    """The result of the last eigenvalue search, and what has happened since."""

    rate: float = 0.0
    """The reciprocal of the fastest mode's growth time."""
    valid_dt: float = 0.0
    """The longest step for which the search remains valid."""
    is_hidden: bool = False
    """Whether a mode grows that may be far below the tolerance."""
    steps: int = 0
    moved: float = 0.0
    growth: float = 0.0
    """The steps, the solution's change and the growth times since the search."""
    waited: float = 0.0
    """The growth times since the solution last changed visibly."""
    pending_change: float = 0.0
    """The solution's change since it last changed visibly."""

    def renew(self, rate: float, valid_dt: float) -> None:
        self.rate, self.valid_dt, self.steps, self.moved, self.growth = rate, valid_dt, 0, 0.0, 0.0

    def longest(self, span: float) -> float:
        """Return the step that spans so many growth times."""
        return span / self.rate if self.rate else inf


class GrowthLimiter(Limiter[P]):
    """Base class of the limiters whose state is a `GrowthEstimate`."""

    def constrained(self, attempt: Attempt) -> Attempt:
        """Tighten the solve while a mode grows that the solver's errors could swamp."""
        return attempt.solved_within(_HIDDEN_SOLVE_FACTOR) if self.state.is_hidden else attempt

    def commit(self, step: PendingStep) -> None:
        if not step.control:  # the estimate has not followed this step
            self.state = type(self.state)()

    def longest_fixed(self, estimate: Any, step: PendingStep) -> float:
        """Bring a monitor's own estimate up to date, and return its limit on a fixed step."""
        raise NotImplementedError

    def _span(self, step: PendingStep, error: float) -> float:
        """Return the growth times that one step may span, for this relative error in a rate."""
        time = 1 / self.state.rate if self.state.rate else step.dt
        order = self.problem.kernels.lowest(time).order_at(time)
        return min(step.scheme.reach(order * error), _MAX_SPAN)

    def _add_change(self, estimate: GrowthEstimate, change: float, t: float) -> None:
        """Add a step's change. Once the changes are visible, the wait for a mode begins anew."""
        estimate.pending_change += change
        if estimate.pending_change > STALE:
            if _FROM_ROUNDING < estimate.waited < MAX_WAIT:
                self.notices.notify_once(
                    "grown-from-rounding",
                    f"the change near t = {t:.6g} has had time to grow from rounding errors, so "
                    "the equation may not determine when it comes. Break the start's symmetry "
                    "with noise, or shorten an anneal that has erased the short waves",
                )
            estimate.waited = estimate.pending_change = 0.0

    def _limit(self, estimate: GrowthEstimate, span: float, dt: float, is_far: bool) -> float:
        """Return the longest step, and make the estimate the state.

        It is dropped if the step is too long and `is_far` from its start, since the end of a
        shorter one may still be stable.
        """
        if dt <= STEP_SLACK * (longest := estimate.longest(span)):
            estimate.growth += estimate.rate * dt
            estimate.waited += estimate.rate * dt
        elif is_far:
            return max(longest, dt / 4)
        self.state = estimate
        return longest


def is_busy(change: float, step: PendingStep) -> bool:
    """Return whether a step that changes a field by this fraction of its range moves it briskly."""
    return step.t > 0 and change > _BUSY_CHANGE * log(1 + step.dt / step.t)
