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
from tfch_fem.stepping.controller import Controller
from tfch_fem.stepping.energy_rule import EnergySteps
from tfch_fem.stepping.grids import GivenSteps, GradedSteps, UniformSteps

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

    def function(key: str, text: Any, arguments: str) -> Any:
        return (
            _Formula(key, text, arguments.split(), epsilon)
            if isinstance(text, str | list)
            else text
        )

    with blame("model.potential"):
        potential = _potential(table)
    return CahnHilliard(
        table.alpha,
        epsilon,
        function("mobility", table.mobility, "x phi"),
        potential=potential,
        contact_angles=dict(table.contact_angles.items()),
        source=function("source", table.source, "x t"),
        reaction=function("reaction", table.reaction, "phi x t"),
        velocity=function("velocity", table.velocity, "x t"),
        boundary_flux={
            name: function(f"boundary_flux.{name}", flux, "phi x t")
            for name, flux in (table.boundary_flux or {}).items()
        },
    )


class _Formula:
    """A formula of [model], or a list of them, as a function of `arguments`."""

    def __init__(self, key: str, text: str | list, arguments: list[str], epsilon: float) -> None:
        self._key, self._arguments, self._epsilon = key, arguments, epsilon
        self._entries: Expression | list[_Formula] = (
            Expression(text, schema.RATE_NAMES)
            if isinstance(text, str)
            else [_Formula(key, entry, arguments, epsilon) for entry in text]
        )

    def __call__(self, *values: Value) -> Value:
        if isinstance(self._entries, list):
            return [entry(*values) for entry in self._entries]
        named = dict(zip(self._arguments, values, strict=True))
        with blame(f"model.{self._key}"):
            return in_space(self._entries, named.pop("x"), epsilon=self._epsilon, **named)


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
    phases = (table.phases[0], table.phases[1]) if table.phases else None
    bounds = (table.bounds[0], table.bounds[1]) if table.bounds else None
    return SplitPotential(lambda phi: convex(phi=phi), lambda phi: concave(phi=phi), phases, bounds)
