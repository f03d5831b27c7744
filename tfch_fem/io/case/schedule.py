"""Converts between a case's [time] table and a step controller."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from tfch_fem.errors import blame
from tfch_fem.io.case import schema
from tfch_fem.io.case.parameters import parameters_in
from tfch_fem.time.stepping.adaptive import AdaptiveSteps
from tfch_fem.time.stepping.controller import Controller
from tfch_fem.time.stepping.energy_rule import EnergySteps
from tfch_fem.time.stepping.grids import GivenSteps, GradedSteps, UniformSteps
from tfch_fem.time.stepping.stopping import Condition

_CONTROLLERS: dict[str, Callable[..., Controller]] = {
    "adaptive": AdaptiveSteps,
    "uniform": UniformSteps,
    "graded": GradedSteps,
    "points": GivenSteps,
    "energy": EnergySteps,
}


def build_controller(schedule: schema.Schedule) -> Controller:
    time = schedule.time
    arguments = time.model_dump(exclude={"stepping", *schema.Time.model_fields}, exclude_none=True)
    arguments |= {} if time.stepping == "points" else {"end": time.end}
    stop = Condition(time.stop, parameters_in(schedule.parameters).texts) if time.stop else None
    with blame("[time]"):
        return _CONTROLLERS[time.stepping](**arguments, stop=stop, snapshots=schedule.output.times)


def time_table(controller: Controller) -> dict[str, Any]:
    """Return the keys of [time] that would give `controller`."""
    values = {field.name: getattr(controller, field.name) for field in fields(controller)}
    table = {
        key: np.asarray(value).tolist()
        for key, value in values.items()
        if key not in ("snapshots", "stop") and np.all(np.isfinite(value))
    }
    if stop := controller.stop:
        table["stop"] = stop if isinstance(stop, str) else stop.text
    names = [name for name, kind in _CONTROLLERS.items() if type(controller) is kind]
    return table | {"stepping": names[0] if names else type(controller).__name__}
