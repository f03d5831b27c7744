"""Controls the error in the mass that a supply delivers, however small that is beside the pattern.

Errors in a field's mean neither decay nor show beside its pattern, and those of many steps add up.
So each step may err by a fraction of what it delivers, or of what a step of its length delivers on
average. The sum of the errors is then that fraction of the whole supply.
"""

from dataclasses import dataclass

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.model.system import FieldEquation
from tfch_fem.time.fields.field_problem import DOSE_FRACTION, FieldProblem
from tfch_fem.time.integration.attempts import INSTANT, Attempt, PendingStep
from tfch_fem.time.integration.parts import Limiter, P
from tfch_fem.time.schemes.scheme import Norms

# The steps after a start inherit its error. So the next may err by so many times the first
# increment, and each later one by this fraction of the allowance before, which halves in seven
# steps.
_START_ALLOWANCE = 4.0
_FADING = 0.9
# Every step may err by this fraction of a field's size, since no solve could do much better.
_LEAST_ERROR = 3e-11
# The solver's tolerance is tightened by at most this factor, so that it stays above rounding.
_MIN_SOLVE_FACTOR = 1e-6


@dataclass(frozen=True)
class _Doses:
    """The changes in the supplied means. Each is a list by mean, or 0 before the first step."""

    dose: list[float] | float = 0.0
    """The change so far."""
    greatest: list[float] | float = 0.0
    """The greatest magnitude that the change has had."""
    first: list[float] | float = 0.0
    """The change in a first step, faded by each later one."""


class SupplyLimiter(Limiter[P]):
    """Base class of the limiters of a supply. Subclasses define the means and the fields' sizes."""

    key, state = "supply", _Doses()

    def means(self, rows: Array) -> Array:
        """Return the supplied means of each row, along a last axis that replaces that of `rows`."""
        raise NotImplementedError

    def sizes(self) -> Array:
        """Return the size of each mean's field."""
        raise NotImplementedError

    def norms(self, step: PendingStep) -> Norms | None:
        if not step.tolerance:
            return None
        sizes = self._reference_sizes(step, step.trial.increment)
        return lambda rows: np.max(np.abs(self.means(rows)) / sizes, axis=-1)

    def commit(self, step: PendingStep) -> None:
        delivered, state = self.means(step.trial.increment), self.state
        dose, is_first = state.dose + delivered, bool(step.tolerance and not step.scheme.recent)
        first = np.maximum(np.multiply(_FADING, state.first), is_first * np.abs(delivered))
        greatest = np.maximum(state.greatest, np.abs(dose))
        self.state = _Doses(dose.tolist(), greatest.tolist(), first.tolist())

    def _reference_sizes(self, attempt: Attempt, increment: Array) -> Array:
        """Return what the error in each mean counts against, in a step with this increment."""
        tolerance, dt, delivered = attempt.tolerance, attempt.dt, np.abs(self.means(increment))
        greatest, first = np.array(self.state.greatest), np.array(self.state.first)
        least = _LEAST_ERROR / tolerance * self.sizes()
        least = least + DOSE_FRACTION * greatest + _START_ALLOWANCE * first / tolerance
        if not attempt.scheme.recent:  # the estimate is then the whole increment
            scaled = self.problem.kernels.lowest(dt).scaled_time
            return least + DOSE_FRACTION * delivered * scaled(self._duration(attempt)) / scaled(dt)
        usual = delivered + greatest * dt / (attempt.t + dt)
        return least + attempt.scheme.estimate_for(tolerance) / tolerance * usual

    def _duration(self, attempt: Attempt) -> float:
        """Return the time between the nearest two switches, over which a first step is judged."""
        t, end = attempt.t, attempt.run_end
        if not (forcing := self.problem.forcing):
            return end - t
        since_the_last = t - forcing.switches.between(0.0, t * (1 - 100 * INSTANT))[-1:]
        return min(end - t, forcing.next_switch(t, end) - t, *since_the_last)


class FieldSupplyLimiter(SupplyLimiter[FieldProblem]):
    """A limiter for the phase fields that have a source, a reaction or an open boundary."""

    def __init__(self, problem: FieldProblem) -> None:
        super().__init__(problem)
        self._supplied = [i for i, field in enumerate(problem.system.fields) if field.is_open]

    def means(self, rows: Array) -> Array:
        integrals = self.problem.discretisation.integrals
        parts = rows.reshape(-1, *self.problem.discretisation.shape)
        masses = [[integrals.integral(part[i]) for i in self._supplied] for part in parts]
        return np.reshape(masses, (*rows.shape[:-1], -1)) / integrals.volume

    def sizes(self) -> Array:
        return np.array([self.problem.discretisation.scales[i].size for i in self._supplied])

    def constrained(self, attempt: Attempt) -> Attempt:
        """Tighten the solve, so that it leaves no more error in a mean than the step may have."""
        problem, scheme = self.problem, attempt.scheme
        are_exact = [_has_an_exact_mass(problem.system.fields[i]) for i in self._supplied]
        if all(are_exact) or not (attempt.tolerance and scheme.recent):
            return attempt
        noise = np.where(are_exact, 0.0, list(map(problem.spread, self._supplied)))
        sizes = self._reference_sizes(attempt, scheme.recent.combined(scheme.predictor(attempt.dt)))
        return attempt.solved_within(max(1 / float(np.max(noise / sizes)), _MIN_SOLVE_FACTOR))


def _has_an_exact_mass(field: FieldEquation) -> bool:
    """Return whether a step's change of mass is known beforehand, and so is restored exactly."""
    feeds_back = any(term.changes_mass and term.feeds_back for term in field.terms)
    return field.conserved and not (field.dirichlet_potentials or feeds_back)
