"""PFHub 6a in DOLFINx 0.11: c and μ in mixed Lagrange elements on squares, factored by MUMPS.

Φ is only weakly coupled, so it is solved apart, from each iterate of c, and its matrix is factored
once. The other factors serve for several solves, unless the step has changed much.

Arguments: cells, degree, tolerance, the solves for each factorisation, and the times at which F is
wanted.
"""

import sys

import basix.ufl
import numpy as np
import ufl
from adaptive import march
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

cells, degree, tolerance, reuses = int(sys.argv[1]), int(sys.argv[2]), *map(float, sys.argv[3:5])
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [np.zeros(2), np.full(2, 100.0)], [cells, cells], mesh.CellType.quadrilateral
)
element = basix.ufl.element("Lagrange", domain.basix_cell(), degree)
scalars = fem.functionspace(domain, element)
space = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
new, old, potential = fem.Function(space), fem.Function(space), fem.Function(scalars)


def initial(points: np.ndarray) -> np.ndarray:
    x, y, _ = points
    waves = np.cos(0.2 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.04 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


def dot(first: ufl.core.expr.Expr, second: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return ufl.dot(ufl.grad(first), ufl.grad(second))


def direct_solver(matrix: PETSc.Mat, factorisation: str, package: str) -> PETSc.KSP:
    solver = PETSc.KSP().create(domain.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType(factorisation)
    solver.pc.setFactorSolverType(package)
    return solver


def compiled(form: ufl.Form) -> fem.Form:
    return fem.form(form, jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]})


new.sub(0).interpolate(initial)
potential.interpolate(lambda x: np.isclose(x[0], 100) * np.sin(x[1] / 7))
electrodes = fem.locate_dofs_geometrical(scalars, lambda x: np.isclose(abs(x[0] - 50), 50))
conditions = [fem.dirichletbc(potential.copy(), electrodes)]
(c, mu), (c_old, _), (q, v) = ufl.split(new), ufl.split(old), ufl.TestFunctions(space)
h, dx, w = fem.Constant(domain, 1.0), ufl.dx(degree=4 * degree), ufl.TestFunction(scalars)
bulk = 10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c) + 0.09 * potential
form = ((c - c_old) * q + 5 * h * dot(mu, q) + (mu - bulk) * v - 2 * dot(c, v)) * dx
residual, jacobian = compiled(form), compiled(ufl.derivative(form, new))
laplacian = compiled(90 * dot(ufl.TrialFunction(scalars), w) * ufl.dx)
charge = compiled(0.09 * c * w * ufl.dx)
free_energy = compiled(
    (5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + dot(c, c) + 0.045 * c * potential) * dx
)
entries = np.ravel(space.sub(0).collapse()[1])

stiffness, matrix = petsc.assemble_matrix(laplacian, bcs=conditions), petsc.create_matrix(jacobian)
stiffness.assemble()
poisson, newton = direct_solver(stiffness, "lu", "petsc"), direct_solver(matrix, "lu", "mumps")
lifted, charges = stiffness.createVecs()
petsc.apply_lifting(lifted, [laplacian], [conditions])
loads, update = matrix.createVecs()
factored = {"weight": np.inf, "solves": 0}


def find_the_potential() -> None:
    lifted.copy(charges)
    petsc.assemble_vector(charges, charge)
    petsc.set_bc(charges, conditions)
    poisson.solve(charges, potential.x.petsc_vec)


def solve(weight: float, base: np.ndarray, guess: np.ndarray) -> np.ndarray:
    is_stale = factored["solves"] < reuses and 0.7 < weight / factored["weight"] < 1.4
    if not is_stale:
        new.x.array[:] = 0.0  # a failed attempt may have left μ far off
    h.value, old.x.array[entries], new.x.array[entries] = weight, base, guess
    find_the_potential()
    if not is_stale:
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, jacobian)
        matrix.assemble()
        factored.update(weight=weight, solves=0)
    factored["solves"] += 1
    for _ in range(1 + is_stale):  # old factors need a second iteration
        loads.zeroEntries()
        petsc.assemble_vector(loads, residual)
        newton.solve(loads, update)
        new.x.array[:] -= update.array_r
    return new.x.array[entries]


def energy(values: np.ndarray) -> float:
    new.x.array[entries] = values
    find_the_potential()
    return fem.assemble_scalar(free_energy)


march(solve, energy, new.x.array[entries], tolerance, stops=tuple(map(float, sys.argv[5:])))
