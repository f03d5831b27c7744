"""The nonlinear solver of a `SpectralStep`, preconditioned in transform space.

Under error control a step needs few digits, and Anderson mixing finds them soonest. An inexact
Newton method solves the steps of a fixed time grid, those with bounds or feedback, and any that
mixing gives up on. Its linear solver is conjugate gradients if the step is symmetric, and otherwise
GMRES.
"""

from collections.abc import Callable
from math import inf, isfinite, sqrt

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, gmres

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.model.potentials import DoubleWell
from tfch_fem.model.scales import Scale
from tfch_fem.model.system import System
from tfch_fem.spectral.quartic import quartic_residual
from tfch_fem.spectral.step import Jacobian, SpectralStep
from tfch_fem.time.eigenvalues.arnoldi import RESPONSE_ACCURACY, Response
from tfch_fem.time.fields.accuracy import enough, residual_for
from tfch_fem.time.nonlinear.anderson import (
    LINEAR_RANGE,
    ArrayMixture,
    FailureBudget,
    effort,
    solve_by_mixing,
)
from tfch_fem.time.nonlinear.solution import Solution

_FIXED_STEP_TOLERANCE = 1e-9  # of the increment; far below the error of the time step itself
# The rounding error, relative to the fields. All but a symmetric Newton solve stop at ten times it.
_RELATIVE_ROUNDING = 4e-16
# These limits are generous, since a step of a fixed time grid cannot be shortened if it fails.
_MAX_NEWTON, _MAX_CG, _RESTART, _MAX_CYCLES = 50, 500, 60, 5
# Newton iterations and GMRES cycles. They are few, since the confined fields' solver can take over.
_CONFINED_LIMITS = 12, 1
_QUARTIC_MIXING = 10, 30  # the depth and the most iterations, which are low for single precision
_AT_A_BOUND = "φ has reached a bound of the potential"


