"""Refinement studies in time or in space.

An error is the true one if the fields have manufactured solutions, and otherwise the difference
from the next finer run. order_table.py finds the observed orders.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise, repeat
from math import sqrt
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame, require_whole
from tfch_fem.io.case import schema, sizing
from tfch_fem.io.case.build import PetscOptions, build_solver, on_its_first_mesh, solver_options
from tfch_fem.io.case.initial import Noise
from tfch_fem.io.case.models import parameters_of, plain_system
from tfch_fem.io.case.reading import Settings, Source, changed
from tfch_fem.io.case.schedule import build_controller
from tfch_fem.io.results import reports
from tfch_fem.mesh.adapt.fineness import TOLERANCES
from tfch_fem.model.thermal import refusal
from tfch_fem.parallel import Communicator, default_ranks, on_root
from tfch_fem.plots.studies import draw_convergence
from tfch_fem.spectral.solver import SpectralSolver
from tfch_fem.studies.common_grid import first_run, new_solver_like, noise_of
from tfch_fem.studies.order_table import OrderTable
from tfch_fem.studies.progress import Reporter
from tfch_fem.studies.running import Folder, NamedCase, default_folder, read_case
from tfch_fem.support.workers.placement import on_suitable_ranks
from tfch_fem.time.schemes.choice import order_of_convergence
from tfch_fem.time.solvers.phase_field import PhaseFieldSolver
from tfch_fem.time.stepping.grids import GivenSteps

_TABLE, _LATEX, _PICTURE = "converge.csv", "converge.tex", "converge.png"
_STALLED_ORDER = 0.5  # no scheme and no element converges this slowly on a smooth solution


def converge(
    case: Source | NamedCase,
    folder: Folder | None = None,
    settings: Settings = None,
    force: bool = False,
    *,
    refine: Literal["time", "space"] = "time",
    levels: int = 3,
    solver_parameters: PetscOptions = None,
    comm: Communicator | None = None,
    progress: bool = True,
) -> dict[str, Array]:
    """Make a refinement table, as `tfch converge` does, and return an array for each column.

    Each row's error is taken at the end. It is the true L² error if all fields have manufactured
    solutions, and otherwise the root-mean-square difference from the next finer run. Of several
    fields, the largest counts. The case's own columns get their differences and orders too.

    Args:
        force: replace an earlier table in the folder.
        refine: "time" halves the steps at each level, and "space" the cells.
        levels: the number of rows. Differences need one more run.
        progress: show a progress bar, and print the table.
        case, folder, settings, solver_parameters, comm: as for `run_case`.
    """
    if refine not in ("time", "space"):
        raise InputError(f"refine must be 'time' or 'space', not {refine!r}")
    require_whole(1, levels=levels)
    comm = default_ranks() if comm is None else comm
    named = read_case(case, settings, comm)
    path = default_folder(named.source, folder, f"-converge-{refine}")

    def work(ranks: Communicator) -> dict[str, Array]:
        with reports.reserved(path, (_TABLE, _LATEX, _PICTURE), force, ranks):
            report, in_space = Reporter(ranks, progress), refine == "space"
            return _converge(named, path, in_space, levels, solver_parameters, report)

    return on_suitable_ranks(named.case.space.method, comm, work)


class _Level(NamedTuple):
    """A finished run of a refinement study."""

    case: schema.Case
    solver: PhaseFieldSolver
    measures: dict[str, float]
    """The diagnostics at the end, and as "peak_error_u" the greatest of each true error."""


def _converge(
    named: NamedCase,
    folder: Path,
    in_space: bool,
    levels: int,
    petsc_options: PetscOptions,
    report: Reporter,
) -> dict[str, Array]:
    comm, own = report.comm, list(named.case.output.column_tables)
    with blame(named.name):
        system = plain_system(named.case)
        if system.thermal:
            raise refusal(
                "a refinement study", "each level would draw other noise. Set thermal.energy = 0"
            )
        exact = [system.variables[field] for field in system.solutions]
        is_true = len(system.manufactured) == len(system.fields)
        table = OrderTable("h" if in_space else "dt", exact, is_true, own)
        cases = [case := on_its_first_mesh(named.case, comm)]
        needs_a_finer_run = bool(own) or not is_true
        for _ in range(levels - 1 + needs_a_finer_run):
            cases.append(changed(cases[-1], (_finer_mesh if in_space else _finer_steps)(cases[-1])))
        if finest := sizing.size_of_shape(cases[-1]):
            sizing.require_room(cases[-1], finest, comm)
        build_controller(cases[-1])  # so that too fine a grid is refused before any run
        origin = build_solver(case, comm, report, petsc_options)
        noise = noise_of(case, origin) if in_space and case.is_random else None

    def make() -> PhaseFieldSolver:
        solver = new_solver_like(origin, solver_options(case, case.space.method, petsc_options))
        solver.set_columns(case.output.column_tables, parameters_of(case))
        return solver

    runs = (
        _in_space(cases, make, noise, petsc_options, report)
        if in_space
        else _in_time(cases, make, report)
    )
    report(table.heading())
    with blame(named.name):
        for level, finer in pairwise(runs) if needs_a_finer_run else zip(runs, repeat(None)):
            table.append(_row(level, finer, table.size, exact, own))
            report(table.last_line())

    def write() -> None:
        time, columns = case.time, table.columns
        in_time = order_of_convergence(time.scheme, time.max_order, origin.problem.kernels)
        expected = case.space.degree + 1 if in_space else in_time
        reports.write_table(folder / _TABLE, columns)
        reports.write_text(folder / _LATEX, table.latex())
        draw = partial(draw_convergence, columns, table.size, expected, is_true=is_true)
        reports.write_picture(folder / _PICTURE, draw)

    on_root(comm, write)
    if is_true and table.columns["order"][-1] < _STALLED_ORDER:
        other = "steps: shorten them" if in_space else "mesh: refine it, or raise its degree"
        report(f"The error hardly falls. It may be mostly that of the {other}")
    report(f"See {folder / _TABLE}, {folder / _LATEX} and {folder / _PICTURE}")
    return {name: np.array(column) for name, column in table.columns.items()}


def _in_time(
    cases: Sequence[schema.Case], make: Callable[[], PhaseFieldSolver], report: Reporter
) -> Iterator[_Level]:
    """Yield the runs with ever shorter steps, all on the same mesh or meshes.

    On a uniform or given grid, each halves the steps that the last one took. A shorter dt would
    leave those that a snapshot or an event has cut short, and so hide their errors.
    """
    if cases[0].space.adapt:
        from tfch_fem.fem.adapting.series import on_the_same_meshes

        make = on_the_same_meshes(make)
    times: list[float] = []
    for case in cases:
        is_halved = times and isinstance(case.time, schema.Uniform | schema.Given)
        controller = GivenSteps(_with_midpoints(times)) if is_halved else build_controller(case)
        solver, peaks = make(), dict[str, float]()
        watch = partial(_raise_the_peaks, peaks, solver)
        times, _ = report.follow(solver, controller, lines=False, after_a_step=watch)
        yield _Level(case, solver, solver.measures() | peaks)


def _in_space(
    cases: Sequence[schema.Case],
    make: Callable[[], PhaseFieldSolver],
    noise: Noise | None,
    petsc_options: PetscOptions,
    report: Reporter,
) -> Iterator[_Level]:
    """Yield the runs on ever finer meshes, all with the steps of the first, which `make` gives.

    All start from its `noise`, since noise that is drawn at the nodes has no limit.
    """
    solver, grid, _ = first_run(make, build_controller(cases[0]), report, lines=False)
    yield _Level(cases[0], solver, solver.measures())
    for case in cases[1:]:
        solver = build_solver(case, report.comm, petsc_options=petsc_options, noise=noise)
        report.follow(solver, grid, lines=False)
        yield _Level(case, solver, solver.measures())


def _raise_the_peaks(peaks: dict[str, float], solver: PhaseFieldSolver) -> None:
    system = solver.problem.system
    measures = solver.measures() if system.manufactured else {}
    for name in (f"error_{system.variables[field]}" for field in system.solutions):
        peaks[f"peak_{name}"] = max(measures[name], peaks.get(f"peak_{name}", 0.0))


def _row(
    level: _Level, finer: _Level | None, size: str, exact: Sequence[str], own: Sequence[str]
) -> dict[str, float]:
    """Return a level's numbers. Without a `finer` level, all fields are `exact`."""
    case, solver, row = level
    if finer and set(solver.problem.system.names) - set(exact):
        error = _rms_difference(solver, finer.solver)
    else:
        error = max(row[f"error_{name}"] for name in exact)
    if finer:
        row = row | {f"difference_{name}": abs(row[name] - finer.measures[name]) for name in own}
    spacing = _cell_size(case, solver) if size == "h" else solver.t / solver.steps
    return row | {"steps": solver.steps, size: spacing, "error": error, "energy": solver.energy()}


