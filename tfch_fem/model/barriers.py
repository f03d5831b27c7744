"""Finds the logarithms and roots of a free energy, which confine its fields."""

from collections.abc import Iterator

import numpy as np

from tfch_fem.formulas.calculus import whole_exponent
from tfch_fem.formulas.trees import Number, Term


def positive_arguments(density: Term) -> Iterator[tuple[Term, bool]]:
    """Yield each argument that must stay positive, and whether it is a logarithm's.

    The branches of a choice are left out. So is a root of what cannot be negative, such as
    max(c, 0), and a logarithm of what cannot be zero.
    """
    waiting, seen = [density], set()
    while waiting:
        if id(term := waiting.pop()) in seen or term.function is np.where:
            continue
        seen.add(id(term))
        waiting += term.operands
        if term.function in (np.log, np.log10, np.log1p):
            argument = term.operands[0]
            argument = 1 + argument if term.function is np.log1p else argument
            if not _lower_bound(argument) > 0:
                yield argument, True
        elif _is_a_root(term) and not _lower_bound(term.operands[0]) >= 0:
            yield term.operands[0], False


def _is_a_root(term: Term) -> bool:
    if term.function is np.power and whole_exponent(term) is None:
        return bool(float(getattr(term.operands[1], "value", 0.5)) % 1)
    return term.function is np.sqrt


def _lower_bound(term: Term, depth: int = 8) -> float:
    """A number that the term is never below. Only its outer operations are looked at."""
    if isinstance(term, Number) and isinstance(term.value, float):
        return term.value
    function, exponent = term.function, whole_exponent(term)
    is_square = function is np.multiply and term.operands[0] is term.operands[1]
    if function in (np.absolute, np.hypot, np.exp, np.sqrt) or is_square:
        return 0.0
    if exponent is not None and exponent % 2 == 0:
        return 0.0
    if not depth or function not in (np.maximum, np.minimum, np.add, np.multiply, np.divide):
        return -np.inf
    first, second = (_lower_bound(each, depth - 1) for each in term.operands)
    if function in (np.multiply, np.divide):
        return 0.0 if min(first, second) >= 0 else -np.inf
    return float(function(first, second))
