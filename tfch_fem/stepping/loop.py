"""The one loop."""

from collections.abc import Iterator
from dataclasses import dataclass

from tfch_fem.errors import StepFailure
from tfch_fem.interrupts import uninterrupted
from tfch_fem.solvers.interface import Solver
from tfch_fem.stepping.controller import Controller


@dataclass(frozen=True)
class Step:
    """An accepted step: its number, its end, its length, and the iterations that it took."""

    step: int
    time: float
    dt: float
    newton_iterations: int = 0
    linear_iterations: int = 0
    rejections: int = 0
    """Attempts that were thrown away before this one."""
    snapshot: bool = False
    """Whether `time` is one of the controller's snapshot times, or its end."""


def evolve(solver: Solver, controller: Controller) -> Iterator[Step]:
    """Advance to the controller's end, and yield a record of each accepted step.

    A KeyboardInterrupt leaves the last whole step, from which another call goes on.

    Args:
        solver: an `FEMSolver`, `SpectralSolver` or `FractionalStepper`, at any time.
        controller: chooses the steps, as `AdaptiveSteps` and `UniformSteps` do.
    """
    integrator = solver.integrator
    integrator.memory.require_room(controller.remaining_steps(integrator))
    rejections = 0
    while integrator.t < controller.end * (1 - 1e-13):
        controller.require_unchanged()
        time = controller.next_time(integrator)
        dt = time - integrator.t
        try:
            trial = integrator.attempt(dt, controller.error_control(integrator))
        except StepFailure as failure:
            with uninterrupted(integrator.comm):
                controller.recover(integrator, dt, failure)
            approved = False
        else:
            with uninterrupted(integrator.comm):
                if approved := controller.approves(integrator, trial):
                    integrator.accept(time)
        if approved:
            effort = trial.newton_iterations, trial.linear_iterations, rejections
            yield Step(integrator.steps, time, dt, *effort, snapshot=time in controller.snapshots)
        rejections = 0 if approved else rejections + 1
