"""The equations of one step of any model. For the increment δ of each field, they are

    δ + past/a − (∇·(M∇μ) + supplies − ∇·fluxes)/a = 0,    μ = K (u_old + θδ) + bulk + rest.

K is the symbol of the energy's terms with constant coefficients, and energy.py has the rest. The
auxiliary fields are solved for in each residual, so they are no unknowns here. L1+ takes the
mobility at the extrapolated fields, and the driving terms at the step's midpoint.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.confinement import Confinement
from tfch_fem.spectral.driving_arrays import DrivingArrays
from tfch_fem.spectral.energies import Bulk
from tfch_fem.spectral.field import coupled
from tfch_fem.spectral.general.energy import Configuration
from tfch_fem.spectral.general.field import EnergySlopes, GeneralField
from tfch_fem.spectral.general.operators import Sources
from tfch_fem.spectral.general.slots import GridFunction, between
from tfch_fem.spectral.step import Jacobian, SpectralStep
from tfch_fem.time.fields.discretisation import StepProblem
from tfch_fem.time.integration.attempts import INSTANT


class Iterate(NamedTuple):
    """The fields at a step's end, and the arguments of its mobility and its driving terms."""

    new: Configuration
    for_mobility: Sources
    for_driving: Sources


def start_of(field: GeneralField, problem: StepProblem) -> Configuration | None:
    """Return the start of the line along which a step averages μ, or None if it is implicit."""
    if problem.form == "implicit":
        return None
    # If the energy jumps as the step starts, so do the auxiliary fields.
    return field.configuration(problem.end_time - problem.dt + INSTANT * problem.end_time)


class GeneralStep(SpectralStep):
    """The residual, the Jacobian and the preconditioner of a step of any model."""

    field: GeneralField

    def __init__(
        self,
        field: GeneralField,
        terms: DrivingArrays,
        bulk: Bulk,
        problem: StepProblem,
        confinement: Confinement | None,
        history: Array,
    ) -> None:
        """Each field's rate is aδ + `history`, which is the problem's `past` before any source."""
        super().__init__(field, terms, bulk, problem, confinement)
        self.is_symmetric, self._history = False, history.reshape(self.old.shape)
        self.weights = np.reshape(problem.weights, self.units.shape)
        self._past = self.grid.forward(problem.past.reshape(self.old.shape)) / self.weights
        self.start = start_of(field, problem)
        self.end = problem.end_time if self.start else problem.time
        """The time of the new auxiliary fields."""
        self.transport = field.transport.at(problem.time)
        self.driving = field.driving.at(problem.time)
        self._lagged: Sources | None = None
        if self.transport and problem.extrapolated is not None:
            self._lagged = {"u": GridFunction(self.grid, problem.extrapolated)}
            if self.transport.integrands.reads("w"):
                self._lagged = field.configuration(problem.time, problem.extrapolated).sources

    def residual(self, increment: Array, modes: NDArray) -> tuple[NDArray, Iterate]:
        iterate, mu = self._iterate(increment, modes)
        return modes + self._past - self.right_side(iterate, mu) / self.weights, iterate

    def jacobian(self, increment: Array, mu: Iterate) -> Jacobian:
        slopes, linear = self.bulk.slopes(self.old + increment), StepSlopes(self, mu)

        def apply(modes: NDArray) -> NDArray:
            change = GridFunction(self.grid, modes=modes)
            of_mu, of_w = linear.energy(change)
            of_mu += self.stage * coupled(self.field.stiffness, modes)
            of_mu += self.grid.forward(np.einsum("ij...,j...->i...", slopes, change.values))
            right = linear.right_side(change, of_w, GridFunction(self.grid, modes=of_mu))
            return modes - right / self.weights

        means = self.usable(self.typical_slopes(increment))
        return Jacobian(apply, slopes, linear.preconditioner(means))

    def preconditioner(self, slopes: list[float], partials: Any) -> NDArray:
        return self._at_the_guess.preconditioner(slopes)

    def relaxation(self, slopes: list[float]) -> float:
        gains = self._at_the_guess.gains.reshape(len(slopes), -1)[:, 0]
        return max(0.0, *(gains * slopes))

    def other_potential(self, new: Configuration) -> NDArray:
        """Return the coefficients of the rest of μ."""
        return self.field.other_energy.potential(self.start, new, self.problem.time)

    def iterate(self, increment: Array, new: Configuration, mu: GridFunction) -> Iterate:
        old, given = self.start or new, {"mu": mu}
        stage = {
            name: between(old.sources[name], end, self.stage) for name, end in new.sources.items()
        }
        if self.driving.integrands.reads("rate"):
            given["rate"] = GridFunction(
                self.grid, self.weights * increment.reshape(self.old.shape) + self._history
            )
        return Iterate(new, {**(self._lagged or new.sources), **given}, {**stage, **given})

    def right_side(self, iterate: Iterate, mu: GridFunction) -> NDArray:
        """Return the coefficients of the transport and the driving terms, but for the sources."""
        rows, time = -coupled(self.field.mobility, mu.modes), self.problem.time
        if self.transport:
            rows += self.transport(iterate.for_mobility, time)
        if self.driving:
            old, new = self.field.coefficients, iterate.new.u.modes
            rows += self.driving(iterate.for_driving, time)
            rows -= self.nyquist_damping * (old + self.stage * (new - old))
        return rows

    @property
    def is_lagged(self) -> bool:
        """Whether the mobility is taken at the extrapolated fields."""
        return self._lagged is not None

    @cached_property
    def nyquist_damping(self) -> Array:
        """The symbol that stands for the fluxes' diffusion of the Nyquist modes."""
        by_fields = self.driving.slopes("u", self._first.for_driving, self.problem.time)
        return self.field.driving.nyquist_damping(by_fields)

    @cached_property
    def _first(self) -> Iterate:
        return self._iterate(self.guess, self.grid.forward(self.guess))[0]

    @cached_property
    def _at_the_guess(self) -> "StepSlopes":
        return StepSlopes(self, self._first)

    def _iterate(self, increment: Array, modes: NDArray) -> tuple[Iterate, GridFunction]:
        u = GridFunction(self.grid, self.old + increment, self.field.coefficients + modes)
        new = self.field.auxiliaries.settle(u, self.end)
        rows = coupled(self.field.stiffness, self.field.coefficients + self.stage * modes)
        rows += self.grid.forward(self.bulk.value(new.u.values))
        mu = GridFunction(self.grid, modes=rows + self.other_potential(new))
        return self.iterate(increment, new, mu), mu


