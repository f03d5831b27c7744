"""Parameters that have a number or a formula for each region of a mesh.

Such a parameter is a function of position. A model has no mesh, so the position itself must tell
the regions: it is either a mesh's coordinate in UFL, or `Located`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import singledispatch

from tfch_fem.errors import InputError
from tfch_fem.model.formulas.algebra import Value, where

DEFAULT = "default"
"""The name that stands for all cells which a parameter's other regions leave."""


@dataclass(frozen=True)
class RegionNumbers:
    """A function of position that is constant in each region."""

    key: str
    """The input that it comes from, which messages name."""
    numbers: tuple[tuple[str, float], ...]
    """Each region's name or marker, and its number."""


class Located(tuple[Value, ...]):
    """A position with an entry for each axis, and a function that gives `RegionNumbers` there."""

    evaluate: Callable[[RegionNumbers], Value]

    def __new__(
        cls, axes: Iterable[Value], evaluate: Callable[[RegionNumbers], Value]
    ) -> "Located":
        self = super().__new__(cls, axes)
        self.evaluate = evaluate
        return self


@singledispatch
def number_at(x: Value, given: RegionNumbers) -> Value:
    """Return the number of the region that holds `x`. fem/domain/regions.py adds UFL's position."""
    if isinstance(x, Located):
        return x.evaluate(given)
    raise InputError(
        f"{given.key} has a value for each region, which needs finite elements on a mesh with "
        "regions. The spectral solver's grid has none: write a formula such as where(x < 1, 2, 3)"
    )


def by_regions(
    key: str, given: Sequence[tuple[str, Value]], leaf: Callable[[RegionNumbers], Value]
) -> Value:
    """Return the expression that takes each region's `given` value, which is a float or not.

    `leaf` evaluates a `RegionNumbers`. All the floats go into one of those, so that neither their
    count nor their values change the expression. Another selects among the remaining values.
    """
    floats = tuple((name, value if isinstance(value, float) else 0.0) for name, value in given)
    others = {id(value): value for _, value in given if not isinstance(value, float)}
    has_floats = any(isinstance(value, float) for _, value in given)
    branches = [*others.values(), *([leaf(RegionNumbers(key, floats))] if has_floats else [])]
    if not others:
        return branches[0]
    places = {identity: float(place) for place, identity in enumerate(others)}
    choices = tuple((name, places.get(id(value), float(len(places)))) for name, value in given)
    choice = leaf(RegionNumbers(key, choices))

    def among(first: int, last: int) -> Value:
        if first == last:
            return branches[first]
        middle = (first + last) // 2
        return where(choice < middle + 0.5, among(first, middle), among(middle + 1, last))

    # A single formula is selected too, so that its regions are checked against the mesh's.
    branches *= 2 if len(branches) == 1 else 1
    return among(0, len(branches) - 1)
