"""Maps a case's numeric keys to the optimiser's unknowns, each of which is of order 1.

An unknown x starts at 1. It gives the value p₀ + unit · (x − 1), or p₀ exp(x − 1) for a positive
parameter such as a mobility.
"""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from math import exp, inf, log

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.io.case.schema import Case
from tfch_fem.model.formulas.expressions import Expression, spelled
from tfch_fem.model.formulas.parameters import is_against_time
from tfch_fem.support.text import nearest

ALPHA = "model.alpha"
OFFSET = "time.offset"
"""The run's time when the measurements' clock reads 0. It is a fit's key, and not a case's."""
LOWEST_ORDER = 0.05  # below it, a first step may underflow
_POSITIVE = ("mobility", "epsilon", "kappa", "barrier", "theta", "theta_c", "noise")
_ORDER_UNIT = 0.2  # The change in α that counts as much as a factor of e in a positive parameter.
# Bounds a logarithmic unknown, far beyond any real fit but short of overflow.
_MAX_LOG = 50.0


@dataclass(frozen=True)
class Parameter:
    """A key that is fitted, with the map from its unknown to its value."""

    key: str
    start: float
    unit: float | None
    """The change in the value for a change of 1 in the unknown, or None on a logarithmic scale."""
    limits: tuple[float, float] = (-inf, inf)
    origin: float = 0.0
    """The value from which a logarithmic scale is measured."""
    role: str = ""
    """The key that it sets. For a name under [parameters], that may differ from `key`."""

    @property
    def is_order(self) -> bool:
        return _is_an_order(self.role)

    @property
    def is_tempering(self) -> bool:
        return re.fullmatch(r"(model|fields\.[^.]+)\.tempering", self.role) is not None

    def beside(self, name: str) -> str:
        """Return the key with this name in the table that holds this parameter's role."""
        return f"{self.role.rpartition('.')[0]}.{name}"

    def power_beside(self, order: "Parameter") -> int:
        """Return 1 for a mobility that multiplies this order's tᵅ, −1 for its weight, or else 0."""
        is_mobility = self.role.startswith(order.beside("mobility"))
        return (is_mobility - (self.role == order.beside("weight"))) * (self.unit is None)

    def value(self, unknown: float) -> float:
        """Return the value. The unknown starts at 1, since SciPy sizes its first step by that."""
        if self.unit is None:
            value = self.origin + (self.start - self.origin) * exp(unknown - 1)
        else:
            value = self.start + self.unit * (unknown - 1)
        return min(max(value, self.limits[0]), self.limits[1])

    def slope(self, unknown: float) -> float:
        """Return the derivative of the value by the unknown."""
        return self.value(unknown) - self.origin if self.unit is None else self.unit

    @property
    def bounds(self) -> tuple[float, float]:
        """The `limits` of the value, as bounds on the unknown."""
        if self.unit is None:
            ratios = ((limit - self.origin) / (self.start - self.origin) for limit in self.limits)
            low, high = (1 + log(min(max(each, exp(-_MAX_LOG)), exp(_MAX_LOG))) for each in ratios)
        else:
            low, high = (1 + (limit - self.start) / self.unit for limit in self.limits)
        return low, high


def _is_an_order(key: str) -> bool:
    return re.fullmatch(r"(model|fields\.[^.]+)(\.orders\.\d+)?\.alpha", key) is not None


def values_of(parameters: Sequence[Parameter], unknowns: Array) -> dict[str, float]:
    return {each.key: each.value(float(x)) for each, x in zip(parameters, unknowns, strict=True)}


def shear(parameters: Sequence[Parameter], times: Sequence[float]) -> Array:
    """Return a change of variables in which M follows α, and keeps M tᵅ fixed at the median time.

    An order's weight follows as 1/M does. Otherwise the misfit would have a narrow valley, whose
    direction depends on the unit of time.
    """
    matrix = np.eye(len(parameters))
    for (row, each), (column, order) in product(enumerate(parameters), repeat=2):
        if order.is_order and (power := each.power_beside(order)):
            middle = float(np.median(np.log([time for time in times if time > 0])))
            matrix[row, column] = -power * _ORDER_UNIT * middle
    return matrix


def with_clock(
    parameters: Sequence[Parameter], start: float, times: Sequence[float], end: float
) -> list[Parameter]:
    """Return the parameters, with a start and a range for any offset. No run can pass `end`."""
    return [_offset(start, times, end) if each.key == OFFSET else each for each in parameters]


