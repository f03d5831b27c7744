"""The free energy's terms: all that most models assemble again in each iteration."""

from functools import cached_property

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.loads import Loads, Nonlinear, Sums
from tfch_fem.fem.compiled.loops import Loops
from tfch_fem.fem.domain.field_sets import FieldSet
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.integrands import Integrand

_HALVINGS = 10


class BulkTerm:
    """`WeakForm.bulk` and its energy, for nodal values. Other terms share its Functions."""

    def __init__(self, weak: WeakForm) -> None:
        self.weak, self.loops = weak, Loops(weak.space)
        self.u = weak.old.another()
        """The fields of the latest `loads`."""
        self._terms: dict[bool, Nonlinear] = {}
        self._slopes: dict[tuple[type, str], Sums | Loads] = {}
        self._energy = Sums(self.loops, 1, weak.energy.densities(self.u))

    @cached_property
    def direction(self) -> FieldSet:
        """The change of the fields in the latest `derivative`."""
        return self.u.another()

    def loads(self, u: Array, is_implicit: bool = False) -> Array:
        """In the weak form's present form of μ, unless `is_implicit`."""
        self.u.write(u)
        return self._term(is_implicit).loads()

    def loads_as_written(self) -> Array:
        """The same at `self.u`."""
        return self._term(is_implicit=False).loads()

    def derivative(self, direction: Array, is_implicit: bool = False) -> Array:
        """That of the loads at `self.u`."""
        self.direction.write(direction)
        return self._term(is_implicit).derivative()

    def slope_integrals(self, u: Array) -> Array:
        return self._of_slopes(Sums, u)

    def slope_loads(self, u: Array) -> Array:
        return self._of_slopes(Loads, u)

    def defined_share(self, u: Array, change: Array) -> float:
        """The share of `change`, at most 1, that leaves the energy defined between the nodes.

        It is 0 if next to none does. Only degrees above 1 overshoot their nodal values.
        """
        if self.weak.confinement is None or self.weak.measures.degree == 1:
            return 1.0
        for halvings in range(_HALVINGS):
            if np.isfinite(self.energy(u + change * 0.5**halvings)):
                return 0.9 * 0.5**halvings if halvings else 1.0
        return 0.0

    def energy(self, u: Array) -> float:
        self.u.write(u)
        return float(self._energy()[0])

    def _term(self, is_implicit: bool) -> Nonlinear:
        if (is_implicit := is_implicit or self.weak.form == "implicit") not in self._terms:
            integrands = self.weak.bulk(self.u, is_implicit)
            term = Nonlinear(self.loops, len(self.u), integrands, self.u, self.direction)
            self._terms[is_implicit] = term
        return self._terms[is_implicit]

    def _of_slopes(self, kind: type[Sums | Loads], u: Array) -> Array:
        weak = self.weak
        if (key := (kind, weak.form)) not in self._slopes:
            slopes = enumerate(weak.slopes(self.u, weak.old))
            integrands = [Integrand(index, slope, weak.energy.dx) for index, slope in slopes]
            self._slopes[key] = kind(self.loops, len(u), integrands)
        self.u.write(u)
        return self._slopes[key]()
