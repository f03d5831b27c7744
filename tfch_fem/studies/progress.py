"""Reports a study's progress: as a bar on a terminal or in a notebook, and as lines elsewhere."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from math import isnan
from pathlib import Path

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from tfch_fem.parallel import Communicator, launcher_rank_and_size
from tfch_fem.time.solvers.phase_field import PhaseFieldSolver
from tfch_fem.time.stepping.controller import Controller
from tfch_fem.time.stepping.loop import Step, evolve

# Seconds between updates. Lines are rare, to keep logs short, and a bar looks live at 4 a second.
_LINE_INTERVAL, _BAR_INTERVAL = 10.0, 0.25
_BAR_WIDTH = 20

Show = Callable[[float, str], None]
"""A display of progress, which takes the fraction that is done and a status text."""


class Reporter:
    """Prints messages and progress on rank 0, if it is `enabled`.

    If `enabled` is a function, as for a run within a study, that gets the progress, and nothing is
    printed.
    """

    def __init__(self, comm: Communicator, enabled: bool | Show = True) -> None:
        self.comm, self._listener = comm, enabled if callable(enabled) else None
        self._prints = bool(enabled) and not self._listener and comm.rank == 0

    def __call__(self, line: str) -> None:
        if self._prints:
            _print(line)

    @contextmanager
    def progress(self, end: float) -> Iterator[Callable[[Step, float], None]]:
        """Display a run's progress. Yields a function to call with each step and its energy."""
        with self._display() as show:
            yield lambda step, energy: show(step.time / end, _status(step, energy))

    @contextmanager
    def tasks(self, count: int) -> Iterator[Callable[[int, float], None]]:
        """Display several runs' progress. Yields a function of a run's index and fraction done."""
        fractions = [0.0] * count
        with self._display(lines=count > 0) as show:

            def watch(index: int, fraction: float) -> None:
                fractions[index] = fraction
                show(sum(fractions) / count, f"{fractions.count(1.0)} of {count} runs")

            yield watch

    def follow(
        self,
        solver: PhaseFieldSolver,
        controller: Controller,
        lines: bool = True,
        after_a_step: Callable[[], None] = lambda: None,
    ) -> tuple[list[float], list[float]]:
        """Run a solver to the end with no folder, and return all its times and energies.

        Without `lines`, progress is shown only where a bar can be drawn and then wiped.
        """
        times, energies = [solver.t], [solver.energy()]
        with self._display(lines) as show:
            for step in evolve(solver, controller):
                after_a_step()
                times.append(step.time)
                energies.append(solver.energy())
                show(step.time / controller.end, _status(step, energies[-1]))
        return times, energies

    def _display(self, lines: bool = True) -> AbstractContextManager[Show]:
        if self._listener:
            return nullcontext(self._listener)
        if self._prints and type(sys.stdout).__module__.startswith("ipykernel"):
            return _notebook_bar(stays=lines)
        # mpiexec gives its ranks a terminal, wherever its own output goes.
        if self._prints and launcher_rank_and_size()[1] == 1 and sys.stdout.isatty():
            return _terminal_bar(stays=lines)
        return _lines() if self._prints and lines else nullcontext(lambda fraction, status: None)


def _print(line: str) -> None:
    try:
        print(line, flush=True)
    except BrokenPipeError:  # the reader has gone, as `head` does, which must not cost the run
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def _status(step: Step, energy: float) -> str:
    status = f"step {step.step}  t {step.time:.4g}  dt {step.dt:.2g}"
    return status if isnan(energy) else f"{status}  E {energy:.6g}"


@contextmanager
def _terminal_bar(stays: bool) -> Iterator[Show]:
    status = TextColumn("{task.description}")
    columns = BarColumn(_BAR_WIDTH), TaskProgressColumn(), TimeElapsedColumn(), status
    with Progress(*columns, refresh_per_second=1 / _BAR_INTERVAL, transient=not stays) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda fraction, status: bar.update(task, completed=fraction, description=status)


@contextmanager
def _notebook_bar(stays: bool) -> Iterator[Show]:
    """Draw a bar by carriage returns, since Rich's own needs ipywidgets in a notebook."""
    drawn_at, line = -_BAR_INTERVAL, ""

    def show(fraction: float, status: str) -> None:
        nonlocal drawn_at, line
        if fraction >= 1 or time.monotonic() > drawn_at + _BAR_INTERVAL:
            bar = ("━" * int(fraction * _BAR_WIDTH)).ljust(_BAR_WIDTH, "╌")
            drawn_at, line = time.monotonic(), f"{bar} {fraction:4.0%}  {status}".ljust(len(line))
            print(f"\r{line}", end="", flush=True)

    try:
        yield show
    finally:
        print("\n" if stays else f"\r{' ' * len(line)}\r", end="", flush=True)


@contextmanager
def _lines() -> Iterator[Show]:
    printed_at, tenths = time.monotonic(), -1

    def show(fraction: float, status: str) -> None:
        nonlocal printed_at, tenths
        if int(10 * fraction) > tenths or time.monotonic() > printed_at + _LINE_INTERVAL:
            printed_at, tenths = time.monotonic(), int(10 * fraction)
            _print(f"{fraction:4.0%}  {status}")

    yield show
