"""Firedrake's own Newton solver, and what any SNES solve returns."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.forms import WeakForm


@dataclass(frozen=True)
class Solution:
    jump: Array
    mu: Array
    newton_iterations: int
    linear_iterations: int

    @classmethod
    def of(cls, snes: PETSc.SNES, jump: Array, mu: Array) -> "Solution":
        return cls(jump, mu, snes.getIterationNumber(), snes.getLinearSolveIterations())


def raise_if_diverged(snes: PETSc.SNES) -> None:
    reason = snes.getConvergedReason()
    if reason < 0:
        names = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items()}
        raise StepFailure(
            f"SNES stopped with {names.get(reason, reason)} "
            f"after {snes.getIterationNumber()} iteration(s)"
        )


def solve_or_fail(solver: fd.NonlinearVariationalSolver) -> None:
    with suppress(fd.ConvergenceError):
        solver.solve()
    raise_if_diverged(solver.snes)


class PlainNewton:
    """The whole mixed form and its exact Jacobian, assembled; by default factored by MUMPS."""

    def __init__(
        self,
        weak: WeakForm,
        parameters: Mapping[str, Any],
        prefix: str | None,
    ) -> None:
        space, self._old = weak.old.function_space(), weak.old
        self._state = fd.Function(space * space)
        self._solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(weak.residual(self._state), self._state),
            # Rough data give a first residual so large that the usual 1e-8 leaves errors of 1e-5.
            solver_parameters={"snes_rtol": 1e-11, **parameters},
            options_prefix=prefix,
        )
        self.snes = self._solver.snes

    def describe(self) -> str:
        ksp = self.snes.ksp
        package = ksp.pc.getFactorSolverType()
        method = f"KSP {ksp.getType()}, PC {ksp.pc.getType()}" + (
            f" by {package}" if package else ""
        )
        return f"Newton on the assembled Jacobian ({method})"

    def solve(
        self, jump: Array, mu: Array, source: Array | float, accuracy: float | None
    ) -> Solution:
        """From guesses of the jump and of μ. The form holds the source already."""
        old = self._old.dat.data_ro
        phi_data, mu_data = self._state.dat.data
        phi_data[:], mu_data[:] = old + jump, mu
        solve_or_fail(self._solver)
        phi_data, mu_data = self._state.dat.data_ro
        return Solution.of(self.snes, phi_data - old, mu_data.copy())

    def phi_of(self, unknowns: PETSc.Vec) -> Array:
        return unknowns.array_r[: unknowns.local_size // 2]
