"""PFHub 1b to t = 10⁴, beside DOLFINx and FiPy. Times are of whole commands, with warm caches.

The energy at one late time hangs on which drop vanishes first. So a run is judged by the mean size
of its errors at times that are evenly spaced in log t, which must be below 1%.
"""

import argparse
import os
import subprocess
import time

import numpy as np
from harness import DEMOS, HERE, heading, row, timed_run
from rivals.adaptive import TIMES

SHOWN = [TIMES.index(t) for t in (100, 1000, 10_000)]


def ours(
    method: str, cells: int, degree: int, tolerance: float, repeats: int = 3
) -> tuple[float, int, np.ndarray]:
    """Its time is a median, since a run of a few seconds is at the mercy of the machine."""
    settings = f"space.method={method}", f"domain.cells={cells}", f"space.degree={degree}"
    settings += (f"time.tolerance={tolerance}", "time.end=1e4", f"output.times={list(TIMES)}")
    settings += ("time.scheme=bdf", "domain.cell_shape=tensor")
    timings = [timed_run(*settings, case=DEMOS / "pfhub_1b.toml") for _ in range(repeats)]
    table, seconds = timings[0].table, float(np.median([each.total for each in timings]))
    return seconds, int(table["step"][-1]), np.interp(TIMES, table["time"], table["energy"])


def rival(name: str, *arguments: float) -> tuple[float, int, np.ndarray]:
    script = HERE / "rivals" / f"with_{name}.py"
    command = [getattr(options, name), "-E", script, *map(str, arguments)]
    began = time.perf_counter()
    try:
        printed = subprocess.check_output(
            command, env=os.environ, stderr=subprocess.DEVNULL, text=True, timeout=options.limit
        )
    except subprocess.TimeoutExpired:
        return options.limit, 0, np.full(len(TIMES), np.nan)
    steps, *energies = printed.splitlines()[-1].split()
    return time.perf_counter() - began, int(steps), np.array(energies, dtype=float)


def report(code: str, settings: str, seconds: float, steps: int, energies: np.ndarray) -> None:
    errors = energies / right - 1
    shown = (f"{error:+.2%}" for error in errors[SHOWN])
    row(code, settings, f"{seconds:.1f}", steps, f"{np.abs(errors).mean():.2%}", *shown)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dolfinx", required=True, help="a Python that has DOLFINx 0.5")
parser.add_argument("--fipy", help="a Python that has FiPy")
parser.add_argument("--limit", type=float, default=120, help="seconds before a rival is stopped")
options = parser.parse_args()

right = ours("spectral", 200, 1, 1e-4, repeats=1)[2]
ours("fem", 24, 2, 0.1, repeats=1)  # these fill the caches
rival("dolfinx", 4, 2, 0.3)
columns = "code", "settings", "seconds", "steps", "mean error"
heading("PFHub 1b", *columns, *(f"t = {TIMES[index]:g}" for index in SHOWN))
for each in (0.05, 0.02, 0.005):
    report("tfch, finite elements", f"48² Q2, tolerance {each}", *ours("fem", 48, 2, each))
report("tfch, finite elements", "72² Q2, tolerance 0.01", *ours("fem", 72, 2, 0.01))
report("tfch, spectral", "100², tolerance 0.02", *ours("spectral", 100, 1, 0.02))
for each in (0.1, 0.05):
    report("DOLFINx", f"48² Q2, tolerance {each}", *rival("dolfinx", 48, 2, each))
if options.fipy:
    report("FiPy", "200², tolerance 0.03", *rival("fipy", 200, 0.03))
