"""A flux that does not come from the energy, as in chemotaxis, heat conduction or cross-diffusion.

    ∂ₜᵅu = … − ∇·j

No part of j passes a closed boundary, so the field keeps its mass.
"""

from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.rules import Point, Rule
from tfch_fem.model.terms.driving import DrivingTerm, along_the_axes


class Flux(DrivingTerm):
    """The flux j that the user gives, with an entry for each axis."""

    changes_mass = False

    def __init__(self, key: str, field: int, flux: Rule) -> None:
        self.key, self.field, self.uses, self._flux = key, field, flux.uses, flux

    def integrand(self, at: Point) -> list[Value]:
        return along_the_axes(self.key, self._flux(at), at)

    @property
    def rules(self) -> list[Rule]:
        return [self._flux]
