"""Checks that finite elements can take a model's terms and functions, made before any form is."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from tfch_fem.errors import InputError
from tfch_fem.fem.domain.doubles import require_doubles
from tfch_fem.fem.integrands import point_of
from tfch_fem.model.auxiliary import AuxiliaryField
from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.system import System
from tfch_fem.model.terms.derivatives import DerivativeEnergy
from tfch_fem.model.terms.driving import DrivingTerm
from tfch_fem.model.terms.laplacians import LaplacianEnergy
from tfch_fem.model.terms.term import ModelTerm


class _SymbolicTime(fd.Constant):
    """A Constant for the time that records whether a user's function has taken it as a number."""

    was_evaluated = False

    def __float__(self) -> float:
        self.was_evaluated = True  # UFL would swallow an error
        return 0.0

    def evaluate(self, *_: Any, **__: Any) -> float:
        return float(self)


def require_known_terms(system: System) -> None:
    """Refuse a term that uses a part of a `Point` which finite elements do not give it."""

    def is_known(term: ModelTerm | AuxiliaryField) -> bool:
        if isinstance(term, AuxiliaryField):
            return True  # the table of their solvers refuses an unknown kind
        if isinstance(term, DerivativeEnergy | LaplacianEnergy):
            return True
        if not isinstance(term, DrivingTerm):
            return term.uses <= {"x", "t", "u", "grad"}
        is_placed = (term.changes_mass and "rate" not in term.uses) or term.boundary is None
        return is_placed and term.uses <= {
            "x",
            "t",
            "u",
            "grad",
            "laplacian",
            "mu",
            "unknown",
            "rate",
        }

    advice = "terms may use x, t, u and grad, driving terms also mu, and a flux has no boundary"
    system.require_known("finite-element", is_known, advice)


def mesh_of_coefficients(system: System, field: fd.Function) -> fd.MeshGeometry | None:
    """Return the mesh that the model's own UFL is on, if that is not the field's."""
    return _other_mesh(_values_of_rules(system, field, fd.Constant(0.0)), field)


def _other_mesh(values: Sequence[Value], field: fd.Function) -> fd.MeshGeometry | None:
    meshes = (mesh for each in values if isinstance(each, Expr) for mesh in extract_domains(each))
    return next((mesh for mesh in meshes if mesh is not field.function_space().mesh()), None)


def require_suitable(system: System, field: fd.Function) -> None:
    """Refuse a model that finite elements cannot take in the space of this field."""
    values = _values_of_rules(system, field, time := _SymbolicTime(0.0))
    if _other_mesh(values, field) is not None:
        raise InputError("the model's UFL is on another mesh than phi0: use one mesh for both")
    require_doubles("the mesh", [field.function_space().mesh().coordinates])
    require_doubles("the model", values)
    if time.was_evaluated:
        raise InputError(
            "a model's function takes t as a number, by float or a function of math. Finite "
            "elements call it only once, with UFL, so it would keep its value at t = 0. Use UFL's "
            "functions, such as sin and conditional, or give a formula"
        )


def _values_of_rules(system: System, field: fd.Function, time: fd.Constant) -> list[Value]:
    """Return every entry of all the model's functions, with `field` for each u and each μ."""
    x, u = fd.SpatialCoordinate(field.function_space().mesh()), [field] * len(system.variables)
    points = ((rule, point_of(rule.uses, x, time, u, u, fd.Constant(0.0))) for rule in system.rules)
    return _flattened([rule(point._replace(rate=u, laplacian=u)) for rule, point in points])


def _flattened(terms: Sequence[Value]) -> list[Value]:
    return [x for t in terms for x in (_flattened(t) if isinstance(t, list | tuple) else [t])]
