"""DOLFINx's Newton solver, cut to one iteration with MUMPS."""

import ufl
from dolfinx import fem, log, nls
from mpi4py import MPI
from petsc4py import PETSc


def one_iteration(form: ufl.Form, unknown: fem.Function) -> nls.petsc.NewtonSolver:
    solver = nls.petsc.NewtonSolver(MPI.COMM_WORLD, fem.petsc.NonlinearProblem(form, unknown))
    solver.max_it, solver.error_on_nonconvergence = 1, False
    log.set_log_level(log.LogLevel.ERROR)  # it would warn of that in every step
    solver.krylov_solver.setType(PETSc.KSP.Type.PREONLY)
    solver.krylov_solver.getPC().setType("lu")
    solver.krylov_solver.getPC().setFactorSolverType("mumps")
    return solver
