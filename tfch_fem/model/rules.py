"""`Rule`, the one form that a number, a formula, a function or UFL takes as part of a model."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from inspect import Parameter, signature
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from tfch_fem.errors import InputError, blame
from tfch_fem.model.formulas.algebra import Value, is_symbolic
from tfch_fem.model.formulas.expressions import MAX_FORM_DEPTH, Expression, spelled
from tfch_fem.model.formulas.parameters import Parameters
from tfch_fem.model.formulas.quantities import QUANTITIES, variable_for
from tfch_fem.model.formulas.slopes import rewritten
from tfch_fem.model.formulas.stabilising import stabilised
from tfch_fem.model.formulas.zero_gradients import guarded
from tfch_fem.support.scalars import number
from tfch_fem.support.text import nearest


class Point(NamedTuple):
    """The arguments at which a term is evaluated. They are all UFL, or all NumPy arrays."""

    x: Value = ()
    t: Value = None
    u: Value = ()
    """The fields."""
    mu: Value = ()
    """The fields' chemical potentials."""
    unknown: Value = None
    """The number that is adjusted so that a flux has its total."""
    grad: Value = ()
    """The derivative of each field along each axis."""
    scalar: Callable[[str, Value], Value] = lambda name, value: value
    """A function that checks that a named value is a scalar, and converts it for the solver.

    Finite elements make a Constant of a number, so that another value of it compiles nothing.
    """
    laplacian: Value = ()
    """The Laplacian of each field."""
    rate: Value = ()
    """The Caputo derivative of each field, of that field's own order."""

    def level(self) -> "Point":
        """Return the same point with fields that are flat there: all their derivatives are 0."""
        zeros = [0.0] * len(self.u)
        return self._replace(grad=[[0.0] * 3] * len(self.u), laplacian=zeros, rate=zeros)


class Place(NamedTuple):
    """Where a `Point` holds a named value: in a `part`, for a `field`, and along an `axis`."""

    part: str
    field: int | None = None
    axis: int | None = None


@dataclass(frozen=True)
class Rule:
    """A function of a `Point`, which declares the parts of the point that it depends on."""

    function: Callable[[Point], Value]
    uses: frozenset[str] = frozenset()
    """The parts of a `Point` that it may read."""
    places: frozenset[Place] = frozenset()
    """The values within those parts that it reads, if it is a user's formula or function."""

    def __call__(self, at: Point) -> Value:
        return self.function(at)


def is_function(given: object) -> bool:
    """Return whether `given` is a Python function. UFL expressions are callable, but are not."""
    return callable(given) and not is_symbolic(given)


def required_arguments(function: Any) -> list[str]:
    """Return the names of a function's arguments that have no default, if it tells them."""
    try:
        arguments = signature(function).parameters.values()
    except (TypeError, ValueError):  # it is no function, or a built-in one
        return []
    return [each.name for each in arguments if each.default is each.empty]


def in_space(expression: Expression, x: Value, /, **others: Value) -> Value:
    """Evaluate a formula at the position `x`, which has an entry for each axis."""
    for name in expression.names & set("xyz"[len(x) :]):
        raise InputError(f"it uses {name}, but the domain has {len(x)} dimension(s)")
    return expression(x, **{"xyz"[axis]: x[axis] for axis in range(len(x))}, **others)


