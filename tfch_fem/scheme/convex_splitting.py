"""The part of the convex-splitting scheme that does not depend on how space is discretised."""

from abc import abstractmethod
from collections.abc import Iterator
from math import sqrt
from typing import Any, Literal, get_args

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.fractional.history import History, HistoryKind
from tfch_fem.fractional.weights import Array
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.potentials import SplitPotential
from tfch_fem.parallel import Communicator, notify
from tfch_fem.scheme.marcher import Marcher
from tfch_fem.stepping.protocol import Trial
from tfch_fem.stepping.records import Piece

Extrapolation = Literal["variable", "fixed"]


class ConvexSplitting(Marcher):
    """The interface of `FEMSolver` and `SpectralSolver`. Arrays hold this rank's own nodes."""

    phi: Any
    mu: Any
    """The scheme's μ, which belongs to the middle of the last step."""
    volume: float
    """|Ω|."""

    def __init__(
        self,
        model: CahnHilliard,
        comm: Communicator,
        initial: Array,
        extrapolation: Extrapolation,
        history: HistoryKind,
        halo: int = 0,
    ) -> None:
        if extrapolation not in get_args(Extrapolation):
            raise InputError(f"extrapolation must be 'variable' or 'fixed', not {extrapolation!r}")
        low, high = model.potential.bounds or (-np.inf, np.inf)
        if not all(comm.allgather(bool(np.all((low < initial) & (initial < high))))):
            inside = f" and strictly between {low} and {high}" if model.potential.bounds else ""
            raise InputError(f"the initial field must be finite{inside} at every node")
        self._history = History(model.alpha, initial.size, history, halo)
        super().__init__(comm, [self._history])
        self.model, self.extrapolation = model, extrapolation
        self.energy_rate = 0.0
        """(Eⁿ − Eⁿ⁻¹) / τₙ."""
        self._energy = self._energy_bound = 0.0

    def energy(self) -> float:
        """E(φ), with the walls' share."""
        return self._energy

    def modified_energy(self) -> float:
        """E + θ/4 ‖φⁿ − φⁿ⁻¹‖² + the memory's energy. With `extrapolation="fixed"` it never rises.

        −θ is the concave part's curvature. This costs some tens of Poisson solves.
        """
        model, mobility = self.model, self.model.constant_mobility
        if mobility is None or model.source or isinstance(model.potential, SplitPotential):
            raise InputError(
                "the modified energy needs a constant mobility, no source and a built-in potential"
            )
        if not self._recent:
            return self._energy
        theta = model.potential.concave_derivative(0.0) - model.potential.concave_derivative(1.0)
        memory = sum(map(self._dual_norm_squared, self._history.energy_factors()))
        lag = theta / 4 * self._norm_squared(self._recent[-1][1])
        return self._energy + lag + memory / (2 * mobility)

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value of φ at a node."""
        phi = self._nodal_fields()[0]
        lows, highs = zip(
            *self.comm.allgather((phi.min(initial=np.inf), phi.max(initial=-np.inf))), strict=True
        )
        return float(min(lows)), float(max(highs))

    def interface_area(self) -> float:
        """∫|∇φ| over the gap between the phases: the mean area of φ's level sets."""
        low, high = self.model.potential.wells
        return self._total_variation() / (high - low)

    def local_error(self, trial: Trial) -> float:
        phi = self._nodal_fields()[0] + trial.jump
        low, high = self.model.potential.wells
        # Small fluctuations grow into the pattern, so it is their own size that counts.
        spread = self._norm_squared(phi - self.mass() / self.volume)
        floor = (1e-6 * (high - low)) ** 2 * self.volume
        return sqrt(self._norm_squared(self._bend(trial)) / (spread + floor))

    @abstractmethod
    def mass(self) -> float:
        """∫φ."""

    @abstractmethod
    def describe(self) -> str:
        """The method that solves each step, in a line."""

    @abstractmethod
    def piece(self) -> Piece:
        """This rank's share of φ and μ, for the writers."""

    def state(self) -> tuple[dict[str, Any], list[Array]]:
        """All that a checkpoint holds: plain numbers, and arrays with a value for each node."""
        numbers = {
            "t": self.t,
            "steps": self.steps,
            "recent_steps": [dt for dt, _ in self._recent],
            "controller": self.controller_state,
            "energy_rate": self.energy_rate,
            "energy_bound": self._energy_bound,
            "extrapolation": self.extrapolation,
            "history_kind": self._history.kind,
            "history": self._history.state(),
        }
        jumps = [jump for _, jump in self._recent]
        return numbers, [*self._nodal_fields(), *jumps, *self._history.rows]

    def restore(self, numbers: dict[str, Any], arrays: Iterator[Array]) -> None:
        """Continue from `state()`. This solver is new and was built from the first array."""
        self._set_mu(next(arrays))
        self._recent.extend((dt, next(arrays).copy()) for dt in numbers["recent_steps"])
        self._history.restore(numbers["history"], arrays)
        self.t, self.steps = numbers["t"], numbers["steps"]
        self.dt = self._recent[-1][0] if self._recent else 0.0
        self.controller_state = dict(numbers["controller"])
        self.energy_rate, self._energy_bound = numbers["energy_rate"], numbers["energy_bound"]

    @abstractmethod
    def _nodal_fields(self) -> tuple[Array, Array]:
        """Flat views of φ and μ."""

    @abstractmethod
    def _set_mu(self, values: Array) -> None: ...

    @abstractmethod
    def _take_fields(self, trial: Trial) -> None: ...

    @abstractmethod
    def _compute_energy(self) -> float: ...

    @abstractmethod
    def _total_variation(self) -> float: ...

    @abstractmethod
    def _norm_squared(self, values: Array) -> float:
        """In L²."""

    @abstractmethod
    def _dual_norm_squared(self, values: Array) -> float:
        """(v, (−Δ)⁻¹ v), for v of mean zero."""

    def _measure_start(self) -> None:
        """A subclass calls this once it is set up."""
        self._energy = self._compute_energy()
        if not np.isfinite(self._energy):
            raise InputError("the initial field's energy is not finite: check it and the potential")
        barrier = self.model.surface_tension / self.model.interface_width
        rounding = 1e-9 * abs(self._energy) + 1e-12 * barrier * self.volume
        self._energy_bound = np.inf if self.model.source else self._energy + rounding

    def _commit(self, trial: Trial) -> None:
        self._take_fields(trial)
        self._history.append(trial.dt, trial.jump)
        previous, self._energy = self._energy, self._compute_energy()
        self.energy_rate = (self._energy - previous) / trial.dt
        if self._energy > self._energy_bound:
            self._energy_bound = np.inf
            notify(
                self.comm,
                f"at t = {self.t:.6g} the energy is above its initial value, as the exact "
                'solution\'s never is. Use smaller steps, or extrapolation = "fixed"',
            )

    def _extrapolated(self, dt: float) -> Array:
        """φ*, the explicit guess of φ at the step's midpoint."""
        phi = self._nodal_fields()[0]
        if not self._recent:
            return phi
        previous_dt, jump = self._recent[-1]
        return phi + (dt / previous_dt if self.extrapolation == "variable" else 1) / 2 * jump

    def _first_guess(self, dt: float) -> Array:
        """A jump for Newton's method to start from."""
        phi = self._nodal_fields()[0]
        if not self._recent:
            return np.zeros_like(phi)
        previous_dt, jump = self._recent[-1]
        guess = min(dt / previous_dt, 2.0) * jump
        return self._share_inside_bounds(phi, guess) * guess

    def _share_inside_bounds(self, phi: Array, change: Array) -> float:
        """The share of `change`, at most 1, that keeps φ clear of the potential's bounds."""
        if self.model.potential.bounds is None:
            return 1.0
        low, high = self.model.potential.bounds
        reach = np.max(change / np.where(change > 0, high - phi, low - phi), initial=0.0)
        return 0.9 / max(0.9, *self.comm.allgather(float(reach)))
