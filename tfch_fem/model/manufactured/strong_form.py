"""The model's equations in their strong form, applied to the manufactured solutions.

For each field u, with an energy density f(u, ∇u, Δu),

    ξ = ∂f/∂∇u − ∇ ∂f/∂Δu,    μ = ∂f/∂u − ∇·ξ,    J = Σ M∇μ − Σ fluxes,
    source = ∂ₜᵅu − ∇·J − Σ supplies.

A field that is not conserved has no M∇μ in J, and has the supply −Σ Mμ. The natural boundary
conditions prescribe J·n and ξ·n. An auxiliary field's equation is μ = 0, so its source is −μ.

The derivatives are taken symbolically, by formulas/calculus.py.
Nothing here is shared with a solver's residual, so an error in either shows as a loss of order.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame
from tfch_fem.model.formulas.calculus import Program, derivatives
from tfch_fem.model.formulas.tables import TimeTable
from tfch_fem.model.formulas.trees import TIME, Number, Term, as_term, operands_first
from tfch_fem.model.manufactured.caputo import CaputoDerivative
from tfch_fem.model.manufactured.trees import evaluated, simplified
from tfch_fem.model.rules import Point, Rule
from tfch_fem.model.system import System
from tfch_fem.model.terms.term import ModelTerm

Tracer = Callable[[Rule, Point], Any]
"""A solver's function that gives a rule's tree, or its lists of trees, at a point of trees."""
_KNOWN_PARTS = {"x", "t", "u", "grad", "laplacian", "mu", "rate"}


class Calculus:
    """The gradient and the divergence of trees in the leaves `x`, in a domain's own geometry."""

    def __init__(
        self, dimension: int, added_dimensions: int = 0, on_a_sphere: bool = False
    ) -> None:
        """Describe the domain, which may lie `on_a_sphere` about the origin.

        Axial symmetry has one of the `added_dimensions`, and spherical symmetry two.
        """
        self.x = [Term() for _ in range(dimension)]
        self._added_dimensions, self._on_a_sphere = added_dimensions, on_a_sphere

    def grad(self, scalar: Term) -> list[Term]:
        return self._tangential(derivatives(scalar, self.x))

    def div(self, vector: Sequence[Term]) -> Term:
        vector = self._tangential(vector)
        curvature = self._added_dimensions * (vector[0] / self.x[0])
        return simplified([sum((self.grad(v)[a] for a, v in enumerate(vector)), curvature)])[0]

    def _tangential(self, vector: Sequence[Term]) -> list[Term]:
        if not self._on_a_sphere:
            return simplified(vector)
        radial = _dot(vector, self.x) / _dot(self.x, self.x)
        return simplified(v - radial * x for v, x in zip(vector, self.x, strict=True))


class ExactField(NamedTuple):
    """The trees in x and t that belong to one field's manufactured solution."""

    key: str
    is_conserved: bool
    u: Term
    potential: Term
    flux: list[Term]
    """The flux J, whose outward normal component is the supply through a boundary."""
    stress: list[Term]
    """The microstress ξ, which is κ∇u for the usual gradient energy."""
    source: Term
    """The source, with the fields' Caputo derivatives as leaves. An auxiliary field's is −μ."""


