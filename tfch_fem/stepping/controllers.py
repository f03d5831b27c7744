"""Steps that are chosen as the run goes."""

from dataclasses import dataclass
from math import hypot, inf, sqrt

from tfch_fem.errors import InputError, StepFailure, require_positive
from tfch_fem.stepping.protocol import Controller, Solver, Trial

_SHORTEST_STEP = 1e-250  # far enough from underflow for the weights
_SAFETY = 0.85
_START_SHARE = 0.25  # of the tolerance; the first step's error rings on through the next few


@dataclass(frozen=True)
class _Retrying(Controller):
    def recover(self, solver: Solver, dt: float, failure: StepFailure) -> None:
        self._retry(solver, dt / 4 if solver.steps else dt / 100, str(failure))
        failures = solver.controller_state["failures"] = (
            solver.controller_state.get("failures", 0) + 1
        )
        if failures >= 30:
            self._give_up(solver, dt, str(failure))

    def _retry(self, solver: Solver, dt: float, reason: str) -> None:
        if dt < max(1e-13 * solver.t, _SHORTEST_STEP):
            self._give_up(solver, dt, reason)
        solver.controller_state["dt"] = dt

    def _give_up(self, solver: Solver, dt: float, reason: str) -> None:
        solver.controller_state.clear()
        raise StepFailure(
            f"no step from t = {solver.t:.6g} succeeds, down to a size of {dt:.3g}: {reason}"
        ) from None


def _require_ratio(max_ratio: float) -> None:
    if not max_ratio > 1:
        raise InputError(f"max_ratio must be above 1, not {max_ratio}")


@dataclass(frozen=True)
class AdaptiveSteps(_Retrying):
    """Steps under error control.

    Args:
        end: the final time.
        tolerance: the bound on each step's estimated error, relative to the solution's size.
        dt_max: the longest step.
        max_ratio: the most that a step may grow over the one before.
        snapshots: times to hit exactly.
    """

    tolerance: float = 1e-3
    dt_max: float = inf
    max_ratio: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(tolerance=self.tolerance, dt_max=min(self.dt_max, self.end))
        _require_ratio(self.max_ratio)

    def next_time(self, solver: Solver) -> float:
        # Not from the end, so that a run which is extended later starts as an unbroken one does.
        first_guess = 1e-6 * next(time for time in self.snapshots if time > 0)
        dt = solver.controller_state.get("dt", solver.dt or first_guess)
        dt = min(dt, self.dt_max, self.max_ratio * solver.dt or inf)
        return self._towards_next_snapshot(solver.t, dt)

    def approves(self, solver: Solver, trial: Trial) -> bool:
        state = solver.controller_state
        state.pop("failures", None)
        error = max(solver.local_error(trial) / self.tolerance, 1e-10)
        if solver.steps == 0:
            return self._approves_start(solver, trial.dt, error / _START_SHARE)
        factor = _SAFETY / sqrt(error)
        if error > 1:
            self._retry(solver, trial.dt * max(factor, 0.2), "its error is above the tolerance")
            return False
        state["dt"] = trial.dt * factor
        return True

    def _approves_start(self, solver: Solver, dt: float, error: float) -> bool:
        if error <= 1:
            solver.controller_state["dt"] = dt
            return True
        # The first step's error falls like dt^α, once the step is short enough to show it.
        shorter = dt * max((0.5 / error) ** (1 / solver.lowest_order), 1e-30)
        self._retry(
            solver,
            shorter,
            "α is too small for its start to be resolved in floating point. "
            "Raise the tolerance, or use a graded grid",
        )
        return False


@dataclass(frozen=True)
class EnergySteps(_Retrying):
    """The paper's rule, dt = max(dt_min, dt_max / √(1 + β |dE/dt|²)), with its growth capped.

    Args:
        end: the final time.
        dt_min, dt_max, beta: the rule's parameters.
        warmup_steps: how many steps at the start are `dt_min`.
        max_ratio: the most that a step may grow over the one before.
        snapshots: times to hit exactly.
    """

    dt_min: float = 1e-4
    dt_max: float = 1e-1
    beta: float = 1e7
    warmup_steps: int = 100
    max_ratio: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(dt_min=self.dt_min, dt_max=self.dt_max)
        _require_ratio(self.max_ratio)
        if self.dt_min > self.dt_max:
            raise InputError(f"dt_min = {self.dt_min} must not be above dt_max = {self.dt_max}")
        if not (self.beta >= 0 and self.warmup_steps >= 0):
            raise InputError("beta and warmup_steps must not be negative")

    def next_time(self, solver: Solver) -> float:
        energy_rate = getattr(solver, "energy_rate", None)
        if energy_rate is None:
            raise InputError("EnergySteps needs a solver with an energy: use AdaptiveSteps")
        dt = self.dt_min
        if solver.steps >= max(self.warmup_steps, 1):
            dt = max(dt, self.dt_max / hypot(1, sqrt(self.beta) * energy_rate))
        dt = min(dt, self.max_ratio * solver.dt or inf, solver.controller_state.get("dt", inf))
        return self._towards_next_snapshot(solver.t, dt)

    def approves(self, solver: Solver, trial: Trial) -> bool:
        solver.controller_state.clear()
        return True
