"""The gradient energy with a κ that varies in space, as it does between two materials."""

from collections.abc import Iterable, Mapping
from math import nan

from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.rules import Point, Rule
from tfch_fem.model.terms.energy import EnergyTerm, Stiffness
from tfch_fem.model.terms.term import Pair


class VaryingGradientEnergy(EnergyTerm):
    """The density ½ Σ ∇uᵢ·κᵢⱼ(x)∇uⱼ, which finite elements hold as matrices.

    Its `stiffness` is each field's least positive κ, which gives the thinnest interface. Only a
    mesh can tell that, so it is nan until fem/varying_kappa.py has found it.
    """

    key, kind, uses = "kappa", "a kappa that varies in space", frozenset({"x", "grad"})
    degree, is_in_matrices = 2, True

    def __init__(self, kappa: Mapping[Pair, Rule], least: Stiffness | None = None) -> None:
        """Each rule of the symmetric table `kappa` gives a scalar, or a tensor's list of rows."""
        self.kappa, self._least = kappa, least

    def density(self, at: Point) -> Value:
        total, axes = 0.0, range(len(at.x))
        for (i, j), rule in self.kappa.items():
            kappa, first, second = rule(at), at.grad[i], at.grad[j]
            if isinstance(kappa, list | tuple) or len(getattr(kappa, "ufl_shape", ())):
                total += sum(first[a] * kappa[a][b] * second[b] for a in axes for b in axes) / 2
            else:
                total += kappa * sum(first[a] * second[a] for a in axes) / 2
        return total

    def stiffness(self) -> Stiffness:
        unknown = {(i, j): nan for i, j in self.kappa if i == j}
        return unknown if self._least is None else self._least


class VaryingEquilibriumEnergy(VaryingGradientEnergy):
    """The part of that density that involves a field in equilibrium. Its κ may have any sign."""

    is_auxiliary, is_in_matrices = True, False

    def stiffness(self) -> Stiffness:
        return {}


def squared(epsilon: Rule) -> Rule:
    """Return the κ whose root is `epsilon`."""
    return Rule(lambda at: epsilon(at) ** 2, epsilon.uses)


def varying_terms(kappa: Mapping[Pair, Rule], count: int) -> list[EnergyTerm]:
    """Return the terms for a table of κ that vary, of whose fields the first `count` evolve."""
    evolving = {pair: rule for pair, rule in kappa.items() if max(pair) < count}
    others = {pair: rule for pair, rule in kappa.items() if pair not in evolving}
    parts = (VaryingGradientEnergy, evolving), (VaryingEquilibriumEnergy, others)
    return [kind(table) for kind, table in parts if table]


def varying_term(energies: Iterable[EnergyTerm]) -> VaryingGradientEnergy | None:
    """Return the term with the evolving fields' κ that varies, if there is one."""
    return next((term for term in energies if type(term) is VaryingGradientEnergy), None)
