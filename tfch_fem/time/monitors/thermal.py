"""Checks that fields with thermal noise can still have the right temperature."""

from tfch_fem.errors import RunError
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.attempts import PendingStep
from tfch_fem.time.integration.parts import Monitor

# A mode rings once a step exceeds its relaxation time by this factor. A step that also exceeds the
# time so far by it makes modes ring that have not yet taken up their heat.
_RINGING = 2.0


class TemperatureMonitor(Monitor[FieldProblem]):
    """A monitor of fluctuations that reach a logarithm's edge, and of a grid that starts coarse."""

    def check(self, step: PendingStep) -> None:
        discretisation, noise = self.problem.discretisation, self.problem.noise
        assert noise
        confinement = discretisation.confinement
        if confinement and confinement.is_dilute(discretisation.plus(step.trial)):
            raise RunError(
                f"at t = {step.t:.6g} a node has all but reached the edge of a logarithm or a root "
                "in the free energy, where thermal noise cannot be right, since it does not vanish "
                "there. Lower thermal.energy, use larger cells, or use a polynomial energy",
                code="noise-at-an-edge",
            )
        if step.control or step.dt <= _RINGING * step.t or "cold-modes" in self.notices:
            return
        if step.dt > _RINGING * (fastest := noise.fastest_time(1.0)):
            self.notices.notify_once(
                "cold-modes",
                f"a step of {step.dt:.3g} at t = {step.t:.3g} is too long for the shortest waves "
                "to take up their thermal energy, so they stay as they start for many steps. Use "
                f"adaptive steps, or a grid that grows gradually from {fastest / 10:.2g}",
            )
