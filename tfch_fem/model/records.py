"""The conversions from a user's model to a `System`, and from a stored record to a model."""

from typing import Any

from tfch_fem.errors import InputError
from tfch_fem.model.elasticity.arguments import Elasticity
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.fields import Field, PhaseFields, with_total_fluxes
from tfch_fem.model.kernels import recorded_arguments
from tfch_fem.model.potentials import BUILT_IN
from tfch_fem.model.system import System
from tfch_fem.model.thermal import Thermal

Model = CahnHilliard | PhaseFields | System


def system_of(model: Model) -> System:
    """Return the model as a list of terms, or refuse an object that is no model."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a CahnHilliard or a PhaseFields, not {model!r:.60}")
    return model if isinstance(model, System) else model.system


def recorded_model(kernels: list[Any], record: dict[str, Any]) -> Model:
    """Return the model whose `System.record` this is, and whose kernels have these records."""
    if "thermal" in record:
        record = record | {"thermal": Thermal(**record["thermal"])}
    if "fields" in record:
        fields = {name: Field(**with_total_fluxes(t)) for name, t in record["fields"].items()}
        body = Elasticity(**record["elasticity"]) if "elasticity" in record else None
        built: dict[str, Any] = {"fields": fields, "elasticity": body}
        return PhaseFields(**(record | built))
    kind, parameters = record["potential"]
    potential = BUILT_IN[kind](**parameters)
    given = recorded_arguments(kernels[0]) | with_total_fluxes(record)
    return CahnHilliard(**(given | {"potential": potential}))
