"""PFHub 1b to t = 10⁴, beside FiPy and DOLFINx. Times are of whole commands, with warm caches.

A time counts only if its run is within 1% at t = 20, 100, 1,000 and 10⁴, so the errors are shown.
"""

import argparse
import os
import subprocess
import time

import numpy as np
from harness import DEMOS, HERE, heading, row, timed_run

TIMES = [20, 100, 1000, 10_000]
RIGHT = np.array([209.43, 129.88, 73.98, 38.80])  # cosine collocation: 200² and 300² agree


def ours(method: str, cells: int, degree: int, tolerance: float) -> tuple[float, int, np.ndarray]:
    settings = f"space.method={method}", f"domain.cells={cells}", f"space.degree={degree}"
    settings += (f"time.tolerance={tolerance}", "time.end=1e4", f"output.times={TIMES}")
    settings += ("time.scheme=bdf", "domain.cell_shape=tensor")
    timing = timed_run(*settings, case=DEMOS / "pfhub_1b.toml")
    table = timing.table
    return timing.total, int(table["step"][-1]), np.interp(TIMES, table["time"], table["energy"])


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
    steps, *energies = printed.split()[-5:]
    return time.perf_counter() - began, int(steps), np.array(energies, dtype=float)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--fipy", required=True, help="a Python that has FiPy")
parser.add_argument("--dolfinx", required=True, help="a Python that has DOLFINx 0.5")
parser.add_argument("--limit", type=float, default=120, help="seconds before a rival is stopped")
options = parser.parse_args()

ours("fem", 24, 2, 0.1)  # these fill the caches
rival("dolfinx", 4, 2, 0.3)
heading("PFHub 1b", "code", "settings", "seconds", "steps", *(f"t = {t}" for t in TIMES))
for code, description, (seconds, steps, energies) in [
    ("tfch, finite elements", "48² Q2, tolerance 0.005", ours("fem", 48, 2, 0.005)),
    ("tfch, finite elements", "72² Q2, tolerance 0.01", ours("fem", 72, 2, 0.01)),
    ("tfch, spectral", "100², tolerance 0.02", ours("spectral", 100, 1, 0.02)),
    ("DOLFINx", "48² Q2, tolerance 0.05", rival("dolfinx", 48, 2, 0.05)),
    ("FiPy", "200², tolerance 0.03", rival("fipy", 200, 0.03)),
]:
    errors = (f"{error:+.2%}" for error in energies / RIGHT - 1)
    row(code, description, f"{seconds:.1f}", steps, *errors)
