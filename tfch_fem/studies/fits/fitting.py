"""Fits a case's parameters to a CSV file of measurements, as `tfch fit` does."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from tfch_fem.errors import InputError, Interrupted, blame, require_whole
from tfch_fem.io.case import sizing
from tfch_fem.io.case.build import PetscOptions
from tfch_fem.io.case.fingerprints import Fingerprints, named_files
from tfch_fem.io.case.reading import Settings, Source, setting_values
from tfch_fem.io.case.resolution import settled
from tfch_fem.io.data.measured_curves import Columns, Curves, Window
from tfch_fem.io.results import reports
from tfch_fem.io.results.journal import Journal
from tfch_fem.io.results.locking import claimed
from tfch_fem.io.results.upgrades import upgraded_journal_header
from tfch_fem.mesh.patterns.series import require_phase
from tfch_fem.notices import notify
from tfch_fem.parallel import Communicator, default_ranks, kept_on_root, on_root
from tfch_fem.studies.fits import reporting
from tfch_fem.studies.fits.assessment import assess
from tfch_fem.studies.fits.classical import shows_memory, tested_against_classical
from tfch_fem.studies.fits.data import curves_to_fit
from tfch_fem.studies.fits.parameters import OFFSET, parameters_of, with_clock
from tfch_fem.studies.fits.predictions import Experiment, Predictor
from tfch_fem.studies.fits.residuals import Residuals
from tfch_fem.studies.fits.search import Search
from tfch_fem.studies.progress import Reporter
from tfch_fem.studies.running import Folder, NamedCase, default_folder, read_case
from tfch_fem.support.scalars import number
from tfch_fem.support.workers.placement import require_firedrake
from tfch_fem.support.workers.processes import open_pool
from tfch_fem.support.workers.tasks import side_by_side

_JOURNAL = "runs.jsonl"
# The fewest seeds from which the scatter between realisations is estimated. Ten give its standard
# deviation to about a quarter.
_SCATTER_SEEDS = 10


def fit(
    case: Source | NamedCase,
    folder: Folder | None = None,
    settings: Settings = None,
    force: bool = False,
    *,
    data: Folder,
    vary: Sequence[str],
    columns: Columns = None,
    window: Window = None,
    seeds: int = 1,
    same_seed: bool = False,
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
        force: replace an earlier fit in the folder.
        data: a CSV file with the column "time", and any of the diagnostics or of the measures.
        vary: the keys to fit, such as ["model.alpha", "model.mobility"]. "time.offset" is the
            run's time when the data's clock reads 0, and `settings` may give it a value too.
        columns: the columns to fit; by default, all. {"energy": "total_energy"} maps their names.
        window: the first and the last time to fit to.
        seeds: fit the mean of so many runs, from `initial.seed` on.
        same_seed: the data grew from `initial.seed`, so the errors need no scatter between seeds.
        phase: the phase whose droplets the data count, as for `measure`.
        jobs: how many runs go side by side. By default, one on each core, or on each rank.
        progress: print each better set of values, and the result.
        folder, settings, solver_parameters, comm: as for `run_case`.
    """
    require_whole(1, seeds=seeds)
    require_phase(phase)
    if not isinstance(data, str | Path):
        raise InputError(f"data must be a CSV file's path, not a {type(data).__name__}")
    comm = default_ranks() if comm is None else comm
    settings, given_offset = without_offset(settings)
    offset = given_offset or 0.0
    named, report = read_case(case, settings, comm), Reporter(comm, progress)
    if named.case.space.adapt:
        raise InputError(
            f"{named.name}: a fit needs results that vary smoothly with the parameters, which new "
            "meshes would spoil: leave out space.adapt"
        )
    path = default_folder(named.source, folder, "-fit")
    start, keys = named.case, [vary] if isinstance(vary, str) else list(vary)
    with blame(named.name):
        parameters = parameters_of(start, keys)
        if seeds > 1 and not start.seeds:
            raise InputError("seeds is above 1, but nothing is random: give initial.noise")
    if start.time.stop:
        notify(
            comm,
            "unused-stop",
            "time.stop plays no part in a fit, whose runs end at the last measured time",
        )
    if seeds > 1 and same_seed:
        raise InputError("same_seed says that the data are of one seed: leave out seeds")
    curves, given = on_root(comm, lambda: curves_to_fit(Path(data), columns, window, start, keys))
    times = _times_of(curves)
    with blame(data):
        residuals = Residuals(curves, times)
    first, needs_scatter = start.seed, start.seeds and not same_seed
    others = range(first + seeds, first + _SCATTER_SEEDS) if needs_scatter else range(0)
    experiment = Experiment(
        start, times, offset, list(curves), range(first, first + seeds), phase, solver_parameters
    )
    with blame(named.name):
        experiment.scheduled({})
        parameters = with_clock(parameters, offset, times, experiment.latest)
    if uses_firedrake := start.space.method == "fem":
        require_firedrake()
    open_journal = partial(_open_journal, path, keys, curves, given)
    if start.chooses_its_mesh:
        given_mesh = replace(experiment, case=settled(start, {"space.degree": start.space.degree}))

        def is_begun() -> bool:  # on the given mesh, which it must then keep
            with suppress(InputError):
                return bool(open_journal(given_mesh, force=False).entries)
            return False

        if start.has_cells and not force and on_root(comm, is_begun):
            experiment = given_mesh
        else:
            with blame(named.name):
                experiment = experiment.on_one_mesh(comm, report)
    most_runs = max(seeds * len(keys), len(others))
    width = side_by_side(jobs, comm, most_runs, sizing.largest_need([experiment.case], comm))

    with claimed(path, comm), open_pool(comm, width, uses_firedrake) as pool:
        journal = kept_on_root(comm, partial(open_journal, experiment, force))
        predict = Predictor(experiment, pool, journal, comm)
        report(
            f"fitting {sum(residuals.sizes)} values of {', '.join(curves)}, up to t = {times[-1]:g}"
        )
        best: dict[str, float] = {}

        def show(values: dict[str, float], misfit: float) -> None:
            best.update(values)
            report(f"{predict.runs:5d} runs  misfit {misfit:.3e}  {_listed(values, '  ')}")

        assessed = partial(assess, other_seeds=others, report=report)
        try:
            with blame(named.name):
                found = assessed(Search(parameters, residuals, predict, show))
                # The mesh suits the first values, but the best ones may need a finer one.
                notices = predict.first_warnings or predict.latest_warnings
                best.update(found.values)
                if shows_memory(found):
                    report("trying α = 1")
                    found = tested_against_classical(found, given_offset is not None, assessed)
        except (Interrupted, KeyboardInterrupt) as stop:
            so_far = f" The best values so far are {_listed(best, ', ')}." if best else ""
            message = f"interrupted.{so_far} Start the same fit again to go on from here"
            raise type(stop)(message) from None
        result: dict[str, Any] = found.result | reporting.warning_entries(found.warnings)
        tables = found.search.predict.experiment.with_values(found.values).tables()
        lines = reporting.result_lines(result)
        shown = reporting.fitted_curves(residuals, found.optimum)
        on_root(comm, lambda: reporting.write_fit(path, result, tables, shown, lines))
    for warning in (*notices, *found.warnings):
        notify(comm, *warning)
    report("\n".join(lines))
    if result["seed_share"] > 0.5:
        report("The errors are mostly the scatter between seeds, which a larger box narrows")
    report(f"See {path / reporting.RESULT} and {path / reporting.PICTURE}")
    return result


