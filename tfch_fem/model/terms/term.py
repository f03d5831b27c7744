"""The base class of a model's terms, through which solvers use a term without knowing its type."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

from tfch_fem.errors import InputError
from tfch_fem.model.rules import Rule

BoundaryName = str | int
"""A boundary's name or marker."""
Pair = tuple[int, int]
"""The indices of two fields."""


class ModelTerm(ABC):
    """Base class of the energy terms and the driving terms."""

    key: str
    """The input that the term comes from, such as "fields.c.source". Messages name it so."""
    uses: frozenset[str]
    """The parts of a `Point` that the term reads."""
    boundary: BoundaryName | None = None
    """The boundary that the term is integrated over, or None for the domain."""

    @property
    @abstractmethod
    def rules(self) -> list[Rule]:
        """The functions that the term is made of, whose features in space a mesh must resolve."""

    @property
    def name(self) -> str:
        """The term's key and its boundary, which together identify it."""
        return self.key if self.boundary is None else f"{self.key} on {self.boundary!r}"

    @property
    def kind(self) -> str:
        """The words with which a solver refuses the term, such as "a boundary_flux"."""
        return f"a {self.key.rpartition('.')[2]}"


def by_boundary(name: str, given: Mapping[BoundaryName, Any] | None) -> Mapping[BoundaryName, Any]:
    """Return an argument that has a value for each boundary, or refuse one that is no dict."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must give a value for each boundary, as in {{'left': …, 2: …}}")
    return given or {}


def boundaries_of(terms: Iterable[ModelTerm]) -> list[BoundaryName]:
    return [term.boundary for term in terms if term.boundary is not None]
