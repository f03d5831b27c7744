"""One time grid for runs whose difference should be that of their meshes alone."""

from collections.abc import Callable

from tfch_fem.solvers.phase_field import CahnHilliardSolver
from tfch_fem.stepping.adaptive import AdaptiveSteps
from tfch_fem.stepping.controller import Controller
from tfch_fem.stepping.grids import GivenSteps, ReplayedSteps
from tfch_fem.studies.progress import Reporter


def first_run(
    make: Callable[[], CahnHilliardSolver], controller: Controller, report: Reporter, lines: bool
) -> tuple[CahnHilliardSolver, GivenSteps, list[float]]:
    """A finished solver, the grid for the other runs, and the solver's energies on that grid."""
    solver = make()
    times, energies = report.follow(solver, controller, lines)
    if not isinstance(controller, AdaptiveSteps):
        return solver, GivenSteps(times), energies
    solver, grid = make(), ReplayedSteps(times)  # error control solves each step only roughly
    return solver, grid, report.follow(solver, grid, lines=False)[1]
