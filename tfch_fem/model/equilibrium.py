"""Fields in equilibrium, such as an electric potential, and their gradient energy.

The energy is stationary in such a field at all times. It may be a minimum there, or a maximum.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from tfch_fem.errors import InputError
from tfch_fem.model.auxiliary import AuxiliaryField
from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.formulas.slopes import above_level, rewritten
from tfch_fem.model.rules import Point, Rule
from tfch_fem.model.terms.derivatives import DERIVATIVES
from tfch_fem.model.terms.energy import EnergyTerm, GradientEnergy, Stiffness
from tfch_fem.model.terms.manufactured import Manufactured

EQUILIBRIUM_KEYS = ("equilibrium", "kappa", "boundary_value", "manufactured")
"""The keys that a field in equilibrium takes."""
_INSTEAD = {
    "epsilon": "give kappa, which may be negative",
    "initial": "remove it, since the other fields determine this one from the start",
    "source": "put a source s into the free energy, as −s times the field",
    "reaction": "put it into the free energy, as a term whose derivative by the field it is",
    "boundary_flux": "put a surface charge σ into model.wall_energy, as σ times the field",
    "boundary_potential": "use boundary_value",
}


def refuse_unless_in_equilibrium(prefix: str, keys: Iterable[str]) -> None:
    """Raise InputError for the first of these keys that a field in equilibrium does not take."""
    for key in (key for key in keys if key not in EQUILIBRIUM_KEYS):
        advice = _INSTEAD.get(key, "remove it")
        raise InputError(f"{prefix}{key} means nothing for a field in equilibrium: {advice}")


class EquilibriumField(AuxiliaryField):
    """A scalar field with no time derivative, which the user's own energy determines."""

    kind = "a field in equilibrium"

    def __init__(self, name: str, index: int, rules: Mapping[str, Any]) -> None:
        """Take the field's `index` in a `Point`, and the `rules` of its keys."""
        self.key, self.names, dirichlet_values = f"fields.{name}", [name], rules["boundary_value"]
        if solution := rules.get("manufactured"):
            self.manufactured = [Manufactured(f"{self.key}.manufactured", index, solution)]
        self.dirichlet_key, self.dirichlet_values = f"{self.key}.boundary_value", [dirichlet_values]


class EquilibriumGradientEnergy(GradientEnergy):
    """The part of ½ Σ ∇uᵢ·κᵢⱼ∇uⱼ that involves a field in equilibrium. Its κ may have any sign."""

    is_auxiliary = True

    def stiffness(self) -> Stiffness:
        return {}


class EquilibriumSlopeEnergy(EnergyTerm):
    """The part of a free energy that vanishes with the gradients of the fields in equilibrium."""

    is_auxiliary = True

    def __init__(self, key: str, rule: Rule, count: int) -> None:
        """Take that part of a `rule`. The first `count` fields evolve."""
        self.key, self.uses, self._rule, self._count = key, rule.uses, rule, count

    def density(self, at: Point) -> Value:
        axes, kept = len(at.grad[0]), list(at.grad[: self._count])

        def whole(values: list[Value]) -> Value:
            own = [values[start : start + axes] for start in range(0, len(values), axes)]
            return self._rule(at._replace(grad=kept + own))

        slopes = [each[axis] for each in at.grad[self._count :] for axis in range(axes)]
        return rewritten(whole, slopes, above_level, [at.t, *at.u])


def energies_in_equilibrium(key: str, rule: Rule, count: int) -> tuple[list[EnergyTerm], Rule]:
    """Split off a free energy's term in the gradients of all but the first `count` fields.

    Returns a list with that term, if there is one, and the rest of the free energy.
    """
    own = {p for p in rule.places if p.part in DERIVATIVES and (p.field or 0) >= count}
    if not own:
        return [], rule
    if any(place.part == "laplacian" for place in own):
        raise InputError(f"{key} has the laplacian of a field in equilibrium: use its gradient")

    def rest(at: Point) -> Value:
        kept = at.grad[:count]  # a point has none if the rest uses no gradient
        return rule(at._replace(grad=[*kept, *at.level().grad[len(kept) :]]))

    places = rule.places - own
    term = EquilibriumSlopeEnergy("free_energy", rule, count)
    return [term], Rule(rest, frozenset(place.part for place in places), places)
