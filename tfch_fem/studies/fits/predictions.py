"""Runs a case with trial parameters, and returns its predictions at the measured times."""

import json
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from math import inf
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.io.case.build import PetscOptions, build_solver
from tfch_fem.io.case.reading import changed
from tfch_fem.io.case.resolution import Keys, settled, spelled_keys
from tfch_fem.io.case.schedule import build_controller
from tfch_fem.io.case.schema import Case, Given, Graded
from tfch_fem.io.results.journal import Journal
from tfch_fem.mesh.patterns import series
from tfch_fem.mesh.patterns.field import MeshField
from tfch_fem.mesh.patterns.structure import spectrum
from tfch_fem.mesh.piece import Piece
from tfch_fem.notices import Notice
from tfch_fem.parallel import Communicator, on_root
from tfch_fem.studies.fits.parameters import OFFSET
from tfch_fem.support.workers.placement import on_suitable_ranks, ranks_for
from tfch_fem.support.workers.tasks import Pool
from tfch_fem.time.solvers.phase_field import PhaseFieldSolver
from tfch_fem.time.stepping.grids import FrozenSteps
from tfch_fem.time.stepping.loop import evolve

DIAGNOSTICS = ("energy", "mass", "min", "max", "interface_area", "characteristic_length")
COLUMNS = (*DIAGNOSTICS, *series.COLUMNS)

Steps = list[list[Any]]
"""A run's time steps: for each, its end, its order, and its form of the chemical potential."""


@dataclass(frozen=True)
class Prediction:
    """The results of one set of parameters, with a run for each seed."""

    columns: dict[str, Array]
    """Each predicted quantity, indexed [seed, time]."""
    steps: list[Steps]
    """The time steps that each seed's run took."""


@dataclass(frozen=True)
class Request:
    """A set of parameters' values for which a prediction is wanted."""

    values: dict[str, float]
    steps: list[Steps] | None = None
    """Each seed's time steps, if they are to be replayed so that the result is smooth."""
    seeds: Sequence[int] | None = None
    """The seeds to run, if they are not the experiment's own."""


@dataclass(frozen=True)
class Experiment:
    """What all of a fit's runs share: the case, the measured times and columns, and the seeds."""

    case: Case
    times: list[float]
    """The measured times, on the measurements' clock."""
    offset: float
    columns: Sequence[str]
    seeds: Sequence[int]
    phase: str
    petsc_options: PetscOptions
    label: str = ""
    """A label that tells its runs from another experiment's in the same journal."""

    @property
    def latest(self) -> float:
        """The time that no run can pass, which is the end of a graded or given grid."""
        return self.case.time.end if isinstance(self.case.time, Graded | Given) else inf

    def run_times(self, values: dict[str, Any]) -> list[float]:
        """Return the measured times on the run's clock."""
        return [time + values.get(OFFSET, self.offset) for time in self.times]

    def with_values(self, values: dict[str, Any]) -> Case:
        return changed(self.case, {key: values[key] for key in values if key != OFFSET})

    def scheduled(self, values: dict[str, Any]) -> Case:
        """Return the case with these values, and with a step that ends at each measured time.

        The case ends at the last of them, unless it has a graded or given grid.
        """
        times = self.run_times(values)
        if times[0] < 0 or not times[-1] > 0:
            raise InputError(f"{OFFSET} puts a measurement before the run's start: raise it")
        if self.latest < times[-1] * (1 - 1e-12):
            raise InputError(f"the data go on to t = {times[-1]:g}: let the time grid reach that")
        end = self.latest if self.latest < inf else times[-1]
        schedule = {"time.end": end, "output.times": times, "output.modified_energy": False}
        schedule |= {"time.stop": None}
        return self.with_values(values | schedule)

    def on_one_mesh(self, comm: Communicator, report: Callable[[str], None]) -> "Experiment":
        """Return the experiment on the mesh that a run with the starting values ends on.

        A mesh that followed the values would make the misfit jump, and change the noise.
        """
        case = self.scheduled({})

        def last_mesh(ranks: Communicator) -> Keys:
            solver = build_solver(case, ranks, petsc_options=self.petsc_options)
            for _ in evolve(solver, build_controller(case)):
                pass
            return solver.resolution.state.mesh

        keys = on_suitable_ranks(case.space.method, comm, last_mesh)
        report(f"mesh: all runs have {spelled_keys(case, keys)}")
        return replace(self, case=settled(self.case, keys))


