"""The record of a stepper's taped steps, from which they are replayed and differentiated.

A step keeps a few fields and the weights that it gave to the history's rows. It keeps none of the
history's modes, which are rebuilt from the increments.
"""

from collections.abc import Iterable, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, replace

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.plugin.caputo import Caputo, may_be_a_control, temperings_of, uniform_value
from tfch_fem.model.kernels import Kernel, unchecked_kernel
from tfch_fem.time.fractional.history import Fold, History
from tfch_fem.time.fractional.profiles import MAX_DEGREE
from tfch_fem.time.schemes.recent import RecentSteps
from tfch_fem.time.schemes.scheme import StepFormula

# The step of the second-order differences in a kernel's parameter, relative to its scale. Near the
# cube root of machine epsilon, it balances their truncation and rounding errors.
_RELATIVE_STEP = 1e-5


@dataclass(frozen=True)
class Derivative:
    """The discrete Caputo derivative with one kernel, on one step."""

    own: Array
    """The weights of the step's own increment and of the recent ones."""
    rows: Array
    """The weights of the history's rows."""
    past: Array
    """The contribution of all the earlier steps."""
    by_parameters: Sequence[tuple[float, Array] | None]
    """The derivatives of the first weight and of `past` by each parameter that may be a control."""


@dataclass(frozen=True)
class TapedStep:
    """The record of one step. It is immutable, so the tape can go back to an earlier replay's."""

    formula: StepFormula
    extrapolation: float
    value: Array
    """The value of u at the step's stage."""
    increment: Array
    smooth_steps: int
    """How many steps, up to this one, the next step's formula may pass through."""
    derivatives: Sequence[Derivative] = ()
    fold: Fold | None = None
    rows_after: int = 0
    old: Array | None = None
    times: tuple[float, float] | None = None
    """The times of a substep's stage and end. If they are given, `old` is u before the substep."""


class Trajectory:
    """The history of the Caputo derivative, rebuilt for any sequence of taped steps."""

    def __init__(
        self, terms: Sequence[Caputo], history: History, recent: RecentSteps, stage_value: Array
    ) -> None:
        """Start from the state before the first taped step, which is treated as a constant."""
        self._terms = terms
        self._may_vary = [list(map(may_be_a_control, term.parameters)) for term in terms]
        deep = RecentSteps(MAX_DEGREE, recent.size)
        for dt, increment in reversed(list(zip(recent.lengths, recent.increments, strict=True))):
            deep.append(dt, increment)
        self._start, self._first_value = (deepcopy(history), deep), stage_value
        self._history, self.recent = deepcopy(self._start)
        self.last: TapedStep | None = None

    @property
    def last_value(self) -> Array:
        return self.last.value if self.last else self._first_value

    def from_the_start(self) -> "Trajectory":
        """Return an independent trajectory that has taken no step."""
        other = copy(self)
        other.retrace([])
        return other

    def recall(self, recent: RecentSteps, less: "Trajectory | None" = None) -> None:
        """Fill `recent` with the increments since the last discontinuity, minus those of `less`."""
        count = self.last.smooth_steps if self.last else len(self.recent)
        increments = self.recent.increments[:count]
        if less:
            increments = [a - b for a, b in zip(increments, less.recent.increments, strict=False)]
        for dt, increment in reversed(list(zip(self.recent.lengths, increments, strict=False))):
            recent.append(dt, increment)

    def retrace(self, steps: Iterable[TapedStep]) -> None:
        """Rebuild the history from the start, through these steps."""
        (self._history, self.recent), self.last = deepcopy(self._start), None
        for step in steps:
            self.append(step)
            self.last = step

    def derivatives(self, formula: StepFormula, has_slopes: bool = True) -> list[Derivative]:
        """Return the next step's discrete derivative for each kernel, at its present value.

        Only a step that the adjoint will undo needs the slopes by the kernels' parameters.
        """
        self._history.expect(temperings_of(self._terms))
        pairs = zip(self._terms, self._may_vary, strict=True)
        return [
            self._derivative(formula, term, may_vary if has_slopes else [])
            for term, may_vary in pairs
        ]

    def append(self, step: TapedStep) -> TapedStep:
        """Add a step to the history, and return it with the record of the history's compression."""
        fold = self._history.append(step.formula.dt, step.increment, step.formula.profile)
        self.recent.append(step.formula.dt, step.increment)
        self.last = replace(step, fold=fold, rows_after=self._history.row_count)
        return self.last

    def _derivative(self, formula: StepFormula, term: Caputo, may_vary: list[bool]) -> Derivative:
        own, rows = self._weights(formula, term.kernel)
        slopes = [self._slope(formula, term, i) if it else None for i, it in enumerate(may_vary)]
        return Derivative(own, rows, self._past(own, rows), slopes)

    def _slope(self, formula: StepFormula, term: Caputo, index: int) -> tuple[float, Array]:
        """Return the derivatives of the first weight and of the past by one of the parameters.

        Only the scalar weights are differenced. They are smooth, even through a parameter of 0.
        """
        values = np.array(list(map(uniform_value, term.parameters)))
        value, count, stencil = values[index], len(values) // 2, {1: 0.5, -1: -0.5}
        if index < count:  # an order
            h = _RELATIVE_STEP * min(1.0, 10 * value)
            stencil = stencil if value + h <= 1 else {0: 1.5, -1: -2.0, -2: 0.5}
        elif index < 2 * count:  # a weight, on the scale at which its term matters in this step
            h = _RELATIVE_STEP * formula.dt ** values[index - count]
            h /= term.kernel.scaled_time(formula.dt)
        else:
            h = _RELATIVE_STEP * max(value, 1 / (self._history.duration + formula.dt))
        unit = np.eye(len(values))[index]
        weights = [self._weights(formula, unchecked_kernel(values + k * h * unit)) for k in stencil]
        factors = np.array(list(stencil.values())) / h
        own_slope, row_slope = (factors @ np.array(w) for w in zip(*weights, strict=True))
        return float(own_slope[0]), self._past(own_slope, row_slope)

    def _weights(self, formula: StepFormula, kernel: Kernel) -> tuple[Array, Array]:
        own, rows = formula.weights(self._history.for_kernel(kernel))
        return own, np.pad(rows, (0, self._history.row_count - len(rows)))

    def _past(self, own: Array, rows: Array) -> Array:
        return self._history.combined(rows) + self.recent.combined(own[1:])
