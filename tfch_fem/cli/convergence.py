"""tfch converge."""

from collections.abc import Sequence
from math import log, nan, sqrt
from pathlib import Path
from typing import Any

import numpy as np

from tfch_fem.case import schema, sizing
from tfch_fem.case.build import build_solver, twin
from tfch_fem.case.physics import build_controller
from tfch_fem.case.reading import changed, load_case
from tfch_fem.cli.folder import make_folder, require_vacant
from tfch_fem.cli.launch import reporter, start
from tfch_fem.errors import InputError, blame
from tfch_fem.output.studies import draw_convergence, write_table
from tfch_fem.parallel import on_root
from tfch_fem.scheme.convex_splitting import ConvexSplitting
from tfch_fem.spectral.solver import SpectralSolver
from tfch_fem.stepping.grids import GivenSteps
from tfch_fem.stepping.loop import evolve

_TABLE, _PICTURE = "converge.csv", "converge.png"


def converge(
    path: Path, folder: Path, settings: Sequence[str], in_space: bool, levels: int, force: bool
) -> None:
    """Each row's error is the root-mean-square difference from the next finer run, at the end."""

    def read() -> schema.Case:
        case = load_case(path, settings)
        require_vacant(folder, (_TABLE, _PICTURE), force)
        return case

    case, comm = start(read)
    report, cases = reporter(comm), [case]
    with blame(path):
        for _ in range(levels):
            cases.append(changed(cases[-1], (_finer_mesh if in_space else _finer_steps)(cases[-1])))
        sizing.require_room_for_shape(cases[-1], comm)
        controllers = list(map(build_controller, cases))
        origin = build_solver(case, comm, report)
    on_root(comm, lambda: make_folder(folder))

    coarse = twin(origin, case)
    times = [step.time for step in evolve(coarse, controllers[0])]
    size = "h" if in_space else "dt"
    table: dict[str, list[float]] = {key: [] for key in ("steps", size, "error", "order", "energy")}
    report(f"{'steps':>8} {size:>11} {'error':>11} {'order':>6} {'energy':>18}")
    for coarse_case, fine_case, controller in zip(cases, cases[1:], controllers[1:], strict=False):
        fine = build_solver(fine_case, comm) if in_space else twin(origin, fine_case)
        for _ in evolve(fine, GivenSteps(times) if in_space else controller):
            pass
        spacing = _cell_size(coarse_case) if in_space else coarse.t / coarse.steps
        error, order = _rms_difference(coarse, fine), nan
        if table["error"] and min(error, table["error"][-1]) > 0 and spacing < table[size][-1]:
            order = log(table["error"][-1] / error) / log(table[size][-1] / spacing)
        row = coarse.steps, spacing, error, order, coarse.energy()
        for column, value in zip(table.values(), row, strict=True):
            column.append(value)
        report("{:8d} {:11.4e} {:11.4e} {:6.2f} {:18.12g}".format(*row).replace("nan", "  -"))
        coarse = fine

    def write() -> None:
        write_table(folder / _TABLE, table)
        draw_convergence(folder / _PICTURE, table, size, case.space.degree + 1 if in_space else 2)

    on_root(comm, write)
    report(f"See {folder / _TABLE} and {folder / _PICTURE}")


def _finer_steps(case: schema.Case) -> dict[str, Any]:
    time = case.time
    if isinstance(time, schema.Given):
        points = np.unique([0.0, *time.points])
        return {"time.points": np.union1d(points[1:], (points[1:] + points[:-1]) / 2).tolist()}
    factors = {
        "dt": 0.5,
        "dt_min": 0.5,
        "dt_max": 0.5,
        "tolerance": 0.25,
        "steps": 2,
        "warmup_steps": 2,
    }
    values = time.model_dump(exclude_none=True)
    return {f"time.{key}": values[key] * factors[key] for key in factors.keys() & values.keys()}


def _finer_mesh(case: schema.Case) -> dict[str, Any]:
    if case.initial.noise or "random" in (case.initial.expression or "").lower():
        raise InputError("noise has no limit as the mesh is refined: set initial.noise = 0")
    if isinstance(case.domain, schema.Box):
        return {"domain.cells": [2 * count for count in case.domain.cells]}
    if isinstance(case.domain, schema.Round):
        return {"domain.h": case.domain.h / 2}
    raise InputError(
        "a mesh in domain.file cannot be refined here: use a built-in shape, or --in time"
    )


def _cell_size(case: schema.Case) -> float:
    domain = case.domain
    if isinstance(domain, schema.Round):
        return domain.h
    assert isinstance(domain, schema.Box)
    return float(max(np.divide(domain.size, domain.cells)))


def _rms_difference(coarse: ConvexSplitting, fine: ConvexSplitting) -> float:
    if isinstance(coarse, SpectralSolver) and isinstance(fine, SpectralSolver):
        values = coarse.phi.ravel()
        if coarse.phi.shape != fine.phi.shape:
            values = coarse.grid.interpolate(
                coarse.phi, fine.grid.nodes.reshape(fine.phi.ndim, -1).T
            )
        return sqrt(np.mean((values - fine.phi.ravel()) ** 2))
    from tfch_fem.fem.differences import l2_distance

    return l2_distance(coarse.phi, fine.phi) / sqrt(fine.volume)
