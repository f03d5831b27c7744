"""Users' own columns of the diagnostics: what each measures, and the checks of that input."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from math import isfinite
from typing import Any

import numpy as np

from tfch_fem.errors import InputError, blame
from tfch_fem.model.formulas.expressions import spelled
from tfch_fem.model.formulas.parameters import require_a_free_name
from tfch_fem.model.rules import Point, Rule, Scope, is_function, required_arguments
from tfch_fem.model.terms.term import BoundaryName
from tfch_fem.support.scalars import number
from tfch_fem.support.text import nearest

USUAL_COLUMNS = (
    *("step", "time", "dt", "energy", "mass", "min", "max", "newton_iterations"),
    *("linear_iterations", "wall_seconds", "interface_area", "characteristic_length"),
)
# Each kind of column, with the key that says where it is measured.
_PLACE_KEYS = dict.fromkeys(("integral", "mean", "norm", "min", "max"), "over")
_PLACE_KEYS |= {"value": "at", "root": "along"}
_EXAMPLES = {
    "at": "a point, such as [0.1, 0.5]",
    "along": "a line's two ends, such as [[0, 0], [1, 0]]",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Column:
    """A column of the diagnostics, which reduces a term to one number after each step.

    Give one of the first seven arguments. A term is a formula as in a case file, UFL, or a function
    whose arguments go by name: x, t, any field, and any chemical potential.

    Args:
        integral: the term's integral.
        mean: its integral, divided by the volume or the area.
        norm: its L² norm, which is the root of the integral of its square.
        min: its least value at the nodes.
        max: its greatest value at the nodes.
        value: its value at the point `at`.
        root: the distance from the start of the line `along` to its last change of sign there.
        over: the name or marker of a region or a boundary. By default it is the whole domain.
        at: a point, with a coordinate for each axis.
        along: the start and the end of a straight line.
    """

    integral: Any = None
    mean: Any = None
    norm: Any = None
    min: Any = None
    max: Any = None
    value: Any = None
    root: Any = None
    over: BoundaryName | None = None
    at: Any = None
    along: Any = None


class FormulaRule(Rule):
    """A rule that was given as text. It has no hidden state, so it may be traced once."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """A column in the form that solvers take: a rule, and how and where it is reduced."""

    kind: str
    """One of `Column`'s first seven arguments; or "form" or "function" for a user's own number."""
    rule: Rule
    """The term. For a "form" or a "function" it gives that object, whatever the point."""
    over: BoundaryName | None = None
    points: tuple[tuple[float, ...], ...] = ()
    """The point of a "value", or the two ends of a "root"'s line."""


def measurements_of(
    columns: Mapping[str, Any], scope: Scope, taken: Collection[str], prefix: str
) -> dict[str, Measurement]:
    """Check a user's columns, whose names must not be `taken`. Errors put `prefix` before each."""
    if not isinstance(columns, Mapping):
        raise InputError('columns must be such as {"solid": Column(integral="(1 + phi)/2")}')
    meanings = dict.fromkeys(
        map(spelled, (*USUAL_COLUMNS, "modified_energy", *taken)), "a column already"
    )
    for name in columns:
        meanings[require_a_free_name(f"{prefix}{name}", name, meanings)] = "a column already"
    return {name: _measurement(prefix + name, given, scope) for name, given in columns.items()}


def plain_tables(columns: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the columns that a case file can hold, which are those without functions or UFL."""
    tables = {n: _table_of(c) for n, c in columns.items() if isinstance(c, Column | Mapping)}
    for table in tables.values():
        for place in table.keys() & _EXAMPLES:
            points = list(map(list, _points("", place, table[place])))
            table[place] = points[0] if place == "at" else points
    return {n: t for n, t in tables.items() if isinstance(t[kind_of(t)], str | int | float)}


def _table_of(column: Column | Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that a column was given, as in a case file."""
    table = vars(column) if isinstance(column, Column) else column
    return {key: value for key, value in table.items() if value is not None}


def _measurement(key: str, given: Any, scope: Scope) -> Measurement:
    if isinstance(given, Column | Mapping):
        with blame(key):
            kind = kind_of(table := _table_of(given))
        rule = scope.rule(f"{key}.{kind}", table[kind], " ".join(Point._fields))
        rule = FormulaRule(**vars(rule)) if isinstance(table[kind], str) else rule
        if (place := _PLACE_KEYS[kind]) == "over":
            return Measurement(kind, rule, table.get("over"))
        return Measurement(kind, rule, None, _points(key, place, table[place]))
    if hasattr(given, "integrals") and not given.arguments():
        return Measurement("form", Rule(lambda at: given))
    if is_function(given) and not hasattr(given, "integrals"):
        if len(required_arguments(given)) > 1:
            raise InputError(
                f"{key} must take the solver alone. Give a function of the fields to a Column, as "
                "in Column(integral=lambda phi, x: phi * x[0])"
            )
        return Measurement("function", Rule(lambda at: given))
    raise InputError(
        f"{key} must be a Column such as Column(integral=…), a UFL form with no test function, or "
        f"a function of the solver, not {given!s:.60}"
    )


def kind_of(table: Mapping[str, Any]) -> str:
    """Return which measure a column's table asks for, or refuse keys that do not go together."""
    known = [each.name for each in fields(Column)]
    for key in (key for key in table if key not in known):
        raise InputError(f"unknown key '{key}'. {nearest(str(key), known)}", code="unknown-key")
    if len(kinds := [key for key in table if key in _PLACE_KEYS]) != 1:
        raise InputError(f"give exactly one of the keys {', '.join(_PLACE_KEYS)}")
    place = _PLACE_KEYS[kind := kinds[0]]
    for key in (key for key in table if key not in (kind, place)):
        raise InputError(f"'{key}' does not go with '{kind}', which takes '{place}': remove it")
    if place != "over" and place not in table:
        raise InputError(f"'{kind}' needs '{place}', which is {_EXAMPLES[place]}")
    if not isinstance(table.get("over", ""), str | int | np.integer):
        raise InputError("'over' must be the name or the marker of one region or boundary")
    if isinstance(table[kind], list | tuple):
        raise InputError(f"'{kind}' must be a scalar: give a column for each component")
    return kind


def _points(key: str, place: str, given: Any) -> tuple[tuple[float, ...], ...]:
    """Return the point or the line's ends. In one dimension a number may stand for a point."""
    is_line, key = place == "along", f"{key}.{place}"
    rows = [_entries(row) for row in (_entries(given) if is_line else [given])]
    if len(rows) != 1 + is_line or len(rows[0]) != len(rows[-1]):
        raise InputError(f"{key} must be {_EXAMPLES[place]}")
    points = tuple(tuple(float(number(key, entry)) for entry in row) for row in rows)
    if not all(isfinite(entry) for point in points for entry in point):
        raise InputError(f"{key} must be finite")
    if is_line and points[0] == points[1]:
        raise InputError(f"{key} must have two different ends")
    return points


def _entries(given: Any) -> list[Any]:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    return list(given) if isinstance(given, list | tuple) else [given]
