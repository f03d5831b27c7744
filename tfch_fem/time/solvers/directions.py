"""Stops a run in which a term that depends on the gradient's direction drives a flat field.

A mobility M(θ) has no value where ∇u = 0. If μ does not vanish there, the field may move at any of
the rates M(θ)μ. The smallest disturbance picks among them, and so grows at once to their spread
times the time. That is harmless beside an interface, but in a field that varies by less, rounding
errors and the mesh decide the result. The same holds for a reaction r(θ).
"""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import product
from math import inf

import numpy as np

from tfch_fem.errors import RunError
from tfch_fem.model.columns import Measurement
from tfch_fem.model.formulas.algebra import Value, less, where
from tfch_fem.model.rules import Point, Rule, combined
from tfch_fem.model.system import System
from tfch_fem.parallel import extremes
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.attempts import PendingStep
from tfch_fem.time.integration.parts import Monitor
from tfch_fem.time.solvers.columns import Evaluator, OwnColumns

# The undetermined change may be this fraction of the field's widest range: the aim for any event.
_TOLERATED = 0.05
_LATER = 1.5  # a check is made whenever the time has grown by this factor
# Directions that no crystal's symmetry maps on each other. Fewer axes take the first components.
_DIRECTIONS = np.array(
    [[1, 0.03, 0.02], [1, 0.45, 0.3], [0.9, 1, 0.8], [-0.6, 1, 0.1], [-0.1, -1, 0.5]]
)
# A gradient that is 0 in any units, though its fourth power is above those in zero_gradients.py.
_VANISHING = 1e-20


@dataclass
class _DirectionChecks:
    """What the checks of the directions remember, which is saved with the run."""

    time: float = 0.0
    """The time of the last check."""
    spans: list[float] = field(default_factory=list)
    """The widest range that each field has had at a check."""


class DirectionMonitor(Monitor[FieldProblem]):
    """A monitor that refuses a rate which a flat field leaves undetermined."""

    key, state = "directions", _DirectionChecks()

    def __init__(
        self, problem: FieldProblem, spreads: Mapping[int, Rule], evaluator: Callable[[], Evaluator]
    ) -> None:
        """`evaluator` is a method of the solver, which this part does not keep alive."""
        super().__init__(problem)
        self._fields, self._evaluator = list(spreads), weakref.WeakMethod(evaluator)
        self._measured = weakref.ref(problem.discretisation)
        pairs = product(("min", "max"), spreads)
        self._columns = OwnColumns({f"{k}_{i}": Measurement(k, spreads[i]) for k, i in pairs})

    def check(self, step: PendingStep) -> None:
        discretisation, time = self.problem.discretisation, step.t + step.dt
        if time < _LATER * self.state.time:
            return
        if self._measured() is not discretisation:
            self._columns.forget_the_mesh()
            self._measured = weakref.ref(discretisation)
        evaluator = self._evaluator()
        assert evaluator
        found = self._columns.after(step.trial, time, self._columns.measurements, evaluator)
        new = discretisation.plus(step.trial)
        spans = [float(np.ptp(extremes(discretisation.comm, u))) for u in new]
        spans = list(map(max, spans, self.state.spans or spans))
        for index in self._fields:
            equation, scale = discretisation.system.fields[index], discretisation.scales[index]
            # Only a drive of one sign at all nodes is sure to act on the flat places too.
            rate = max(found[f"min_{index}"], -found[f"max_{index}"], 0.0)
            relaxation = discretisation.rates.mean_mobility(index) * scale.curvature
            duration = min(equation.kernel.scaled_time(time), 1 / relaxation if relaxation else inf)
            if rate * duration > _TOLERATED * max(spans[index], scale.floor):
                name = equation.name
                raise RunError(
                    f"at t = {time:.6g}, {name} is almost flat and is driven everywhere, at a rate "
                    f"that depends on the direction of its gradient through {equation.prefix}"
                    "mobility or reaction. A flat field has no direction, so rounding errors and "
                    "the mesh would decide the result. Let the anisotropy fade with the gradient: "
                    f"multiply it by g2/(g2 + s^2), with g2 = ddx({name})^2 + ddy({name})^2 and a "
                    "slope s that is about a tenth of an interface's",
                    code="ill-posed",
                )
        self.state = _DirectionChecks(time, spans)


def direction_monitors(
    problem: FieldProblem, evaluator: Callable[[], Evaluator]
) -> list[DirectionMonitor]:
    """Return the monitor, if any field's rate may depend on the direction of its own gradient."""
    indices = range(len(problem.system.fields))
    spreads = {i: rule for i in indices if (rule := _spread_of_rates(problem.system, i))}
    return [DirectionMonitor(problem, spreads, evaluator)] if spreads else []


def _spread_of_rates(system: System, index: int) -> Rule | None:
    """Return the standard deviation of a field's rate over the directions of a vanishing gradient.

    It has the sign of the mean rate. It is None if no term of that rate reads the gradient.
    """
    reactions = [term for term in system.feedbacks if term.field == index and term.reacts]
    mobilities = {j: m for (i, j), m in system.mobility.items() if i == index}
    mobilities = {} if system.fields[index].conserved else mobilities
    rules = [m for m in mobilities.values() if isinstance(m, Rule)]
    rules += [rule for term in reactions for rule in term.rules]
    if not any(at.part == "grad" and at.field == index for rule in rules for at in rule.places):
        return None

    def rate(at: Point, direction: np.ndarray) -> Value:
        direction = direction[: len(at.grad[index])]
        gradient = (_VANISHING * direction / np.linalg.norm(direction)).tolist()
        at = at._replace(grad=[gradient if i == index else g for i, g in enumerate(at.grad)])
        drags = ((m(at) if isinstance(m, Rule) else m) * at.mu[j] for j, m in mobilities.items())
        return sum(term.integrand(at) for term in reactions) - sum(drags)

    def spread(at: Point) -> Value:
        rates = [rate(at, direction) for direction in _DIRECTIONS]
        mean = sum(rates) / len(rates)
        deviation = (sum((each - mean) ** 2 for each in rates) / len(rates)) ** 0.5
        return where(less(mean, 0.0), -deviation, deviation)

    return combined(spread, [*rules, Rule(spread, frozenset({"mu"}))])
