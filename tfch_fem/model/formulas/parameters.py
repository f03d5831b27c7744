"""A case's parameters: named numbers and subexpressions, which any formula may use.

A parameter may also have a value for each region of a mesh, or be a table against time.
"""

from collections.abc import Collection, Mapping
from functools import lru_cache
from keyword import iskeyword
from math import isfinite
from os import PathLike
from typing import Any

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.model.formulas.expressions import (
    MAX_DEPTH,
    Definition,
    Expression,
    RegionFormulas,
    spelled,
)
from tfch_fem.model.formulas.tables import TimeTable
from tfch_fem.support.scalars import Fixed

_RESERVED = {
    **dict.fromkeys("xyz", "a coordinate"),
    "t": "the time",
    "pi": "π",
    "random": "an initial field's noise",
    "data": "an initial field's file",
}


def require_a_free_name(key: str, name: object, taken: Mapping[str, str]) -> str:
    """Return a name as formulas spell it, or refuse one that is invalid or in use.

    `taken` maps the other names in use to what they stand for.
    """
    word = spelled(name) if isinstance(name, str) else ""
    if not word.isidentifier() or iskeyword(word):
        raise InputError(f"{key} cannot stand in a formula: use letters, digits and _ alone")
    if meaning := {**_RESERVED, **taken}.get(word):
        raise InputError(
            f"{key} needs another name, since '{word}' is {meaning}, in either letter case"
        )
    return word


def is_against_time(value: object) -> bool:
    """Return whether a parameter's value has the keys of a table against time, and not regions."""
    return isinstance(value, Mapping) and (
        isinstance(value.get("file"), str | PathLike)
        or isinstance(value.get("times"), list | tuple | np.ndarray)
    )


@lru_cache(64)
def _expression(
    text: str,
    variables: tuple[str, ...],
    max_depth: int,
    texts: tuple[tuple[str, Definition], ...],
    taken: tuple[str, ...],
) -> Expression:
    """Parse a formula. The result is cached, since a case builds its model several times."""
    return Expression(text, variables, max_depth, dict(texts), taken)


class Parameters:
    """A table of parameters, which parses formulas and records the parameters that they use."""

    def __init__(self, given: Mapping[str, Any] | None, taken: Mapping[str, str]) -> None:
        self.fixed, self.texts, self._keys = Fixed(), dict[str, Definition](), dict[str, str]()
        self._used, self._taken = set[str](), taken
        for name, value in (given or {}).items():
            key = f"parameters.{name}"
            word = require_a_free_name(key, name, {**taken, **self._keys})
            self.texts[word], self._keys[word] = self._definition(key, value), key

    @property
    def by_region(self) -> list[str]:
        """The keys of the parameters that differ between regions."""
        return [self._keys[w] for w, each in self.texts.items() if isinstance(each, RegionFormulas)]

    def _definition(self, key: str, value: Any) -> Definition:
        if is_against_time(value):
            if value.keys() - {"outside"} != {"times", "values"}:
                raise InputError(f"{key} needs times and values. To read a file, use load_table")
            return TimeTable(**value, name=key)
        if not isinstance(value, Mapping):
            return value if isinstance(value, TimeTable) else self._text(key, value)
        if not value:
            raise InputError(
                f"{key} needs a value for each region, as in {{ matrix = 1, 2 = 0.5 }}"
            )
        return RegionFormulas(
            tuple((str(r), self._text(f"{key}.{r}", v)) for r, v in value.items())
        )

    def _text(self, key: str, value: Any) -> str:
        if isinstance(value, Mapping | TimeTable):
            raise InputError(
                f"{key} must be a number or a formula: make its table a parameter of its own, and "
                "give that one's name here"
            )
        if not isinstance(value, str) and not isfinite(value := self.fixed.take(key, value)):
            raise InputError(f"{key} must be finite, not {value}")
        return str(value)

    def formula(
        self, text: str, variables: Collection[str], max_depth: int = MAX_DEPTH
    ) -> Expression:
        """Parse a formula in `variables` and the parameters, and record the parameters it uses."""
        texts, taken = tuple(self.texts.items()), tuple(self._taken)
        expression = _expression(text, tuple(variables), max_depth, texts, taken)
        self._used |= expression.parameters
        return expression

    def unused(self, besides: Collection[str] = ()) -> list[str]:
        """Return the keys of the parameters that no formula has used yet, apart from `besides`."""
        return [key for word, key in self._keys.items() if word not in {*self._used, *besides}]
