"""The terms that drive the equation, as functions, however they were given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from inspect import signature
from math import isfinite
from typing import Any

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.model.algebra import Value, is_symbolic
from tfch_fem.scalars import number

Data = Callable[[Value, Value], Value]
"""A function of (x, t)."""
Rate = Callable[[Value, Value, Value], Value]
"""A function of (phi, x, t)."""
FLOW_INTO_A_WALL = (
    "the velocity crosses a wall, which lets nothing through, so φ will pile up there"
)


@dataclass(frozen=True)
class Given:
    """A number, a list of them, or UFL, in the place of a function."""

    value: Any

    def __call__(self, *_: Value) -> Value:
        return self.value


def plain_value(term: object) -> float | list[float] | None:
    """The term's value, if it is made of numbers alone."""
    if isinstance(term, Given):
        entries = term.value if isinstance(term.value, list) else [term.value]
        return None if is_symbolic(*entries) else term.value
    return None


def as_source(given: Any) -> Data:
    if _is_function(given):
        return _taking("source", given, "x, t")
    return Given(_scalar("source", given))


def as_velocity(given: Any) -> Data:
    if _is_function(given):
        return _taking("velocity", given, "x, t")
    if is_symbolic(given):
        return Given(given)
    is_vector = isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
    return Given([_scalar("velocity", entry) for entry in (given if is_vector else [given])])


def as_reaction(given: Any) -> Rate:
    if not _is_function(given):
        raise InputError(
            "reaction must be a function of (phi, x, t), such as lambda phi, x, t: -0.4 * phi. "
            "A term without φ is a source"
        )
    return _taking("reaction", given, "phi, x, t")


def as_flux(boundary: str | int, given: Any) -> Rate:
    name = f"boundary_flux on {boundary!r}"
    if not _is_function(given):
        return Given(_scalar(name, given))
    if _accepts(given, 2) and not _accepts(given, 99):  # one of *arguments gets all three
        return lambda phi, x, t: given(x, t)
    return _taking(name, given, "phi, x, t")


def require_an_entry_an_axis(velocity: Sequence[Any], dimension: int) -> None:
    if len(velocity) != dimension:
        raise InputError(
            f"velocity has {len(velocity)} component(s): give one for each of the domain's "
            f"{dimension} axes"
        )


def _is_function(given: object) -> bool:
    """UFL's own expressions can be called too, but not with x and t."""
    return callable(given) and not is_symbolic(given)


def _scalar(name: str, given: Any) -> Value:
    if is_symbolic(given):
        return given
    if not isfinite(value := float(number(name, given))):
        raise InputError(f"{name} must be finite, not {value}")
    return value


def _taking(name: str, function: Callable[..., Value], arguments: str) -> Callable[..., Value]:
    if not _accepts(function, arguments.count(",") + 1):
        raise InputError(f"{name} must be a function of ({arguments})")
    return function


def _accepts(function: Callable[..., Value], count: int) -> bool:
    try:
        signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in function may not say
        pass
    return True
