"""Firedrake's own Newton solver, and what any SNES solve returns."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import log2, nan
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.petsc_calls import weakly

_REDUCTION = 1e-11  # the usual 1e-8 leaves errors of 1e-5 after rough data
_TINY = 1e-300
_ACTIVE_SET = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "basic",
    "snes_vi_zero_tolerance": 1e-15,
    "snes_stol": 1e-10,  # a node that leaves a limit does so by tiny updates at first
    "snes_divergence_tolerance": 1e12,
}


@dataclass(frozen=True)
class Solution:
    jump: Array
    mu: Array
    newton_iterations: int
    linear_iterations: int

    @classmethod
    def of(cls, snes: PETSc.SNES, jump: Array, mu: Array) -> "Solution":
        return cls(jump, mu, snes.getIterationNumber(), snes.getLinearSolveIterations())

    def followed_by(self, rest: "Solution") -> "Solution":
        newton = self.newton_iterations + rest.newton_iterations
        return Solution(rest.jump, rest.mu, newton, self.linear_iterations + rest.linear_iterations)


def shorten(descent: PETSc.Vec, bulk: BulkTerm, phi: Array, change: Array) -> bool:
    """Shorten Newton's update to keep φ in bounds, or make SNES stop if it is blocked."""
    assert bulk.weak.bounds
    share = bulk.weak.bounds.share(phi, change, bulk.phi.function_space().comm)
    share *= bulk.defined_share(phi, share * change)
    descent.scale(share or nan)
    return share < 1


def raise_if_diverged(snes: PETSc.SNES, failure: type[StepFailure] = StepFailure) -> None:
    reason = snes.getConvergedReason()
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
    with suppress(fd.ConvergenceError):
        solver.solve(bounds=bounds)
    raise_if_diverged(solver.snes)


class PlainNewton:
    """The whole mixed form and its exact Jacobian, assembled; by default factored by MUMPS."""

    def __init__(
        self,
        bulk: BulkTerm,
        parameters: Mapping[str, Any],
        prefix: str | None,
        rests_at_limits: bool = False,
    ) -> None:
        """With `rests_at_limits`, it solves the variational inequality of model/bounds.py."""
        self._bulk, weak = bulk, bulk.weak
        space, self._weak, model = weak.old.function_space(), weak, weak.model
        self._state = state = fd.Function(space * space)
        # PETSc adds up both fields in its norms, and its test for a zero pivot is absolute.
        half_gap = (model.potential.wells[1] - model.potential.wells[0]) / 2
        self._phi_unit = _unit(half_gap)
        self._mu_unit = _unit(3 * model.surface_tension / model.interface_width / half_gap)
        volume = _unit(fd.assemble(fd.Constant(1.0) * weak.dx))
        phi_unit, mu_unit, per_volume = map(
            fd.Constant, (self._phi_unit, self._mu_unit, 1 / volume)
        )
        (phi, mu), (q, v) = fd.split(state), fd.TestFunctions(state.function_space())
        parameters = {"snes_rtol": _REDUCTION, **parameters}
        self._limits = None
        if rests_at_limits:
            q, v = v, -q  # a limit takes the place of μ's equation at its node
            parameters |= _ACTIVE_SET
            self._limits = [fd.Function(state.function_space()) for _ in range(2)]
            for limit, far in zip(self._limits, (PETSc.NINFINITY, PETSc.INFINITY), strict=True):
                limit.dat.data[1][:] = far
        tests = per_volume / phi_unit * q, per_volume / mu_unit * v
        residual = weak.residual(phi_unit * phi, mu_unit * mu, *tests)
        self._solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(residual, state),
            solver_parameters=parameters,
            options_prefix=prefix,
        )
        self.snes = self._solver.snes
        is_newton, self._first_residual = "newton" in self.snes.getType(), 0.0
        if (
            is_newton
            and self.snes.rtol == _REDUCTION
            and "snes_atol" not in self._solver.parameters
        ):
            self.snes.rtol = 0.0
            self.snes.setUpdate(weakly(self._set_tolerance))
        if weak.bounds and not rests_at_limits:
            self.snes.setLineSearchPreCheck(weakly(self._keep_inside_bounds))

    def describe(self) -> str:
        return describe_newton(self.snes)

    def solve(
        self, jump: Array, mu: Array, source: Array | float, accuracy: float | None
    ) -> Solution:
        """Solve the posed step from guesses of the jump and of μ. The form holds the source."""
        weak = self._weak
        if not (weak.always_implicit and weak.mobility.follows_phi):
            return self._solve_from(jump, mu)
        with suppress(StepFailure):
            return self._solve_from(jump, mu)
        # Far from the solution, a mobility's own derivative leads Newton's method astray.
        weak.lag.assign(1.0)
        try:
            near = self._solve_from(jump, mu)
        finally:
            weak.lag.assign(0.0)
        return near.followed_by(self._solve_from(near.jump, near.mu))

    def _solve_from(self, jump: Array, mu: Array) -> Solution:
        old, bounds = self._weak.old.dat.data_ro, self._weak.bounds
        phi_data, mu_data = self._state.dat.data
        phi_data[:], mu_data[:] = (old + jump) / self._phi_unit, mu / self._mu_unit
        if self._limits and bounds:
            for limit, values in zip(self._limits, bounds.limits(old), strict=True):
                limit.dat.data[0][:] = (values / self._phi_unit).clip(
                    PETSc.NINFINITY, PETSc.INFINITY
                )
        if self._first_residual:
            self.snes.atol = _TINY
        solve_or_fail(self._solver, self._limits)
        phi_data, mu_data = self._state.dat.data_ro
        return Solution.of(self.snes, self._phi_unit * phi_data - old, self._mu_unit * mu_data)

    def _set_tolerance(self, snes: PETSc.SNES, iteration: int) -> None:
        """On a fine mesh, rough data's first residual is nearly all linear, and hides the rest."""
        if iteration == 0:
            self._first_residual = snes.getFunctionNorm()
        elif iteration == 1:
            snes.atol = min(_REDUCTION * self._first_residual, 1e-5 * snes.getFunctionNorm())

    def _keep_inside_bounds(self, unknowns: PETSc.Vec, descent: PETSc.Vec) -> bool:
        phi, change = (self._phi_unit * v.array_r[: v.local_size // 2] for v in (unknowns, descent))
        return shorten(descent, self._bulk, phi, -change)


def _unit(size: float) -> float:
    """The nearest power of 16, which is 1 for a problem that is already of order 1."""
    return 16.0 ** round(log2(size) / 4)
