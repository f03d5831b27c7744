"""PFHub 1b in DOLFINx 0.5: mixed Lagrange elements, Crank–Nicolson, Newton with MUMPS.

Arguments: cells, degree, steps to t = 20, steps on to t = 100. Prints the free energy at both.
"""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh, nls
from mpi4py import MPI
from petsc4py import PETSc

cells, degree, early_steps, late_steps = map(int, sys.argv[1:5])
domain = mesh.create_rectangle(MPI.COMM_WORLD, [np.zeros(2), np.full(2, 200.0)], [cells, cells])
element = ufl.FiniteElement("Lagrange", domain.ufl_cell(), degree)
space = fem.FunctionSpace(domain, element * element)
new, old = fem.Function(space), fem.Function(space)


def initial(points: np.ndarray) -> np.ndarray:
    x, y, _ = points
    waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.01 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


new.sub(0).interpolate(initial)
(c, mu), (c_old, _), (q, v) = ufl.split(new), ufl.split(old), ufl.TestFunctions(space)
middle, dt = (c + c_old) / 2, fem.Constant(domain, 1.0)
bulk = 10 * (middle - 0.3) * (0.7 - middle) * (1 - 2 * middle)
form = (c - c_old) * q + 5 * dt * ufl.dot(ufl.grad(mu), ufl.grad(q))
form += (mu - bulk) * v - 2 * ufl.dot(ufl.grad(middle), ufl.grad(v))
solver = nls.petsc.NewtonSolver(MPI.COMM_WORLD, fem.petsc.NonlinearProblem(form * ufl.dx, new))
solver.rtol = 1e-3  # enough for 1% in the energy
solver.krylov_solver.setType(PETSc.KSP.Type.PREONLY)
solver.krylov_solver.getPC().setType("lu")
solver.krylov_solver.getPC().setFactorSolverType("mumps")
energy = (5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + ufl.dot(ufl.grad(c), ufl.grad(c))) * ufl.dx
for duration, steps in ((20, early_steps), (80, late_steps)):
    dt.value = duration / steps
    for _ in range(steps):
        old.x.array[:] = new.x.array
        solver.solve(new)
    print(fem.assemble_scalar(fem.form(energy)))
