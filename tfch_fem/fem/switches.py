"""The places in UFL where data switch, or peak, at a time that does not depend on the position."""

from collections.abc import Callable, Iterable, Iterator

import firedrake as fd
import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.utils.stacks import StackDict

_COMPARING = classes.LT, classes.GT, classes.LE, classes.GE, classes.EQ, classes.NE
_CHOOSING = classes.MinValue, classes.MaxValue
_TURNING_AT_ZERO = classes.Abs, classes.Cosh, classes.Tanh


def time_switches(expressions: Iterable[object], t: Expr | None) -> Callable[[float], list[bool]]:
    """As `Forcing.switches`. `t` itself is never moved."""
    clock = fd.Constant(0.0)

    def follows_the_clock(condition: Expr) -> bool:
        terminals = list(traverse_unique_terminals(condition))
        constant = classes.ConstantValue, classes.MultiIndex, fd.Constant
        return any(each is t for each in terminals) and all(
            each is t or isinstance(each, constant) for each in terminals
        )

    found = (c for each in expressions if isinstance(each, Expr) for c in _conditions(each))
    conditions = [
        ufl.replace(c, {t: clock}) for c in dict.fromkeys(filter(follows_the_clock, found))
    ]

    def outcome(condition: Expr) -> bool:
        try:
            return bool(condition.evaluate((), {}, (), StackDict()))
        except (ArithmeticError, ValueError, TypeError):
            return False  # in a branch that is not taken at this time

    def outcomes(time: float) -> list[bool]:
        clock.assign(time)
        return list(map(outcome, conditions))

    return outcomes


def _conditions(expression: Expr) -> Iterator[Expr]:
    for node in unique_pre_traversal(expression):
        operands = node.ufl_operands
        if any(
            each.ufl_shape or each.ufl_free_indices
            for each in operands
            if not isinstance(each, classes.MultiIndex | classes.Label)
        ):
            continue
        if isinstance(node, _COMPARING):
            yield node
        elif isinstance(node, _CHOOSING):
            yield ufl.lt(*operands)
        elif isinstance(node, _TURNING_AT_ZERO) or _is_square(node):
            yield ufl.lt(operands[0], 0)


def _is_square(node: Expr) -> bool:
    """As in the exponent of a Gaussian."""
    if isinstance(node, classes.Power):
        return isinstance(power := node.ufl_operands[1], classes.RealValue) and float(power) == 2
    return isinstance(node, classes.Product) and node.ufl_operands[0] is node.ufl_operands[1]
