"""A large box: its start, its checkpoints, each rank's memory, and the machine's bandwidth."""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import CUBE, TEXTBOOK, heading, row, steps, timed_run

import tfch_fem as tf
from tfch_fem.case.build import build_solver
from tfch_fem.case.reading import load_case
from tfch_fem.parallel import world

WAYS = {
    "tetrahedra": ["domain.cells=64"],
    "hexahedra, extruded": ["domain.cells=64", "domain.cell_shape=extruded"],
}


def seconds(action) -> float:
    world().Barrier()
    began = time.perf_counter()
    action()
    return max(world().allgather(time.perf_counter() - began))


def step(*settings: str) -> float:
    solver = build_solver(load_case(TEXTBOOK, [*CUBE, *settings]), world())
    return float(np.median([seconds(lambda: solver.advance(1e-4)) for _ in range(8)]))


def checkpoints(*settings: str) -> list[float]:
    """Seconds of a step, of the first and a later checkpoint, and the bytes of that."""
    solver = build_solver(load_case(TEXTBOOK, [*CUBE, *settings]), world())
    one = np.median([seconds(lambda: solver.advance(1e-4)) for _ in range(12)])
    with TemporaryDirectory() as folder:
        path = Path(folder, "checkpoint.h5")
        saves = [seconds(lambda: tf.save_checkpoint(solver, path)) for _ in range(2)]
        return [one, *saves, path.stat().st_size]


def peaks(*settings: str) -> list[float]:
    build_solver(load_case(TEXTBOOK, [*CUBE, *settings]), world()).advance(1e-4)
    return world().allgather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def bandwidth() -> float:
    """Bytes a second that all ranks together read and write in a + b."""
    a, b, total = np.ones((3, 40_000_000))
    quickest = min(seconds(lambda: np.add(a, b, out=total)) for _ in range(10))
    return world().size * 3 * a.nbytes / quickest


def arithmetic() -> float:
    """Operations a second that all ranks together do on a matrix that stays in the cache."""
    a = np.ones((150, 150))
    return (
        world().size
        * 2000
        * 2
        * len(a) ** 3
        / seconds(lambda: sum((a @ a)[0, 0] for _ in range(2000)))
    )


def in_new_processes(ranks: int, *words: str):
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, *words]
    return json.loads(subprocess.check_output(command))


def starts_and_checkpoints() -> None:
    heading(
        "64³", "mesh", "to the end of step 1", "a step", "first checkpoint", "later ones", "size"
    )
    for name, settings in WAYS.items():
        timed_run(steps(1), *CUBE, *settings, "domain.cells=12")  # fills the cache
        start = timed_run(steps(1), *CUBE, *settings).start_up
        *times, size = in_new_processes(1, "checkpoints", *settings)
        row(name, *(f"{each:.2f} s" for each in (start, *times)), f"{size / 1e6:.0f} MB")


def memory() -> None:
    heading("Each rank's peak at 48³, in GB", "ranks", "48 cells", "12 cells, refined twice")
    for ranks in (1, 2, 4):
        ways = ["domain.cells=48"], ["domain.cells=12", "domain.refine=2"]
        results = (in_new_processes(ranks, "peaks", *settings) for settings in ways)
        row(ranks, *(", ".join(f"{peak / 1e9:.2f}" for peak in each) for each in results))


def second_core() -> None:
    heading("Two processes against one", "memory, GB/s", "arithmetic", "a step at 64³, extruded")
    for _ in range(2):
        (slow, fast), sums = (
            [in_new_processes(n, task) for n in (1, 2)] for task in ("bandwidth", "arithmetic")
        )
        one, two = (in_new_processes(n, "step", *WAYS["hexahedra, extruded"]) for n in (1, 2))
        row(
            f"{slow / 1e9:.0f} to {fast / 1e9:.0f}",
            f"{sums[1] / sums[0]:.2f}×",
            f"{one / two:.2f}×",
        )


TABLES = {table.__name__: table for table in (starts_and_checkpoints, memory, second_core)}
TASKS = {task.__name__: task for task in (step, checkpoints, peaks, bandwidth, arithmetic)}
words = sys.argv[1:]
del sys.argv[1:]  # PETSc would take them for its own
if words and words[0] in TASKS:
    result = TASKS[words[0]](*words[1:])
    if world().rank == 0:
        print(json.dumps(result))
else:
    for name in words or TABLES:
        TABLES[name]()
