"""Independent runs, side by side: in this process, in workers, or in groups of MPI ranks."""

import logging
import signal
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from tfch_fem.errors import InputError, Interrupted, RunError, require_whole
from tfch_fem.interrupts import interruption, noting_stop_signals
from tfch_fem.parallel import SERIAL, Communicator
from tfch_fem.resources import usable_cores

Task = Callable[[Communicator, Callable[[float], None]], Any]
"""Takes its ranks, and a function to tell the share that is done. It must be picklable."""
Watch = Callable[[int, float], None]
"""Is told, on rank 0, of a task's index and its share."""

_REPORT_INTERVAL = 0.25  # seconds


@dataclass(frozen=True)
class Outcome:
    value: Any = None
    error: Exception | None = None
    warnings: Sequence[str] = ()


class Pool(ABC):
    @abstractmethod
    def run(self, tasks: Sequence[Task], watch: Watch) -> list[Outcome]:
        """A task that fails does not stop the others. A signal to stop does, and is raised."""

    def close(self) -> None:  # noqa: B027
        pass


def cores_for(jobs: int | None, comm: Communicator) -> int:
    """How many runs may go side by side."""
    if jobs is None:
        return comm.size if comm.size > 1 else usable_cores()
    require_whole(1, jobs=jobs)
    if 1 < comm.size < jobs:
        raise InputError(f"jobs is {jobs}, but there are only {comm.size} ranks: lower it")
    return int(jobs)


def perform(task: Task, comm: Communicator, tell: Callable[[float], None]) -> Outcome:
    """Its warnings are held back, so that they can be given once, with the task's name."""
    told_at = 0.0

    def now_and_then(share: float) -> None:
        nonlocal told_at
        if time.monotonic() > told_at + _REPORT_INTERVAL:
            told_at = time.monotonic()
            tell(min(share, 0.99))

    with _held_warnings() as warnings:
        try:
            return Outcome(task(comm, now_and_then), None, warnings)
        except Interrupted:
            raise
        except (InputError, RunError) as error:
            return Outcome(None, error, warnings)
        except Exception as error:
            if comm.size > 1:  # the group's other ranks may not have failed
                raise
            return Outcome(None, RunError(f"{type(error).__name__}: {error}"), warnings)


class ThisProcess(Pool):
    def __init__(self, comm: Communicator) -> None:
        self._comm = comm

    def run(self, tasks: Sequence[Task], watch: Watch) -> list[Outcome]:
        outcomes = []
        for index, task in enumerate(tasks):
            outcomes.append(perform(task, self._comm, partial(watch, index)))
            watch(index, 1.0)
        return outcomes


class RankGroups(Pool):
    """The tasks are dealt out to the groups in turn. Their first ranks report to rank 0."""

    def __init__(self, comm: Any, jobs: int, is_parallel: bool) -> None:
        """A task that `is_parallel` can use all the ranks of its group."""
        self._comm, self._jobs, self._is_parallel = comm.Dup(), jobs, is_parallel
        self._groups: dict[int, Any] = {}

    def run(self, tasks: Sequence[Task], watch: Watch) -> list[Outcome]:
        comm, count = self._comm, max(min(self._jobs, len(tasks)), 1)
        number = comm.rank * count // comm.size
        if count not in self._groups:
            self._groups[count] = comm.Split(number)
        group, outcomes = self._groups[count], {}
        sent: list[Any] = []

        def tell(index: int, share: float) -> None:
            if signals and share < 1:  # it came while the run was being set up
                signal.raise_signal(signals[0])
            if comm.rank == 0:
                watch(index, share)
                self._listen(watch)
            elif group.rank == 0:
                sent.append(comm.issend((index, share), 0))

        with noting_stop_signals() as signals:
            for index in range(number, len(tasks), count):
                if any(group.allgather(bool(signals))):
                    break
                try:
                    if self._is_parallel or group.rank == 0:
                        ranks = group if self._is_parallel else SERIAL
                        outcomes[index] = perform(tasks[index], ranks, partial(tell, index))
                        tell(index, 1.0)
                except (Interrupted, KeyboardInterrupt) as stop:
                    signals.append(
                        signal.SIGTERM if isinstance(stop, Interrupted) else signal.SIGINT
                    )
            self._wait(sent, watch)
        shares = comm.allgather((outcomes if group.rank == 0 else {}, signals))
        if received := [number for _, numbers in shares for number in numbers]:
            raise interruption(received, "interrupted")
        merged = {index: outcome for share, _ in shares for index, outcome in share.items()}
        return [merged[index] for index in range(len(tasks))]

    def _listen(self, watch: Watch) -> None:
        while self._comm.rank == 0 and self._comm.iprobe():
            watch(*self._comm.recv())

    def _wait(self, sent: list[Any], watch: Watch) -> None:
        """For all ranks, and until rank 0 has every report. A blocking call would take a core."""

        def wait_for(request: Any) -> None:
            pause = 1e-4
            while not request.Test():
                self._listen(watch)
                time.sleep(pause := min(2 * pause, 0.02))

        for request in sent:
            wait_for(request)
        wait_for(self._comm.Ibarrier())


@contextmanager
def _held_warnings() -> Iterator[list[str]]:
    logger, held = logging.getLogger("tfch_fem"), []

    def hold(record: logging.LogRecord) -> bool:
        held.append(record.getMessage())
        return False

    was_disabled, logger.disabled = logger.disabled, False
    logger.addFilter(hold)
    try:
        yield held
    finally:
        logger.removeFilter(hold)
        logger.disabled = was_disabled
