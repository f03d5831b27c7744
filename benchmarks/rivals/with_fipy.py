"""PFHub 1b in FiPy: coupled finite volumes, factored by sparse LU.

Arguments: cells, tolerance.
"""

import sys

import fipy as fp
import numpy as np
from adaptive import march

cells, tolerance = int(sys.argv[1]), float(sys.argv[2])
h = 200 / cells
mesh = fp.Grid2D(nx=cells, ny=cells, dx=h, dy=h)
x, y = mesh.cellCenters.value
waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
waves += np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
c, mu = fp.CellVariable(mesh, value=0.5 + 0.01 * waves, hasOld=True), fp.CellVariable(mesh)

slope, curvature = 20 * (c - 0.5) ** 3 - 0.8 * (c - 0.5), 60 * (c - 0.5) ** 2 - 0.8
transport = fp.TransientTerm(var=c) == fp.DiffusionTerm(5.0, var=mu)
bulk = fp.ImplicitSourceTerm(curvature, var=c) - curvature * c + slope
potential = fp.ImplicitSourceTerm(1.0, var=mu) == bulk - fp.DiffusionTerm(2.0, var=c)
equations, solver = transport & potential, fp.LinearLUSolver()


def solve(weight: float, base: np.ndarray, guess: np.ndarray) -> np.ndarray:
    c.old.value, c.value = base, guess
    equations.solve(dt=weight, solver=solver)
    return c.value.copy()


def energy(values: np.ndarray) -> float:
    grid = values.reshape(cells, cells)
    gradient = sum((np.diff(grid, axis=axis) ** 2).sum() for axis in (0, 1))
    return h * h * (5 * (grid - 0.3) ** 2 * (0.7 - grid) ** 2).sum() + gradient


march(solve, energy, c.value.copy(), tolerance)