def _offset(start: float, times: Sequence[float], end: float) -> Parameter:
    """Return the clock's offset, whose unknown is the logarithm of an early measurement's age."""
    early = max(times[len(times) // 4], 1e-3 * times[-1])
    early = early if start > -early else -2 * start  # that measurement's age must be positive
    low = min(-0.99 * times[0], start)
    high = min(end - times[-1], 10 * max(times[-1], start))
    if not high > max(low, start):
        raise InputError(f"{OFFSET} needs room after the last measurement: let the time grid go on")
    return Parameter(OFFSET, start, None, (low, high), -early)


def parameters_of(case: Case, keys: Sequence[str]) -> list[Parameter]:
    """Return a parameter for each key. An offset is a placeholder until `with_clock` is called."""
    numbers = numeric_keys(case) | {OFFSET: 0.0}
    by_lower_case = {key.lower(): key for key in numbers}
    found: dict[str, Parameter] = {}
    for given in keys:
        if "=" in given:
            raise InputError(
                f"--vary takes a key alone: give its starting value with --set {shlex.quote(given)}"
            )
        if (key := by_lower_case.get(given.strip().lower())) is None:
            advice = f"One in a formula needs a name under [parameters]. {nearest(given, numbers)}"
            raise InputError(f"{given} is not one of the model's numbers. {advice}")
        if key in found:
            raise InputError(f"{key} is varied twice: name it once")
        role = role_of(key, case)
        plain = Parameter(key, 0.0, None) if key == OFFSET else _parameter(key, role, numbers)
        found[key] = replace(plain, role=role)
    if not found:
        raise InputError("give at least one key to fit, as in --vary model.alpha")
    return list(found.values())


def numeric_keys(case: Case) -> dict[str, float]:
    """Return the numbers that a fit may vary, by their keys."""
    found = {}
    for key, text in _entries(case):
        with suppress(InputError):  # a word, or a formula with a variable
            found[key] = float(Expression(text, ())())
    return found


def role_of(key: str, case: Case) -> str:
    """Return the key whose range applies. A parameter that alone gives a number has its range."""
    name = spelled(".".join(key.split(".")[:2]))  # a region's value has the parameter's role
    uses = (each for each, text in _entries(case) if spelled(f"parameters.{text}") == name)
    return next((each for each in uses if each.startswith(("model.", "fields."))), key)


def _entries(case: Case) -> Iterator[tuple[str, str]]:
    """Yield the model's keys and their texts. A list's entries are named like model.velocity.0."""
    tables = case.tables()
    waiting = [(name, tables.get(name)) for name in ("model", "parameters", "fields", "initial")]
    while waiting:
        key, value = waiting.pop(0)
        if re.fullmatch(r"(fields\.[^.]+\.)?initial", key) and value:
            value = {name: value.get(name) for name in ("expression", "noise")}
        if key.startswith("parameters.") and is_against_time(value):
            continue
        if isinstance(value, dict | list):
            items = value.items() if isinstance(value, dict) else enumerate(value)
            waiting += [(f"{key}.{name}", item) for name, item in items]
        elif value is not None and not re.fullmatch(r"fields\.[^.]+\.(phases|bounds)\.\d", key):
            yield key, str(value).strip()


def _parameter(key: str, role: str, numbers: dict[str, float]) -> Parameter:
    path, start = role.split("."), numbers[key]
    if _is_an_order(role):
        return Parameter(key, start, _ORDER_UNIT, (min(LOWEST_ORDER, start), 1.0))
    path = path[1:] if path[0] == "fields" else path  # a field's keys are like the model's
    is_on_a_boundary = path[1].startswith(("boundary_", "wall_"))
    if path[1] == "contact_angles":
        return Parameter(key, start, 30.0, (min(1.0, start), max(179.0, start)))
    if start > 0 and not role.startswith("parameters.") and path[1] in ("tempering", "orders"):
        return Parameter(key, start, None)
    is_entry = path[1] in ("mobility", "kappa") and len(path) > 3
    is_diagonal = is_entry and path[-2] == path[-1]
    if is_entry and not is_diagonal and key == role:  # a parameter may give both entries
        raise InputError(f"{key} cannot vary alone, since the tensor must stay symmetric")
    if start > 0 and (is_diagonal or (path[-1] in _POSITIVE and not is_on_a_boundary)):
        return Parameter(key, start, None)
    is_of_one_field = role.startswith(("model.", "initial."))
    if path[-1] in ("low", "high", "expression") and is_of_one_field and not is_on_a_boundary:
        low, high = (numbers.get(f"model.potential.{n}", s) for n, s in (("low", -1), ("high", 1)))
        return Parameter(key, start, (high - low) / 10)
    if not start:
        raise InputError(f"{key} starts at 0, which says nothing of its size: --set a rough value")
    return Parameter(key, start, abs(start))
