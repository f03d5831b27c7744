"""The one loop."""

from collections.abc import Iterator

from tfch_fem.errors import StepFailure
from tfch_fem.stepping.protocol import Controller, Solver
from tfch_fem.stepping.records import Step


def evolve(solver: Solver, controller: Controller) -> Iterator[Step]:
    """Advance `solver` from where it stands to `controller.end`, yielding each accepted step."""
    solver.reserve(controller.remaining_steps(solver))
    rejections = 0
    while solver.t < controller.end * (1 - 1e-13):
        time = controller.next_time(solver)
        dt = time - solver.t
        try:
            trial = solver.attempt(dt)
        except StepFailure as failure:
            controller.recover(solver, dt, failure)
        else:
            if controller.approves(solver, trial):
                solver.accept(trial, time)
                yield Step(
                    solver.steps,
                    time,
                    dt,
                    trial.newton_iterations,
                    trial.linear_iterations,
                    rejections,
                    snapshot=time in controller.snapshots,
                )
                rejections = 0
                continue
        rejections += 1
