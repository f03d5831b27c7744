"""Builds the model that a case describes, and checks all of the case's formulas."""

from collections.abc import Callable
from dataclasses import replace
from math import sqrt
from typing import Any

from tfch_fem.errors import InputError, blame, require_positive
from tfch_fem.io.case import schema
from tfch_fem.io.case.parameters import parameters_in, with_time_tables
from tfch_fem.model.columns import measurements_of
from tfch_fem.model.couplings import as_mobility, varying_rule
from tfch_fem.model.elasticity.arguments import Elasticity
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.fields import (
    Field,
    PhaseFields,
    driving_rules,
    meanings_of,
    system_from,
    with_total_fluxes,
)
from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.formulas.parameters import Parameters
from tfch_fem.model.kernels import kernel_of
from tfch_fem.model.nuclei import nuclei_of
from tfch_fem.model.potentials import DoubleWell, FloryHuggins, Potential, SplitPotential
from tfch_fem.model.records import Model, system_of
from tfch_fem.model.rules import Point, Rule, Scope
from tfch_fem.model.system import System
from tfch_fem.model.thermal import Thermal, if_noisy
from tfch_fem.time.stepping.stopping import Condition

_OF_ONE_FIELD = {"phi": "the field", "mu": "its potential", "epsilon": "model.epsilon"}


def build_model(case: schema.Case) -> Model:
    parameters = parameters_of(case)
    if isinstance(case, schema.OneFieldCase):
        with blame("model.potential"):
            potential = _potential(case.model, parameters)
        return CahnHilliard(
            **_terms(case.model, parameters), potential=potential, thermal=_thermal(case)
        )
    assert isinstance(case, schema.FieldsCase)
    _system(case, parameters)
    unused, given = parameters.unused(), with_time_tables(case.parameters)
    used = {name: value for name, value in given.items() if f"parameters.{name}" not in unused}
    energies = case.model
    return PhaseFields(
        energies.free_energy,
        _fields(case),
        parameters=used,
        wall_energy=energies.wall_energy,
        elasticity=_elasticity(case),
        thermal=_thermal(case),
    )


def parameters_of(case: schema.Case, read: bool = True) -> Parameters:
    """Return a fresh table of the case's parameters, none of which is yet marked as used.

    Unless `read`, no file is opened, and they serve only to check formulas.
    """
    taken = _OF_ONE_FIELD
    if isinstance(case, schema.FieldsCase):
        taken = meanings_of(case.fields, bool(case.elasticity))
    return parameters_in(case.parameters, taken, read)


def plain_system(case: schema.Case, parameters: Parameters | None = None) -> System:
    """Return the case's system, with the default double well for any model.potential.

    A bulk energy is slow to construct, and checks and estimates do not need it.
    """
    parameters = parameters or parameters_of(case, read=False)
    if isinstance(case, schema.FieldsCase):
        return _system(case, parameters)
    assert isinstance(case, schema.OneFieldCase)
    _parts(case.model, parameters)
    return system_of(CahnHilliard(**_terms(case.model, parameters), thermal=_thermal(case)))


def check_formulas(case: schema.Case) -> list[str]:
    """Refuse any invalid formula, and return the keys of the parameters that none uses."""
    system = _check_problem(case, parameters := parameters_of(case, read=False))
    _require_regions(case, system, parameters)
    for formula in case.formulas:
        parameters.formula(formula.text, ())
    own, given = (
        [*system.columns, *(["nodes"] if case.space.adapt else [])],
        case.output.column_tables,
    )
    own += measurements_of(given, system.scope(parameters), own, "output.columns.")
    if not case.time.stop:
        return parameters.unused()
    with blame("time.stop"):
        used = Condition(case.time.stop, parameters.texts).checked(own).parameters
    return parameters.unused(besides=used)


def parameters_of_the_schedule(case: schema.Case) -> list[str]:
    """Return the keys of the parameters that nothing uses outside [time] and [output]."""
    _check_problem(case, parameters := parameters_of(case, read=False))
    return parameters.unused()


