"""A time scheme and a discretisation, joined into a solver of the Cahn–Hilliard equation."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from math import hypot, sqrt
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, RunError
from tfch_fem.fractional.history import History, HistoryKind
from tfch_fem.fractional.weights import leading_weight
from tfch_fem.meshing.piece import Piece
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.potentials import SplitPotential
from tfch_fem.model.records import model_record
from tfch_fem.parallel import notify
from tfch_fem.schemes.l1plus import L1Plus
from tfch_fem.schemes.scheme import Norms, Scheme
from tfch_fem.solvers.discretisation import (
    Discretisation,
    FormOfMu,
    StepProblem,
)
from tfch_fem.solvers.instability import InstabilityGuard
from tfch_fem.solvers.integrator import Attempt, TimeIntegrator
from tfch_fem.solvers.phase_guard import PhaseGuard
from tfch_fem.solvers.storage import ArrayStorage
from tfch_fem.stepping.protocol import ErrorControl, Trial

_LONG_STEP = 0.5  # of the spinodal rate over the weight; up to here, doubling a step is stable
_RATE_ERROR = 3.0  # tolerances: the relative error allowed in a growing mode's rate
_LONGEST_REACH = 0.6  # growth times in a step
_HIDDEN_SHARE = 1e-4  # of the usual error of a solve, while a mode grows that may be smaller
_DRIFT = 0.01  # below it, the residual's measure of a drift is taken into account
_DRIFT_SHARE = 0.1  # of a step's predicted jump, that may be a false drift
_REACHABLE = 1e-12  # of the gap between the phases; rounding would fail a closer solve
_DOSE = 0.02  # a small share, since errors in the mass add up and never decay


class CahnHilliardSolver(TimeIntegrator):
    """The interface of `FEMSolver` and `SpectralSolver`."""

    def __init__(
        self, discretisation: Discretisation, scheme: Scheme, history: HistoryKind
    ) -> None:
        self.discretisation, self.volume = discretisation, discretisation.volume
        model = discretisation.model
        past = History(model.alpha, self._values().size, history, discretisation.halo)
        super().__init__(discretisation.comm, scheme, past, discretisation.forcing)
        self.extrapolation = scheme.options.get("extrapolation", "variable")
        self._last_form = ""
        self._last_checked: tuple[Trial | None, str | None] = None, None
        self.energy_rate = 0.0
        """(Eⁿ − Eⁿ⁻¹) / τₙ."""
        self._energy = discretisation.energy()
        if not np.isfinite(self._energy):
            advice = "check it and the potential"
            if discretisation.bounds:
                advice = (
                    "it is within the potential's bounds at the nodes, but not between them. "
                    "Use elements of degree 1, or a smoother field"
                )
            raise InputError(f"the initial field's energy is not finite: {advice}")
        barrier = model.surface_tension / model.interface_width
        self._spinodal_rate = (model.hump_curvature / model.epsilon) ** 2 / 4
        """The fastest mode grows like the Mittag-Leffler function of this times M t^α."""
        self._phases = PhaseGuard(model, self.comm, self.extremes())
        self._instability = InstabilityGuard(discretisation, self._spinodal_rate)
        self.energy_rounding = 1e-12 * barrier * self.volume
        self._energy_bound, self._version = self._bound_on_the_energy(), discretisation.version
        self._first_mass, self._is_open = self.mass(), model.is_open
        """Whether the mass can change: a jump in the memory also moves it."""

    @property
    def model(self) -> CahnHilliard:
        return self.discretisation.model

    @property
    def phi(self) -> Any:
        """The phase field."""
        return self.discretisation.phi

    @property
    def mu(self) -> Any:
        """The chemical potential, at the last step's middle for L1+, and at its end for BDF."""
        return self.discretisation.mu

    @property
    def last_method(self) -> tuple[int, str]:
        """The order and the form of μ of the step that has just been taken."""
        return self._last_order, self._last_form

    def energy(self) -> float:
        """E(φ), with the walls' share."""
        if self.comm.size == 1 or self._version != self.discretisation.version:
            self._honour_edits()
        return self._energy

    def mass(self) -> float:
        """∫φ."""
        return self.discretisation.integral(self._values())

    def modified_energy(self) -> float:
        """E + θ/4 ‖φⁿ − φⁿ⁻¹‖² + the memory's energy. With `extrapolation="fixed"` it never rises.

        −θ is the concave part's curvature. This costs some tens of Poisson solves.
        """
        model, mobility, space = self.model, self.model.constant_mobility, self.discretisation
        if mobility is None or model.is_driven or isinstance(model.potential, SplitPotential):
            raise InputError(
                "the modified energy needs a constant mobility and a built-in potential, and no "
                "source, reaction, velocity or boundary flux"
            )
        if not isinstance(self._scheme, L1Plus):
            raise InputError('the modified energy belongs to scheme = "l1plus"')
        if not self.steps:
            return self.energy()
        energy, last = self.energy(), self._scheme.recent.combined(np.ones(1))
        theta = -model.potential.concave_curvature(0.0)
        memory = sum(map(space.dual_norm_squared, self._history.energy_factors()))
        lag = theta / 4 * space.norm_squared(last)
        return energy + lag + memory / (2 * mobility)

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value of φ at a node."""
        phi = self._values()
        lows, highs = zip(
            *self.comm.allgather((phi.min(initial=np.inf), phi.max(initial=-np.inf))), strict=True
        )
        return float(min(lows)), float(max(highs))

    def interface_area(self) -> float:
        """∫|∇φ| over the gap between the phases: the mean area of φ's level sets."""
        low, high = self.model.potential.wells
        return self.discretisation.total_variation() / (high - low)

    def longest_step(self, trial: Trial, control: ErrorControl) -> float:
        if trial.dt > 2 * control.tolerance * self.t > 0 and self._blocked_supply(trial):
            return trial.dt / 2  # so that the run stops when it happens, and not a long step sooner
        error = _RATE_ERROR * self.model.alpha * control.tolerance
        reach = min(self._scheme.reach(error), _LONGEST_REACH)
        return self._instability.longest_step(
            trial, self.t, control, reach, self.extrapolation == "fixed", self.controller_state
        )

    def describe(self) -> str:
        return self.discretisation.describe()

    def measures(self) -> dict[str, float]:
        (low, high), area = self.extremes(), self.interface_area()
        return {
            "mass": self.mass(),
            "min": low,
            "max": high,
            "interface_area": area,
            "characteristic_length": self.volume / area if area else np.inf,
        }

    def piece(self) -> Piece:
        return self.discretisation.piece()

    def equation_record(self) -> dict[str, Any]:
        return {"alpha": self.model.alpha, "model": model_record(self.model)}

    @property
    def storage(self) -> ArrayStorage:
        return self.discretisation

    def state(self) -> tuple[dict[str, Any], list[Array]]:
        self._honour_edits()
        scheme_numbers, jumps = self._scheme.state()
        recent_mu = self.discretisation.recent_mu
        changes = recent_mu.jumps[::-1] if recent_mu else []
        numbers = {
            "energy_bound": self._energy_bound,
            "is_open": self._is_open,
            "first_mass": self._first_mass,
            "mu_changes": len(changes),
        }
        fields = self._values(), self.discretisation.mu_values()
        arrays = [*fields, *jumps, *changes, *self._history.rows]
        return self._clock_state() | numbers | scheme_numbers, arrays

    def restore(self, numbers: dict[str, Any], arrays: Iterator[Array]) -> None:
        next(arrays)  # this solver was built from it
        self.discretisation.restore_mu(next(arrays))
        self._scheme.restore(numbers, arrays)
        for change in islice(arrays, numbers.get("mu_changes", 0)):
            if (recent_mu := self.discretisation.recent_mu) is not None:
                recent_mu.append(0.0, change)
        self._history.restore(numbers["history"], arrays)
        self._restore_clock(numbers)
        self._energy_bound = np.inf if self.model.is_driven else numbers["energy_bound"]
        self._is_open |= numbers.get("is_open", False)
        self._first_mass = numbers.get("first_mass", self._first_mass)

    def _values(self) -> Array:
        return self.discretisation.values()

    def _values_of(self, field: Any) -> Array:
        return self.discretisation.nodal_values(field)

    def _replace(self, values: Array, remember: bool) -> None:
        space = self.discretisation
        space.require_usable(values)
        space.replace(values)
        self._energy, self._version = space.energy(), space.version
        self._is_open |= remember and self.steps > 0 and self.model.alpha < 1
        self._first_mass = self._first_mass if self.steps else self.mass()
        has_memory = self.steps and self.model.alpha < 1
        self._energy_bound = np.inf if has_memory else self._bound_on_the_energy()

    def _bound_on_the_energy(self) -> float:
        rounding = 1e-9 * abs(self._energy) + self.energy_rounding
        return np.inf if self.model.is_driven else self._energy + rounding

    def _spread(self, phi: Array, mass: float) -> float:
        """In L². Small fluctuations grow into the pattern, so it is their own size that counts."""
        low, high = self.model.potential.wells
        floor = (1e-6 * (high - low)) ** 2 * self.volume
        return sqrt(self.discretisation.norm_squared(phi - mass / self.volume) + floor)

    def _relative_norms(self, trial: Trial) -> Norms:
        space, phi = self.discretisation, self._values() + trial.jump
        if not self._is_open:
            spread = self._spread(phi, self.mass())
            return lambda rows: np.sqrt([space.norm_squared(row) for row in rows]) / spread
        # An error in the mean does not grow into a pattern, so it counts against the dose so far.
        spread = self._spread(phi, mass := space.integral(phi))
        size = hypot(spread / sqrt(self.volume), _DOSE * (mass - self._first_mass) / self.volume)

        def norm(row: Array) -> float:
            mean = space.integral(row) / self.volume
            return hypot(sqrt(space.norm_squared(row - mean)) / spread, mean / size)

        return lambda rows: np.array(list(map(norm, rows)))

    def _prepare(self, control: ErrorControl | None) -> None:
        self.discretisation.require_unchanged()

    def _check_a_fixed_step(self, trial: Trial) -> None:
        super()._check_a_fixed_step(trial)
        self._instability.warn_of_a_long_step(trial, self.t, self._last_form == "split")

    def _is_sudden(self, trial: Trial, attempt: Attempt) -> bool:
        """L1+ takes a source at one point of the step, so a jump in it does no lasting harm."""
        return not isinstance(self._scheme, L1Plus) and super()._is_sudden(trial, attempt)

    def _solve(self, attempt: Attempt) -> Trial:
        scheme, dt, phi = attempt.scheme, attempt.dt, self._values()
        if self.model.velocity and attempt.form is None:
            scheme.keep_stable(self.model.alpha, partial(self._wave_rates, attempt))
        predictor = scheme.predictor(dt, is_resolved=bool(attempt.tolerance))
        guess = scheme.recent.combined(predictor)
        if bounds := self.discretisation.bounds:
            guess = bounds.first_guess(phi, guess)
        form, time = cast(FormOfMu, attempt.form or self._form_of_mu(attempt)), attempt.stage_time
        self._last_form = form
        if form == "implicit" and isinstance(scheme, L1Plus):
            (weight, past), time = scheme.derivative_at_end(self._history, dt), attempt.end_time
        else:
            weight, past = scheme.derivative(self._history, dt)
        extrapolated = accuracy = None
        if isinstance(scheme, L1Plus):
            extrapolated = phi + scheme.explicit_jump(dt)
        if attempt.tolerance:
            accuracy = self._accuracy(scheme.solve_share * attempt.tolerance, weight, guess)
        return self.discretisation.solve(
            StepProblem(
                dt,
                weight,
                past,
                time,
                form,
                extrapolated,
                guess,
                predictor,
                accuracy,
                self._is_open,
            )
        )

    def _wave_rates(self, attempt: Attempt) -> NDArray:
        """λ dtᵅ for waves of all lengths and speeds, where F″ = 0 leaves them the least damping."""
        waves, model = self.discretisation.waves(attempt.end_time), self.model
        k = np.geomspace(np.pi / self.discretisation.extent, waves.wavenumber, 48)
        speeds = waves.speed * np.geomspace(1, 1e-4, 40)[:, None]
        rates = 1j * speeds * k - waves.mobility * model.epsilon**2 * k**4
        return rates * attempt.dt**model.alpha

    def _accuracy(self, share: float, weight: float, guess: Array) -> float:
        """The root-mean-square residual that may be left, which is `share` of the field at most."""
        space, model = self.discretisation, self.model
        usual = share * self._spread(self._values(), self.mass()) / sqrt(self.volume)
        if self._instability.follows_a_hidden_mode(self.controller_state):
            usual *= _HIDDEN_SHARE
        # Over a long step, hardly anything holds a drop in its place. Its drift then shows in the
        # residual only by this factor, and the predictor would keep a false one going for ever.
        resistance = model.epsilon * space.extent * weight
        stiffness = space.mean_mobility() * model.hump_curvature**1.5
        if resistance > _DRIFT * stiffness:
            return usual
        motion = max(sqrt(space.norm_squared(guess) / self.volume), usual)
        low, high = model.potential.wells
        steady = max(_DRIFT_SHARE * resistance / stiffness * motion, _REACHABLE * (high - low))
        return min(usual, steady)

    def _form_of_mu(self, attempt: Attempt) -> FormOfMu:
        """Under error control, L1+ leaves the paper's form once steps near the spinodal time.

        There, extrapolating over a growing step amplifies oscillations, and the midpoint rule never
        damps them. The controller would grow and cut the step for ever.
        """
        if not isinstance(self._scheme, L1Plus):
            return "implicit"
        rate = self._spinodal_rate * self.discretisation.mean_mobility()
        is_long = rate > _LONG_STEP * leading_weight(self.model.alpha, attempt.dt)
        if not is_long or not attempt.is_controlled or self.extrapolation == "fixed":
            return "split"
        recent, norm_squared = attempt.scheme.recent, self.discretisation.norm_squared
        if len(recent) == 2:
            (last, before), (dt, dt_before) = recent.jumps, recent.lengths
            # An implicit step errs by half its jump, which is then within the error estimate.
            if norm_squared(last - dt / dt_before * before) > norm_squared(last):
                return "implicit"
        return "midpoint"

    def _blocked_supply(self, trial: Trial) -> str | None:
        if self._last_checked[0] is not trial:
            self._last_checked = trial, self.discretisation.blocked_supply(trial)
        return self._last_checked[1]

    def _require_a_solution(self, trial: Trial) -> None:
        if supply := self._blocked_supply(trial):
            raise RunError(
                f"between t = {self.t:.6g} and {self.t + trial.dt:.6g}, the {supply} fills a place "
                "at which the mobility then vanishes. Nothing more can enter there, so the "
                "equation has no later solution. End the run sooner, or let the supply die away, "
                "as a factor of 1 − φ² does"
            )

    def _take(self, trial: Trial) -> None:
        self.discretisation.accept(trial)
        self._phases.check(self.t, self.extremes)
        previous, self._energy = self._energy, self.discretisation.energy()
        self.energy_rate = (self._energy - previous) / trial.dt
        self._version = self.discretisation.version
        if self._energy > self._energy_bound:
            self._energy_bound = np.inf
            splits = isinstance(self._scheme, L1Plus) and self.extrapolation == "variable"
            notify(
                self.comm,
                f"at t = {self.t:.6g} the energy is above its initial value, as the exact "
                "solution's never is. Use smaller steps" + ', or extrapolation = "fixed"' * splits,
            )
