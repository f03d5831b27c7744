"""Traces a model's terms as trees whose leaves are the slots of the fields."""

from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from typing import Any, TypeVar

from tfch_fem.errors import InputError
from tfch_fem.model.formulas.algebra import is_symbolic
from tfch_fem.model.formulas.trees import TIME, Term, Variable
from tfch_fem.model.rules import Point
from tfch_fem.model.system import System
from tfch_fem.spectral.energies import on_flat_nodes
from tfch_fem.spectral.general.slots import Slot
from tfch_fem.spectral.grid import Grid

Built = TypeVar("Built")
_TIMES_IN_A_STEP = 4  # its start, its middle and its end, and the present time


class Tracer:
    """The `Point` of leaves at which terms are traced, and the store of what is built from them.

    Formulas are traced once, with a leaf for the time. A Python function may branch on the time, or
    read arrays that its user changes, so a model with one is traced again in each step.
    """

    def __init__(self, system: System, grid: Grid, centred: Collection[int]) -> None:
        """The `centred` auxiliary fields always have centred slopes."""
        self.system, self.grid, self._centred = system, grid, centred
        self.leaves: dict[Slot, Term] = {}
        self._stores: list[Any] = []

    def point(self, x: Any, time: Any, is_centred: bool = False) -> Point:
        """Return the point at the positions `x`, with centred slopes for all fields if asked."""
        count, axes = len(self.system.fields), range(len(self.grid.shape))
        slots = [Slot("u", i) for i in range(count)]
        slots += [Slot("w", i) for i in range(len(self.system.variables) - count)]

        def slopes(slot: Slot) -> list[Term]:
            is_own = is_centred or (slot.source == "w" and slot.field in self._centred)
            return [self.leaf(slot._replace(derivative=a, is_centred=is_own)) for a in axes]

        return Point(
            x,
            time,
            u=list(map(self.leaf, slots)),
            mu=[self.leaf(Slot("mu", i)) for i in range(count)],
            grad=list(map(slopes, slots)),
            laplacian=[self.leaf(slot._replace(derivative="laplacian")) for slot in slots],
            rate=[self.leaf(Slot("rate", i)) for i in range(count)],
        )

    def leaf(self, slot: Slot) -> Term:
        return self.leaves.setdefault(slot, Variable())

    def tree(self, name: str, function: Callable[[Point], Any], at: Point) -> Any:
        """Return a function's tree, or its lists of trees. Errors give its `name`."""

        def flat(value: Any) -> Any:
            if is_symbolic(value):
                raise InputError(
                    f"the spectral solver cannot take a {name} in UFL: give a formula, or a "
                    "function of NumPy arrays"
                )
            if isinstance(value, list | tuple):
                return list(map(flat, value))
            return on_flat_nodes(name, value, self.grid)

        try:
            return flat(function(at))
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"{name} must be made of NumPy's arithmetic, to be differentiated ({error})"
            ) from None

    def scalar(self, name: str, function: Callable[[Point], Any], at: Point) -> Term:
        if isinstance(tree := self.tree(name, function, at), list):
            raise InputError(f"{name} must give a real number at each node")
        return tree

    def by_time(
        self, build: Callable[[Any], Built], parts: Sequence[Any]
    ) -> Callable[[float], Built]:
        """Return a function of the time that gives what `build` makes of these terms or rules."""
        if self.system.record is not None:
            built = build(TIME)
            return lambda time: built
        self._stores.append(store := lru_cache(_TIMES_IN_A_STEP)(build))
        return store if is_timed(parts) else lambda time: store(0.0)

    def forget(self) -> bool:
        """Have any Python functions traced again, and return whether there are some."""
        for store in self._stores:
            store.cache_clear()
        return bool(self._stores)


def is_timed(parts: Sequence[Any]) -> bool:
    """Return whether any of these terms or rules depends on the time."""
    return any("t" in part.uses for part in parts)
