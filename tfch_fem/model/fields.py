"""`PhaseFields`, the model of any number of fields with one free energy, and its input checks."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from math import sqrt
from typing import Any

import numpy as np

from tfch_fem.errors import InputError, require_positive
from tfch_fem.model.auxiliary import AuxiliaryField, quantities_of
from tfch_fem.model.couplings import (
    is_immobile,
    is_semidefinite,
    kappa_tables,
    mobility_table,
    varying_rule,
)
from tfch_fem.model.elasticity.arguments import Elasticity, elastic_parts
from tfch_fem.model.elasticity.law import QUANTITY_NAMES, BodyGeometry
from tfch_fem.model.equilibrium import (
    EQUILIBRIUM_KEYS,
    EquilibriumField,
    EquilibriumGradientEnergy,
    energies_in_equilibrium,
    refuse_unless_in_equilibrium,
)
from tfch_fem.model.formulas.expressions import spelled
from tfch_fem.model.formulas.parameters import Parameters, require_a_free_name
from tfch_fem.model.formulas.tables import TimeTable
from tfch_fem.model.kernels import kernel_of
from tfch_fem.model.nuclei import Nuclei, nuclei_of
from tfch_fem.model.rules import Rule, Scope
from tfch_fem.model.system import FieldEquation, System
from tfch_fem.model.terms.derivatives import energies_of, sloped_fields, with_kappa
from tfch_fem.model.terms.driving import Advection, DrivingTerm, Supply, Total, TotalFlux
from tfch_fem.model.terms.energy import GradientEnergy, LocalEnergy
from tfch_fem.model.terms.flux import Flux
from tfch_fem.model.terms.manufactured import EXACT, Manufactured, continued_to_zero, dirichlet_rule
from tfch_fem.model.terms.term import BoundaryName, by_boundary
from tfch_fem.model.terms.varying_kappa import squared, varying_terms
from tfch_fem.model.thermal import Thermal, if_noisy

DOMAIN_KEYS = {
    "source": "x t rate",
    "reaction": "x t u mu grad laplacian rate",
    "flux": "x t u mu grad laplacian rate",
    "velocity": "x t",
    "manufactured": "x t",
}
"""The arguments that drive a field in the domain, with the parts of a `Point` that each may use."""
BOUNDARY_KEYS = "boundary_flux", "boundary_value", "boundary_potential"
"""The arguments that give a term for each of some boundaries."""


@dataclass(frozen=True, eq=False)
class Field:
    """One field of a `PhaseFields`: ∂ₜᵅu = ∇·(M∇μ), or −Mμ, and its driving terms.

    A term is a number, a formula as in a case file, UFL, or a function. A function's arguments go
    by name: the position x, the time t, any field, and mu_c for the μ of a field c.

    Args:
        alpha: the order of its Caputo derivative, above 0 and at most 1.
        kappa: the gradient energy is ½ ∇u·κ∇u. It is a number, which may be 0, or a symmetric
            tensor. A dict by the fields' names, with this field among them, couples it to others.
            With finite elements, any entry may be a term in x.
            It may be left out if the free energy has derivatives, and otherwise adds to them.
            It may be negative if the free energy has the square of the field's Laplacian.
        mobility: M, as a term in x, t, the fields and their first derivatives. A dict couples it as
            for `kappa`. With 0, only the driving terms move the field, and it needs no `kappa`.
        orders: in place of `alpha`, a list of terms such as {"alpha": 0.5, "weight": 2}, whose
            derivatives are summed. A function of α is a distribution of orders.
        tempering: a rate λ. The kernel is multiplied by exp(−λt), so the memory lasts 1/λ.
        epsilon: √κ, in place of `kappa`.
        conserved: True for the Cahn–Hilliard equation, and False for Allen–Cahn's.
        source: a term in x, t and other fields' Caputo derivatives: rate(c), or an argument rate_c.
        reaction: a term that may also use the fields, their first derivatives and their potentials.
        flux: a flux that does not come from the energy, with such a term for each axis.
        velocity: a term in x and t, with an entry for each axis.
        boundary_flux: the whole inward flux for each boundary's name or marker, as for a
            reaction, or a `TotalFlux`.
        boundary_value: a Dirichlet value of the field for each boundary, as a term in x and t. A
            conserved field keeps its mass, unless its κ is 0.
        boundary_potential: a Dirichlet value of a conserved field's μ, given in the same way.
        manufactured: an exact solution, as a term in x and t. The solver derives the source and
            all boundary data, and reports the error. An initial field of 0 stands for its start.
            A Dirichlet value must then agree with it, or be "exact".
        nuclei: `Nuclei`, which are seeds that appear in the field at random.
        phases: the two values that the field mostly lies between. By default they are found.
        bounds: two obstacles, which the field may touch but not pass. The energy's logarithms and
            roots confine it without them.
        equilibrium: True for a field with no time derivative, in which the energy is stationary at
            all times, as it is in an electric potential. It takes only `kappa`, which may be
            negative, `boundary_value` and `manufactured`.
    """

    alpha: Any = None
    kappa: Any = None
    mobility: Any = 1.0
    _: KW_ONLY
    orders: Any = None
    tempering: Any = None
    epsilon: Any = None
    conserved: bool = True
    source: Any = None
    reaction: Any = None
    flux: Any = None
    velocity: Any = None
    boundary_flux: Mapping[BoundaryName, Any] | None = None
    boundary_value: Mapping[BoundaryName, Any] | None = None
    boundary_potential: Mapping[BoundaryName, Any] | None = None
    manufactured: Any = None
    nuclei: Nuclei | Mapping[str, Any] | None = None
    phases: tuple[float, float] | None = None
    bounds: tuple[float, float] | None = None
    equilibrium: bool = False


class PhaseFields:
    """Fields that share one free energy, each with a memory of its own.

    New values of the Constants and Functions in the energy, the mobilities and the driving terms
    count at the next step.

    Args:
        free_energy: the density without the terms in `kappa`. It is a formula, or a function whose
            arguments are named as the fields are, and may include x, t and derivatives such as
            ddx_c, which a formula writes as ddx(c).
        fields: a `Field` for each name.
        parameters: numbers and formulas, under names that any formula may use. One may also be a
            dict of them by the names or markers of a mesh's regions, or a `TimeTable`.
        wall_energy: a density like `free_energy`, for each boundary's name or marker.
        elasticity: an `Elasticity`, which adds its energy. Mobilities and driving terms may then
            use stress_xx, elastic_energy and their like.
        thermal: a `Thermal`, which adds thermal noise.
    """

    def __init__(
        self,
        free_energy: Any,
        fields: Mapping[str, Field],
        *,
        parameters: Mapping[str, Any] | None = None,
        wall_energy: Mapping[Any, Any] | None = None,
        elasticity: Elasticity | None = None,
        thermal: Thermal | None = None,
    ) -> None:
        if not (isinstance(fields, Mapping) and fields):
            raise InputError('fields must be such as {"c": Field(alpha=0.7, kappa=0.01)}')
        self._given = {"free_energy": free_energy, "fields": dict(fields)}
        self._given |= {
            "parameters": parameters,
            "wall_energy": wall_energy,
            "elasticity": elasticity,
            "thermal": thermal,
        }
        self.parameters = named = Parameters(parameters, meanings_of(fields, bool(elasticity)))
        record = plain_values(self._given)
        parts = free_energy, fields, wall_energy, elasticity, if_noisy(thermal)
        self.system = system_from(named, *parts, record)
        for key in named.unused():
            raise InputError(f"{key} is used by no formula: remove it")

    @property
    def free_energy(self) -> Any:
        return self._given["free_energy"]

    @property
    def fields(self) -> Mapping[str, Field]:
        return dict(self._given["fields"])


def meanings_of(fields: Mapping[str, Any], is_elastic: bool) -> dict[str, str]:
    """Return the names that the fields, their potentials and any stress take, with the meanings."""
    reserved = ("displacement", *QUANTITY_NAMES) if is_elastic else ()
    taken = dict.fromkeys(reserved, "a quantity of the elastic body")
    for name in fields:
        for word, meaning in ((name, "a field"), (f"mu_{name}", f"the potential of {name}")):
            taken[require_a_free_name(f"fields.{name}", word, taken)] = meaning
    return taken


def system_from(
    parameters: Parameters,
    free_energy: Any,
    fields: Mapping[str, Field],
    wall_energy: Mapping[Any, Any] | None,
    elasticity: Elasticity | None,
    thermal: Thermal | None,
    record: dict[str, Any] | None,
    prefix: str = "",
    geometry: BodyGeometry | None = None,
) -> System:
    """Return the model with these arguments. `prefix` stands before the energies in an error."""
    for name in (name for name, field in fields.items() if not isinstance(field, Field)):
        raise InputError(f"fields.{name} must be a Field, such as Field(alpha=0.7, kappa=0.01)")
    again = partial(
        system_from, parameters, free_energy, fields, wall_energy, elasticity, thermal, record
    )
    fields, resting = _by_kind(fields)
    shared = Scope([*fields, *resting], [f"mu_{name}" for name in fields], parameters, {})
    density = shared.rule(f"{prefix}free_energy", free_energy, "x t u grad laplacian")
    energies, density = energies_in_equilibrium(f"{prefix}free_energy", density, len(fields))
    sloped = sloped_fields(density)
    kappas = {name: _kappa(shared, name, field, bool(sloped)) for name, field in fields.items()}
    kappas |= {name: 0.0 if f.kappa is None else f.kappa for name, f in resting.items()}
    whole, varying = kappa_tables(shared, kappas, len(fields), "laplacian" in density.uses)
    sloped |= {i for i, j in varying if i == j}
    kappa = {pair: entry for pair, entry in whole.items() if max(pair) < len(fields)}
    if "laplacian" in density.uses and not is_semidefinite(kappa, len(fields)):
        density, kappa = with_kappa(density, kappa), {(i, i): 0.0 for i in range(len(fields))}
        sloped |= sloped_fields(density)
    auxiliaries: list[AuxiliaryField] = [
        EquilibriumField(name, index, driving_rules(shared, f"fields.{name}.", vars(f)))
        for index, (name, f) in enumerate(resting.items(), start=len(fields))
    ]
    if elasticity is not None:
        of_the_body, terms = elastic_parts(elasticity, shared, geometry)
        auxiliaries, energies = auxiliaries + of_the_body, energies + terms
    full = replace(shared, quantities=quantities_of(auxiliaries))
    scopes = [full if i in sloped else _with_epsilon(full, kappa[i, i]) for i in range(len(fields))]
    equations = [
        equation_of(
            scopes[i], i, field, f"fields.{name}.", i in sloped or bool(np.any(kappa[i, i]))
        )
        for i, (name, field) in enumerate(fields.items())
    ]
    energies = [*energies_of("free_energy", density), GradientEnergy(kappa), *energies]
    if others := {pair: k for pair, k in whole.items() if pair not in kappa and np.any(k)}:
        energies.append(EquilibriumGradientEnergy(others))
    energies += varying_terms(varying, len(fields))
    for boundary, given in by_boundary(f"{prefix}wall_energy", wall_energy).items():
        rule = shared.rule(f"{prefix}wall_energy.{boundary}", given, "x t u")
        energies.append(LocalEnergy("wall_energy", rule, boundary))
    mobilities = {name: field.mobility for name, field in fields.items()}
    mobility = mobility_table(scopes, mobilities, [each.conserved for each in equations])
    parts = equations, energies, mobility, parameters.fixed.require_unchanged, record
    later = partial(again, prefix) if elasticity and not geometry else None
    return System(*parts, auxiliaries=auxiliaries, for_geometry=later, thermal=thermal)


def _by_kind(fields: Mapping[str, Field]) -> tuple[dict[str, Field], dict[str, Field]]:
    """Return the fields that evolve, and those in equilibrium."""
    defaults = vars(Field())
    for name, field in fields.items():
        if field.equilibrium not in (True, False):
            raise InputError(f"fields.{name}.equilibrium must be True or False")
        if field.equilibrium:
            given = (k for k, v in vars(field).items() if v is not defaults[k])
            refuse_unless_in_equilibrium(f"fields.{name}.", given)
    if not (evolving := {name: f for name, f in fields.items() if not f.equilibrium}):
        raise InputError("every field is in equilibrium, so nothing evolves: add one with an alpha")
    return evolving, {name: f for name, f in fields.items() if f.equilibrium}


def _with_epsilon(scope: Scope, kappa: Any) -> Scope:
    """Return the scope with the constant epsilon = √κ, unless something else has that name."""
    is_taken = "epsilon" in (*scope.parameters.texts, *map(spelled, scope.fields))
    is_offered = isinstance(kappa, float) and not is_taken
    return replace(scope, constants={"epsilon": sqrt(kappa)}) if is_offered else scope


def driving_rules(scope: Scope, prefix: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that drive a field, with a `Rule` in the place of each term."""
    rules: dict[str, Any] = {
        key: scope.rule(prefix + key, given[key], may_use)
        for key, may_use in DOMAIN_KEYS.items()
        if given.get(key) is not None
    }
    if isinstance(given.get("manufactured"), str):
        rules["manufactured"] = continued_to_zero(rules["manufactured"])
    solution = rules.get("manufactured")
    readers: dict[str, Callable[[str, Any], Rule | TotalFlux]] = {
        "boundary_flux": partial(_flux_rule, scope, may_use="x t u mu grad laplacian"),
        "boundary_value": partial(dirichlet_rule, scope, exact=solution),
        "boundary_potential": partial(dirichlet_rule, scope, exact=EXACT if solution else None),
    }
    for key, read in readers.items():
        by_name = by_boundary(prefix + key, given.get(key)).items()
        rules[key] = {name: read(f"{prefix}{key}.{name}", term) for name, term in by_name}
    return rules


