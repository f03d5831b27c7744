"""Resumes a run from its checkpoint, after checking that its settings still fit its history."""

from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path
from typing import Any, Literal

from tfch_fem.errors import InputError, blame
from tfch_fem.io.case.build import PetscOptions, solver_options
from tfch_fem.io.case.models import (
    build_model,
    check_formulas,
    parameters_of,
    parameters_of_the_schedule,
)
from tfch_fem.io.case.parameters import resumed, time_table_keys, without_rows
from tfch_fem.io.case.reading import (
    Settings,
    load_tables,
    parameters_used_by,
    quoted_path,
    setting_values,
)
from tfch_fem.io.case.refining import watch_the_mesh
from tfch_fem.io.case.schedule import build_controller
from tfch_fem.io.case.schema import Case
from tfch_fem.io.case.validation import Tables, validate, validate_schedule
from tfch_fem.io.results.checkpoint import read_metadata
from tfch_fem.io.results.folder import open_run_folder
from tfch_fem.io.results.layout import CASE, CHECKPOINT, DIAGNOSTICS
from tfch_fem.io.results.run import Run
from tfch_fem.io.results.upgrades import former_defaults, upgraded_case
from tfch_fem.parallel import Communicator, default_ranks, on_root
from tfch_fem.studies.checkpoints import load_checkpoint
from tfch_fem.studies.progress import Reporter
from tfch_fem.studies.running import Folder, read_case, run_into
from tfch_fem.studies.supervisor import RunSupervisor
from tfch_fem.support.workers.placement import on_suitable_ranks

_MAY_CHANGE = (
    "time.",
    "output.times",
    "output.every",
    "output.checkpoint_interval",
    "output.columns.",
)


def resume_run(
    folder: Folder,
    settings: Settings = None,
    *,
    solver_parameters: PetscOptions = None,
    comm: Communicator | None = None,
    progress: bool = True,
) -> Run:
    """Continue a run from its checkpoint, on any number of ranks, as `tfch resume` does.

    Args:
        folder: the run's folder.
        settings: new values for keys under [time] and [output], and for parameters that only they
            use. {"time.end": 10} extends the run.
        progress: show a progress bar, and say what is being done.
        solver_parameters, comm: as for `run_case`.
    """
    comm, path = default_ranks() if comm is None else comm, _folder_of(folder)
    method = method_of_run(path, comm)

    def work(ranks: Communicator) -> Run:
        report = Reporter(ranks, progress)
        with open_run_folder(path, ranks) as target:
            if target.never_stepped() and _is_case(load_tables(path / CASE)):
                named = read_case(path / CASE, settings, ranks)
                return run_into(target, named, True, solver_parameters, report)
            tables = on_root(ranks, lambda: _tables_to_resume(path, settings))
            with blame(path / CASE):
                schedule = validate_schedule(tables)
                controller = build_controller(schedule)
                case = validate(tables) if _is_case(tables) else None
                model = build_model(case) if case else None
            options = solver_options(schedule, method, solver_parameters)
            solver = load_checkpoint(path / CHECKPOINT, model=model, comm=ranks, **options)
            if case:
                watch_the_mesh(case, solver, report)
            with blame(path / CASE):
                solver.set_columns(schedule.output.column_tables, case and parameters_of(case))
            is_done = solver.t >= controller.end
            more = " It is at its end; a later time.end extends it." if is_done else ""
            report(f"resuming from step {solver.steps}, t = {solver.t:.6g}.{more}")
            evaluated = (case or schedule).evaluated()
            return RunSupervisor(solver, controller, target, tables, report, evaluated).resume()

    return on_suitable_ranks(method, comm, work)


def method_of_run(folder: Folder, comm: Communicator) -> str:
    """Return "fem" or "spectral", from a run's checkpoint or else from its case.toml."""
    path = _folder_of(folder)

    def read() -> str:
        if (path / CHECKPOINT).exists() or not (path / CASE).exists():
            return "spectral" if "grid" in read_metadata(path / CHECKPOINT) else "fem"
        tables = load_tables(path / CASE)
        with blame(path / CASE):
            return _complete(tables)["space"]["method"]

    return on_root(comm, read)


def stage_of_run(folder: Path, case: Case) -> Literal["new", "begun", "done"]:
    """Return how far a run of `case` has come in `folder`, or refuse a run of another case.

    A finished run counts as "begun" again if the case has a later end.
    """
    if not (folder / CASE).exists():
        return "new"
    wanted, tables = _settings_of(case.tables()), load_tables(folder / CASE)
    with blame(folder / CASE):
        found = _settings_of(tables)
    metadata = None
    with suppress(InputError):  # resuming says what is wrong, for this run alone
        metadata = read_metadata(folder / CHECKPOINT)
    for key, default in former_defaults(metadata).items():
        if key not in wanted and found.get(key) == default:
            del found[key]
    if found["time.end"] < case.time.end and case.time.stepping not in ("graded", "points"):
        found["time.end"] = case.time.end
    wanted, found = wanted | _conditions_of(case.tables()), found | _conditions_of(tables)
    for key in sorted(wanted.keys() | found.keys()):
        if wanted.get(key) != found.get(key):
            raise InputError(
                f"{folder} holds a run with {key} = {found.get(key)}, not {wanted.get(key)}: "
                "choose another folder, or replace the runs with --force (in Python, force=True)"
            )
    if metadata and (folder / DIAGNOSTICS).exists():
        state = metadata["state"]
        if state["t"] >= case.time.end * (1 - 1e-12) or state["controller"]["has_stopped"]:
            return "done"
    return "begun"