class StrongForm:
    """The data that make the model's manufactured solutions exact.

    The constructor raises InputError, and names the term, if they cannot be derived.
    """

    def __init__(self, system: System, calculus: Calculus, tracer: Tracer) -> None:
        self._system, self.calculus, self._tracer = system, calculus, tracer
        self._inputs, given = [*calculus.x, TIME], system.solutions
        self._key = next(iter(given.values())).key
        # A field with no solution is a leaf, and is refused only if another's equation holds it.
        self._lacking: dict[int, str] = {}
        self._leaves: list[Term] = []
        bare, self._rates = Point(calculus.x, TIME), {i: Term() for i in system.manufactured}
        exact = {i: self._traced(term.key, term.solution, bare) for i, term in given.items()}
        for i in (i for i in exact if not isinstance(exact[i], Term)):
            raise InputError(f"{given[i].key} must give a scalar")
        exact = {i: self._checked(given[i].key, [u])[0] for i, u in exact.items()}
        for i, u in exact.items():
            for table in (term.function for term in operands_first([u])):
                if isinstance(table, TimeTable):
                    raise InputError(f"{given[i].key} cannot use {table.name}: give a formula in t")
        self._caputo = {
            i: CaputoDerivative(exact[i], calculus.x, system.kernels[i]) for i in self._rates
        }
        slopes = {i: calculus.grad(u) for i, u in exact.items()}
        indices, axes = range(len(system.variables)), range(len(calculus.x))
        self._at = bare._replace(
            u=[self._variable(i, exact.get(i)) for i in indices],
            grad=[
                [self._variable(i, slopes[i][a] if i in exact else None) for a in axes]
                for i in indices
            ],
        )
        if any("laplacian" in rule.uses for rule in system.rules):
            laplacians = {i: calculus.div(slope) for i, slope in slopes.items()}
            self._at = self._at._replace(
                laplacian=[self._variable(i, laplacians.get(i)) for i in indices]
            )
        self.slopes = slopes
        """The gradient of each manufactured solution."""
        variations = {i: self._variation(i) for i in exact}
        potentials = [variations[i][0] if i in exact else self._variable(i, None) for i in indices]
        rates = [self._rates[i] if i in self._rates else self._variable(i, None) for i in indices]
        self._at = self._at._replace(mu=potentials, rate=rates)
        self.fields: dict[int, ExactField] = {}
        """The fields that have a manufactured solution, by their indices in a `Point`."""
        for i, (potential, stress) in variations.items():
            flux, source = [as_term(0.0) for _ in axes], -potential
            if i in self._rates:
                flux, supply = self._flux_and_supply(i)
                source = self._rates[i] - calculus.div(flux) - supply
            own = given[i].key, i in self._rates and system.fields[i].conserved, exact[i]
            self.fields[i] = ExactField(*own, potential, flux, stress, source)

    def sources(self, points: Array, time: float, start: float, end: float) -> Array:
        """Return the sources of the evolving `fields` at points that are indexed [axis, point].

        The Caputo derivatives are means from `start` to `end`, and all else is taken at `time`.
        """
        rates = []
        for i, derivative in self._caputo.items():
            with blame(self.fields[i].key):
                rates.append(derivative(points, start, end))
        return evaluated(self._sources, *points, time, *rates)

    def program(self, trees: Sequence[Term]) -> Callable[[Array, float], Array]:
        """Return a function of the points and the time that evaluates some of the trees."""
        program = Program(simplified(trees), self._inputs)
        return lambda points, time: evaluated(program, *points, time)

    def data(self, key: str, rule: Rule) -> Term:
        """Return the tree of a scalar that depends on x and t alone."""
        return self._checked(key, [self._traced(key, rule, Point(self.calculus.x, TIME))])[0]

    def on_a_boundary(self, term: Any) -> Iterator[tuple[int, Term]]:
        """Yield each field's index with what a boundary's term adds to its equation or its μ."""
        if term in self._system.energies:
            if "grad" in term.uses:
                raise self._refusal(term.name, "it is on a boundary, and uses gradients")
            density = self._term(term, term.density)
            slopes = derivatives(density, [self._at.u[i] for i in self.fields])
            yield from zip(self.fields, self._checked(term.name, slopes), strict=True)
        elif term.field in self.fields:
            yield term.field, self._checked(term.name, [self._term(term, term.integrand)])[0]

    @cached_property
    def _sources(self) -> Program:
        sources = simplified(self.fields[i].source for i in self._rates)
        return Program(sources, [*self._inputs, *self._rates.values()])

    def _variable(self, field: int, value: Term | None) -> Term:
        """Return a new node with this value, by which a density can be differentiated."""
        if value is not None:
            return Term(np.positive, value)
        self._leaves.append(leaf := Term())
        self._lacking[id(leaf)] = self._system.variables[field]
        return leaf

    def _variation(self, field: int) -> tuple[Term, list[Term]]:
        """Return a field's chemical potential μ, and its microstress ξ."""
        variables = [
            self._at.u[field],
            *self._at.grad[field],
            *self._at.laplacian[field : field + 1],
        ]
        partials = [
            self._checked(term.name, derivatives(self._term(term, term.density), variables))
            for term in self._system.energies
            if term.boundary is None
        ]
        slope, *stress = simplified(map(sum, zip(*partials, strict=True)))
        if self._at.laplacian:
            moment = stress.pop()
            stress = simplified(
                a - b for a, b in zip(stress, self.calculus.grad(moment), strict=True)
            )
        return slope - self.calculus.div(stress), stress

    def _flux_and_supply(self, field: int) -> tuple[list[Term], Term]:
        """Return a field's flux J, and the sum of its supplies in the domain."""
        equation, x = self._system.fields[field], self.calculus.x
        fluxes: list[Any] = [[0.0] * len(x)]
        supplies: list[Any] = [0.0]
        for (i, j), entry in self._system.mobility.items():
            if i != field:
                continue
            name = f"{equation.prefix}mobility"
            mobility = self._traced(name, entry, self._at) if isinstance(entry, Rule) else entry
            if i == j and not isinstance(mobility, list):
                mobility = np.maximum(mobility, 0.0)
            (mu,) = self._checked(name, [self._at.mu[j]])
            if equation.conserved:
                fluxes.append(self._checked(name, _times(mobility, self.calculus.grad(mu))))
            else:
                supplies += self._checked(name, [-(mobility * mu)])
        for term in (term for term in equation.terms if term.boundary is None):
            value = self._term(term, term.integrand)
            if term.changes_mass:
                supplies += self._checked(term.name, [value])
            elif term.rated_fields:
                raise self._refusal(term.name, "its divergence needs the gradient of a rate")
            else:
                fluxes.append(self._checked(term.name, [-entry for entry in value]))
        return simplified(map(sum, zip(*fluxes, strict=True))), as_term(sum(supplies))

    def _term(self, term: ModelTerm, integrand: Callable[[Point], Any]) -> Any:
        """Return a term's density or integrand on the exact solution."""
        if getattr(term, "total", None):
            raise self._refusal(term.name, "it has a total. Give the flux itself")
        return self._traced(term.name, Rule(integrand, term.uses), self._at)

    def _traced(self, name: str, rule: Rule, at: Point) -> Any:
        for part in sorted(rule.uses - _KNOWN_PARTS):
            raise self._refusal(name, f"it uses '{part}'")
        try:
            return _as_trees(self._tracer(rule, at))
        except (TypeError, AttributeError):
            raise self._refusal(name, "it cannot be differentiated. Give a formula") from None

    def _checked(self, name: str, trees: Sequence[Any]) -> list[Term]:
        """Return the trees simplified, or refuse them if they hold more than x, t and numbers."""
        trees, known = simplified(trees), set(map(id, [*self._inputs, *self._rates.values()]))
        for leaf in (term for term in operands_first(trees) if not term.function):
            if field := self._lacking.get(id(leaf)):
                raise self._refusal(
                    name, f"it involves {field}, which has no manufactured solution"
                )
            if not (isinstance(leaf, Number) or id(leaf) in known):
                raise self._refusal(name, "it differs by region, or holds a Function or an array")
        return trees

    def _refusal(self, name: str, reason: str) -> InputError:
        return InputError(f"{self._key} cannot be derived with {name}, since {reason}")


def _as_trees(value: Any) -> Any:
    is_listed = isinstance(value, list | tuple)
    return list(map(_as_trees, value)) if is_listed else as_term(value)


def _dot(first: Sequence[Any], second: Sequence[Term]) -> Term:
    return as_term(sum(a * b for a, b in zip(first, second, strict=True)))


def _times(factor: Any, vector: Sequence[Term]) -> list[Term]:
    """Return the product of a scalar, or of a tensor's list of rows, with a vector."""
    if isinstance(factor, list):
        return [_dot(row, vector) for row in factor]
    return [factor * entry for entry in vector]
