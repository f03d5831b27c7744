"""Phase fields as a `Problem`, which poses each step for a discretisation to solve.

Errors are measured in L², relative to each field's distance from its mean. So a small fluctuation
is followed as closely as the pattern that grows from it.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial, reduce
from math import hypot, sqrt
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, StepFailure
from tfch_fem.model.scales import Scale
from tfch_fem.parallel import extremes
from tfch_fem.time.fields.accuracy import against_drift, against_wrinkles
from tfch_fem.time.fields.dilution import dilute_norms, spans_of
from tfch_fem.time.fields.discretisation import Discretisation, StepProblem
from tfch_fem.time.fields.growth_bounds import growth_bounds
from tfch_fem.time.fields.thermal_noise import ThermalNoise
from tfch_fem.time.fractional.integrals import integrals_of
from tfch_fem.time.integration.attempts import Attempt, Trial
from tfch_fem.time.integration.problem import Edit
from tfch_fem.time.integration.state import State
from tfch_fem.time.schemes.scheme import FormOfMu, Norms, Scheme

# A step is long once the spinodal rate exceeds this fraction of the derivative's weight. Up to
# here, extrapolation stays stable when the step doubles.
_LONG_STEP = 0.5
# With thermal noise, a solve's error counts against at most so many times the fluctuations. At 1000
# their energy about an interface moves by 0.4%, and at 5 the iterations are nearly doubled.
_FLUCTUATIONS = 500.0
DOSE_FRACTION = 0.02
"""An error in a mean counts against this fraction of the dose so far. Such errors never decay."""


class FieldProblem:
    """The `Problem` of a model of phase fields. Its array holds one field after another."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.system, self.comm = discretisation.system, discretisation.comm
        self._fields = self.system.fields
        self.take_discretisation(discretisation)
        self.kernels = self.system.kernels
        self.may_jump = any(each.dirichlet_potentials for each in self._fields)
        self._time = 0.0
        self._note_the_field()
        if not np.isfinite(self.energy):
            advice = "check it and the potential"
            if discretisation.confinement:
                advice = (
                    "it is within the potential's bounds at the nodes, but not between them. "
                    "Use elements of degree 1, or a smoother field"
                )
            raise InputError(f"the initial field's energy is not finite: {advice}")
        thermal = self.system.thermal
        self.noise = ThermalNoise(thermal, discretisation) if thermal else None
        pairs = zip(discretisation.scales, spans_of(discretisation), strict=True)
        barrier = sum(scale.curvature * scale.gap * span / 12 for scale, span in pairs)
        self.energy_scale = barrier * self._integrals.volume
        """About the energy that the domain would have if it were all interface."""
        self._first_masses = list(map(self._integrals.integral, discretisation.values()))
        self._is_open = [each.is_open or not each.has_mass_balance for each in self._fields]
        """Whether each mass can change. An edit that enters the memory also moves it."""
        self._supplied = [i for i, f in enumerate(self._fields) if f.conserved and f.is_supplied]

    def take_discretisation(self, discretisation: Discretisation) -> None:
        """Adopt a discretisation. After any but the first, the caller must call `restore`."""
        self.discretisation = discretisation
        self._integrals, self.forcing = discretisation.integrals, discretisation.forcing

    def require_unchanged(self) -> None:
        self.discretisation.require_unchanged()

    def relaxation_time(self) -> float:
        """Return the least growth time that the energy allows, or 0 if the fields are driven."""
        discretisation = self.discretisation
        if discretisation.is_driven() or self.forcing or self._may_meet_a_bound():
            return 0.0
        rates = growth_bounds(discretisation, discretisation.values(), is_anywhere=True) or []
        pairs = zip(rates, self.kernels, strict=False)
        return min((kernel.growth_time(sigma) for sigma, kernel in pairs if sigma), default=0.0)

    def values(self) -> Array:
        return self.discretisation.values().ravel()

    def values_of(self, field: Any) -> Array:
        """Return the nodal values of new fields. Any that a dict leaves out keep their values."""
        if not isinstance(field, Mapping) and len(self._fields) > 1:
            raise InputError(f"give the new fields as a dict, with some of {self.system.names}")
        values = self.discretisation.values().copy()
        for name, given in field.items() if isinstance(field, Mapping) else [(None, field)]:
            values[self.discretisation.index_of(name)] = self.discretisation.nodal_values(given)
        return values.ravel()

    def solve(self, attempt: Attempt) -> Trial:
        scheme, discretisation, dt = attempt.scheme, self.discretisation, attempt.dt
        u, scales = discretisation.values(), discretisation.scales
        predictor = scheme.predictor(dt, is_resolved=bool(attempt.tolerance))
        if self.noise and not self._is_smooth(scheme):
            predictor = np.zeros_like(predictor)
        guess = scheme.recent.combined(predictor).reshape(u.shape)
        if attempt.tolerance and not self.system.interface:
            guess = np.array([s.near(a, b) for s, a, b in zip(scales, u, guess, strict=True)])
        if discretisation.confinement:
            guess = discretisation.confinement.first_guess(u, guess)
        form = attempt.form or self._form_of_mu(attempt)
        is_implicit = form == "implicit"
        derivative = scheme.derivative_at_end if is_implicit else scheme.derivative
        weights, past = self._derivatives(derivative, attempt)
        extrapolated = scheme.extrapolated(u.ravel(), dt)
        accuracies = self._accuracies(attempt, weights, guess)
        step = StepProblem(
            dt=dt,
            weights=weights,
            past=past,
            time=attempt.end_time if is_implicit else attempt.stage_time,
            end_time=attempt.end_time,
            form=form,
            extrapolated=None if extrapolated is None else extrapolated.reshape(u.shape),
            first_guess=guess,
            predictor=predictor,
            accuracy=accuracies[0] if attempt.tolerance else None,
            units=[accuracy / accuracies[0] for accuracy in accuracies],
            is_open=self._is_open,
            is_rough=attempt.is_rough,
            noise=self.noise.propose(dt) if self.noise and not attempt.is_rough else None,
        )
        if step.is_rough:
            return replace(self._rough_trial(step), form=form)
        try:
            return replace(discretisation.solve(step), form=form)
        except StepFailure:
            if step.noise is None or step.accuracy is None:
                raise
        # A step with noise cannot be shortened, so the solvers of a fixed grid take it over.
        return replace(discretisation.solve(replace(step, accuracy=None)), form=form)

    def take(self, trial: Trial, time: float) -> None:
        self.discretisation.accept(trial)
        if self.noise:
            self.noise.commit(trial.dt)
        self._time = time
        self._note_the_field()
        for i in self._supplied:
            scale, mass = (
                self.discretisation.scales[i],
                self._integrals.integral(self.discretisation.values()[i]),
            )
            dose = abs(mass - self._first_masses[i]) / self._integrals.volume
            scale.greatest_dose = max(scale.greatest_dose, dose)

    def relative_norms(self, increment: Array | float) -> Norms:
        """Return the norm that takes the worst of the fields' errors, each over its own size."""
        new = (self.values() + increment).reshape(shape := self.discretisation.shape)
        norms = list(map(self._norm_for, range(shape[0]), new))
        dilute, inside = dilute_norms(self.discretisation, new), self.discretisation.confinement

        def worst(rows: Array) -> Array:
            parts = rows.reshape(len(rows), *shape)
            if inside and np.ndim(increment):
                parts = inside.off_the_obstacles(parts, self.discretisation.values(), new)
            sizes = [norm(parts[:, i]) for i, norm in enumerate(norms)]
            return reduce(np.maximum, sizes + [norm(parts) for norm in dilute])

        return worst

    def spread(self, field: int) -> float:
        """Return a field's root-mean-square distance from its mean, which is at least its floor."""
        integrals, values = self._integrals, self.discretisation.values()[field]
        return self._spread(field, values, integrals.integral(values)) / sqrt(integrals.volume)

    def scheme_after_a_jump(self, scheme: Scheme) -> Scheme:
        return scheme.restarted()

    def edit(self, edit: Edit) -> None:
        discretisation = self.discretisation
        discretisation.require_usable(new := edit.new.reshape(discretisation.shape))
        discretisation.replace(new, self._time)
        self._note_the_field()
        if edit.is_initial:
            self._first_masses = list(map(self._integrals.integral, new))
            return
        for i, change in enumerate(new - edit.old.reshape(discretisation.shape)):
            if edit.is_remembered and self.kernels[i].has_memory:
                self._is_open[i] = True
            else:  # a dose that stays must not count as a part of the pattern
                self._first_masses[i] += self._integrals.integral(change)

    def state(self) -> State:
        discretisation = self.discretisation
        numbers = {
            "field_names": self.system.names,
            "is_open": list(self._is_open),
            "first_mass": list(self._first_masses),
            "scales": list(map(asdict, discretisation.scales)),
            "adjusted": dict(discretisation.adjusted),
        }
        state = State(numbers, {"field": [self.values()]}) | discretisation.state()
        return state | self.noise.state() if self.noise else state

    def restore(self, state: State) -> None:
        discretisation, numbers = self.discretisation, state.numbers
        self._time = numbers["t"]
        u = state.rows["field"][0].reshape(discretisation.shape)
        discretisation.replace(u.copy(), self._time)
        discretisation.restore(state)
        if self.noise:
            self.noise.restore(state)
        self._note_the_field()
        self._is_open = np.logical_or(self._is_open, numbers["is_open"]).tolist()
        self._first_masses = list(numbers["first_mass"] or self._first_masses)
        discretisation.adjusted |= numbers["adjusted"]
        if numbers["scales"]:
            discretisation.scales[:] = [Scale(**scale) for scale in numbers["scales"]]

    def _rough_trial(self, step: StepProblem) -> Trial:
        """Return the preconditioner's guess of a step, with the rates that fields pass on.

        It does not couple the fields, so each link in a chain of rates takes one more pass.
        """
        discretisation, u = self.discretisation, self.discretisation.values()
        takers = sorted({term.field for term in self.system.driving_terms if term.rated_fields})
        increment = (trial := discretisation.solve(step)).increment.reshape(u.shape).copy()
        for _ in takers:
            parts = zip(discretisation.scales, u, np.nan_to_num(increment), strict=True)
            guess = np.array(
                [s.near(old, part) if s.has_phases else part for s, old, part in parts]
            )
            if discretisation.confinement:
                guess = discretisation.confinement.first_guess(u, guess)
            again = discretisation.solve(replace(step, first_guess=guess))
            increment[takers] = again.increment.reshape(u.shape)[takers]
        return replace(trial, increment=increment.ravel())

    def _note_the_field(self) -> None:
        self.energy, self.version = self._integrals.energy(self._time), self.discretisation.version

    def _may_meet_a_bound(self) -> bool:
        """Return whether a bounded field starts beyond its phases, and so is pressed at once."""
        ends = (extremes(self.comm, u) for u in self.discretisation.values())
        pairs = zip(ends, self.discretisation.scales, strict=True)
        is_beyond = (a < scale.low or b > scale.high for (a, b), scale in pairs)
        return bool(self.discretisation.confinement) and any(is_beyond)

    def _form_of_mu(self, attempt: Attempt) -> FormOfMu:
        """Return the step's form of μ. Only a split energy has a concave part to extrapolate."""
        if self.noise:  # a condition on μ is a constraint, whose first error would ring for ever
            is_constrained = any(each.conserved and each.open_conditions for each in self._fields)
            return "implicit" if is_constrained and not attempt.scheme.recent else "trapezoid"
        if self.system.has_dirichlet_conditions and not attempt.scheme.recent:
            return "implicit"  # at its midpoint, a field would ring about a new Dirichlet value
        form = attempt.scheme.form_of_mu(partial(self._is_long, attempt), self._norm_squared)
        return "midpoint" if form == "split" and not self.system.split else form

    def _is_long(self, attempt: Attempt) -> bool:
        """Return whether error control has chosen a step in which a mode may grow notably."""
        if not (attempt.control and (interface := self.system.interface)):
            return bool(attempt.control)
        rate = interface.spinodal_rate * self.discretisation.rates.mean_mobility(0)
        return rate > _LONG_STEP * integrals_of(self.kernels[0]).leading_weight(attempt.dt)

    def _is_smooth(self, scheme: Scheme) -> bool:
        """Return whether the last two increments are alike, as those of noise are not."""
        if len(scheme.recent) < 2:
            return False
        last, before = scheme.recent.increments[:2]
        return 4 * self._norm_squared(last - before) < self._norm_squared(last)

    def _norm_squared(self, row: Array) -> float:
        if len(self._fields) == 1:
            return self._size_squared(row)
        return float(self.relative_norms(0.0)(row[None])[0]) ** 2

    def _derivatives(
        self, derivative: Callable[..., tuple[float, Array]], attempt: Attempt
    ) -> tuple[list[float], Array]:
        """Return each field's weight and history term. One history serves all kernels."""
        history, (count, size) = attempt.history, self.discretisation.shape
        if self.kernels.are_alike:
            weight, past = derivative(history, attempt.dt)
            return [weight] * count, past.reshape(count, size)
        parts = [
            derivative(history.for_kernel(each), attempt.dt, slice(i * size, (i + 1) * size))
            for i, each in enumerate(self.kernels)
        ]
        return [weight for weight, _ in parts], np.array([past for _, past in parts])

    def _norm_for(self, field: int, values: Array) -> Norms:
        integrals, volume = self._integrals, self._integrals.volume
        if not self._is_open[field]:
            spread = self._spread(field, values, self._first_masses[field])
            return lambda rows: np.sqrt(integrals.sizes_squared(rows)) / spread
        # An error in the mean does not grow into a pattern, so it counts against the dose so far.
        spread = self._spread(field, values, mass := integrals.integral(values))
        dose = abs(mass - self._first_masses[field])
        if field in self._supplied:  # the supply limiter bounds the sum of the steps' errors
            dose = max(dose, self.discretisation.scales[field].greatest_dose * volume)
        else:
            dose = DOSE_FRACTION * dose if self._fields[field].conserved else min(dose, abs(mass))
        size = hypot(spread / sqrt(volume), dose / volume)

        def norms(rows: Array) -> Array:
            means = np.array(list(map(integrals.integral, rows))) / volume
            spreads = np.sqrt(integrals.sizes_squared(rows - means[:, None]))
            return np.hypot(spreads / spread, means / size)

        return norms

    def _size_squared(self, values: Array) -> float:
        return float(self._integrals.sizes_squared(values[None])[0])

    def _spread(self, field: int, values: Array, mass: float) -> float:
        """Return a field's L² distance from its mean. Even a small one counts, as it may grow."""
        volume, floor = self._integrals.volume, self.discretisation.scales[field].floor
        return sqrt(self._size_squared(values - mass / volume) + floor**2 * volume)

    def _accuracies(self, attempt: Attempt, weights: list[float], guess: Array) -> list[float]:
        """Return the root-mean-square residuals allowed. A fixed grid uses only their ratios."""
        if not attempt.tolerance and len(guess) == 1:
            return [1.0]
        sizes = list(map(self.spread, range(len(guess))))
        if noise := self.noise:  # it seeds every mode, so no limiter needs a closer solve
            sizes = [min(size, _FLUCTUATIONS * noise.amplitude(i)) for i, size in enumerate(sizes)]
            attempt = replace(attempt, solve_factor=1.0)
        if not attempt.tolerance:
            return sizes
        fraction = attempt.scheme.solve_fraction * attempt.tolerance * attempt.solve_factor
        return [
            self._against_drift(field, fraction * size, weights[field], guess[field])
            for field, size in enumerate(sizes)
        ]

    def _against_drift(self, field: int, usual: float, weight: float, guess: Array) -> float:
        integrals, scale = self._integrals, self.discretisation.scales[field]
        if not self._fields[field].conserved:
            return usual  # the solvers see to it, by `residual_for`
        kappa, crowding = self.system.mean_stiffness(field), self.discretisation.crowding
        resistance = weight * sqrt(kappa) * integrals.extent
        diffusivity = self.discretisation.rates.mean_mobility(field) * scale.curvature

        def motion() -> float:
            return sqrt(self._size_squared(guess) / integrals.volume)

        stiffness = diffusivity * sqrt(scale.curvature)
        steady = against_drift(usual, resistance, stiffness, scale.gap, motion)
        if not (crowding and kappa):
            return steady
        smooth = against_wrinkles(usual, diffusivity * scale.curvature / kappa / weight)
        return min(usual, crowding * min(steady, smooth))


def noise_of(problem: object) -> ThermalNoise | None:
    """Return a problem's thermal noise, which only phase fields can have."""
    return problem.noise if isinstance(problem, FieldProblem) else None
