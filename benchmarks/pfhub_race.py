"""PFHub 1b to t = 100, beside FiPy and DOLFINx. Times are of whole commands, with warm caches.

Each code has the cheapest of several settings that is within 1% at t = 100. Errors can cancel
there, so the one at t = 20 is shown too.
"""

import argparse
import os
import subprocess
import time

import numpy as np
from harness import DEMOS, HERE, heading, row, timed_run

RIGHT = np.array([209.43, 129.88])  # at t = 20 and 100, by a converged cosine collocation


def ours(method: str, cells: int, degree: int, tolerance: float) -> tuple[float, np.ndarray]:
    settings = f"space.method={method}", f"domain.cells={cells}", f"space.degree={degree}"
    settings += (
        f"time.tolerance={tolerance}",
        "time.end=100",
        "output.times=[20]",
        "domain.cell_shape=tensor",
    )
    timing = timed_run(*settings, case=DEMOS / "pfhub_1b.toml")
    return timing.total, np.interp([20, 100], timing.table["time"], timing.table["energy"])


def rival(name: str, *sizes: int) -> tuple[float, np.ndarray]:
    command = [getattr(pythons, name), "-I", HERE / "rivals" / f"with_{name}.py", *map(str, sizes)]
    began = time.perf_counter()
    printed = subprocess.check_output(command, env=os.environ, stderr=subprocess.DEVNULL, text=True)
    return time.perf_counter() - began, np.array(printed.split()[-2:], dtype=float)


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--fipy", required=True, help="a Python that has FiPy")
options.add_argument("--dolfinx", required=True, help="a Python that has DOLFINx 0.5")
pythons = options.parse_args()

ours("fem", 8, 2, 0.3)  # these fill the caches
rival("dolfinx", 8, 2, 20, 80)
heading("PFHub 1b", "code", "settings", "seconds", "error at t = 20", "error at t = 100")
for code, description, (seconds, energies) in [
    ("tfch, finite elements", "48² Q2, tolerance 0.05", ours("fem", 48, 2, 0.05)),
    ("tfch, spectral", "80², tolerance 0.03", ours("spectral", 80, 1, 0.03)),
    ("DOLFINx", "48² P2, 24 steps", rival("dolfinx", 48, 2, 10, 14)),
    ("FiPy", "80², 100 steps", rival("fipy", 80, 20, 80)),
]:
    row(code, description, f"{seconds:.1f}", *(f"{error:+.2%}" for error in energies / RIGHT - 1))