class StepSolver:
    """A solver of steps, to `tolerance` times the increment or else as error control needs."""

    def __init__(
        self,
        system: System,
        scales: list[Scale],
        size: int,
        tolerance: float | None,
        is_plain: bool,
    ) -> None:
        self._scales, self.tolerance, self._patience = scales, tolerance, FailureBudget()
        self._is_conserved = all(each.conserved for each in system.fields)
        self._has_rates = any(term.rated_fields for term in system.driving_terms)
        self._has_feedback, split = bool(system.feedbacks), system.split
        self._well = split if is_plain and type(split) is DoubleWell else None
        depth, self._limit = _QUARTIC_MIXING if self._well else effort(self._is_conserved)
        self._mixture = ArrayMixture(size, depth, np.float32 if self._well else np.float64)

    @np.errstate(all="ignore")  # a value that is not finite ends the solve
    def solve(self, step: SpectralStep) -> Solution:
        problem, guess = step.problem, step.guess
        target = 0.0 if self.tolerance else (problem.accuracy or 0.0) * sqrt(guess.size)
        margin = 1 if step.is_symmetric and not target else 10
        rounding = _RELATIVE_ROUNDING * step.norm(step.old) * margin
        if step.is_symmetric:  # conjugate gradients cannot change the mean
            guess = guess - (guess.sum() + problem.past.sum() / problem.weights[0]) / guess.size
            if step.confinement and not step.confinement.contain((step.old + guess).reshape(1, -1)):
                raise StepFailure(_AT_A_BOUND)
        if not target:
            return self._newton(step, guess, self.tolerance or _FIXED_STEP_TOLERANCE, 0.0, rounding)
        mixed, may_mix = None, not (step.confinement or self._has_feedback)
        if may_mix and self._well:
            mixed = self._mix_a_quartic(step, self._well, guess, target, rounding)
        elif may_mix or not self._is_conserved:
            slopes = step.typical_slopes(guess)
            target = residual_for(target, step.relaxation(slopes), rounding)
            mixed = self._mix(step, guess, slopes, target, rounding) if may_mix else None
        return mixed or self._newton(step, guess, 0.0, target / 3, rounding)

    def _mix(
        self, step: SpectralStep, guess: Array, slopes: list[float], target: float, rounding: float
    ) -> Solution | None:
        """Solve by Anderson mixing, or return None to leave the step to Newton's method.

        The first few failures in a row raise `StepFailure` instead, since a shorter step is
        cheaper.
        """
        grid, units, inverse = step.grid, step.units, step.preconditioner(step.usable(slopes), {})

        def residual(unknowns: Array, out: Array) -> None:
            increment = unknowns.reshape(guess.shape) * units
            rows, _ = step.residual(increment, grid.forward(increment))
            np.divide(grid.inverse(inverse * rows), units, out=out.reshape(guess.shape))

        ranges = (s.gap / unit for s, unit in zip(self._scales, units.flat, strict=True))
        reach = LINEAR_RANGE * min(ranges)
        start, bounds = (guess / units).ravel(), (target, rounding, reach)
        found, count = solve_by_mixing(self._mixture, residual, start, bounds, self._limit)
        if found is not None:
            self._patience.renew()
            return Solution(found.reshape(guess.shape) * units, None, count, count)
        if self._patience.spend():
            raise StepFailure("Anderson mixing did not converge")
        return None

    def _mix_a_quartic(
        self, step: SpectralStep, well: DoubleWell, guess: Array, target: float, rounding: float
    ) -> Solution | None:
        """Solve a double well's step by mixing in single precision, or return None on failure."""
        unit, zeros = (well.high - well.low) / 2, np.zeros(guess.size, np.float32)
        residual = quartic_residual(step, well, guess, zeros)
        bounds = target / unit, rounding / unit, 2 * LINEAR_RANGE
        found, count = solve_by_mixing(self._mixture, residual, zeros, bounds, self._limit)
        if found is None:
            return None
        return Solution(guess + unit * found.reshape(guess.shape).astype(float), None, count, count)

    def _newton(
        self, step: SpectralStep, guess: Array, tolerance: float, allowed: float, rounding: float
    ) -> Solution:
        """Reduce a guess's error to `tolerance` times the increment's norm, plus `allowed`.

        The error is estimated by the preconditioned residual, and need not fall below `rounding`.
        """
        grid, confinement, increment = step.grid, step.confinement, guess
        is_confined = confinement is not None
        modes, linear_iterations, jacobian = grid.forward(increment), 0, None
        max_iterations, cycles = _CONFINED_LIMITS if is_confined else (_MAX_NEWTON, _MAX_CYCLES)
        for iteration in range(max_iterations):
            rows, mu = step.residual(increment, modes)
            floor = tolerance * (size := step.norm(increment)) + rounding
            # The last preconditioner can tell that the solve is over, which saves a Jacobian.
            error = step.norm(jacobian.preconditioner * rows, grid.inner) if jacobian else inf
            if not (jacobian and error <= floor + allowed):
                jacobian = step.jacobian(increment, mu)
                error = step.norm(estimate := jacobian.preconditioner * rows, grid.inner)
            if not isfinite(error):
                raise StepFailure("Newton's method met a value that is not finite")
            allowed = allowed if iteration else enough(allowed, error)
            # An error below a field's own rounding may be large in another that takes its rate.
            is_due = self._has_rates and not iteration and error > 0
            if error <= (target := floor + allowed) and not is_due:
                increment = _fix_mean(step, increment, jacobian, rows)
                return Solution(increment, None, iteration, linear_iterations)
            if step.is_symmetric:
                # A linear solve closer than Newton's own quadratic error would be wasted.
                relative_error = 2 * error / self._scales[0].gap / sqrt(increment.size)
                attainable = min(0.03, error / (size + error) * min(0.1, 10 * relative_error))
                reduction = max(0.3 * target / error, attainable)
                change, nodal, count = _cg(step, jacobian, rows, estimate, reduction)
            else:
                reduction = max(0.3 * target / error if error > target else 0.0, 3e-3)
                change, count = _gmres(step, jacobian, -estimate, reduction, cycles, is_confined)
                nodal = grid.inverse(change)
            linear_iterations += count
            if confinement:
                u = (step.old + increment).reshape(len(increment), -1)
                if not (fraction := confinement.share(u, nodal.reshape(u.shape))):
                    raise StepFailure(_AT_A_BOUND)
                nodal, change = fraction * nodal, fraction * change
            increment, modes = increment + nodal, modes + change
        raise StepFailure(f"Newton's method did not converge in {max_iterations} iterations")


def rough_increment(step: SpectralStep) -> Array:
    """Return the increment after one step of the preconditioned iteration."""
    rows, jacobian = _at_the_guess(step)
    return step.guess - step.grid.inverse(jacobian.preconditioner * rows)


def response_of(step: SpectralStep) -> Response:
    """Return the map of a disturbance through the step, linearised about its first guess."""
    _, jacobian = _at_the_guess(step)

    def respond(disturbance: Array) -> Array:
        load = jacobian.preconditioner * step.grid.forward(disturbance.reshape(step.old.shape))
        found, _ = _gmres(step, jacobian, load, RESPONSE_ACCURACY, _MAX_CYCLES, must_converge=True)
        return step.grid.inverse(found).ravel()

    return respond


