"""Rewrites the value of a function of the fields' derivatives, whichever back end evaluates it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tfch_fem.model.formulas.algebra import Value, is_symbolic, substitute
from tfch_fem.model.formulas.stabilising import balanced
from tfch_fem.model.formulas.trees import Term, as_term, fold, operands_first

Rewriting = Callable[[Term, Sequence[Term]], Term]
"""A function from a tree, and its leaves that are derivatives, to another tree."""


def rewritten(
    function: Callable[[list[Any]], Value],
    slopes: Sequence[Value],
    rewrite: Rewriting,
    others: Sequence[Value],
) -> Value:
    """Return `function(slopes)`, after `rewrite` has been applied to each entry's tree.

    The function's `others` arguments show whether it is being evaluated in UFL, trees or arrays.
    """
    leaves = [Term() for _ in slopes]
    if is_symbolic(*slopes, *others):
        from tfch_fem.model.formulas.symbolic import rewritten_in_ufl

        return rewritten_in_ufl(function, leaves, slopes, lambda tree: rewrite(tree, leaves))
    is_traced = any(isinstance(each, Term) for each in (*slopes, *others))

    def entry(value: Value) -> Value:
        if isinstance(value, list | tuple):
            return list(map(entry, value))
        tree = rewrite(as_term(value), leaves)
        return replaced(tree, leaves, slopes) if is_traced else substitute(tree, leaves, slopes)

    return entry(function(leaves))


def replaced(root: Term, leaves: Sequence[Term], values: Sequence[Value]) -> Term:
    """Return a tree with these values for some of its leaves, and with its constants folded."""
    given = {id(leaf): as_term(value) for leaf, value in zip(leaves, values, strict=True)}

    def put_in(term: Term, *operands: Term) -> Term:
        return given[id(term)] if id(term) in given else term.with_operands(*operands)

    return balanced(fold(root, put_in))


def dependants(root: Term, leaves: Sequence[Term]) -> set[int]:
    """Return the ids of these leaves, and of the terms of a tree that depend on them."""
    found = set(map(id, leaves))
    for term in operands_first([root]):
        if any(id(each) in found for each in term.operands):
            found.add(id(term))
    return found


def above_level(root: Term, slopes: Sequence[Term]) -> Term:
    """Return F(slopes) − F(0), without the summands of F that would cancel."""
    sloped, zeros = dependants(root, slopes), [0.0] * len(slopes)

    def part(term: Term) -> Any:
        function, own = term.function, [id(each) in sloped for each in term.operands]
        if function in (np.add, np.subtract) and not all(own):
            kept = part(term.operands[own.index(True)])
            return -kept if function is np.subtract and own[1] else kept
        is_sum = function in (np.add, np.subtract, np.negative)
        is_multiple = function is np.multiply or (function is np.divide and own[0])
        if is_sum or (is_multiple and not all(own)):
            return term.with_operands(*(part(x) if id(x) in sloped else x for x in term.operands))
        level = replaced(term, slopes, zeros)
        return term if getattr(level, "value", None) == 0.0 else term - level

    return part(root) if id(root) in sloped else as_term(0.0)
