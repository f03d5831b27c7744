"""Parses users' formulas into expression trees.

Python's parser reads the text, but nothing is executed: only the functions in the table of
functions.py are accepted.
"""

import ast
import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import accumulate, pairwise
from math import e, pi
from typing import NamedTuple

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.model.formulas.algebra import Value, is_number, is_symbolic, substitute
from tfch_fem.model.formulas.calculus import Program
from tfch_fem.model.formulas.functions import NAMED, OPERATIONS, Operation
from tfch_fem.model.formulas.quantities import QUANTITIES, is_a_slope, quantity_of, variable_for
from tfch_fem.model.formulas.regions import RegionNumbers, by_regions, number_at
from tfch_fem.model.formulas.spelling import (
    require_no_shadow,
    require_one_reading,
    spelled,
    spelled_formula,
)
from tfch_fem.model.formulas.stabilising import balanced, stabilised
from tfch_fem.model.formulas.tables import TimeTable
from tfch_fem.model.formulas.trees import Number, Term, as_term, fold
from tfch_fem.model.formulas.zero_gradients import guarded
from tfch_fem.support.text import nearest

__all__ = ["MAX_DEPTH", "MAX_FORM_DEPTH", "Definition", "Expression", "RegionFormulas", "spelled"]

# Characters, which bound the time to parse; and nested brackets, of which Python accepts 200.
MAX_LENGTH, MAX_BRACKETS = 250_000, 100
MAX_DEPTH = 2500  # operations in a chain, such as the terms of a sum. Python's parser recurses
MAX_FORM_DEPTH = 70  # levels, once the chains are balanced. UFL and the form compiler recurse
# Levels of parameters within parameters. Each level recurses, so this protects Python's stack.
_MAX_NESTING = 50

_TOO_LONG_A_CHAIN = (
    f"it chains more than the limit of {MAX_DEPTH:,} operations: put groups of terms in brackets"
)
_CONSTANTS = {"pi": pi, "e": e}
_OTHER_SPELLINGS = {"ln": "log(x)", "lg": "log10(x)", "pow": "x^y"}
_OPERATORS = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.UAdd: np.positive, ast.USub: np.negative,
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal,
    ast.Eq: np.equal, ast.NotEq: np.not_equal,
    ast.And: np.logical_and, ast.BitAnd: np.logical_and, ast.Not: np.logical_not,
    ast.Or: np.logical_or, ast.BitOr: np.logical_or,
}  # fmt: skip


class _Subexpression(NamedTuple):
    """The tree of a part of a formula, and whether that part is a number or a condition."""

    tree: Term
    kind: str = "n"
    """The letter n for a number, and c for a condition."""

    def as_kind(self, wanted: str) -> Term:
        if self.kind == wanted:
            return self.tree
        if wanted == "c":
            raise InputError("a condition must be a comparison, as in (x > 0) and (y < 1)")
        return Term(np.where, self.tree, 1.0, 0.0)


class _OfAFormula(NamedTuple):
    """A quantity such as ddx, when it is taken of more than a field's name."""

    quantity: str


class RegionFormulas(NamedTuple):
    """The definition of a parameter that differs between a mesh's regions."""

    texts: tuple[tuple[str, str], ...]
    """Each region's name or marker, and its formula."""


Definition = str | RegionFormulas | TimeTable
"""What a parameter stands for."""
_Step = Operation | _OfAFormula | str | Term


