"""PFHub's benchmarks with more physics, beside DOLFINx 0.11. Times are of whole commands.

A time counts only if its run's worst error is within the race's limit, so the errors are shown.
Each code has the coarsest mesh and tolerance that reach it. To add a race, add it to `RACES`.
"""

import argparse
import shlex
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from harness import DEMOS, HERE, heading, row, timed_run

Table = dict[str, np.ndarray]
# A run that takes less than this many seconds is repeated, since it is at the mercy of the machine.
BRIEF, REPEATS = 10, 3
COARSE = HERE / "precipitate_coarse.msh"  # meshes/precipitate.geo, with h = 2.5


@dataclass(frozen=True)
class Race:
    case: str
    """The case file in demos/."""
    settings: Sequence[str]
    measured: Callable[[Table], Sequence[float]]
    """The numbers that are judged, from our diagnostics."""
    right: Sequence[float]
    """Their converged values, from docs/validation.md."""
    rival: str
    """The script in rivals/. Its last line has its number of steps, and then those numbers."""
    arguments: Sequence[object]
    warming: tuple[Sequence[str], Sequence[object]]
    """Further settings, and the rival's arguments, for tiny runs that fill the caches."""


def at_times(column: str, times: Sequence[float]) -> Callable[[Table], Sequence[float]]:
    return lambda table: list(np.interp(times, table["time"], table[column]))


def charges(cells: int, tolerance: float, arguments: Sequence[object]) -> Race:
    times = 5, 10, 20, 50, 100, 200, 400
    return Race(
        "pfhub_6a.toml",
        (f"domain.cells={cells}", f"time.tolerance={tolerance}"),
        at_times("free_energy", times),
        (172.800, 154.974, 145.953, 138.457, 130.405, 121.753, 103.816),
        "charges_with_dolfinx.py",
        (*arguments, *times),
        (("domain.cells=16", "time.tolerance=0.1"), (4, *arguments[1:], 1)),
    )


RACES = {
    "3a to 1%": Race(
        "pfhub_3a.toml",
        ("space.tolerance=0.02", "time.tolerance=0.004"),
        lambda table: [table["tip"][-1], table["solid"][-1]],
        (274.7, 0.017796),
        "dendrite_with_dolfinx.py",
        (1.1, 20, 2, 4, 0.003, 1500),
        (("time.end=20",), (2, 20, 2, 4, 0.01, 1)),
    ),
    "4a to 1%": Race(
        "pfhub_4a.toml",
        (f"domain.file={COARSE}", "time.tolerance=0.02"),
        lambda table: [table[name][-1] for name in ("total", "elastic", "a10")],
        (12.993, 4.406, 23.705),
        "precipitate_with_dolfinx.py",
        (COARSE, 2, 0.1, 4),
        ((), (COARSE, 2, 0.1, 4)),
    ),
    "6a to 1%": charges(16, 0.1, (16, 2, 0.1, 1)),
    "6a to 0.1%": charges(40, 0.005, (40, 2, 0.005, 4)),
}


def ours(race: Race, *more: str) -> tuple[float, int, Sequence[float]]:
    timing = timed_run(*race.settings, *more, case=DEMOS / race.case)
    return timing.total, int(timing.table["step"][-1]), race.measured(timing.table)


def dolfinx(race: Race, *arguments: object) -> tuple[float, int, Sequence[float]]:
    command = [*shlex.split(options.dolfinx), "-E", HERE / "rivals" / race.rival]
    began = time.perf_counter()
    try:
        printed = subprocess.check_output(
            [*command, *map(str, arguments or race.arguments)], text=True, timeout=options.limit
        )
    except subprocess.TimeoutExpired:
        return options.limit, 0, [np.nan]
    steps, *numbers = printed.splitlines()[-1].split()
    return time.perf_counter() - began, int(steps), list(map(float, numbers))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dolfinx", required=True, help="the command of a Python with DOLFINx 0.11")
parser.add_argument("--limit", type=float, default=600, help="seconds before a rival is stopped")
parser.add_argument("races", nargs="*", default=[""], help="the starts of their names, such as 6a")
options = parser.parse_args()

heading("PFHub beside DOLFINx", "race", "code", "seconds", "steps", "worst error")
for name, each in RACES.items():
    if not name.startswith(tuple(options.races)):
        continue
    ours(each, *each.warming[0])
    dolfinx(each, *each.warming[1])
    for code, run in (("tfch", ours), ("DOLFINx", dolfinx)):
        seconds, steps, numbers = run(each)
        more = [run(each)[0] for _ in range(REPEATS - 1 if seconds < BRIEF else 0)]
        error = np.abs(np.divide(numbers, each.right) - 1).max()
        row(name, code, f"{np.median([seconds, *more]):.1f}", steps, f"{error:.2%}")
