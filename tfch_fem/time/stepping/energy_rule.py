"""The step-size rule of Zhang, Zhao and Wang (arXiv:2006.02061), based on the energy's rate."""

from dataclasses import dataclass
from math import hypot, inf, sqrt

from tfch_fem.errors import InputError, require_positive
from tfch_fem.time.integration.attempts import ControlState, Trial
from tfch_fem.time.integration.integrator import Integrator
from tfch_fem.time.stepping.controller import Retrying, require_ratio


@dataclass(frozen=True)
class EnergySteps(Retrying):
    """A controller that shortens the steps while the energy changes quickly.

    It takes dt = max(dt_min, dt_max / √(1 + β |dE/dt|²)), and caps the growth of the steps.

    Args:
        end: the final time.
        dt_min, dt_max, beta: the rule's parameters.
        warmup_steps: how many steps at the start are `dt_min`.
        max_ratio: the most that a step may grow over the one before.
        snapshots: times to hit exactly.
        stop: a condition on the diagnostics that ends the run sooner, such as "max > 0.9".
    """

    dt_min: float = 1e-4
    dt_max: float = 1e-1
    beta: float = 1e7
    warmup_steps: int = 100
    max_ratio: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(dt_min=self.dt_min, dt_max=self.dt_max)
        require_ratio(self.max_ratio)
        if self.dt_min > self.dt_max:
            raise InputError(f"dt_min = {self.dt_min} must not be above dt_max = {self.dt_max}")
        if not (self.beta >= 0 and self.warmup_steps >= 0):
            raise InputError("beta and warmup_steps must not be negative")

    def next_time(self, integrator: Integrator) -> float:
        if (energy_rate := integrator.energy_rate) is None:
            raise InputError("EnergySteps needs a solver with an energy: use AdaptiveSteps")
        dt = self.dt_min
        if integrator.steps >= max(self.warmup_steps, 1):
            dt = max(dt, self.dt_max / hypot(1, sqrt(self.beta) * energy_rate))
        dt = min(dt, self.max_ratio * integrator.dt or inf, integrator.control_state.dt or inf)
        return self._towards_next_snapshot(integrator, dt)

    def approves(self, integrator: Integrator, trial: Trial) -> bool:
        integrator.control_state = ControlState()
        return True
