"""A model's function that takes the time as a number, though it is called only once, with UFL."""

from typing import Any

import firedrake as fd

from tfch_fem.errors import InputError
from tfch_fem.model.rules import Point
from tfch_fem.model.system import System


class _SymbolicTime(fd.Constant):
    was_evaluated = False

    def __float__(self) -> float:
        self.was_evaluated = True  # UFL would swallow an error
        return 0.0

    def evaluate(self, *_: Any, **__: Any) -> float:
        return float(self)


def require_symbolic_time(system: System, fields: Any) -> None:
    x, time = fd.SpatialCoordinate(fields[0].function_space().mesh()), _SymbolicTime(0.0)
    for rule in system.rules:
        if "t" in rule.uses:
            rule(Point(x, time, fields, fields, fd.Constant(0.0)))
    if time.was_evaluated:
        raise InputError(
            "a model's function takes t as a number, by float or a function of math. Finite "
            "elements call it only once, with UFL, so it would keep its value at t = 0. Use UFL's "
            "functions, such as sin and conditional, or give a formula"
        )
