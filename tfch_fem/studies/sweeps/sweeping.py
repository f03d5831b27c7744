"""Carries out a sweep's runs in parallel, and writes its tables and pictures."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import nan
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import evenly_spread
from tfch_fem.errors import InputError, Interrupted, blame
from tfch_fem.io.case import sizing
from tfch_fem.io.case.build import PetscOptions
from tfch_fem.io.case.fingerprints import Fingerprints, named_files
from tfch_fem.io.case.models import build_model
from tfch_fem.io.case.reading import Settings, Source, load_tables, name_of, setting_values
from tfch_fem.io.case.schema import Box, Case
from tfch_fem.io.data.measured_curves import ends_of
from tfch_fem.io.results import reports
from tfch_fem.io.results.folder import read_fingerprints
from tfch_fem.io.results.layout import CASE
from tfch_fem.io.results.locking import claimed
from tfch_fem.io.results.run import Run, load_run
from tfch_fem.mesh.patterns.field import MeshField
from tfch_fem.mesh.patterns.widths import widths_of
from tfch_fem.model.records import system_of
from tfch_fem.notices import notify
from tfch_fem.parallel import SERIAL, Communicator, default_ranks, on_root
from tfch_fem.plots.curves import own_columns
from tfch_fem.plots.snapshots import plot_labelled_snapshots
from tfch_fem.plots.sweeps import draw_sweep, exponent_text
from tfch_fem.studies.progress import Reporter
from tfch_fem.studies.resuming import resume_run, stage_of_run
from tfch_fem.studies.running import Folder, NamedCase, default_folder, run_case
from tfch_fem.studies.sweeps.exponents import ensemble
from tfch_fem.studies.sweeps.variations import (
    Variation,
    Vary,
    in_their_folders,
    is_seed,
    variations,
)
from tfch_fem.support.text import read_bytes
from tfch_fem.support.workers.placement import require_firedrake
from tfch_fem.support.workers.processes import open_pool
from tfch_fem.support.workers.tasks import Outcome, side_by_side

_TABLE, _EXPONENTS = "sweep.csv", "exponents.csv"
_CURVES, _SNAPSHOTS = "curves.png", "snapshots.png"
_MAX_ROWS = 8  # Runs in the picture of snapshots, which must stay legible.


def sweep(
    case: Source,
    folder: Folder | None = None,
    settings: Settings = None,
    force: bool = False,
    *,
    vary: Vary,
    window: Sequence[float] | None = None,
    jobs: int | None = None,
    solver_parameters: PetscOptions = None,
    comm: Communicator | None = None,
    progress: bool = True,
) -> dict[str, NDArray]:
    """Run every combination, as `tfch sweep` does, and return the columns of sweep.csv.

    A run that fails stops no other. Another call finishes what is missing.

    Args:
        settings: new values for keys that all the runs fraction.
        force: start every run again, in the place of earlier ones.
        vary: the values of each key, such as {"model.alpha": [0.5, 0.7], "initial.seed": range(3)}.
        window: the first and the last time over which exponents are fitted. By default, from
            when the phases have formed until the pattern fills the domain.
        jobs: how many runs go side by side. By default, one on each core, or on each rank.
        progress: show a progress bar, and print the exponents.
        case, folder, solver_parameters, comm: as for `run_case`.
    """
    comm = default_ranks() if comm is None else comm
    path, report = default_folder(case, folder, "-sweep"), Reporter(comm, progress)
    window = None if window is None else ends_of(window)
    runs = on_root(comm, lambda: in_their_folders(read_variations(case, settings, vary), path))
    cases = [run.case for run in runs if isinstance(run.case, Case)]
    if window is not None and window[0] >= (end := max(each.time.end for each in cases)):
        raise InputError(
            f"window starts at {window[0]:g}, but time.end is {end:g}: start it sooner"
        )
    if uses_firedrake := any(each.space.method == "fem" for each in cases):
        require_firedrake()
    with claimed(path, comm):
        tasks = on_root(comm, lambda: _missing(runs, path, name_of(case), force, solver_parameters))
        width = side_by_side(jobs, comm, len(tasks), sizing.largest_need(cases, comm))
        report(f"{len(runs)} run(s) in {path}: {len(tasks)} to do, {width} at a time")
        try:
            with open_pool(comm, width, uses_firedrake) as pool, report.tasks(len(tasks)) as watch:
                outcomes = dict(zip(tasks, pool.run(list(tasks.values()), watch), strict=True))
        except (Interrupted, KeyboardInterrupt) as stop:
            raise type(stop)("interrupted, and saved. Start the sweep again to finish it") from None
        outcomes |= {r.name: Outcome(error=r.case) for r in runs if isinstance(r.case, InputError)}
        _pass_on_warnings(outcomes, comm)
        return on_root(comm, lambda: _summarise(runs, outcomes, path, window, report))


def read_variations(case: Source, settings: Settings, vary: Vary) -> list[Variation]:
    """Read a case, apply the settings, and return a variation for each combination of values."""
    tables = load_tables(case, settings)
    with blame(name_of(case)):
        runs = variations(tables, vary)
        for key in sorted(setting_values(settings).keys() & runs[0].values.keys()):
            raise InputError(f"{key} is both set and varied: remove one")
    return runs


@dataclass(frozen=True)
class _SweepRun:
    """A picklable task that starts or resumes one of the sweep's runs."""

    named: NamedCase
    folder: Path
    resumes: bool
    petsc_options: PetscOptions

    def __call__(self, comm: Communicator, tell: Callable[[float], None]) -> None:
        options: dict[str, Any] = {"solver_parameters": self.petsc_options, "comm": comm}
        options["progress"] = lambda fraction, _: tell(fraction)
        if self.resumes:
            resume_run(self.folder, {"time.end": self.named.case.time.end}, **options)
        else:
            run_case(self.named, self.folder, force=True, **options)


