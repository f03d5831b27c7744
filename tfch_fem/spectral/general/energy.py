"""The part of the energy that is neither the bulk density nor a constant symbol, and its variation.

L1+ takes the variation's mean along the line from the old fields to the new. All slots are linear
along it, so that mean times the increment is the change of the energy. If the auxiliary fields go
from w₀ to w₁, it takes 2 s((w₀ + w₁)/2) − s(w₀)/2 − s(w₁)/2 of those means s. That is exact as well
if the energy is quadratic in w, since it is stationary at both ends.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.formulas.calculus import degree, derivatives
from tfch_fem.model.formulas.slopes import above_level
from tfch_fem.model.formulas.trees import Term, as_term
from tfch_fem.model.landscape import line_rule
from tfch_fem.model.terms.energy import EnergyTerm
from tfch_fem.spectral.general.operators import NodalOperator, NodalSlopes, NodalTrees, Sources
from tfch_fem.spectral.general.slots import GridFunction, Slot, between
from tfch_fem.spectral.general.tracing import Tracer, is_timed

_POLARISATION = (0.5, 2.0), (0.0, -0.5), (1.0, -0.5)  # fractions of w's increment, and weights


class Configuration(NamedTuple):
    """The fields, and the auxiliary fields that go with them at one time."""

    u: GridFunction
    w: GridFunction
    time: float

    @property
    def sources(self) -> Sources:
        return {"u": self.u, "w": self.w}


class TracedEnergy:
    """A density's tree, and the operators of its variations by u and by the auxiliary fields."""

    def __init__(self, tracer: Tracer, density: Term) -> None:
        grid, system = tracer.grid, tracer.system
        self.density = NodalTrees({None: density}, tracer.leaves)
        leaves, count = self.density.leaves, len(system.fields)
        slopes = variation_of(self.density)
        self.by_fields, self.by_auxiliaries = (
            NodalOperator(grid, size, {s: t for s, t in slopes.items() if s.source == own}, leaves)
            for own, size in (("u", count), ("w", len(system.variables) - count))
        )
        self._degree = degree(density, [leaf for s, leaf in leaves.items() if s.source == "u"])
        self._is_affine = not self.by_fields.partials("w").reads("w")

    def points(
        self, old: Configuration | None, new: Configuration, is_bounded: bool
    ) -> Iterator[tuple[float, float, float, Sources]]:
        """Yield the weight, the fractions of u and w, and the fields at each point of the mean."""
        if old is None:
            yield 1.0, 1.0, 1.0, new.sources
            return
        for of_w, factor in [(0.5, 1.0)] if self._is_affine else _POLARISATION:
            for of_u, weight in line_rule(self._degree, is_bounded):
                at = {"u": between(old.u, new.u, of_u), "w": between(old.w, new.w, of_w)}
                yield factor * weight, of_u, of_w, at


class GridEnergy:
    """The sum of some `terms`, and of what the auxiliary fields add to the bulk density."""

    def __init__(self, tracer: Tracer, terms: Sequence[EnergyTerm], is_bounded: bool) -> None:
        self._tracer, self.terms, self._is_bounded = tracer, terms, is_bounded
        self._bulk = tracer.system.bulk_energies if tracer.system.auxiliaries else []
        self.is_timed = is_timed(parts := [*terms, *self._bulk])
        self.at = tracer.by_time(partial(_traced, tracer, terms, self._bulk), parts)
        """The function that gives the `TracedEnergy` for a time."""

    def value(self, at: Configuration) -> float:
        """Return the mean of the density over the nodes."""
        return float(np.mean(self.at(at.time).density(at.sources, at.time).get(None, 0.0)))

    def potential(self, old: Configuration | None, new: Configuration, time: float) -> NDArray:
        """Return the coefficients of its part of μ: the mean from `old`, or else that at `new`."""
        points = (traced := self.at(time)).points(old, new, self._is_bounded)
        return traced.by_fields.mean(((weight, at) for weight, *_, at in points), time)

    def slopes(
        self, old: Configuration | None, new: Configuration, time: float
    ) -> tuple[NodalSlopes, NodalSlopes]:
        """Return the derivatives of `potential` by the new fields and by the auxiliary ones."""
        points = list((traced := self.at(time)).points(old, new, self._is_bounded))
        by_u = ((weight * fraction, at) for weight, fraction, _, at in points)
        by_w = ((weight * fraction, at) for weight, _, fraction, at in points)
        operator = traced.by_fields
        return operator.mean_slopes("u", by_u, time), operator.mean_slopes("w", by_w, time)

    def inputs(self, time: float) -> list[Any]:
        """Return copies of all that it depends on besides the fields."""
        leaves = self.at(time).density.program.leaves
        return [time * self.is_timed, *(np.array(leaf.read()) for leaf in leaves)]

    def integrands_of(self, term: EnergyTerm, x: Array, time: Any) -> dict[Slot, Term]:
        """Return the derivatives of one term's density, by their slots."""
        tracer = self._tracer
        density = tracer.scalar(term.name, term.density, tracer.point(x, time))
        return variation_of(NodalTrees({None: density}, tracer.leaves))


def variation_of(density: NodalTrees) -> dict[Slot, Term]:
    """Return the derivatives of a table's one tree by each slot that it uses."""
    slopes = derivatives(density.trees.get(None, 0.0), list(density.leaves.values()))
    return dict(zip(density.leaves, slopes, strict=True))


def _traced(
    tracer: Tracer, terms: Sequence[EnergyTerm], bulk: Sequence[EnergyTerm], time: Any
) -> TracedEnergy:
    at = tracer.point(tracer.grid.nodes, time)
    auxiliary = at.u[len(tracer.system.fields) :]
    parts = [tracer.scalar(term.name, term.density, at) for term in terms]
    parts += [above_level(tracer.scalar(term.name, term.density, at), auxiliary) for term in bulk]
    return TracedEnergy(tracer, as_term(sum(parts)))
