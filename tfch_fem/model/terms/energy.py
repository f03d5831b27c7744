"""The terms of the free energy, E = Σ ∫ density, each over the domain or over a boundary.

The solvers differentiate the densities, so a new term needs nothing but its formula.
"""

from abc import abstractmethod
from collections.abc import Mapping
from math import inf, nan

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.potentials import Potential
from tfch_fem.model.rules import Point, Rule
from tfch_fem.model.terms.term import BoundaryName, ModelTerm, Pair

Stiffness = Mapping[Pair, float | Array]
"""A symmetric table of κ, as numbers or tensors, without the pairs that are not coupled."""


class EnergyTerm(ModelTerm):
    """Base class of the energy's terms. Each may use "x", "t", "u" and "grad"."""

    split: Potential | None = None
    """The density's convex splitting, if it has one and is a function of one field alone."""
    is_auxiliary = False
    """Whether it is a term in an auxiliary field's gradient, and so need not be convex in that."""
    contact_angle = nan
    """The angle in degrees at which an interface meets this term's boundary, if it is known."""
    is_in_matrices = False
    """Whether finite elements hold the whole density as matrices, since it is ½ ∇u·κ(x)∇u."""
    degree: float | None = inf
    """If it uses "grad", the density's degree as a polynomial in the fields and their gradients.

    With None the solver finds it, which it can if the only gradients are of auxiliary fields.
    """
    varies = True
    """If it uses "grad", whether it also depends on the fields' values or on the place."""

    @abstractmethod
    def density(self, at: Point) -> Value:
        """Return the energy density. One that uses "grad" must vanish where the gradients do."""

    def stiffness(self) -> Stiffness:
        """Return a κ for which ½ Σ ∇uᵢ·κᵢⱼ∇uⱼ is close to the density, if that uses "grad".

        Preconditioners, meshes and step limits go by it, but the solution does not depend on it.
        """
        return {}

    def least_stiffness(self) -> Stiffness | None:
        """Return a κ that bounds the second variation from below, if one is known.

        It is for a term in "grad" alone, which is then never searched for ill-posed states.
        """
        return None

    def derivatives(self, at: Point) -> list[Value] | None:
        """Return each ∂density/∂uᵢ, or None to leave that to automatic differentiation."""
        return None

    def secants(self, new: Point, old: Point, explicit: Point) -> list[Value] | None:
        """Return the mean of each ∂density/∂uᵢ from `old` to `new`, or None to use quadrature.

        A term with a `split` takes its concave part at the `explicit` fields instead.
        """
        return None

    @property
    def rules(self) -> list[Rule]:
        return [Rule(self.density, self.uses)]


class LocalEnergy(EnergyTerm):
    """A density that the user gives as a function of the fields' values, x and t."""

    def __init__(self, key: str, rule: Rule, boundary: BoundaryName | None = None) -> None:
        self.key, self.uses, self.boundary, self._rule = key, rule.uses, boundary, rule

    def density(self, at: Point) -> Value:
        return self._rule(at)


class PotentialEnergy(EnergyTerm):
    """The bulk energy F(φ) of the first field, with its convex splitting."""

    key, kind = "potential", "a custom potential"
    split: Potential

    def __init__(self, potential: Potential) -> None:
        self.split = potential
        self.uses = frozenset("uxt" if potential.takes_place_and_time else "u")

    def density(self, at: Point) -> Value:
        return self.split.at(at.x, at.t).density(at.u[0])

    def derivatives(self, at: Point) -> list[Value]:
        return [self.split.at(at.x, at.t).derivative(at.u[0])]

    def secants(self, new: Point, old: Point, explicit: Point) -> list[Value]:
        split = self.split.at(new.x, new.t)
        return [split.convex_secant(new.u[0], old.u[0]) + split.concave_derivative(explicit.u[0])]


class GradientEnergy(EnergyTerm):
    """The density ½ Σ ∇uᵢ·κᵢⱼ∇uⱼ with a constant κ, which the solvers hold as matrices."""

    key, uses = "kappa", frozenset({"grad"})

    def __init__(self, kappa: Stiffness) -> None:
        self._kappa = kappa

    def density(self, at: Point) -> Value:
        total = 0.0
        for (i, j), kappa in self._kappa.items():
            tensor = np.asarray(kappa if np.ndim(kappa) else kappa * np.eye(len(at.x)))
            for a, b in np.argwhere(tensor).tolist():
                total += at.scalar(self.key, tensor[a, b] / 2) * at.grad[i][a] * at.grad[j][b]
        return total

    def stiffness(self) -> Stiffness:
        return self._kappa

    @property
    def rules(self) -> list[Rule]:
        return []
