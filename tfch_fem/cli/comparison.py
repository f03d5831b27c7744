"""tfch compare."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from tfch_fem.case import schema
from tfch_fem.case.build import Report, build_fem, build_spectral
from tfch_fem.case.physics import build_controller
from tfch_fem.case.reading import changed, load_case
from tfch_fem.cli.folder import make_folder, require_vacant
from tfch_fem.cli.launch import reporter, start
from tfch_fem.cli.progress import follow
from tfch_fem.errors import InputError, blame
from tfch_fem.files import replacing
from tfch_fem.fractional.weights import Array
from tfch_fem.output.studies import draw_comparison, write_table
from tfch_fem.parallel import on_root
from tfch_fem.spectral.grid import Grid
from tfch_fem.stepping.grids import GivenSteps
from tfch_fem.stepping.protocol import Controller
from tfch_fem.stepping.records import Piece

_FIGURES, _CURVES, _PICTURE = "compare.json", "compare.csv", "compare.png"


def compare(
    path: Path, folder: Path, settings: Sequence[str], reference_cells: int | None, force: bool
) -> None:
    def read() -> schema.Case:
        case = load_case(path, [*settings, "space.method=fem"])
        require_vacant(folder, (_FIGURES, _CURVES, _PICTURE), force)
        return case

    case, comm = start(read, always_fem=True)
    report = reporter(comm)
    with blame(path):
        spectral_case, controller = _reference_case(case, reference_cells), build_controller(case)
        reference = on_root(comm, lambda: _run_reference(spectral_case, controller, report))
        fem = build_fem(case, comm, report, partial(reference.grid.interpolate, reference.initial))
    on_root(comm, lambda: make_folder(folder))

    _, energies = follow(fem, GivenSteps(reference.times))

    from tfch_fem.fem.differences import gap_to

    final_reference = partial(reference.grid.interpolate, reference.final)
    l2, largest = gap_to(fem.phi, final_reference)
    figures = {
        "time": fem.t,
        "steps": fem.steps,
        "l2_difference": l2,
        "max_difference": largest,
        "energy_fem": energies[-1],
        "energy_spectral": reference.energies[-1],
        "max_energy_difference": float(np.abs(np.subtract(energies, reference.energies)).max()),
    }
    piece = fem.piece()
    exact = final_reference(piece.points[:, : reference.final.ndim])
    pieces = comm.gather(replace(piece, values={"fem": piece.values["phi"], "spectral": exact}))
    curves = {
        "time": reference.times,
        "energy_fem": energies,
        "energy_spectral": reference.energies,
    }

    def write() -> None:
        with replacing(folder / _FIGURES) as draft:
            draft.write_text(json.dumps(figures, indent=2) + "\n")
        write_table(folder / _CURVES, curves)
        draw_comparison(folder / _PICTURE, Piece.joined(pieces), curves)

    on_root(comm, write)
    report(
        f"at t = {fem.t:.6g}, after {fem.steps} steps:\n"
        f"  L2 difference       {l2:.4e}\n"
        f"  maximum difference  {largest:.4e}\n"
        f"  energy              {energies[-1]:.10g}\n"
        f"  spectral energy     {reference.energies[-1]:.10g}\n"
        f"See {folder / _PICTURE}"
    )


@dataclass(frozen=True)
class _Reference:
    grid: Grid
    initial: Array
    final: Array
    times: list[float]
    energies: list[float]


def _run_reference(case: schema.Case, controller: Controller, report: Report) -> _Reference:
    """The spectral run chooses the time grid, and its interpolant is the initial field."""
    solver = build_spectral(case, report)
    initial, (times, energies) = solver.phi.copy(), follow(solver, controller)
    return _Reference(solver.grid, initial, solver.phi, times, energies)


def _reference_case(case: schema.Case, along_x: int | None) -> schema.Case:
    if not isinstance(case.domain, schema.Box):
        raise InputError('the Fourier reference needs domain.shape = "box"')
    factor = along_x / case.domain.cells[0] if along_x else case.space.degree
    cells = [round(count * factor) for count in case.domain.cells]
    return changed(case, {"space.method": "spectral", "domain.cells": cells})
