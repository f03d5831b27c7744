"""Warns of a fixed grid on which the midpoint rule flips rough data to and fro.

The energy feels the mean square of what flips, so the slow modes then grow at other rates.
"""

from math import sqrt

import numpy as np

from tfch_fem.parallel import notify
from tfch_fem.solvers.attempts import PendingStep
from tfch_fem.solvers.field_problem import FieldProblem
from tfch_fem.solvers.guards.guard import FieldGuard
from tfch_fem.solvers.integrator import Integrator

_NOTABLE = 0.05  # a root mean square, of the gap between the phases
_FIRST, _INTERVAL = 2, 8  # steps before the first look, and between two


class RingingGuard(FieldGuard):
    def __init__(self, problem: FieldProblem) -> None:
        super().__init__(problem)
        self._has_warned = False

    def check_fixed_step(self, integrator: Integrator, step: PendingStep) -> None:
        space, recent = self._space, step.attempt.scheme.recent
        if self._has_warned or not recent or integrator.steps % _INTERVAL != _FIRST:
            return
        jumps = (each.reshape(space.shape) for each in (step.trial.jump, recent.jumps[0]))
        for field, scale, new, old in zip(space.system.fields, space.scales, *jumps, strict=True):
            flip, drift = space.integrals.sizes_squared(np.array([new - old, new + old]))
            amplitude = sqrt(flip / space.integrals.volume) / 4
            if flip > 4 * drift and amplitude > _NOTABLE * scale.gap:
                self._has_warned = True
                notify(
                    space.comm,
                    f"near t = {integrator.t:.6g} {field.name if field.prefix else 'φ'} swings "
                    f"by ±{amplitude:.2g} from step to step, which L1+ does not damp, so the "
                    "pattern may be wrong. Use shorter steps at the start, as an adaptive or a "
                    'graded grid has, or scheme = "bdf"',
                )
                return
