"""PFHub 1b in FiPy: coupled finite volumes, backward Euler linearised once a step, sparse LU.

Arguments: cells, steps to t = 20, steps on to t = 100. Prints the free energy at both.
"""

import sys

import fipy as fp
import numpy as np

cells, early_steps, late_steps = map(int, sys.argv[1:4])
h = 200 / cells
mesh = fp.Grid2D(nx=cells, ny=cells, dx=h, dy=h)
x, y = mesh.cellCenters.value
waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
waves += np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
c, mu = fp.CellVariable(mesh, value=0.5 + 0.01 * waves), fp.CellVariable(mesh)

slope, curvature = 20 * (c - 0.5) ** 3 - 0.8 * (c - 0.5), 60 * (c - 0.5) ** 2 - 0.8
transport = fp.TransientTerm(var=c) == fp.DiffusionTerm(5.0, var=mu)
bulk = fp.ImplicitSourceTerm(curvature, var=c) - curvature * c + slope
potential = fp.ImplicitSourceTerm(1.0, var=mu) == bulk - fp.DiffusionTerm(2.0, var=c)
equations, solver = transport & potential, fp.LinearLUSolver()
for duration, steps in ((20, early_steps), (80, late_steps)):
    for _ in range(steps):
        equations.solve(dt=duration / steps, solver=solver)
    grid = c.value.reshape(cells, cells)
    gradient = sum((np.diff(grid, axis=axis) ** 2).sum() for axis in (0, 1))
    print(h * h * (5 * (grid - 0.3) ** 2 * (0.7 - grid) ** 2).sum() + gradient)
