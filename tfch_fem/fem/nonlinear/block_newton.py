"""The default solver of a step: the preconditioned system of block_system.py, solved under SNES.

Under error control a step needs few digits, and Anderson mixing finds them soonest. An inexact
Newton–GMRES method solves the steps of a fixed grid, those of confined fields, and any on which
mixing gives up.
"""

from contextlib import nullcontext
from math import sqrt
from types import SimpleNamespace
from typing import Any

from firedrake.petsc import PETSc
from petsctools import OptionsManager

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.nonlinear.block_system import BlockSystem
from tfch_fem.fem.nonlinear.mixing import AndersonSNES
from tfch_fem.fem.nonlinear.newton import Guess, raise_if_diverged, shorten, solution_of
from tfch_fem.fem.petsc_calls import weakly
from tfch_fem.time.fields.accuracy import enough, residual_for
from tfch_fem.time.nonlinear.anderson import FailureBudget
from tfch_fem.time.nonlinear.solution import Solution

# The tolerances are set in each iteration. Steps are full, and a linear solve that stops short
# still gives a useful update, so neither that nor a rise of the residual ends the iteration.
_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",
    "snes_rtol": 0.0,
    "snes_stol": 0.0,
    "snes_max_it": 40,
    "snes_max_linear_solve_fail": 40,
    "snes_divergence_tolerance": 1e12,
    "ksp_type": "gmres",
    "ksp_max_it": 120,
    "ksp_gmres_restart": 40,
    "pc_type": "none",
}
_MONITOR_OPTIONS = ("snes_monitor", "snes_converged_reason", "snes_view")
# Limits on the Newton iterations of a step, and on the GMRES iterations of each.
_FULL_LIMITS = _DEFAULTS["snes_max_it"], _DEFAULTS["ksp_max_it"]
_BRIEF_LIMITS = 4, 15  # where a shorter step is the cheaper remedy
_CONFINED_LIMITS = 12, 60  # where the solver for confined fields can take over
_TOLERANCE = 1e-6  # of the step's increment; it must stay far below the scheme's own error
_MANUFACTURED_TOLERANCE = 1e-9  # a study of the order in space may leave no error in time at all
_APPROXIMATE_ITERATIONS = 5  # a cheap Jacobian is tried for so many, and then the exact one
_NEAR_SOLUTION = 0.03  # of the unknowns; at a larger residual, the mobility's derivative misleads
_ATTAINABLE_REDUCTION = 1e-8  # of the first residual, whose rounding errors a fine mesh amplifies


class StepTooLong(StepFailure):
    """Raised if mixing fails on a step that need not be convex, and which is best shortened."""


def steering_options(options: dict[str, Any]) -> list[str]:
    """Return the user's SNES and KSP options that change a solve, rather than only monitor it."""
    solver_options = (key for key in options if key.startswith(("snes_", "ksp_")))
    return [key for key in solver_options if not key.startswith(_MONITOR_OPTIONS)]


