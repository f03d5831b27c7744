"""Chooses the solver for each finite-element step, and another if the usual one fails.

The usual solver is `BlockNewton`, or `PlainNewton` if the user's options need an assembled matrix.
For confined fields the other is that of time/nonlinear/confined_newton.py, which also takes every
step with a dilute node or a node on an obstacle. For other fields it is Newton's method with LU.
"""

from functools import cached_property, partial
from typing import Any

from petsctools import OptionsManager

from tfch_fem.errors import StepFailure
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.nonlinear.assembled_step import AssembledStep
from tfch_fem.fem.nonlinear.block_newton import BlockNewton, StepTooLong, steering_options
from tfch_fem.fem.nonlinear.block_system import BlockSystem
from tfch_fem.fem.nonlinear.newton import Guess
from tfch_fem.fem.nonlinear.plain_newton import PlainNewton
from tfch_fem.fem.nonlinear.preconditioner import (
    Block,
    ConservedBlock,
    ImmobileBlock,
    RelaxingBlock,
)
from tfch_fem.fem.petsc_calls import explaining_options
from tfch_fem.model.terms.laplacians import fourth_orders
from tfch_fem.notices import GivenNotices
from tfch_fem.time.nonlinear.solution import Solution
from tfch_fem.time.nonlinear.solver_choice import SolverChoice

# By dimension, the number of nodes of one field at which the LU factors take a few GB.
_MAX_DIRECT_NODES = {1: 10**8, 2: 600_000, 3: 60_000}
# The direct solver's matrix lacks a Laplacian's term, which GMRES makes up for. That takes too many
# iterations once the shortest waves' βk⁴ is about so many times their κk².
_MAX_DIRECT_BENDING = 100.0
_FAILURES_BEFORE_DIRECT = 3  # under error control, shorter steps are the cheaper remedy at first
_MAX_DIRECT_ATTEMPTS = 32  # in a row: few are wasted on retries, yet the usual solver returns soon


class ElementStepSolver:
    """Owns the solvers of a weak form's steps. All but `newton` are built when first needed.

    After each failure of `newton`, the direct solver takes the next attempts too: twice as many as
    the last time, until `newton` succeeds again.
    """

    def __init__(
        self, terms: AssembledTerms, parameters: dict[str, Any], prefix: str | None
    ) -> None:
        self._terms, self._weak, space = terms, terms.weak, terms.weak.space
        size = space.dim() * len(terms.weak.old) ** 2
        is_small = size <= _MAX_DIRECT_NODES[space.mesh().topological_dimension]
        system, ratio = terms.weak.system, terms.operators.diagonal_ratio
        for i, order in fourth_orders(system.energies).items():
            is_small &= order.beta * ratio <= _MAX_DIRECT_BENDING * system.mean_stiffness(i)
        with explaining_options():
            options = OptionsManager(dict(parameters), prefix, default_prefix="tfch")
            if _wants_matrix(options.parameters):
                self._may_factorise = False
                self.newton: BlockNewton | PlainNewton = PlainNewton(terms, parameters, prefix)
            else:
                self._may_factorise = is_small and not steering_options(options.parameters)
                self.newton = BlockNewton(self.block_system, options)
        self._choice, self.notices = SolverChoice(), GivenNotices(space.comm)
        self._failures = self._period = self._remaining = 0

    @cached_property
    def blocks(self) -> list[Block]:
        """The preconditioner's blocks. The eigenvalue estimate retunes them for its own use."""
        kinds = (
            ConservedBlock
            if each.conserved
            else RelaxingBlock
            if each.has_mobility
            else ImmobileBlock
            for each in self._weak.system.fields
        )
        return [kind(self._terms, field) for field, kind in enumerate(kinds)]

    @cached_property
    def block_system(self) -> BlockSystem:
        return BlockSystem(self._terms, self.blocks)

    @cached_property
    def assembled_step(self) -> AssembledStep:
        return AssembledStep(self._terms)

    def solve(self, guess: Guess) -> Solution:
        """Solve the step that the weak form poses, or raise StepFailure."""
        if confinement := self._weak.confinement:
            old, usual = self._weak.old.read(), partial(self.newton.solve, guess)
            confined = partial(self._solve_confined, guess)
            return self._choice.solve(confinement, old, guess.increment, usual, confined)
        if self._remaining:
            self._remaining -= 1
            return self._direct.solve(guess)
        try:
            solution = self.newton.solve(guess)
        except StepTooLong:
            raise
        except StepFailure as failure:
            self._failures += 1
            may_wait = guess.accuracy and self._failures < _FAILURES_BEFORE_DIRECT
            if may_wait or not self._may_factorise:
                raise
            reason = str(failure)
        else:
            self._period = 0
            # LU is expensive with several fields, so only consecutive failures count towards it.
            if len(guess.increment) > 1:
                self._failures = 0
            return solution
        if self._weak.system.interface or not guess.accuracy:  # else its limit is a brief one
            self._direct.snes.max_it = self.newton.snes.max_it
        solution = self._direct.solve(guess)
        self._remaining = self._period = min(2 * self._period or 1, _MAX_DIRECT_ATTEMPTS)
        self.notices.notify_once(
            "direct-solver",
            f"a step's usual solver failed near t = {float(self._weak.time):.6g} ({reason}). "
            "Such steps fall back to a direct solver, which is as accurate but slower",
        )
        return solution

    def _solve_confined(self, guess: Guess) -> Solution:
        return self.assembled_step.solve_step(guess)

    @cached_property
    def _direct(self) -> PlainNewton:
        return PlainNewton(self._terms, {}, None)


def _wants_matrix(options: dict[str, Any]) -> bool:
    """Return whether these PETSc options need an assembled Jacobian."""
    prefixes = "pc_", "mat_", "pmat_", "snes_fd"
    return any(key.startswith(prefixes) for key in options) or options.get("ksp_type") == "preonly"
