"""Compares a finite element run with a spectral reference, from one start on one time grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from pathlib import Path

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame, require_whole
from tfch_fem.io.case import schema
from tfch_fem.io.case.build import PetscOptions, build_solver, on_its_first_mesh, solver_options
from tfch_fem.io.case.models import build_model
from tfch_fem.io.case.reading import Settings, Source, changed
from tfch_fem.io.case.schedule import build_controller
from tfch_fem.io.results import reports
from tfch_fem.mesh.piece import Piece
from tfch_fem.mesh.resolution import spacing_for
from tfch_fem.model.records import system_of
from tfch_fem.model.thermal import refusal
from tfch_fem.parallel import SERIAL, Communicator, default_ranks, on_root
from tfch_fem.plots.studies import draw_comparison
from tfch_fem.spectral.grid import Grid
from tfch_fem.spectral.solver import SpectralSolver
from tfch_fem.studies.common_grid import evolving_fields, first_run, new_solver_like
from tfch_fem.studies.progress import Reporter
from tfch_fem.studies.running import Folder, NamedCase, default_folder, read_case
from tfch_fem.support.workers.placement import on_root_while_others_sleep, ranks_for
from tfch_fem.time.stepping.controller import Controller
from tfch_fem.time.stepping.grids import GivenSteps

_FIGURES, _CURVES, _PICTURE = "compare.json", "compare.csv", "compare.png"
_ADAPTIVE_KEYS = "space.adapt", "space.tolerance"


def compare(
    case: Source | NamedCase,
    folder: Folder | None = None,
    settings: Settings = None,
    force: bool = False,
    *,
    reference_cells: int | None = None,
    solver_parameters: PetscOptions = None,
    comm: Communicator | None = None,
    progress: bool = True,
) -> dict[str, float]:
    """Run a box by both methods, as `tfch compare` does, and return the figures of compare.json.

    Args:
        force: replace an earlier comparison in the folder.
        reference_cells: spectral nodes along x. By default, as many as the elements have, or
            enough to resolve the interfaces if the mesh is adaptive.
        progress: show a progress bar, and print the result.
        case, folder, settings, solver_parameters, comm: as for `run_case`.
    """
    if reference_cells is not None:
        require_whole(2, reference_cells=reference_cells)
    comm = default_ranks() if comm is None else comm
    named = read_case(case, settings, comm)
    path, comm = default_folder(named.source, folder, "-compare"), ranks_for("fem", comm)
    with reports.reserved(path, (_FIGURES, _CURVES, _PICTURE), force, comm):
        return _compare(named, path, reference_cells, solver_parameters, Reporter(comm, progress))


def _compare(
    named: NamedCase, folder: Path, cells: int | None, petsc_options: PetscOptions, report: Reporter
) -> dict[str, float]:
    comm = report.comm
    with blame(named.name):
        if named.case.has_noise:
            raise refusal(
                "a comparison", "each method would draw other noise. Set thermal.energy = 0"
            )
        case = on_its_first_mesh(changed(named.case, {"space.method": "fem"}), comm)
        spectral_case, controller = _reference_case(case, cells), build_controller(case)
        reference = on_root_while_others_sleep(
            comm, lambda: _run_reference(spectral_case, controller, report)
        )
        initial = reference.interpolants(reference.initial)
        fem = build_solver(case, comm, report, petsc_options, initial)
    _, energies = report.follow(fem, reference.steps)

    from tfch_fem.fem.domain.differences import error_norms

    final = reference.interpolants(reference.final)
    errors = {name: error_norms(field, final[name]) for name, field in fem.fields.items()}
    l2, largest = (max(column) for column in zip(*map(errors.__getitem__, initial), strict=True))
    figures = {
        "time": fem.t,
        "steps": fem.steps,
        "l2_difference": l2,
        "max_difference": largest,
        "energy_fem": energies[-1],
        "energy_spectral": reference.energies[-1],
        "max_energy_difference": float(np.abs(np.subtract(energies, reference.energies)).max()),
    }
    for name, (own_l2, own_largest) in errors.items() if len(errors) > 1 else ():
        figures |= {f"l2_difference_{name}": own_l2, f"max_difference_{name}": own_largest}
    piece = fem.piece()
    points = piece.points[:, : len(reference.grid.shape)]
    pairs = {name: np.c_[piece.values[name], final[name](points)] for name in initial}
    pieces = comm.gather(replace(piece, values=pairs))
    curves = {
        "time": [0.0, *reference.steps.points],
        "energy_fem": energies,
        "energy_spectral": reference.energies,
    }

    def write() -> None:
        reports.write_json(folder / _FIGURES, figures)
        reports.write_table(folder / _CURVES, curves)
        reports.write_picture(
            folder / _PICTURE, partial(draw_comparison, Piece.joined(pieces), curves)
        )

    on_root(comm, write)
    others = (
        f"  L2 difference of {k}: {v[0]:.4e}\n" for k, v in errors.items() if k not in initial
    )
    report(
        f"at t = {fem.t:.6g}, after {fem.steps} steps:\n"
        f"  L2 difference       {l2:.4e}\n"
        f"  maximum difference  {largest:.4e}\n"
        f"  energy              {energies[-1]:.10g}\n"
        f"  spectral energy     {reference.energies[-1]:.10g}\n"
        f"{''.join(others)}See {folder / _PICTURE}"
    )
    return figures


@dataclass(frozen=True)
class _Reference:
    """A finished spectral run: its grid, its first and last fields, its steps and its energies."""

    grid: Grid
    initial: dict[str, Array]
    final: dict[str, Array]
    steps: GivenSteps
    energies: list[float]

    def interpolants(self, fields: dict[str, Array]) -> dict[str, Callable[[Array], Array]]:
        return {name: partial(self.grid.interpolate, values) for name, values in fields.items()}


def _run_reference(case: schema.Case, controller: Controller, report: Reporter) -> _Reference:
    """Run the spectral case. It chooses the time grid, and both runs start from its interpolant."""
    start = build_solver(case, SERIAL, report)
    assert isinstance(start, SpectralSolver)
    make = partial(new_solver_like, start, solver_options(case, "spectral"))
    solver, steps, energies = first_run(make, controller, report, lines=True)
    return _Reference(start.grid, evolving_fields(start), solver.fields, steps, energies)


def _reference_case(case: schema.Case, along_x: int | None) -> schema.Case:
    if not isinstance(case.domain, schema.Box):
        raise InputError('the Fourier reference needs domain.shape = "box"')
    box = case.domain
    if case.space.adapt:
        along_x = along_x or _resolving_count(case, box)
    proportions = (
        box.size if case.space.adapt and not case.is_random else box.fine_cells or box.size
    )
    factor = along_x / proportions[0] if along_x else case.space.degree
    cells = [round(proportion * factor) for proportion in proportions]
    if case.space.adapt:  # no key need give the other axes' counts, and a box may be thin
        cells = [max(count, 2 + wraps) for count, wraps in zip(cells, box.periodic, strict=True)]
    grid = {"space.method": "spectral", "domain.cells": cells, "domain.refine": 0}
    return changed(case, grid | (dict.fromkeys(_ADAPTIVE_KEYS) if case.space.adapt else {}))


def _resolving_count(case: schema.Case, box: schema.Box) -> int:
    """Return the nodes along x that make the reference's error 1% of the adaptive mesh's."""
    if not (interface := system_of(build_model(case)).interface):
        raise InputError(
            "the mesh adapts, and the interfaces' width is not known beforehand: give the "
            "reference's nodes along x, with --reference-cells"
        )
    error = case.space.mesh_options["tolerance"] / 100
    return ceil(box.size[0] / (interface.width * spacing_for("spectral", 1, error)))
