"""The equations of one step of a plain model in transform space. For each increment δ, they are

    δ + past/a + G μ − (reactions − ∇·(vu))/a = 0,    μ = K (u_old + θδ) + bulk(u_old + δ).

Here a is the scheme's weight, and θ is 1 for an implicit step and ½ otherwise. G is M k²/a, or M/a
for a field that is not conserved, and K is the symbol of −∇·κ∇. Arrays have a first axis of fields.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.confinement import Confinement
from tfch_fem.model.system import Pair
from tfch_fem.spectral.driving_arrays import DrivingArrays
from tfch_fem.spectral.energies import Bulk
from tfch_fem.spectral.field import GridField, coupled
from tfch_fem.time.fields.discretisation import StepProblem

# The preconditioner may use this fraction of the negative slope that would make it singular.
# Closer to 1 it would amplify a few modes too much.
_DEFINITE_FRACTION = 0.7


class Jacobian(NamedTuple):
    """The derivative of a step's residual at one increment."""

    apply: Callable[[NDArray], NDArray]
    """The map from the coefficients of a change to those of the residual's change."""
    slopes: Array
    """The derivatives of the bulk part of μ, indexed [μ's field, field, x, y, z]."""
    preconditioner: NDArray
    """The diagonal matrix that would invert it for uniform, uncoupled coefficients."""


