"""tfch run and tfch resume."""

from collections.abc import Iterator, Sequence
from math import ceil
from pathlib import Path
from typing import Any

from tfch_fem.case import schema
from tfch_fem.case.build import build_solver, solver_options
from tfch_fem.case.physics import build_controller, build_model
from tfch_fem.case.reading import changed, load_case
from tfch_fem.case.validation import validate
from tfch_fem.checkpoint import load_checkpoint, read_metadata
from tfch_fem.cli import folder as folders
from tfch_fem.cli.launch import reporter, start
from tfch_fem.cli.recorder import Recorder
from tfch_fem.errors import InputError, blame
from tfch_fem.output.run import CASE, CHECKPOINT, DIAGNOSTICS, SUMMARY
from tfch_fem.parallel import on_root
from tfch_fem.scheme.convex_splitting import ConvexSplitting
from tfch_fem.stepping.protocol import Controller

_MAY_CHANGE = ("time.", "output.times", "output.every", "output.checkpoint_interval")


def run(path: Path, folder: Path, settings: Sequence[str], force: bool) -> None:
    def read() -> schema.Case:
        case = load_case(path, settings)
        folders.require_vacant_for_run(folder, force)
        return case

    case, comm = start(read)
    with blame(path):
        controller = build_controller(case)
        solver = build_solver(case, comm, reporter(comm))
        solver.reserve(controller.remaining_steps(solver))
        if case.output.modified_energy:
            with blame("output.modified_energy"):
                solver.modified_energy()

    # Only now that the case is known to be good is anything deleted.
    def take_folder() -> None:
        folders.make_folder(folder)
        folders.lock(folder)
        folders.clear(folder)

    on_root(comm, take_folder)
    _finish(case, solver, controller, folder, resuming=False)


def resume(folder: Path, settings: Sequence[str]) -> None:
    folder = folder.parent if folder.name == CHECKPOINT else folder
    if _never_stepped(folder):
        run(folder / CASE, folder, settings, force=True)
        return
    case, comm = start(lambda: _case_to_resume(folder, settings))
    on_root(comm, lambda: folders.lock(folder))
    with blame(folder / CASE):
        controller, model = build_controller(case), build_model(case)
    solver = load_checkpoint(folder / CHECKPOINT, model=model, comm=comm, **solver_options(case))
    solver.reserve(controller.remaining_steps(solver))
    more = " It is at its end; --set time.end=... extends it." * (solver.t >= controller.end)
    reporter(comm)(f"resuming from step {solver.steps}, t = {solver.t:.6g}.{more}")
    _finish(case, solver, controller, folder, resuming=True)


def _finish(
    case: schema.Case, solver: ConvexSplitting, controller: Controller, folder: Path, resuming: bool
) -> None:
    comm = solver.comm
    report = reporter(comm)
    report(f"solver: {solver.describe()}")
    recorder = Recorder(case, solver, folder, resuming)
    on_root(comm, lambda: folders.write_case(folder, case))
    recorder.run(controller)
    report(f"done in {solver.steps} steps, with E = {solver.energy():.10g}. See {folder / SUMMARY}")


def _never_stepped(folder: Path) -> bool:
    """Killed before its first checkpoint, so starting again loses nothing."""
    table = folder / DIAGNOSTICS
    if (folder / CHECKPOINT).exists() or not (folder / CASE).is_file():
        return False
    return not table.exists() or table.read_bytes().count(b"\n") <= 2


def _case_to_resume(folder: Path, settings: Sequence[str]) -> schema.Case:
    metadata = read_metadata(folder / CHECKPOINT)
    if not metadata["case"]:
        raise InputError(
            f"{folder / CHECKPOINT} was saved from Python: open it with load_checkpoint"
        )
    case, before = load_case(folder / CASE, settings), load_case(folder / CASE)
    now, saved = (dict(_flattened(c.tables())) for c in (case, validate(metadata["case"])))
    # Files are not read again, so it does not matter where their paths now lead.
    saved |= {key: value for key, value in _flattened(before.tables()) if key.endswith(".file")}
    for key in sorted(saved.keys() | now.keys()):
        if now.get(key) != saved.get(key) and not key.startswith(_MAY_CHANGE):
            raise InputError(
                f"{folder / CASE}: {key} cannot change on resume, since the history was made "
                f'with {saved.get(key)}. Start a new run, with initial.file = "{folder}"'
            )
    if case.time.end < (reached := metadata["state"]["t"]) * (1 - 1e-12):
        raise InputError(f"time.end must be at least {reached}, which {folder} has reached")
    old, new = before.time, case.time
    if isinstance(old, schema.Graded) and isinstance(new, schema.Graded) and old.steps == new.steps:
        # The same number of steps over a longer time would be a coarser grid.
        steps = ceil(old.steps * (new.end / old.end) ** (1 / new.grading) - 1e-9)
        case = changed(case, {"time.steps": steps})
    return case


def _flattened(tables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