def _flux_rule(scope: Scope, key: str, term: Any, may_use: str) -> Rule | TotalFlux:
    if not isinstance(term, TotalFlux):
        return scope.rule(key, term, may_use)
    if unknown := term.adjust or "":
        taken = (*scope.fields, *scope.potentials, *scope.parameters.texts, *scope.constants)
        meanings = dict.fromkeys(map(spelled, taken), "a name in the model already")
        require_a_free_name(f"{key}.adjust", unknown, meanings)
    rate = scope.rule(f"{key}.flux", term.flux, may_use, unknown)
    if unknown and "unknown" not in rate.uses:
        raise InputError(f"{key}.flux must use '{unknown}', which is to be adjusted")
    return TotalFlux(rate, scope.rule(f"{key}.total", term.total, "t"), term.adjust)


def _kappa(scope: Scope, name: str, field: Field, is_optional: bool) -> Any:
    """Return a field's κ, which it gives either directly or as epsilon."""
    if (
        (is_optional or is_immobile(field.mobility))
        and field.kappa is None
        and field.epsilon is None
    ):
        return 0.0
    if (field.kappa is None) == (field.epsilon is None):
        raise InputError(f"give either fields.{name}.epsilon or its square, fields.{name}.kappa")
    if field.epsilon is None:
        return field.kappa
    key = f"fields.{name}.epsilon"
    if rule := varying_rule(scope, key, field.epsilon):
        return squared(rule)
    require_positive(**{key: (epsilon := scope.number(key, field.epsilon))})
    return epsilon**2


