"""A step's equations at the grid's nodes, in the form that time/nonlinear/confined_newton.py needs.

Near a logarithm's edge or on an obstacle, the Jacobian's coefficients vary by decades, so no
diagonal matrix in transform space can precondition it. The same Jacobian by finite differences can,
since their Laplacian is within a factor of π²/4 of the spectral one (Orszag, J. Comput. Phys. 37,
1980). GMRES solves the spectral system with that preconditioner.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.model.terms.term import Pair
from tfch_fem.spectral.differences import Differences
from tfch_fem.spectral.field import coupled
from tfch_fem.spectral.step import SpectralStep
from tfch_fem.time.nonlinear.confined_newton import Amendments, Linearised

# With this preconditioner GMRES should need far fewer iterations, so more would not rescue a step.
_RESTART, _MAX_CYCLES = 50, 4
# At this ratio of a node's flux to its time derivative, rounding leaves six digits of the latter.
_STIFF_FLUX_RATIO = 1e10


class NodalStep:
    """The `Equations` of one step. The unknowns at a node are the fields and then their μ."""

    def __init__(
        self, step: SpectralStep, differences: Differences, mobilities: Mapping[Pair, Any]
    ) -> None:
        """The `mobilities` are numbers."""
        system, problem, self._step = step.field.system, step.problem, step
        self._differences, self._grid, self._stage = differences, step.grid, step.stage
        self._count = count = len(step.old)
        self._old, self._weights = step.old.reshape(count, -1), np.array(problem.weights)[:, None]
        self._conserved = [i for i, each in enumerate(system.fields) if each.conserved]
        self.dirichlet_values = self.dirichlet_potentials = np.zeros(self._old.shape, dtype=bool)
        # The Jacobian's constant terms: the factors of −Δ along each axis, and of the identity.
        dimension = len(step.grid.shape)
        self._spatial, self._local = np.zeros((dimension, 2 * count, 2 * count)), np.eye(2 * count)
        for (i, j), mobility in mobilities.items():
            table = self._spatial if system.fields[i].conserved else self._local
            table[..., i, count + j] = mobility / problem.weights[i]
        for (i, j), kappa in system.stiffness.items():
            along_axes = np.diagonal(kappa) if np.ndim(kappa) else kappa
            self._spatial[:, count + i, j] = -self._stage * along_axes

    def defined_fraction(self, u: Array, change: Array) -> float:
        return 1.0

    def second(self, u: Array, mu: Array) -> Array:
        at = self._stage * u + (1 - self._stage) * self._old
        return mu - self._gradient_terms(at) - self._flat(self._step.bulk.value(self._shaped(u)))

    def linearise(self, u: Array, mu: Array) -> Linearised:
        step, count, fields = self._step, self._count, np.arange(self._count)
        at = self._old + self._stage * (u - self._old)
        first = u - self._old + step.problem.past / self._weights + self._transport(at, mu)
        first += self._local[:count, count:] @ mu
        self._nodal = nodal = np.repeat(self._local[..., None], u.shape[1], axis=2)
        nodal[count:, :count] = -self._step.bulk.slopes(self._shaped(u)).reshape(count, count, -1)
        supplies = np.zeros(count)
        for i in step.terms.reacting:
            rate = step.terms.reaction(i, self._shaped(at), self._shaped(mu), step.problem.time)
            first[i] -= rate.ravel() / self._weights[i]
            supplies[i] = rate.sum()
        slopes = step.reaction_slopes(self._shaped(u - self._old), self._shaped(mu))
        for (i, j, by_mu), slope in slopes.items():
            factor = (1.0 if by_mu else self._stage) / self._weights[i]
            nodal[i, j + by_mu * count] -= factor * slope.ravel()
        whole = nodal + np.tensordot(self._differences.diagonals, self._spatial, 1)[..., None]
        return Linearised(
            first, supplies, whole[fields, fields + count], -whole[fields + count, fields]
        )

    def prepare(self, amendments: Amendments, reduction: float) -> None:
        self._reduction, self._added_mobility = reduction, amendments.mobility
        self._rows, self._sizes = amendments.amend(self._nodal, 1.0)
        matrix = self._differences.matrix(self._spatial, self._nodal)
        rows, columns = (sparse.diags_array(each.T.ravel()) for each in (self._rows, self._sizes))
        self._inverse = self._differences.approximate_inverse(rows @ matrix @ columns)

    def solve(self, first: Array, second: Array) -> tuple[Array, Array, int]:
        count, size, norms = self._count, self._sizes.size, list[float]()

        def preconditioned(rows: Array) -> Array:
            return self._inverse((self._rows * rows).T.ravel())

        def unscaled(flat: Array) -> Array:
            return flat.reshape(-1, 2 * count).T * self._sizes

        def jacobian(flat: Array) -> Array:
            return preconditioned(self._product(unscaled(flat)))

        solution, has_failed = gmres(
            LinearOperator((size, size), jacobian, dtype=float),
            preconditioned(np.r_[first, second]),
            rtol=self._reduction,
            restart=_RESTART,
            maxiter=_MAX_CYCLES,
            callback=norms.append,
            callback_type="pr_norm",
        )
        if has_failed and not norms[-1] < 100 * self._reduction:
            raise StepFailure("GMRES did not converge")
        change = unscaled(solution)
        self._balance_the_means(change, first)
        return change[:count], change[count:], len(norms)

    def _product(self, change: Array) -> Array:
        """Return the Jacobian's product with a change of the fields and of their μ."""
        count, rows = self._count, np.einsum("ijn,jn->in", self._nodal, change)
        rows[:count] += self._transport(self._stage * change[:count], change[count:])
        rows[count:] -= self._stage * self._gradient_terms(change[:count])
        return rows

    def _balance_the_means(self, change: Array, first: Array) -> None:
        """Correct the update by a uniform change of μ, in each field that is stiff at every node.

        In such a field the fluxes outweigh the time derivative by so much that rounding hides the
        equation for the mass.
        """
        for i in self._conserved:
            mu = self._count + i
            stiffness = -self._nodal[mu, i]
            transport = self._differences.diagonals.sum() * self._spatial[0, i, mu]
            if transport * stiffness.min() > _STIFF_FLUX_RATIO:
                row = self._nodal[i].copy()
                row[mu] -= self._added_mobility[i]
                defect = np.mean(first[i] - np.einsum("jn,jn->n", row, change))
                rise = defect / np.mean(row[i] / stiffness + row[mu])
                change[i] += rise / stiffness
                change[mu] += rise

    def _transport(self, u: Array, mu: Array) -> Array:
        """Return the fields' outflow by diffusion and by advection, over the scheme's weight."""
        grid, gains = self._grid, self._spatial[0, : self._count, self._count :]
        modes = grid.forward(self._shaped(gains @ (mu - mu.mean(axis=1, keepdims=True))))
        outflow = self._flat(grid.inverse(grid.eigenvalues * modes))
        for i, velocity in self._step.velocities.items():
            fluxes = [entry * self._shaped(u)[i] for entry in velocity]
            outflow[i] += grid.divergence(fluxes).ravel() / self._weights[i]
        return outflow

    def _gradient_terms(self, u: Array) -> Array:
        """Return −∇·κ∇u at the nodes."""
        modes = coupled(self._step.field.stiffness, self._grid.forward(self._shaped(u)))
        return self._flat(self._grid.inverse(modes))

    def _shaped(self, values: Array) -> Array:
        return values.reshape(self._step.old.shape)

    def _flat(self, values: Any) -> Array:
        return values.reshape(self._old.shape)
