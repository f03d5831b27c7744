"""Carries a pattern that fades far below the tolerance, so that it returns on time after a quench.

Without memory, a disturbance of a uniform state decays exponentially, and an anneal soon takes it
below the solver's errors and then below rounding. Those would seed the growth after a quench, far
too early or not at all. But a faint pattern v obeys the linearised equation v′ = Jv, so a step is

    vⁿ = exp(τJ) vⁿ⁻¹,

with J taken at the step's midpoint. The exponential is evaluated in the shift-and-invert Krylov
space of the pattern itself (van den Eshof and Hochbruck, 2006). That space ends as soon as it holds
the pattern's course, which keeps errors out of the modes that grow faster. The fields keep the
pattern's shape at the least size that they can show, and one number says how much fainter it is.
"""

from dataclasses import dataclass, replace
from math import exp, inf, log, sqrt
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.parallel import extremes
from tfch_fem.time.eigenvalues.arnoldi import RESPONSE_ACCURACY, arnoldi
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.fields.growth_bounds import growth_bounds
from tfch_fem.time.integration.attempts import Attempt, PendingStep
from tfch_fem.time.integration.integrator import Correction, Integrator
from tfch_fem.time.integration.parts import Limiter

# The sizes here are root mean squares of the pattern, as fractions of the fields' ranges. A pattern
# is taken over once it is below `_FAINT`, and has fallen to `_FADED` of its peak. One that was
# given faint, and has not faded, is left to the scheme.
_FAINT = 1e-5
_FADED = 1e-3
# It is handed back at this size, up to which the linearised equation holds.
_LINEAR_SIZE = 1e-3
# Near a bound, it holds only up to this fraction of the distance from that bound.
_NEAR_A_BOUND = 0.01
# The fields show no smaller a pattern, also relative to their size. Seven digits remain for its
# shape.
_LEAST_SHOWN = 1e-9
# A force or a pattern below this fraction of its scale is only rounding.
_AT_REST = 1e-13
# The error in the pattern's rate at which the Krylov space ends. Decay must purify the pattern well
# below the level at which growth would take up an impurity.
_IN_DECAY, _IN_GROWTH = 1e-4, 1e-2
# The Krylov space has at most so many vectors, each of which costs a linear solve.
_SOLVES = 20
# No step lets the pattern grow so many times by itself, so a reaction must have made a new one.
_FORCED = 100.0
# An anneal gets at least so many steps, which damp a wave that they do not resolve down to
# rounding.
_ANNEAL_STEPS = 64
# A carried step is at most these fractions of the time so far and of the run. No error estimate
# sees J change, so its value at the midpoint must be able to stand for the whole step.
_TIME_FRACTION, _RUN_FRACTION = 1 / 4, 1 / 64


@dataclass(frozen=True)
class _Faint:
    """The state of the faint pattern, which is saved with the run."""

    peak: float = 0.0
    """The greatest size that the pattern has had."""
    rests: list[float | None] | None = None
    """The equilibrium to which each field's mean fades, or None for a mean that the steps move.

    The list itself is None unless the pattern is being carried.
    """
    debt: float = 0.0
    """The logarithm of the factor by which the fields overstate the pattern."""
    rate: float = 0.0
    """The pattern's rate of growth in the last step."""


def may_fade_and_return(problem: FieldProblem) -> bool:
    """Return whether a pattern could fade and then grow again, in a way that can be carried.

    The fields must have no memory, and be moved only by an energy and by reactions, of which at
    least one changes in time.
    """
    system = problem.system
    only_react = all(
        t.reacts and t.uses & {"x", "u", "grad", "rate"} == {"u"} for t in system.driving_terms
    )
    is_free = only_react and not (system.has_dirichlet_conditions or system.other_energies)
    is_free = is_free and not system.auxiliaries
    rules = [rule for rule in system.rules if "t" in rule.uses]
    return bool(is_free and not problem.kernels.has_memory and problem.forcing and rules)


