"""Finds the size of a field that has no known phases, for its errors to count against."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.parallel import extremes
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.attempts import Attempt, ErrorControl
from tfch_fem.time.integration.integrator import Integrator, Stage
from tfch_fem.time.schemes.choice import backward_euler


class FieldScales(Stage[FieldProblem]):
    """A stage that keeps each field's `Scale` up to date."""

    def prepare(self, integrator: Integrator, control: ErrorControl | None) -> None:
        """Estimate how far a uniform field will change, since its errors have no other scale."""
        discretisation = self.problem.discretisation
        if not (control and any(scale.is_unproven for scale in discretisation.scales)):
            return
        changes = np.zeros(discretisation.shape)
        for increment in rough_increments(integrator, control.end):
            sizes = np.nan_to_num(abs(increment), posinf=0)
            changes = np.fmax(changes, sizes.reshape(discretisation.shape))
        for scale, change, u in zip(
            discretisation.scales, changes, discretisation.values(), strict=True
        ):
            if scale.is_unproven:
                # The decay of its own rounding errors says nothing of how far the field will go.
                least, greatest = extremes(discretisation.comm, u)
                net = max(extremes(discretisation.comm, change)[1] - (greatest - least), 0.0)
                scale.foresee(net, discretisation.mean(u))

    def finish(self, integrator: Integrator) -> None:
        self.after_edit(integrator.t)

    def after_edit(self, t: float) -> None:
        discretisation = self.problem.discretisation
        if not t:
            return discretisation.find_scales()
        for scale, values in zip(discretisation.scales, discretisation.values(), strict=True):
            scale.include(*extremes(discretisation.comm, values))


def rough_increments(integrator: Integrator, end: float) -> Iterator[Array]:
    """Yield rough increments of single steps over the whole run.

    There is one for the data at the end, and one for each time at which they deviate the most.
    """
    problem, history = integrator.problem, integrator.history
    start = backward_euler(history.size), history, integrator.steps, integrator.t
    furthest = problem.forcing.furthest_times(end) if problem.forcing else []
    for time in dict.fromkeys([end, *furthest]):
        for dt in (end, end / 100):
            attempt = Attempt(*start, dt, integrator.dt, time, time, is_rough=True)
            with suppress(StepFailure):
                yield problem.solve(attempt).increment
                break
