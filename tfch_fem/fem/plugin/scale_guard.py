"""A field whose initial value, such as 0, is no guide to the size that its errors count against."""

from contextlib import suppress

from tfch_fem.errors import StepFailure
from tfch_fem.fem.plugin.fields import DifferentiatedFields
from tfch_fem.schemes.choice import backward_euler
from tfch_fem.solvers.attempts import ErrorControl
from tfch_fem.solvers.guards.guard import Guard
from tfch_fem.solvers.integrator import Integrator


class ScaleGuard(Guard):
    def __init__(self, fields: DifferentiatedFields) -> None:
        self._fields = fields

    def before_attempt(self, integrator: Integrator, control: ErrorControl | None) -> None:
        """Rough steps over the whole run show, once, how far each field will move."""
        if not (control and self._fields.needs_foresight):
            return
        forcing, end = integrator.problem.forcing, control.end
        scheme = backward_euler(integrator.history.size)
        for time in dict.fromkeys([end, *(forcing.furthest_times(end) if forcing else ())]):
            for dt in (end, end / 100):
                with suppress(StepFailure):
                    self._fields.foresee(integrator.probe(scheme, dt, time).jump)
                    break
        self._fields.needs_foresight = False
