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
    "tetrahedra, refined twice": ["domain.cells=16", "domain.refine=2"],
    "hexahedra": ["domain.cells=64", "domain.cell_shape=tensor"],
    "hexahedra, extruded": ["domain.cells=64", "domain.cell_shape=extruded"],
}


def seconds(action) -> float:
    world().Barrier()
    began = time.perf_counter()
    action()
    return max(world().allgather(time.perf_counter() - began))


def checkpoints(*settings: str) -> list[float]:
    """Seconds of a step, of the first and a later checkpoint, and the bytes of that."""
    solver = build_solver(load_case(TEXTBOOK, [*CUBE, *settings]), world())
    step = np.median([seconds(lambda: solver.advance(1e-4)) for _ in range(12)])
    with TemporaryDirectory() as folder:
        path = Path(folder, "checkpoint.h5")
        saves = [seconds(lambda: tf.save_checkpoint(solver, path)) for _ in range(2)]
        return [step, *saves, path.stat().st_size]


def peaks(*settings: str) -> list[float]:
    build_solver(load_case(TEXTBOOK, [*CUBE, *settings]), world()).advance(1e-4)
    return world().allgather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def bandwidth() -> float:
    """Bytes a second that all ranks together read and write in a + b."""
    a, b, total = np.ones((3, 40_000_000))
    quickest = min(seconds(lambda: np.add(a, b, out=total)) for _ in range(10))
    return world().size * 3 * a.nbytes / quickest


def in_new_processes(ranks: int, *words: str):
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, *words]
    return json.loads(subprocess.check_output(command))


def main() -> None:
    heading(
        "64³", "mesh", "to the end of step 1", "a step", "first checkpoint", "later ones", "size"
    )
    for name, settings in WAYS.items():
        timed_run(steps(1), *CUBE, *settings, "domain.cells=12")  # fills the cache
        start = timed_run(steps(1), *CUBE, *settings).start_up
        *times, size = in_new_processes(1, "checkpoints", *settings)
        row(name, *(f"{each:.2f} s" for each in (start, *times)), f"{size / 1e6:.0f} MB")
    heading("Each rank's peak at 48³, in GB", "ranks", "48 cells", "12 cells, refined twice")
    for ranks in (1, 2, 4):
        ways = ["domain.cells=48"], ["domain.cells=12", "domain.refine=2"]
        results = (in_new_processes(ranks, "peaks", *settings) for settings in ways)
        row(ranks, *(", ".join(f"{peak / 1e9:.2f}" for peak in each) for each in results))
    heading("Memory bandwidth", "processes", "GB/s")
    for ranks in (1, 2):
        row(ranks, f"{in_new_processes(ranks, 'bandwidth') / 1e9:.1f}")


if len(sys.argv) == 1:
    main()
else:
    task, *arguments = sys.argv[1:]
    del sys.argv[1:]
    result = {"checkpoints": checkpoints, "peaks": peaks, "bandwidth": bandwidth}[task](*arguments)
    if world().rank == 0:
        print(json.dumps(result))