@dataclass(frozen=True)
class Scope:
    """The names that a model's formulas and functions may use."""

    fields: Sequence[str]
    potentials: Sequence[str]
    parameters: Parameters
    constants: Mapping[str, float]
    quantities: Mapping[str, Rule] = field(default_factory=dict)
    """Named functions of a `Point`, such as a stress. They may stand wherever gradients may."""

    def rule(self, key: str, given: Any, may_use: str, unknown: str = "") -> Rule:
        """Return a number, a formula, a function or UFL as a `Rule`.

        `may_use` lists the parts of a `Point` that it may depend on, and `unknown` is its name for
        `Point.unknown`. A list of terms gives a vector or a tensor. Errors name the input `key`.
        """
        if isinstance(given, Rule):
            return given
        places: dict[str, Place | Rule]
        places = {name: at for name, at in self._places().items() if at.part in may_use.split()}
        places |= self.quantities if "grad" in may_use.split() else {}
        places |= {spelled(unknown): Place("unknown")} if unknown else {}
        if isinstance(given, list | tuple):
            entries = [self.rule(key, entry, may_use, unknown) for entry in given]
            return combined(lambda at: [entry(at) for entry in entries], entries)
        with blame(key):
            if isinstance(given, str):
                return self._of_text(key, given, places)
            if is_function(given):
                return _of_function(key, given, places)
        if not (is_symbolic(given) or np.ndim(given) or isfinite(given := number(key, given))):
            raise InputError(f"{key} must be finite, not {given}")
        stable = stabilised(given)
        return Rule(lambda at: stable)

    def number(self, key: str, given: Any) -> float:
        """Return the value of a number, or of a formula in parameters that are numbers."""
        if isinstance(given, str):
            return float(self.rule(key, given, may_use="")(Point()))
        return self.parameters.fixed.take(key, given)

    def _places(self) -> dict[str, Place]:
        """Return the place of every variable, by its name in a formula."""
        places, fields = {"x": Place("x"), "t": Place("t")}, list(map(spelled, self.fields))
        places |= {name: Place("u", index) for index, name in enumerate(fields)}
        places |= {spelled(name): Place("mu", index) for index, name in enumerate(self.potentials)}
        return places | {
            variable_for(quantity, name): Place(part, index, axis)
            for quantity, (part, axis) in QUANTITIES.items()
            for index, name in enumerate(fields)
        }

    def _of_text(self, key: str, text: str, places: Mapping[str, Place | Rule]) -> Rule:
        axes, constants = ["y", "z"] if "x" in places else [], self.constants
        expression = self.parameters.formula(text, [*places, *axes, *constants], MAX_FORM_DEPTH)
        used = {name: places[name] for name in expression.names & (places.keys() - {"x"})}

        def evaluate(at: Point) -> Value:
            with blame(key):
                return in_space(expression, at.x, **_values(at, used), **constants)

        return _reading(
            evaluate, [*used.values(), *(Place("x") for _ in expression.names & set("xyz"))]
        )


def _of_function(
    key: str, function: Callable[..., Value], places: Mapping[str, Place | Rule]
) -> Rule:
    """Return the rule for a function whose arguments go by name, so that it may omit any.

    It takes ddx(c) as ddx_c, and so on. `**kwargs` gets no such quantity, since each has a cost.
    """
    try:
        arguments = signature(function).parameters.values()
    except ValueError:
        raise InputError("its arguments have no names: wrap it in a lambda") from None
    plain = {name: at for name, at in places.items() if "(" not in name and isinstance(at, Place)}
    named = {name.replace("(", "_").rstrip(")"): at for name, at in places.items()} | plain
    used: dict[str, Place | Rule] = {}
    for argument in arguments:
        if argument.kind is Parameter.VAR_KEYWORD:
            used |= {name: at for name, at in plain.items() if at not in used.values()}
        elif argument.default is Parameter.empty:
            if spelled(argument.name) not in named or argument.kind is Parameter.VAR_POSITIONAL:
                advice = nearest(argument.name, named if "_" in argument.name else plain)
                raise InputError(f"its arguments go by name, and none is '{argument}'. {advice}")
            used[argument.name] = named[spelled(argument.name)]
    sloped = [
        name for name, place in used.items() if isinstance(place, Place) and place.part == "grad"
    ]

    def evaluate(at: Point) -> Value:
        with blame(key):
            values = _values(at, used)
            if not sloped:
                return stabilised(function(**values))
            return rewritten(
                lambda slopes: function(**(values | dict(zip(sloped, slopes, strict=True)))),
                [values[name] for name in sloped],
                lambda tree, slopes: guarded(stabilised(tree), slopes),
                [at.t, *at.u],
            )

    return _reading(evaluate, used.values())


def _reading(function: Callable[[Point], Value], read: Collection[Place | Rule]) -> Rule:
    rules = [
        e if isinstance(e, Rule) else Rule(function, frozenset([e.part]), frozenset([e]))
        for e in read
    ]
    return combined(function, rules)


def combined(function: Callable[[Point], Value], parts: Collection[Rule]) -> Rule:
    """Return the rule for a function that reads all that these `parts` do."""
    uses = frozenset[str]().union(*(each.uses for each in parts))
    return Rule(function, uses, frozenset[Place]().union(*(each.places for each in parts)))


def _values(at: Point, places: Mapping[str, Place | Rule]) -> dict[str, Value]:
    """Return the value at a point of each name, or refuse one that the point does not have."""
    values = {}
    for name, place in places.items():
        if isinstance(place, Rule):
            values[name] = place(at)
            continue
        part, index, axis = place
        value = getattr(at, part)
        if index is not None and not len(value):
            raise InputError(f"{name} cannot be used here")
        value = value if index is None else value[index]
        if axis is not None and axis >= len(value):
            raise InputError(f"it uses {name}, but the domain has {len(value)} dimension(s)")
        values[name] = value if axis is None else value[axis]
    return values
