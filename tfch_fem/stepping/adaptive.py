"""Steps under error control."""

from dataclasses import dataclass
from math import inf

from tfch_fem.errors import require_positive
from tfch_fem.stepping.protocol import (
    INSTANT,
    STEP_SLACK,
    ErrorControl,
    ErrorEstimate,
    Solver,
    Trial,
)
from tfch_fem.stepping.retrying import SHORTEST_STEP, Retrying, require_ratio

_SAFETY = 0.85
_START_SHARE = 0.25  # of the tolerance; the first step's error rings on through the next few
_PLATEAU = 1e9  # a first step's error that stays while dt^α falls by this much is a jump in u
_MAX_INSTANTS = 2000  # steps in a row that are above the tolerance, but cannot be shortened


@dataclass(frozen=True)
class AdaptiveSteps(Retrying):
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
        require_ratio(self.max_ratio)

    def next_time(self, solver: Solver) -> float:
        t, state = solver.t, solver.controller_state
        if solver.stands_at_a_jump(self.end):
            return self._towards_next_snapshot(t, INSTANT * t, spread=1)
        # Not from the end, so that a run which is extended later starts as an unbroken one does.
        first_guess = 1e-6 * next(time for time in self.snapshots if time > 0)
        dt = min(state.get("dt", solver.dt or first_guess), self.dt_max)
        if not solver.is_starting:
            dt = min(dt, self.max_ratio * solver.dt)
        switch = solver.next_switch(self.end)
        return self._towards_next_snapshot(t, max(dt, INSTANT * t), stop=switch)

    def error_control(self, solver: Solver) -> ErrorControl:
        is_sudden = "sudden" in solver.controller_state or solver.stands_at_a_jump(self.end)
        return ErrorControl(self.tolerance, self.end, is_sudden)

    def approves(self, solver: Solver, trial: Trial) -> bool:
        state = solver.controller_state
        state.pop("failures", None)
        if (control := self.error_control(solver)).is_sudden:
            state.pop("sudden", None)
            state.setdefault("instants", 0)
            return True
        estimate = solver.error_estimate(trial)
        error = estimate.size / self.tolerance / (_START_SHARE if solver.is_starting else 1)
        if error <= 1:
            for key in ("instants", "plateau_dt", "plateau_error"):
                state.pop(key, None)
            longest = max(solver.longest_step(trial, control), INSTANT * solver.t)
            growth = 1 if solver.is_starting else self._growth(estimate)
            state["dt"] = min(trial.dt * growth, longest)
            return trial.dt <= STEP_SLACK * longest
        if trial.dt < 1.5 * INSTANT * solver.t:
            return self._approves_instant(solver, trial.dt)
        if solver.is_starting:
            self._retry_start(solver, trial.dt, error)
        else:
            factor = _SAFETY / error ** (1 / (estimate.next_order + 1))
            state["dt"] = trial.dt * max(factor, 0.2)
        return False

    def _growth(self, estimate: ErrorEstimate) -> float:
        error = max(estimate.next_size / self.tolerance, 1e-10)
        return min(_SAFETY / error ** (1 / (estimate.next_order + 1)), estimate.max_ratio)

    def _approves_instant(self, solver: Solver, dt: float) -> bool:
        """No shorter step can be told from none. The first such step is solved again, as a jump."""
        state = solver.controller_state
        state["dt"] = dt
        if "instants" not in state:
            state["sudden"] = 1
            return False
        state["instants"] += 1
        if state["instants"] > _MAX_INSTANTS:
            self._give_up(
                solver, dt, "the solution keeps changing faster than the tolerance allows"
            )
        return True

    def _retry_start(self, solver: Solver, dt: float, error: float) -> None:
        """The first step's error falls like dt^α, once the step is short enough to show it."""
        state, order = solver.controller_state, solver.lowest_order
        if not 0.9 < error / state.get("plateau_error", inf) < 1.1:
            state["plateau_dt"], state["plateau_error"] = dt, error
        if solver.may_jump and not solver.steps and (state["plateau_dt"] / dt) ** order > _PLATEAU:
            # Far shorter steps would only spoil the conditioning, and a pressure's impulse.
            state["dt"], state["sudden"] = state.pop("plateau_dt") * 1e-3, 1
            del state["plateau_error"]
            return
        state["dt"] = dt * max((0.5 / error) ** (1 / order), 1e-30)
        if state["dt"] < SHORTEST_STEP and not solver.steps:
            self._give_up(
                solver,
                dt,
                f"even that changes the solution by more than the tolerance, at α = {order:g}. "
                "Raise the tolerance, or use a graded grid",
            )