def _finer_steps(case: schema.Case) -> dict[str, Any]:
    """Return the settings that halve the steps. For order 2 that quarters the tolerance."""
    if (time := case.time).stop:
        raise InputError('each level would stop at another time: add --set time.stop=""')
    if isinstance(time, schema.Given):
        return {"time.points": _with_midpoints(time.points)}
    factors = dict.fromkeys(["dt", "dt_min", "dt_max"], 0.5)
    factors |= {"tolerance": 0.25, "steps": 2, "warmup_steps": 2}
    values = time.model_dump(exclude_none=True)
    return {f"time.{key}": values[key] * factors[key] for key in factors.keys() & values.keys()}


def _with_midpoints(times: Sequence[float]) -> list[float]:
    """Return the ends of the steps of a grid from 0 in which each step is halved."""
    points = np.unique([0.0, *times])
    return np.union1d(points[1:], (points[1:] + points[:-1]) / 2).tolist()


def _finer_mesh(case: schema.Case) -> dict[str, Any]:
    """Return the settings that halve the cells. An interface's energy errs as h²ᵖ at degree p."""
    if case.space.adapt:
        finer = case.space.mesh_options["tolerance"] / 4**case.space.degree
        if finer < TOLERANCES[0]:
            raise InputError(
                f"the finest level would need a space.tolerance below {TOLERANCES[0]:g}: use fewer "
                "levels, or raise it"
            )
        return {"space.tolerance": finer}
    if isinstance(case.domain, schema.Box) and case.domain.cells:
        return {"domain.cells": [2 * count for count in case.domain.cells]}
    if isinstance(case.domain, schema.Round) and case.domain.h:
        return {"domain.h": case.domain.h / 2}
    return {"domain.refine": case.domain.refine + 1}


