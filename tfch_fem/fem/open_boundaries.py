"""Dirichlet conditions on conserved fields that have no gradient energy.

Such a field's equation is of second order, so its value is its only boundary condition, and mass
flows through that boundary. The mixed form gets this by a second Dirichlet condition there,

    μᵢ = ∂F/∂uᵢ.

If that depends on a field which is free at the boundary, a step is solved repeatedly until the two
agree. That iteration is accelerated by Anderson's method (Walker and Ni, SIAM J. Numer. Anal. 49,
2011).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.assembly.dirichlet import DirichletNodes
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.domain.nodes import values_in
from tfch_fem.fem.nonlinear.newton import Guess
from tfch_fem.model.landscape import Landscape
from tfch_fem.time.nonlinear.solution import Solution

_MAX_SOLVES = 30  # of one step; Anderson's method needs about five if the coupling is strong
# Without error control, the mismatch must fall to the sum of these fractions of the increment and
# of the fields. The first is below Newton's tolerance, and the second is safely above rounding.
_FIXED_GRID_TOLERANCE = 1e-7
_FIELD_ROUNDING = 1e-12


class OpenBoundaries:
    """Imposes μ = ∂F/∂u at the nodes of such boundaries.

    Arrays are indexed [field, node], and all ranks make each call.
    """

    def __init__(self, terms: AssembledTerms, landscape: Landscape) -> None:
        self._weak = weak = terms.weak
        self._landscape, self._total = landscape, terms.operators.total
        given = DirichletNodes(weak, weak.driving.dirichlet_potentials, "boundary_potential")
        is_open = np.array([[bool(field.open_values)] for field in weak.system.fields])
        self._mask = terms.dirichlet_values.mask & is_open & ~given.mask
        self._u, self._slopes = terms.bulk.u, None
        if terms.auxiliary:  # the landscape takes them as 0
            parts = weak.energy.gradients(weak.at_stage(self._u))
            inside = [e for e in parts if e.measure.measure.integral_type() == "cell"]
            self._slopes = [
                sum(
                    e.value for e in inside if e.field == i and is_open[i] and not e.value.ufl_shape
                )
                for i in range(len(is_open))
            ]

    def impose(self, mu: Array, increment: Array) -> None:
        """Write into `mu` its boundary values for a step with this increment."""
        mu[self._mask] = self._potentials(increment)

    def solve(self, solve: Callable[[Guess], Solution], guess: Guess) -> Solution:
        """Solve the step with `solve`, and find the boundary's μ by Anderson's method."""
        solution, tried, mismatches = solve(guess), [], []
        # A mismatch of μ counts as the change of its own field that would remove it.
        fields = self._weak.old.read() + solution.increment
        stiffness = np.abs(self._at_nodes(self._landscape.curvatures(*fields)))
        floors = np.array([[scale.curvature or 1.0] for scale in self._weak.scales])
        units = np.array(guess.units)[:, None]
        weights = 1 / (np.maximum(stiffness, floors) * units)[self._mask]
        rounding = _FIELD_ROUNDING * np.abs(fields)
        sizes = _FIXED_GRID_TOLERANCE * np.abs(solution.increment) + rounding
        allowed = guess.accuracy or self._largest(sizes / units)
        for _ in range(_MAX_SOLVES):
            tried.append(wanted := self._potentials(solution.increment))
            mismatches.append(weights * (wanted - guess.mu[self._mask]))
            if self._largest(mismatches[-1]) <= allowed:
                return solution
            mu = solution.mu.copy()
            mu[self._mask] = self._mixed(np.array(tried), np.array(mismatches))
            guess = replace(guess, increment=solution.increment, mu=mu)
            solution = solution.followed_by(solve(guess))
        raise StepFailure("the potential at a boundary_value does not settle with the other fields")

    def _potentials(self, increment: Array) -> Array:
        """Return ∂F/∂u at the boundary's nodes, at the stage of a step with this increment."""
        weak = self._weak
        if self._slopes is not None:
            self._u.write(weak.old.read() + increment)
            return self._at_nodes([values_in(weak.space, s) for s in self._slopes])[self._mask]
        at_stage = weak.old.read() + weak.implicit_fraction * increment
        return self._at_nodes(self._landscape.gradients(*at_stage))[self._mask]

    def _mixed(self, values: Array, mismatches: Array) -> Array:
        """Return the affine combination of the `values` whose combined mismatch is least."""
        if len(values) == 1:
            return values[0]
        changes = mismatches[:-1] - mismatches[-1]
        sums = self._total(np.r_[changes, mismatches[-1:]].dot(changes.T).ravel())
        gram, right = np.split(sums.reshape(len(values), -1), [len(changes)])
        coefficients = np.linalg.lstsq(gram, -right[0], rcond=1e-14)[0]
        return values[-1] + coefficients @ (values[:-1] - values[-1])

    def _at_nodes(self, rows: list[Array]) -> Array:
        return np.array([np.broadcast_to(row, self._mask[0].shape) for row in rows])

    def _largest(self, values: Array) -> float:
        return float(np.max(self._weak.space.comm.allgather(np.abs(values).max(initial=0.0))))
