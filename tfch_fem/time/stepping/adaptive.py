"""The controller that chooses each step from an estimate of its error.

A step of length τ is accepted if its estimated error e is at most the tolerance. With q the order
of the next step, the elementary controller then proposes

    τ_new = safety · τ · (tolerance / e)^(1/(q + 1)),

capped by the scheme's greatest ratio of steps and by the step limiters. The first step has no
predictor, so its whole increment counts as its error, which falls like τᵅ.
"""

from dataclasses import dataclass
from math import frexp, inf, ldexp

from tfch_fem.errors import require_positive
from tfch_fem.support.interrupts import uninterrupted
from tfch_fem.time.integration.attempts import (
    INSTANT,
    SHORTEST_STEP,
    STEP_SLACK,
    ErrorControl,
    Trial,
)
from tfch_fem.time.integration.integrator import Integrator
from tfch_fem.time.schemes.scheme import ErrorEstimate
from tfch_fem.time.stepping.controller import Retrying, require_ratio
from tfch_fem.time.stepping.initial_layer import damped_until, fit_layer, leniency
from tfch_fem.time.stepping.stopping import Stop

# The safety factor. Nearer to 1, more steps are rejected; further below, all are needlessly short.
_SAFETY = 0.85
# The first step must meet this fraction of the tolerance, since its error rings on in the next few.
_FIRST_STEP_FRACTION = 0.25
# If the first step's error stays level while dtᵅ falls by this factor, the solution is taken to be
# discontinuous at the start. A stiff but continuous one would show a falling error by then.
_PLATEAU = 1e9
# The run gives up after so many consecutive steps that miss the tolerance but cannot be shortened.
# A discontinuity needs only a few, whereas a blow-up would take them for ever.
_MAX_INSTANTS = 2000


