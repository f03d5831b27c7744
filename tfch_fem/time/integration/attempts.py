"""The values that a controller, the integrator and a problem exchange while a step is tried."""

from dataclasses import dataclass, field, replace
from math import inf
from typing import Self

from tfch_fem.arrays import Array
from tfch_fem.time.fractional.history import History
from tfch_fem.time.schemes.scheme import FormOfMu, Scheme

INSTANT = 1e-11
"""The shortest step as a fraction of the time so far. Adding it to t keeps five of its digits."""
SHORTEST_STEP = 1e-250
"""The shortest first step. The weights of a shorter one would come close to underflow."""
STEP_SLACK = 1.3
"""A solved step is accepted if it exceeds the limiters' limit by at most this factor.

The limit is only an estimate, so a slight excess is not worth another solve.
"""


@dataclass(frozen=True)
class ErrorControl:
    """The settings under which an adaptive controller wants the next step to be solved."""

    tolerance: float
    end: float
    is_sudden: bool
    """Whether the solution or the data are discontinuous here, so that no shorter step helps."""
    method: tuple[int, FormOfMu] | None = None
    """The order and the form of μ that the step must have, if an earlier run is taken again."""
    is_damped: bool = False
    """Whether the step must be fully implicit, so that the stiffest modes do not ring."""


@dataclass
class ControlState:
    """The memory of a step controller. The integrator holds it, and saves it with the run."""

    dt: float | None = None
    """The length of the next attempt, if the last one has decided it."""
    failures: int = 0
    """The number of attempts in a row that could not be solved."""
    is_sudden: bool = False
    """Whether the solution is discontinuous in the next step."""
    instants: int | None = None
    """The number of shortest steps in a row that have missed the tolerance, since a jump."""
    plateau_dt: float = 0.0
    plateau_error: float = inf
    """The longest first step whose error was about that of the latest attempt, and that error."""
    layer_end: float = 0.0
    layer_first_step: float = 0.0
    """The end of the initial layer and its first step, or 0 if the start is followed closely."""
    may_stop_early: bool = False
    """Whether the condition to stop may hold in the initial layer, which then must be followed."""
    has_stopped: bool = False
    """Whether the last step ended the run, because the condition to stop held."""


@dataclass(frozen=True)
class Attempt:
    """A step from `t` to `t + dt` for a problem to solve, after `steps` accepted ones."""

    scheme: Scheme
    """The attempt's own copy, so that a limit on its order leaves the integrator's alone."""
    history: History
    steps: int
    t: float
    dt: float
    last_dt: float
    """The length of the step before this one, or 0 for the first step."""
    stage_time: float
    """The time at which the scheme evaluates the equation's data."""
    end_time: float
    """The time for data that belong to the step's end, such as Dirichlet values."""
    control: ErrorControl | None = None
    """The error control that chose its length, now or in a run that is being taken again."""
    form: FormOfMu | None = None
    """The form that μ must have. By default, the scheme chooses."""
    solve_factor: float = 1.0
    """The factor, at most 1, on the usual tolerance of the nonlinear solve."""
    is_sudden: bool = False
    """Whether the scheme starts afresh after it, so that no polynomial passes through a jump."""
    is_rough: bool = False
    """Whether only the order of magnitude of its increment is wanted."""

    @property
    def tolerance(self) -> float:
        """The tolerance that will judge the step. If it is 0, the step is solved in full."""
        return self.control.tolerance if self.control else 0.0

    @property
    def run_end(self) -> float:
        """The time at which the run ends, or infinity on a fixed grid."""
        return self.control.end if self.control else inf

    def with_data_at(self, time: float) -> Self:
        return replace(self, stage_time=time, end_time=time)

    def solved_within(self, solve_factor: float) -> Self:
        """Return this attempt with at most that factor on the tolerance of its solve."""
        return replace(self, solve_factor=min(self.solve_factor, solve_factor))


@dataclass(frozen=True)
class Trial:
    """A problem's solution of an attempt. Each problem adds what it needs to take the step."""

    dt: float
    increment: Array
    """The change uⁿ − uⁿ⁻¹ of the field."""
    newton_iterations: int
    linear_iterations: int
    form: FormOfMu = field(default="implicit", kw_only=True)


@dataclass(frozen=True, kw_only=True)
class PendingStep(Attempt):
    """An attempt that has been solved, but not yet accepted."""

    trial: Trial
    is_linearised: bool = False
    """Whether its increment is that of the linearised equation, and so free of solver errors."""
