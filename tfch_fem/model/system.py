"""The model, in the one form that every solver takes. For each field u, with its own kernel,

    ∂ₜᵅuᵢ = Σⱼ ∇·(Mᵢⱼ∇μⱼ) + driving terms,   or with −Σⱼ Mᵢⱼ μⱼ if it is not conserved,
    μᵢ = δE/δuᵢ,   where E is the sum of the energy terms.

E may also depend on auxiliary fields, in which it is stationary at all times (auxiliary.py).
`CahnHilliard` and `PhaseFields` construct it. The kinds of term are in terms/.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from math import sqrt
from operator import add
from typing import Any, NamedTuple

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.model.auxiliary import AuxiliaryField, quantities_of
from tfch_fem.model.columns import USUAL_COLUMNS, Measurement
from tfch_fem.model.couplings import mean_eigenvalue, table_sum
from tfch_fem.model.elasticity.law import BodyGeometry
from tfch_fem.model.formulas.expressions import spelled
from tfch_fem.model.formulas.parameters import Parameters
from tfch_fem.model.interfaces import FlatInterface
from tfch_fem.model.kernels import Kernel, Kernels
from tfch_fem.model.nuclei import Nuclei
from tfch_fem.model.potentials import Potential
from tfch_fem.model.rate_couplings import require_usable_rates
from tfch_fem.model.rules import Rule, Scope
from tfch_fem.model.terms.driving import DrivingTerm
from tfch_fem.model.terms.energy import EnergyTerm, GradientEnergy, Stiffness
from tfch_fem.model.terms.manufactured import Manufactured
from tfch_fem.model.terms.term import BoundaryName, ModelTerm, Pair, boundaries_of
from tfch_fem.model.thermal import Thermal, refusal, require_reciprocity


def field_columns(names: Sequence[str]) -> dict[str, tuple[str, int]]:
    """Return the diagnostics' columns for these fields, each with its measure and field index."""
    return {
        f"{measure}_{name}": (measure, index)
        for index, name in enumerate(names)
        for measure in ("mass", "min", "max")
    }


@dataclass(frozen=True)
class FieldEquation:
    """One field's memory kernel, driving terms and Dirichlet conditions."""

    name: str
    potential_name: str
    kernel: Kernel
    conserved: bool = True
    terms: Sequence[DrivingTerm] = ()
    dirichlet_values: Mapping[BoundaryName, Rule] = field(default_factory=dict)
    """The Dirichlet conditions on the field, by boundary."""
    dirichlet_potentials: Mapping[BoundaryName, Rule] = field(default_factory=dict)
    """The Dirichlet conditions on the field's chemical potential, by boundary."""
    phases: tuple[float, float] | None = None
    bounds: tuple[float, float] | None = None
    nuclei: Nuclei | None = None
    prefix: str = ""
    """The text before the field's keys in a message, such as "fields.c.". It is empty for φ."""
    has_gradient_energy: bool = True
    has_mobility: bool = True
    """Whether the energy moves the field. If not, `conserved` is false, as there is no flux M∇μ."""

    def __post_init__(self) -> None:
        if (
            self.nuclei
            and self.bounds
            and not self.bounds[0] <= self.nuclei.value <= self.bounds[1]
        ):
            raise InputError(f"{self.prefix}nuclei.value must be within the bounds, {self.bounds}")
        if not (self.has_mobility or self.terms):
            raise InputError(
                f"{self.prefix}mobility must be positive, since nothing else moves that field. "
                "With 0, give it a flux, a reaction or a source"
            )
        if self.dirichlet_values and not (
            self.conserved or self.has_gradient_energy or self.is_carried
        ):
            raise InputError(
                f"{self.prefix}boundary_value cannot reach the inside, since the field is not "
                "conserved and has no kappa: give it a kappa, or leave boundary_value out"
            )
        if self.dirichlet_potentials and not self.conserved:
            raise InputError(
                f"{self.prefix}boundary_potential is for a conserved field: use boundary_value"
            )
        for term in self.boundary_terms:
            if str(term.boundary).lower() in (str(other).lower() for other in self.open_conditions):
                raise InputError(
                    f"{term.name} would have no effect, since that wall is held at a value: leave "
                    "one out"
                )

    @property
    def label(self) -> str:
        """The field's name in messages."""
        return self.name if self.prefix else "φ"

    @property
    def boundary_terms(self) -> list[DrivingTerm]:
        return [term for term in self.terms if term.boundary is not None]

    @property
    def open_conditions(self) -> Mapping[BoundaryName, Rule]:
        """The Dirichlet conditions that let through whatever flux their values need."""
        if not self.conserved:
            return self.dirichlet_values
        return {**self.open_values, **self.dirichlet_potentials}

    @property
    def open_values(self) -> Mapping[BoundaryName, Rule]:
        """A conserved field's Dirichlet conditions that let mass through, as with κ = 0 all do."""
        return self.dirichlet_values if self.conserved and not self.has_gradient_energy else {}

    @property
    def is_open(self) -> bool:
        """Whether a driving term or a Dirichlet condition can change the field's mass."""
        has_a_term = any(term.changes_mass for term in self.terms)
        is_fed = self.open_values if self.has_mobility else self.dirichlet_values
        return bool(has_a_term or self.dirichlet_potentials or is_fed)

    @property
    def is_supplied(self) -> bool:
        """Whether anything reaches the field from outside. A steady reaction is no supply."""
        terms = (term for term in self.terms if term.changes_mass)
        return bool(self.dirichlet_potentials) or any(not t.reacts or "t" in t.uses for t in terms)

    @property
    def has_mass_balance(self) -> bool:
        """Whether the field's mass changes only by its supplies and its open boundaries."""
        return self.conserved or not self.has_mobility

    @property
    def is_carried(self) -> bool:
        """Whether the field has a flux that does not come from the energy, as advection is."""
        return not all(term.changes_mass for term in self.terms)

    @property
    def is_driven(self) -> bool:
        return bool(self.terms or self.dirichlet_values or self.dirichlet_potentials)

    def data(self) -> Iterator[tuple[str, BoundaryName | None, Rule]]:
        """Yield the key, the boundary and the rule of each driving term and Dirichlet condition."""
        for term in self.terms:
            yield from ((term.key, term.boundary, rule) for rule in term.rules)
        for key, rules in (
            ("value", self.dirichlet_values),
            ("potential", self.dirichlet_potentials),
        ):
            yield from ((f"{self.prefix}boundary_{key}", *each) for each in rules.items())


