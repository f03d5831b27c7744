"""PFHub 3a in DOLFINx 0.11: φ and U in mixed Lagrange elements, factored by MUMPS.

The domain is the half of the square below its diagonal, about which the solution is symmetric. The
mesh is fine wherever the dendrite will come, and is graded away from there.

Arguments: the cells' size on the axis, the distance from it at which they may be twice as large,
the degree, the order of BDF, the tolerance, and the end. It prints the number of attempted steps,
the tip's position and the solid fraction.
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

finest, flank, degree, order, tolerance, end = (float(each) for each in sys.argv[1:])
SIDE, D, GRADING = 960.0, 10.0, 0.35
COUPLING = D / 0.6267


def wanted_size(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the cell size, which is finest within a parabola that just holds the last dendrite."""
    tip, width = 12 + 0.132 * end + 1.9 * end**0.5, 5 + 1.15 * end**0.5
    outline = np.linspace(0, 1, 200)
    along, across = tip * (1 - outline), np.minimum(width * np.sqrt(1.6 * outline), width)
    distances = np.hypot(x[:, None] - along, (y[:, None] - across).clip(0)).min(axis=1)
    return finest * (1 + y.clip(0, width) / flank) + GRADING * distances


def graded_mesh() -> mesh.Mesh:
    halvings = int(np.log2(SIDE / finest / 8))
    count = round(SIDE / finest / 2**halvings)
    square = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [SIDE, SIDE]], [count, count])
    below = mesh.locate_entities(square, 2, lambda x: x[1] < x[0] + 1e-6)
    domain = mesh.create_submesh(square, 2, below)[0]
    for level in range(halvings):
        size = SIDE / count / 2**level
        domain.topology.create_entities(1)
        cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
        x, y, _ = mesh.compute_midpoints(domain, 2, cells).T
        cells = cells[wanted_size(x, y) < 0.8 * size]
        domain.topology.create_connectivity(2, 1)
        edges = mesh.compute_incident_entities(domain.topology, cells, 2, 1)
        domain = mesh.refine(domain, edges)[0]
    return domain


domain = graded_mesh()
element = basix.ufl.element("Lagrange", domain.basix_cell(), int(degree))
space = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
new, old, h = fem.Function(space), fem.Function(space), fem.Constant(domain, 1.0)
new.sub(0).interpolate(lambda x: -np.tanh((np.hypot(x[0], x[1]) - 8) / np.sqrt(2)))
new.sub(1).interpolate(lambda x: np.full(x.shape[1], -0.3))

(phi, U), (phi_old, U_old), (v, q) = ufl.split(new), ufl.split(old), ufl.TestFunctions(space)
slope = ufl.variable(ufl.grad(phi))
xx, yy = slope[0] ** 2, slope[1] ** 2
a = 1 + 0.05 * (xx * xx - 6 * xx * yy + yy * yy) / ((xx + yy) ** 2 + 1e-12)  # 1 + ε cos 4θ
force = (phi - COUPLING * U * (1 - phi**2)) * (1 - phi**2)
form = (a * a * (phi - phi_old) - h * force) * v
form += h * ufl.dot(ufl.diff(a * a * (xx + yy) / 2, slope), ufl.grad(v))
form += (U - U_old - (phi - phi_old) / 2) * q + h * D * ufl.dot(ufl.grad(U), ufl.grad(q))
form *= ufl.dx(degree=2 * int(degree) + 1)
compiled = {"jit_options": {"cffi_extra_compile_args": ["-O3", "-march=native"]}}
residual, jacobian = fem.form(form, **compiled), fem.form(ufl.derivative(form, new), **compiled)
solid = fem.form((1 + phi) / SIDE**2 * ufl.dx)

matrix = petsc.create_matrix(jacobian)
update, load = matrix.createVecs()
solver = PETSc.KSP().create(MPI.COMM_WORLD)
solver.setOperators(matrix)
solver.setType("preonly")
solver.getPC().setType("lu")
solver.getPC().setFactorSolverType("mumps")
(phi_space, phi_entries), (_, U_entries) = (space.sub(index).collapse() for index in range(2))
entries = np.array([np.ravel(phi_entries), np.ravel(U_entries)])


def solve(weight: float, base: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Take one Newton iteration."""
    h.value, old.x.array[entries], new.x.array[entries] = weight, base, guess
    matrix.zeroEntries()
    petsc.assemble_matrix(matrix, jacobian)
    matrix.assemble()
    load.array[:] = fem.assemble_vector(residual).array
    solver.solve(load, update)
    return guess - update.array[entries]


def measures(values: np.ndarray) -> str:
    """Return the tip's position, by interpolating the distance to the front, and the solid."""
    new.x.array[entries] = values
    x, y, _ = phi_space.tabulate_dof_coordinates().T
    on_axis = np.flatnonzero(np.abs(y) < 1e-9)
    on_axis = on_axis[np.argsort(x[on_axis])]
    pair = on_axis[np.flatnonzero(values[0, on_axis] > 0)[-1] + np.array([1, 0])]
    return f"{np.interp(0, np.arctanh(values[0, pair]), x[pair])} {fem.assemble_scalar(solid)}"


march(solve, measures, new.x.array[entries], tolerance, (end,), 1e-2, 0.2, int(order))
