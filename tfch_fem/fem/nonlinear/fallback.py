"""A direct solver for the steps that the usual one fails on."""

from functools import cached_property

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.nonlinear.block_newton import BlockNewton, StepTooLong
from tfch_fem.fem.nonlinear.plain_newton import PlainNewton, Solution
from tfch_fem.parallel import notify

_LARGEST = {1: 10**8, 2: 600_000, 3: 60_000}  # nodes, whose factors take a few GB
_PATIENCE = 3  # failures that error control is left to mend by shorter steps
_LONGEST_SPELL = 32  # attempts


class Fallback:
    """After each rescue the direct solver goes on for a spell, twice as long as the last one."""

    def __init__(self, usual: BlockNewton | PlainNewton, bulk: BulkTerm, is_allowed: bool) -> None:
        self._usual, self._bulk = usual, bulk
        self._weak, self._space = bulk.weak, bulk.phi.function_space()
        is_small = self._space.dim() <= _LARGEST[self._space.mesh().topological_dimension]
        self._is_allowed, self._has_told = is_allowed and is_small, False
        self._failures = self._spell = self._remaining = 0

    def solve(
        self, jump: Array, mu: Array, source: Array | float, accuracy: float | None
    ) -> Solution:
        if self._remaining:
            self._remaining -= 1
            return self._direct.solve(jump, mu, source, accuracy)
        try:
            solution = self._usual.solve(jump, mu, source, accuracy)
            if bounds := self._weak.bounds:
                old = self._weak.old.dat.data_ro
                bounds.require_within_limits(old, solution.jump, self._space.comm)
        except StepTooLong:
            raise
        except StepFailure as failure:
            self._failures += 1
            may_wait = accuracy and not self._weak.bounds and self._failures < _PATIENCE
            if may_wait or not self._is_allowed:
                raise
            reason = str(failure)
        else:
            self._spell = 0
            return solution
        self._direct.snes.max_it = self._usual.snes.max_it
        solution = self._direct.solve(jump, mu, source, accuracy)
        self._remaining = self._spell = min(2 * self._spell or 1, _LONGEST_SPELL)
        if not self._has_told:
            self._has_told = True
            notify(
                self._space.comm,
                f"a step's usual solver failed near t = {float(self._weak.time):.6g} ({reason}). "
                "Such steps fall back to a direct solver, which is as accurate but slower",
            )
        return solution

    @cached_property
    def _direct(self) -> PlainNewton:
        return PlainNewton(self._bulk, {}, None, rests_at_limits=bool(self._weak.bounds))
