"""A time scheme and a discretisation, joined into a solver of the Cahn–Hilliard equation."""

from collections.abc import Iterator
from math import sqrt
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fractional.history import History, HistoryKind
from tfch_fem.meshing.piece import Piece
from tfch_fem.model.potentials import SplitPotential
from tfch_fem.parallel import notify
from tfch_fem.schemes.l1plus import Extrapolation, L1Plus
from tfch_fem.solvers.discretisation import Discretisation, StepProblem, share_inside_bounds
from tfch_fem.solvers.integrator import TimeIntegrator
from tfch_fem.stepping.protocol import Trial


class CahnHilliardSolver(TimeIntegrator):
    """The interface of `FEMSolver` and `SpectralSolver`."""

    _scheme: L1Plus

    def __init__(
        self, discretisation: Discretisation, extrapolation: Extrapolation, history: HistoryKind
    ) -> None:
        self.discretisation, self.volume = discretisation, discretisation.volume
        self.model = model = discretisation.model
        size = self._nodal_phi.size
        self._history = History(model.alpha, size, history, discretisation.halo)
        super().__init__(discretisation.comm, L1Plus(size, extrapolation), [self._history])
        self.extrapolation = extrapolation
        self.energy_rate = 0.0
        """(Eⁿ − Eⁿ⁻¹) / τₙ."""
        self._energy = discretisation.energy()
        if not np.isfinite(self._energy):
            raise InputError("the initial field's energy is not finite: check it and the potential")
        barrier = model.surface_tension / model.interface_width
        self.energy_rounding = 1e-12 * barrier * self.volume
        rounding = 1e-9 * abs(self._energy) + self.energy_rounding
        self._energy_bound = np.inf if model.source else self._energy + rounding

    @property
    def phi(self) -> Any:
        """The phase field."""
        return self.discretisation.phi

    @property
    def mu(self) -> Any:
        """The chemical potential, which belongs to the middle of the last step."""
        return self.discretisation.mu

    @property
    def scheme_options(self) -> dict[str, Any]:
        """The arguments that choose the scheme, which are also keys of a case's [time]."""
        return {"extrapolation": self.extrapolation, "history": self._history.kind}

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
        if not self.steps:
            return self._energy
        theta = model.potential.concave_derivative(0.0) - model.potential.concave_derivative(1.0)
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

    def local_error(self, trial: Trial) -> float:
        norm_squared = self.discretisation.norm_squared
        low, high = self.model.potential.wells
        # Small fluctuations grow into the pattern, so it is their own size that counts.
        spread = norm_squared(self._nodal_phi + trial.jump - self.mass() / self.volume)
        floor = (1e-6 * (high - low)) ** 2 * self.volume
        error = self._scheme.error_estimate(trial.dt, trial.jump)
        return sqrt(norm_squared(error) / (spread + floor))

    def state(self) -> tuple[dict[str, Any], list[Array]]:
        """All that a checkpoint holds: plain numbers, and arrays with a value for each node."""
        recent = self._scheme.recent
        numbers = {
            "t": self.t,
            "steps": self.steps,
            "recent_steps": list(recent.lengths)[::-1],
            "controller": self.controller_state,
            "energy_rate": self.energy_rate,
            "energy_bound": self._energy_bound,
            "extrapolation": self.extrapolation,
            "history_kind": self._history.kind,
            "history": self._history.state(),
        }
        fields = self.discretisation.nodal_fields()
        return numbers, [*fields, *recent.jumps[::-1], *self._history.rows]

    def restore(self, numbers: dict[str, Any], arrays: Iterator[Array]) -> None:
        """Continue from `state()`. This solver is new and was built from the first array."""
        self.discretisation.restore_mu(next(arrays))
        for dt in numbers["recent_steps"]:
            self._scheme.recent.append(dt, next(arrays))
            self.dt = dt
        self._history.restore(numbers["history"], arrays)
        self.t, self.steps = numbers["t"], numbers["steps"]
        self.controller_state = dict(numbers["controller"])
        self.energy_rate, self._energy_bound = numbers["energy_rate"], numbers["energy_bound"]

    @property
    def _nodal_phi(self) -> Array:
        return self.discretisation.nodal_fields()[0]

    def _solve(self, dt: float) -> Trial:
        scheme, phi = self._scheme, self._nodal_phi
        predictor = scheme.predictor(dt)
        guess = scheme.recent.combined(predictor)
        guess *= share_inside_bounds(self.model.potential.bounds, phi, guess, self.comm)
        weight, past = scheme.derivative(self._history, dt)
        time, extrapolated = self.t + scheme.stage * dt, phi + scheme.explicit_jump(dt)
        return self.discretisation.solve(
            StepProblem(dt, weight, past, time, extrapolated, guess, predictor)
        )

    def _take(self, trial: Trial) -> None:
        self.discretisation.accept(trial)
        previous, self._energy = self._energy, self.discretisation.energy()
        self.energy_rate = (self._energy - previous) / trial.dt
        if self._energy > self._energy_bound:
            self._energy_bound = np.inf
            notify(
                self.comm,
                f"at t = {self.t:.6g} the energy is above its initial value, as the exact "
                'solution\'s never is. Use smaller steps, or extrapolation = "fixed"',
            )
