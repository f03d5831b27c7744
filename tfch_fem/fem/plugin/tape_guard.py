"""Puts each accepted step on firedrake.adjoint's tape, and refuses what the tape would not see."""

from functools import partial

from pyadjoint import annotate_tape

from tfch_fem.fem.plugin.form_problem import FormProblem, FormTrial
from tfch_fem.fem.plugin.taping import Taping
from tfch_fem.fem.plugin.trajectory import TapedStep, Trajectory
from tfch_fem.solvers.attempts import ErrorControl, PendingStep
from tfch_fem.solvers.guards.guard import Guard
from tfch_fem.solvers.integrator import Integrator


class TapeGuard(Guard):
    def __init__(self, problem: FormProblem) -> None:
        self._problem = problem
        self._taping: Taping | None = None

    def before_edit(self) -> None:
        if annotate_tape() and self._taping and self._taping.is_current:
            self._taping.require_unedited(was_written=True)

    def before_attempt(self, integrator: Integrator, control: ErrorControl | None) -> None:
        if annotate_tape() and self._taping and self._taping.is_current:
            self._taping.require_unbroken(integrator.steps)

    def before_accept(self, integrator: Integrator, step: PendingStep) -> None:
        if not annotate_tape():
            return
        problem, attempt, trial = self._problem, step.attempt, step.trial
        assert isinstance(trial, FormTrial)
        if not (self._taping and self._taping.is_current):
            start = Trajectory(integrator.history, integrator.scheme.recent, problem.stage_value)
            self._taping = Taping(problem.stage, start, integrator.steps)
        formula = attempt.scheme.formula(trial.dt)
        times = dict.fromkeys([attempt.end_time, attempt.stage_time])
        self._taping.add(
            TapedStep(formula, trial.onwards, trial.stage_value, trial.jump),
            [partial(problem.set_time, time) for time in times],
        )

    def after_accept(self, integrator: Integrator) -> None:
        if annotate_tape() and self._taping:
            self._taping.close_the_step()
            self._problem.set_time(integrator.t)  # so the tape knows the data that the user sees
