"""The terms of a user's free energy that depends on the fields' derivatives.

It is split as F(u, ∇u, Δu) = F(u, 0, 0) + the rest. The first part is a bulk energy like any other,
from which the phases and the bounds are found. Fitting gives the rest its simplest form.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.model.couplings import coupling_range, is_semidefinite, table_sum
from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.formulas.slopes import above_level, rewritten
from tfch_fem.model.formulas.trees import Variable, as_term
from tfch_fem.model.laplacian_landscape import LaplacianLandscape, concave_in_the_laplacian
from tfch_fem.model.rules import Place, Point, Rule
from tfch_fem.model.scales import Scale
from tfch_fem.model.slope_landscape import SlopeLandscape
from tfch_fem.model.system import System
from tfch_fem.model.terms.energy import EnergyTerm, GradientEnergy, LocalEnergy, Stiffness
from tfch_fem.model.terms.laplacians import (
    GeneralLaplacianEnergy,
    LaplacianEnergy,
    QuadraticLaplacianEnergy,
)
from tfch_fem.parallel import Communicator

DERIVATIVES = frozenset({"grad", "laplacian"})
"""The parts of a `Point` that hold the fields' derivatives."""
_DEFINITE = 1e-6  # the least eigenvalue of a table with a unit diagonal that is surely not singular
LandscapeOf = Callable[[list[EnergyTerm]], LaplacianLandscape]
"""A solver's function that traces the sum of some terms."""


def sloped_fields(rule: Rule) -> set[int | None]:
    """Return the indices of the fields whose derivatives a rule reads."""
    return {place.field for place in rule.places if place.part in DERIVATIVES}


def with_kappa(rule: Rule, kappa: Stiffness) -> Rule:
    """Return a free energy with ½ ∇u·κ∇u as a part of its formula, where κ may have any sign."""

    def whole(at: Point) -> Value:
        plain = at._replace(scalar=lambda _, value: float(value))
        return rule(at) + GradientEnergy(kappa).density(plain)

    places = {Place("grad", i, 0) for (i, _), entry in kappa.items() if np.any(entry)}
    return Rule(whole, rule.uses | {"grad"}, rule.places | places)


def energies_of(key: str, rule: Rule) -> list[EnergyTerm]:
    """Return a free energy's bulk term, and a term for its derivatives if it uses any."""
    if not rule.uses & DERIVATIVES:
        return [LocalEnergy(key, rule)]
    level = Rule(lambda at: rule(at.level()), rule.uses - DERIVATIVES)
    return [LocalEnergy(key, level), DerivativeEnergy(key, rule)]


class DerivativeEnergy(EnergyTerm):
    """The part of a free energy that vanishes with the fields' derivatives.

    Its representative κ depends on the domain and on the fields' ranges. Until a solver has
    `fitted` it to those, each is 1.
    """

    def __init__(self, key: str, rule: Rule, kappa: Stiffness | None = None) -> None:
        self.key, self.uses, self.rule = key, rule.uses | {"grad"}, rule
        self.is_fitted = kappa is not None
        fields: Any = sloped_fields(rule)
        self._kappa = {(i, i): 1.0 for i in fields} if kappa is None else kappa
        self._least: Stiffness | None = None

    @property
    def kind(self) -> str:
        return f"{'laplacian' if 'laplacian' in self.uses else 'ddx, ddy or ddz'} in a {self.key}"

    def density(self, at: Point) -> Value:
        axes, count = len(at.grad[0]), len(at.grad) * len(at.grad[0])

        def whole(values: list[Value]) -> Value:
            gradients = [values[start : start + axes] for start in range(0, count, axes)]
            return self.rule(at._replace(grad=gradients, laplacian=values[count:]))

        slopes = [*(each[a] for each in at.grad for a in range(axes)), *at.laplacian]
        return rewritten(whole, slopes, above_level, [at.t, *at.u])

    def stiffness(self) -> Stiffness:
        return self._kappa

    def least_stiffness(self) -> Stiffness | None:
        return self._least

    def fitted(
        self,
        landscape: SlopeLandscape,
        names: Sequence[str],
        scales: Sequence[Scale],
        extent: float,
    ) -> EnergyTerm:
        """Return the term with its representative κ, or the `GradientEnergy` that it equals."""
        if (kappa := landscape.quadratic()) is not None and is_semidefinite(kappa, len(names)):
            return GradientEnergy(kappa)
        if (field := landscape.field_with_a_corner(scales, extent)) is not None:
            raise InputError(
                f"{self.key} has a corner where the gradient of {names[field]} vanishes, as |∇u| "
                "does, so it has no derivative there and no step can be solved. Round it off with "
                f"a small slope s, as in sqrt(ddx({names[field]})^2 + s^2)",
                code="ill-posed",
            )
        term = DerivativeEnergy(self.key, self.rule, typical := landscape.stiffness(scales, extent))
        term._least = landscape.least_stiffness(scales, extent, typical)
        term.degree, term.varies = landscape.degree, landscape.varies
        return term

    def without_laplacians(self) -> "DerivativeEnergy":
        """Return the part of the term that is left if every Laplacian is 0."""
        rule, places = self.rule, frozenset(p for p in self.rule.places if p.part != "laplacian")

        def flat(at: Point) -> Value:
            return rule(at._replace(laplacian=at.level().laplacian))

        return DerivativeEnergy(self.key, Rule(flat, rule.uses - {"laplacian"}, places))