@dataclass(frozen=True)
class AdaptiveSteps(Retrying):
    """A controller that chooses each step so that its estimated error meets a tolerance.

    Args:
        end: the final time.
        tolerance: the bound on each step's estimated error, relative to the solution's size.
            It is looser while a phase field only relaxes, before the first snapshot.
        dt_max: the longest step.
        max_ratio: the most that a step may grow over the one before.
        snapshots: times to hit exactly.
        stop: a condition on the diagnostics that ends the run sooner, such as "max > 0.9".
    """

    tolerance: float = 1e-3
    dt_max: float = inf
    max_ratio: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(tolerance=self.tolerance, dt_max=min(self.dt_max, self.end))
        require_ratio(self.max_ratio)

    def prepare_to_stop(self, integrator: Integrator, stop: Stop) -> None:
        """Do without the lenient initial layer if the run may stop in it, but only then."""
        fit_layer(integrator, self._first_snapshot, self.tolerance)
        if integrator.t < (state := integrator.control_state).layer_end:
            with uninterrupted(integrator.comm):
                state.may_stop_early = stop.holds_in_the_layer(self.error_control(integrator))

    def next_time(self, integrator: Integrator) -> float:
        t, state = integrator.t, integrator.control_state
        if self._stands_at_a_jump(integrator):
            return self._towards_next_snapshot(integrator, INSTANT * t, spread=1)
        snapshot = self._first_snapshot
        fit_layer(integrator, 0.0 if state.may_stop_early else snapshot, self.tolerance)
        dt = state.dt or integrator.dt or state.layer_first_step or 1e-6 * snapshot
        dt = min(_rounded(dt), self.dt_max)
        if integrator.scheme.recent:
            dt = min(dt, self.max_ratio * integrator.dt)
        forcing = integrator.problem.forcing
        switch = forcing.next_switch(t, self.end) if forcing else inf
        return self._towards_next_snapshot(integrator, max(dt, INSTANT * t), stop=switch)

    def error_control(self, integrator: Integrator) -> ErrorControl:
        state = integrator.control_state
        is_sudden = state.is_sudden or self._stands_at_a_jump(integrator)
        is_damped = integrator.t < damped_until(state)
        return ErrorControl(self.tolerance, self.end, is_sudden, is_damped=is_damped)

    def approves(self, integrator: Integrator, trial: Trial) -> bool:
        state = integrator.control_state
        state.failures = 0
        if (control := self.error_control(integrator)).is_sudden:
            state.is_sudden, state.instants = False, state.instants or 0
            return True
        estimate, is_starting = integrator.error_estimate(), not integrator.scheme.recent
        allowed = self.tolerance * leniency(state, integrator.t + trial.dt)
        error = estimate.size / allowed / (_FIRST_STEP_FRACTION if is_starting else 1)
        if error <= 1 or control.is_damped:
            state.instants, state.plateau_error = None, inf
            longest = max(integrator.longest_step(), INSTANT * integrator.t)
            growth = 1 if is_starting else 2 if control.is_damped else _growth(estimate, allowed)
            state.dt = min(trial.dt * growth, longest)
            return trial.dt <= STEP_SLACK * longest
        if trial.dt < 1.5 * INSTANT * integrator.t:
            return self._approves_instant(integrator, trial.dt)
        if is_starting:
            self._retry_start(integrator, trial.dt, error)
        else:
            factor = _SAFETY / error ** (1 / (estimate.next_order + 1))
            state.dt = trial.dt * max(factor, 0.2)
        return False

    @property
    def _first_snapshot(self) -> float:
        # Not from the end, so that a run which is extended later starts as an unbroken one does.
        return next(time for time in self.snapshots if time > 0)

    def _stands_at_a_jump(self, integrator: Integrator) -> bool:
        forcing = integrator.problem.forcing
        return forcing is not None and forcing.jumps_just_after(integrator.t, self.end)

    def _approves_instant(self, integrator: Integrator, dt: float) -> bool:
        """Judge a step that misses the tolerance, but is already the shortest possible.

        The first such step is solved again as a discontinuity, and those that follow are accepted.
        """
        state = integrator.control_state
        state.dt = dt
        if state.instants is None:
            state.is_sudden = True
            return False
        state.instants += 1
        if state.instants > _MAX_INSTANTS:
            reason = "the solution keeps changing faster than the tolerance allows"
            self._give_up(integrator, dt, reason)
        return True

    def _retry_start(self, integrator: Integrator, dt: float, error: float) -> None:
        """Shorten a rejected first step, assuming that its error falls like dtᵅ."""
        state, kernel = integrator.control_state, integrator.problem.kernels.lowest(dt)
        if not 0.9 < error / state.plateau_error < 1.1:
            state.plateau_dt, state.plateau_error = dt, error
        may_jump = integrator.problem.may_jump and not integrator.steps
        if may_jump and kernel.scaled_time(state.plateau_dt) > _PLATEAU * kernel.scaled_time(dt):
            # Far shorter steps would only spoil the conditioning, and a pressure's impulse.
            state.dt, state.is_sudden, state.plateau_error = state.plateau_dt * 1e-3, True, inf
            return
        state.dt = dt * max(kernel.stretch(dt, 0.5 / error), 1e-30)
        if state.dt < SHORTEST_STEP and not integrator.steps:
            self._give_up(
                integrator,
                dt,
                f"even that changes the solution by more than the tolerance, at α = "
                f"{kernel.order_at(dt):g}. Raise the tolerance, or use a graded grid",
            )


def _rounded(dt: float) -> float:
    """Round a step to 32 bits, since a single-precision solve would magnify its last digits."""
    mantissa, exponent = frexp(dt)
    return ldexp(round(mantissa * 2**32), exponent - 32)


def _growth(estimate: ErrorEstimate, allowed: float) -> float:
    """Return the factor by which the step after an accepted one may grow."""
    error = max(estimate.next_size / allowed, 1e-10)
    return min(_SAFETY / error ** (1 / (estimate.next_order + 1)), estimate.max_ratio)
