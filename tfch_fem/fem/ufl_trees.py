"""Converts UFL to formula trees, to be compiled, evaluated at nodes, or searched for switches."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import firedrake as fd
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal
from ufl.domain import extract_unique_domain

from tfch_fem.fem.domain.nodes import bounding_box
from tfch_fem.model.formulas.calculus import Program
from tfch_fem.model.formulas.symbolic import as_trees, written_out
from tfch_fem.model.formulas.trees import Number, Term, Variable

_TRANSPARENT = classes.Variable | classes.Conj | classes.Real


def value_of(constant: fd.Constant) -> float:
    """Return a scalar Constant's value. Its own `float` goes through UFL, and takes far longer."""
    return float(constant.values()[0])


def set_value(constant: fd.Constant, value: float) -> None:
    """Set a scalar Constant's value. This is far quicker than `assign`, and is never taped."""
    if hasattr(constant, "followers"):  # it is the time of a table
        constant.assign(value)
    else:
        constant.dat.data[0] = value


class _CurrentValue:
    """A number that reads a Constant each time that it is converted to a float."""

    def __init__(self, constant: fd.Constant) -> None:
        self._constant = constant

    def __float__(self) -> float:
        return value_of(self._constant)


def trees_of(
    expressions: Sequence[Expr],
    leaf: Callable[[Expr], Term],
    known: Mapping[Any, Term] | None = None,
) -> list[Term]:
    """Return the trees of scalar expressions whose derivatives are already expanded.

    `leaf` converts each node that is neither a number nor an operation, such as a Function.
    `known` has the trees of any nodes, Constants too, that stand for variables.
    """

    def resolved(node: Expr) -> Term | Expr:
        scalar = written_out(node)
        return _resolved(leaf, known or {}, node) if scalar is None else scalar

    roots = list(map(fd.as_ufl, expressions))
    terms = as_trees(roots, resolved)
    return [terms[root] for root in roots]


def program_of(uniform: Expr) -> Program:
    """Return a program that evaluates a scalar of Constants. UFL's own raises at an overflow."""
    return Program(trees_of([uniform], Number), [])


def axis_of(node: Expr, mesh: fd.MeshGeometry | None = None) -> int | None:
    """Return the axis if `node` is a spatial coordinate (of `mesh`, if given), and else None."""
    if isinstance(node, classes.Indexed) and not node.ufl_free_indices:
        whole, (index, *_) = node.ufl_operands
        is_coordinate = isinstance(whole, classes.SpatialCoordinate)
        if is_coordinate and mesh in (None, extract_unique_domain(whole)):
            return int(index)
    return None


def formulas_in(expressions: Iterable[object], variables: Mapping[Any, Variable]) -> list[Term]:
    """Return the trees of all subexpressions, to be searched for switches.

    `variables` maps the Constant that is the time, and any field whose range is known, to their
    variables. Each coordinate ranges over the mesh's bounding box.
    """
    box_of = cache(bounding_box)

    def leaf(node: Expr) -> Term:
        if (axis := axis_of(node)) is not None:
            return Variable.between(*box_of(extract_unique_domain(node))[:, axis])
        return Term()

    wholes = (each for each in expressions if isinstance(each, Expr))
    nodes = [node for whole in wholes for node in unique_post_traversal(whole)]
    trees = as_trees(nodes[::-1], partial(_resolved, leaf, variables))
    return list(trees.values())


def _resolved(leaf: Callable[[Expr], Term], known: Mapping[Any, Term], node: Expr) -> Term | Expr:
    """Return the operand of a node that only wraps it, or else the node's tree as a leaf."""
    if node in known:
        return known[node]
    table, time = getattr(node, "follows", (None, None))
    if table and time in known:
        return Term(table, known[time])
    if isinstance(node, _TRANSPARENT):
        return node.ufl_operands[0]
    if isinstance(node, fd.Constant) and not node.ufl_shape:
        return Number(_CurrentValue(node))
    is_entry = isinstance(node, classes.Indexed) and not node.ufl_free_indices
    is_number = is_entry and isinstance(node.ufl_operands[0], fd.Constant)
    return Number(node) if is_number else leaf(node)


def slope_of(node: Expr) -> tuple[Expr, int] | None:
    """Return the scalar and the axis if `node` is one entry of a gradient, and else None."""
    if isinstance(node, classes.Indexed) and not node.ufl_free_indices:
        whole, (index, *others) = node.ufl_operands
        if isinstance(whole, classes.Grad) and not others:
            return whole.ufl_operands[0], int(index)
    return None
