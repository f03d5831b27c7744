"""Assembles integrands as vectors or numbers: by compiled loops if possible, else by Firedrake."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.components import total
from tfch_fem.fem.assembly.operators import reassembler
from tfch_fem.fem.compiled.loops import Loop, Loops
from tfch_fem.fem.integrands import Integrand, Integrands, forms_by_field, linearised, simplified
from tfch_fem.fem.internals import add_halo_to_owners, get_assembler, node_counts


class Loads:
    """An assembler of load vectors.

    Calling it returns an array indexed [field, node], which the next call overwrites.
    """

    def __init__(self, loops: Loops, count: int, integrands: Integrands) -> None:
        space, (own, with_halo) = loops.space, node_counts(loops.space)
        self._storage = np.zeros((count, with_halo))
        self._loads, integrands = self._storage[:, :own], simplified(integrands)
        self.fields = sorted({each.field for each in integrands})
        """The indices of the fields that have any term."""
        compiled, rest = _compiled(loops, integrands, self._storage)
        self._loops, q = [loop for _, loop in compiled], fd.TestFunction(space)
        forms = forms_by_field(rest, q)
        self._assemblers = {field: reassembler(form) for field, form in forms.items()}
        shared = {field for fields, _ in compiled for field in fields if space.comm.size > 1}
        self._shared = [fd.Function(space, val=self._storage[field]) for field in sorted(shared)]

    def __call__(self) -> Array:
        self._storage.fill(0.0)
        for loop in self._loops:
            loop.run()
        for function in self._shared:
            add_halo_to_owners(function)
        for field, assemble in self._assemblers.items():
            self._loads[field] += assemble().dat.data_ro
        return self._loads


class Sums:
    """An assembler of scalar integrals. Calling it returns their sums by `field`, on all ranks."""

    def __init__(self, loops: Loops, count: int, integrands: Integrands) -> None:
        self._count, self._comm = count, loops.space.comm
        self._loops, rest = _compiled(loops, simplified(integrands), None)
        self._assemblers = [(e.field, get_assembler(e.value * e.measure).assemble) for e in rest]

    def __call__(self) -> Array:
        sums = np.zeros(self._count)
        for fields, loop in self._loops:
            sums[fields] += loop.sums()
        sums = total(self._comm, sums)
        for field, assemble in self._assemblers:
            sums[field] += assemble()
        return sums


class Nonlinear:
    """Assemblers of loads that depend on `unknowns`, and of their derivative in `directions`.

    The derivative is taken with each key of `stand_ins` replaced by its value.
    """

    def __init__(
        self,
        loops: Loops,
        count: int,
        integrands: Integrands,
        unknowns: Sequence[fd.Function],
        directions: Sequence[fd.Function],
        stand_ins: Mapping[Expr, Expr] | None = None,
    ) -> None:
        self._loops, self._count, self._integrands = loops, count, integrands
        self._along, self._stand_ins = (unknowns, directions), stand_ins
        self.loads = Loads(loops, count, integrands)

    @cached_property
    def derivative(self) -> Callable[[], Array]:
        slopes = linearised(self._integrands, *self._along)
        if self._stand_ins:
            slopes = [e._replace(value=fd.replace(e.value, self._stand_ins)) for e in slopes]
        return Loads(self._loops, self._count, slopes)


def _compiled(
    loops: Loops, integrands: Integrands, storage: Array | None
) -> tuple[list[tuple[list[int], Loop]], list[Integrand]]:
    """Return a compiled loop for each measure, with its fields, and the terms that no loop takes.

    The loops add loads into the rows of `storage`, or compute integrals if that is None.
    """
    rest: list[Integrand] = []
    groups: dict[int, list[Integrand]] = defaultdict(list)
    for each in integrands:
        groups[id(each.measure)].append(each)
    compiled = []
    for group in groups.values():
        fields = sorted({each.field for each in group})
        own = [[each.value for each in group if each.field == i] for i in fields]
        values: list[Any] = [sum(value for value in row if not value.ufl_shape) for row in own]
        vectors = [[value for value in row if value.ufl_shape] for row in own]
        fluxes = [reduce(add, row) if row else None for row in vectors]
        rows = None if storage is None else [storage[field] for field in fields]
        if loop := loops.loop(values, group[0].measure, rows, fluxes):
            compiled.append((fields, loop))
        else:
            rest += group
    return compiled, rest
