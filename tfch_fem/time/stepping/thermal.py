"""The controller that takes the place of `AdaptiveSteps` if the fields have thermal noise.

A step that was rejected for its own draw would bias the noise. So each step's length is settled
before its draw, and the step is always taken. The steps start within the fastest mode's time, and
grow geometrically so that each mode takes up its heat before it rings, until a limiter holds them.
"""

from dataclasses import dataclass
from math import floor, inf, log, log2

from tfch_fem.errors import StepFailure
from tfch_fem.model.thermal import refusal
from tfch_fem.time.fields.field_problem import noise_of
from tfch_fem.time.integration.attempts import INSTANT, SHORTEST_STEP, ErrorControl, Trial
from tfch_fem.time.integration.integrator import Integrator
from tfch_fem.time.stepping.adaptive import AdaptiveSteps
from tfch_fem.time.stepping.controller import Controller
from tfch_fem.time.stepping.energy_rule import EnergySteps
from tfch_fem.time.stepping.stopping import Stop

# With memory, the first step's variance is a quarter off. That is forgotten if the fastest mode
# relaxes by the first fraction in it, and if it takes the second of the time to the next result.
_FIRST_RELAXATION, _FIRST_FRACTION = 0.1, 1e-3


@dataclass(frozen=True)
class ThermalSteps(AdaptiveSteps):
    """A controller that sets each step from the earlier ones, and never rejects one."""

    def prepare_to_stop(self, integrator: Integrator, stop: Stop) -> None:
        """Do nothing, since these steps have no lenient initial layer."""

    def next_time(self, integrator: Integrator) -> float:
        t, state, forcing = integrator.t, integrator.control_state, integrator.problem.forcing
        if self._stands_at_a_jump(integrator):
            return self._towards_next_snapshot(integrator, INSTANT * t, spread=1)
        if not (state.dt and integrator.scheme.recent):
            state.dt = self._first_step(integrator)
        state.dt = min(max(state.dt, INSTANT * t), self.dt_max)
        switch = forcing.next_switch(t, self.end) if forcing else inf
        return self._towards_next_snapshot(integrator, state.dt, spread=2, stop=switch)

    def error_control(self, integrator: Integrator) -> ErrorControl:
        return ErrorControl(self.tolerance, self.end, self._stands_at_a_jump(integrator))

    def approves(self, integrator: Integrator, trial: Trial) -> bool:
        """Set the next step by a whole power of one ratio, so that rounding cannot change it."""
        state = integrator.control_state
        if state.dt and not self._stands_at_a_jump(integrator):
            order = integrator.problem.kernels.highest(state.dt).order_at(state.dt)
            ratio = min(1 + integrator.scheme.reach(self.tolerance) / order, self.max_ratio)
            longest = min(integrator.longest_step(), ratio**2 * state.dt)
            state.dt *= ratio ** min(floor(log(longest / state.dt, ratio) + 0.25), 1)
        return True

    def recover(self, integrator: Integrator, dt: float, failure: StepFailure) -> None:
        raise StepFailure(
            f"step {integrator.steps + 1}, of size {dt:.3g} from t = {integrator.t:.6g}, failed: "
            f"{failure}. To retry it would bias the thermal noise: lower the steps' tolerance, or "
            "give a dt_max",
            code=failure.code,
        ) from None

    def _first_step(self, integrator: Integrator) -> float:
        """Return the step with which to start, or to start again after a jump or an edit."""
        noise = noise_of(integrator.problem)
        assert noise
        span = next(time for time in self.snapshots if time > integrator.t) - integrator.t
        dt = min(noise.fastest_time(_FIRST_RELAXATION), _FIRST_FRACTION * span)
        return 2.0 ** floor(log2(max(dt, SHORTEST_STEP)))


def suited_to_noise(controller: Controller) -> Controller:
    """Return the controller that a run with thermal noise uses for the given one."""
    if isinstance(controller, EnergySteps):
        raise refusal(
            'stepping = "energy"', "that rule would follow the fluctuations. Use adaptive steps"
        )
    if not isinstance(controller, AdaptiveSteps):
        return controller
    steps = ThermalSteps(controller.end)
    vars(steps).update(vars(controller))
    return steps