class BlockNewton:
    """Solves a `BlockSystem` by Newton–GMRES in `snes`, after trying Anderson mixing if it may."""

    def __init__(self, system: BlockSystem, options: OptionsManager) -> None:
        self._system, self._options = system, options
        given = dict(options.parameters)
        monitors = {key: value for key, value in given.items() if key.startswith(_MONITOR_OPTIONS)}
        self._own_tolerance = not given.keys() & {"snes_rtol", "snes_atol"}
        self._set_up_newton()
        self._mixing: Any = None
        # With no known interface the first step may be far too long, and Newton's method is costly.
        self._may_be_brief = not system.weak.system.interface
        self._patience = FailureBudget() if self._may_be_brief else FailureBudget(1)
        if steering_options(given):
            return
        if system.weak.confinement:
            self.snes.max_it, self.snes.ksp.max_it = _CONFINED_LIMITS
            self.snes.setMaxKSPFailures(1)
        else:
            self._set_up_mixing(monitors)

    def describe(self) -> str:
        mixing = ", or under error control Anderson mixing," if self._mixing else ""
        solve = self._system.operators.hierarchy.describe()
        method = f"Newton–Krylov{mixing} with the block preconditioner"
        return f"{method}; each Helmholtz solve is {solve}"

    def solve(self, start: Guess) -> Solution:
        """Solve the step that the weak form poses, or raise StepFailure."""
        system, unknowns, accuracy = self._system, self._unknowns, start.accuracy
        guess = system.pose(start)
        error = (accuracy or 0.0) * sqrt(system.weak.space.dim() * len(start.units))
        self._target = residual_for(error, system.stiffness, system.rounding)
        if self._mixing and self._may_be_brief:
            is_brief = accuracy and self._patience
            self.snes.max_it, self.snes.ksp.max_it = _BRIEF_LIMITS if is_brief else _FULL_LIMITS
        if accuracy and self._mixing:
            self._mixing.max_it = self._anderson.prepare(start.has_thin_interfaces)
            self._mixing.atol = self._target
            self._solve_with(self._mixing, self._mixing_options, guess)
            if self._mixing.getConvergedReason() > 0:
                self._patience.renew()
                count = self._mixing.getIterationNumber()
                return Solution(*system.solution_at(unknowns.array_r), count, count)
            has_stagnated = not self._mixing.getFunctionNorm() <= self._target
            if has_stagnated and system.weak.form != "split" and self._patience.spend():
                raise_if_diverged(self._mixing, StepTooLong)
        solution = self._solve_by_newton(guess)
        if self._stopped_early:
            # About the better guess of μ, the residual has far smaller rounding errors.
            rest = self._solve_by_newton(system.pose(start.at(solution)))
            return solution.followed_by(rest)
        return solution

    def _solve_by_newton(self, guess: Array) -> Solution:
        self._stopped_early = False
        if "snes_atol" not in self._options.parameters:
            self.snes.atol = self._system.rounding
        self._solve_with(self.snes, self._options, guess)
        raise_if_diverged(self.snes)
        return solution_of(self.snes, *self._system.solution_at(self._unknowns.array_r))

    def _keep_inside_bounds(self, unknowns: PETSc.Vec, descent: PETSc.Vec) -> bool:
        """Shorten a Newton update that would leave the bounds. SNES calls it before line search."""
        system = self._system
        u, change = system.fields_at(unknowns.array_r), -system.change_of_fields(descent.array_r)
        return shorten(descent, system.bulk, u, change)

    def _solve_with(self, snes: PETSc.SNES, options: OptionsManager, guess: Array) -> None:
        self._unknowns.array[:] = guess
        with options.inserted_options() if options.parameters else nullcontext():
            snes.solve(None, self._unknowns)

    def _residual(self, _: PETSc.SNES, unknowns: PETSc.Vec, residual: PETSc.Vec) -> None:
        with residual as out:
            self._system.residual(unknowns.array_r, out)

    def _linearise(self, snes: PETSc.SNES, unknowns: PETSc.Vec, *_: PETSc.Mat) -> None:
        self._set_tolerances(snes, unknowns)
        is_early = snes.getIterationNumber() < _APPROXIMATE_ITERATIONS
        is_near = snes.getFunctionNorm() < _NEAR_SOLUTION * self._system.norm(unknowns.array_r)
        self._system.linearise(unknowns.array_r, is_early, is_near)

    def _set_tolerances(self, snes: PETSc.SNES, unknowns: PETSc.Vec) -> None:
        """Set those tolerances of Newton's method and of GMRES that the user has not set."""
        system, given, error = self._system, self._options.parameters, snes.getFunctionNorm()
        if snes.getIterationNumber() == 0:
            self._first_error = error
        if self._own_tolerance:
            # The first guess's error falls with the step, but a poor guess of μ can swamp it.
            size = min(self._first_error, system.norm(unknowns.array_r[: system.increment_size]))
            fraction = _MANUFACTURED_TOLERANCE if system.weak.system.manufactured else _TOLERANCE
            wanted = max(fraction * size, enough(self._target / 3, size)) + system.rounding
            self._stopped_early = wanted < _ATTAINABLE_REDUCTION * self._first_error
            snes.atol = max(wanted, _ATTAINABLE_REDUCTION * self._first_error)
        if "ksp_rtol" not in given and "snes_ksp_ew" not in given:
            # The Jacobian is good for about two digits. Go further only if that ends the step.
            needed = 0.6 * max(snes.rtol * self._first_error, snes.atol) / error
            snes.ksp.rtol = min(needed, 0.3) if needed > 4e-3 else 1.5e-2

    def _set_up_newton(self) -> None:
        options, jacobian = self._options, self._system.jacobian()
        self._unknowns, residual = jacobian.createVecs()
        self.snes = PETSc.SNES().create(self._system.operators.comm)
        self.snes.setFunction(weakly(self._residual), residual)
        self.snes.setJacobian(weakly(self._linearise), jacobian)
        for key, value in _DEFAULTS.items():
            options.set_default_parameter(key, value)
        options.set_from_options(self.snes)
        if self._system.weak.confinement:
            self.snes.setLineSearchPreCheck(weakly(self._keep_inside_bounds))
        if self._own_tolerance and not self.snes.getType().startswith("newton"):
            self.snes.rtol = _TOLERANCE  # such a method never asks for the Jacobian

    def _set_up_mixing(self, monitors: dict[str, object]) -> None:
        system = self._system
        # What is dropped while PETSc collects its garbage is never freed, so PETSc owns nothing.
        self._anderson = AndersonSNES(system)
        context = SimpleNamespace(solve=weakly(self._anderson.solve))
        self._mixing = PETSc.SNES().createPython(context, system.operators.comm)
        self._mixing.setFunction(weakly(self._residual), self._unknowns.duplicate())
        self._mixing_options = OptionsManager(monitors, None, default_prefix="tfch_mixing")
        self._mixing_options.set_from_options(self._mixing)