class StepSlopes:
    """The derivatives of a step's terms at one iterate."""

    def __init__(self, step: GeneralStep, at: Iterate) -> None:
        self._field, self._stage, self._weights = step.field, step.stage, step.weights
        time = step.problem.time
        self.energy = EnergySlopes(step.field, step.start, at.new, time)
        self._damping = step.nyquist_damping if step.driving else 0.0
        self.driving = {
            by: step.driving.slopes(by, at.for_driving, time) for by in ("u", "w", "mu", "rate")
        }
        self._transport = {
            by: step.transport.slopes(by, at.for_mobility, time)
            for by in (("mu",) if step.is_lagged else ("u", "w", "mu"))
        }

    def right_side(self, change: GridFunction, of_w: GridFunction, of_mu: GridFunction) -> NDArray:
        """Return the change of the step's `right_side` with those of u, w and μ."""
        rows = (
            -coupled(self._field.mobility, of_mu.modes) - self._stage * self._damping * change.modes
        )
        changes = {"u": change, "w": of_w, "mu": of_mu}
        for by, slopes in self._transport.items():
            rows += slopes(changes[by]) if slopes.partials else 0.0
        for by, own in changes.items():
            if (slopes := self.driving[by]).partials:
                rows += slopes(own) * (1.0 if by == "mu" else self._stage)
        return rows + self.through_rates(change) if self.driving["rate"].partials else rows

    def through_rates(self, change: GridFunction) -> NDArray:
        """Return the change of the driving terms with the rates alone."""
        return self.driving["rate"](lambda slot: self._weights.flat[slot.field] * change(slot))

    @cached_property
    def gains(self) -> Array:
        """Each field's symbol of the loss that its own μ causes, over the scheme's weight."""
        constant = [self._field.mobility[i, i] for i in range(len(self._weights))]
        varying = self._transport["mu"].own_symbols() + self.driving["mu"].own_symbols()
        return (constant - varying.real).clip(min=0.0) / self._weights

    def preconditioner(self, slopes: list[float]) -> NDArray:
        """Return the inverse of each field's own part of the Jacobian, for uniform coefficients.

        `slopes` are those of the bulk term. A part that would make the result indefinite is cut.
        """
        own = [self._stage * self._field.stiffness[i, i] + slope for i, slope in enumerate(slopes)]
        factors: Any = 1 + self.gains * (own + self.energy.own_symbols()).clip(min=0.0)
        gained, following = self.driving["u"].own_symbols(), self.energy.following
        if self.driving["w"].partials:
            gained = gained + [following.through(self.driving["w"], i) for i in range(len(own))]
        losses = self._stage * (self._damping - gained) / self._weights
        return 1 / (factors + losses + (losses.real.clip(min=-0.5) - losses.real))
