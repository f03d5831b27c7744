"""The model and the step controller that a case describes."""

from collections.abc import Callable
from dataclasses import fields
from math import sqrt
from typing import Any

import numpy as np

from tfch_fem.case import schema
from tfch_fem.case.expressions import Expression
from tfch_fem.errors import InputError, blame
from tfch_fem.model.algebra import Value
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.potentials import DoubleWell, FloryHuggins, Potential, SplitPotential
from tfch_fem.stepping.adaptive import AdaptiveSteps
from tfch_fem.stepping.energy_rule import EnergySteps
from tfch_fem.stepping.grids import GivenSteps, GradedSteps, UniformSteps
from tfch_fem.stepping.protocol import Controller

_CONTROLLERS: dict[str, Callable[..., Controller]] = {
    "adaptive": AdaptiveSteps,
    "uniform": UniformSteps,
    "graded": GradedSteps,
    "points": GivenSteps,
    "energy": EnergySteps,
}


def build_model(case: schema.Case) -> CahnHilliard:
    table = case.model
    epsilon = table.epsilon or sqrt(table.kappa or 0)

    def function(key: str, text: Any, names: tuple[str, ...]) -> Any:
        if isinstance(text, list):
            entries = [function(key, entry, names) for entry in text]
            return lambda x, last: [entry(x, last) for entry in entries]
        if not isinstance(text, str):
            return text
        expression = Expression(text, names)

        def evaluate(x: Value, last: Value) -> Value:
            with blame(f"model.{key}"):
                return in_space(expression, x, epsilon=epsilon, **{names[-1]: last})

        if "t" in expression.names:
            evaluate.switches = lambda t: expression.switches(t=t, epsilon=epsilon)  # type: ignore[attr-defined]
        return evaluate

    with blame("model.potential"):
        potential = _potential(table)
    return CahnHilliard(
        table.alpha,
        epsilon,
        function("mobility", table.mobility, schema.MOBILITY_NAMES),
        potential=potential,
        contact_angles=dict(table.contact_angles.items()),
        source=function("source", table.source, schema.SOURCE_NAMES),
    )


def in_space(expression: Expression, x: Value, **others: Value) -> Value:
    """`x` has an entry for each axis."""
    for name in expression.names & set("xyz"[len(x) :]):
        raise InputError(f"it uses {name}, but the domain has {len(x)} dimension(s)")
    return expression(**{"xyz"[axis]: x[axis] for axis in range(len(x))}, **others)


def build_controller(schedule: schema.Schedule) -> Controller:
    time = schedule.time
    arguments = time.model_dump(exclude={"stepping", *schema.Time.model_fields}, exclude_none=True)
    arguments |= {} if time.stepping == "points" else {"end": time.end}
    with blame("[time]"):
        return _CONTROLLERS[time.stepping](**arguments, snapshots=schedule.output.times)


def time_table(controller: Controller) -> dict[str, Any]:
    """The keys of [time] that give `controller`."""
    values = {field.name: getattr(controller, field.name) for field in fields(controller)}
    table = {
        key: np.asarray(value).tolist()
        for key, value in values.items()
        if key != "snapshots" and np.all(np.isfinite(value))
    }
    names = [name for name, kind in _CONTROLLERS.items() if type(controller) is kind]
    return table | {"stepping": names[0] if names else type(controller).__name__}


def _potential(model: schema.ModelTable) -> Potential:
    table = model.potential
    if isinstance(table, schema.DoubleWellTable):
        return DoubleWell(table.low, table.high, table.barrier)
    if isinstance(table, schema.FloryHugginsTable):
        return FloryHuggins(table.theta, table.theta_c)
    convex, concave = (Expression(text, ["phi"]) for text in (table.convex, table.concave))
    phases = table.phases[0], table.phases[1]
    bounds = (table.bounds[0], table.bounds[1]) if table.bounds else None
    return SplitPotential(lambda phi: convex(phi=phi), lambda phi: concave(phi=phi), phases, bounds)
