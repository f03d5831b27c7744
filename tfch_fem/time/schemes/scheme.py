"""The interface of a time scheme, as the integrator and the problems use it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.kernels import Kernel
from tfch_fem.time.fractional.history import WHOLE, History
from tfch_fem.time.schemes.recent import RecentSteps

Norms = Callable[[Array], Array]
"""A function that returns the norm of each row of an array, relative to the solution's."""
Extrapolation = Literal["variable", "fixed"]
FormOfMu = Literal["split", "midpoint", "trapezoid", "implicit"]
"""The time level at which a step evaluates the chemical potential μ.

"split" is the convex splitting of Zhang, Zhao and Wang, with the concave part at the extrapolated
φ*. "midpoint" takes that part at the step's midpoint, and "implicit" takes all of μ at its end.
"trapezoid" takes the mean of μ at the step's two ends, as thermal noise needs."""


@dataclass(frozen=True)
class ErrorEstimate:
    """The local error of a step, with what the controller needs to choose the next one."""

    size: float
    """The step's error, relative to the solution's size."""
    next_size: float
    """The error that this step would have had at the next step's order."""
    next_order: int
    """The next step's order q. Its error is proportional to dt^(q+1)."""
    max_ratio: float = inf
    """The largest ratio of the next step to this one that is stable at that order."""


@dataclass(frozen=True)
class StepFormula:
    """The discrete Caputo derivative of one step.

    It is the value at the step's end if `stage` is 1, and the mean over the step if `stage` is ½.
    """

    dt: float
    stage: float
    profile: Array

    def weights(self, history: History) -> tuple[Array, Array]:
        """Return the weights of the new and recent increments, and those of the history's rows."""
        integrals = history.integrals
        if self.stage < 1:
            return np.array([integrals.leading_weight(self.dt)]), history.mean_weights(self.dt)
        return integrals.own_weights(self.dt, self.profile), history.end_weights(self.dt)


