"""The driving terms, which move a field in addition to its chemical potential.

    ∂ₜᵅu = ∇·(M∇μ) + Σ supplies − Σ ∇·fluxes

A supply on a boundary is the whole inward flux there. Nothing else passes a closed boundary.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.model.formulas.algebra import Value, is_symbolic
from tfch_fem.model.formulas.trees import Term
from tfch_fem.model.rules import Point, Rule
from tfch_fem.model.terms.term import BoundaryName, ModelTerm

ADVECTION_INTO_A_BOUNDARY = (
    "the velocity crosses a wall, which lets nothing through, so φ will pile up there"
)


@dataclass(frozen=True)
class TotalFlux:
    """A boundary flux whose integral over its boundary is given, as a battery's current is.

    Args:
        flux: how it is spread over the boundary, as any other boundary flux is given.
        total: its integral, as a number, a Constant, or a function of t.
        adjust: the name of an argument of `flux`, such as "voltage", whose value is found so that
            the flux has its total. By default the flux is multiplied by a factor. Either number
            becomes a column of the diagnostics.
    """

    flux: Any
    total: Any
    adjust: str | None = None


@dataclass(frozen=True)
class Total:
    """The integral that a supply must have, which the solver meets by adjusting one unknown."""

    value: Rule
    column: str
    """The unknown's name in the diagnostics."""
    is_factor: bool
    """Whether the unknown multiplies the supply. Otherwise it is one of the supply's arguments."""


class DrivingTerm(ModelTerm):
    """Base class of the driving terms. Each may use "x", "t", "u", "mu", "rate" and derivatives."""

    field = 0
    """The index of the field whose equation it is in."""
    changes_mass = True
    """Whether the term is a supply. Otherwise it is a flux, which only moves the field about."""
    total: Total | None = None
    """The integral that the supply must have, if that is prescribed."""

    @abstractmethod
    def integrand(self, at: Point) -> Value:
        """Return a supply's rate, or a flux with an entry for each axis."""

    @property
    def rules(self) -> list[Rule]:
        return [Rule(self.integrand, self.uses)]

    @property
    def rated_fields(self) -> frozenset[int]:
        """The indices of the fields whose rates it uses, which the user's rules declare."""
        places = (place for rule in self.rules for place in rule.places if place.part == "rate")
        return frozenset(place.field for place in places if place.field is not None)

    @property
    def feeds_back(self) -> bool:
        """Whether it depends on the solution, and so can make a disturbance grow."""
        return bool(self.uses & {"u", "mu", "grad", "laplacian", "rate"})

    @property
    def reacts(self) -> bool:
        """Whether it is a supply in the domain that depends on the solution."""
        return self.changes_mass and self.boundary is None and self.feeds_back


class Supply(DrivingTerm):
    """A source, a reaction or a boundary flux, whose rate the user gives."""

    def __init__(
        self,
        key: str,
        field: int,
        rate: Rule,
        boundary: BoundaryName | None = None,
        total: Total | None = None,
    ) -> None:
        self.key, self.field, self.uses, self._rate = key, field, rate.uses, rate
        self.boundary, self.total = boundary, total

    def integrand(self, at: Point) -> Value:
        rate = at.scalar(self.name, self._rate(at))
        return at.unknown * rate if self.total and self.total.is_factor else rate

    @property
    def rules(self) -> list[Rule]:
        return [self._rate, self.total.value] if self.total else [self._rate]


class Advection(DrivingTerm):
    """The flux v u of a velocity v(x, t). It conserves the mass whatever ∇·v is."""

    changes_mass = False

    def __init__(self, key: str, field: int, velocity: Rule) -> None:
        self.key, self.field, self._velocity = key, field, velocity
        self.uses = velocity.uses | {"u"}

    def integrand(self, at: Point) -> list[Value]:
        return [entry * at.u[self.field] for entry in self.velocity(at)]

    def velocity(self, at: Point) -> list[Value]:
        return along_the_axes("velocity", self._velocity(at), at)

    @property
    def rules(self) -> list[Rule]:
        return [self._velocity]


def along_the_axes(name: str, given: Value, at: Point) -> list[Value]:
    """Return the entry of a user's vector along each axis. In one dimension it may be a scalar."""
    if is_symbolic(given):
        is_vector = bool(given.ufl_shape)
    elif isinstance(given, Term):
        is_vector = False
    else:
        nodal = getattr(at.x[0], "shape", ()) if len(at.x) == 1 else ()
        is_vector = isinstance(given, list | tuple) or np.shape(given) not in ((), nodal)
    entries = [at.scalar(name, entry) for entry in (given if is_vector else [given])]
    if len(entries) != len(at.x):
        raise InputError(
            f"{name} has {len(entries)} component(s): give one for each of the domain's "
            f"{len(at.x)} axes"
        )
    return entries
