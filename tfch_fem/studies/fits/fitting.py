"""A fit: from a case and a CSV file to fit.json."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tfch_fem.case import schema, sizing
from tfch_fem.case.build import PetscOptions
from tfch_fem.case.fingerprints import Fingerprints, named_files
from tfch_fem.case.measurements import Curve, read_measurements
from tfch_fem.case.reading import Settings, Source, changed
from tfch_fem.errors import InputError, Interrupted, blame, require_whole
from tfch_fem.parallel import SERIAL, Communicator, default_ranks, notify, on_root
from tfch_fem.patterns.series import require_phase
from tfch_fem.results import reports
from tfch_fem.results.journal import Journal
from tfch_fem.results.locking import claimed
from tfch_fem.studies.fits.misfit import Residuals, Search
from tfch_fem.studies.fits.parameters import Parameter, parameters_of
from tfch_fem.studies.fits.predictions import COLUMNS, Experiment, Predictor
from tfch_fem.studies.fits.reporting import (
    NAMES,
    PICTURE,
    RESULT,
    fit_result,
    result_lines,
    write_fit,
)
from tfch_fem.studies.pools import cores_for
from tfch_fem.studies.progress import Reporter
from tfch_fem.studies.ranks import require_firedrake
from tfch_fem.studies.running import Folder, NamedCase, read_case
from tfch_fem.studies.workers import open_pool

_JOURNAL = "runs.jsonl"


def fit(
    case: Source | NamedCase,
    folder: Folder | None = None,
    settings: Settings = None,
    force: bool = False,
    *,
    data: Folder,
    vary: Sequence[str],
    columns: Sequence[str] | None = None,
    seeds: int = 1,
    phase: str = "minority",
    jobs: int | None = None,
    solver_parameters: PetscOptions = None,
    comm: Communicator | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Fit some of a model's numbers to measured curves, as `tfch fit` does. Returns fit.json.

    After an interruption, the same call goes on from the runs that were made.

    Args:
        case: a case file's path, or a dict of its tables. Its values are the starting ones.
        folder: where the results go. By default, under runs/.
        settings: new values for the case's keys, such as {"model.alpha": 0.7}.
        force: replace an earlier fit in the folder.
        data: a CSV file with the column "time", and any of the diagnostics or of the measures.
        vary: the keys to fit, such as ["model.alpha", "model.mobility"].
        columns: those to fit to; by default, all.
        seeds: fit the mean of so many runs, from `initial.seed` on.
        phase: whose drops the data count, as for `measure`.
        jobs: how many runs go side by side. By default, one on each core, or on each rank.
        solver_parameters: PETSc options, as for `FEMSolver`.
        comm: the ranks that run it; by default, all.
        progress: print each better set of values, and the result.
    """
    require_whole(1, seeds=seeds)
    require_phase(phase)
    if not isinstance(data, str | Path):
        raise InputError(f"data must be a CSV file's path, not a {type(data).__name__}")
    comm = default_ranks() if comm is None else comm
    named, report = read_case(case, settings, comm), Reporter(comm, progress)
    path, keys = named.folder(folder, "-fit"), [vary] if isinstance(vary, str) else list(vary)
    chosen = [columns] if isinstance(columns, str) else columns
    with blame(named.name):
        parameters = parameters_of(named.case, keys)
    curves = on_root(comm, lambda: _curves(Path(data), chosen, named.case, parameters))
    times = np.unique(np.concatenate([curve.times for curve in curves.values()])).tolist()
    with blame(data):
        residuals = Residuals(curves, times)
    with blame(named.name):
        if seeds > 1 and not named.case.initial.is_random:
            raise InputError("seeds is above 1, but nothing is random: give initial.noise")
        scheduled = _scheduled(named.case, times)
    first = scheduled.initial.seed
    experiment = Experiment(
        scheduled, times, list(curves), range(first, first + seeds), phase, solver_parameters
    )
    if uses_firedrake := scheduled.space.method == "fem":
        require_firedrake()
    width = sizing.runs_that_fit([scheduled], min(cores_for(jobs, comm), seeds * len(keys)), comm)

    measured = np.concatenate([curve.values for curve in curves.values()]).tolist()
    with claimed(path, comm), open_pool(comm, width, uses_firedrake) as pool:
        journal = _open_journal(path, experiment, keys, measured, force, comm)
        predict = Predictor(experiment, pool, journal, comm)
        report(
            f"fitting {sum(residuals.sizes)} values of {', '.join(curves)}, up to t = {times[-1]:g}"
        )

        def show(values: dict[str, float], misfit: float) -> None:
            listed = "  ".join(f"{key} {value:.6g}" for key, value in values.items())
            report(f"{predict.runs:5d} runs  misfit {misfit:.3e}  {listed}")

        search = Search(parameters, residuals, predict, show)
        try:
            with blame(named.name):
                optimum = search.run()
                secants = search.secants(optimum)
        except (Interrupted, KeyboardInterrupt) as stop:
            raise type(stop)("interrupted. Start the same fit again to go on from here") from None
        result = fit_result(parameters, residuals, optimum, secants)
        fitted = changed(named.case, search.values(optimum.unknowns))
        on_root(comm, lambda: write_fit(path, result, fitted, residuals, optimum))
    for warning in (*predict.first_warnings, *result["warnings"]):
        notify(comm, warning)
    report("\n".join(result_lines(result)) + f"\nSee {path / RESULT} and {path / PICTURE}")
    return result


