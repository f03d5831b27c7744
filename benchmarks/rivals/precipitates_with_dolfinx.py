"""PFHub 2b in DOLFINx 0.5: c, μ and four η in mixed Lagrange elements, factored by MUMPS.

Arguments: cells, degree, tolerance, and the times at which the energy is wanted.
"""

import sys
from functools import partial
from itertools import combinations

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
space = fem.FunctionSpace(domain, ufl.MixedElement([element] * 6))
new, old, cos = fem.Function(space), fem.Function(space), np.cos


def initial(i: int, points: np.ndarray) -> np.ndarray:
    x, y, _ = points
    if not i:
        waves = cos(0.105 * x) * cos(0.11 * y) + (cos(0.13 * x) * cos(0.087 * y)) ** 2
        return 0.5 + 0.05 * (waves + cos(0.025 * x - 0.15 * y) * cos(0.07 * x - 0.02 * y))
    k, m = 0.01 * i, 0.001 * i
    waves = cos(k * x - 4) * cos((0.007 + k) * y) + cos((0.11 + k) * x) * cos((0.11 + k) * y)
    oblique = cos((0.046 + m) * x + (0.0405 + m) * y) * cos((0.031 + m) * x - (0.004 + m) * y)
    return 0.1 * (waves + 1.5 * oblique**2) ** 2


for index in range(5):
    new.sub(index).interpolate(partial(initial, index))
(*fields, mu), before, (q, *tests, v) = ufl.split(new), ufl.split(old), ufl.TestFunctions(space)
c, *etas = fields = list(map(ufl.variable, fields))
share = sum(eta**3 * (6 * eta**2 - 15 * eta + 10) for eta in etas)
bulk = 2 * (c - 0.3) ** 2 * (1 - share) + 2 * (0.7 - c) ** 2 * share
bulk += sum((eta * (1 - eta)) ** 2 for eta in etas)
bulk += 10 * sum((a * b) ** 2 for a, b in combinations(etas, 2))


def dot(first: ufl.core.expr.Expr, second: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return ufl.dot(ufl.grad(first), ufl.grad(second))


h, dx = fem.Constant(domain, 1.0), ufl.dx(degree=4 * degree)
form = (c - before[0]) * q + 5 * h * dot(mu, q) + (mu - ufl.diff(bulk, c)) * v - 3 * dot(c, v)
for eta, last, w in zip(etas, before[1:], tests, strict=False):
    form += (eta - last + 5 * h * ufl.diff(bulk, eta)) * w + 15 * h * dot(eta, w)
residual = form * dx
free_energy = fem.form((bulk + 1.5 * sum(dot(u, u) for u in fields)) * dx)
entries = np.array([space.sub(index).collapse()[1] for index in range(5)])
steps = Steps(residual, new, old, h, free_energy, entries)
march(
    steps.solve,
    steps.energy,
    new.x.array[entries],
    tolerance,
    stops=tuple(map(float, sys.argv[4:])),
    dt=1e-3,
    nearly_linear=0.1,
)
