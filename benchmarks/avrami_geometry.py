"""Avrami's exponents of PFHub's benchmarks 8b and 8c from geometry, as a reference for the runs.

The same seeds grow as independent discs, whose radius solves the radial equation by finite volumes.
"""

import sys
from pathlib import Path

import numpy as np

from tfch_fem.io.case.build import build_solver
from tfch_fem.io.case.reading import load_case
from tfch_fem.parallel import SERIAL
from tfch_fem.time.stages.nucleation import Nucleation

DEMOS = Path(__file__).parents[1] / "demos"
sys.path.insert(0, str(DEMOS))
from avrami import avrami_exponent  # noqa: E402


def growth(dr: float = 0.2, dt: float = 0.005) -> tuple[list[float], list[float]]:
    """Return the radii of the discs that have one seed's solid area, and their times."""
    faces = np.arange(0, 300, dr)
    r, radii, times = faces[1:] - dr / 2, [], []
    phi, flux = (1 - np.tanh((r - 2.2) / np.sqrt(2))) / 2, np.zeros(len(faces))
    for step in range(round(300 / dt)):
        if step % 100 == 0:
            radii.append(np.sqrt(2 * dr * r @ phi))
            times.append(step * dt)
        flux[1:-1], bump = faces[1:-1] * np.diff(phi), phi * (1 - phi)
        force = 2 * bump * (1 - 2 * phi) - 10 / np.sqrt(2) * bump**2
        phi = phi + dt * (np.diff(flux) / (r * dr**2) - force) + 1e-100  # no slow subnormals
    return radii, times


if __name__ == "__main__":
    radii, times = growth()
    print("the radius at t = 25 and 50:", np.interp([25, 50], times, radii).round(2))
    for part, side in (("8b", 500), ("8c", 1000)):
        points, exponents = (np.indices((200, 200)).reshape(2, -1).T + 0.5) * side / 200, []
        for seed in range(10):
            settings = {"fields.phi.nuclei.seed": seed, "domain.cells": 8}
            solver = build_solver(load_case(DEMOS / f"pfhub_{part}.toml", settings), SERIAL)
            arrivals = np.full(len(points), np.inf)
            for start, _, *centre in solver.integrator.each(Nucleation)[0].state.seeds:
                distances = np.hypot(*((points - centre + side / 2) % side - side / 2).T)
                arrivals = np.minimum(arrivals, start + np.interp(distances, radii, times))
            fractions = np.linspace(0.05, 0.7, 200)
            exponents.append(avrami_exponent(np.quantile(arrivals, fractions), fractions))
        mean, deviation = np.mean(exponents), np.std(exponents, ddof=1)
        print(part, np.round(exponents, 3), f"mean {mean:.2f}, standard deviation {deviation:.2f}")
