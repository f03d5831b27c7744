"""What the Newton solvers of a step share: the initial guess, damping, and reports from SNES."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import nan

import firedrake as fd
from firedrake.petsc import PETSc

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.time.nonlinear.solution import Solution

FIELD_ROUNDING = 2e-14  # of the fields: some 100 rounding errors, below which residuals stall


@dataclass(frozen=True)
class Guess:
    """The initial guess and the tolerances of a solve.

    Arrays are indexed [field, node], and already satisfy the Dirichlet conditions.
    """

    increment: Array
    mu: Array
    source: Array | None
    """The loads of the terms that do not depend on the solution, over the scheme's weights."""
    accuracy: float | None
    """The root-mean-square error that may be left in the first field, or None on a fixed grid."""
    units: list[float]
    """The error in each field that counts as much as an error of 1 in the first."""
    has_thin_interfaces: bool = False
    noise: Array | None = None
    """The part of `source` that is thermal noise, which the weak form does not have."""

    def at(self, solution: Solution) -> "Guess":
        """Return this guess, moved to an approximate solution."""
        return replace(self, increment=solution.increment, mu=solution.mu)


def solution_of(snes: PETSc.SNES, increment: Array, mu: Array) -> Solution:
    return Solution(increment, mu, snes.getIterationNumber(), snes.getLinearSolveIterations())


def shorten(descent: PETSc.Vec, bulk: BulkTerm, u: Array, change: Array) -> bool:
    """Scale Newton's update to keep the fields in bounds, and return whether it was shortened.

    `change` is the update's effect on `u`. A wholly blocked update becomes nan, which stops SNES.
    """
    assert bulk.weak.confinement
    fraction = bulk.weak.confinement.share(u, change)
    fraction *= bulk.defined_fraction(u, fraction * change)
    descent.scale(fraction or nan)
    return fraction < 1


def raise_if_diverged(snes: PETSc.SNES, failure: type[StepFailure] = StepFailure) -> None:
    """Raise `failure`, with the reason, if the last solve of `snes` diverged."""
    reason = snes.getConvergedReason()
    if reason == PETSc.SNES.ConvergedReason.DIVERGED_FUNCTION_NANORINF and not snes.its:
        raise failure("a term of the equation is not finite: check its formula")
    if reason < 0:
        names = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items()}
        raise failure(
            f"SNES stopped with {names.get(reason, reason)} "
            f"after {snes.getIterationNumber()} iteration(s)"
        )


def describe_newton(snes: PETSc.SNES) -> str:
    ksp, package = snes.ksp, snes.ksp.pc.getFactorSolverType()
    method = f"KSP {ksp.getType()}, PC {ksp.pc.getType()}" + (f" by {package}" if package else "")
    return f"Newton on the assembled Jacobian ({method})"


def solve_or_fail(
    solver: fd.NonlinearVariationalSolver, bounds: Sequence[fd.Function] | None = None
) -> None:
    """Run Firedrake's solver, and raise StepFailure in place of its ConvergenceError."""
    with suppress(fd.ConvergenceError):
        solver.solve(bounds=bounds)
    raise_if_diverged(solver.snes)
