"""The terms of a free energy in the fields' Laplacians, once they are fitted to a domain.

With the moment m = ∂F/∂Δu, the chemical potential is μ = ∂F/∂u − ∇·∂F/∂∇u + Δm. Such a field has
two conditions on a boundary: ∂u/∂n = 0, and either (∂F/∂∇u − ∇m)·n = 0 or a Dirichlet value.
"""

from collections.abc import Iterable, Mapping
from math import pi, sqrt

from tfch_fem.model.couplings import mean_eigenvalue
from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.laplacian_landscape import FourthOrder
from tfch_fem.model.rules import Point
from tfch_fem.model.scales import Scale
from tfch_fem.model.terms.energy import EnergyTerm, GradientEnergy, Stiffness
from tfch_fem.model.terms.term import Pair


class LaplacianEnergy(EnergyTerm):
    """Base class of the fitted terms that use "laplacian".

    Their `stiffness` is positive even if their own κ is not, since it only stands for a length.
    """

    kind = "laplacian in a free_energy"
    orders: Mapping[int, FourthOrder]
    """The typical sizes, for each field whose β is not 0."""
    beta: Mapping[Pair, float] | None
    """The symmetric table of β = ∂²F/∂Δuᵢ∂Δuⱼ, if that is constant."""
    typical_kappa: Stiffness

    def stiffness(self) -> Stiffness:
        return self.typical_kappa

    def raise_stiffness(self, others: Stiffness, scales: list[Scale], extent: float) -> None:
        """Raise the `stiffness`, until with the `others` it is at least βk² for a typical wave."""
        table = dict(self.typical_kappa)
        for i, (beta, wavenumber, forms_waves, _) in self.orders.items():
            square = max(sqrt(scales[i].curvature / beta), (pi / extent) ** 2)
            square = max(square, forms_waves * wavenumber**2)
            lacking = beta * square - mean_eigenvalue(others.get((i, i), 0.0))
            table[i, i] = float(f"{max(mean_eigenvalue(table.get((i, i), 0.0)), lacking):.3g}")
        self.typical_kappa = table


class QuadraticLaplacianEnergy(LaplacianEnergy):
    """The density ½ Σ βᵢⱼΔuᵢΔuⱼ + ½ Σ ∇uᵢ·κᵢⱼ∇uⱼ with constant tables, of which κ has any sign."""

    uses, degree, varies = frozenset({"grad", "laplacian"}), 2, False
    beta: Mapping[Pair, float]

    def __init__(
        self,
        key: str,
        beta: Mapping[Pair, float],
        kappa: Stiffness,
        orders: Mapping[int, FourthOrder],
    ) -> None:
        self.key, self.beta, self.kappa, self.orders = key, beta, kappa, orders
        own = {i: mean_eigenvalue(entry) for (i, j), entry in kappa.items() if i == j}
        self.typical_kappa = {
            (i, i): max(k, 0.0) if i in orders else abs(k) for i, k in own.items()
        }

    def density(self, at: Point) -> Value:
        total, w = GradientEnergy(self.kappa).density(at), at.laplacian
        for (i, j), beta in self.beta.items():
            total += at.scalar(self.key, beta / 2) * w[i] * w[j]
        return total


class GeneralLaplacianEnergy(LaplacianEnergy):
    """A density whose moment ∂F/∂Δu is not linear or not uniform, as a Willmore energy's is."""

    def __init__(
        self,
        given: EnergyTerm,
        beta: Mapping[Pair, float] | None,
        orders: Mapping[int, FourthOrder],
        typical_kappa: Stiffness,
        degree: float,
    ) -> None:
        self.key, self.uses, self._given, self.degree = given.key, given.uses, given, degree
        self.beta, self.orders, self.typical_kappa = beta, orders, typical_kappa

    def density(self, at: Point) -> Value:
        return self._given.density(at)


def fourth_orders(energies: Iterable[EnergyTerm]) -> dict[int, FourthOrder]:
    """Return the typical sizes for each field whose Laplacian is in a fitted model's energy."""
    terms = (term for term in energies if isinstance(term, LaplacianEnergy))
    return {i: order for term in terms for i, order in term.orders.items()}


def wavy_fields(energies: Iterable[EnergyTerm]) -> set[int]:
    """Return the indices of the fields that form waves, and so have no phases or interfaces."""
    return {i for i, order in fourth_orders(energies).items() if order.forms_waves}
