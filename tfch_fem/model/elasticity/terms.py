"""The auxiliary fields and the energy terms of an elastic body.

The displacement minimises the potential energy

    ∫ ½ σ:e − ∫ traction·w ds − ∫ σ̄:ē.

So do those entries of the mean strain ē whose mean stress σ̄ is given.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from tfch_fem.model.auxiliary import AuxiliaryField
from tfch_fem.model.elasticity.law import AXES, HookesLaw, contracted
from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.rules import Point, Rule, combined
from tfch_fem.model.terms.energy import EnergyTerm
from tfch_fem.model.terms.manufactured import Manufactured
from tfch_fem.model.terms.term import BoundaryName, Pair


@dataclass(eq=False)
class Displacement(AuxiliaryField):
    """The displacement of an elastic body, which is in mechanical equilibrium at all times."""

    law: HookesLaw
    dirichlet_values: Sequence[Mapping[BoundaryName, Rule]] = field()
    other_boundaries: Sequence[BoundaryName] = field()
    manufactured: Sequence[Manufactured] = field()
    key, kind, dirichlet_key = "elasticity", "elasticity", "elasticity.displacement"

    def __post_init__(self) -> None:
        self.names = [f"displacement_{axis}" for axis in AXES[: self.law.geometry.dimension]]
        self.quantities = self.law.quantities()


class MeanStrain(AuxiliaryField):
    """The entries of a periodic body's mean strain that are unknown. Each is uniform in space."""

    key, kind, is_shown = "elasticity.mean_stress", "a mean_stress", False

    def __init__(self, law: HookesLaw, pairs: Sequence[Pair]) -> None:
        self.law, self.pairs = law, pairs
        self.names = [f"mean_strain_{AXES[i]}{AXES[j]}" for i, j in pairs]


class ElasticEnergy(EnergyTerm):
    """The elastic energy density, less the work of any mean stress."""

    key, kind, is_auxiliary, degree = "elasticity", "elasticity", True, None

    def __init__(self, law: HookesLaw, mean_stress: Mapping[Pair, Rule]) -> None:
        self.law, self.mean_stress = law, mean_stress
        self.uses = combined(self.density, [law.rule(self.density), *mean_stress.values()]).uses

    def density(self, at: Point) -> Value:
        stress = {pair: rule(at) for pair, rule in self.mean_stress.items()}
        work = contracted(stress, {pair: self.law.mean_strain[pair](at) for pair in stress})
        return self.law.energy(at, may_be_on_axis=False) - work

    @property
    def rules(self) -> list[Rule]:
        return [*self.law.rules, *self.mean_stress.values()]


class Traction(EnergyTerm):
    """The potential energy −traction·w of a force on each unit of a boundary's area."""

    key, is_auxiliary = "elasticity.traction", True

    def __init__(self, boundary: BoundaryName, forces: Mapping[int, Rule]) -> None:
        """Take the force's components by the indices of the displacement's in a `Point`."""
        self.boundary, self._forces = boundary, forces
        self.uses = frozenset("u").union(*(rule.uses for rule in forces.values()))

    def density(self, at: Point) -> Value:
        return -sum(at.scalar(self.name, f(at)) * at.u[i] for i, f in self._forces.items())

    @property
    def rules(self) -> list[Rule]:
        return list(self._forces.values())
