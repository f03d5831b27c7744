"""Keeps a step from passing over a small disturbance that the energy makes grow.

The energy's fastest growth is estimated now and then, and limits the step. That symmetric
eigenvalue problem costs a few steps' work, which is far less than the general search of
disturbance.py. Growth is measured as the eigenvalue σ of a mode of the kernel with the highest
order α. For a plain power law, its rate is σ^(1/α).
"""

from dataclasses import dataclass, replace
from math import exp, inf, log, sqrt
from operator import lt

from tfch_fem.arrays import Array
from tfch_fem.model.kernels import rising_root
from tfch_fem.notices import notify
from tfch_fem.time.eigenvalues.growth import Growth
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.fields.growth_bounds import growth_bounds
from tfch_fem.time.fields.linearised_fields import energy_growth, relative_changes
from tfch_fem.time.integration.attempts import Attempt, PendingStep
from tfch_fem.time.limiters import growth
from tfch_fem.time.limiters.growth import AT_REST, LONGEST_FIXED, MAX_WAIT, STALE

# The relative error in the rate, and so in an event's time, may be so many times α times the
# tolerance. That is a few tenths of a percent by default.
_RATE_ERROR = 3.0
# An estimate is reused until dtᵅ has grown by this factor. A larger one means fewer searches, but
# each must then resolve slower modes.
_REUSE_FACTOR = 4.0
# Modes whose σ is so many times too small to limit the step are sought too, since the errors of a
# loose solve would seed them.
_SLOW_MARGIN = 16.0
# If the fields have changed by less than this fraction of their range between two searches, they
# are at rest, and the next search is made for the whole run.
_STILL = 1e-6
# The caps on LOBPCG's iterations. The first is only a safeguard, since a search ends once it
# settles. A rough rate will do if an adaptive mesh seeds all modes, and a rougher one in a busy
# pattern.
_ITERATIONS, _SEEDED_ITERATIONS, _BUSY_ITERATIONS = 300, 30, 8
# A busy pattern is searched once in so many steps, which makes the cost negligible.
_BUSY_INTERVAL = 50
# A hidden mode is sought again after so many growth times, in which it grows twentyfold.
_REFRESH = 3.0
# A fixed grid is reported once extrapolation takes this fraction of a mode's rate.
_SLOWED = 0.25
# With unlike kernels, at most so many searches are made, each weighted for the last one's rate.
_RETUNINGS = 3


@dataclass
class _EnergyEstimate(growth.GrowthEstimate):
    inertia: float = 0.0
    """The relative error that extrapolation makes in the rate, for a step of one growth time."""