class Scheme(ABC):
    """Base class of the time schemes, which write ∂ₜᵅu as a (u − u_old) + past.

    A scheme also predicts each step's increment u − u_old, and estimates its error.
    """

    name: str
    stage: float
    """The fraction of the step at which the rest of the equation is evaluated."""
    solve_fraction: float
    """The fraction of a step's error tolerance that is allowed to the algebraic solver."""
    recent: RecentSteps
    """The steps since the start, or since the last discontinuity."""
    is_multistep = False
    """Whether the formula interpolates earlier values, which a discontinuity would spoil."""
    rings = False
    """Whether a mode that is too stiff for the step alternates in sign, and hardly decays."""
    always_extrapolates = False
    """Whether even long steps extrapolate the concave part of the bulk energy from earlier ones."""
    is_fallback = False
    """Whether this scheme has replaced the one that the user chose, which would have rung."""
    energy_advice = "Use smaller steps"
    """The advice that a warning gives if the energy rises."""

    @property
    @abstractmethod
    def options(self) -> dict[str, Any]:
        """The arguments that choose this scheme, which are also keys of a case's [time]."""

    @abstractmethod
    def restarted(self, size: int | None = None) -> "Scheme":
        """Return the same scheme with no recent steps, for `size` entries or as many as now."""

    def damped(self, max_order: int = 2) -> "Scheme":
        """Return a scheme that damps stiff modes, with no recent steps."""
        return self.restarted()

    def formula(self, dt: float) -> StepFormula:
        """Return the discrete derivative for a next step of length `dt`."""
        return StepFormula(dt, self.stage, self.profile(dt))

    def derivative(self, history: History, dt: float, part: slice = WHOLE) -> tuple[float, Array]:
        """Return a and past in ∂ₜᵅu ≈ a (u − u_old) + past, for a next step of length `dt`.

        `part` selects the entries of past.
        """
        own, rows = self.formula(dt).weights(history)
        past = history.combined(rows, part)
        return float(own[0]), past + self.recent.combined(own[1:], part) if len(own) > 1 else past

    def derivative_at_end(
        self, history: History, dt: float, part: slice = WHOLE
    ) -> tuple[float, Array]:
        """Return a and past as `derivative` does, for a step that is collocated at its end."""
        return self.derivative(history, dt, part)

    def form_of_mu(
        self, is_long: Callable[[], bool], norm_squared: Callable[[Array], float]
    ) -> FormOfMu:
        """Choose the time level at which the next step evaluates μ.

        `is_long` tells whether error control has chosen a step near the spinodal time.
        """
        return "implicit"

    def extrapolated(self, old: Array, dt: float) -> Array | None:
        """Return u extrapolated to the step's midpoint, or None if the scheme does not use that."""
        return None

    def require_an_energy_law(self) -> None:
        """Raise InputError if the user chose a scheme that has no modified energy."""
        if not self.is_fallback:
            raise InputError('the modified energy belongs to scheme = "l1plus"')

    def prefer_order(self, order: int) -> None:  # noqa: B027
        """Take the next step at this order, if the scheme has a choice."""

    def keep_growth_order(self, is_needed: bool) -> None:  # noqa: B027
        """Set whether the order must stay as high as `reach` assumes, whatever the errors show."""

    def keep_stable(self, modes: Iterable[tuple[Kernel, NDArray]]) -> None:  # noqa: B027
        """Limit the next step to formulas that are stable for each kernel with its eigenvalues.

        Both are in the unit of time of that step.
        """

    def keep_damping(self, is_needed: bool) -> None:  # noqa: B027
        """Set whether errors in the modes that the next step does not resolve must decay fast."""

    @abstractmethod
    def profile(self, dt: float) -> Array:
        """Return the polynomial profile of u on a next step of length `dt`, for the history."""

    @abstractmethod
    def predictor(self, dt: float, is_resolved: bool = False) -> Array:
        """Return the weights of the recent increments, newest first, that predict the next one.

        `is_resolved` says that those steps were taken under error control, so u is smooth on them.
        """

    def miss(self, dt: float, increment: Array) -> Array:
        """Return the difference between a step's increment and its prediction."""
        return increment - self.recent.combined(self.predictor(dt))

    @abstractmethod
    def error_estimate(self, dt: float, increment: Array, norms: Norms) -> ErrorEstimate:
        """Estimate the local error of a step that has not yet been accepted."""

    @abstractmethod
    def reach(self, error: float) -> float:
        """Return how many e-folding times of a growing mode one step may span.

        The mode's discrete growth rate then has the relative error `error`.
        """

    def estimate_for(self, error: float) -> float:
        """Return the error estimate at which a step's increment has the relative error `error`.

        The estimate is given as a fraction of that increment.
        """
        return error

    def accept(self, dt: float, increment: Array, estimate: Callable[[], ErrorEstimate]) -> None:
        """Record an accepted step. Only a scheme of variable order calls `estimate`."""
        self.recent.append(dt, increment)

    def numbers(self) -> dict[str, Any]:
        """Return the state apart from the recent increments, as plain numbers for a checkpoint."""
        steps = list(self.recent.lengths)[::-1]
        return self.options | {"recent_steps": steps, "has_left_l1plus": self.is_fallback}

    def restored(self, numbers: dict[str, Any], increments: Iterable[Array]) -> "Scheme":
        """Return the scheme that continues from a stored state, which any scheme may have written.

        The state consists of that scheme's `numbers`, and its `increments` from the oldest on.
        """
        scheme = self
        if numbers["has_left_l1plus"]:
            scheme = self.damped(numbers.get("max_order", 2))
        for dt, increment in zip(numbers["recent_steps"], increments, strict=True):
            scheme.recent.append(dt, increment)
        scheme.restore_order(numbers)
        return scheme

    def restore_order(self, numbers: dict[str, Any]) -> None:  # noqa: B027
        """Restore the choice of order from `numbers`, if the scheme has such a choice."""
