"""The terms of a weak form, each kept apart from its test function and its measure."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.classes import Zero
from ufl.core.expr import Expr

from tfch_fem.errors import InputError
from tfch_fem.fem.domain.measures import WeightedMeasure
from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.rules import Point, Rule
from tfch_fem.model.terms.term import BoundaryName

Fields = Sequence[Any]
"""A sequence with a UFL expression for each field."""


class Integrand(NamedTuple):
    """One term of a field's equation.

    A scalar `value` multiplies that field's test function, and a vector multiplies its gradient.
    """

    field: int
    value: Expr
    measure: WeightedMeasure

    def tested(self, q: Expr) -> ufl.Form:
        density = fd.inner(self.value, fd.grad(q)) if self.value.ufl_shape else self.value * q
        return density * self.measure


Integrands = Sequence[Integrand]


def tested(integrands: Iterable[Integrand], tests: Sequence[Expr]) -> ufl.Form:
    """Return the sum of the terms, each tested with its own field's entry of `tests`."""
    return sum((each.tested(tests[each.field]) for each in integrands), ufl.Form([]))


def forms_by_field(integrands: Integrands, q: Expr) -> dict[int, ufl.Form]:
    """Return, for each field that has any terms, their sum tested with q."""
    fields = sorted({each.field for each in integrands})
    return {i: sum((e.tested(q) for e in integrands if e.field == i), ufl.Form([])) for i in fields}


def simplified(integrands: Iterable[Integrand]) -> list[Integrand]:
    """Return the terms with their derivatives expanded, and without those that vanish."""
    expanded = (e._replace(value=expand_derivatives(fd.as_ufl(e.value))) for e in integrands)
    return [each for each in expanded if not isinstance(each.value, Zero)]


def linearised(
    integrands: Integrands, functions: Sequence[fd.Function], directions: Sequence[fd.Function]
) -> list[Integrand]:
    """Return the terms' Gateaux derivatives by `functions` in the given `directions`."""
    along = tuple(functions), tuple(directions)
    return simplified(
        each._replace(value=ufl.derivative(each.value, *along))
        for each in simplified(integrands)
        if depends_on(each.value, functions)
    )


def depends_on(value: Expr, terminals: Iterable[fd.Function | fd.Constant]) -> bool:
    """Return whether an expression contains any of these Functions or Constants."""
    found = {*map(id, extract_coefficients(value)), *map(id, extract_type(value, fd.Constant))}
    return not found.isdisjoint(map(id, terminals))


def point_of(
    uses: Collection[str], x: Expr, t: Expr, u: Fields, mu: Fields = (), unknown: Value = None
) -> Point:
    """Return a `Point` in UFL for a term that `uses` these parts of it."""
    gradients = list(map(ufl.grad, u)) if "grad" in uses else ()
    return Point(x, t, u, mu, unknown, gradients, as_scalar)


def dirichlet_conditions(
    index: int,
    key: str,
    rules: Mapping[BoundaryName, Rule],
    ds: Mapping[BoundaryName, WeightedMeasure],
    at: Point,
) -> list[Integrand]:
    """Return Dirichlet conditions, with "on_boundary" first so that named ones set corners."""
    return [
        Integrand(index, as_scalar(f"{key} on {name!r}", rules[name](at)), ds[name])
        for name in sorted(rules, key=lambda name: str(name).lower() != "on_boundary")
    ]


def as_scalar(name: str, value: Value) -> Expr:
    """Return the value of a user's term as a UFL scalar, or raise an InputError that names it."""
    try:
        scalar = fd.as_ufl(value)
    except ValueError:
        raise InputError(f"{name} must give a number or UFL, not {value!r:.60}") from None
    if scalar.ufl_shape:
        raise InputError(f"{name} must give a scalar, not a tensor of shape {scalar.ufl_shape}")
    # A Constant's new value compiles nothing, and UFL would drop a zero's term.
    return fd.Constant(float(scalar)) if isinstance(value, int | float | Zero) else scalar
