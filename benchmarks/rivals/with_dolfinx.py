"""PFHub 1b in DOLFINx 0.5: mixed Lagrange elements on squares, factored by MUMPS.

Arguments: cells, degree, tolerance.
"""

import sys

import numpy as np
import ufl
from adaptive import march
from dolfinx import fem, mesh
from mpi4py import MPI
from one_iteration import Steps

cells, degree, tolerance = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [np.zeros(2), np.full(2, 200.0)], [cells, cells], mesh.CellType.quadrilateral
)
element = ufl.FiniteElement("Lagrange", domain.ufl_cell(), degree)
space = fem.FunctionSpace(domain, element * element)
new, old = fem.Function(space), fem.Function(space)


def initial(points: np.ndarray) -> np.ndarray:
    x, y, _ = points
    waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.01 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


new.sub(0).interpolate(initial)
(c, mu), (c_old, _), (q, v) = ufl.split(new), ufl.split(old), ufl.TestFunctions(space)
h, bulk = fem.Constant(domain, 1.0), 10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c)
form = (c - c_old) * q + 5 * h * ufl.dot(ufl.grad(mu), ufl.grad(q))
form += (mu - bulk) * v - 2 * ufl.dot(ufl.grad(c), ufl.grad(v))
residual = form * ufl.dx(degree=4 * degree)
density = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + ufl.dot(ufl.grad(c), ufl.grad(c))
free_energy, entries = fem.form(density * ufl.dx), np.array(space.sub(0).collapse()[1])
steps = Steps(residual, new, old, h, free_energy, entries)
march(steps.solve, steps.energy, new.x.array[entries], tolerance)
