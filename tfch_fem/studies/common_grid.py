"""Gives several runs the same initial fields and time grid, so that only their meshes differ."""

from collections.abc import Callable
from typing import Any

from tfch_fem.io.case import schema
from tfch_fem.io.case.initial import Noise
from tfch_fem.mesh.piece import Piece
from tfch_fem.mesh.sampling import sample
from tfch_fem.mesh.symmetry import symmetry_options
from tfch_fem.model.noise import SEED_STRIDE, noise_at
from tfch_fem.spectral.solver import SpectralSolver
from tfch_fem.studies.progress import Reporter
from tfch_fem.time.solvers.phase_field import PhaseFieldSolver
from tfch_fem.time.stepping.adaptive import AdaptiveSteps
from tfch_fem.time.stepping.controller import Controller
from tfch_fem.time.stepping.grids import GivenSteps, ReplayedSteps
from tfch_fem.time.stepping.initial_layer import damped_until


def new_solver_like(solver: PhaseFieldSolver, options: dict[str, Any]) -> PhaseFieldSolver:
    """Return a new solver that starts from `solver`'s current fields, on the same nodes."""
    if isinstance(solver, SpectralSolver):
        options = options | {"size": solver.grid.size, "boundary": solver.grid.boundary}
    else:
        options = options | symmetry_options(solver.discretisation.symmetry) | solver.mesh_options
    constructor: Any = type(solver)
    return constructor(solver.model, evolving_fields(solver), **options)


def evolving_fields(solver: PhaseFieldSolver) -> dict[str, Any]:
    """Return a solver's fields by their names, without the auxiliary ones that it finds."""
    return dict(zip(solver.problem.system.names, solver.discretisation.fields, strict=True))


def noise_of(case: schema.Case, solver: PhaseFieldSolver) -> Noise:
    """Return the interpolant of the noise that the case draws at this solver's nodes."""
    seeds = [each.seed + i * SEED_STRIDE for i, each in enumerate(case.initials.values())]
    if isinstance(solver, SpectralSolver):
        grid = solver.grid
        nodes = grid.nodes.reshape(len(grid.shape), -1).T
        return lambda i, x: grid.interpolate(noise_at(nodes, seeds[i]).reshape(grid.shape), x)
    from tfch_fem.fem.domain.noise import noise
    from tfch_fem.fem.domain.subdivision import Subdivision

    space = solver.phi.function_space()
    own = Subdivision(space).piece({str(seed): noise(space, seed=seed) for seed in seeds})
    whole = Piece.joined(solver.comm.allgather(own))
    mesh = whole.points, whole.cells, whole.cell_type
    return lambda i, x: sample(*mesh, whole.values[str(seeds[i])], x, is_strict=False)


def first_run(
    make: Callable[[], PhaseFieldSolver], controller: Controller, report: Reporter, lines: bool
) -> tuple[PhaseFieldSolver, GivenSteps, list[float]]:
    """Return a finished solver, the time grid for the other runs, and its energies on that."""
    solver = make()
    times, energies = report.follow(solver, controller, lines)
    if not isinstance(controller, AdaptiveSteps):
        return solver, GivenSteps(times), energies
    grid = ReplayedSteps(times, damped_until(solver.integrator.control_state))
    solver = make()  # again, since error control solves each step only to its tolerance
    return solver, grid, report.follow(solver, grid, lines=False)[1]
