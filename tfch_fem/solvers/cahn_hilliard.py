"""The Cahn–Hilliard equation as a problem: it poses each step, and a discretisation solves it."""

from functools import partial
from math import hypot, sqrt
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fractional.weights import leading_weight
from tfch_fem.schemes.scheme import FormOfMu, Norms, Scheme
from tfch_fem.solvers.attempts import Attempt, Trial
from tfch_fem.solvers.discretisation import Discretisation, StepProblem
from tfch_fem.solvers.problem import Edit
from tfch_fem.solvers.state import State

_LONG_STEP = 0.5  # of the spinodal rate over the weight; up to here, doubling a step is stable
_DRIFT = 0.01  # below it, the residual's measure of a drift is taken into account
_DRIFT_SHARE = 0.1  # of a step's predicted jump, that may be a false drift
_REACHABLE = 1e-12  # of the gap between the phases; rounding would fail a closer solve
_DOSE = 0.02  # a small share, since errors in the mass add up and never decay


class CahnHilliardProblem:
    """A `Problem` with one conserved field."""

    may_jump = False

    def __init__(self, space: Discretisation) -> None:
        self.space, self.model, self._integrals = space, space.model, space.integrals
        self.comm, self.forcing, self.orders = space.comm, space.forcing, [space.model.alpha]
        self.values, self.values_of = space.values, space.nodal_values
        self.require_unchanged = space.require_unchanged
        self.last_form: FormOfMu = "split"
        self._note_the_field()
        if not np.isfinite(self.energy):
            advice = "check it and the potential"
            if space.bounds:
                advice = (
                    "it is within the potential's bounds at the nodes, but not between them. "
                    "Use elements of degree 1, or a smoother field"
                )
            raise InputError(f"the initial field's energy is not finite: {advice}")
        barrier = self.model.surface_tension / self.model.interface_width
        self.energy_scale = barrier * self._integrals.volume
        """About the energy that the domain would have if it were all interface."""
        self._first_mass, self._is_open = self.mass(), self.model.is_open
        """Whether the mass can change. An edit that enters the memory also moves it."""

    def solve(self, attempt: Attempt) -> Trial:
        scheme, history, dt, phi = attempt.scheme, attempt.history, attempt.dt, self.values()
        predictor = scheme.predictor(dt, is_resolved=bool(attempt.tolerance))
        guess = scheme.recent.combined(predictor)
        if bounds := self.space.bounds:
            guess = bounds.first_guess(phi, guess)
        self.last_form = form = attempt.form or scheme.form_of_mu(
            partial(self._nears_the_spinodal_time, attempt), self._integrals.norm_squared
        )
        if form == "implicit":
            (weight, past), time = scheme.derivative_at_end(history, dt), attempt.end_time
        else:
            (weight, past), time = scheme.derivative(history, dt), attempt.stage_time
        step = StepProblem(
            dt=dt,
            weight=weight,
            past=past,
            time=time,
            form=form,
            extrapolated=scheme.extrapolated(phi, dt),
            first_guess=guess,
            predictor=predictor,
            accuracy=self._accuracy(attempt, weight, guess),
            is_open=self._is_open,
        )
        return self.space.solve(step)

    def take(self, trial: Trial, time: float) -> None:
        self.space.accept(trial)
        self._note_the_field()

    def relative_norms(self, jump: Array | float) -> Norms:
        integrals, phi = self._integrals, self.values() + jump
        if not self._is_open:
            spread = self._spread(phi, self.mass())
            return lambda rows: np.sqrt([integrals.norm_squared(row) for row in rows]) / spread
        # An error in the mean does not grow into a pattern, so it counts against the dose so far.
        spread, volume = self._spread(phi, mass := integrals.integral(phi)), integrals.volume
        size = hypot(spread / sqrt(volume), _DOSE * (mass - self._first_mass) / volume)

        def norm(row: Array) -> float:
            mean = integrals.integral(row) / volume
            return hypot(sqrt(integrals.norm_squared(row - mean)) / spread, mean / size)

        return lambda rows: np.array(list(map(norm, rows)))

    def scheme_after_a_jump(self, scheme: Scheme) -> Scheme:
        return scheme.restarted()

    def mass(self) -> float:
        return self._integrals.integral(self.values())

    def edit(self, edit: Edit) -> None:
        self.space.require_usable(edit.new)
        self.space.replace(edit.new)
        self._note_the_field()
        if edit.is_initial:
            self._first_mass = self.mass()
        elif edit.is_remembered and self.model.alpha < 1:
            self._is_open = True

    def state(self) -> State:
        numbers: dict[str, Any] = {"is_open": self._is_open, "first_mass": self._first_mass}
        return State(numbers, {"field": [self.values()]}) | self.space.state()

    def restore(self, state: State) -> None:
        self.space.replace(state.rows["field"][0])
        self.space.restore(state)
        self._note_the_field()
        self._is_open |= state.numbers.get("is_open", False)
        self._first_mass = state.numbers.get("first_mass", self._first_mass)

    def _note_the_field(self) -> None:
        self.energy, self.version = self._integrals.energy(), self.space.version

    def _spread(self, phi: Array, mass: float) -> float:
        """The L² distance of φ from its mean. Even a small one counts, since it may grow."""
        (low, high), volume = self.model.potential.wells, self._integrals.volume
        floor = (1e-6 * (high - low)) ** 2 * volume
        return sqrt(self._integrals.norm_squared(phi - mass / volume) + floor)

    def _nears_the_spinodal_time(self, attempt: Attempt) -> bool:
        """Whether error control has chosen a step in which the fastest mode grows notably."""
        rate = self.model.spinodal_rate * self.space.rates.mean_mobility()
        weight = leading_weight(self.model.alpha, attempt.dt)
        return attempt.is_controlled and rate > _LONG_STEP * weight

    def _accuracy(self, attempt: Attempt, weight: float, guess: Array) -> float | None:
        """The root-mean-square residual that a solve may leave, or None on a fixed grid."""
        if not attempt.tolerance:
            return None
        integrals, model = self._integrals, self.model
        share = attempt.scheme.solve_share * attempt.tolerance
        usual = share * self._spread(self.values(), self.mass()) / sqrt(integrals.volume)
        usual *= attempt.closeness
        # Over a long step, hardly anything holds a drop in its place. Its drift then shows in the
        # residual only by this factor, and the predictor would keep a false one going for ever.
        resistance = model.epsilon * integrals.extent * weight
        stiffness = self.space.rates.mean_mobility() * model.hump_curvature**1.5
        if resistance > _DRIFT * stiffness:
            return usual
        motion = max(sqrt(integrals.norm_squared(guess) / integrals.volume), usual)
        low, high = model.potential.wells
        steady = max(_DRIFT_SHARE * resistance / stiffness * motion, _REACHABLE * (high - low))
        return min(usual, steady)
