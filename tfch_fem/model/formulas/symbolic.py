"""Conversions between expression trees and UFL, in both directions."""

from collections.abc import Callable, Sequence
from functools import partial
from math import isinf
from typing import Any, cast
from zlib import crc32

import numpy as np
from ufl import as_tensor, as_ufl, classes, variable
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from tfch_fem.errors import InputError
from tfch_fem.model.formulas.algebra import Value, expand, is_number, is_symbolic, substitute
from tfch_fem.model.formulas.functions import OPERATIONS, Operation
from tfch_fem.model.formulas.trees import Known, Number, Term

_FUNCTIONS = {getattr(classes, row.ufl): row.function for row in OPERATIONS.values() if row.ufl}
_FUNCTIONS[classes.Tanh] = np.tanh


class LibraryCall(classes.MathFunction):
    """A function that the form compiler takes from the C library by its name.

    UFL tells nodes apart by their type codes and operands, also in the signatures of cached
    kernels, and all these calls have one type code. So the name is encoded in the operand.
    """

    __slots__ = ("row",)

    def __init__(self, row: Operation, tagged: Expr) -> None:
        super().__init__(row.libm, tagged)
        self.row = row

    @property
    def argument(self) -> Expr:
        _, argument, _ = cast(Any, self.ufl_operands[0]).ufl_operands
        return argument

    def derivative(self) -> Expr:
        if (partials := self.row.partials) is None:
            return classes.Zero()
        return as_ufl(expand(lambda y, a: partials(y, a)[0], self, self.argument))

    def _ufl_expr_reconstruct_(self, tagged: Expr) -> "LibraryCall":
        return LibraryCall(self.row, tagged)


def in_ufl(row: Operation, *values: Value) -> Value:
    """Apply a function to operands of which some are UFL. A constant result is a number."""
    first, *others = (_literal(float(each)) if is_number(each) else each for each in values)
    if not row.ufl:
        return LibraryCall(row, _tagged(first, row.libm))
    if row.function is np.absolute and isinstance(first, classes.Abs):
        return first  # UFL would make this node its own operand
    # UFL raises an error at 1/0 and at the log(−1) of a derivative, even in a branch not taken.
    if row.function is np.divide and isinstance(others[0], classes.Zero):
        others = [_tagged(others[0], "divisor")]
    if row.function is np.power and is_number(values[0]) and values[0] <= 0:
        first = _tagged(first, "base")
    node = getattr(classes, row.ufl)(first, *others)
    return float(node) if isinstance(node, classes.ScalarValue | classes.Zero) else node


def _literal(number: float) -> Expr:
    """Return a number as UFL. The form compiler warns of a literal that is infinite."""
    return in_ufl(OPERATIONS[np.divide], np.sign(number), 0.0) if isinf(number) else as_ufl(number)


def _tagged(value: Expr, tag: str) -> Expr:
    """Return the same value, in a form that encodes `tag` and that only the C compiler folds."""
    number = crc32(tag.encode()) + 0.5
    return classes.Conditional(classes.GT(number, 0.0), value, as_ufl(number))


def following(time: Any, table: Callable[[float], float]) -> Expr:
    """Return UFL for a table's value at `time`, which is a Firedrake Constant.

    The value is another Constant, which each assignment to `time` updates from then on.
    """
    is_a_constant = isinstance(time, classes.ConstantValue) and hasattr(time, "assign")
    if time.ufl_shape or not is_a_constant:
        raise InputError(
            f"a table takes the time itself, as a Constant, but not {time!s:.60}: shift or scale "
            "the table's times instead"
        )
    if not hasattr(time, "followers"):
        time.followers = {}
        time.assign = partial(_assign_with_followers, time)
    if table not in time.followers:
        time.followers[table] = follower = type(time)(table(float(time.values()[0])))
        follower.follows, follower.zero = (table, time), type(time)(0.0)
    # The term that is 0 shows any search of the expression that it depends on the time.
    return time.followers[table] + time.followers[table].zero * time


def _assign_with_followers(time: Any, value: Any) -> Any:
    for table, follower in time.followers.items():
        follower.assign(table(float(value)))
    return type(time).assign(time, value)


def parts_of(node: Expr) -> tuple[Callable[..., Any] | None, Sequence[Expr]]:
    """Return the function that a node applies and its operands, or None if the table lacks it."""
    if isinstance(node, LibraryCall):
        return node.row.function, [node.argument]
    if type(node) not in _FUNCTIONS or node.ufl_shape or node.ufl_free_indices:
        return None, ()
    if node.ufl_operands[0] is node:
        raise InputError("UFL turns abs(abs(f)) into an endless expression: write abs(f)")
    return _FUNCTIONS[type(node)], node.ufl_operands


def as_trees(roots: Sequence[Expr], leaf: Callable[[Expr], Term | Expr]) -> dict[Expr, Term]:
    """Return the tree of every node under the roots.

    `leaf` is called on each node that is neither a number nor in the table. It returns a tree, or
    another node whose tree is to stand for it.
    """
    terms: dict[Expr, Term] = {}
    waiting = list(roots)
    while waiting:
        function, operands = parts_of(node := waiting[-1])
        if missing := [each for each in operands if each not in terms]:
            waiting += missing
        elif waiting.pop() in terms:
            continue
        elif function:
            terms[node] = Term(function, *(terms[each] for each in operands))
        elif isinstance(node, classes.RealValue) or node is classes.Zero():
            terms[node] = Number(float(node))
        elif isinstance(found := leaf(node), Term):
            terms[node] = found
        elif found in terms:
            terms[node] = terms[found]
        else:
            waiting += [node, found]
    return terms


def written_out(node: Expr) -> Expr | None:
    """Return an entry of tensor algebra in scalar operations, or None if `node` is no such entry.

    Its derivatives must be expanded. UFL repeats each shared subexpression here, at a cost that
    can grow exponentially, so this is for the leaves of a tree and not for a whole expression.
    """
    if not isinstance(node, classes.Indexed | classes.IndexSum):
        return None
    whole = node.ufl_operands[0]
    if (whole.ufl_operands[0] if isinstance(whole, classes.Grad) else whole)._ufl_is_terminal_:
        return None
    scalar = expand_indices(map_expr_dag(_unwrapped, node))
    return None if scalar == node else scalar


def _unwrapped(node: Expr, *operands: Expr) -> Expr:
    """Drop a tensor Variable, all of whose entries `expand_indices` would take for the first."""
    if isinstance(node, classes.Variable) and node.ufl_shape:
        return operands[0]
    is_same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if is_same else node._ufl_expr_reconstruct_(*operands)


def rewritten_in_ufl(
    function: Callable[[list[Expr]], Value],
    leaves: Sequence[Term],
    values: Sequence[Value],
    rewrite: Callable[[Term], Term],
) -> Value:
    """Return `function(values)` with each entry rewritten, as a tree in these `leaves`."""
    marks = {variable(1.0): leaf for leaf in leaves}

    def leaf(node: Expr) -> Term | Expr:
        if node in marks:
            return marks[node]
        return Known(lambda: node) if (scalar := written_out(node)) is None else scalar

    def entry(value: Value) -> Value:
        if isinstance(value, list | tuple):
            return list(map(entry, value))
        if not is_symbolic(value):
            return value
        if value.ufl_shape:
            return as_tensor([entry(value[index]) for index in range(value.ufl_shape[0])])
        root = expand_derivatives(value)
        return substitute(rewrite(as_trees([root], leaf)[root]), leaves, values)

    return entry(function(list(marks)))
