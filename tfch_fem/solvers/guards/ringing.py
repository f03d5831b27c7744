"""Warns of a fixed grid on which the midpoint rule flips rough data to and fro.

The energy feels the mean square of what flips, so the slow modes then grow at other rates. Less
than that may still spoil a faint pattern.
"""

from collections.abc import Iterator
from math import sqrt

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.parallel import notify
from tfch_fem.solvers.attempts import PendingStep
from tfch_fem.solvers.field_problem import FieldProblem
from tfch_fem.solvers.guards.guard import FieldGuard
from tfch_fem.solvers.integrator import Integrator

# Root mean squares, as shares of the gap between the phases:
_NOTABLE = 0.05
_NEGLIGIBLE = 1e-3
_VISIBLE = 0.03  # of a field's distance from its mean
_FIRST, _INTERVAL = 2, 8  # steps before the first look, and between two


class RingingGuard(FieldGuard):
    def __init__(self, problem: FieldProblem) -> None:
        super().__init__(problem)
        self._has_warned = False

    def check_fixed_step(self, integrator: Integrator, step: PendingStep) -> None:
        recent = step.attempt.scheme.recent
        if self._has_warned or not recent or integrator.steps % _INTERVAL != _FIRST:
            return
        for field, swing in self._swings(step.trial.jump, recent.jumps[0]):
            if swing > _NOTABLE * self._space.scales[field].gap:
                self._warn(integrator.t, field, swing, "the pattern may be wrong")
                return

    def check_fixed_snapshot(self, integrator: Integrator) -> None:
        space, recent = self._space, integrator.scheme.recent
        if self._has_warned or len(recent) < 2:
            return
        integrals = space.integrals
        for field, swing in self._swings(*recent.jumps[:2]):
            values = space.values()[field]
            pattern = values - integrals.integral(values) / integrals.volume
            spread = sqrt(integrals.sizes_squared(pattern[None])[0] / integrals.volume)
            if swing > max(_VISIBLE * spread, _NEGLIGIBLE * space.scales[field].gap):
                effect = f"that much of a pattern of ±{spread:.2g} is false"
                self._warn(integrator.t, field, swing, effect)
                return

    def _swings(self, new: Array, old: Array) -> Iterator[tuple[int, float]]:
        """The fields whose two jumps mostly undo each other, each with its amplitude."""
        shape, integrals = self._space.shape, self._space.integrals
        for field, (a, b) in enumerate(zip(new.reshape(shape), old.reshape(shape), strict=True)):
            flip, drift = integrals.sizes_squared(np.array([a - b, a + b]))
            if flip > 4 * drift:
                yield field, sqrt(flip / integrals.volume) / 4

    def _warn(self, t: float, index: int, swing: float, effect: str) -> None:
        self._has_warned, field = True, self._space.system.fields[index]
        notify(
            self._space.comm,
            f"near t = {t:.6g} {field.name if field.prefix else 'φ'} swings by ±{swing:.2g} from "
            f"step to step, which L1+ does not damp, so {effect}. Use shorter steps at the start, "
            'as an adaptive or a graded grid has, or scheme = "bdf"',
        )