class Predictor:
    """Makes predictions by a pool of workers, and skips runs that are in the journal.

    All ranks must make each call.
    """

    def __init__(
        self, experiment: Experiment, pool: Pool, journal: Journal | None, comm: Communicator
    ) -> None:
        self.experiment, self._pool, self._journal, self._comm = experiment, pool, journal, comm
        self.runs = 0
        self.first_warnings: Sequence[Notice] = ()
        """The notices of the first run, which most of the others would repeat."""
        self.latest_warnings: Sequence[Notice] = ()

    def of(self, experiment: Experiment) -> "Predictor":
        """Return a predictor for another experiment, with the same workers and journal."""
        return Predictor(experiment, self._pool, self._journal, self._comm)

    def __call__(self, requests: Sequence[Request]) -> list[Prediction | Exception]:
        """Return each request's prediction, or its error, since the optimiser may avoid that."""
        experiment, comm = self.experiment, self._comm
        requests = comm.bcast(requests)
        tasks = [
            _TrialRun(
                experiment, r.values | experiment.case.realisation(seed), r.steps and r.steps[index]
            )
            for r in requests
            for index, seed in enumerate(r.seeds or experiment.seeds)
        ]
        known: dict[str, Any] = self._journal.entries if self._journal else {}
        missing = [
            tasks[i] for i in comm.bcast([i for i, t in enumerate(tasks) if t.key not in known])
        ]
        outcomes = self._pool.run(missing, lambda *_: None)
        if outcomes and not self.runs:
            self.first_warnings = outcomes[0].warnings
        if outcomes:
            self.latest_warnings = outcomes[0].warnings
        self.runs += len(tasks)

        def collect() -> list[Prediction | Exception]:
            assert self._journal
            failures = {}
            for task, outcome in zip(missing, outcomes, strict=True):
                if outcome.error:
                    failures[task.key] = outcome.error
                else:
                    self._journal.add(task.key, outcome.value)
            results = (failures.get(task.key) or known[task.key] for task in tasks)
            counts = (len(each.seeds or experiment.seeds) for each in requests)
            return [_joined(list(islice(results, count)), experiment.columns) for count in counts]

        return on_root(comm, collect)


def _joined(results: list[Any], names: Sequence[str]) -> Prediction | Exception:
    for error in (result for result in results if isinstance(result, Exception)):
        return error
    columns = {name: np.array([result["columns"][name] for result in results]) for name in names}
    return Prediction(columns, [result["steps"] for result in results])


@dataclass(frozen=True)
class _TrialRun:
    """A picklable task that makes one run, and returns its columns and its time steps."""

    experiment: Experiment
    values: dict[str, Any]
    steps: Steps | None

    @property
    def key(self) -> str:
        """The run's key in the journal."""
        grid = zlib.crc32(json.dumps(self.steps).encode())
        words = [self.experiment.label, *map(repr, self.values.values()), f"{grid:08x}"]
        if "mean_drop_radius" in self.experiment.columns:
            words.append("whole")  # older entries took a droplet on the boundary for a small one
        return " ".join(filter(None, words))

    def __call__(self, comm: Communicator, tell: Callable[[float], None]) -> dict[str, Any]:
        experiment = self.experiment
        case, times = experiment.scheduled(self.values), experiment.run_times(self.values)
        comm = ranks_for(case.space.method, comm)
        solver = build_solver(case, comm, petsc_options=experiment.petsc_options)
        controller = FrozenSteps(self.steps) if self.steps else build_controller(case)
        wants_pattern = bool(set(series.COLUMNS) & set(experiment.columns) - set(solver.columns))
        rows: list[dict[str, float]] = []
        pieces, steps = [], []

        def measure_if_due() -> None:
            while len(rows) < len(times) and times[len(rows)] <= solver.t * (1 + 1e-11):
                rows.append(solver.measures() | {"energy": solver.energy()})
                if wants_pattern:
                    pieces.append(solver.comm.gather(solver.piece()))

        measure_if_due()
        for step in evolve(solver, controller):
            steps.append([step.time, *solver.last_method])
            tell(step.time / times[-1])
            measure_if_due()
            if len(rows) == len(times):
                break
        columns = {name: [float(row[name]) for row in rows] for name in rows[0]}
        if wants_pattern:
            columns = on_root(solver.comm, lambda: self._pattern(solver, pieces)) | columns
        wanted = {name: columns[name] for name in experiment.columns}
        return {"columns": wanted, "steps": [] if self.steps else steps}

    def _pattern(self, solver: PhaseFieldSolver, pieces: list[list[Piece]]) -> dict[str, Any]:
        system, (scale, *_) = solver.discretisation.system, solver.discretisation.scales

        def field(index: int) -> MeshField:
            whole = Piece.joined(pieces[index])
            return MeshField(whole, solver.discretisation.symmetry, angles=system.contact_angles)

        if set(series.COLUMNS).intersection(self.experiment.columns) == {"structure_length"}:
            lengths = [spectrum(field(index)).length() for index in range(len(pieces))]
            return {"structure_length": np.nan_to_num(lengths).tolist()}
        last, times = field(-1).values, self.experiment.times
        level = (scale.low + scale.high if scale.has_phases else last.min() + last.max()) / 2
        phase = series.chosen_phase(self.experiment.phase, field(-1), level)
        table = series.measured(times, map(field, range(len(times))), level, phase).table
        # A droplet that has not formed yet has no radius, but the misfit must be a number.
        return {name: np.nan_to_num(table[name]).tolist() for name in series.COLUMNS}