class Expression:
    """A validated formula in `variables`, which can be called with NumPy arrays, trees or UFL."""

    def __init__(
        self,
        text: str,
        variables: Collection[str],
        max_depth: int = MAX_DEPTH,
        parameters: Mapping[str, Definition] | None = None,
        taken: Collection[str] = (),
    ) -> None:
        """Parse `text`, which may use the formulas in `parameters` by their names.

        `taken` has the fields' names, whether or not they are among the `variables`. Those may
        include quantities of the fields, such as "ddx(c)".
        """
        self._variables, self._texts, self._taken = variables, parameters or {}, taken
        self._available = {*variables, *self._texts}
        self._leaves, self._parts = dict[str, Term](), dict[str, _Subexpression]()
        self._by_region = defaultdict[RegionNumbers, Term](Term)
        whole = self._read(text, within=())
        self.names, self.parameters = set(self._leaves), set(self._parts)
        """The variables, and the parameters, that it uses."""
        self.is_condition = whole.kind == "c"
        tree = balanced(whole.as_kind("n"))
        if fold(tree, lambda _, *depths: 1 + max(depths, default=0)) > max_depth:
            raise InputError(
                f"its operations nest deeper than the limit of {max_depth:,}, with those of its "
                "parameters: write it as a sum of simpler terms"
            )
        self._tree = stabilised(tree)
        if slopes := [leaf for name, leaf in self._leaves.items() if is_a_slope(name)]:
            self._tree = guarded(self._tree, slopes)
        self._inputs = [*self._leaves.values(), *self._by_region.values()]
        self._program = Program([self._tree], self._inputs)

    def __call__(self, position: Value = None, /, **values: Value) -> Value:
        """Evaluate the formula. A parameter by region needs the whole `position` too."""
        given = [values[name] for name in self._leaves]
        given += [number_at(position, each) for each in self._by_region]
        is_traced = any(isinstance(each, Term) for each in given)
        if is_traced or is_symbolic(*given):
            value = substitute(self._tree, self._inputs, given)
            return as_term(value) if is_traced else float(value) if is_number(value) else value
        (value,) = self._program(*given)
        if np.ndim(value):
            return value
        shape = np.broadcast_shapes(*map(np.shape, given))
        return np.full(shape, value) if shape else float(value)

    def _read(self, text: str, within: tuple[str, ...]) -> _Subexpression:
        """Parse the formula itself, or the innermost of the nested parameters in `within`."""
        try:
            steps = self._steps(_parse(text := re.sub("#.*", "", text)))
            require_no_shadow(text, self._available, self._taken)
        except InputError as error:
            message = f"in parameters.{within[-1]}, {error}" if within else str(error)
            if re.search(r"(?<![\w.])\d+,\d", text) and error.code != "unknown-name":
                message += ". If it has a decimal comma, write a point"
            raise error.reworded(message) from None
        parts: dict[ast.expr, _Subexpression] = {}
        for node, item, operands in steps:
            if isinstance(item, Operation):
                pairs = zip(operands, item.takes, strict=True)
                trees = (parts[operand].as_kind(wanted) for operand, wanted in pairs)
                parts[node] = _Subexpression(item.function(*trees), item.gives)
            elif isinstance(item, _OfAFormula):
                inner = parts[operands[0]].as_kind("n")
                tree = quantity_of(item.quantity, inner, dict(self._leaves), self._leaf)
                parts[node] = _Subexpression(tree)
            else:
                parts[node] = (
                    self._named(item, within) if isinstance(item, str) else _Subexpression(item)
                )
        return parts[steps[-1][0]]

    def _leaf(self, name: str) -> Term | None:
        return self._leaves.setdefault(name, Term()) if name in self._variables else None

    def _named(self, name: str, within: tuple[str, ...]) -> _Subexpression:
        if (leaf := self._leaf(name)) is not None:
            return _Subexpression(leaf)
        if name in within:
            raise InputError(f"parameters.{name} is defined by itself: break the circle")
        if len(within) >= _MAX_NESTING:
            raise InputError(f"parameters nest deeper than the limit of {_MAX_NESTING}")
        if name not in self._parts:
            self._parts[name] = self._defined(name, (*within, name))
        return self._parts[name]

    def _defined(self, name: str, within: tuple[str, ...]) -> _Subexpression:
        """Return the tree of the parameter `name`, which is the last of those in `within`."""
        if isinstance(definition := self._texts[name], str):
            return self._read(definition, within)
        if isinstance(definition, TimeTable):
            if (time := self._leaf("t")) is None:
                raise InputError(
                    f"it cannot depend on t, but parameters.{name} is a table against t"
                )
            return _Subexpression(definition(time))
        if self._leaf("x") is None:
            raise InputError(f"it cannot vary in space, but parameters.{name} differs by region")
        values: dict[str, Term | float] = {}
        for text in dict.fromkeys(text for _, text in definition.texts):
            tree = self._read(text, within).as_kind("n")
            folded = balanced(tree)
            values[text] = folded.read() if isinstance(folded, Number) else tree
        given = [(region, values[text]) for region, text in definition.texts]
        return _Subexpression(by_regions(f"parameters.{name}", given, self._by_region.__getitem__))

    def _steps(self, root: ast.expr) -> list[tuple[ast.expr, _Step, Sequence[ast.expr]]]:
        """List the syntax tree's nodes in post-order, without recursion, so long sums are safe."""
        steps, waiting = [], [(root, 1)]
        while waiting:
            node, depth = waiting.pop()
            if depth > MAX_DEPTH:
                raise InputError(_TOO_LONG_A_CHAIN)
            item, operands = self._translate(node)
            steps.append((node, item, operands))
            waiting += [(operand, depth + 1) for operand in operands]
            if len(steps) > MAX_LENGTH:  # chained comparisons repeat their middle terms
                raise InputError(f"it needs more than the limit of {MAX_LENGTH:,} operations")
        return steps[::-1]

    def _translate(self, node: ast.expr) -> tuple[_Step, Sequence[ast.expr]]:
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if number > 1e308:
                    raise InputError("it has a number too large to be finite")
                return Number(float(number)), []
            case ast.Name(id=name) if name in self._available:
                return name, []
            case ast.Name(id=name) if name in _CONSTANTS:
                return Number(_CONSTANTS[name]), []
            case ast.Name(id=name):
                known = [*self._variables, *self._texts, *_CONSTANTS]
                raise _unknown("name", name, [each for each in known if "(" not in each])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if (
                name in QUANTITIES
            ):
                return self._quantity(name, arguments)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in NAMED:
                    raise _unknown("function", name, [*NAMED, *self._quantities()])
                if len(arguments) != (count := len(NAMED[name].takes)):
                    raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}")
                return NAMED[name], arguments
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _operation(op), [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _operation(op), [operand]
            case ast.BoolOp(op, terms):
                halves = terms[: len(terms) // 2], terms[len(terms) // 2 :]
                return _operation(op), [ast.BoolOp(op, x) if x[1:] else x[0] for x in halves]
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return _operation(op), [left, right]
            case ast.Compare(left, [_, _, *_] as ops, rights):
                pairs = zip(ops, pairwise([left, *rights]), strict=True)
                links: list[ast.expr] = [ast.Compare(a, [op], [b]) for op, (a, b) in pairs]
                return self._translate(ast.BoolOp(ast.And(), links))
        raise InputError(
            "it may hold only numbers, names, + - * / ^, comparisons, and, or, not, "
            f"and calls of {', '.join(NAMED)}"
        )

    def _quantities(self) -> list[str]:
        """Return the quantities of the fields, such as ddx, that this formula may use."""
        offered = {name.partition("(")[0] for name in self._variables if "(" in name}
        return [name for name in QUANTITIES if name in offered]

    def _quantity(self, name: str, arguments: list[ast.expr]) -> tuple[_Step, Sequence[ast.expr]]:
        if name not in (offered := self._quantities()):
            advice = f": of its kind, only {', '.join(offered)} can" if offered else ""
            raise InputError(f"{name}(…) cannot stand in this formula{advice}")
        if len(arguments) != 1:
            raise InputError(f"{name} takes 1 argument(s), not {len(arguments)}")
        variable = variable_for(name, getattr(arguments[0], "id", ""))
        return (variable, []) if variable in self._variables else (_OfAFormula(name), arguments)


def _unknown(kind: str, name: str, known: Collection[str]) -> InputError:
    advice = f"Write {_OTHER_SPELLINGS[name]}" if name in _OTHER_SPELLINGS else nearest(name, known)
    return InputError(f"unknown {kind} '{name}'. {advice}", code="unknown-name")


def _operation(operator: ast.AST) -> Operation:
    return OPERATIONS[_OPERATORS[type(operator)]]


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than the limit of {MAX_LENGTH:,} characters")
    require_one_reading(text)
    source = " ".join(spelled_formula(text).split())
    if max(accumulate((c in "([{") - (c in ")]}") for c in source), default=0) > MAX_BRACKETS:
        raise InputError(f"its brackets nest deeper than the limit of {MAX_BRACKETS}")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(_TOO_LONG_A_CHAIN) from None
    except (SyntaxError, ValueError) as error:
        at = getattr(error, "offset", None) or len(source)
        raise InputError(
            f"cannot read it near '{source[max(at - 12, 0) : at + 12]}': "
            "check the brackets, and write * in each product"
        ) from None
