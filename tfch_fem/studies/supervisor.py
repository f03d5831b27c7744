"""Advances a solver to its end, and decides what is written to the run's folder, and when."""

import signal
import time
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from math import isnan
from pathlib import Path
from typing import Any

from tfch_fem.errors import InputError, RunError, blame
from tfch_fem.io.case.parameters import without_rows
from tfch_fem.io.case.reading import column_definitions
from tfch_fem.io.case.schema import Output
from tfch_fem.io.results import diagnostics
from tfch_fem.io.results.checkpoint import read_metadata
from tfch_fem.io.results.folder import RunFolder
from tfch_fem.io.results.layout import CHECKPOINT, EVALUATED
from tfch_fem.io.results.run import Run, load_run, with_values
from tfch_fem.notices import notify
from tfch_fem.parallel import on_root
from tfch_fem.plots.in_pieces import summary_rasters
from tfch_fem.studies.progress import Reporter
from tfch_fem.support.interrupts import (
    StopRequest,
    giving_up_steps_for,
    interruption,
    noting_stop_signals,
)
from tfch_fem.support.text import shell_path
from tfch_fem.time.solvers.interface import Solver
from tfch_fem.time.stepping.controller import Controller
from tfch_fem.time.stepping.loop import Step, checked_stop, evolve