def _cell_size(case: schema.Case, solver: PhaseFieldSolver) -> float:
    domain = case.domain
    if case.space.adapt:
        from tfch_fem.fem.adapting.series import finest_cells

        return finest_cells(solver)
    if isinstance(domain, schema.Box):
        return domain.cell_size
    if isinstance(domain, schema.Round) and domain.h:
        return domain.h / 2**domain.refine
    from tfch_fem.fem.domain.distribution import mean_cell_size

    return mean_cell_size(solver.phi.function_space().mesh())


def _rms_difference(coarse: PhaseFieldSolver, fine: PhaseFieldSolver) -> float:
    pairs = zip(coarse.fields.values(), fine.fields.values(), strict=True)
    if isinstance(coarse, SpectralSolver) and isinstance(fine, SpectralSolver):
        nodes = fine.grid.nodes.reshape(len(fine.grid.shape), -1).T
        differences = (
            (a.ravel() if a.shape == b.shape else coarse.grid.interpolate(a, nodes)) - b.ravel()
            for a, b in pairs
        )
        return max(sqrt(np.mean(difference**2)) for difference in differences)
    from tfch_fem.fem.adapting.series import fields_on_the_mesh_of
    from tfch_fem.fem.domain.differences import l2_distance

    if fine.mesh_options:
        pairs = zip(fields_on_the_mesh_of(fine, coarse), fine.fields.values(), strict=True)
    distance = max(l2_distance(*pair, fine.discretisation.symmetry) for pair in pairs)
    return distance / sqrt(fine.volume)