def _missing(
    runs: list[Variation], path: Path, name: str, force: bool, petsc_options: PetscOptions
) -> dict[str, _SweepRun]:
    """Return a task for each run that is not done, by its folder's name."""
    if not (force or _has_a_sweeps_table(path)):
        reports.require_absent(path, (_TABLE, _EXPONENTS, _CURVES, _SNAPSHOTS))
    tasks, fingerprints = {}, Fingerprints()
    for run in runs:
        if isinstance(run.case, Case):
            stage = "new" if force else stage_of_run(path / run.name, run.case)
            named = NamedCase(run.case, name, fingerprints.of(run.case))
            if stage != "new":
                _require_the_same_files(path / run.name, named)
            if stage != "done":
                tasks[run.name] = _SweepRun(named, path / run.name, stage == "begun", petsc_options)
    return tasks


def _require_the_same_files(folder: Path, named: NamedCase) -> None:
    noted, files = read_fingerprints(folder), named_files(named.case)
    advice = "choose another folder, or replace the runs with --force (in Python, force=True)"
    for key, fingerprint in named.fingerprints.items():
        if noted is not None and noted.get(key) != fingerprint:
            raise InputError(
                f"{folder} holds a run from before {key}, {files[key]}, was changed: {advice}"
            )
        if noted is None and files[key].stat().st_mtime > (folder / CASE).stat().st_mtime:
            notify(
                SERIAL,
                "newer-input",
                f"{key}, {files[key]}, is newer than {folder}. If it differs, {advice}",
            )


def _has_a_sweeps_table(path: Path) -> bool:
    """Return whether the folder has a sweep's table, so that the files beside it are a sweep's."""
    header = read_bytes(path / _TABLE).partition(b"\n")[0] if (path / _TABLE).exists() else b""
    return all(name in header for name in (b"status", b"folder", b"message"))


def _pass_on_warnings(outcomes: dict[str, Outcome], comm: Communicator) -> None:
    """Give each of the runs' notices once, and report each failure."""
    names = defaultdict(list)
    for name, outcome in outcomes.items():
        for warning in dict.fromkeys(outcome.warnings):
            names[warning].append(name)
    for (code, message), (first, *others) in names.items():
        notify(comm, code, f"{first}{f' and {len(others)} more' if others else ''}: {message}")
    for name, outcome in outcomes.items():
        if outcome.error:
            notify(comm, "run-failed", f"{name} failed: {outcome.error}")