def _check_problem(case: schema.Case, parameters: Parameters) -> System:
    """Check the formulas outside [time] and [output], so that `parameters` notes what they use."""
    system = plain_system(case, parameters)
    for formula in case.formulas:
        if formula.path[0] not in schema.Schedule.model_fields:
            parameters.formula(formula.text, ())
    for key, table in case.initials.items():
        with blame(f"{key}.expression"):
            names = table.formula(parameters).names if table.expression else None
        table.require_consistency(key, names)
    return system


def _require_regions(case: schema.Case, system: System, parameters: Parameters) -> None:
    """Refuse a parameter by region if the case has no regions, or cannot take a jump at them."""
    for key in parameters.by_region:
        given, formula = (
            f"{key} has a value for each region",
            "a formula such as where(x < 1, 2, 3)",
        )
        if case.space.method == "spectral":
            raise InputError(
                f"{given}, which the spectral method cannot take: use finite elements on a mesh "
                f"file, or write {formula}"
            )
        if not isinstance(case.domain, schema.MeshFile):
            raise InputError(
                f"{given}, but a {case.domain.shape} has none: give a domain.file that marks its "
                f"cells, or write {formula}"
            )
        if system.manufactured and key not in parameters.unused():
            raise InputError(
                f"{given}, but a manufactured solution has no source for a jump at their borders: "
                "give a smooth formula in x"
            )


def _system(case: schema.FieldsCase, parameters: Parameters) -> System:
    parts = case.model.free_energy, _fields(case), case.model.wall_energy, _elasticity(case)
    return system_from(parameters, *parts, _thermal(case), None, "model.")


def _thermal(case: schema.Case) -> Thermal | None:
    return if_noisy(case.thermal and Thermal(case.thermal.energy, case.thermal.seed))


def _elasticity(case: schema.FieldsCase) -> Elasticity | None:
    return Elasticity(**case.elasticity.model_dump(exclude_none=True)) if case.elasticity else None


def _fields(case: schema.FieldsCase) -> dict[str, Field]:
    return {
        name: Field(**with_total_fluxes(t.model_dump(exclude={"initial"}, exclude_none=True)))
        for name, t in case.fields.items()
    }


def _terms(table: schema.ModelTable, parameters: Parameters) -> dict[str, Any]:
    """Return the arguments of `CahnHilliard`, apart from its `potential`."""
    key = "kappa" if table.epsilon is None else "epsilon"
    scope, size = Scope(["phi"], ["mu"], parameters, {}), getattr(table, key)
    if rule := varying_rule(scope, f"model.{key}", size):
        gradient: dict[str, Any] = {key: rule}
    else:
        gradient = {"epsilon": size if key == "epsilon" else sqrt(size)}
        scope = replace(scope, constants=gradient)
    given = with_total_fluxes(table.model_dump(exclude_none=True))
    if isinstance(mobility := as_mobility(scope, "model.mobility", table.mobility), float):
        require_positive(**{"model.mobility": mobility})
    return {
        **kernel_of(given, "model.").arguments,
        **gradient,
        "mobility": mobility,
        "contact_angles": table.contact_angles,
        "nuclei": nuclei_of(given.get("nuclei"), "model.nuclei"),
        **driving_rules(scope, "model.", given),
    }


def _parts(model: schema.ModelTable, parameters: Parameters) -> list[Rule]:
    """Return the convex and the concave part of the bulk energy, if it is a custom one."""
    scope, table = Scope(["phi"], [], parameters, {}), model.potential
    keys = ("convex", "concave") if isinstance(table, schema.CustomTable) else ()
    return [scope.rule(f"model.potential.{key}", getattr(table, key), "x t u") for key in keys]


def _potential(model: schema.ModelTable, parameters: Parameters) -> Potential:
    table = model.potential
    if isinstance(table, schema.DoubleWellTable):
        return DoubleWell(table.low, table.high, table.barrier)
    if isinstance(table, schema.FloryHugginsTable):
        return FloryHuggins(table.theta, table.theta_c)
    convex, concave = map(_as_function, _parts(model, parameters))
    phases = (table.phases[0], table.phases[1]) if table.phases else None
    bounds = (table.bounds[0], table.bounds[1]) if table.bounds else None
    return SplitPotential(convex, concave, phases, bounds)


def _as_function(part: Rule) -> Callable[..., Value]:
    if part.uses <= {"u"}:
        return lambda phi: part(Point(u=[phi]))
    return lambda phi, x, t: part(Point(x, t, [phi]))
