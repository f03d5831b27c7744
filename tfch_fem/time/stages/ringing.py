"""Damps the rough data that the midpoint rule would flip to and fro on a fixed grid.

The energy feels the mean square of what flips, so the slow modes would grow at other rates. A step
that would ring is therefore solved again, fully implicitly, as in Rannacher's start of the
Crank–Nicolson scheme (Numer. Math. 43, 1984). Smooth data keep the L1+ scheme in every step.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.attempts import INSTANT, SHORTEST_STEP, Attempt, PendingStep
from tfch_fem.time.integration.integrator import Correction, Integrator
from tfch_fem.time.integration.parts import Limiter
from tfch_fem.time.integration.problem import Problem

# Ringing is damped once it exceeds this fraction of a field's root-mean-square distance from its
# mean, or of its increment's if that is greater, as it is for a field that starts uniform. Its
# effect on the energy is of second order, so a smaller one does no harm.
_VISIBLE_FRACTION = 0.01
# Below this fraction of the field's range it is ignored, so that a uniform field is left alone.
_NEGLIGIBLE = 1e-6
# The probing step's dtᵅ is so many times smaller. A mode then counts by half if a full step would
# keep 96% of it.
_SHORTENING = 16.0
# Successive increments are compared once in so many steps. Ringing persists, so none is missed.
_INTERVAL = 4


class RingingDamper(Limiter[FieldProblem], Correction[FieldProblem]):
    """A correction that solves a step of a fixed grid fully implicitly if it would ring."""

    def constrained(self, attempt: Attempt) -> Attempt:
        """Make the step implicit if it rings under a Dirichlet condition on μ.

        Such ringing persists however short error control makes the steps.
        """
        if attempt.form or not (attempt.control and self.problem.may_jump):
            return attempt
        norms = self.problem.relative_norms(0.0)
        form = attempt.scheme.form_of_mu(lambda: True, lambda row: norms(row[None])[0] ** 2)
        return replace(attempt, form=form) if form == "implicit" else attempt

    def corrected(self, integrator: Integrator, step: PendingStep) -> PendingStep:
        recent, increment = step.scheme.recent, step.trial.increment
        if step.control or step.trial.form == "implicit" or "oscillation" in self.notices:
            return step
        if len(recent) > 1 and not step.steps % _INTERVAL:
            ringing = self._flipping_part(increment, *recent.increments[:2])
        elif not recent and self._visible_in(increment / 2, increment) is not None:
            time = step.t + INSTANT * (step.t + step.dt)
            ringing = stiff_part(self.problem, step, _SHORTENING, lambda _: time)
        else:
            return step
        if (field := self._visible_in(ringing, increment)) is None:
            return step
        if not step.scheme.always_extrapolates and (damped := self._damped(integrator, step)):
            return damped
        if recent:
            self.notices.notify_once(
                "oscillation",
                f"near t = {step.t:.6g} {self.problem.system.fields[field].label} swings by "
                f"±{self._sizes(ringing)[field]:.2g} from step to step, so the pattern may be "
                'wrong. No implicit step can damp that with extrapolation = "fixed", or if it is '
                "too long. Use shorter steps at the start, as an adaptive or a graded grid has",
            )
        return step

    def _flipping_part(self, new: Array, last: Array, first: Array) -> Array:
        """Return the amplitude in each field whose increments alternate.

        It takes three, since two of them undo each other at any turning point too.
        """
        shape = self.problem.discretisation.shape
        flips, drifts = ((new + sign * 2 * last + first).reshape(shape) for sign in (-1, 1))
        return flips / 8 * (self._sizes(flips) > 2 * self._sizes(drifts))[:, None]

    def _visible_in(self, part: Array, increment: Array) -> int | None:
        """Return the first field in which this part matters. Its mean counts against the range."""
        means, sizes = self._means_and_spreads(part)
        _, changes = self._means_and_spreads(increment)
        for field, scale in enumerate(self.problem.discretisation.scales):
            pattern = max(self.problem.spread(field), changes[field])
            visible = max(_VISIBLE_FRACTION * pattern, _NEGLIGIBLE * scale.gap)
            if sizes[field] > visible or abs(means[field]) > _VISIBLE_FRACTION * scale.gap:
                return field
        return None

    def _means_and_spreads(self, part: Array) -> tuple[Array, Array]:
        rows = part.reshape(self.problem.discretisation.shape)
        means = np.array(list(map(self.problem.discretisation.mean, rows)))
        return means, self._sizes(rows - means[:, None])

    def _damped(self, integrator: Integrator, step: PendingStep) -> PendingStep | None:
        """Return the step solved fully implicitly, or None if that fails or raises the energy.

        A long implicit step need not be convex, so it may have found a wrong solution.
        """
        problem, discretisation = self.problem, self.problem.discretisation
        scheme = step.scheme.restarted()
        try:
            damped = integrator.solve(replace(step, scheme=scheme, form="implicit", is_sudden=True))
        except StepFailure:
            return None
        if not (problem.system.is_driven or problem.forcing):
            ends = discretisation.plus(damped.trial), discretisation.plus(step.trial)
            energy, undamped = (discretisation.integrals.energy(step.end_time, u) for u in ends)
            if energy > max(problem.energy, undamped):
                return None
        return damped

    def _sizes(self, part: Array) -> Array:
        return np.sqrt(self.problem.discretisation.mean_squares(part))


def stiff_part(
    problem: Problem, step: PendingStep, shortening: float, data_time: Callable[[float], float]
) -> Array:
    """Return the amplitude of the modes that move as far in a much shorter step, and would ring.

    It compares two steps whose dtᵅ is `shortening` times less, and twice that. What the step
    resolves is proportional to dtᵅ, and cancels. `data_time` gives the time of the data for a dt.
    """

    def increment(factor: float) -> Array:
        kernel = problem.kernels.lowest(step.dt)
        dt = max(step.dt * kernel.stretch(step.dt, 1 / factor), SHORTEST_STEP)
        return problem.solve(replace(step.with_data_at(data_time(dt)), dt=dt)).increment

    try:
        return increment(2 * shortening) - increment(shortening) / 2
    except StepFailure:
        return 0 * step.trial.increment
