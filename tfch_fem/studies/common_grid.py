"""One start and one time grid, for runs whose difference should be that of their meshes alone."""

from collections.abc import Callable
from typing import Any

from tfch_fem.solvers.phase_field import CahnHilliardSolver
from tfch_fem.spectral.solver import SpectralSolver
from tfch_fem.stepping.adaptive import AdaptiveSteps
from tfch_fem.stepping.controller import Controller
from tfch_fem.stepping.grids import GivenSteps, ReplayedSteps
from tfch_fem.studies.progress import Reporter


def new_solver_like(solver: CahnHilliardSolver, options: dict[str, Any]) -> CahnHilliardSolver:
    """A solver that starts from `solver`'s field, on the same nodes."""
    if isinstance(solver, SpectralSolver):
        options = options | {"size": solver.grid.size, "boundary": solver.grid.boundary}
    else:
        options = options | {"axisymmetric": solver.discretisation.axisymmetric}
    constructor: Any = type(solver)
    return constructor(solver.model, solver.phi, **options)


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
