"""The fluxes, and the supplies that depend on the solution, as one operator.

Their slopes are centred, so they do not see the Nyquist mode of a periodic axis. A field's mean
diffusivity, from its own flux, damps that mode instead.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.model.rate_couplings import in_cycles, is_singular, singular_cycle
from tfch_fem.model.terms.driving import DrivingTerm
from tfch_fem.spectral.general.operators import NodalOperator, NodalSlopes, Sources
from tfch_fem.spectral.general.slots import Slot
from tfch_fem.spectral.general.tracing import Tracer, is_timed


class GridDriving:
    """The sum of the supplies less the divergence of the fluxes, without the known sources."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer, self._count = tracer, len(tracer.system.fields)
        self.terms = [t for t in tracer.system.driving_terms if t.feeds_back or not t.changes_mass]
        self.is_timed, self._cyclic = is_timed(self.terms), in_cycles(self._count, self.terms)
        self.at = tracer.by_time(self._operator, self.terms)
        """The function that gives the `NodalOperator` for a time."""

    def integrands(self, terms: Sequence[DrivingTerm], x: Array, time: Any) -> dict[Slot, Any]:
        """Return these terms' supplies and fluxes, by their test slots."""
        tracer, sums = self._tracer, defaultdict[Slot, Any](float)
        at = tracer.point(x, time, is_centred=True)
        for term in terms:
            if term.changes_mass:
                parts = {Slot("u", term.field): tracer.scalar(term.name, term.integrand, at)}
            else:
                fluxes = enumerate(tracer.tree(term.name, term.integrand, at))
                parts = {Slot("u", term.field, axis, True): flux for axis, flux in fluxes}
            for test, tree in parts.items():
                sums[test] = sums[test] + tree
        return sums

    def diffusivities(self, by_fields: NodalSlopes, field: int) -> list[Any]:
        """Return the nodal values of −∂j/∂∇u along each axis, for a field's own flux j."""
        slots = (Slot("u", field, axis, True) for axis in range(len(self._tracer.grid.shape)))
        return [-by_fields.partials.get((slot, slot), 0.0) for slot in slots]

    def nyquist_damping(self, by_fields: NodalSlopes) -> Array:
        """Return the symbol Dk² on the Nyquist modes, and 0 on all others, for each field."""
        grid = self._tracer.grid
        damping = np.zeros((self._count, *grid.eigenvalues.shape))
        for field, symbol in enumerate(damping):
            pairs = zip(self.diffusivities(by_fields, field), grid.nyquist_wavenumbers, strict=True)
            symbol += sum(max(float(np.mean(each)), 0.0) * k**2 for each, k in pairs)
        return damping

    def speed(self, by_fields: NodalSlopes, field: int) -> float:
        """Return the greatest speed at which the terms carry a disturbance of a field."""
        value, partials, squares = Slot("u", field), by_fields.partials, 0.0
        for axis in range(len(self._tracer.grid.shape)):
            slope = Slot("u", field, axis, True)
            squares += (partials.get((slope, value), 0.0) - partials.get((value, slope), 0.0)) ** 2
        return float(np.sqrt(np.max(squares)))

    def require_regular(self, sources: Sources, time: float, error: type[Exception]) -> None:
        """Raise `error` if a cycle of rates is singular at any node."""
        if self._cyclic:
            matrices = np.zeros((self._tracer.grid.nodes[0].size, self._count, self._count))
            for (test, rate), slope in self.at(time).partials("rate")(sources, time).items():
                matrices[:, test.field, rate.field] += slope * (test.derivative is None)
            if is_singular(matrices):
                raise error(singular_cycle(self._cyclic))

    def _operator(self, time: Any) -> NodalOperator:
        grid = self._tracer.grid
        integrands = self.integrands(self.terms, grid.nodes, time)
        return NodalOperator(grid, self._count, integrands, self._tracer.leaves)
