"""The transport ∇·(M∇μ), or −Mμ, for mobilities that are not plain numbers.

Where a field's own mobility is negative it counts as 0, and so do that field's couplings.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.couplings import NEGATIVE_MOBILITY
from tfch_fem.model.rules import Point, Rule
from tfch_fem.model.scales import Scale
from tfch_fem.model.terms.term import Pair
from tfch_fem.spectral.general.energy import Configuration
from tfch_fem.spectral.general.operators import NodalOperator, NodalTrees
from tfch_fem.spectral.general.slots import Slot, vanishing
from tfch_fem.spectral.general.tracing import Tracer, is_timed

_ROUNDING = 1e-10  # of a matrix's greatest entry
_MOSTLY = 0.9  # a mobility's mean must be this fraction of its mean size, which allows an overshoot


class GridMobility:
    """The table of mobilities as an operator on μ. That is empty if all of them are numbers."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer, self._system = tracer, tracer.system
        self.rules = [entry for entry in self._system.mobility.values() if isinstance(entry, Rule)]
        self.is_timed = is_timed(self.rules)
        self.at = tracer.by_time(self._operator, self.rules)
        """The function that gives the `NodalOperator` for a time."""

    def scalars(self, at: Configuration, time: float) -> dict[Pair, Any]:
        """Return each entry's nodal values. A tensor gives its mean eigenvalue."""
        if not self.rules:
            return dict(self._system.mobility)
        slopes = self.at(time).slopes("mu", {**at.sources, "mu": vanishing}, time)
        along_axes = {pair: slopes.leading(*pair) for pair in self._system.mobility}
        return {pair: -sum(each) / len(each) for pair, each in along_axes.items()}

    def integrands(self, x: Array, time: Any) -> dict[Slot, Any]:
        """Return the fluxes −M∇μ, and the supplies −Mμ, by their test slots."""
        tracer, sums = self._tracer, defaultdict[Slot, Any](float)
        entries = self._entries(tracer.point(x, time)) if self.rules else {}
        for (i, j), entry in entries.items():
            axes: Any = range(len(x)) if self._system.fields[i].conserved else [None]
            if i == j and not isinstance(entry, list):
                factors = {(a, a): np.maximum(entry, 0.0) for a in axes}
            else:
                factors = (
                    {(a, b): entry[a][b] for a in axes for b in axes}
                    if isinstance(entry, list)
                    else {(a, a): entry for a in axes}
                )
                for own in (_scalar(entries[k, k]) for k in {i, j}):
                    factors = {key: np.where(own > 0, each, 0.0) for key, each in factors.items()}
            for (a, b), factor in factors.items():
                test = Slot("u", i, a)
                sums[test] = sums[test] - factor * tracer.leaf(Slot("mu", j, b))
        return sums

    def require_usable(self, at: Configuration, scales: Sequence[Scale]) -> None:
        """Raise InputError for a mobility that is largely negative, or is not semidefinite."""
        if not self.rules:
            return
        tracer = self._tracer
        entries = self._entries(tracer.point(tracer.grid.nodes, at.time))
        for i, field in enumerate(self._system.fields):
            rule = self._system.mobility[i, i]
            if not isinstance(rule, Rule) or rule.uses == {"t"}:
                continue
            own = NodalTrees({i: _scalar(entries[i, i])}, tracer.leaves)
            # A run may be resumed beyond the phases, so the formula is also judged between them.
            states: list[Any] = [
                at.u,
                *(partial(_level, scales, share) for share in (0.05, 0.5, 0.95)),
            ]
            values = [own({"u": u, "w": at.w}, at.time).get(i, 0.0) for u in states]
            is_positive = any(np.mean(each) > _MOSTLY * np.mean(np.abs(each)) for each in values)
            if not (is_positive and np.isfinite(values[0]).all()):
                raise InputError(
                    f"{field.prefix}mobility must be finite and not negative, and somewhere "
                    "positive"
                )
        if not self._is_semidefinite(at):
            if any(isinstance(entry, list) for entry in entries.values()):
                raise InputError("a tensor mobility must be symmetric, with no negative eigenvalue")
            raise InputError(NEGATIVE_MOBILITY)

    def _is_semidefinite(self, at: Configuration) -> bool:
        partials = self.at(at.time).slopes("mu", {**at.sources, "mu": vanishing}, at.time).partials
        table = {(test[1:3], slot[1:3]): -each for (test, slot), each in partials.items()}
        if all(row == column for row, column in table) and all(
            np.all(v >= 0) for v in table.values()
        ):
            return True
        rows = list({key for pair in table for key in pair})
        units = [np.sqrt(np.mean(np.abs(table.get((row, row), 0.0)))) or 1.0 for row in rows]
        matrices = np.zeros((at.u.values[0].size, len(rows), len(rows)))
        for (row, column), values in table.items():
            a, b = rows.index(row), rows.index(column)
            matrices[:, a, b] = values / (units[a] * units[b])
        rounding = _ROUNDING * np.abs(matrices).max(axis=(1, 2))
        skew = np.abs(matrices - matrices.swapaxes(1, 2)).max(axis=(1, 2))
        return bool(np.all((skew <= rounding) & (np.linalg.eigvalsh(matrices)[:, 0] >= -rounding)))

    def _operator(self, time: Any) -> NodalOperator:
        grid, integrands = self._tracer.grid, self.integrands(self._tracer.grid.nodes, time)
        return NodalOperator(grid, len(self._system.fields), integrands, self._tracer.leaves)

    def _entries(self, at: Point) -> dict[Pair, Any]:
        """Return each entry's tree, or a tensor's rows of trees."""
        entries, size = dict[Pair, Any](self._system.mobility), len(at.x)
        for (i, j), rule in self._system.mobility.items():
            field = self._system.fields[i]
            if isinstance(rule, Rule):
                entries[i, j] = self._tracer.tree(f"{field.prefix}mobility", rule, at)
            if isinstance(rows := entries[i, j], list):
                if not field.conserved:
                    raise InputError(
                        f"{field.prefix}mobility must be a scalar, since the field is not conserved"
                    )
                if [len(row) if isinstance(row, list) else 0 for row in rows] != [size] * size:
                    raise InputError(
                        f"{field.prefix}mobility must be a scalar or a {size} × {size} tensor"
                    )
        return entries


def _scalar(entry: Any) -> Any:
    if isinstance(entry, list):
        return sum(row[axis] for axis, row in enumerate(entry)) / len(entry)
    return entry


def _level(scales: Sequence[Scale], share: float, slot: Slot) -> float:
    """Sample flat fields that are at this share of their ranges."""
    scale = scales[slot.field]
    return scale.low + share * scale.gap if slot.derivative is None else 0.0
