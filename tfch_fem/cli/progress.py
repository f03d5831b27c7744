"""A bar on a terminal, and plain lines anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from tfch_fem.parallel import launcher_rank_and_size
from tfch_fem.scheme.convex_splitting import ConvexSplitting
from tfch_fem.stepping.loop import evolve
from tfch_fem.stepping.protocol import Controller
from tfch_fem.stepping.records import Step

_LINE_INTERVAL = 10.0  # seconds


@contextmanager
def progress(end: float) -> Iterator[Callable[[Step, float], None]]:
    """Yields a function of each step and its energy."""
    rank, size = launcher_rank_and_size()
    # mpiexec gives its ranks a terminal, wherever its own output goes.
    if size == 1 and sys.stdout.isatty():
        columns = BarColumn(20), TaskProgressColumn(), TimeElapsedColumn()
        with Progress(*columns, TextColumn("{task.description}"), refresh_per_second=4) as bar:
            task = bar.add_task("", total=end)
            yield lambda step, energy: bar.update(
                task, completed=step.time, description=_status(step, energy)
            )
        return
    last_line, last_tenth = time.monotonic(), -1

    def show(step: Step, energy: float) -> None:
        nonlocal last_line, last_tenth
        tenth = int(10 * step.time / end)
        if rank == 0 and (tenth > last_tenth or time.monotonic() > last_line + _LINE_INTERVAL):
            last_line, last_tenth = time.monotonic(), tenth
            print(f"{step.time / end:4.0%}  {_status(step, energy)}", flush=True)

    yield show


def follow(solver: ConvexSplitting, controller: Controller) -> tuple[list[float], list[float]]:
    """Run to the end with no folder. Returns the times and the energies, from the start."""
    times, energies = [solver.t], [solver.energy()]
    with progress(controller.end) as show:
        for step in evolve(solver, controller):
            times.append(step.time)
            energies.append(solver.energy())
            show(step, energies[-1])
    return times, energies


def _status(step: Step, energy: float) -> str:
    return f"step {step.step}  t {step.time:.4g}  dt {step.dt:.2g}  E {energy:.6g}"