class DirichletConditions(NamedTuple):
    """The Dirichlet values that one input gives for one variable, by boundary."""

    variable: int
    key: str
    rules: Mapping[BoundaryName, Rule]
    is_on_mu: bool
    other_boundaries: Sequence[BoundaryName]
    """Further boundaries with conditions of their own, which "on_boundary" leaves out."""


@dataclass(frozen=True)
class System:
    """A model of phase fields: their equations, the terms of their energy, and their mobility."""

    fields: Sequence[FieldEquation]
    energies: Sequence[EnergyTerm]
    mobility: Mapping[Pair, float | Rule]
    """The symmetric table of mobilities, without the pairs of fields that are not coupled."""
    require_unchanged: Callable[[], None]
    """A function that refuses a new value of any Constant that was read once, as a number."""
    record: dict[str, Any] | None
    """The model as JSON values, or None if it holds functions or UFL."""
    auxiliaries: Sequence[AuxiliaryField] = field(default=(), kw_only=True)
    """The fields that have no time derivative, and that follow the others at every instant."""
    for_geometry: "Callable[[BodyGeometry], System] | None" = field(default=None, kw_only=True)
    """A function that a solver must call for its domain, if the variables depend on that."""
    thermal: Thermal | None = field(default=None, kw_only=True)
    """The temperature of the noise, or None if there is no noise."""

    def __post_init__(self) -> None:
        for term in self.solutions.values() if not self.manufactured else ():
            raise InputError(f"{term.key} needs an evolving field that is manufactured too")
        for term in self.solutions.values() if self.has_nuclei else ():
            raise InputError(f"{term.key} cannot be exact in a model with nuclei: remove one")
        names = list(map(spelled, (*USUAL_COLUMNS, "modified_energy", *self.columns)))
        for name in (name for name in self.columns if names.count(spelled(name)) > 1):
            raise InputError(f"the diagnostics would have two columns '{name}': rename one")
        require_usable_rates(self.names, self.driving_terms)
        self._require_solved_potentials()
        if self.thermal:
            require_reciprocity(self.fields, self.mobility)
            for term in self.solutions.values():
                raise refusal(term.key, "a random field has no exact solution. Leave one out")

    def _require_solved_potentials(self) -> None:
        """Refuse a driving term that uses the μ of a field without a mobility."""
        for term in self.driving_terms:
            used = {at.field for rule in term.rules for at in rule.places if at.part == "mu"}
            for each in (f for i, f in enumerate(self.fields) if i in used and not f.has_mobility):
                raise InputError(
                    f"{term.name} uses {each.potential_name}, but no step solves for the potential "
                    "of a field whose mobility is 0: write out that derivative of the energy"
                )

    def with_terms(self, *terms: EnergyTerm | DrivingTerm) -> "System":
        """Return this model with more terms. Any solver takes the result as its model."""
        energies = [*self.energies, *(term for term in terms if isinstance(term, EnergyTerm))]
        driving = [term for term in terms if not isinstance(term, EnergyTerm)]
        for term in driving:
            if not (isinstance(term, DrivingTerm) and term.field in range(len(self.fields))):
                raise InputError(
                    f"{term!r} is no EnergyTerm, nor a DrivingTerm of one of the fields"
                )
        stiffness = table_sum([term.stiffness() for term in energies])
        fields = [
            replace(
                each,
                terms=[*each.terms, *(term for term in driving if term.field == i)],
                has_gradient_energy=bool(np.any(stiffness[i, i])),
            )
            for i, each in enumerate(self.fields)
        ]
        build = self.for_geometry
        later = build and (lambda geometry: build(geometry).with_terms(*terms))
        return replace(self, fields=fields, energies=energies, record=None, for_geometry=later)

    def require_known(self, solver: str, knows: Callable[[Any], bool], advice: str) -> None:
        """Refuse, by its kind, the first term that a solver does not know."""
        terms: list[ModelTerm | AuxiliaryField]
        terms = [*self.auxiliaries, *self.energies, *self.driving_terms]
        for term in (term for term in terms if not knows(term)):
            raise InputError(f"the {solver} solver cannot take {term.kind}: {advice}")

    def scope(self, parameters: Parameters) -> Scope:
        """Return the names that a formula about the whole model may use, as a column's does."""
        has_epsilon = not (self.measured or any(term.is_in_matrices for term in self.energies))
        constants = {"epsilon": sqrt(self.mean_stiffness(0))} if has_epsilon else {}
        potentials = [each.potential_name for each in self.fields]
        return Scope(
            self.variables, potentials, parameters, constants, quantities_of(self.auxiliaries)
        )

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.fields]

    @cached_property
    def variables(self) -> list[str]:
        """The names of a `Point`'s `u`: the fields, and then the auxiliary fields' components."""
        return [*self.names, *(name for each in self.auxiliaries for name in each.names)]

    def padded(self, u: Sequence[Any]) -> list[Any]:
        """Return the fields followed by 0 for each auxiliary one, which will do for an estimate."""
        return [*u, *[0.0] * (len(self.variables) - len(u))]

    def refuse_auxiliary(self, name: str | None) -> None:
        """Raise InputError if a name that must be of an evolving field is an auxiliary field's."""
        for each in (each for each in self.auxiliaries if name in each.names):
            raise InputError(f"'{name}' is {each.kind}, which the solver finds: leave it out")

    @cached_property
    def kernels(self) -> Kernels:
        return Kernels(each.kernel for each in self.fields)

    @property
    def driving_terms(self) -> list[DrivingTerm]:
        return [term for each in self.fields for term in each.terms]

    @cached_property
    def manufactured(self) -> dict[int, Manufactured]:
        """The terms of the fields that have a manufactured solution, by those fields' indices."""
        return {term.field: term for term in self.driving_terms if isinstance(term, Manufactured)}

    @cached_property
    def solutions(self) -> dict[int, Manufactured]:
        """The `manufactured` terms and those of the auxiliary fields, by index in `variables`."""
        others = (term for each in self.auxiliaries for term in each.manufactured)
        return self.manufactured | {term.field: term for term in others}

    def dirichlet_conditions(self) -> Iterator[DirichletConditions]:
        """Yield the Dirichlet conditions of each of the `variables`, and of each field's μ."""
        for i, each in enumerate(self.fields):
            key, others = (
                f"{each.prefix}boundary_",
                [*boundaries_of(each.terms), *each.open_conditions],
            )
            values = each.dirichlet_values
            yield DirichletConditions(
                i,
                f"{key}value",
                values,
                False,
                others if each.open_values or not each.conserved else (),
            )
            yield DirichletConditions(i, f"{key}potential", each.dirichlet_potentials, True, others)
        for other in self.auxiliaries:
            for name, values in zip(other.names, other.dirichlet_values, strict=False):
                i = self.variables.index(name)
                yield DirichletConditions(
                    i, other.dirichlet_key, values, False, other.other_boundaries
                )

    @cached_property
    def feedbacks(self) -> list[DrivingTerm]:
        """The driving terms that depend on the solution."""
        return [term for term in self.driving_terms if term.feeds_back]

    @cached_property
    def bulk_energies(self) -> list[EnergyTerm]:
        """The terms in the domain that depend on the fields' values alone."""
        return [t for t in self.energies if t.boundary is None and "grad" not in t.uses]

    @cached_property
    def other_energies(self) -> list[EnergyTerm]:
        """The terms on boundaries, and those in the gradients that are not quadratic."""
        others = (term for term in self.energies if term not in self.bulk_energies)
        return [term for term in others if type(term) is not GradientEnergy]

    @cached_property
    def density(self) -> Rule:
        """The bulk energy density, which is the sum of the `bulk_energies`."""
        terms = self.bulk_energies
        uses = frozenset().union(*(term.uses for term in terms))
        return Rule(lambda at: reduce(add, (term.density(at) for term in terms)), uses)

    @cached_property
    def stiffness(self) -> Stiffness:
        """The table of κ, summed over the energy's terms."""
        return table_sum([term.stiffness() for term in self.energies])

    def mean_stiffness(self, field: int) -> float:
        """Return a field's own κ, or its mean eigenvalue if it is a tensor."""
        return mean_eigenvalue(self.stiffness[field, field])

    @cached_property
    def split(self) -> Potential | None:
        """The convex splitting of the `density`, if that is one term which has one."""
        return self.bulk_energies[0].split if len(self.bulk_energies) == 1 else None

    @cached_property
    def interface(self) -> FlatInterface | None:
        """The smooth interface between two fixed phases, if the terms alone determine one.

        With it, the scales, the width and the fastest growth rate are known in advance. Without it
        they are estimated from the fields. A profile that ends on an obstacle is not smooth, and
        needs those estimates and their checks.
        """
        is_quadratic = not any("grad" in term.uses for term in self.other_energies)
        if self.split and self.split.has_phases and is_quadratic and not self.split.has_obstacles:
            return FlatInterface(self.split, sqrt(self.mean_stiffness(0)))
        return None

    @property
    def contact_angles(self) -> list[float]:
        """The contact angle of each energy term on a boundary, or nan where it is not known."""
        terms = (term for term in self.energies if not term.is_auxiliary)
        return [term.contact_angle for term in terms if term.boundary is not None]

    @property
    def is_driven(self) -> bool:
        """Whether anything but the energy moves the fields."""
        return any(each.is_driven for each in self.fields)

    @property
    def has_nuclei(self) -> bool:
        return any(each.nuclei for each in self.fields)

    @property
    def has_dirichlet_conditions(self) -> bool:
        """Whether any field or chemical potential has a Dirichlet condition."""
        return any(each.dirichlet_values or each.dirichlet_potentials for each in self.fields)

    @property
    def rules(self) -> list[Rule]:
        """The rules of all the terms, the mobilities and the Dirichlet conditions."""
        rules = [rule for term in self.energies for rule in term.rules]
        rules += [entry for entry in self.mobility.values() if isinstance(entry, Rule)]
        return rules + [rule for *_, rule in self.data()]

    def data(self) -> Iterator[tuple[str, BoundaryName | None, Rule]]:
        """Yield the key, the boundary and the rule of each driving term and Dirichlet condition."""
        owners: list[FieldEquation | AuxiliaryField] = [*self.fields, *self.auxiliaries]
        for each in owners:
            yield from each.data()

    @property
    def measured(self) -> dict[str, tuple[str, int]]:
        """The diagnostics' columns for the named fields. φ has only the usual ones."""
        return field_columns([each.name for each in self.fields if each.prefix])

    @property
    def adjusted(self) -> list[str]:
        """The diagnostics' columns for the numbers that give fluxes their totals."""
        return [term.total.column for term in self.driving_terms if term.total]

    @property
    def measurements(self) -> dict[str, Measurement]:
        """The true errors of the manufactured solutions, measured as users' own columns are."""
        terms = self.solutions.items()
        return {f"error_{self.variables[i]}": Measurement("norm", term.error) for i, term in terms}

    @property
    def columns(self) -> list[str]:
        """The diagnostics' columns that this model adds to the usual ones."""
        return [*self.measured, *self.adjusted, *self.measurements]
