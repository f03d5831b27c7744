"""Nonlinear differential operators in a weak form, which are collocated at a grid's nodes.

An operator is Σ Sᵀf(slots), where S is the map of a test `Slot` and f is a traced expression. So a
supply is tested by a value, a flux by a slope, and an energy's derivative by its own slot.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfch_fem.model.formulas.calculus import Program, derivatives
from tfch_fem.model.formulas.trees import TIME, Term, operands_first
from tfch_fem.model.manufactured.trees import simplified
from tfch_fem.model.terms.term import Pair
from tfch_fem.spectral.general.slots import Sampler, Slot, adjoint, product_symbol
from tfch_fem.spectral.grid import Grid

Sources = Mapping[str, Sampler]
"""The fields at which an operator is evaluated, by the `source` of their slots."""


class NodalTrees:
    """A table of trees in the slots' `leaves` and the time. Those that are 0 are left out."""

    def __init__(self, trees: Mapping[Any, Any], leaves: Mapping[Slot, Term]) -> None:
        pairs = zip(trees, simplified(trees.values()), strict=True)
        self.trees = {key: tree for key, tree in pairs if getattr(tree, "value", None) != 0.0}
        inside = set(map(id, operands_first(self.trees.values())))
        self.leaves = {slot: leaf for slot, leaf in leaves.items() if id(leaf) in inside}
        self.program = Program(list(self.trees.values()), [TIME, *self.leaves.values()])

    def __call__(self, sources: Sources, time: float) -> dict[Any, Any]:
        """Return each tree's flat array of nodal values, or its number if it is uniform."""
        values = self.program(time, *(sources[slot.source](slot) for slot in self.leaves))
        return dict(zip(self.trees, values, strict=True))

    def reads(self, source: str) -> bool:
        return any(slot.source == source for slot in self.leaves)


class NodalOperator:
    """The operator with these `integrands` by their test slots, which gives `count` fields."""

    def __init__(
        self, grid: Grid, count: int, integrands: Mapping[Slot, Any], leaves: Mapping[Slot, Term]
    ) -> None:
        self._grid, self._count, self.integrands = grid, count, NodalTrees(integrands, leaves)
        self._partials: dict[str, NodalTrees] = {}

    def __bool__(self) -> bool:
        return bool(self.integrands.trees)

    def __call__(self, sources: Sources, time: float) -> NDArray:
        """Return the coefficients of the operator's value."""
        return self.mean([(1.0, sources)], time)

    def mean(self, points: Iterable[tuple[float, Sources]], time: float) -> NDArray:
        """Return the coefficients of a weighted sum of its values, for one set of transforms."""
        sums = _weighted((weight, self.integrands(at, time)) for weight, at in points)
        return _tested(self._grid, self._count, sums)

    def slopes(self, by: str, sources: Sources, time: float) -> "NodalSlopes":
        """Return the derivative by the fields of one source."""
        return self.mean_slopes(by, [(1.0, sources)], time)

    def mean_slopes(
        self, by: str, points: Iterable[tuple[float, Sources]], time: float
    ) -> "NodalSlopes":
        """Return a weighted sum of `slopes`."""
        partials = self.partials(by)
        sums = _weighted((weight, partials(at, time)) for weight, at in points if weight)
        return NodalSlopes(self._grid, self._count, sums)

    def partials(self, by: str) -> NodalTrees:
        """Return the integrands' derivatives by one source, under the keys (test, slot)."""
        if by not in self._partials:
            leaves = self.integrands.leaves
            own = {slot: leaf for slot, leaf in leaves.items() if slot.source == by}
            trees = {
                (test, slot): partial
                for test, tree in self.integrands.trees.items()
                for slot, partial in zip(own, derivatives(tree, [*own.values()]), strict=True)
            }
            self._partials[by] = NodalTrees(trees, leaves)
        return self._partials[by]


class NodalSlopes:
    """A linear operator with a coefficient at the nodes for each pair (test, slot)."""

    def __init__(self, grid: Grid, count: int, partials: Mapping[tuple[Slot, Slot], Any]) -> None:
        self._grid, self._count, self.partials = grid, count, partials

    def __call__(self, change: Sampler) -> NDArray:
        """Return the coefficients of its product with a change of the fields."""
        sums: dict[Slot, Any] = defaultdict(float)
        for (test, slot), partial in self.partials.items():
            sums[test] = sums[test] + partial * change(slot)
        return _tested(self._grid, self._count, sums)

    @property
    def is_uniform(self) -> bool:
        return not any(map(np.ndim, self.partials.values()))

    def symbols(self, wanted: Callable[[int, int], bool] = lambda i, j: True) -> dict[Pair, Any]:
        """Return the symbol for each `wanted` pair of fields, with the coefficients' means."""
        table: dict[Pair, Any] = defaultdict(float)
        for (test, slot), partial in self.partials.items():
            if wanted(*(pair := (test.field, slot.field))):
                symbol = np.mean(partial) * product_symbol(self._grid, test, slot)
                table[pair] = table[pair] + symbol
        return table

    def own_symbols(self) -> NDArray:
        """Return the diagonal of the `symbols` as one array, with a first axis of fields."""
        table, zeros = self.symbols(lambda i, j: i == j), np.zeros(self._grid.eigenvalues.shape)
        return np.array([zeros + table[i, i] for i in range(self._count)])

    def leading(self, field: int, other: int) -> list[Any]:
        """Return the coefficients that join two fields' slopes along each axis, or else values."""
        pairs = {
            test.derivative: partial
            for (test, slot), partial in self.partials.items()
            if (test.field, slot.field, test.derivative) == (field, other, slot.derivative)
        }
        axes = range(len(self._grid.shape))
        if pairs.keys().isdisjoint(axes):
            return [pairs.get(None, 0.0)]
        return [pairs.get(axis, 0.0) for axis in axes]


def no_modes(grid: Grid, count: int) -> NDArray:
    """Return the coefficients of so many fields that are 0."""
    dtype = complex if "periodic" in grid.boundary else float
    return np.zeros((count, *grid.eigenvalues.shape), dtype)


def _weighted(tables: Iterable[tuple[float, Mapping[Any, Any]]]) -> dict[Any, Any]:
    sums: dict[Any, Any] = {}
    for weight, table in tables:
        for key, values in table.items():
            part = values if weight == 1 else weight * values
            sums[key] = sums[key] + part if key in sums else part
    return sums


def _tested(grid: Grid, count: int, integrands: Mapping[Slot, Any]) -> NDArray:
    rows = no_modes(grid, count)
    for test, values in integrands.items():
        shaped = values.reshape(grid.shape) if np.ndim(values) else np.full(grid.shape, values)
        rows[test.field] += adjoint(grid, test, shaped.astype(float, copy=False))
    return rows
