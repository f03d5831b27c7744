"""The methods that users and studies call on any solver. Its integrator takes the steps."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from math import nan
from typing import Any

from tfch_fem.errors import InputError
from tfch_fem.mesh.piece import Piece
from tfch_fem.model.columns import Measurement, measurements_of
from tfch_fem.model.formulas.parameters import Parameters
from tfch_fem.model.rules import Scope
from tfch_fem.support.interrupts import uninterrupted
from tfch_fem.time.fractional.history import History
from tfch_fem.time.integration.attempts import Trial
from tfch_fem.time.integration.integrator import Integrator
from tfch_fem.time.integration.parts import Part
from tfch_fem.time.integration.problem import Problem
from tfch_fem.time.integration.state import Storage
from tfch_fem.time.monitors.memory import MemoryMonitor
from tfch_fem.time.schemes.scheme import Scheme
from tfch_fem.time.solvers.columns import Evaluator, OwnColumns


class Solver(ABC):
    """Base class of `FEMSolver`, `SpectralSolver` and `FractionalStepper`."""

    def __init__(
        self, problem: Problem, scheme: Scheme, history: History, parts: Iterable[Part]
    ) -> None:
        self.integrator = Integrator(problem, scheme, history, [MemoryMonitor(problem), *parts])
        self.comm = problem.comm
        self.columns: Mapping[str, Any] = {}
        """The columns that were given to `set_columns`."""
        self._own = OwnColumns({})

    @property
    def t(self) -> float:
        """The present time."""
        return self.integrator.t

    @property
    def dt(self) -> float:
        """The length of the last step, or 0."""
        return self.integrator.dt

    @property
    def steps(self) -> int:
        """The number of steps so far."""
        return self.integrator.steps

    @property
    def scheme_options(self) -> dict[str, Any]:
        """The arguments that choose the scheme, which are also keys of a case's [time]."""
        return self.integrator.scheme.options | {"history": self.integrator.history.kind}

    @property
    def mesh_options(self) -> dict[str, Any]:
        """The arguments that choose an adaptive mesh, which are also keys of a case's [space]."""
        return {}

    def advance(self, dt: float) -> None:
        """Take one step of length `dt`. If it raises `StepFailure`, nothing has changed."""
        self.integrator.advance(dt)

    def set_field(self, field: Any, *, remember: bool | None = None) -> None:
        """Change the field between two steps. Before the first, this sets the initial value.

        Writing to the field itself does the same as this does by default.

        Args:
            field: the new values, as a number or in any form that the initial field may have. UFL
                is interpolated. A dict may name only some of several fields.
            remember: if True, the change enters the history as a jump, which an equation of order
                below 1 pulls straight back. If False, the change stays, and evolves from now on as
                an initial value does. By default a change that is larger than the last step's
                stays, and a smaller one, such as a clipping, counts as a part of that step.
        """
        with uninterrupted(self.comm), self._ready_for(field) as usable:
            self.integrator.set_field(self.integrator.problem.values_of(usable), remember)

    def set_columns(self, columns: Mapping[str, Any], parameters: Parameters | None = None) -> None:
        """Add columns of your own to the diagnostics, in the place of any earlier ones.

        `measures`, `record` and a controller's `stop` then have them. All ranks must call it.

        Args:
            columns: for each name, a `Column` or a dict of its arguments; a UFL form with no test
                function; or a function that takes the solver, and returns a number.
            parameters: a case's parameters, for the formulas. By default they are the model's.
        """
        taken = [name for name in self.extra_columns if name not in self.columns]
        prefix = "output.columns." if parameters else "the column "
        given = measurements_of(columns, self._scope(parameters), taken, prefix)
        own = OwnColumns({**self._model_measurements(), **given})
        own.prepare(self._evaluator)
        self.columns, self._own = dict(columns), own

    @abstractmethod
    def energy(self) -> float: ...

    @abstractmethod
    def describe(self) -> str:
        """Return a line that describes how each step is solved."""

    def describe_meshes(self) -> str | None:
        """Return a line on the adaptive mesh's work so far, or None if there is no such mesh."""
        return None

    @abstractmethod
    def measures(self) -> dict[str, float]:
        """Return the diagnostics that describe the field, by column. All ranks must call it."""

    def measures_after(self, trial: Trial, time: float, names: Collection[str]) -> dict[str, float]:
        """Return the named diagnostics, or the energy, after a trial step that ends at `time`."""
        raise InputError("stop is for FEMSolver and SpectralSolver: leave evolve's loop by break")

    def remaining_change(self) -> float:
        """Return the estimated distance to a steady state, or nan if the solver makes none."""
        return nan

    @property
    def extra_columns(self) -> list[str]:
        """The names of this solver's `measures` that other solvers lack."""
        return list(self._own.measurements)

    @abstractmethod
    def piece(self) -> Piece:
        """Return this rank's part of the fields, for the writers of output."""

    @abstractmethod
    def equation_record(self) -> dict[str, Any]:
        """Return what a checkpoint keeps of the equation: its "alpha" and its "model"."""

    @property
    @abstractmethod
    def storage(self) -> Storage:
        """The object that writes the rows of the solver's state to a checkpoint."""

    @abstractmethod
    def _scope(self, parameters: Parameters | None) -> Scope:
        """Return the names that a column's formula may use."""

    @abstractmethod
    def _evaluator(self) -> Evaluator:
        """Return a new evaluator of columns on the present mesh or grid."""

    def _model_measurements(self) -> Mapping[str, Measurement]:
        return {}

    def _ready_for(self, field: Any) -> AbstractContextManager[Any]:
        """Return a context that readies the nodes for a new field, and gives that field on them."""
        return nullcontext(field)
