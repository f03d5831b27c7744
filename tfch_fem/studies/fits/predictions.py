"""What a case predicts at the measured times."""

import json
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.case.build import PetscOptions, build_solver
from tfch_fem.case.physics import build_controller
from tfch_fem.case.reading import changed
from tfch_fem.case.schema import Case
from tfch_fem.meshing.piece import Piece
from tfch_fem.parallel import SERIAL, Communicator, on_root, world
from tfch_fem.patterns import series
from tfch_fem.patterns.field import MeshField
from tfch_fem.results.journal import Journal
from tfch_fem.solvers.cahn_hilliard import CahnHilliardSolver
from tfch_fem.stepping.grids import FrozenSteps
from tfch_fem.stepping.loop import evolve
from tfch_fem.studies.pools import Pool

DIAGNOSTICS = ("energy", "mass", "min", "max", "interface_area", "characteristic_length")
COLUMNS = (*DIAGNOSTICS, *series.COLUMNS)

Steps = list[list[Any]]
"""For each step of a run, its end, its order, and its form of μ."""


@dataclass(frozen=True)
class Prediction:
    columns: dict[str, Array]
    """Indexed [seed, time]."""
    steps: list[Steps]
    """For each seed."""


@dataclass(frozen=True)
class Request:
    values: dict[str, float]
    steps: list[Steps] | None = None
    """To be taken again exactly, so that the result is smooth in the values."""


@dataclass(frozen=True)
class Experiment:
    """`case` has a snapshot at each of the `times`."""

    case: Case
    times: list[float]
    columns: Sequence[str]
    seeds: Sequence[int]
    phase: str
    petsc_options: PetscOptions


class Predictor:
    """All is collective. A run that is in the journal is not made again."""

    def __init__(
        self, experiment: Experiment, pool: Pool, journal: Journal | None, comm: Communicator
    ) -> None:
        self._experiment, self._pool, self._journal, self._comm = experiment, pool, journal, comm
        self.runs = 0
        self.first_warnings: Sequence[str] = ()
        """Those of the first run. The others would repeat them."""

    def __call__(self, requests: Sequence[Request]) -> list[Prediction | Exception]:
        """A failure is returned, since the optimiser may go round it."""
        experiment, comm = self._experiment, self._comm
        tasks = [
            _RunTask(experiment, r.values | {"initial.seed": seed}, r.steps and r.steps[index])
            for r in comm.bcast(requests)
            for index, seed in enumerate(experiment.seeds)
        ]
        known: dict[str, Any] = self._journal.entries if self._journal else {}
        missing = [
            tasks[i] for i in comm.bcast([i for i, t in enumerate(tasks) if t.key not in known])
        ]
        outcomes = self._pool.run(missing, lambda *_: None)
        if outcomes and not self.runs:
            self.first_warnings = outcomes[0].warnings
        self.runs += len(tasks)

        def collect() -> list[Prediction | Exception]:
            assert self._journal
            failures = {}
            for task, outcome in zip(missing, outcomes, strict=True):
                if outcome.error:
                    failures[task.key] = outcome.error
                else:
                    self._journal.add(task.key, outcome.value)
            results, count = (
                [failures.get(t.key) or known[t.key] for t in tasks],
                len(experiment.seeds),
            )
            return [
                _joined(results[start : start + count]) for start in range(0, len(tasks), count)
            ]

        return on_root(comm, collect)


def _joined(results: list[Any]) -> Prediction | Exception:
    for error in (result for result in results if isinstance(result, Exception)):
        return error
    names = results[0]["columns"]
    columns = {name: np.array([result["columns"][name] for result in results]) for name in names}
    return Prediction(columns, [result["steps"] for result in results])


@dataclass(frozen=True)
class _RunTask:
    experiment: Experiment
    values: dict[str, Any]
    steps: Steps | None

    @property
    def key(self) -> str:
        grid = zlib.crc32(json.dumps(self.steps).encode())
        return " ".join([*map(repr, self.values.values()), f"{grid:08x}"])

    def __call__(self, comm: Communicator, tell: Callable[[float], None]) -> dict[str, Any]:
        experiment = self.experiment
        case, times = changed(experiment.case, self.values), experiment.times
        comm = world() if case.space.method == "fem" and comm is SERIAL else comm
        solver = build_solver(case, comm, petsc_options=experiment.petsc_options)
        controller = FrozenSteps(self.steps) if self.steps else build_controller(case)
        wants_pattern = not set(series.COLUMNS).isdisjoint(experiment.columns)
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
        columns = {name: [float(row[name]) for row in rows] for name in DIAGNOSTICS}
        if wants_pattern:
            columns |= on_root(solver.comm, lambda: self._pattern(solver, pieces))
        wanted = {name: columns[name] for name in experiment.columns}
        return {"columns": wanted, "steps": [] if self.steps else steps}

    def _pattern(self, solver: CahnHilliardSolver, pieces: list[list[Piece]]) -> dict[str, Any]:
        def field(index: int) -> MeshField:
            return MeshField(Piece.joined(pieces[index]), solver.discretisation.axisymmetric)

        level, times = sum(solver.model.potential.wells) / 2, self.experiment.times
        phase = series.chosen_phase(self.experiment.phase, field(-1), level)
        table = series.measured(times, map(field, range(len(times))), level, phase).table
        # A drop that has not formed yet has no radius, but the misfit must be a number.
        return {name: np.nan_to_num(table[name]).tolist() for name in series.COLUMNS}
