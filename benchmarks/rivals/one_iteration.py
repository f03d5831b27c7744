"""Implicit steps by DOLFINx's Newton solver, cut to one iteration with MUMPS."""

import numpy as np
import ufl
from dolfinx import fem, log, nls
from mpi4py import MPI
from petsc4py import PETSc


class Steps:
    def __init__(
        self,
        residual: ufl.Form,
        new: fem.Function,
        old: fem.Function,
        weight: fem.Constant,
        energy: fem.FormMetaClass,
        entries: np.ndarray,
    ) -> None:
        """`entries` are the places of the fields, without their potentials, in `new` and `old`."""
        self._new, self._old, self._weight = new, old, weight
        self._energy, self._entries = energy, entries
        problem = fem.petsc.NonlinearProblem(residual, new)
        self._solver = solver = nls.petsc.NewtonSolver(MPI.COMM_WORLD, problem)
        solver.max_it, solver.error_on_nonconvergence = 1, False
        log.set_log_level(log.LogLevel.ERROR)  # it would warn of that in every step
        solver.krylov_solver.setType(PETSc.KSP.Type.PREONLY)
        solver.krylov_solver.getPC().setType("lu")
        solver.krylov_solver.getPC().setFactorSolverType("mumps")

    def solve(self, weight: float, base: np.ndarray, guess: np.ndarray) -> np.ndarray:
        self._weight.value = weight
        self._old.x.array[self._entries], self._new.x.array[self._entries] = base, guess
        self._solver.solve(self._new)
        return self._new.x.array[self._entries]

    def energy(self, values: np.ndarray) -> float:
        self._new.x.array[self._entries] = values
        return fem.assemble_scalar(self._energy)