def may_be_concave(system: System) -> bool:
    """Return whether a model has a term in the derivatives that may make it ill-posed."""
    terms = [t for t in system.other_energies if "grad" in t.uses and t.boundary is None]
    regularised = set[int]()
    for term in (term for term in terms if isinstance(term, LaplacianEnergy)):
        if term.beta is None or coupling_range(term.beta, len(system.fields))[0] < _DEFINITE:
            return True
        regularised |= term.orders.keys()
    terms = [t for t in terms if not (t.is_in_matrices or t.is_auxiliary or t.least_stiffness())]
    return any(not regularised or {i for i, _ in t.stiffness()} - regularised for t in terms)


def unfitted_fields(system: System) -> set[int]:
    """Return the indices of the fields whose representative κ is not known yet."""
    return {i for term in filter(_is_unfitted, system.energies) for i, _ in term.stiffness()}


def needs_fitting(system: System) -> bool:
    """Return whether any of a model's terms lacks its representative κ."""
    return any(map(_is_unfitted, system.energies))


def with_fitted_terms(
    system: System,
    landscape_of: LandscapeOf,
    scales: Sequence[Scale],
    extent: float,
) -> System:
    """Return the model with each `DerivativeEnergy` fitted to a domain of this extent."""
    energies = list[EnergyTerm]()
    for term in system.energies:
        if not (isinstance(term, DerivativeEnergy) and _is_unfitted(term)):
            energies.append(term)
        elif "laplacian" in term.uses:
            energies += _fitted_with_laplacians(system, term, landscape_of, scales, extent)
        else:
            energies.append(term.fitted(landscape_of([term]), system.names, scales, extent))
    return replace(replace(system, energies=energies).with_terms(), record=system.record)


def traced_landscape(
    at: Point, comm: Communicator, terms: Sequence[EnergyTerm]
) -> LaplacianLandscape:
    """Return the sum of these terms at a point whose x and t are trees, and whose u are leaves.

    Any auxiliary fields follow those in `u`, as numbers.
    """
    fields = [each for each in at.u if isinstance(each, Variable)]
    slopes = [[Variable() for _ in at.x] for _ in fields]
    laplacians = [Variable() for _ in fields]
    density = sum(term.density(at._replace(grad=slopes, laplacian=laplacians)) for term in terms)
    return LaplacianLandscape(as_term(density), fields, slopes, laplacians, comm)


def _fitted_with_laplacians(
    system: System,
    term: DerivativeEnergy,
    landscape_of: LandscapeOf,
    scales: Sequence[Scale],
    extent: float,
) -> list[EnergyTerm]:
    """Return the simplest fitted terms whose sum is a `term` that uses Laplacians."""
    names, landscape = system.names, landscape_of([term])
    if (beta := landscape.constant_beta()) and not is_semidefinite(beta, len(names)):
        field = min(landscape.curved, key=lambda i: beta.get((i, i), 0.0))
        raise InputError(concave_in_the_laplacian(names[field]), code="ill-posed")
    whole = [t for t in system.energies if t.boundary is None and not t.is_auxiliary]
    orders = landscape_of(whole).fourth_orders(scales, extent)
    own: LaplacianEnergy
    terms = list[EnergyTerm]()
    if linear := landscape.linear_moments():
        flat = landscape_of([rest := term.without_laplacians()])
        if (quadratic := flat.quadratic()) is None:
            terms.append(rest.fitted(flat, names, scales, extent))
        kappa = table_sum([linear[1], quadratic or {}])
        if not orders and is_semidefinite(kappa, len(names)):
            return [*terms, GradientEnergy(kappa)]
        own = QuadraticLaplacianEnergy(term.key, linear[0], kappa, orders)
    else:
        for name in (names[i] for i in landscape.curved if i not in orders):
            raise InputError(
                f"{term.key} is linear in laplacian({name}), so it is not strictly convex in that. "
                f"Add a multiple of laplacian({name})^2, or integrate by parts: g·Δu is −∇g·∇u",
                code="ill-posed",
            )
        typical = landscape.stiffness(scales, extent)
        own = GeneralLaplacianEnergy(term, beta, orders, typical, landscape.whole_degree)
    others = [each.stiffness() for each in (*terms, *system.energies) if each is not term]
    own.raise_stiffness(table_sum(others), list(scales), extent)
    return [*terms, own]


def _is_unfitted(term: EnergyTerm) -> bool:
    return isinstance(term, DerivativeEnergy) and not term.is_fitted
