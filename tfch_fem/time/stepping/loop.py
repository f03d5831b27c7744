"""The time loop, which advances any solver with any step controller."""

from collections.abc import Iterator
from dataclasses import dataclass

from tfch_fem.errors import InputError, StepFailure
from tfch_fem.notices import notify
from tfch_fem.support.interrupts import stop_if_asked, uninterrupted
from tfch_fem.time.fields.field_problem import noise_of
from tfch_fem.time.integration.attempts import ErrorControl, Trial
from tfch_fem.time.integration.integrator import Integrator
from tfch_fem.time.monitors.memory import require_room
from tfch_fem.time.solvers.interface import Solver
from tfch_fem.time.stepping.controller import Controller
from tfch_fem.time.stepping.stopping import Condition, Stop
from tfch_fem.time.stepping.thermal import suited_to_noise


@dataclass(frozen=True)
class Step:
    """The record of an accepted step: its number, end time, length and solver iterations."""

    step: int
    time: float
    dt: float
    newton_iterations: int = 0
    linear_iterations: int = 0
    rejections: int = 0
    """The number of attempts that were discarded before this one."""
    snapshot: bool = False
    """Whether `time` is one of the controller's snapshot times, or its end."""
    stopped: bool = False
    """Whether the controller's `stop` has ended the run here."""


def evolve(solver: Solver, controller: Controller) -> Iterator[Step]:
    """Advance to the controller's end, and yield a record of each accepted step.

    A KeyboardInterrupt leaves the last whole step, from which another call goes on.

    Args:
        solver: an `FEMSolver`, `SpectralSolver` or `FractionalStepper`, at any time.
        controller: chooses the steps, as `AdaptiveSteps` and `UniformSteps` do.
    """
    integrator, rejections, stop = solver.integrator, 0, checked_stop(solver, controller)
    if is_noisy := bool(noise_of(integrator.problem)):
        controller = suited_to_noise(controller)
    if stop and stop.holds_now():
        notify(
            solver.comm,
            "already-stopped",
            f"the condition to stop holds at t = {solver.t:.6g}: change it to go on",
        )
        return
    if stop and integrator.t < controller.end:
        controller.prepare_to_stop(integrator, stop)
    while integrator.t < controller.end * (1 - 1e-13):
        controller.require_unchanged()
        time, control = controller.next_time(integrator), controller.error_control(integrator)
        with uninterrupted(integrator.comm):
            if stop:
                stop.look_ahead(controller.end)
            if trial := _approved_trial(integrator, controller, time - integrator.t, control):
                stopped = bool(stop and stop.holds_after(trial, time))
                if stop and stopped and not is_noisy:  # a draw is for its whole step
                    time, trial = stop.shorten(time, control)
                integrator.accept(time, is_shown := stopped or time in controller.snapshots)
                integrator.control_state.has_stopped = stopped
        if not trial:
            rejections += 1
            stop_if_asked(integrator.comm)
            continue
        effort, rejections = (trial.newton_iterations, trial.linear_iterations, rejections), 0
        yield Step(integrator.steps, time, trial.dt, *effort, is_shown, stopped)
        if stopped:
            return


def _approved_trial(
    integrator: Integrator, controller: Controller, dt: float, control: ErrorControl | None
) -> Trial | None:
    """Attempt a step, and return its solution unless it fails, is rejected or changes the mesh."""
    try:
        integrator.prepare(control)
        trial = integrator.attempt(dt, control)
    except StepFailure as failure:
        controller.recover(integrator, dt, failure)
        return None
    if not controller.approves(integrator, trial):
        return None
    integrator.remesh()
    return trial if integrator.pending else None


def checked_stop(solver: Solver, controller: Controller) -> Stop | None:
    """Return the run's stopping condition, if it has one, once the start's events have happened.

    Raises `InputError` if the history would not fit in memory, or if the run would take no step.
    """
    integrator = solver.integrator
    integrator.take_up_events()
    require_room(integrator.history, solver.comm, controller.remaining_steps(integrator))
    if not (given := controller.stop):
        return None
    stop = Stop(Condition(given) if isinstance(given, str) else given, solver)
    stop.look_ahead(controller.end)
    if not solver.steps and stop.holds_now():
        raise InputError("stop holds at the start, so the run would take no step: change it")
    return stop
