"""A model as plain values, as far as a file can keep it."""

from dataclasses import asdict
from typing import Any

from tfch_fem.model.driving import plain_value
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.potentials import DoubleWell, FloryHuggins

_POTENTIALS = {"double_well": DoubleWell, "flory_huggins": FloryHuggins}


def model_record(model: CahnHilliard) -> dict[str, Any] | None:
    """All but α, or None if the model holds functions or UFL."""
    kinds = [kind for kind, cls in _POTENTIALS.items() if type(model.potential) is cls]
    given = {"source": model.source, "reaction": model.reaction, "velocity": model.velocity}
    terms: dict[str, Any] = {name: plain_value(term) for name, term in given.items() if term}
    fluxes = {str(name): plain_value(flux) for name, flux in model.boundary_flux.items()}
    if not (kinds and model.constant_mobility) or None in (*terms.values(), *fluxes.values()):
        return None
    parameters = asdict(model.potential)  # type: ignore[call-overload]
    return {
        "epsilon": model.epsilon,
        "mobility": model.mobility,
        "potential": [kinds[0], {name: float(value) for name, value in parameters.items()}],
        "contact_angles": {str(name): float(angle) for name, angle in model.contact_angles.items()},
        **terms,
        **({"boundary_flux": fluxes} if fluxes else {}),
    }


def recorded_model(alpha: float, record: dict[str, Any]) -> CahnHilliard:
    kind, parameters = record["potential"]
    return CahnHilliard(alpha, **(record | {"potential": _POTENTIALS[kind](**parameters)}))