def equation_of(
    scope: Scope, index: int, field: Field, prefix: str, has_kappa: bool
) -> FieldEquation:
    """Return the equation of the scope's field with this index. Its keys start with `prefix`."""

    def interval(key: str) -> tuple[float, float] | None:
        if (given := getattr(field, key)) is None:
            return None
        is_pair = hasattr(given, "__len__") and not isinstance(given, str) and len(given) == 2
        limits = [scope.number(prefix + key, end) for end in given] if is_pair else []
        if not (limits and limits[0] < limits[1]):
            raise InputError(f"{prefix}{key} must be two numbers, the lower first")
        return limits[0], limits[1]

    kernel = kernel_of(vars(field), prefix, scope.number)
    phases, bounds = interval("phases"), interval("bounds")
    if phases and bounds and not (bounds[0] <= phases[0] and phases[1] <= bounds[1]):
        raise InputError(f"{prefix}bounds must lie on either side of the phases, {phases}")
    if field.conserved not in (True, False):
        raise InputError(f"{prefix}conserved must be True or False, not {field.conserved!r}")
    name, rules = scope.fields[index], driving_rules(scope, prefix, vars(field))
    kinds = {"source": Supply, "reaction": Supply, "flux": Flux, "velocity": Advection}
    terms: list[DrivingTerm] = [
        kind(prefix + key, index, rules[key]) for key, kind in kinds.items() if key in rules
    ]
    for boundary, flux in rules["boundary_flux"].items():
        total = None
        if isinstance(flux, TotalFlux):
            factor = f"flux_factor_{name}_{boundary}" if prefix else f"flux_factor_{boundary}"
            column = flux.adjust or factor.replace(" ", "_")
            flux, total = flux.flux, Total(flux.total, column, is_factor=not flux.adjust)
        terms.append(Supply(f"{prefix}boundary_flux", index, flux, boundary, total))
    if solution := rules.get("manufactured"):
        terms.append(Manufactured(f"{prefix}manufactured", index, solution))
    return FieldEquation(
        name=name,
        potential_name=scope.potentials[index],
        kernel=kernel,
        conserved=bool(field.conserved) and not is_immobile(field.mobility),
        has_mobility=not is_immobile(field.mobility),
        terms=terms,
        dirichlet_values=rules["boundary_value"],
        dirichlet_potentials=rules["boundary_potential"],
        phases=phases,
        bounds=bounds,
        nuclei=nuclei_of(field.nuclei, f"{prefix}nuclei", scope.number),
        prefix=prefix,
        has_gradient_energy=has_kappa,
    )


def plain_values(given: dict[str, Any]) -> dict[str, Any] | None:
    """Return the arguments as JSON values, or None if they hold functions, arrays or UFL."""

    def plain(value: Any) -> Any:
        if isinstance(value, Field | TotalFlux | Nuclei | Elasticity):
            value = {k: v for k, v in vars(value).items() if k != "equilibrium" or v}
            if value.get("equilibrium"):
                value = {k: v for k, v in value.items() if k in EQUILIBRIUM_KEYS}
        if isinstance(value, Thermal):
            value = {"energy": value.energy, "seed": value.seed}
        if isinstance(value, TimeTable):
            return value.plain()
        if isinstance(value, Mapping):
            return {str(key): plain(item) for key, item in value.items() if item is not None}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        if not isinstance(value, str | int | float):
            raise TypeError
        return float(value) if isinstance(value, float) else value

    try:
        return plain(given)
    except TypeError:
        return None


def with_total_fluxes(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return a field's arguments from plain values, in which a `TotalFlux` is a table."""
    fluxes = {
        boundary: TotalFlux(**flux) if isinstance(flux, Mapping) else flux
        for boundary, flux in table.get("boundary_flux", {}).items()
    }
    return {**table, "boundary_flux": fluxes} if fluxes else dict(table)
