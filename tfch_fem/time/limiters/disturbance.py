"""Keeps a step from passing over a small growing mode that no energy accounts for.

Reactions, boundary fluxes, advection and a user's own form can all make a mode grow. So a
disturbance is now and then carried through the linearised step, and the fastest growth that it
shows limits the step.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.time.eigenvalues.arnoldi import Response
from tfch_fem.time.eigenvalues.growing_modes import BAND, fastest_mode
from tfch_fem.time.integration.attempts import INSTANT, Attempt, PendingStep
from tfch_fem.time.integration.problem import Problem
from tfch_fem.time.limiters import growth
from tfch_fem.time.limiters.growth import AT_REST, LONGEST_FIXED, MAX_WAIT, STALE

# The caps on the linear solves in a thorough search, and in a rough one while a pattern is busy.
# More would find modes that lie closer to the stable ones, at the cost of one solve each.
_SOLVES, _ROUGH_SOLVES = 16, 4
# The fields' units are rescaled, at most so many times, while their gains differ by more than this
# factor. A smaller imbalance leaves the solves' errors within the search's margin.
_BALANCINGS, _UNEVEN = 3, 10.0
# A mode that is faster than was sought is chased by so many searches, each with a greater weight.
_SHIFTS = 6
# A search costs as much as 2 to 20 steps. So after a change it is repeated only after so many
# steps, or after the second number while a pattern is busy.
_INTERVAL, _ROUGH_INTERVAL = 50, 250
# It is repeated sooner if its result limits the steps, since a stale rate then costs steps too.
_LIMITED_INTERVAL = 12
# It is also repeated after this fraction of the run, in case a few long steps cover all of that.
_RUN_FRACTION = 1 / 24


class LinearisedEquation(Protocol):
    """The interface by which `DisturbanceLimiter` sees an equation. Its methods are collective."""

    def has_interfaces(self) -> bool:
        """Return whether the fields form interfaces, whose motion leaves no disturbance small."""

    @property
    def is_linear(self) -> bool:
        """Whether the linearisation is known not to depend on the solution."""

    def units(self) -> Array:
        """Return a typical size for each field."""

    def owners(self) -> NDArray[np.int64]:
        """Return the index of each entry's field, or −1 for an entry with no time derivative."""

    def sizes(self, units: Array) -> Array:
        """Return the size of each entry of a disturbance in these units, or 0 if it is fixed."""

    def change(self, increment: Array) -> float:
        """Return the size of an increment, relative to the solution's range."""

    def inputs(self, time: float) -> float:
        """Return a number that changes with the linearisation, unless the solution is the cause."""

    def response(self, step: PendingStep, weight: float, units: Array) -> Response:
        """Return the implicit step linearised at the end of `step`.

        `weight` is the coefficient of the increment in the time derivative whose order is the
        highest on that step.
        """


@dataclass
class _ModeEstimate(growth.GrowthEstimate):
    will_grow: bool = False
    """Whether the run's first search found a mode that grows by its end, however slowly."""
    time: float = 0.0
    end: float = 0.0
    inputs: float = 0.0
    has_interfaces: bool = False
    """The time, the run's end, the inputs and the presence of interfaces at the last search."""
    is_carried: bool = False
    """Whether the last step was linearised. Its pattern has not grown from rounding errors."""


