"""PFHub 2b to t = 100, beside DOLFINx. Times are of whole commands, with warm caches.

A time counts only if its run is within 2% at t = 1, 10 and 100, so the errors are shown.
"""

import argparse
import os
import subprocess
import time

import numpy as np
from harness import DEMOS, HERE, heading, row, timed_run

TIMES = [1, 10, 100]
RIGHT = np.array([3498.8, 2151.4, 831.9])  # the reference in docs/validation.md


def ours(cells: int, tolerance: float) -> tuple[float, int, np.ndarray]:
    settings = f"domain.cells={cells}", f"time.tolerance={tolerance}", "time.end=100"
    timing = timed_run(*settings, case=DEMOS / "pfhub_2b.toml")
    table = timing.table
    return timing.total, int(table["step"][-1]), np.interp(TIMES, table["time"], table["energy"])


def dolfinx(cells: int, tolerance: float, times: list = TIMES) -> tuple[float, int, np.ndarray]:
    script = HERE / "rivals" / "precipitates_with_dolfinx.py"
    command = [options.dolfinx, "-E", script, *map(str, (cells, 2, tolerance, *times))]
    began = time.perf_counter()
    steps, *energies = subprocess.check_output(command, env=os.environ, text=True).split()[-4:]
    return time.perf_counter() - began, int(steps), np.array(energies, dtype=float)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dolfinx", required=True, help="a Python that has DOLFINx 0.5")
options = parser.parse_args()

ours(32, 0.05)  # these fill the caches
dolfinx(8, 0.05, [1e-3, 2e-3, 3e-3])
heading("PFHub 2b", "code", "settings", "seconds", "steps", *(f"t = {t}" for t in TIMES))
for code, run, cells, tolerance in [("tfch", ours, 56, 0.02), ("DOLFINx", dolfinx, 56, 0.02)]:
    seconds, steps, energies = run(cells, tolerance)
    errors = (f"{error:+.2%}" for error in energies / RIGHT - 1)
    row(code, f"{cells}² Q2, tolerance {tolerance}", f"{seconds:.1f}", steps, *errors)
