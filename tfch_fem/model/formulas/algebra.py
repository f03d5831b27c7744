"""Elementary functions that apply alike to numbers, NumPy arrays, trees and UFL expressions.

A formula written with these serves both discretisations. UFL is imported only when one of
its expressions arrives.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from tfch_fem.model.formulas.functions import OPERATIONS
from tfch_fem.model.formulas.trees import Term, as_term, fold

Value = Any
"""A number, a NumPy array, a tree or a UFL expression."""


def is_symbolic(*values: Value) -> bool:
    return any(hasattr(value, "ufl_shape") for value in values)


def is_number(value: Value) -> bool:
    return isinstance(value, int | float | np.generic)


def apply(function: Callable[..., Value], *values: Value) -> Value:
    """Apply a function of the table in functions.py. A constant condition is decided at once."""
    if function is np.where and is_number(values[0]):
        return values[1] if values[0] else values[2]
    if function in (np.logical_and, np.logical_or):
        for one, other in (values, values[::-1]):
            if is_number(one):
                return other if bool(one) == (function is np.logical_and) else one
    if any(isinstance(value, Term) for value in values):
        return Term(function, *values)
    if not (is_symbolic(*values) and function in OPERATIONS):
        return function(*values)
    if definition := OPERATIONS[function].definition:
        return expand(definition, *values)
    from tfch_fem.model.formulas.symbolic import in_ufl

    return in_ufl(OPERATIONS[function], *values)


def expand(definition: Callable[..., Value], *values: Value) -> Value:
    """Apply a function that is composed of NumPy's functions to values of any kind."""
    leaves = [Term() for _ in values]
    return substitute(as_term(definition(*leaves)), leaves, values)


def substitute(root: Term, leaves: Sequence[Term], values: Sequence[Value]) -> Value:
    """Evaluate a tree with `values` for the given `leaves`. Its other leaves supply their own."""
    given = dict(zip(map(id, leaves), values, strict=True))

    def evaluate(term: Any, *operands: Value) -> Value:
        if term.function:
            return apply(term.function, *operands)
        return given[id(term)] if id(term) in given else term.read()

    with np.errstate(all="ignore"):
        return fold(root, evaluate)


log, floor = partial(apply, np.log), partial(apply, np.floor)
less, where = partial(apply, np.less), partial(apply, np.where)
minimum, maximum = partial(apply, np.minimum), partial(apply, np.maximum)
absolute = partial(apply, np.absolute)


def polynomial(coefficients: list[float], x: Value) -> Value:
    """Return Σ coefficients[k] xᵏ, by Horner's rule."""
    return reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))