class InstabilityLimiter(growth.GrowthLimiter[FieldProblem]):
    """A limiter that keeps each step within a fraction of the energy's fastest growth time."""

    key, state = "instability", _EnergyEstimate()

    def __init__(self, problem: FieldProblem) -> None:
        super().__init__(problem)
        self._kernel = problem.kernels.highest()
        self._changes = problem.discretisation.energy_changes
        self._concavity = 0.0
        if (split := problem.system.split) and split.has_phases:
            self._concavity = abs(float(split.concave_curvature(sum(split.wells) / 2)))

    def constrained(self, attempt: Attempt) -> Attempt:
        """Tighten the solve for a hidden mode, unless an adaptive mesh seeds every mode anyway."""
        return attempt if self.problem.discretisation.disturbance else super().constrained(attempt)

    def longest(self, step: PendingStep) -> float:
        if step.is_linearised:
            self.state = _EnergyEstimate()
            return inf
        estimate, span = replace(self.state), self._span(step, _RATE_ERROR * step.tolerance)
        move, variation = relative_changes(self.problem.discretisation, step.trial.increment)
        self._add_change(estimate, variation, step.t)
        if estimate.waited < MAX_WAIT:
            # Extrapolation slows a visible motion too, and error control does not see that.
            is_busy = growth.is_busy(variation, step) and not step.scheme.always_extrapolates
            is_busy |= bool(self.problem.noise)
            self._update(estimate, step, step.run_end, span, move, is_busy)
        if step.scheme.always_extrapolates:  # the midpoint rule's own error is a 12th
            span /= sqrt(1 + 12 * estimate.inertia)
        is_at_rest = variation < AT_REST and estimate.rate * step.dt > span / _REUSE_FACTOR
        if is_at_rest or (estimate.rate and estimate.waited >= MAX_WAIT - 1):
            if not self.problem.system.feedbacks:  # they may hold the mode back
                notify(
                    self.problem.comm,
                    "unseen-instability",
                    f"at t = {step.t:.6g} the field is unstable: a disturbance would grow e-fold "
                    f"in {1 / estimate.rate:.2g}, but none has shown. To see it grow, add noise to "
                    "the initial field",
                )
            estimate = _EnergyEstimate(waited=MAX_WAIT)
        return self._limit(estimate, span, step.dt, move > STALE)

    def longest_fixed(self, estimate: _EnergyEstimate, step: PendingStep) -> float:
        if self.problem.system.interface and self._is_short(step, LONGEST_FIXED):
            return inf
        move, variation = relative_changes(self.problem.discretisation, step.trial.increment)
        if variation < AT_REST:
            return inf
        end, is_busy = step.t + _REUSE_FACTOR * step.dt, growth.is_busy(variation, step)
        self._update(estimate, step, end, LONGEST_FIXED, move, is_busy)

        def limit(found: _EnergyEstimate) -> float:
            slowing = (step.trial.form == "split") * found.inertia / _SLOWED
            return found.longest(LONGEST_FIXED / sqrt(max(1.0, slowing)))

        if step.dt <= (longest := limit(estimate)):
            return longest
        # The step has damped the mode, which may have been faster at its start.
        at_start = self._search(step, [0.0], self._kernel.symbol(estimate.rate), _ITERATIONS)[1]
        estimate.rate = max(estimate.rate, at_start.rate)
        return min(longest, limit(at_start))

    def _update(
        self,
        estimate: _EnergyEstimate,
        step: PendingStep,
        end: float,
        span: float,
        move: float,
        is_busy: bool,
    ) -> None:
        """Add the step to the estimate, and search again if that is no longer valid."""
        discretisation, is_far = self.problem.discretisation, move >= 10 * STALE
        estimate.steps += 1
        estimate.moved += move
        is_outdated = estimate.moved > STALE or self._changes != discretisation.energy_changes
        self._changes = discretisation.energy_changes
        is_due = step.dt > estimate.valid_dt or (estimate.is_hidden and estimate.growth > _REFRESH)
        if is_outdated and not is_due:
            is_due = not is_busy or estimate.steps > _BUSY_INTERVAL
            if not self.problem.noise:  # under noise, error control cannot take over
                estimate.rate, estimate.is_hidden = 0.0, False
        if not is_due or (discretisation.system.interface and self._is_short(step, span)):
            return
        if not (discretisation.system.interface or is_far) and self._is_short(step, span):
            estimate.rate, estimate.is_hidden = 0.0, False
            return
        valid_dt = step.dt * self._kernel.stretch(step.dt, _REUSE_FACTOR)
        if is_busy:
            valid_dt = max(valid_dt, estimate.valid_dt)
        elif estimate.valid_dt and estimate.moved < _STILL and not is_outdated:
            valid_dt = max(valid_dt, end)
        margin = 1 if is_busy or discretisation.disturbance else _SLOW_MARGIN
        threshold = self._kernel.symbol(span / valid_dt) / margin
        iterations = _SEEDED_ITERATIONS if discretisation.disturbance else _ITERATIONS
        iterations = _BUSY_ITERATIONS if is_busy else iterations
        # A step that moves far may pass right through the unstable states.
        fractions = [0.0, 0.5, 1.0] if is_far else [1.0]
        sigma, found = self._search(step, fractions, threshold, iterations)
        estimate.renew(found.rate, valid_dt)
        # A loose solve would seed a mode long before it limits the step.
        will_grow = bool(sigma > threshold or found.rate * end > 1)
        estimate.inertia, estimate.is_hidden = found.inertia, will_grow and not is_busy

    def _search(
        self, step: PendingStep, fractions: list[float], threshold: float, iterations: int
    ) -> tuple[float, _EnergyEstimate]:
        """Return the greatest σ at these fractions of the step, and its rate and inertia."""
        discretisation = self.problem.discretisation
        u, increment = discretisation.values(), step.trial.increment.reshape(discretisation.shape)
        sigma, drive = max(
            self._fastest(u + part * increment, step.t + part * step.dt, threshold, iterations)
            for part in fractions
        )
        # Extrapolation misses half a second difference. A slow mode's drive is far below F₋″.
        inertia = self._concavity / (2 * drive) if drive else 0.0
        return sigma, _EnergyEstimate(self._kernel.rate(sigma), inertia=inertia)

    def _fastest(self, u: Array, time: float, threshold: float, iterations: int) -> Growth:
        """Return the fastest growth of these fields, with each kernel's inertia at that rate."""
        discretisation, fastest = self.problem.discretisation, Growth(0.0, 0.0)
        for _ in range(_RETUNINGS):
            found, parts = energy_growth(discretisation, u, time, threshold, iterations)
            if self.problem.kernels.are_alike:
                return found
            if found.sigma:
                sigma = self._consistent(parts * threshold / found.sigma, threshold)
                fastest = max(fastest, found._replace(sigma=sigma))
            if fastest.sigma < 2 * threshold:
                break
            threshold = fastest.sigma
        return fastest

    def _consistent(self, shares: Array, threshold: float) -> float:
        """Return the σ at whose rate a mode's inertia balances its drive.

        `shares` are the fields' parts of that inertia at the rate of `threshold`, over the drive.
        """
        from scipy.special import logsumexp  # slow to import

        kernels, start = self.problem.kernels, self._kernel.log_rate(log(threshold))

        def excess(log_rate: float) -> float:
            gains = [each.log_symbol(log_rate) - each.log_symbol(start) for each in kernels]
            return float(logsumexp(gains, b=shares))

        log_rate = rising_root(excess, start, min(each.orders[0] for each in kernels))
        return exp(min(self._kernel.log_symbol(log_rate), log(threshold) + 200))

    def _is_short(self, step: PendingStep, span: float) -> bool:
        """Return whether a priori bounds show that no mode is too fast for the step.

        With a known interface they hold for all fields, and otherwise for those at the step's end.
        """
        discretisation, system = self.problem.discretisation, self.problem.system
        u = discretisation.values() if system.interface else discretisation.plus(step.trial)
        bounds = growth_bounds(discretisation, u)
        limits = (kernel.symbol(span / step.dt) for kernel in self.problem.kernels)
        return bounds is not None and all(map(lt, bounds, limits))