class DisturbanceLimiter(growth.GrowthLimiter):
    """A limiter that keeps each step within a fraction of the linearisation's growth time."""

    key, state = "disturbance", _ModeEstimate()

    def __init__(self, problem: Problem, equation: LinearisedEquation) -> None:
        super().__init__(problem)
        self._equation = equation

    def constrained(self, attempt: Attempt) -> Attempt:
        """Keep the order high while a mode is hidden, since a low one would speed it up.

        The error estimates, which usually choose the order, cannot see such a mode.
        """
        attempt.scheme.keep_growth_order(bool(attempt.control and self.state.is_hidden))
        return super().constrained(attempt)

    def longest(self, step: PendingStep) -> float:
        if (change := self._equation.change(step.trial.increment)) < AT_REST:
            return inf  # at rest, there is nothing to grow
        estimate = replace(self.state, is_carried=step.is_linearised)
        if self.state.is_carried and not step.is_linearised:
            estimate.waited = 0.0
        self._add_change(estimate, change, step.t)
        is_new = self._equation.inputs(step.end_time) != estimate.inputs
        if estimate.waited >= MAX_WAIT and not is_new:
            self.state = replace(estimate, is_hidden=False)
            return inf
        self._update(estimate, step, span := self._span(step, step.tolerance), change)
        return self._limit(estimate, span, step.dt, is_new or change > STALE)

    def longest_fixed(self, estimate: _ModeEstimate, step: PendingStep) -> float:
        if (change := self._equation.change(step.trial.increment)) >= AT_REST:
            self._update(estimate, step, LONGEST_FIXED, change)
        return estimate.longest(LONGEST_FIXED)

    def _update(
        self, estimate: _ModeEstimate, step: PendingStep, span: float, change: float
    ) -> None:
        """Add the step to the estimate, and search again if that is no longer valid."""
        equation, dt, time, end = self._equation, step.dt, step.end_time, step.run_end
        kernel, inputs = self.problem.kernels.highest(dt), equation.inputs(time)
        foresight = kernel.stretch(dt, BAND**2)  # a step that grows more leaves the band
        estimate.steps += 1
        estimate.moved += 0.0 if equation.is_linear else change
        if not estimate.valid_dt and end < inf:
            estimate.has_interfaces = equation.has_interfaces()
            if not estimate.has_interfaces:
                estimate.will_grow = bool(
                    self._search(step, BAND / kernel.scaled_time(end), _SOLVES)
                )
        is_rough = bool(estimate.has_interfaces) and self._is_brisk(step)
        is_new = inputs != estimate.inputs
        is_due = dt > estimate.valid_dt * (foresight if is_rough else 1.0)
        is_due |= is_new and self._meets_a_switch(step)
        if is_rough and estimate.moved > STALE:
            estimate.rate = 0.0
            is_due |= estimate.steps > _ROUGH_INTERVAL
        elif is_new or estimate.moved > STALE or end != estimate.end:
            is_limited = estimate.rate * dt > span / 2
            is_due |= estimate.steps > (_LIMITED_INTERVAL if is_limited else _INTERVAL)
            if is_new or not growth.is_busy(change, step):
                is_due |= abs(time - estimate.time) > _RUN_FRACTION * end and not is_rough
        if is_due:
            solves = _ROUGH_SOLVES if is_rough else _SOLVES
            sigma = self._search(step, kernel.symbol(span / dt) / BAND, solves)
            estimate.renew(kernel.rate(sigma), dt * foresight)
            estimate.time, estimate.end, estimate.inputs = time, end, inputs
            estimate.has_interfaces = estimate.has_interfaces or equation.has_interfaces()
        estimate.is_hidden = bool(estimate.rate or estimate.will_grow) and not is_rough

    def _search(self, step: PendingStep, weight: float, solves: int) -> float:
        """Return |σ| for the fastest mode that grows e-fold in the run, from about `weight` up.

        Among unlike kernels it is that of the highest order, and it errs on the large side.
        """
        comm, kernels, sigma = self.problem.comm, self.problem.kernels, 0.0
        kernel = kernels.highest(step.dt)
        for _ in range(_SHIFTS):
            ratio = BAND  # a step this long has no solution that can be found, so try a shorter
            with suppress(StepFailure):
                least = 1 / kernel.scaled_time(step.run_end) / weight
                edges = partial(kernels.neutral_angles, kernel, weight)
                ratio = fastest_mode(*self._balanced(step, weight), edges, least, comm, solves)
                sigma = ratio * weight or sigma
            if ratio <= 1:
                break
            weight *= 1.5 * ratio
        return sigma

    def _balanced(self, step: PendingStep, weight: float) -> tuple[Response, Array]:
        """Return the linearised step, and for each entry a unit in which no coupling is large.

        A large one would magnify the solves' errors until they passed for growth.
        """
        equation, units = self._equation, self._equation.units()
        response, owners = equation.response(step, weight, units), equation.owners()
        for _ in range(_BALANCINGS if len(units) > 1 else 0):
            sizes = equation.sizes(units)
            image = np.abs(response(sizes * np.random.default_rng(0).uniform(0, 2, len(sizes))))
            peaks = [image[owners == field].max(initial=0.0) for field in range(len(units))]
            gains = np.max(self.problem.comm.allgather(peaks), axis=0) / units
            if not gains.max() > _UNEVEN * max(gains.min(), 1.0):
                break
            units = units * gains.clip(min=1.0)
            response = equation.response(step, weight, units)
        return response, equation.sizes(units)

    def _is_brisk(self, step: PendingStep) -> bool:
        """Return whether the pattern changes briskly for its own size, however faint it is."""
        increment = step.trial.increment
        (change,) = self.problem.relative_norms(increment)(increment[None])
        return growth.is_busy(float(change), step)

    def _meets_a_switch(self, step: PendingStep) -> bool:
        """Return whether the data have just jumped, or turn or jump at the step's end."""
        forcing, span = self.problem.forcing, step.end_time * np.array([1 - INSTANT, 1 + INSTANT])
        return bool(forcing and len(forcing.switches.between(*span))) or not step.scheme.recent
