"""A step with a reaction or a velocity. Its Jacobian is not symmetric, so Newton uses GMRES."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from math import isfinite

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.model.bounds import Bounds
from tfch_fem.parallel import SERIAL
from tfch_fem.solvers.anderson import enough
from tfch_fem.solvers.discretisation import StepProblem
from tfch_fem.spectral.driving_arrays import DrivingTerms
from tfch_fem.spectral.grid import Grid
from tfch_fem.spectral.system import Solution, System

_MAX_NEWTON, _RESTART, _MAX_CYCLES = 40, 60, 5


class DrivenStep:
    """k² times the `System`, with the mean's equation, less the terms over the scheme's weight."""

    def __init__(
        self, system: System, grid: Grid, terms: DrivingTerms, problem: StepProblem
    ) -> None:
        self._system, self._grid, self._terms, self._problem = system, grid, terms, problem
        self._stage = 1.0 if system.implicit else 0.5
        self._diagonal = grid.eigenvalues * system.diagonal
        self._diagonal.flat[0] = 1.0
        self._known = grid.eigenvalues * system.known
        self._known.flat[0] = problem.past.sum() / np.sqrt(problem.past.size) / problem.weight
        self._velocity = terms.velocity(problem.time)

    def solve(
        self, jump: Array, bounds: Bounds | None, tolerance: float, allowed: float, rounding: float
    ) -> Solution:
        """Solve from a guess of the jump, to `tolerance` times the jump's norm plus `allowed`."""
        accuracy = tolerance, allowed, rounding
        if bounds is None:
            return self._newton(jump, None, False, *accuracy)
        with suppress(StepFailure):
            solution = self._newton(jump, bounds, False, *accuracy)
            bounds.require_within_limits(self._system.old, solution[0], SERIAL)
            return solution
        return self._newton(jump, bounds, True, *accuracy)

    def _newton(
        self,
        unknown: Array,
        bounds: Bounds | None,
        rests_at_limits: bool,
        tolerance: float,
        allowed: float,
        rounding: float,
    ) -> Solution:
        """The unknown is the jump. At a node that rests, its excess stands for the force."""
        grid, old = self._grid, self._system.old
        limits = [limit - old for limit in bounds.limits(old)] if bounds and rests_at_limits else []
        counts: list[float] = []
        for newton_iterations in range(_MAX_NEWTON):
            jump, coefficients, resting = unknown, 0.0, None
            if limits:
                jump = unknown.clip(*limits)
                coefficients, resting = self._forces * grid.forward(unknown - jump), unknown != jump
            inverse, jacobian = self._linearised(jump, bounds, resting)
            residual = grid.inverse(inverse * (self._residual(jump) + coefficients))
            if not isfinite(error := float(np.linalg.norm(residual))):
                raise StepFailure("Newton's method met a value that is not finite")
            if newton_iterations == 0:
                allowed = enough(allowed, error)
            target = tolerance * float(np.linalg.norm(jump)) + allowed + rounding
            if error <= target:
                # The mean's own equation is then met far more closely.
                room = bounds.room(old + jump) if bounds else np.ones(1)
                return jump - residual.mean() / room.mean() * room, newton_iterations, len(counts)
            change, _ = gmres(
                LinearOperator((old.size, old.size), jacobian, dtype=float),
                -residual.ravel(),
                rtol=max(0.3 * target / error, 3e-3),
                restart=_RESTART,
                maxiter=_MAX_CYCLES,
                callback=counts.append,
                callback_type="pr_norm",
            )
            change = change.reshape(old.shape)
            if limits:  # a node that is set free starts from its limit, or it would cycle
                is_freed = (unknown - jump) * (unknown + change - jump) < 0
                unknown = np.where(is_freed, jump, unknown + change)
            elif share := bounds.share(old + jump, change, SERIAL) if bounds else 1.0:
                unknown = unknown + share * change
            else:
                raise StepFailure("φ has reached a bound of the potential")
        raise StepFailure(f"Newton's method did not converge in {_MAX_NEWTON} iterations")

    @cached_property
    def _forces(self) -> Array:
        """A force acts through μ. It is scaled to have about the effect of a jump at its node."""
        eigenvalues = self._grid.eigenvalues
        return eigenvalues * (self._diagonal.mean() / eigenvalues.mean())

    def _residual(self, jump: Array) -> Array:
        system, grid = self._system, self._grid
        phi = system.old + self._stage * jump
        supply = self._terms.reaction(phi, self._problem.time) - self._divergence(phi)
        bulk = system.gain * grid.eigenvalues * grid.forward(system.bulk(system.old + jump))
        linear = self._diagonal * grid.forward(jump) + self._known
        return linear + bulk - grid.forward(supply) / self._problem.weight

    def _linearised(
        self, jump: Array, bounds: Bounds | None, resting: Array | None
    ) -> tuple[Array, Callable[[Array], Array]]:
        """The preconditioner's factors, and the preconditioned Jacobian."""
        system, grid, share = self._system, self._grid, self._stage / self._problem.weight
        new = system.old + jump
        slope, gains = system.slope(new), system.gain * grid.eigenvalues
        rate = self._terms.reaction_slope(system.old + self._stage * jump, self._problem.time)
        usual = system.slope(bounds.typical(new)) if bounds else slope
        damping = -share * float(rate.mean())
        factors = self._diagonal + gains * max(float(usual.mean()), 0.0) + max(damping, -0.5)
        inverse = 1 / (factors + share * grid.drift([u.mean() for u in self._velocity]))

        def jacobian(flat: Array) -> Array:
            direction, forces = flat.reshape(new.shape), 0.0
            if resting is not None:
                forces = self._forces * grid.forward(resting * direction)
                direction = np.where(resting, 0.0, direction)
            supply = rate * direction - self._divergence(direction)
            image = self._diagonal * grid.forward(direction) - share * grid.forward(supply)
            image += gains * grid.forward(slope * direction) + forces
            return grid.inverse(inverse * image).ravel()

        return inverse, jacobian

    def _divergence(self, phi: Array) -> Array | float:
        return self._grid.divergence([u * phi for u in self._velocity]) if self._velocity else 0.0