class SpectralStep:
    """The residual, the Jacobian and the preconditioner of one step."""

    def __init__(
        self,
        field: GridField,
        terms: DrivingArrays,
        bulk: Bulk,
        problem: StepProblem,
        confinement: Confinement | None,
    ) -> None:
        self.field, self.terms, self.bulk, self.problem = field, terms, bulk, problem
        self.grid, self.old, self.confinement = field.grid, field.u, confinement
        self.guess, weights = problem.first_guess.reshape(field.u.shape), problem.weights
        self.stage = 1.0 if problem.form == "implicit" else 0.5
        """The θ of the equations."""
        by_field = (-1, *[1] * len(self.grid.shape))
        self.units, divisors = np.array([problem.units, weights]).reshape(2, *by_field)
        self.is_symmetric = bool(field.system.split and not field.system.feedbacks)
        """Whether the step has one field, and a Jacobian that is symmetric once divided by G."""
        self.gains = {(i, j): entry / weights[i] for (i, j), entry in field.mobility.items()}
        """The table of G."""
        products: dict[Pair, Array] = {}
        for ((i, j), gain), ((m, k), kappa) in product(self.gains.items(), field.stiffness.items()):
            if j == m:
                entry = gain * kappa
                products[i, k] = products[i, k] + entry if (i, k) in products else entry
        self.linear = {(i, k): (i == k) + self.stage * entry for (i, k), entry in products.items()}
        """The table of 1 + θGK, which multiplies δ in the residual."""
        self.known = coupled(products, field.coefficients)
        """The part of the residual that does not depend on δ, past/a + GK u_old."""
        self.known += self.grid.forward(problem.past.reshape(self.old.shape) / divisors)
        self.velocities = {index: terms.velocity(index, problem.time) for index in terms.carried}

    def norm(self, rows: NDArray, inner: Callable[..., Any] = np.vdot) -> float:
        """Return the norm with each field in its unit. Pass `Grid.inner` for coefficients."""
        scaled = rows / self.units if len(rows) > 1 else rows  # the first field's unit is 1
        return sqrt(inner(scaled, scaled))

    def residual(self, increment: Array, modes: NDArray) -> tuple[NDArray, Any]:
        """Return the residual's coefficients, and μ at the nodes if a reaction needs it.

        `modes` are the coefficients of the increment.
        """
        terms, bulk = self.terms, self.grid.forward(self.bulk.value(self.old + increment))
        rows, mu = self._linear_part(modes, bulk, self.field.coefficients)
        rows += self.known
        if terms.reacting or terms.carried:
            u = self.old + self.stage * increment
            rates = {i: terms.reaction(i, u, mu, self.problem.time) for i in terms.reacting}
            self._subtract_driving(rows, rates, u)
        return rows, mu

    def jacobian(self, increment: Array, mu: Any) -> Jacobian:
        """Return the residual's derivative at an increment, given the μ that `residual` gave."""
        slopes, grid = self.bulk.slopes(self.old + increment), self.grid
        partials = self.reaction_slopes(increment, mu) if self.terms.reacting else {}

        def apply(modes: NDArray) -> NDArray:
            change = grid.inverse(modes)
            bulk = grid.forward(np.einsum("ij...,j...->i...", slopes, change))
            rows, change_of_mu = self._linear_part(modes, bulk, 0.0)
            rates, change = dict[int, Any](), self.stage * change
            for (i, j, by_mu), partial in partials.items():
                rates[i] = rates.get(i, 0.0) + partial * (change_of_mu if by_mu else change)[j]
            self._subtract_driving(rows, rates, change)
            return rows

        own = (slopes[i, i].sum() / increment[i].size for i in range(len(slopes)))
        means = self.typical_slopes(increment) if self.confinement else list(own)
        return Jacobian(apply, slopes, self.preconditioner(self.usable(means), partials))

    def reaction_slopes(self, increment: Array, mu: Any) -> dict[tuple[int, int, bool], Array]:
        """Return the derivatives of the reactions, by (reaction's field, field, whether by μ)."""
        terms, kinds = self.terms, (False, True) if self.terms.use_mu else (False,)
        return {
            (i, j, by_mu): terms.reaction_slope(
                i, self.old + self.stage * increment, mu, self.problem.time, j, by_mu
            )
            for i, j, by_mu in product(terms.reacting, range(len(increment)), kinds)
        }

    def typical_slopes(self, increment: Array) -> list[float]:
        """Return the mean of each field's own bulk slope, without the nodes near a singularity."""
        new = (self.old + increment).reshape(len(increment), -1)
        typical = self.confinement.typical(new) if self.confinement else new
        return [row.mean() for row in self.bulk.own_slopes(typical.reshape(increment.shape))]

    def relaxation(self, slopes: list[float]) -> float:
        """Return the greatest rate at which these slopes relax a mean, over the scheme's weight."""
        return max(0.0, *(self.gains[i, i].min() * slope for i, slope in enumerate(slopes)))

    def usable(self, slopes: list[float]) -> list[float]:
        """Return the mean slopes, raised where they would make the preconditioner indefinite."""
        if not self.is_symmetric or slopes[0] >= 0:
            return [max(slope, 0.0) for slope in slopes]
        return [max(slopes[0], self._least_slope)]

    @cached_property
    def _least_slope(self) -> float:
        """The most negative mean slope that a symmetric step's preconditioner may have."""
        diagonal, gain = self.symmetric_form
        return -_DEFINITE_FRACTION * diagonal.ravel()[1:].min() / gain

    @cached_property
    def symmetric_form(self) -> tuple[Array, float]:
        """The factors of δ and of the bulk term in a symmetric step's equation over k²."""
        gain = self.gains[0, 0].flat[1] / self.grid.eigenvalues.flat[1]
        return self.linear[0, 0] * self.grid.inverse_eigenvalues, gain

    def preconditioner(
        self, slopes: list[float], partials: dict[tuple[int, int, bool], Array]
    ) -> NDArray:
        """Return the inverse of each field's own part of the Jacobian, for uniform coefficients."""
        inverse = np.empty(self.known.shape, self.known.dtype if self.velocities else float)
        for i, (slope, weight) in enumerate(zip(slopes, self.problem.weights, strict=True)):
            factor: Any = self.linear[i, i] + self.gains[i, i] * slope
            if i in self.terms.reacting and partials:
                by_u, by_mu = (float(np.mean(partials.get((i, i, k), 0.0))) for k in (False, True))
                curvature = self.stage * self.field.stiffness[i, i] + slope
                factor += max(-by_mu, 0.0) / weight * curvature
                factor += max(-self.stage * by_u / weight, -0.5)
            if i in self.velocities:
                drift = self.grid.drift([entry.mean() for entry in self.velocities[i]])
                factor = factor + self.stage / weight * drift
            np.divide(1.0, factor, out=inverse[i])
        return inverse

    def _linear_part(self, modes: NDArray, bulk: NDArray, old: Any) -> tuple[NDArray, Any]:
        """Return (1 + θGK) δ + G bulk, and μ at the nodes if a reaction needs it."""
        rows = coupled(self.linear, modes)
        rows += coupled(self.gains, bulk)
        if not self.terms.use_mu:
            return rows, ()
        mu = coupled(self.field.stiffness, old + self.stage * modes) + bulk
        return rows, self.grid.inverse(mu)

    def _subtract_driving(self, rows: NDArray, rates: dict[int, Any], u: Array) -> None:
        """Subtract the reactions' `rates` and the advection of `u` from the residual, in place."""
        for index, velocity in self.velocities.items():
            outflow = self.grid.divergence([entry * u[index] for entry in velocity])
            rates[index] = rates.get(index, 0.0) - outflow
        for index, rate in rates.items():
            rows[index] -= self.grid.forward(rate) / self.problem.weights[index]