def without_offset(settings: Settings) -> tuple[dict[str, Any], float | None]:
    """Split the settings into those of the case, and the offset if it is among them."""
    values = setting_values(settings)
    if (given := values.pop(OFFSET, None)) is None:
        return values, None
    if not isfinite(offset := float(number(OFFSET, given))):
        raise InputError(f"{OFFSET} must be finite")
    return values, offset


def _listed(values: dict[str, float], separator: str) -> str:
    return separator.join(f"{key} {value:.6g}" for key, value in values.items())


def _times_of(curves: Curves) -> list[float]:
    return np.unique(np.concatenate([curve.times for curve in curves.values()])).tolist()


def _open_journal(
    path: Path, keys: list[str], fitted: Curves, given: Curves, experiment: Experiment, force: bool
) -> Journal:
    """Open the fit's journal, whose digest covers the case, the keys and the data.

    `given` has the curves that are `fitted`, and any others that an older journal's digest had.
    """

    def digest(curves: Curves, stamps: list[tuple[int, int]]) -> str:
        case = replace(experiment, times=_times_of(curves)).scheduled({})
        # Without the defaults, so that a key which a later release adds changes nothing.
        tables = case.with_formulas(case.model_dump(mode="json", exclude_defaults=True))
        values = np.concatenate([curve.values for curve in curves.values()]).tolist()
        identity = [tables, keys, list(curves), experiment.phase, stamps, values]
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()

    if not (force or (path / _JOURNAL).exists()):
        reports.require_absent(path, reporting.NAMES)
    fingerprints = Fingerprints().of(experiment.case)
    files = named_files(experiment.case).values()
    upgraded = partial(upgraded_journal_header, files=files, digest_with=partial(digest, given))
    return Journal(path / _JOURNAL, digest(fitted, []), fingerprints, upgraded, force)
