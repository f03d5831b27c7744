"""The mixed form of a model with Laplacians, for elements that have only first derivatives.

A field's Laplacian w and its moment m = ∂F/∂Δu become auxiliary fields. The energy is the
stationary value in both of

    ∫ F(u, ∇u, w) − m w − ∇m·∇u,

which imposes ∂u/∂n = 0 weakly. Where the moment is Σ βw with a constant β, that sum stands for it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from tfch_fem.errors import InputError
from tfch_fem.model.auxiliary import AuxiliaryField
from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.rules import Point, Rule
from tfch_fem.model.system import System
from tfch_fem.model.terms.energy import EnergyTerm, GradientEnergy, Stiffness
from tfch_fem.model.terms.laplacians import GeneralLaplacianEnergy, QuadraticLaplacianEnergy


class LaplacianField(AuxiliaryField):
    """The auxiliary field w = Δu of one evolving field u."""

    kind, is_shown = "a laplacian", False

    def __init__(self, field: int, name: str) -> None:
        self.field, self.key, self.names = field, f"laplacian({name})", [f"laplacian of {name}"]


class MomentField(AuxiliaryField):
    """The auxiliary field m = ∂F/∂Δu of one evolving field u."""

    kind, is_shown = "a laplacian", False

    def __init__(self, field: int, name: str) -> None:
        self.field, self.names = field, [f"moment of {name}"]
        self.key = f"the energy's derivative by laplacian({name})"


def with_auxiliary_laplacians(system: System) -> System:
    """Return a fitted model with the auxiliary fields that its Laplacians need."""
    rules = [each for each in system.mobility.values() if isinstance(each, Rule)]
    rules += [rule for *_, rule in system.data()]
    curved, moments = fields_with_laplacians(rules, len(system.fields)), set[int]()
    for term in system.energies:
        if isinstance(term, QuadraticLaplacianEnergy | GeneralLaplacianEnergy):
            curved |= term.orders.keys()
            moments |= term.orders.keys() if isinstance(term, GeneralLaplacianEnergy) else set()
    added: list[AuxiliaryField] = [LaplacianField(i, system.names[i]) for i in sorted(curved)]
    added += [MomentField(i, system.names[i]) for i in sorted(moments)]
    return replace(system, auxiliaries=[*system.auxiliaries, *added]) if added else system


def fields_with_laplacians(rules: Iterable[Rule], count: int) -> set[int]:
    """Return the indices of the fields whose Laplacians some rules read. `count` fields evolve."""
    found = set[Any]()
    for rule in (rule for rule in rules if "laplacian" in rule.uses):
        found.update([p.field for p in rule.places if p.part == "laplacian"] or range(count))
    if max(found, default=0) >= count:
        raise InputError("laplacian cannot be taken of a field in equilibrium: use its equation")
    return found


def places_of(system: System, kind: type[LaplacianField | MomentField]) -> dict[int, int]:
    """Return the index in a `Point`'s `u` of each field's auxiliary field of this kind."""
    own: Any = (each for each in system.auxiliaries if isinstance(each, kind))
    return {each.field: system.variables.index(each.names[0]) for each in own}


def with_laplacians(system: System, at: Point) -> Point:
    """Return a point with the Laplacians that are among its `u`, and with 0 for the others."""
    places = places_of(system, LaplacianField)
    values = [at.u[places[i]] if i in places else 0.0 for i in range(len(system.fields))]
    return at._replace(laplacian=values)


class MixedTerm(EnergyTerm):
    """Base class of the parts into which the mixed form divides a term that uses "laplacian"."""

    degree: float | None = 2
    varies = False

    def __init__(self, system: System, term: EnergyTerm) -> None:
        self.key, self.uses, self._system, self._term = term.key, term.uses, system, term
        self._laplacians = places_of(system, LaplacianField)

    def _moments(self, at: Point, values: Sequence[Value]) -> dict[int, Value]:
        """Return the moments, given a `Point`'s `u`, or one entry of each of its gradients."""
        if not isinstance(term := self._term, QuadraticLaplacianEnergy):
            return {i: values[k] for i, k in places_of(self._system, MomentField).items()}
        moments = dict[int, Value]()
        for (i, j), beta in term.beta.items():
            part = at.scalar(self.key, beta) * values[self._laplacians[j]]
            moments[i] = moments.get(i, 0.0) + part
        return moments

    def moments(self, at: Point) -> dict[int, Value]:
        """Return the moment of each field that has one."""
        return self._moments(at, at.u)


class MixedDensity(MixedTerm):
    """The density F(u, ∇u, w) of a term that is not quadratic."""

    def __init__(self, system: System, term: EnergyTerm) -> None:
        super().__init__(system, term)
        self.degree, self.varies = term.degree, True

    def density(self, at: Point) -> Value:
        return self._term.density(with_laplacians(self._system, at))

    def stiffness(self) -> Stiffness:
        return self._term.stiffness()


class MixedValues(MixedTerm):
    """The density −m w, plus the ½ m w of a quadratic term. It needs the mass matrix's rule."""

    def density(self, at: Point) -> Value:
        factor = 0.5 if isinstance(self._term, QuadraticLaplacianEnergy) else 1.0
        return -factor * sum(m * at.u[self._laplacians[i]] for i, m in self.moments(at).items())


class MixedGradients(MixedTerm):
    """The density −∇m·∇u, plus the ½ ∇u·κ∇u of a quadratic term."""

    def density(self, at: Point) -> Value:
        total = GradientEnergy(getattr(self._term, "kappa", {})).density(at)
        for axis in range(len(at.x)):
            slopes = [each[axis] for each in at.grad]
            total -= sum(m * slopes[i] for i, m in self._moments(at, slopes).items())
        return total

    def stiffness(self) -> Stiffness:
        return self._term.stiffness() if isinstance(self._term, QuadraticLaplacianEnergy) else {}


def mixed_terms(system: System, term: EnergyTerm) -> list[MixedTerm]:
    """Return the terms without Laplacians that stand for one that has them."""
    terms = [MixedValues(system, term), MixedGradients(system, term)]
    is_quadratic = isinstance(term, QuadraticLaplacianEnergy)
    return terms if is_quadratic else [MixedDensity(system, term), *terms]