class RunSupervisor:
    """The loop of a run, which writes its results and saves it on a signal or a failure."""

    def __init__(
        self,
        solver: Solver,
        controller: Controller,
        folder: RunFolder,
        tables: dict[str, Any],
        report: Reporter,
        evaluated: dict[str, Any] | None = None,
    ) -> None:
        """Prepare a run whose `tables` become case.toml, and whose [output] says what to write.

        `evaluated` has the values of the numbers that are formulas in them.
        """
        self._solver, self._controller, self._folder = solver, controller, folder
        self._tables, self._report = tables, report
        self._case_file = without_rows(tables) | ({EVALUATED: evaluated} if evaluated else {})
        self._output = Output.model_validate(with_values(tables, evaluated or {})["output"])
        checked_stop(solver, controller)
        with blame("output.modified_energy"):
            self._first_row = self._measure(Step(solver.steps, solver.t, solver.dt), 0.0)
        self._began = self._saved_at = time.monotonic()
        self._saved_step: int | None = None
        report(f"solver: {solver.describe()}")

    def run(self, force: bool, fingerprints: dict[str, str]) -> Run:
        """Start a new run. An earlier one in the folder stays until a first step succeeds."""
        solver, folder = self._solver, self._folder
        start = solver.steps, solver.t, solver.piece()
        with noting_stop_signals() as signals, giving_up_steps_for(signals):
            steps = evolve(solver, self._controller)
            first = self._first_step(steps, signals) if folder.check_for_new_run(force) else []
            folder.start(self._case_file, self._first_row, force, fingerprints)
            folder.write_snapshot(*start)
            if not first:
                self._save()
            return self._finish(chain(first, steps), signals)

    def resume(self) -> Run:
        """Continue the folder's run, with a solver that is at the folder's checkpoint."""
        with noting_stop_signals() as signals, giving_up_steps_for(signals):
            own, folder = self._solver.columns, self._folder
            saved = on_root(self._solver.comm, lambda: read_metadata(folder.path / CHECKPOINT))
            before, now = map(column_definitions, (saved["case"] or {}, self._tables))
            redefined = [name for name in own if before.get(name) != now.get(name)]
            self._began -= folder.rewind(self._first_row, self._case_file, own, redefined)
            self._saved_step = self._solver.steps
            return self._finish(evolve(self._solver, self._controller), signals)

    def _first_step(self, steps: Iterator[Step], signals: list[int]) -> list[Step]:
        untouched = f"The earlier run in {self._folder.path} is as it was"
        try:
            first = list(islice(steps, 1))
        except StopRequest:
            first = []
        except (InputError, RunError) as error:
            raise error.reworded(f"{error}. {untouched}") from None
        if received := self._on_any_rank(signals):
            raise interruption(received, f"interrupted at the start. {untouched}")
        return first

    def _finish(self, steps: Iterator[Step], signals: list[int]) -> Run:
        solver, end = self._solver, self._controller.end
        with self._report.progress(end) as show:
            for step in self._saving_on_failure(steps):
                self._record(step)
                show(step, solver.energy())
                waited = time.monotonic() - self._saved_at
                due = self._saved_step is None or waited >= self._output.checkpoint_interval
                votes = solver.comm.allgather((signals, due))
                received = [number for numbers, _ in votes for number in numbers]
                if received or any(due for _, due in votes):
                    self._save()
                if received and step.time < end and not step.stopped:
                    raise self._interruption(received)
            self._save()
        run, picture = self._summarise()
        energy = "" if isnan(solver.energy()) else f", with E = {solver.energy():.10g}"
        if solver.integrator.control_state.has_stopped:
            self._report(f"the condition to stop holds at t = {solver.t:.6g}")
        elif self._controller.stop:
            self._report(f"the run reached its end, t = {end:.6g}, and not its condition to stop")
        if meshes := solver.describe_meshes():
            self._report(f"mesh: {meshes}")
        self._report(f"done in {solver.steps} steps{energy}. See {picture}")
        # A script's next run should not start after Ctrl-C.
        if signal.SIGINT in self._on_any_rank(signals):
            raise KeyboardInterrupt(f"interrupted after the end: {self._folder.path} is complete")
        return run

    def _saving_on_failure(self, steps: Iterator[Step]) -> Iterator[Step]:
        try:
            yield from steps
        except StopRequest as request:
            self._save()
            raise self._interruption(request.signals) from None
        except RunError as error:
            self._save()
            self._summarise()
            advice = self._resume_command + (" --set time.KEY=VALUE" if self._is_described else "")
            raise error.reworded(f"{error}. The run so far is saved: {advice}") from None

    def _interruption(self, signals: list[int]) -> BaseException:
        saved = f"interrupted at t = {self._solver.t:.6g}, and saved"
        return interruption(signals, f"{saved}. Continue with: {self._resume_command}")

    def _on_any_rank(self, signals: list[int]) -> list[int]:
        return list(chain.from_iterable(self._solver.comm.allgather(signals)))

    @property
    def _is_described(self) -> bool:
        """Whether the folder's files alone suffice to rebuild the solver."""
        return "domain" in self._tables or bool(self._solver.equation_record()["model"])

    @property
    def _resume_command(self) -> str:
        if not self._is_described:
            return "record, given this solver or the one from load_checkpoint"
        return f"tfch resume {shell_path(self._folder.path)}"

    def _measure(self, step: Step, seconds: float) -> diagnostics.Row:
        return diagnostics.measure(self._solver, step, seconds, self._output.modified_energy)

    def _record(self, step: Step) -> None:
        self._folder.append_row(self._measure(step, time.monotonic() - self._began))
        if step.snapshot or (self._output.every and step.step % self._output.every == 0):
            self._folder.write_snapshot(step.step, step.time, self._solver.piece())

    def _save(self) -> None:
        if self._saved_step != self._solver.steps:
            self._folder.write_checkpoint(self._solver, self._tables)
            self._saved_at, self._saved_step = time.monotonic(), self._solver.steps

    def _summarise(self) -> tuple[Run, Path]:
        """Load the run and draw its summary. Returns the run, and the path to show the user."""
        comm, piece = self._solver.comm, self._solver.piece()
        run = on_root(comm, lambda: load_run(self._folder.path))

        def draw() -> Path:
            from tfch_fem.plots.summary import plot_summary

            figure = plot_summary(run, rasters, next(iter(piece.values)))
            quickly = {"compress_level": 3}  # half the time of the default, for a tenth more bytes
            return self._folder.write_summary(partial(figure.savefig, dpi=110, pil_kwargs=quickly))

        try:
            rasters = {} if piece.cell_type == "line" else summary_rasters(run, comm)
            return run, on_root(comm, draw)
        except InputError as error:
            notify(comm, "no-summary", f"no summary is drawn, since {error}")
            return run, run.folder