def _at_the_guess(step: SpectralStep) -> tuple[NDArray, Jacobian]:
    rows, mu = step.residual(step.guess, step.grid.forward(step.guess))
    return rows, step.jacobian(step.guess, mu)


def _fix_mean(step: SpectralStep, increment: Array, jacobian: Jacobian, rows: NDArray) -> Array:
    """Return the increment less the mean of its error, which is cheap to remove exactly."""
    if step.is_symmetric:
        return increment
    errors = (jacobian.preconditioner * rows).reshape(len(increment), -1)
    means = errors[:, :1].real / sqrt(increment[0].size)
    new = (step.old + increment).reshape(len(increment), -1)
    weights = step.confinement.room(new) if step.confinement else np.ones_like(new)
    shift = means / weights.mean(axis=1, keepdims=True) * weights
    return increment - shift.reshape(increment.shape)


def _gmres(
    step: SpectralStep,
    jacobian: Jacobian,
    load: NDArray,
    reduction: float,
    cycles: int,
    must_converge: bool,
) -> tuple[NDArray, int]:
    """Solve with the preconditioned Jacobian, and return the solution and the iteration count."""

    def apply(modes: NDArray) -> NDArray:
        return jacobian.preconditioner * jacobian.apply(modes)

    weights = np.sqrt(step.grid.multiplicity) / step.units
    return weighted_gmres(apply, load, weights, reduction, cycles, must_converge)


def weighted_gmres(
    apply: Callable[[NDArray], NDArray],
    load: NDArray,
    weights: Array,
    reduction: float,
    cycles: int,
    must_converge: bool,
) -> tuple[NDArray, int]:
    """Solve for some coefficients, and return them and the iteration count.

    The unknowns are the real and imaginary parts of the coefficients times their `weights`.
    """
    norms = list[float]()

    def flat(modes: NDArray) -> Array:
        return np.ascontiguousarray(modes * weights).ravel().view(float)

    def shaped(parts: Array) -> NDArray:
        return parts.view(load.dtype).reshape(load.shape) / weights

    right = flat(load)
    operator = LinearOperator(
        (right.size, right.size), lambda x: flat(apply(shaped(x))), dtype=float
    )
    options = {"restart": _RESTART, "maxiter": cycles, "callback_type": "pr_norm"}
    found, has_failed = gmres(operator, right, rtol=reduction, callback=norms.append, **options)
    if has_failed and must_converge:
        raise StepFailure("GMRES did not converge")
    return shaped(found), len(norms)


def _cg(
    step: SpectralStep, jacobian: Jacobian, rows: NDArray, estimate: NDArray, reduction: float
) -> tuple[NDArray, Array, int]:
    """Solve a symmetric step's Newton system by conjugate gradients.

    Return the update's coefficients, its nodal values, and the iteration count.

    The equations are divided by k² here. This takes little more than half of GMRES's time. SciPy's
    `cg` cannot take the half spectrum's weighted inner product, nor report that the step is not
    convex.
    """
    grid, (diagonal, gain) = step.grid, step.symmetric_form
    update, nodal_update = np.zeros(rows.shape[1:], rows.dtype), np.zeros(grid.shape)
    # The residual is weighted by each coefficient's multiplicity, so inner products are plain.
    (weights, inverse_weights), direction = grid.dual_weights, estimate[0]
    residual, slope = weights * rows[0], gain * jacobian.slopes[0, 0]
    # NumPy would convert these real factors in every product with complex coefficients.
    factors = diagonal, grid.multiplicity, inverse_weights * jacobian.preconditioner[0]
    diagonal, multiplicity, preconditioner = (each.astype(rows.dtype) for each in factors)
    direction.flat[0] = 0.0
    product = np.vdot(residual, direction).real
    target = reduction**2 * product
    for iteration in range(1, _MAX_CG + 1):
        image = grid.forward(slope * (nodal_direction := grid.inverse(direction)))
        image += diagonal * direction
        image *= multiplicity
        if (curvature := np.vdot(direction, image).real) < 0:
            raise StepFailure("the step is too long for its implicit problem to be convex")
        length = product / curvature
        update -= length * direction
        nodal_update -= length * nodal_direction  # cheaper than transforming the update
        residual -= length * image
        smoothed = preconditioner * residual
        previous, product = product, np.vdot(residual, smoothed).real
        if not product > target:
            return update[None], nodal_update[None], iteration
        direction *= product / previous
        direction += smoothed
    return update[None], nodal_update[None], _MAX_CG
