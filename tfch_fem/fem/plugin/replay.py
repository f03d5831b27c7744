"""Recomputation of a taped time step at other values of the controls, whole or in substeps."""

from contextlib import suppress
from dataclasses import dataclass, replace

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.domain.nodes import read, write
from tfch_fem.fem.plugin.inputs import loaded
from tfch_fem.fem.plugin.stage import StageProblem, StepData, extrapolation_factor
from tfch_fem.fem.plugin.step_inputs import Perturbation, StepInputs, Timing
from tfch_fem.fem.plugin.trajectory import TapedStep, Trajectory
from tfch_fem.time.schemes.scheme import Scheme


@dataclass(frozen=True)
class Substep:
    """A step of a replay, whose start and end are given as fractions of a taped step."""

    order: int
    start: float = 0.0
    end: float = 1.0
    is_sudden: bool = False
    """Whether the solution jumps in it, so that the scheme starts afresh after it."""

    @property
    def is_whole(self) -> bool:
        return self.end - self.start == 1

    def halves(self) -> tuple["Substep", "Substep"]:
        middle = (self.start + self.end) / 2
        return replace(self, end=middle), replace(self, start=middle)

    def span(self, timing: Timing) -> tuple[float, float]:
        """Return the substep's start time and length."""
        return timing.start + self.start * timing.dt, (self.end - self.start) * timing.dt

    def times(self, timing: Timing) -> tuple[float, float]:
        """Return the times at which the data are needed: the scheme's stage, and the end."""
        start, dt = self.span(timing)
        end = min(start + dt, timing.end_time)
        return min(start + timing.scheme.stage * dt, end), end


@dataclass(frozen=True)
class SolvedSubstep:
    """A substep that has been solved but not yet accepted, and the value of u after it."""

    step: TapedStep
    new: Array


class ReplayRun:
    """A solution that is advanced through the taped steps. Its methods are collective."""

    def __init__(
        self,
        problem: StageProblem,
        trajectory: Trajectory,
        u: Array,
        perturbation: Perturbation | None = None,
        is_ahead: bool = False,
    ) -> None:
        """Start from the value `u`, perhaps with one input perturbed.

        With `is_ahead`, the blocks of `update` may not have been replayed yet, so the data are
        recomputed and not read from the tape.
        """
        self._problem, self.trajectory, self.u = problem, trajectory, u
        self._perturbation, self._is_ahead = perturbation, is_ahead

    def scheme(self, timing: Timing, substep: Substep, less: "ReplayRun | None" = None) -> Scheme:
        """Return the scheme before a substep, for this solution or its difference from `less`."""
        scheme = timing.scheme.restarted(self.u.size)
        if substep.start or not timing.starts_afresh:
            self.trajectory.recall(scheme.recent, less.trajectory if less else None)
        order, last = substep.order, self.trajectory.last
        scheme.prefer_order(min(order, len(last.formula.profile) + 1) if last else order)
        return scheme

    def solve(
        self, inputs: StepInputs, substep: Substep, time: float | None = None
    ) -> SolvedSubstep:
        """Solve a substep without accepting it. With `time`, all data are taken at that time."""
        problem, timing, trajectory = self._problem, inputs.timing, self.trajectory
        scheme, dt = self.scheme(timing, substep), substep.span(timing)[1]
        formula = scheme.formula(dt)
        stage_time, end_time = substep.times(timing) if time is None else (time, time)
        if is_as_taped := substep.is_whole and time is None and not self._is_ahead:
            boundary, data = inputs.taped_boundary_values(), loaded([inputs.old, *inputs.data])
        else:
            times = dict.fromkeys([end_time, stage_time])
            boundary = [self._boundary_values(inputs, each) for each in times]
            data = inputs.at(stage_time, self._perturbation)  # type: ignore[assignment]
        with data:
            write(problem.u, self.u)
            derivatives = trajectory.derivatives(formula, has_slopes=not self._is_ahead)
            weights = [(each.own[0], each.past) for each in derivatives]
            posed = StepData(self.u, formula.stage, weights, boundary[-1], boundary[0])
            value = self._solve(posed, timing.start)
        last_dt = trajectory.last.formula.dt if trajectory.last else timing.last_dt
        extrapolation = extrapolation_factor(formula.stage, dt, last_dt)
        increment = problem.increment(posed, value, trajectory.last_value, extrapolation)
        smooth = 0 if timing.is_sudden else len(scheme.recent) + 1
        step = TapedStep(formula, extrapolation, value, increment, smooth, derivatives)
        if not is_as_taped:
            step = replace(step, old=self.u, times=(stage_time, end_time))
        return SolvedSubstep(step, problem.end_value(self.u, increment, posed.at_end))

    def take(self, solved: SolvedSubstep, substep: Substep) -> TapedStep:
        """Accept a solved substep, and return its record."""
        self.u, step = solved.new, solved.step
        return self.trajectory.append(replace(step, smooth_steps=0) if substep.is_sudden else step)

    def data(self, inputs: StepInputs, u: Array, time: float) -> list[Array]:
        """Return the last posed step's residual at `u`, and the Dirichlet values, at this time."""
        problem = self._problem
        with inputs.at(time, self._perturbation) as bcs:
            write(problem.u, u)
            return [read(problem.assemble_residual()), problem.dirichlet_data(bcs)]

    def _boundary_values(self, inputs: StepInputs, time: float) -> Array:
        if not self._problem.bcs:
            return self._problem.dirichlet_data([])
        with inputs.at(time, self._perturbation) as bcs:
            return self._problem.dirichlet_data(bcs)

    def _solve(self, data: StepData, time: float) -> Array:
        with suppress(StepFailure):
            return self._problem.solve(data)
        try:
            return self._problem.solve_with_damping(data)
        except StepFailure as failure:
            raise StepFailure(
                f"a replay cannot solve the taped step from t = {time:.6g} at these values, even "
                f"with damping ({failure}): narrow the controls' bounds, or tape shorter steps"
            ) from None
