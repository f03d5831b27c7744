"""Consistent initial values for a form's algebraic fields, which have no time derivative.

They are the limit of a backward Euler step from the initial value as its length goes to zero, with
the data at t = 0. That also finds a field which depends on a rate, such as a viscous potential,
and it needs no solver but the user's own.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf

import numpy as np
from pyadjoint import annotate_tape, no_annotations

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.domain.nodes import read, write
from tfch_fem.fem.plugin.form_problem import FormProblem
from tfch_fem.fem.plugin.inputs import differ, values_of
from tfch_fem.fem.plugin.stage import StepData
from tfch_fem.support.interrupts import uninterrupted
from tfch_fem.time.integration.attempts import ErrorControl
from tfch_fem.time.integration.integrator import Integrator, Stage

# The step is shortened by raising the derivative's weight, from 1, in successive solves.
_MAX_SOLVES = 12  # they cover time scales down to 1e-20
_WEIGHT_GROWTH = 100.0  # more would need fewer solves, but leave each a poorer guess
# The limit is reached at this relative change between two solves. The error that remains is
# _WEIGHT_GROWTH times less.
_CONVERGED_CHANGE = 1e-3
# Each order's weight is this many times the next lower order's, since in the limit the highest
# derivative dominates and the lower ones vanish.
_ORDER_WEIGHT_RATIO = 1e3


class ConsistentStart(Stage[FormProblem]):
    """A stage that keeps the algebraic fields consistent with the others until the first step."""

    def __init__(self, problem: FormProblem) -> None:
        super().__init__(problem)
        self._is_algebraic = ~problem.fields.mask
        self._is_needed = any(problem.comm.allgather(bool(self._is_algebraic.any())))
        self._inputs: list[Array] = []
        self._guess = self._found = read(problem.u)

    def prepare(self, integrator: Integrator, control: ErrorControl | None) -> None:
        self.enforce(integrator)

    def enforce(self, integrator: Integrator, may_update: bool = True) -> None:
        """Put the consistent values in u, unless a tape is recording: it cannot follow this solve.

        The user's `update` is called only if `may_update`.
        """
        if self._is_needed and not (integrator.steps or annotate_tape()):
            with uninterrupted(integrator.comm):
                values = self._values(may_update)
                if differ(self.problem.comm, [values], [read(self.problem.u)]):
                    integrator.set_field(values.copy(), remember=False)

    @contextmanager
    def shown(self, integrator: Integrator) -> Iterator[bool]:
        """Let u hold the consistent values during the block, even while a tape is recording.

        Yields whether they are temporary, so that the user's guess is restored afterwards.
        """
        self.enforce(integrator)
        if not (self._is_needed and not integrator.steps and annotate_tape()):
            yield False
            return
        guess = read(self.problem.u)
        try:
            write(self.problem.u, self._values(may_update=True))
            yield True
        finally:
            write(self.problem.u, guess)

    @no_annotations
    def _values(self, may_update: bool) -> Array:
        """Return the consistent u. It is solved for again only if its inputs have changed."""
        stage, comm, given = self.problem.stage, self.problem.comm, read(self.problem.u)
        if may_update:
            self.problem.set_time(0.0)
        if differ(comm, [given[self._is_algebraic]], [self._found[self._is_algebraic]]):
            self._guess = given
        start = np.where(self._is_algebraic, self._guess, given)
        boundary = np.where(self._is_algebraic, stage.dirichlet_data(stage.bcs), given)
        data = (array.copy() for terminal in stage.data for array in values_of(terminal))
        inputs = [start, boundary, *data]
        if not self._inputs or differ(comm, inputs, self._inputs):
            self._inputs, self._found = inputs, self._limit(start, boundary)
        return self._found

    def _limit(self, start: Array, boundary: Array) -> Array:
        """Return the limit of ever shorter backward Euler steps.

        If there is no limit, as for the pressure of a velocity that must jump, return the guess.
        """
        stage, is_algebraic = self.problem.stage, self._is_algebraic
        kernels = [term.kernel for term in stage.terms]
        orders = sorted({kernel.orders[-1] for kernel in kernels})
        factors = [
            k.weights[-1] * _ORDER_WEIGHT_RATIO ** orders.index(k.orders[-1]) for k in kernels
        ]
        size, zeros = self._largest(start[~is_algebraic]), np.zeros_like(start)
        found, last_move, greatest, weight = start, inf, 0.0, 1.0
        present = read(stage.u)
        try:
            for _ in range(_MAX_SOLVES):
                weights = [(weight * factor, zeros) for factor in factors]
                weight *= _WEIGHT_GROWTH
                try:
                    value = stage.solve(StepData(start, 1.0, weights, boundary, boundary), found)
                except StepFailure:
                    continue
                move = self._largest((value - start)[~is_algebraic])
                change = self._largest((value - found)[is_algebraic])
                greatest = max(greatest, self._largest(value[is_algebraic]))
                found = np.where(is_algebraic, value, start)
                # A step that is far too long would seem converged too, at equilibrium.
                is_short = move <= max(2 * last_move / _WEIGHT_GROWTH, 1e-12 * size) < inf
                if is_short and change <= _CONVERGED_CHANGE * greatest:
                    return found
                last_move = move
            return start
        finally:
            write(stage.u, present)

    def _largest(self, values: Array) -> float:
        return float(max(self.problem.comm.allgather(np.abs(values).max(initial=0.0))))
