"""Simplification, evaluation and rounding errors of the large trees that derivatives give."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.model.formulas.calculus import Program
from tfch_fem.model.formulas.functions import row_of
from tfch_fem.model.formulas.trees import Number, Term, as_term, fold, operands_first

CHUNK = 16_384
"""The number of values that are computed together, so that a program's arrays stay in the cache."""
_NEUTRAL: dict[Any, float] = {np.add: 0.0, np.multiply: 1.0}


def simplified(roots: Iterable[Any]) -> list[Term]:
    """Return the trees with their numbers worked out, and each subexpression held only once.

    Without that, a fourth derivative would be tens of times larger.
    """
    roots, new, known = list(map(as_term, roots)), dict[int, Term](), dict[Any, Term]()
    for term in operands_first(roots):
        short = _shortened(term.with_operands(*(new[id(each)] for each in term.operands)))
        key = (short.function, *map(id, short.operands)) if short.function else id(short)
        new[id(term)] = known.setdefault(key if _fixed(short) is None else _fixed(short), short)
    return [new[id(root)] for root in roots]


def _fixed(term: Term) -> float | None:
    """Return the value of a number that cannot change, as a Constant can, or else None."""
    return term.value if isinstance(term, Number) and isinstance(term.value, float) else None


def _shortened(term: Term) -> Term:
    values = list(map(_fixed, term.operands))
    if term.function and None not in values and row_of(term.function).gives == "n":
        return as_term(Program([term], [])()[0])
    if term.function is np.multiply and 0 in values:
        return Number(0.0)
    neutral = _NEUTRAL.get(term.function, np.nan)
    return term.operands[1 - values.index(neutral)] if neutral in values else term


def depends_on(root: Term, leaves: Sequence[Term]) -> bool:
    return not set(map(id, leaves)).isdisjoint(map(id, operands_first([root])))


def rounding_bound(root: Term) -> Term:
    """Return a tree for the rounding error of `root`, by a running error analysis.

    See Higham, Accuracy and Stability of Numerical Algorithms, section 3.3.
    """

    def bound(term: Term, *inherited: Term) -> Term:
        row = row_of(term.function)
        if row.gives == "c" or row.is_stepwise or isinstance(term, Number):
            return Number(0.0)
        if term.function is np.where:
            return Term(np.where, term.operands[0], *inherited[1:])
        slopes = row.partials(term, *term.operands) if row.partials else [1.0] * len(inherited)
        pairs = zip(slopes, inherited, strict=True)
        return sum((abs(slope) * error for slope, error in pairs if _fixed(error) != 0), abs(term))

    return simplified([np.finfo(float).eps * fold(root, bound)])[0]


def evaluated(program: Program, *inputs: Any) -> Array:
    """Return a program's values, indexed [tree, point]. Each input is a number, or a row."""
    count = max(len(each) for each in inputs if np.ndim(each))
    parts = []
    for start in range(0, max(count, 1), CHUNK):
        chunk = [each[start : start + CHUNK] if np.ndim(each) else each for each in inputs]
        size = min(CHUNK, count - start)
        parts.append([np.broadcast_to(row, size) for row in program(*chunk)])
    return np.concatenate(parts, axis=1, dtype=float)


def largest_finite(values: Any) -> float:
    """Return the greatest magnitude among the finite values, or 0 if there are none."""
    return float(np.max(np.abs(values), where=np.isfinite(values), initial=0.0))
