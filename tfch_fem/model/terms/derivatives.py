"""The terms of a user's free energy that depends on the fields' derivatives.

It is split as F(u, ∇u) = F(u, 0) + [F(u, ∇u) − F(u, 0)]. The first part is a bulk energy like any
other, from which the phases and the bounds are found.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from tfch_fem.errors import InputError
from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.formulas.slopes import above_level, rewritten
from tfch_fem.model.formulas.trees import Variable, as_term
from tfch_fem.model.rules import Point, Rule
from tfch_fem.model.scales import Scale
from tfch_fem.model.slope_landscape import SlopeLandscape
from tfch_fem.model.system import System
from tfch_fem.model.terms.energy import EnergyTerm, GradientEnergy, LocalEnergy, Stiffness
from tfch_fem.parallel import Communicator

DERIVATIVES = frozenset({"grad", "laplacian"})
"""The parts of a `Point` that hold the fields' derivatives."""


def sloped_fields(rule: Rule) -> set[int | None]:
    """Return the indices of the fields whose derivatives a rule reads."""
    return {place.field for place in rule.places if place.part in DERIVATIVES}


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
        if not landscape.sloped and not landscape.varies:  # a parameter of 0 has switched it off
            return GradientEnergy({})
        if (kappa := landscape.quadratic()) is not None:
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


def may_be_concave(system: System) -> bool:
    """Return whether a model has a term in the gradients that is not known to be convex in them."""
    terms = (t for t in system.other_energies if "grad" in t.uses and t.boundary is None)
    return any(not (t.is_in_matrices or t.is_auxiliary or t.least_stiffness()) for t in terms)


def unfitted_fields(system: System) -> set[int]:
    """Return the indices of the fields whose representative κ is not known yet."""
    return {i for term in filter(_is_unfitted, system.energies) for i, _ in term.stiffness()}


def needs_fitting(system: System) -> bool:
    """Return whether any of a model's terms lacks its representative κ."""
    return any(map(_is_unfitted, system.energies))


def with_fitted_terms(
    system: System,
    landscape_of: Callable[[list[EnergyTerm]], SlopeLandscape],
    scales: Sequence[Scale],
    extent: float,
) -> System:
    """Return the model with each `DerivativeEnergy` fitted to a domain of this extent."""
    energies: list[Any] = list(system.energies)
    for index, term in enumerate(energies):
        if _is_unfitted(term):
            energies[index] = term.fitted(landscape_of([term]), system.names, scales, extent)
    return replace(replace(system, energies=energies).with_terms(), record=system.record)


def traced_landscape(at: Point, comm: Communicator, terms: Sequence[EnergyTerm]) -> SlopeLandscape:
    """Return the sum of these terms at a point whose x and t are trees, and whose u are leaves.

    Any auxiliary fields follow those in `u`, as numbers.
    """
    fields = [each for each in at.u if isinstance(each, Variable)]
    slopes = [[Variable() for _ in at.x] for _ in fields]
    density = sum(term.density(at._replace(grad=slopes)) for term in terms)
    return SlopeLandscape(as_term(density), fields, slopes, comm)


def _is_unfitted(term: EnergyTerm) -> bool:
    return isinstance(term, DerivativeEnergy) and not term.is_fitted