def _folder_of(given: Folder) -> Path:
    return Path(given).parent if Path(given).name == CHECKPOINT else Path(given)


def _is_case(tables: Tables) -> bool:
    """Return whether the tables are a whole case. A run recorded from Python has no [domain]."""
    return "domain" in tables


def _complete(tables: Tables) -> Tables:
    """Return the tables validated, and with every default filled in."""
    if _is_case(tables):
        return validate(tables).tables()
    return {"space": {"method": "fem"}} | tables | validate_schedule(tables).tables()


def _settings_of(tables: Tables) -> dict[str, Any]:
    """Return each key's value. A parameter of the schedule counts only by the numbers it gives."""
    if not _is_case(tables):
        return dict(_flattened(_complete(tables) | validate_schedule(tables).values()))
    left_out = parameters_of_the_schedule(case := validate(without_rows(tables)))
    values = case.values()
    for key in left_out:
        del values["parameters"][key.partition(".")[2]]
    return dict(_flattened(values))


def _conditions_of(tables: Tables) -> dict[str, Any]:
    """Return the parameters of the columns and of time.stop, which `_settings_of` leaves out."""
    formulas = [tables.get("output", {}).get("columns"), tables["time"].get("stop")]
    return dict(_flattened(parameters_used_by(formulas, tables), "parameters."))


def _tables_to_resume(folder: Path, settings: Settings) -> Tables:
    """Return the run's tables with the settings applied, or refuse a change that is not allowed."""
    metadata = read_metadata(folder / CHECKPOINT)
    if not metadata["case"]:
        raise InputError(
            f"{folder / CHECKPOINT} was saved from Python: open it with load_checkpoint"
        )
    if "stepper" in metadata:
        raise InputError(
            f"{folder} is of a FractionalStepper, whose form a file cannot keep. Go on in Python: "
            "give a new one to load_checkpoint as stepper=, and then to record"
        )
    if not (metadata["model"] or _is_case(metadata["case"])):
        raise InputError(
            f"the model of {folder} held Python functions or UFL, which a file cannot keep. Go on "
            "in Python: give it to load_checkpoint as model=, and that solver to record"
        )
    before = upgraded_case(load_tables(folder / CASE), metadata)
    tables = load_tables(before, settings)
    with blame(folder / CASE):
        tables = _complete(tables)
        now, saved = _settings_of(tables), _settings_of(metadata["case"])
        # Files are not read again, so it does not matter where their paths now lead.
        saved |= {key: value for key, value in _flattened(before) if key.endswith(".file")}
        # `resumed` compares the rows of a case's table against time, whatever its keys say.
        timed = time_table_keys(before.get("parameters")) & time_table_keys(
            tables.get("parameters")
        )
        may_change = (*_MAY_CHANGE, *(f"{key}." for key in timed if _is_case(tables)))
        for key in sorted(saved.keys() | now.keys()):
            if now.get(key) != saved.get(key) and not key.startswith(may_change):
                raise InputError(
                    f"{key} cannot change on resume, since the history was made with "
                    f"{saved.get(key)}. Start a new run, with initial.file = {quoted_path(folder)}"
                )
        given, earlier = tables.get("parameters", {}), before.get("parameters", {})
        for key in check_formulas(validate(tables)) if _is_case(tables) else ():
            if given[name := key.partition(".")[2]] != earlier.get(name):
                raise InputError(f"{key} is used by no formula: leave it as it is")
        old, new = (validate_schedule(each).values()["time"] for each in (before, tables))
    if new["end"] < (reached := metadata["state"]["t"]) * (1 - 1e-12):
        raise InputError(f"time.end must be at least {reached}, which {folder} has reached")
    if given:
        stored = metadata["case"].get("parameters")
        tables["parameters"] = resumed(given, stored, setting_values(settings), reached, new["end"])
    if old["stepping"] == new["stepping"] == "graded" and old["steps"] == new["steps"]:
        # The same number of steps over a longer time would be a coarser grid.
        steps = ceil(old["steps"] * (new["end"] / old["end"]) ** (1 / new["grading"]) - 1e-9)
        tables["time"] |= {} if steps == new["steps"] else {"steps": steps}
    return tables


def _flattened(tables: Tables, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
