"""Measures a user's own columns, by means of an evaluator that each discretisation supplies."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import inf, nan, sqrt
from typing import Any, Protocol

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame
from tfch_fem.model.columns import Measurement
from tfch_fem.model.rules import Point, Rule, required_arguments
from tfch_fem.model.terms.term import BoundaryName
from tfch_fem.parallel import Communicator, together
from tfch_fem.time.integration.attempts import Trial

Reading = Callable[[], float]
"""A function that gives a column's value for the loaded fields. All ranks must call it."""
_ONE = Rule(lambda at: 1.0)


class Evaluator(Protocol):
    """The evaluation of rules on one mesh or grid. Each method but `load` prepares a reading."""

    comm: Communicator
    dimension: int
    """The number of a point's coordinates."""

    def load(self, time: float, trial: Trial | None) -> None:
        """Take the present fields, or those after a trial step, for the readings that follow."""

    def integrand(self, rule: Rule, over: BoundaryName | None) -> Any:
        """Return a rule over the domain, a region or a boundary, as `integrals` takes it."""

    def integrals(self, integrands: Sequence[Any]) -> Callable[[], Array]:
        """Prepare several integrals, which may then share one pass over the cells."""

    def at_nodes(self, rule: Rule, over: BoundaryName | None) -> Callable[[], Array]:
        """Prepare the values at this rank's nodes in the domain, a region or a boundary."""

    def at_point(self, rule: Rule, point: Array) -> Reading | None:
        """Prepare the value at a point, or return None if that is outside the domain."""

    def root(self, rule: Rule, start: Array, end: Array) -> Reading | None:
        """Prepare the distance to the last change of sign, or return None if the line misses."""

    def form(self, form: Any) -> Reading:
        """Prepare the value of a UFL functional."""


class OwnColumns:
    """A solver's own columns, with their readings on its latest mesh. All ranks use it."""

    def __init__(self, measurements: Mapping[str, Measurement]) -> None:
        self.measurements = measurements
        self._functions = {
            n: m.rule(Point()) for n, m in measurements.items() if m.kind == "function"
        }
        self._meters: dict[tuple[str, ...], _Meter] = {}
        self._is_first = True

    def prepare(self, evaluator: Callable[[], Evaluator]) -> None:
        """Set up the readings now, so that a faulty column is refused before any step."""
        self._meter(self.measurements, evaluator)

    def forget_the_mesh(self) -> None:
        self._meters.clear()

    def now(self, solver: Any, evaluator: Callable[[], Evaluator]) -> dict[str, float]:
        """Return all the columns for the solver's present fields."""
        meter = self._meter(self.measurements, evaluator)
        values = meter(solver.t, None) if meter else {}
        return values | {name: _called(name, f, solver) for name, f in self._functions.items()}

    def after(
        self, trial: Trial, time: float, names: Collection[str], evaluator: Callable[[], Evaluator]
    ) -> dict[str, float]:
        """Return its own among the named columns, after a step that is not yet taken."""
        for name in sorted(self._functions.keys() & names):
            raise InputError(
                f"stop cannot use the column '{name}', since a function of the solver cannot see "
                "within a step: give a Column or a UFL form"
            )
        meter = self._meter(names, evaluator)
        return meter(time, trial) if meter else {}

    def _meter(self, names: Collection[str], evaluator: Callable[[], Evaluator]) -> "_Meter | None":
        wanted = tuple(n for n in self.measurements if n in names and n not in self._functions)
        if wanted and wanted not in self._meters:
            columns = {name: self.measurements[name] for name in wanted}
            self._meters[wanted] = _Meter(columns, evaluator(), self._is_first)
            self._is_first = False
        return self._meters.get(wanted)


class _Meter:
    """The readings of some columns on one mesh or grid. All ranks must construct and call it."""

    def __init__(
        self, columns: Mapping[str, Measurement], evaluator: Evaluator, is_first: bool
    ) -> None:
        """Prepare the readings. A point outside the first mesh is refused, and else gives nan."""
        self._evaluator, self._is_first = evaluator, is_first
        self._readings: dict[str, Reading] = {}
        self._sums: dict[str, tuple[str, int]] = {}
        """The kind of each column that is an integral, and its place among the integrands."""
        integrands: list[Any] = []
        for name, column in columns.items():
            with blame(f"the column '{name}'"):
                if rules := _integrated(column):
                    self._sums[name] = column.kind, len(integrands)
                    integrands += [evaluator.integrand(rule, column.over) for rule in rules]
                else:
                    self._readings[name] = self._reading(column)
        self._integrals = evaluator.integrals(integrands)

    def __call__(self, time: float, trial: Trial | None) -> dict[str, float]:
        """Return the columns for the present fields, or for those after a trial step."""
        self._evaluator.load(time, trial)
        with np.errstate(all="ignore"):
            values = {name: read() for name, read in self._readings.items()}
            sums = self._integrals().tolist()
        for name, (kind, place) in self._sums.items():
            value = sums[place] / sums[place + 1] if kind == "mean" else sums[place]
            values[name] = sqrt(abs(value)) if kind == "norm" else value
        return values

    def _reading(self, column: Measurement) -> Reading:
        evaluator, kind, rule = self._evaluator, column.kind, column.rule
        if kind == "form":
            return evaluator.form(rule(Point()))
        if kind in ("min", "max"):
            return partial(_extreme, evaluator.comm, kind, evaluator.at_nodes(rule, column.over))
        if (count := len(column.points[0])) != evaluator.dimension:
            raise InputError(
                f"its point has {count} coordinate(s): give one for each of the domain's "
                f"{evaluator.dimension} axes"
            )
        points = np.array(column.points)
        reading = (evaluator.at_point if kind == "value" else evaluator.root)(rule, *points)
        if reading is None and self._is_first:
            shown = " to ".join(str(list(point)) for point in column.points)
            place = "point" if kind == "value" else "line from"
            raise InputError(f"the {place} {shown} is outside the domain: move it")
        return reading or partial(float, nan)


def _called(name: str, function: Callable[..., Any], solver: Any) -> float:
    """Return the number that a user's function gives on rank 0. It may take the solver."""
    value = function(solver) if required_arguments(function) else function()
    with together(solver.comm):
        try:
            number = float(value)
        except (TypeError, ValueError):
            raise InputError(f"the column '{name}' must give a number, not {value!r:.60}") from None
    return solver.comm.bcast(number)


def _integrated(column: Measurement) -> list[Rule]:
    """Return the rules whose integrals a column needs."""
    rule = column.rule
    if column.kind == "norm":
        return [replace(rule, function=lambda at: at.scalar("it", rule(at)) ** 2)]
    return {"integral": [rule], "mean": [rule, _ONE]}.get(column.kind, [])


def _extreme(comm: Communicator, kind: str, read: Callable[[], Array]) -> float:
    """Return the least or the greatest value on any rank, or nan if any is not a number."""
    reduce, initial = (np.minimum.reduce, inf) if kind == "min" else (np.maximum.reduce, -inf)
    own = float(reduce(read(), axis=None, initial=initial))
    return own if comm.size == 1 else float(reduce(comm.allgather(own)))
