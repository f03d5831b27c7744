"""Records a solver that was made in Python into a run's folder."""

from collections.abc import Mapping
from math import isclose, sqrt
from os import PathLike
from pathlib import Path
from typing import Any

from tfch_fem.errors import InputError
from tfch_fem.io.case.schedule import time_table
from tfch_fem.io.case.validation import validate_output
from tfch_fem.io.results.checkpoint import read_metadata
from tfch_fem.io.results.folder import RunFolder, open_run_folder
from tfch_fem.io.results.layout import CHECKPOINT
from tfch_fem.io.results.run import Run
from tfch_fem.mesh.symmetry import symmetry_options
from tfch_fem.model.columns import plain_tables
from tfch_fem.parallel import on_root
from tfch_fem.studies.checkpoints import require_solver
from tfch_fem.studies.progress import Reporter
from tfch_fem.studies.supervisor import RunSupervisor
from tfch_fem.time.solvers.interface import Solver
from tfch_fem.time.solvers.phase_field import PhaseFieldSolver
from tfch_fem.time.stepping.controller import Controller


def record(
    solver: Solver,
    controller: Controller,
    folder: str | PathLike[str],
    force: bool = False,
    *,
    columns: Mapping[str, Any] | None = None,
    every: int = 0,
    checkpoint_interval: float = 600.0,
    modified_energy: bool = False,
    progress: bool = True,
) -> Run:
    """Advance a solver of your own to the controller's end, and write a run's folder as it goes.

    If the folder's checkpoint is of this very solver, as after an interrupt, its run goes on.

    Args:
        solver: an `FEMSolver`, `SpectralSolver` or `FractionalStepper`, at any time.
        controller: chooses the steps. Its `snapshots` are written for ParaView.
        folder: where the results go.
        force: replace an earlier run there.
        columns: more columns for the diagnostics, as for the solver's `set_columns`.
        every: also write a snapshot every so many steps.
        checkpoint_interval: in seconds of wall time.
        modified_energy: add that column to the diagnostics.
        progress: show a progress bar, and say what is being done.
    """
    require_solver(solver)
    if not isinstance(controller, Controller):
        raise InputError(f"controller must be such as AdaptiveSteps(end), not {controller!r:.60}")
    if controller.end < solver.t * (1 - 1e-12):
        raise InputError(f"the solver is at t = {solver.t}, past the controller's end: raise end")
    if columns is not None:
        solver.set_columns(columns)
    output = validate_output(
        columns=plain_tables(solver.columns) or None,
        times=list(controller.snapshots[:-1]),
        every=every,
        checkpoint_interval=checkpoint_interval,
        modified_energy=modified_energy,
    )
    tables = {
        **_equation_tables(solver),
        "time": time_table(controller) | solver.scheme_options,
        "output": output.model_dump(exclude_none=True),
    }
    with open_run_folder(Path(folder), solver.comm) as target:
        goes_on = _stands_at_checkpoint(solver, target, force)
        if not goes_on:
            target.check_for_new_run(force)
        recorder = RunSupervisor(
            solver, controller, target, tables, Reporter(solver.comm, progress)
        )
        return recorder.resume() if goes_on else recorder.run(force, fingerprints={})


def _equation_tables(solver: Solver) -> dict[str, Any]:
    """Return the tables of case.toml that describe the solver's model and method."""
    if not isinstance(solver, PhaseFieldSolver):
        first, *others = solver.integrator.problem.kernels
        model = {"alpha": solver.equation_record()["alpha"]} if others else first.arguments
        return {"model": model, "space": {"method": "fem"}}
    space, system = solver.discretisation, solver.problem.system
    method = {"method": space.method, **symmetry_options(space.symmetry), **solver.mesh_options}
    record = system.record or {}
    if system.measured:
        fields = {f.name: f.kernel.arguments | {"conserved": f.conserved} for f in system.fields}
        tables = {"fields": fields} | record
        energies = {key: tables.pop(key) for key in ("free_energy", "wall_energy") if key in tables}
        return {"model": energies, **tables, "space": method}
    table = system.kernels[0].arguments | {"epsilon": sqrt(system.mean_stiffness(0))} | record
    if record:
        kind, parameters = record["potential"]
        table["potential"] = {"kind": kind, **parameters}
    return {"model": table, "space": method}


def _stands_at_checkpoint(solver: Solver, folder: RunFolder, force: bool) -> bool:
    """Return whether the folder's checkpoint is of this solver in its present state."""
    if not (solver.steps and folder.has_checkpoint()):
        return False
    try:
        saved = on_root(solver.comm, lambda: read_metadata(folder.path / CHECKPOINT))
    except InputError:
        return False
    state, equation = saved["state"], solver.equation_record()
    fingerprint = solver.integrator.edits.fingerprint()
    same = (
        (state["steps"], state["t"]) == (solver.steps, solver.t)
        and ("stepper" in saved or all(saved[key] == value for key, value in equation.items()))
        and isclose(state["fingerprint"], fingerprint, rel_tol=1e-10)
    )
    if same and "domain" in (saved["case"] or {}):
        if force:
            return False
        raise InputError(f"{folder.path} is a case's run: continue it with resume_run")
    return same
