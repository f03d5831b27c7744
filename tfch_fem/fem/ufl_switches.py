"""UFL as the terms whose switches can be found."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from scipy import special
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal
from ufl.domain import extract_unique_domain

from tfch_fem.arrays import Array
from tfch_fem.fem.domain.nodes import bounding_box
from tfch_fem.model.floor import Floor
from tfch_fem.switches.formula_trees import Number, Term, Variable
from tfch_fem.switches.search import Switches

_FUNCTIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.absolute,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
    Floor: np.floor,
}


def switches_of(expressions: Iterable[object], variables: Mapping[Any, Variable]) -> Switches:
    """`variables` has the Constant that is the time, and any field whose range is known."""
    terms: dict[Expr, Term] = dict(variables)
    box_of = cache(bounding_box)
    for expression in expressions:
        if isinstance(expression, Expr):
            for node in unique_post_traversal(expression):
                if node not in terms:
                    terms[node] = _translated(node, terms, box_of)
    return Switches(terms.values())


def _translated(node: Expr, terms: Mapping[Expr, Term], box_of: Callable[[Any], Array]) -> Term:
    if node.ufl_operands and type(node) in _FUNCTIONS:
        return Term(_FUNCTIONS[type(node)], *(terms[operand] for operand in node.ufl_operands))
    if isinstance(node, classes.Variable | classes.Conj | classes.Real):
        return terms[node.ufl_operands[0]]
    if isinstance(node, classes.ConstantValue | fd.Constant) and not node.ufl_shape:
        return Number(node if isinstance(node, fd.Constant) else float(node))
    if isinstance(node, classes.Indexed):
        whole, (index, *_) = node.ufl_operands
        if isinstance(index, classes.FixedIndex) and not node.ufl_free_indices:
            if isinstance(whole, classes.SpatialCoordinate):
                return Variable.between(*box_of(extract_unique_domain(whole))[:, int(index)])
            if isinstance(whole, fd.Constant):
                return Number(node)
    return Term()