def _summarise(
    variations: list[Variation],
    outcomes: dict[str, Outcome],
    path: Path,
    window: Sequence[float] | None,
    report: Reporter,
) -> dict[str, NDArray]:
    rows, groups = [], defaultdict(list)
    for each in variations:
        error = outcomes.get(each.name, Outcome()).error
        row = each.values | {"status": "failed" if error else "done"}
        if not error:
            groups[each.group].append((each, run := load_run(path / each.name)))
            row |= {name: column[-1] for name, column in run.diagnostics.items()}
            row["step"] = int(row["step"])
        rows.append(row | {"folder": each.name, "message": str(error or "")})
    reports.write_table(path / _TABLE, table := _columns_of(rows))
    if groups:
        _compare_groups(groups, path, window, report)
    done = table["status"].count("done")
    curves = f" and {_CURVES}" if done else ""
    report(f"{done} of {len(rows)} run(s) are done. See {path / _TABLE}{curves}")
    return {name: _as_array(column) for name, column in table.items()}


def _compare_groups(
    groups: dict[str, list[tuple[Variation, Run]]],
    path: Path,
    window: Sequence[float] | None,
    report: Reporter,
) -> None:
    """Fit the exponents of each group of seeds, and write their table and the pictures."""
    ensembles, rows = [], []
    for label, members in groups.items():
        case = members[0][0].case
        assert isinstance(case, Case)
        tables = [run.diagnostics for _, run in members]
        last_range = tables[0]["min"][-1], tables[0]["max"][-1]
        low, high = system_of(build_model(case)).fields[0].phases or last_range
        widths = _widths(case, [run for _, run in members])
        own = own_columns([run for _, run in members])
        ensembles.append(each := ensemble(label, tables, window, high - low, widths, own))
        row = {key: value for key, value in members[0][0].values.items() if not is_seed(key)}
        row |= {"seeds": len(members), "start": each.window[0], "end": each.window[1]}
        for name, (value, error) in (("coarsening", each.coarsening), ("energy", each.decay)):
            row |= {f"{name}_exponent": value, f"{name}_standard_error": error}
        rows.append(row | {"message": each.why_no_exponent})
        if each.why_no_exponent:
            said = f"{label or 'the sweep'} has no coarsening exponent: {each.why_no_exponent}"
            if window:
                notify(SERIAL, "no-exponent", said)
            else:  # many sweeps are not of coarsening
                report(said)
        else:
            report(
                f"{label or 'all seeds'}: coarsening exponent {exponent_text(each.coarsening)}, "
                f"from t = {each.window[0]:.3g} to {each.window[1]:.3g}"
            )
    reports.write_table(path / _EXPONENTS, _columns_of(rows))
    reports.write_picture(path / _CURVES, partial(draw_sweep, ensembles))
    firsts = [members[0] for members in groups.values()]
    firsts = firsts if len(groups) > 1 else next(iter(groups.values()))
    firsts = [each for each in firsts if each[1].times]
    if shown := [firsts[index] for index in evenly_spread(len(firsts), _MAX_ROWS)]:
        labels = [each.group if len(groups) > 1 else each.name for each, _ in shown]
        figure = plot_labelled_snapshots([run for _, run in shown], labels)
        reports.write_picture(path / _SNAPSHOTS, partial(figure.savefig, dpi=130))


def _widths(case: Case, runs: list[Run]) -> list[float]:
    """Return the domain's widths. Those of a solid of revolution are its section's."""
    if isinstance(case.domain, Box):
        return case.domain.size
    return next((widths_of(MeshField(run.snapshot(0), None)) for run in runs if run.times), [])


def _columns_of(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """Transpose rows into columns, with nan for whatever a row lacks."""
    names = dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row)
    return {name: [row.get(name, nan) for row in rows] for name in names}


def _as_array(column: list[Any]) -> NDArray:
    kinds = {isinstance(value, str) if np.isscalar(value) else None for value in column}
    if None not in kinds and len(kinds) == 1:
        return np.array(column)
    return np.fromiter(column, object, len(column))
