"""PFHub 4a in DOLFINx 0.11, on a graded quarter: η, μ and the displacement in mixed elements.

Each iterate of η first gets its own displacement, from a matrix that is factored once. Newton's
update is then of all three, since with a lagged displacement long steps are unstable.

Arguments: a mesh file of Gmsh, degree, tolerance, and the solves for each factorisation.
"""

import sys
from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from adaptive import march
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

WELL = [8.072789087, -81.24549382, 408.0297321, -1244.129167, 2444.046270, -3120.635139]
WELL += [2506.663551, -1151.003178, 230.2006355]
degree, tolerance, reuses = int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4])


def blocks(text: str, section: str) -> list[list[str]]:
    return [line.split() for line in text.split(f"${section}\n")[1].split("$")[0].splitlines()[1:]]


def triangles_of(path: str) -> mesh.Mesh:
    """Read the mesh without Gmsh's own library, which is slow to load."""
    text = Path(path).read_text()
    points = np.array([row[:2] for row in blocks(text, "Nodes") if len(row) == 3], dtype=float)
    rows = blocks(text, "Elements")
    cells = np.array(rows[len(rows) - int(next(r for r in rows if r[:3] == ["2", "1", "2"])[3]) :])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return mesh.create_mesh(MPI.COMM_WORLD, cells[:, 1:].astype(np.int64) - 1, element, points)


def direct_solver(matrix: PETSc.Mat, factorisation: str) -> PETSc.KSP:
    solver = PETSc.KSP().create(domain.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType(factorisation)
    solver.pc.setFactorOrdering("nd")
    return solver


def compiled(form: ufl.Form) -> fem.Form:
    return fem.form(form, jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]})


def product(first: ufl.core.expr.Expr, second: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    normal = 100 * (first[0, 0] * second[0, 0] + first[1, 1] * second[1, 1])
    return 150 * ufl.tr(first) * ufl.tr(second) + normal + 400 * first[0, 1] * second[0, 1]


def strain(displacement: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return ufl.sym(ufl.grad(displacement))


def dot(first: ufl.core.expr.Expr, second: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return ufl.dot(ufl.grad(first), ufl.grad(second))


domain = triangles_of(sys.argv[1])
element = basix.ufl.element("Lagrange", "triangle", degree)
vector = basix.ufl.blocked_element(element, shape=(2,))
space = fem.functionspace(domain, basix.ufl.mixed_element([element, element, vector]))
(scalars, entries), (vectors, places) = (space.sub(part).collapse() for part in (0, 2))
entries, places = np.ravel(entries), np.ravel(places)
new, old, relaxed = fem.Function(space), fem.Function(space), fem.Function(vectors)
new.sub(0).interpolate(lambda x: 0.0065 + 0.49675 * (1 + np.tanh((20 - np.hypot(*x[:2])) / 1.698)))
rollers, held = [], []
for axis in range(2):
    facets = mesh.locate_entities_boundary(domain, 1, lambda x, a=axis: x[a] < 1e-9)
    nodes = fem.locate_dofs_topological(vectors.sub(axis), 1, facets)
    rollers.append(fem.dirichletbc(0.0, nodes, vectors.sub(axis)))
    part = space.sub(2).sub(axis)
    held.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(part, 1, facets), part))

(eta, mu, w), eta_old, (q, v, z) = ufl.split(new), ufl.split(old)[0], ufl.TestFunctions(space)
c, h, dx = ufl.variable(eta), fem.Constant(domain, 1.0), ufl.dx(degree=4 * degree)
well = 0.0
for coefficient in reversed(WELL):
    well = well * c + coefficient
well, swelling = 0.1 * c**2 * well, 0.005 * c**3 * (10 + c * (6 * c - 15))
misfit = swelling * ufl.Identity(2)
elastic = product(strain(w) - misfit, strain(w) - misfit) / 2
slope = ufl.diff(well + elastic, c)
form = ((eta - eta_old) * q + 5 * h * dot(mu, q) + (mu - slope) * v - 0.29 * dot(eta, v)) * dx
form += product(strain(w) - misfit, strain(z)) * dx
residual, jacobian = compiled(form), compiled(ufl.derivative(form, new))
test = strain(ufl.TestFunction(vectors))
hooke = compiled(product(strain(ufl.TrialFunction(vectors)), test) * ufl.dx)
force = compiled(product(misfit, test) * dx)
energies = compiled(4 * (well + 0.145 * dot(eta, eta) + elastic) * dx), compiled(4 * elastic * dx)

stiffness, matrix = petsc.assemble_matrix(hooke, bcs=rollers), petsc.create_matrix(jacobian)
stiffness.assemble()
statics, newton = direct_solver(stiffness, "cholesky"), direct_solver(matrix, "lu")
forces, (loads, update) = stiffness.createVecRight(), matrix.createVecs()
factored = {"weight": np.inf, "solves": 0}


def find_the_displacement() -> None:
    forces.zeroEntries()
    petsc.assemble_vector(forces, force)
    petsc.set_bc(forces, rollers)
    statics.solve(forces, relaxed.x.petsc_vec)
    new.x.array[places] = relaxed.x.array


def solve(weight: float, base: np.ndarray, guess: np.ndarray) -> np.ndarray:
    is_stale = factored["solves"] < reuses and 0.7 < weight / factored["weight"] < 1.4
    if not is_stale:
        new.x.array[:] = 0.0  # a failed attempt may have left μ far off
    h.value, old.x.array[entries], new.x.array[entries] = weight, base, guess
    find_the_displacement()
    if not is_stale:
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, jacobian, bcs=held)
        matrix.assemble()
        factored.update(weight=weight, solves=0)
    for _ in range(1 + is_stale):  # old factors need a second iteration
        loads.zeroEntries()
        petsc.assemble_vector(loads, residual)
        petsc.set_bc(loads, held)
        newton.solve(loads, update)
        new.x.array[:] -= update.array_r
    factored["solves"] += 1
    return new.x.array[entries]


def measures(values: np.ndarray) -> str:
    """Return both energies, and the distance to the interface along x."""
    new.x.array[entries] = values
    find_the_displacement()
    x, y, _ = scalars.tabulate_dof_coordinates().T
    near = (y < 1e-9) & (abs(values - 0.5) < 0.45)
    order = np.argsort(values[near])
    distance = np.interp(0.5, values[near][order], x[near][order])
    return " ".join(map(str, [*map(fem.assemble_scalar, energies), distance]))


march(solve, measures, new.x.array[entries], tolerance, stops=(1e5,), nearly_linear=0.01)