def _curves(
    path: Path, chosen: Sequence[str] | None, case: schema.Case, parameters: list[Parameter]
) -> dict[str, Curve]:
    curves, model = read_measurements(path, COLUMNS, chosen), case.model
    moves_mass = model.source or model.reaction or model.boundary_flux
    moves_start = any(each.key.startswith("initial.") for each in parameters)
    if "mass" in curves and len(curves) > 1 and not (moves_mass or moves_start):
        notify(SERIAL, f"{path}: the column 'mass' is left out, since the model keeps it constant")
        del curves["mass"]
    if (count := sum(len(curve.values) for curve in curves.values())) <= len(parameters):
        raise InputError(f"{path} has {count} value(s): give more than there are keys to fit")
    if not max(curve.times.max() for curve in curves.values()) > 0:
        raise InputError(f"{path} has no time after 0: add later measurements")
    return curves


def _scheduled(case: schema.Case, times: list[float]) -> schema.Case:
    """With a step that ends at each measured time. A graded or given grid keeps its own end."""
    keeps_end = isinstance(case.time, schema.Graded | schema.Given)
    if keeps_end and case.time.end < times[-1] * (1 - 1e-12):
        raise InputError(f"the data go on to t = {times[-1]:g}: let the time grid reach that")
    end = case.time.end if keeps_end else times[-1]
    return changed(case, {"time.end": end, "output.times": times, "output.modified_energy": False})


def _open_journal(
    path: Path,
    experiment: Experiment,
    keys: list[str],
    values: list[float],
    force: bool,
    comm: Communicator,
) -> Journal | None:
    """On rank 0."""
    opened = []

    def open_it() -> None:
        case = experiment.case
        # Without the defaults, so that a key which a later release adds changes nothing.
        tables = case.model_dump(mode="json", exclude_defaults=True)

        def digest(stamps: list[tuple[int, int]]) -> str:
            identity = [tables, keys, experiment.columns, experiment.phase, stamps, values]
            return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()

        files = [file.stat() for file in named_files(case).values() if file.exists()]
        stamped = digest([(file.st_size, file.st_mtime_ns) for file in files])
        if not (force or (path / _JOURNAL).exists()):
            reports.require_absent(path, NAMES)
        opened.append(Journal(path / _JOURNAL, digest([]), Fingerprints().of(case), stamped, force))

    on_root(comm, open_it)
    return opened[0] if opened else None
