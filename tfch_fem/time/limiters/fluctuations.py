"""Limits the next step of fields with thermal noise, by what the last steps have shown.

L1+ keeps the equilibrium of a quadratic energy on any steps, and an error estimate would only
measure the noise. So the limits come from what makes the problem more than that: a curvature of the
energy that changes, a motion that stands out from the noise, a flow, and data that vary in time.
"""

from collections.abc import Sequence
from math import inf, sqrt

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.parallel import extremes
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.attempts import INSTANT, PendingStep
from tfch_fem.time.integration.parts import Limiter
from tfch_fem.time.limiters.pulses import DATA_SAMPLES

# The rate that the change of F″ in a step would give a mode, times dtᵅ, may be so many times the
# scheme's reach. By default a double well's moments are then within about 1% of Gibbs's.
_NONLINEARITY = 5.0
# Two changes of F″ in a row are a drift if their correlation exceeds this. A random walk's is ½.
_DRIFT = 0.7
# The phase by which a flow may turn the shortest wave in a step, in the same unit.
_COURANT = 20.0
# The motion's estimate shortens a step by at most this, since with few nodes it may be chance.
_LEAST_FACTOR = 0.9


class FluctuationLimiter(Limiter[FieldProblem]):
    """A limiter for `ThermalSteps`, which applies it to the next step alone."""

    def __init__(self, problem: FieldProblem) -> None:
        super().__init__(problem)
        assert problem.noise
        self._source = problem.noise.source
        self._data_sizes: dict[float, Array] = {}
        """The greatest magnitude of each block of the data, for a run that ends at a given time."""

    def longest(self, step: PendingStep) -> float:
        reach = step.scheme.reach(step.tolerance)
        limits = self._by_curvature, self._by_motion, self._by_flows, self._by_data
        return min(limit(step, reach) for limit in limits)

    def _by_curvature(self, step: PendingStep, reach: float) -> float:
        """Return the limit from the change of F″ in two steps, over which ringing cancels."""
        discretisation, system, longest = self.problem.discretisation, self.problem.system, inf
        if discretisation.landscape.degree <= 2:
            return inf
        backwards = step.scheme.recent.combined(np.tri(2)).reshape(2, *discretisation.shape)
        u = discretisation.values()
        states = discretisation.plus(step.trial), u, *(u - backwards)
        curvatures = zip(*(discretisation.landscape.curvatures(*at) for at in states), strict=True)
        for i, own in enumerate(curvatures):
            change, field = self._notable_change(own, reach), system.fields[i]
            if not (change and field.has_mobility):
                continue
            rate = self._source.mobilities[i] * change
            if field.conserved:  # in shorter waves than this, κ outweighs F″
                curvature = max(discretisation.scales[i].curvature, change)
                rate /= max(2 * system.mean_stiffness(i) / curvature, self._source.wavenumber**-2)
            excess = rate * field.kernel.scaled_time(step.dt) / (_NONLINEARITY * reach)
            longest = min(longest, step.dt / excess ** (1 / (1 + field.kernel.order_at(step.dt))))
        return longest

    def _notable_change(self, curvatures: Sequence[Array], reach: float) -> float:
        """Return F″'s change in a step, from its last four values, or 0 for a slight jitter.

        A jitter errs by its square, on any steps. A drift adds up for as long as a mode rings.
        """
        newest, last, before, oldest = map(np.atleast_1d, np.broadcast_arrays(*curvatures))
        squares = np.square(change := newest - before)
        own = len(last), abs(last).sum(), squares.sum(), squares @ squares, change @ (last - oldest)
        count, size, second, fourth, repeated = np.sum(self.problem.comm.allgather(own), axis=0)
        # This mean is over the nodes where F″ changes, however few they are.
        typical = sqrt(fourth / second) / 2 if fourth else 0.0
        return typical if typical > reach * size / count or repeated > _DRIFT * second else 0.0

    def _by_motion(self, step: PendingStep, _: float) -> float:
        """Return the limit from the part of the usual error estimate that is not noise.

        That is the correlation of the last two second differences, which noise makes negative.
        """
        recent, discretisation = step.scheme.recent, self.problem.discretisation
        if len(recent) < 2:
            return inf
        (last, before), (last_dt, dt_before) = recent.increments, recent.lengths
        new = step.trial.increment - step.dt / last_dt * last
        old = last - last_dt / dt_before * before
        products = (new * old).reshape(discretisation.shape)
        errors = (
            sqrt(mean) / self.problem.spread(i)
            for i, mean in enumerate(map(discretisation.mean, products))
            if mean > 0
        )
        error = max(errors, default=0.0)
        return step.dt * max(sqrt(step.tolerance / error), _LEAST_FACTOR) if error else inf

    def _by_flows(self, step: PendingStep, reach: float) -> float:
        rates, longest = self.problem.discretisation.rates, inf
        for i, field in enumerate(self.problem.system.fields):
            if field.is_carried and (speed := rates.waves(i, step.end_time).speed):
                rate = speed * self._source.wavenumber / (_COURANT * reach)
                longest = min(longest, field.kernel.growth_time(rate))
        return longest

    def _by_data(self, step: PendingStep, reach: float) -> float:
        """Return the limit from the second difference of the data over the two steps to come."""
        if not (forcing := self.problem.forcing):
            return inf
        start, end = (step.t + step.dt) * (1 + INSTANT), step.run_end
        if end not in self._data_sizes:
            times = [start, *forcing.furthest_times(end)]
            self._data_sizes[end] = np.max([self._sizes(forcing.values(t)) for t in times], axis=0)
        stop = min(start + 2 * step.dt, end, forcing.next_switch(start, end) * (1 - INSTANT))
        if stop <= start:
            return inf
        first, middle, last = map(forcing.values, np.linspace(start, stop, 3))
        bends = self._sizes([a - 2 * b + c for a, b, c in zip(first, middle, last, strict=True)])
        sizes = np.max([self._data_sizes[end], *map(self._sizes, (first, middle, last))], axis=0)
        bend = float(np.max(bends / np.where(sizes > 0, sizes, 1.0), initial=0.0))
        return min((stop - start) / 2 * reach / sqrt(bend) if bend else inf, end / DATA_SAMPLES)

    def _sizes(self, blocks: Sequence[Array]) -> Array:
        return np.array([extremes(self.problem.comm, np.abs(block))[1] for block in blocks])
