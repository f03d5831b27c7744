"""Stopping conditions on the diagnostics, and the search for the time at which one first holds."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from math import ceil, log2

from tfch_fem.errors import InputError, StepFailure, blame
from tfch_fem.model.formulas.expressions import Definition, Expression, spelled
from tfch_fem.model.thermal import refusal
from tfch_fem.time.fields.field_problem import noise_of
from tfch_fem.time.integration.attempts import INSTANT, ErrorControl, Trial
from tfch_fem.time.integration.integrator import Integrator
from tfch_fem.time.integration.state import State
from tfch_fem.time.monitors.steady_state import REMAINING_CHANGE, SteadyStateMonitor
from tfch_fem.time.solvers.interface import Solver
from tfch_fem.time.stages.scales import rough_increments

_MEASURES = "energy", "mass", "min", "max", "interface_area", "characteristic_length"
# A thousandth is also the default tolerance of the steps, so more could hardly be trusted.
_STEADY = f"{REMAINING_CHANGE} < 1e-3"
_CLOCKS = "t", "time"
# On a fixed grid, the stopping time is located to this fraction of a step, which takes ten
# bisections. Under error control the tolerance takes its place.
_TIME_RESOLUTION = 1e-3
# Time grows by this factor in each step of the initial layer's trial, which so takes about six.
_TRIAL_GROWTH = 8


@dataclass(frozen=True)
class Condition:
    """A stopping condition as a formula, with the definitions of the parameters that it may use."""

    text: str
    parameters: Mapping[str, Definition] | None = None

    def checked(self, extra_columns: Sequence[str]) -> Expression:
        """Parse the formula, or raise `InputError` unless it compares known columns."""
        names = list(map(spelled, (*_MEASURES, *extra_columns, *_CLOCKS)))
        parameters = dict(self.parameters or {})
        if REMAINING_CHANGE not in (*names, *parameters):  # the user's own names come first
            parameters = parameters if "steady" in names else {"steady": _STEADY} | parameters
            names.append(REMAINING_CHANGE)
        expression = Expression(self.text, names, parameters=parameters)
        for name in expression.names & (self.parameters or {}).keys():
            raise InputError(f"'{name}' is both a parameter and a column: rename the parameter")
        if not expression.is_condition:
            raise InputError(f"it must be a comparison, such as max > 0.9, not {self.text!r:.60}")
        return expression


class Stop:
    """A stopping condition that is bound to one solver. Its methods are collective."""

    def __init__(self, condition: Condition, solver: Solver) -> None:
        with blame("stop"):
            self._expression = condition.checked(solver.extra_columns)
        names = (*_MEASURES, REMAINING_CHANGE, *solver.extra_columns)
        self._columns = [name for name in names if spelled(name) in self._expression.names]
        if REMAINING_CHANGE in self._columns and noise_of(solver.integrator.problem):
            raise refusal("a stop at a steady state", "the fields never come to rest")
        self._solver = solver

    def look_ahead(self, end: float) -> None:
        """Let a condition on a steady state take account of the rest of the run."""
        integrator = self._solver.integrator
        for monitor in (
            integrator.each(SteadyStateMonitor) if REMAINING_CHANGE in self._columns else ()
        ):
            monitor.look_ahead(end, rough_increments(integrator, end))

    def holds_now(self) -> bool:
        solver = self._solver
        others = {"energy": solver.energy(), REMAINING_CHANGE: solver.remaining_change()}
        return self._holds(others | solver.measures(), solver.t)

    def holds_after(self, trial: Trial, time: float) -> bool:
        return self._holds(self._solver.measures_after(trial, time, self._columns), time)

    def holds_in_the_layer(self, control: ErrorControl) -> bool:
        """Return whether the condition holds in a rough trial of the rest of the initial layer.

        The trial takes a few long, implicit steps by an integrator of its own, and is then undone.
        """
        integrator = self._solver.integrator
        problem, layer, history = integrator.problem, integrator.control_state, integrator.history
        state = integrator.state()
        start = deepcopy(problem.state() | State(state.numbers))
        rough = Integrator(problem, integrator.scheme.restarted(), copy(history), [])
        rough.continue_from(state, halo=0)
        # Each starts afresh, since a predictor that reached so far would mislead the solver.
        control = replace(control, is_sudden=True, method=(1, "implicit"))
        try:
            while rough.t < layer.layer_end:
                time = min(max(_TRIAL_GROWTH * rough.t, layer.layer_first_step), layer.layer_end)
                if self.holds_after(rough.attempt(time - rough.t, control), time):
                    return True
                rough.accept(time)
        except StepFailure:
            return True
        finally:
            problem.restore(start)
        return False

    def shorten(self, end: float, control: ErrorControl | None) -> tuple[float, Trial]:
        """Find by bisection the first time at which the condition holds, in the step up to `end`.

        Returns that time and the solved step to it, which is left pending in the integrator.
        """
        integrator = self._solver.integrator
        dt, fraction = end - integrator.t, (control and control.tolerance) or _TIME_RESOLUTION
        count = 2 ** max(ceil(-log2(max(fraction, INSTANT * end / dt))), 0)

        def holds(index: int) -> bool:
            time = end - dt * (1 - index / count)
            with suppress(StepFailure):
                return self.holds_after(integrator.attempt(time - integrator.t, control), time)
            return False

        end -= dt * (1 - bisect_left(range(count), True, lo=1, key=holds) / count)
        return end, integrator.attempt(end - integrator.t, control)

    def _holds(self, measures: Mapping[str, float], time: float) -> bool:
        values = {spelled(name): value for name, value in measures.items()}
        holds = self._expression(**values, **dict.fromkeys(_CLOCKS, time))
        return bool(self._solver.comm.bcast(holds == 1))  # and not where it is a nan
