"""The evaluation of a user's own columns on a grid.

Between the nodes, the fields and their derivatives are those of the trigonometric interpolant. A
formula is applied to those values, so it need not be periodic or smooth.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from math import dist, nan
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.mesh.shapes import side_markers
from tfch_fem.mesh.sign_changes import (
    chebyshev_points,
    chord_root,
    interpolated_root,
    last_sign_change,
)
from tfch_fem.model.columns import FormulaRule
from tfch_fem.model.formulas.algebra import is_symbolic
from tfch_fem.model.formulas.calculus import Program
from tfch_fem.model.formulas.trees import Known, traced
from tfch_fem.model.rules import Place, Point, Rule
from tfch_fem.model.terms.manufactured import TrueError
from tfch_fem.model.terms.term import BoundaryName
from tfch_fem.parallel import SERIAL
from tfch_fem.spectral.collocation import Collocation
from tfch_fem.spectral.samples import FinerSamples, GridSamples, LineSamples
from tfch_fem.support.text import nearest
from tfch_fem.time.integration.attempts import Trial
from tfch_fem.time.solvers.columns import Reading

# A root is refined on so many points of its cell, which fit the shortest wave to about 1e-6.
_REFINING_POINTS = 9
_ROUNDING = 1e-12  # of the box's side
_NO_UFL = "the spectral solver cannot take UFL: give a formula, or a function of arrays"


class GridEvaluator:
    """The `Evaluator` of a `Collocation`. Its integrals are sums over the nodes."""

    comm = SERIAL

    def __init__(self, collocation: Collocation) -> None:
        self._grid = collocation.grid
        self.dimension, self._size = len(self._grid.shape), np.array(self._grid.size)
        self._fields = _LoadedFields(collocation)
        self.load = self._fields.load

    def integrand(self, rule: Rule, over: BoundaryName | None) -> Reading:
        samples = [FinerSamples(self._grid)] if isinstance(rule, TrueError) else self._parts(over)
        parts = [(self._prepared(rule, each), each.measure) for each in samples]
        return lambda: sum(size * _mean(read()) for read, size in parts)

    def integrals(self, integrands: Sequence[Reading]) -> Callable[[], Array]:
        return lambda: np.array([read() for read in integrands])

    def at_nodes(self, rule: Rule, over: BoundaryName | None) -> Callable[[], Array]:
        first, *others = (self._prepared(rule, each) for each in self._parts(over))
        return (lambda: np.hstack([np.ravel(f()) for f in (first, *others)])) if others else first

    def at_point(self, rule: Rule, point: Array) -> Reading | None:
        if np.any(np.abs(point / self._size - 0.5) > 0.5 + _ROUNDING):
            return None
        read = self._prepared(rule, GridSamples(self._grid, dict(enumerate(point))))
        return lambda: float(read())

    def root(self, rule: Rule, start: Array, end: Array) -> Reading | None:
        if (fractions := self._fractions_of(start, end)) is None:
            return None
        line, fields = partial(LineSamples, self._grid, start, end), self._fields
        scan, distances = self._prepared(rule, line(fractions)), fractions * dist(start, end)

        @lru_cache(2)  # a root seldom leaves its cell
        def within(index: int) -> Callable[[], Array]:
            low, high = fractions[index : index + 2]
            points = line(low + (high - low) * chebyshev_points(_REFINING_POINTS))
            return fields.evaluation(rule, points)

        def read() -> float:
            values = np.ravel(scan())
            if (index := last_sign_change(values)) is None:
                return nan
            root = interpolated_root(distances[index], distances[index + 1], within(index)())
            return chord_root(distances, values, index) if np.isnan(root) else root

        return read

    def form(self, form: Any) -> Reading:
        raise InputError(_NO_UFL)

    def _prepared(self, rule: Rule, samples: GridSamples) -> Callable[[], Array]:
        """Return a function that evaluates a rule, after one trial that refuses a faulty one."""
        read = self._fields.evaluation(rule, samples)
        with np.errstate(all="ignore"):
            value = read()
        if is_symbolic(value):
            raise InputError(_NO_UFL)
        if np.shape(value) not in ((), samples.shape) or np.asarray(value).dtype.kind not in "fiub":
            raise InputError(f"it must give a real number at each point, not {value!r:.60}")
        return read

    def _parts(self, over: BoundaryName | None) -> list[GridSamples]:
        """Return the samples of the whole box, or of each side that a boundary's name covers."""
        if over is None:
            return [self._fields.whole]
        grid, sides = self._grid, dict[str, list[dict[int, float]]]()
        for name, marker in side_markers(self.dimension).items():
            axis, is_far = divmod(marker - 1, 2)
            if grid.boundary[axis] != "periodic":
                sides[name] = sides[str(marker)] = [side := {axis: is_far * grid.size[axis]}]
                sides.setdefault("on_boundary", []).append(side)
        if (name := str(over).lower()) not in sides:
            advice = nearest(name, sides) if sides else "It is periodic throughout"
            raise InputError(f"the box has no boundary '{over}'. {advice}")
        return [GridSamples(grid, side) for side in sides[name]]

    def _fractions_of(self, start: Array, end: Array) -> Array | None:
        """Return the fractions of a line at its ends in the box, and at the planes of nodes.

        The planes are across the axis that has the most of them. Returns None if the line misses.
        """
        direction, slack = end - start, _ROUNDING * self._size
        with np.errstate(divide="ignore"):
            limits = np.sort((np.array([-slack, self._size + slack]) - start) / direction, axis=0)
        first, last = max(limits[0].max(), 0.0), min(limits[1].min(), 1.0)
        if not first < last:
            return None
        axis = LineSamples.leading_axis(self._grid, direction)
        planes = np.sort((self._grid.axes[axis] - start[axis]) / direction[axis])
        return np.r_[first, planes[(first < planes) & (planes < last)], last]


