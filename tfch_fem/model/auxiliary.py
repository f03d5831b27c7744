"""The base class of the auxiliary fields, which follow the phase fields at every instant.

An auxiliary field w has no time derivative and no history. The energy E(u, w) is stationary in it,

    δE/δw = 0,

so its equation comes from the model's ordinary energy terms. A `Point` lists the components of all
auxiliary fields after the phase fields, in `u` and in `grad`. A field that is defined by another
equation takes this form together with that equation's Lagrange multiplier.
"""

from abc import ABC
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType

from tfch_fem.model.rules import Rule
from tfch_fem.model.terms.manufactured import Manufactured
from tfch_fem.model.terms.term import BoundaryName


class AuxiliaryField(ABC):
    """Base class of the scalar and vector fields in which the energy is stationary at all times."""

    key: str
    """The input that the field comes from, such as "fields.psi". Messages name it so."""
    kind: str
    """The words with which a solver refuses the field, such as "a field in equilibrium"."""
    names: Sequence[str]
    """The name of each of its scalar components."""
    dirichlet_key = ""
    """The input that its Dirichlet conditions come from."""
    dirichlet_values: Sequence[Mapping[BoundaryName, Rule]] = ()
    """Each component's Dirichlet conditions, by boundary. They may depend on x and t."""
    other_boundaries: Sequence[BoundaryName] = ()
    """Further boundaries with conditions of their own, which "on_boundary" leaves out."""
    quantities: Mapping[str, Rule] = MappingProxyType({})
    """The functions of it that formulas may use, by their names."""
    manufactured: Sequence[Manufactured] = ()
    """The manufactured solutions of its components, each with its index in a `Point` as `field`."""
    is_shown = True
    """Whether its components are among the solver's `fields`, and in the snapshots."""

    def data(self) -> Iterator[tuple[str, BoundaryName | None, Rule]]:
        """Yield the key, the boundary and the rule of each Dirichlet condition and solution."""
        yield from ((term.key, None, term.solution) for term in self.manufactured)
        for rules in self.dirichlet_values:
            yield from ((self.dirichlet_key, *each) for each in rules.items())


def quantities_of(fields: Iterable[AuxiliaryField]) -> dict[str, Rule]:
    return {name: rule for field in fields for name, rule in field.quantities.items()}
