"""The further Helmholtz solve of a field whose energy has a term β(Δu)²/2.

In the notation of preconditioner.py, let b be the implicit part of β, and x an eigenvalue of B⁻¹K.
The step's symbol is then 1 + δx(c + ex + bx²), or 1 + δ(c + ex + bx²) if the field is not
conserved. It is replaced by 1 + γx times the symbol of a plain field that has b/γ for its e. That
is, the plain block is solved for z = u − γw, where the Laplacian w is one more unknown. With the
residual r of Bw + Ku = 0, the errors in w and u then follow from that in z:

    (B + γK) w = r − Kz,    u = z + γw.

No matrix is applied twice, so inexact cycles do no more harm on a fine mesh than on a coarse one.

At a Dirichlet node of u, z is 0. A change of w there spreads over a layer of thickness √γ, so it is
the load divided by that layer's mass.
"""

from collections.abc import Sequence
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.operators import Operators
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.compiled.library import aligned_rows
from tfch_fem.fem.multigrid.cycle import Helmholtz
from tfch_fem.model.laplacian_landscape import FourthOrder
from tfch_fem.model.mixed_laplacians import LaplacianField, MomentField, places_of

# Further cycles for the eigenvalue estimate, whose elimination of w amplifies a cycle's roughness.
_REFINEMENTS = 3


class LaplacianFactor:
    """The solve with B + γK for one field. Its arrays are in the operators' ordering."""

    def __init__(
        self,
        operators: Operators,
        order: FourthOrder,
        is_conserved: bool,
        dirichlet: NDArray[np.bool_] | None,
    ) -> None:
        self._operators, self.order, self._is_conserved = operators, order, is_conserved
        self._cycle = Helmholtz(operators.hierarchy.levels, dirichlet)
        self._load, self._work = aligned_rows(2, operators.mass.rows)
        self._nodes = None if dirichlet is None else np.flatnonzero(dirichlet)
        if dirichlet is not None:
            finest = operators.hierarchy.finest
            diagonals = (
                each.getDiagonal().array for each in (finest.grid.mass, finest.stiffness())
            )
            self._diagonals = [operators.ordering.apply(each)[dirichlet] for each in diagonals]

    def update(self, delta: float, e: float, mean_slope: float, fraction: float) -> float:
        """Choose γ so that the factors are as alike as they can be, and return the plain block's e.

        `fraction` is the implicit part of the energy's terms.
        """
        b, c, delta = fraction * self.order.beta, max(mean_slope, 0.0), max(delta, 1e-100)
        if self._is_conserved:
            e = max(e, (b * b / delta) ** (1 / 3), sqrt(b * c))
        else:
            e = max(e, sqrt(b * (c + 1 / delta)))
        self.gamma = gamma = b / e
        self._cycle.update(gamma)
        x = self.order.forms_waves * self.order.wavenumber**2 / 2
        plain = 1 + delta * (x if self._is_conserved else 1.0) * (c + e * x)
        self.stiffness = plain * (1 + gamma * x) - 1
        """The preconditioner's symbol for the pattern's own waves, less the time derivative's 1."""
        return e

    def solve(self, u: Array, w: Array, known: Array | None, x: Array) -> Array:
        """Turn `x` from the error in z into that in u, and return the error in w.

        The residual r is Bw + Ku plus any `known` loads. The next call overwrites the result.
        """
        operators, load, error = self._operators, self._load, self._work
        operators.mass.multiply(w, load, offset=known)
        operators.stiffness.multiply(np.subtract(u, x, out=error), load, offset=load)
        self._cycle.solve(load, error)
        x += self.gamma * error
        if (nodes := self._nodes) is not None:
            load -= operators.stiffness.multiply(error, None, self.gamma)
            load -= operators.mass.multiply(error)
            mass, stiffness = self._diagonals
            error[nodes] = load[nodes] / np.sqrt(mass * (mass + self.gamma * stiffness))
        return error

    def smoothed(self, z: Array) -> Array:
        """Return (B + γK)⁻¹Bz, which is u if the equation for w is met."""
        mass, stiffness, u = self._operators.mass, self._operators.stiffness, np.empty_like(z)
        self._cycle.solve(mass.multiply(z), u)
        for _ in range(_REFINEMENTS if len(self._cycle.used) > 1 else 0):
            load = stiffness.multiply(u, None, -self.gamma, mass.multiply(z - u))
            self._cycle.solve(load, self._work)
            u += self._work
        return u


class JointLaplacians:
    """The Laplacians' rows of the block system. A model may have none.

    Like all auxiliary fields' rows they are in Firedrake's order. A moment m keeps its own
    correction, to which β times that of its Laplacian is added.
    """

    def __init__(self, terms: AssembledTerms, factors: Sequence[LaplacianFactor | None]) -> None:
        system, self._terms = terms.weak.system, terms
        self._factors = {i: factor for i, factor in enumerate(factors) if factor}
        self._rows, self._moments = (
            {i: place - len(factors) for i, place in places_of(system, kind).items()}
            for kind in (LaplacianField, MomentField)
        )
        self.are_all = len(self._factors) == len(terms.weak.auxiliary.new)
        """Whether there is no other auxiliary field."""

    def pose(self, old: Array, field_units: Sequence[float], units: Array) -> None:
        """Take the residuals at the old fields, and amend the auxiliary fields' `units`."""
        if not (self._factors and self._terms.auxiliary):
            return
        residuals, ordering = (
            self._terms.auxiliary.joint_residuals(old),
            self._terms.operators.ordering,
        )
        self._known = {i: ordering.apply(residuals[self._rows[i]]) for i in self._factors}
        for i, factor in self._factors.items():
            units[self._rows[i]] = field_units[i] / factor.gamma
            if i in self._moments:
                units[self._moments[i]] = factor.order.beta * units[self._rows[i]]

    def solve(self, rows: Array, out: Array, first: int, is_linear: bool) -> None:
        """Complete P⁻¹F in `out`, where the auxiliary fields begin at the row `first`."""
        for i, factor in self._factors.items():
            permutation, row = self._terms.operators.permutation, first + self._rows[i]
            known = None if is_linear else self._known[i]
            error = factor.solve(rows[i], permutation.apply(rows[row]), known, out[i])
            permutation.undo(error, out[row])
            if i in self._moments:
                out[first + self._moments[i]] += factor.order.beta * out[row]