class _LoadedFields:
    """The fields at one time, of which rules read samples. Each sample is taken once, if at all."""

    def __init__(self, collocation: Collocation) -> None:
        self._collocation, self.whole = collocation, GridSamples(collocation.grid, {})
        self.load(0.0, None)

    def load(self, time: float, trial: Trial | None) -> None:
        present = self._collocation.fields
        self._u = self._collocation.after(trial).reshape(present.shape) if trial else present
        self._time, self._trial, self._samples = (
            time,
            trial,
            dict[tuple[GridSamples, Place], Array](),
        )
        self._mu: Array | None = None
        self._auxiliary: Array | None = None

    def evaluation(self, rule: Rule, samples: GridSamples) -> Callable[[], Array]:
        """Return a function that evaluates a rule for the fields that are loaded by then."""
        sample = partial(self._sample, samples)
        if isinstance(rule, FormulaRule):  # on a small grid, its tree is twice as quick
            symbols = self._point(samples, lambda place: Known(partial(sample, place)))
            if trees := traced(rule, symbols._replace(t=Known(lambda: self._time))):
                program = Program(trees, [])
                return lambda: program()[0]
        point = self._point(samples, sample)
        return lambda: rule(point._replace(t=self._time))

    def _point(self, samples: GridSamples, read: Callable[[Place], Any]) -> Point:
        count, axes = len(self._collocation.system.variables), self._u.ndim - 1

        def by_field(part: str) -> _OnDemand:
            return _OnDemand(count, lambda field: read(Place(part, field)))

        def slopes(field: int) -> _OnDemand:
            return _OnDemand(axes, lambda axis: read(Place("grad", field, axis)))

        parts: dict[str, Any] = {part: by_field(part) for part in ("u", "mu", "laplacian")}
        x = _OnDemand(axes, lambda axis: read(Place("x", axis=axis)))
        return Point(x=x, grad=_OnDemand(count, slopes), **parts)

    def _sample(self, samples: GridSamples, place: Place) -> Array:
        if (samples, place) not in self._samples:
            self._samples[samples, place] = self._sampled(samples, *place)
        return self._samples[samples, place]

    def _sampled(self, samples: GridSamples, part: str, field: Any, axis: Any) -> Any:
        if part == "x":
            return samples.positions[axis]
        if part == "mu":
            if self._mu is None:
                self._mu = self._collocation.potentials_at(self._time, self._u, self._trial)
            return samples.of(self._mu[field], {})
        if field >= len(self._u) and self._auxiliary is None:
            self._auxiliary = self._collocation.auxiliaries_at(self._time, self._u, self._trial)
        values = [*self._u, *(() if self._auxiliary is None else self._auxiliary)][field]
        if part == "laplacian":
            return sum(samples.of(values, {each: 2}) for each in range(values.ndim))
        if part == "grad" and samples is self.whole and not (field or self._trial):
            return self._collocation.integrals.first_gradient()[axis]
        return samples.of(values, {axis: 1} if part == "grad" else {})


class _OnDemand(Sequence[Any]):
    """A sequence whose entries are computed as they are read."""

    def __init__(self, length: int, compute: Callable[[int], Any]) -> None:
        self._indices, self._compute = range(length), compute

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(map(self._compute, self._indices[index]))
        return self._compute(self._indices[index])


def _mean(values: Array | float) -> float:
    values = np.asarray(values)
    return float(np.add.reduce(values, axis=None)) / values.size  # quicker than `mean`
