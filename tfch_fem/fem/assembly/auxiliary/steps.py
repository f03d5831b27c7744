"""Carries the auxiliary fields from step to step, and predicts their next values."""

from typing import NamedTuple

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, StepFailure
from tfch_fem.fem.assembly.auxiliary.equations import AuxiliaryEquations
from tfch_fem.time.fields.discretisation import StepProblem
from tfch_fem.time.integration.attempts import INSTANT
from tfch_fem.time.integration.forcing import Forcing
from tfch_fem.time.integration.state import State
from tfch_fem.time.schemes.recent import RecentSteps

_AROUND = INSTANT * np.array([-1.0, 1.0])  # a switch so near a step's start is at that start


class AuxiliaryStep(NamedTuple):
    """The auxiliary fields at both ends of a solved step, and what they were solved for."""

    old: Array
    new: Array
    increment: Array
    """The increment of the fields."""
    time: float
    changes: int
    """The number of times that the energy had changed."""


class AuxiliarySteps:
    """The present auxiliary fields, with the recent increments from which the next are predicted.

    They have no history: any of them can be computed anew from the present fields.
    """

    def __init__(self, equations: AuxiliaryEquations, depth: int, is_remeshed: bool) -> None:
        """Keep up to `depth` increments. The fields are 0 until `replace`."""
        self._equations, self._functions = equations, equations.functions
        self._present, self._is_remeshed = equations.guess.copy(), is_remeshed
        self._recent = RecentSteps(depth, self._present.size)
        self._changes = 0

    def present(self) -> Array:
        """Return the present values, and let all terms take them."""
        self._equations.take(self._present)
        return self._present

    def replace(self, u: Array, time: float) -> None:
        """Solve for the auxiliary fields that go with these fields, or raise InputError."""
        equations = self._equations
        equations.set_time(time)
        self.present()
        try:
            if not equations.gains.any():
                equations.measure_gains(u)
            values = equations.settle(u, time)
            equations.measure_gains(u)
        except StepFailure as failure:
            raise InputError(f"at t = {time:.6g}, {failure}") from None
        self._functions.time = time
        self._keep(values)

    def pose(
        self,
        problem: StepProblem,
        u: Array,
        increment: Array,
        changes: int,
        forcing: Forcing | None,
    ) -> None:
        """Set the values at a step's start, and predict those at its end.

        `changes` counts the changes of the energy so far. If it has jumped, so do these fields.
        """
        equations, old, end = self._equations, self.present(), problem.end_time
        has_changed, start = changes != self._changes, end - problem.dt
        self._posed = end, changes
        is_smooth = forcing and not len(forcing.switches.between(*(start + _AROUND * end)))
        if has_changed and not (is_smooth and self._equations.is_timed):
            old = equations.settle(u, start + INSTANT * end)
        equations.set_time(end)
        guess = old + self._recent.combined(problem.predictor).reshape(old.shape)
        np.copyto(guess, old, where=equations.dirichlet.mask)
        if has_changed:
            equations.dirichlet.impose(guess)
        equations.take(guess)
        if has_changed and not len(problem.predictor):
            guess = equations.settle(u + increment)
        self._functions.old.write(old)
        middle = (old + guess) / 2
        self._functions.extrapolated.write(guess if problem.extrapolated is None else middle)

    def solved(self, increment: Array) -> AuxiliaryStep:
        """Return the result of the step that has just been solved, with the fields' `increment`."""
        old = self._functions.old.read().copy()
        return AuxiliaryStep(old, self._equations.guess, increment, *self._posed)

    def after(self, step: AuxiliaryStep, increment: Array, u: Array) -> Array:
        """Return the values at a step's end, which a stage may have moved to other fields `u`."""
        self._equations.take(step.new)
        return step.new if increment is step.increment else self._equations.settle(u, step.time)

    def accept(self, step: AuxiliaryStep, values: Array, dt: float) -> None:
        self._recent.append(dt, (values - step.old).ravel())
        self._changes, self._functions.time = step.changes, step.time
        self._keep(values)

    def state(self) -> State:
        rows = {
            "auxiliary": [self._present.ravel()],
            "auxiliary_increments": self._recent.increments[::-1],
        }
        numbers = {"auxiliary_gains": self._equations.gains.tolist()}
        return State(numbers, rows, dict.fromkeys(rows, len(self._present)))

    def restore(self, state: State) -> None:
        """Read a state, after `replace`. Values from another mesh are worse than that solve's."""
        self._recent = RecentSteps(self._recent.depth, self._recent.size)
        if state.layout.get("auxiliary") != (1, len(self._present)):
            return
        for increment in state.rows["auxiliary_increments"]:
            self._recent.append(0.0, increment)
        if not self._is_remeshed:
            self._equations.gains = np.array(state.numbers["auxiliary_gains"])
            self._keep(state.rows["auxiliary"][0].reshape(self._present.shape).copy())

    def _keep(self, values: Array) -> None:
        self._present = values
        self._equations.take(values)
        self._functions.old.write(values)
        self._functions.extrapolated.write(values)
