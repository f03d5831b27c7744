"""Evaluation, symbolic differentiation and polynomial degree of expression trees.

UFL does this for finite elements, but the spectral solver must work without UFL.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import Any

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.model.formulas.functions import enclose, row_of
from tfch_fem.model.formulas.intervals import Interval
from tfch_fem.model.formulas.trees import Known, Number, Term, as_term, operands_first

# Integer powers up to this are multiplied out. That takes at most six products, where NumPy's
# `power` costs about thirty.
_MAX_MULTIPLIED_POWER = 16


class Program:
    """An evaluator of several trees by NumPy, which computes each shared subexpression once."""

    def __init__(self, roots: Sequence[Any], inputs: Sequence[Term]) -> None:
        self._roots, self._inputs = list(map(as_term, roots)), inputs
        terms = list(operands_first(self._roots))
        self.leaves = [term for term in terms if isinstance(term, Known | Number)]
        """The leaves that are not inputs: numbers, constants and nodal data."""
        self._terms = [term for term in terms if term.function]
        self._functions = list(map(_function_of, self._terms))
        last_user = {id(each): id(term) for term in terms for each in term.operands}
        last_user |= {id(root): 0 for root in self._roots}
        self._known = list(map(id, (*inputs, *self.leaves)))
        self._steps = []
        """For each operation, the keys of its result, its operands, and those that it uses last."""
        for term in self._terms:
            keys = list(map(id, term.operands))
            self._steps.append((id(term), keys, {k for k in keys if last_user[k] == id(term)}))

    def __call__(self, *inputs: Any, leaves: Sequence[Any] | None = None) -> list[Any]:
        """Return each tree's value. If `leaves` are given, they replace the leaves' own values."""
        leaves = [leaf.read() for leaf in self.leaves] if leaves is None else leaves
        return self._run(self._functions, [*inputs, *leaves])

    def bounds(self, *inputs: Interval, leaves: Sequence[Interval]) -> list[Interval]:
        """Enclose the trees' values by interval arithmetic, from bounds on their leaves."""
        functions = [partial(enclose, term.function) for term in self._terms if term.function]
        return self._run(functions, [*inputs, *leaves])

    def _run(self, functions: Sequence[Any], known: Sequence[Any]) -> list[Any]:
        """Carry out the steps by these functions.

        A value is freed after its last use, so long sums need little memory.
        """
        values = dict(zip(self._known, known, strict=True))
        with np.errstate(all="ignore"):
            for function, (result, keys, spent) in zip(functions, self._steps, strict=True):
                values[result] = function(*[values[key] for key in keys])
                for key in spent:
                    del values[key]
        return [values[id(root)] for root in self._roots]


def derivatives(root: Any, variables: Sequence[Term]) -> list[Term]:
    """Return the partial derivatives of a tree by some of its leaves, by the forward chain rule."""
    terms, partials = list(operands_first([root := as_term(root)])), {}

    def derivative(variable: Term) -> Term:
        slopes: dict[int, Any] = {id(variable): 1.0}  # of the terms that depend on the variable
        for term in terms:
            inner = [slopes.get(id(each)) for each in term.operands]
            if all(slope is None for slope in inner) or (row := row_of(term.function)).is_stepwise:
                continue
            if (condition := _first_is_chosen(term)) is not None:
                branches = (0.0 if slope is None else slope for slope in inner[-2:])
                slopes[id(term)] = Term(np.where, condition, *branches)
                continue
            if row.partials is None:
                name = getattr(term.function, "__name__", term.function)
                raise InputError(f"{name} of a field cannot be differentiated: write it otherwise")
            if id(term) not in partials:
                partials[id(term)] = row.partials(term, *term.operands)
            pairs = zip(partials[id(term)], inner, strict=True)
            first, *others = (_times(outer, slope) for outer, slope in pairs if slope is not None)
            slopes[id(term)] = sum(others, first)
            if is_a_root(term):  # a root of max(c, 0) would have the slope 0·∞ where it is clipped
                slopes[id(term)] = Term(np.where, Term(np.equal, term, 0.0), 0.0, slopes[id(term)])
        return as_term(slopes.get(id(root), 0.0))

    return list(map(derivative, variables))


def degree(root: Term, variables: Sequence[Term]) -> float:
    """Return a tree's degree as a polynomial in the variables, or infinity if it is not one."""
    degrees: dict[int, float] = {id(variable): 1 for variable in variables}
    for term in operands_first([root]):
        inner = [degrees.get(id(each), 0) for each in term.operands]
        if not any(inner):
            continue
        if term.function in (np.add, np.subtract, np.negative, np.positive):
            degrees[id(term)] = max(inner)
        elif term.function is np.multiply:
            degrees[id(term)] = sum(inner)
        elif term.function is np.divide and not inner[1]:
            degrees[id(term)] = inner[0]
        elif term.function is np.where and not inner[0]:
            degrees[id(term)] = max(inner)
        elif (exponent := whole_exponent(term)) is not None and exponent >= 0:
            degrees[id(term)] = exponent and exponent * inner[0]
        else:
            degrees[id(term)] = inf
    return degrees.get(id(root), 0)


def whole_exponent(term: Term) -> int | None:
    """Return the exponent if the term is a power with a small, fixed integer one, or else None."""
    if term.function is np.square:
        return 2
    exponent = getattr(term.operands[1], "value", None) if term.function is np.power else None
    is_whole = isinstance(exponent, float) and exponent.is_integer()
    return int(exponent) if is_whole and abs(exponent) <= _MAX_MULTIPLIED_POWER else None  # type: ignore[arg-type]


def is_a_root(term: Term) -> bool:
    """Return whether the term is a power that is not defined for a negative base."""
    if term.function is np.power and whole_exponent(term) is None:
        return bool(float(getattr(term.operands[1], "value", 0.5)) % 1)
    return term.function is np.sqrt


def _function_of(term: Term) -> Callable[..., Any]:
    """Return the function that evaluates a term. Small powers use repeated squaring."""
    assert term.function
    if not (exponent := whole_exponent(term)) or exponent < 0:
        return term.function

    def power(base: Any, *_: Any) -> Any:
        result = base
        for bit in f"{exponent:b}"[1:]:
            result = result * result * base if bit == "1" else result * result
        return result

    return power


def _first_is_chosen(term: Term) -> Term | None:
    """Return the condition under which where, min or max takes its first branch, or else None.

    Their derivatives select by it too, since the other branch may not be finite there.
    """
    if term.function is np.where:
        return term.operands[0]
    if term.function is np.minimum:
        return term.operands[0] <= term.operands[1]
    return term.operands[0] >= term.operands[1] if term.function is np.maximum else None


def _times(first: Any, second: Any) -> Any:
    for one, other in ((first, second), (second, first)):
        if isinstance(one, float) and one == 1:
            return other
    return first * second
