"""The nodes at which the fields or their potentials have Dirichlet conditions, and the values."""

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.compiled.ordering import Ordering
from tfch_fem.fem.domain.nodes import values_in
from tfch_fem.fem.domain.regions import at_nodes
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.integrands import Integrand, Integrands

Mask = NDArray[np.bool_]


class DirichletNodes:
    """A set of Dirichlet conditions as masks over the nodes. It is false if there are none."""

    def __init__(self, weak: WeakForm, conditions: Integrands, key: str, rows: int = 0) -> None:
        """Find the conditions' nodes. `key` names the conditions in a message.

        The masks have this number of `rows`, or by default one for each field.
        """
        self._space, self._key = weak.space, key
        nodal = (e._replace(value=at_nodes(e.value, weak.space, e.measure)) for e in conditions)
        self._conditions = [(each, _nodes_on(weak.space, each)) for each in nodal]
        self.mask = np.zeros((rows or len(weak.old), weak.old.read().shape[1]), dtype=bool)
        """True at this rank's Dirichlet nodes, indexed [field, node]."""
        for condition, nodes in self._conditions:
            self.mask[condition.field] |= nodes
        fields = {condition.field for condition in conditions}
        self.masks = [row if field in fields else None for field, row in enumerate(self.mask)]
        """The rows of `mask`, with None for a field that has no condition on any rank."""

    def __bool__(self) -> bool:
        return bool(self._conditions)

    def impose(self, values: Array) -> None:
        """Write the present boundary values into an array that is indexed [field, node]."""
        for (field, value, _), nodes in self._conditions:
            is_number = isinstance(value, fd.Constant)
            given = float(value) if is_number else values_in(self._space, value)[nodes]
            values[field, nodes] = given
            if not all(self._space.comm.allgather(bool(np.isfinite(values[field, nodes]).all()))):
                raise StepFailure(f"a {self._key} is not finite: check its formula")

    def in_ordering(self, field: int, ordering: Ordering) -> Mask | None:
        """Return a field's entry of `masks`, in another ordering of the nodes."""
        return None if (mask := self.masks[field]) is None else ordering.apply(mask)


def _nodes_on(space: fd.FunctionSpace, condition: Integrand) -> Mask:
    """Return the nodes whose basis functions are above rounding on the condition's boundary."""
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    squares = fd.assemble(u * v * condition.measure, diagonal=True).dat.data_ro
    return squares > 1e-13 * max(space.comm.allgather(squares.max(initial=0.0)))
