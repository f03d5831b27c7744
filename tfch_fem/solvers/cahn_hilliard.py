"""A time scheme and a discretisation, joined into a solver of the Cahn–Hilliard equation."""

from collections.abc import Iterator
from itertools import islice
from math import sqrt
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fractional.history import History, HistoryKind
from tfch_fem.fractional.weights import leading_weight
from tfch_fem.meshing.piece import Piece
from tfch_fem.model.potentials import SplitPotential
from tfch_fem.parallel import notify
from tfch_fem.schemes.l1plus import L1Plus
from tfch_fem.schemes.scheme import Norms, Scheme
from tfch_fem.solvers.discretisation import (
    Discretisation,
    FormOfMu,
    StepProblem,
)
from tfch_fem.solvers.integrator import Attempt, TimeIntegrator
from tfch_fem.stepping.protocol import ErrorControl, Trial

_LONG_STEP = 0.5  # of the spinodal rate over the weight; up to here, doubling a step is stable


class CahnHilliardSolver(TimeIntegrator):
    """The interface of `FEMSolver` and `SpectralSolver`."""

    def __init__(
        self, discretisation: Discretisation, scheme: Scheme, history: HistoryKind
    ) -> None:
        self.discretisation, self.volume = discretisation, discretisation.volume
        self.model = model = discretisation.model
        past = History(model.alpha, self._nodal_phi.size, history, discretisation.halo)
        super().__init__(discretisation.comm, scheme, past, discretisation.forcing)
        self.extrapolation = scheme.options.get("extrapolation", "variable")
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
        low, high = model.potential.wells
        curvature = 12 * barrier / (high - low) ** 2  # at the hump, were F a quartic
        self._spinodal_rate = (curvature / model.epsilon) ** 2 / 4
        """The fastest mode grows like the Mittag-Leffler function of this times M t^α."""
        self.energy_rounding = 1e-12 * barrier * self.volume
        rounding = 1e-9 * abs(self._energy) + self.energy_rounding
        self._energy_bound = np.inf if model.source else self._energy + rounding

    @property
    def phi(self) -> Any:
        """The phase field."""
        return self.discretisation.phi

    @property
    def mu(self) -> Any:
        """The chemical potential, at the last step's middle for L1+, and at its end for BDF."""
        return self.discretisation.mu

    @property
    def scheme_options(self) -> dict[str, Any]:
        """The arguments that choose the scheme, which are also keys of a case's [time]."""
        return self._scheme.options | {"history": self._history.kind}

    def energy(self) -> float:
        """E(φ), with the walls' share."""
        return self._energy

    def mass(self) -> float:
        """∫φ."""
        return self.discretisation.mass()

    def modified_energy(self) -> float:
        """E + θ/4 ‖φⁿ − φⁿ⁻¹‖² + the memory's energy. With `extrapolation="fixed"` it never rises.

        −θ is the concave part's curvature. This costs some tens of Poisson solves.
        """
        model, mobility, space = self.model, self.model.constant_mobility, self.discretisation
        if mobility is None or model.source or isinstance(model.potential, SplitPotential):
            raise InputError(
                "the modified energy needs a constant mobility, no source and a built-in potential"
            )
        if not isinstance(self._scheme, L1Plus):
            raise InputError('the modified energy belongs to scheme = "l1plus"')
        if not self._scheme.recent:
            return self._energy
        theta = -model.potential.concave_curvature(0.0)
        memory = sum(map(space.dual_norm_squared, self._history.energy_factors()))
        lag = theta / 4 * space.norm_squared(self._scheme.recent.jumps[0])
        return self._energy + lag + memory / (2 * mobility)

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value of φ at a node."""
        phi = self._nodal_phi
        lows, highs = zip(
            *self.comm.allgather((phi.min(initial=np.inf), phi.max(initial=-np.inf))), strict=True
        )
        return float(min(lows)), float(max(highs))

    def interface_area(self) -> float:
        """∫|∇φ| over the gap between the phases: the mean area of φ's level sets."""
        low, high = self.model.potential.wells
        return self.discretisation.total_variation() / (high - low)

    def describe(self) -> str:
        """The method that solves each step, in a line."""
        return self.discretisation.describe()

    def piece(self) -> Piece:
        """This rank's share of φ and μ, for the writers."""
        return self.discretisation.piece()

    def state(self) -> tuple[dict[str, Any], list[Array]]:
        """All that a checkpoint holds: plain numbers, and arrays with a value for each node."""
        scheme_numbers, jumps = self._scheme.state()
        recent_mu = self.discretisation.recent_mu
        changes = recent_mu.jumps[::-1] if recent_mu else []
        numbers = {
            "t": self.t,
            "dt": self.dt,
            "steps": self.steps,
            "controller": self.controller_state,
            "energy_rate": self.energy_rate,
            "energy_bound": self._energy_bound,
            "history_kind": self._history.kind,
            "history": self._history.state(),
            "mu_changes": len(changes),
        }
        arrays = [
            self._nodal_phi,
            self.discretisation.mu_values(),
            *jumps,
            *changes,
            *self._history.rows,
        ]
        return numbers | self._scheme.options | scheme_numbers, arrays

    def restore(self, numbers: dict[str, Any], arrays: Iterator[Array]) -> None:
        """Continue from `state()`. This solver is new and was built from the first array."""
        self.discretisation.restore_mu(next(arrays))
        self._scheme.restore(numbers, arrays)
        for change in islice(arrays, numbers.get("mu_changes", 0)):
            if (recent_mu := self.discretisation.recent_mu) is not None:
                recent_mu.append(0.0, change)
        self._history.restore(numbers["history"], arrays)
        self.t, self.steps = numbers["t"], numbers["steps"]
        self.dt = numbers.get("dt", (numbers["recent_steps"] or [0.0])[-1])
        self.controller_state = dict(numbers["controller"])
        self.energy_rate, self._energy_bound = numbers["energy_rate"], numbers["energy_bound"]

    @property
    def _nodal_phi(self) -> Array:
        return self.discretisation.values()

    def _spread(self, phi: Array) -> float:
        """In L². Small fluctuations grow into the pattern, so it is their own size that counts."""
        low, high = self.model.potential.wells
        floor = (1e-6 * (high - low)) ** 2 * self.volume
        return sqrt(self.discretisation.norm_squared(phi - self.mass() / self.volume) + floor)

    def _relative_norms(self, trial: Trial) -> Norms:
        spread = self._spread(self._nodal_phi + trial.jump)
        return lambda rows: np.sqrt([self.discretisation.norm_squared(r) for r in rows]) / spread

    def _prepare(self, control: ErrorControl | None) -> None:
        self.model.require_unchanged()

    def _is_sudden(self, trial: Trial, attempt: Attempt) -> bool:
        """L1+ takes a source at one point of the step, so a jump in it does no lasting harm."""
        return not isinstance(self._scheme, L1Plus) and super()._is_sudden(trial, attempt)

    def _solve(self, attempt: Attempt) -> Trial:
        scheme, dt, phi = attempt.scheme, attempt.dt, self._nodal_phi
        predictor = scheme.predictor(dt, is_resolved=bool(attempt.tolerance))
        guess = scheme.recent.combined(predictor)
        if bounds := self.discretisation.bounds:
            guess = bounds.first_guess(phi, guess)
        form, time = self._form_of_mu(attempt), attempt.stage_time
        if form == "implicit" and isinstance(scheme, L1Plus):
            (weight, past), time = scheme.derivative_at_end(self._history, dt), attempt.end_time
        else:
            weight, past = scheme.derivative(self._history, dt)
        extrapolated = accuracy = None
        if isinstance(scheme, L1Plus):
            extrapolated = phi + scheme.explicit_jump(dt)
        if attempt.tolerance:
            accuracy = (
                scheme.solve_share * attempt.tolerance * self._spread(phi) / sqrt(self.volume)
            )
        return self.discretisation.solve(
            StepProblem(dt, weight, past, time, form, extrapolated, guess, predictor, accuracy)
        )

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

    def _take(self, trial: Trial) -> None:
        self.discretisation.accept(trial)
        previous, self._energy = self._energy, self.discretisation.energy()
        self.energy_rate = (self._energy - previous) / trial.dt
        if self._energy > self._energy_bound:
            self._energy_bound = np.inf
            splits = isinstance(self._scheme, L1Plus) and self.extrapolation == "variable"
            notify(
                self.comm,
                f"at t = {self.t:.6g} the energy is above its initial value, as the exact "
                "solution's never is. Use smaller steps" + ', or extrapolation = "fixed"' * splits,
            )
