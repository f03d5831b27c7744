"""Takes a solver to the end, and keeps its folder such that a kill at any moment loses little.

A step's row and snapshot are written before any checkpoint of that step. Resuming drops
whatever came after the checkpoint.
"""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tfch_fem.case.schema import Case
from tfch_fem.checkpoint import write_checkpoint
from tfch_fem.cli.progress import progress
from tfch_fem.errors import RunError
from tfch_fem.output import diagnostics
from tfch_fem.output.run import CHECKPOINT, DIAGNOSTICS, SUMMARY, load_run
from tfch_fem.output.series import Series
from tfch_fem.parallel import on_root
from tfch_fem.scheme.convex_splitting import ConvexSplitting
from tfch_fem.stepping.loop import evolve
from tfch_fem.stepping.protocol import Controller
from tfch_fem.stepping.records import Step

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


class Recorder:
    def __init__(self, case: Case, solver: ConvexSplitting, folder: Path, resuming: bool) -> None:
        self._case, self._solver, self._folder = case, solver, folder
        self._table, self._resuming = folder / DIAGNOSTICS, resuming
        elapsed = 0.0
        if resuming:
            elapsed = on_root(
                solver.comm, lambda: diagnostics.keep_until(self._table, solver.steps)
            )
        self._series = Series(folder, solver.comm, solver.steps if resuming else -1)
        self._began = time.monotonic() - elapsed
        self._saved_at, self._saved_step = time.monotonic(), solver.steps if resuming else -1

    def run(self, controller: Controller) -> None:
        solver, interval = self._solver, self._case.output.checkpoint_interval
        with _noting_signals() as signals, progress(controller.end) as show:
            if not self._resuming:
                self._record(Step(0, 0.0, 0.0, snapshot=True))
                self._save()
            for step in self._steps(controller):
                self._record(step)
                show(step, solver.energy())
                due = time.monotonic() - self._saved_at >= interval
                stop, due = map(any, zip(*solver.comm.allgather((bool(signals), due)), strict=True))
                if stop or due:
                    self._save()
                if stop and step.time < controller.end:
                    raise RunError(
                        f"interrupted at t = {solver.t:.6g}, and saved. "
                        f"Continue with: tfch resume {self._folder}"
                    )
            self._save()
        on_root(solver.comm, self._draw_summary)

    def _steps(self, controller: Controller) -> Iterator[Step]:
        try:
            yield from evolve(self._solver, controller)
        except RunError as error:
            self._save()
            on_root(self._solver.comm, self._draw_summary)
            raise RunError(
                f"{error}. The run so far is saved: tfch resume {self._folder} --set time.KEY=VALUE"
            ) from None

    def _record(self, step: Step) -> None:
        solver, output = self._solver, self._case.output
        seconds = time.monotonic() - self._began
        row = diagnostics.measure(solver, step, seconds, output.modified_energy)
        on_root(solver.comm, lambda: diagnostics.append_row(self._table, row))
        if step.snapshot or (output.every and step.step % output.every == 0):
            self._series.write(step.step, step.time, solver.piece())

    def _save(self) -> None:
        if self._saved_step != self._solver.steps:
            on_root(self._solver.comm, lambda: diagnostics.sync(self._table))
            write_checkpoint(self._solver, self._folder / CHECKPOINT, self._case.tables())
            self._saved_at, self._saved_step = time.monotonic(), self._solver.steps

    def _draw_summary(self) -> None:
        from tfch_fem.output.figures import plot_summary, save

        save(plot_summary(load_run(self._folder)), self._folder / SUMMARY, dpi=110)


@contextmanager
def _noting_signals() -> Iterator[list[int]]:
    received: list[int] = []
    previous = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in _STOP_SIGNALS
    }
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
