"""The two kinds of model: as the solvers take them, and as far as a file can keep them."""

from dataclasses import asdict
from typing import Any

from tfch_fem.errors import InputError
from tfch_fem.model.driving import as_rule, plain_value
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.fields import PhaseFields, field_from
from tfch_fem.model.potentials import DoubleWell, FloryHuggins
from tfch_fem.model.rules import Rule, is_function
from tfch_fem.model.system import FieldEquation, Flux, System, TwoPhases

Model = CahnHilliard | PhaseFields
_POTENTIALS = {"double_well": DoubleWell, "flory_huggins": FloryHuggins}


def system_of(model: Model) -> System:
    if isinstance(model, PhaseFields):
        return model.system
    if not isinstance(model, CahnHilliard):
        raise InputError(f"model must be a CahnHilliard or a PhaseFields, not {model!r:.60}")
    potential = model.potential
    mobility: Any = model.mobility
    uses = frozenset("uxt" if potential.takes_place_and_time else "u")
    if not model.constant_mobility:
        given = mobility
        mobility = as_rule(given, "x u") if is_function(given) else Rule(lambda at: given)
    return System(
        fields=[_equation_of(model)],
        density=Rule(lambda at: potential.at(at.x, at.t).density(at.u[0]), uses),
        kappa={(0, 0): model.epsilon**2},
        mobility={(0, 0): mobility},
        require_unchanged=model.require_unchanged,
        record=_record_of(model),
        potential=potential,
        two_phases=_two_phases_of(model) if potential.has_phases else None,
    )


def recorded_model(alpha: Any, record: dict[str, Any]) -> Model:
    if "fields" in record:
        fields = {name: field_from(table) for name, table in record["fields"].items()}
        return PhaseFields(**(record | {"fields": fields}))
    kind, parameters = record["potential"]
    return CahnHilliard(alpha, **(record | {"potential": _POTENTIALS[kind](**parameters)}))


def _equation_of(model: CahnHilliard) -> FieldEquation:
    potential = model.potential
    return FieldEquation(
        name="phi",
        potential_name="mu",
        alpha=model.alpha,
        source=model.source and as_rule(model.source, "x t"),
        reaction=model.reaction and as_rule(model.reaction, "u x t"),
        velocity=model.velocity and as_rule(model.velocity, "x t"),
        fluxes={
            wall: flux if isinstance(flux, Flux) else Flux(as_rule(flux, "u x t"))
            for wall, flux in model.boundary_flux.items()
        },
        held_values={wall: as_rule(f, "x t") for wall, f in model.boundary_value.items()},
        held_potentials={wall: as_rule(f, "x t") for wall, f in model.boundary_potential.items()},
        phases=potential.wells if potential.has_phases else potential.given_phases,
        bounds=potential.bounds,
    )


def _two_phases_of(model: CahnHilliard) -> TwoPhases:
    return TwoPhases(
        surface_tension=model.surface_tension,
        interface_width=model.interface_width,
        hump_curvature=model.hump_curvature,
        spinodal_rate=model.spinodal_rate,
        contact_angles=model.contact_angles,
    )


def _record_of(model: CahnHilliard) -> dict[str, Any] | None:
    """All but α, or None if the model holds functions or UFL."""
    kinds = [kind for kind, cls in _POTENTIALS.items() if type(model.potential) is cls]
    given = {"source": model.source, "reaction": model.reaction, "velocity": model.velocity}
    terms: dict[str, Any] = {name: plain_value(term) for name, term in given.items() if term}
    values = list(terms.values())
    for key in ("boundary_flux", "boundary_value", "boundary_potential"):
        if walls := getattr(model, key):
            terms[key] = {str(wall): plain_value(term) for wall, term in walls.items()}
            values += terms[key].values()
    if not (kinds and model.constant_mobility) or None in values:
        return None
    parameters = asdict(model.potential)  # type: ignore[call-overload]
    return {
        "epsilon": model.epsilon,
        "mobility": model.mobility,
        "potential": [kinds[0], {name: float(value) for name, value in parameters.items()}],
        "contact_angles": {str(name): float(angle) for name, angle in model.contact_angles.items()},
        **terms,
    }