class FaintPatternCarrier(Limiter[FieldProblem], Correction[FieldProblem]):
    """A correction that replaces a faint pattern's increment by that of the linearised equation."""

    key, state = "faint_pattern", _Faint()
    _proposed = _Faint()
    """The state after the pending step."""
    _is_annealing: bool | None = None
    """Whether the energy is convex at the present fields, or None until an attempt needs that."""

    def constrained(self, attempt: Attempt) -> Attempt:
        """Keep to strongly damping formulas in an anneal, so that errors fade with short waves."""
        if attempt.control and self._is_annealing is None:
            discretisation = self.problem.discretisation
            bounds = growth_bounds(discretisation, discretisation.values())
            self._is_annealing = bounds is not None and not any(bounds)
        attempt.scheme.keep_damping(bool(attempt.control and self._is_annealing))
        return attempt

    def corrected(self, integrator: Integrator, step: PendingStep) -> PendingStep:
        discretisation = self.problem.discretisation
        u, change = discretisation.values(), step.trial.increment.reshape(discretisation.shape)
        faint = self.state if self.state.rests else self._begun(u, u + change)
        self._proposed = _Faint(faint.peak)
        if not faint.rests or self._is_forced(u, change):
            return step
        forces = self._forces(self._base(u, faint.rests))
        if any(high - low > _AT_REST for low, high in forces):  # the energy makes a pattern itself
            return step
        pairs = zip(faint.rests, forces, strict=True)
        rests = [rest if abs(force) < _AT_REST else None for rest, (force, _) in pairs]
        pattern = u - self._base(u, rests)
        if not 0 < (size := self._size(pattern)) < _LINEAR_SIZE:
            return step
        base, inside = self._base(u + change, rests), discretisation.confinement
        if inside and not inside.contain(base + pattern / _NEAR_A_BOUND):
            return step
        shape, growth = self._evolved(pattern, rests, base, step.t, step.dt)
        least = _LEAST_SHOWN * max(1.0, self._size(base))
        true = log(size) - faint.debt + growth
        shown = min(max(true, log(min(least, size))), 0.0)
        self._proposed = _Faint(faint.peak, rests, max(shown - true, 0.0), growth / step.dt)
        change = base + exp(shown) / self._size(shape) * shape - u
        trial = replace(step.trial, increment=change.ravel())
        return replace(step, trial=trial, is_linearised=True)

    def longest(self, step: PendingStep) -> float:
        faint, forcing, end = self._proposed, self.problem.forcing, step.run_end
        if faint.rests:
            longest = min(_TIME_FRACTION * step.t or inf, _RUN_FRACTION * end)
            of_growth = max(1.0, faint.debt / 2) / faint.rate if faint.rate > 0 else inf
            return min(longest, of_growth)
        if forcing and self._is_annealing:
            return min(forcing.next_switch(step.t, end), end) / _ANNEAL_STEPS
        return inf

    def commit(self, step: PendingStep) -> None:
        peak = max(self._proposed.peak, self._spread(self.problem.discretisation.after(step.trial)))
        self.state, self._is_annealing = replace(self._proposed, peak=peak), None

    def after_edit(self, t: float) -> None:
        self.state, self._is_annealing = _Faint(self.state.peak), None

    def _begun(self, old: Array, new: Array) -> _Faint:
        """Return a state that carries the pattern if it has faded far, and goes on fading."""
        if not self._spread(old) < _FAINT:
            return self.state
        rests: list[float | None] = [None] * len(old)
        discretisation = self.problem.discretisation
        base, peak = self._base(old, rests), self.state.peak
        landscape, fields = discretisation.landscape, enumerate(discretisation.system.fields)
        relaxing = [i for i, field in fields if not (field.conserved or field.terms)]
        equilibrium = base.copy()
        with np.errstate(all="ignore"):
            for i in relaxing * 4:  # Newton's method, one field at a time
                slope = landscape.gradients(*equilibrium)[i]
                curvature = landscape.curvatures(*equilibrium)[i]
                equilibrium[i] -= self._mean(slope) / np.float64(self._mean(curvature))
        for i in relaxing:
            distance = abs(self._mean(equilibrium[i] - base[i])) / discretisation.scales[i].gap
            peak = max(peak, distance) if distance < 1 else peak
            rests[i] = self._mean(equilibrium[i]) if distance < _LINEAR_SIZE else None
        before, after = (self._size(u - self._base(u, rests)) for u in (old, new))
        is_faint = before < max(min(_FAINT, _FADED * peak), 10 * _LEAST_SHOWN)
        has_a_shape = before > _AT_REST * self._size(base)
        return _Faint(peak, rests if is_faint and has_a_shape and after < before else None)

    def _evolved(
        self, pattern: Array, rests: list[float | None], base: Array, t: float, dt: float
    ) -> tuple[Array, float]:
        """Return the pattern's shape after the step, and the logarithm of its growth."""
        discretisation = self.problem.discretisation
        kernels, bounds = self.problem.kernels, growth_bounds(discretisation, base) or ()
        pairs = zip(kernels, bounds, strict=False)
        rates = [*(kernel.rate(sigma) for kernel, sigma in pairs), self.state.rate, 0.0]
        weight = 3 * (1 / dt + max(rates))  # beyond every pole
        sizes = np.array([scale.size for scale in discretisation.scales])
        symbols = [kernel.symbol(weight) for kernel in kernels]
        respond = discretisation.rates.response(base, t + dt / 2, symbols, sizes)
        without_means = [None if rest is None else 0.0 for rest in rests]

        def response(disturbance: Array) -> Array:
            image = respond(disturbance).reshape(discretisation.shape)
            return (image - self._base(image, without_means)).ravel()

        units, found = np.repeat(sizes, discretisation.shape[1]), None
        start = (pattern - self._base(pattern, without_means)).ravel() / units
        for basis, hessenberg in arnoldi(response, start, units, discretisation.comm, _SOLVES):
            gains, modes = np.linalg.eig(hessenberg[:-1])
            gains = np.where(gains.real > RESPONSE_ACCURACY, gains, RESPONSE_ACCURACY)  # too stiff
            exponents = weight * dt * (1 - 1 / gains)
            shift = float(exponents.real.max())
            modal = np.linalg.pinv(modes)[:, 0] * np.exp(exponents - shift)
            length = float(np.linalg.norm(weights := (modes @ modal).real))
            found = (weights @ basis * units).reshape(discretisation.shape), shift + log(length)
            error = weight * dt * hessenberg[-1, -1] * abs(modes[-1] @ (modal / gains**2)) / length
            allowed = _IN_GROWTH if found[1] > 0 else _IN_DECAY
            if error < allowed * max(abs(found[1]), dt / (t + dt)):
                break
        if not found:
            raise StepFailure("the linearised step of a faint pattern is not finite")
        return found

    def _base(self, u: Array, rests: list[float | None]) -> Array:
        """Return the uniform fields from which the pattern is measured."""
        means = [self._mean(v) if rest is None else rest for v, rest in zip(u, rests, strict=True)]
        return np.repeat(means, u.shape[1]).reshape(u.shape)

    def _is_forced(self, u: Array, change: Array) -> bool:
        """Return whether a reaction has made a pattern of its own in the solved step."""
        if not self.problem.system.is_driven:
            return False
        return self._spread(change) > _FORCED * self._spread(u) + _AT_REST * self._size(u)

    def _spread(self, u: Array) -> float:
        """Return the size of the fields' distance from their means."""
        return self._size(u - self._base(u, [None] * len(u)))

    def _forces(self, base: Array) -> list[tuple[float, float]]:
        """Return the extremes of the energy's derivative by each field, in that field's scale."""
        discretisation = self.problem.discretisation
        if discretisation.system.interface:
            return [(0.0, 0.0)]
        units = (scale.curvature * scale.gap or 1.0 for scale in discretisation.scales)
        pairs = zip(discretisation.landscape.gradients(*base), units, strict=True)
        return [extremes(discretisation.comm, np.asarray(slope) / unit) for slope, unit in pairs]

    def _mean(self, values: Any) -> float:
        discretisation = self.problem.discretisation
        return discretisation.mean(values + np.zeros(discretisation.shape[1]))

    def _size(self, rows: Array) -> float:
        ranges = np.array([[scale.gap] for scale in self.problem.discretisation.scales])
        return sqrt(self.problem.discretisation.mean_squares(rows / ranges).sum())
