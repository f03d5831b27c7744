"""Fits the energy's terms in the derivatives to a grid, and finds where they are ill-posed."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.formulas.trees import Known, Variable
from tfch_fem.model.laplacian_landscape import LaplacianLandscape
from tfch_fem.model.rules import Point
from tfch_fem.model.scales import Scale
from tfch_fem.model.system import System
from tfch_fem.model.terms import derivatives
from tfch_fem.model.terms.energy import EnergyTerm
from tfch_fem.parallel import SERIAL
from tfch_fem.spectral.energies import traced_landscape
from tfch_fem.spectral.general.slots import GridFunction, Slot
from tfch_fem.spectral.general.tracing import Tracer
from tfch_fem.spectral.grid import Grid


def fitted_to(system: System, grid: Grid, u: Array) -> System:
    """Return the model with each energy term in the derivatives in its simplest form."""
    scales = traced_landscape(system, grid, 0.0).scales(system, u.reshape(len(u), -1))
    landscape_of = partial(
        _landscape, Tracer(system, grid, ()), 0.0, system.padded([0.0] * len(u))[len(u) :]
    )
    return derivatives.with_fitted_terms(system, landscape_of, scales, max(grid.size))


class GridConvexity:
    """A search of the nodes for places where the energy is not convex in the derivatives."""

    def __init__(self, tracer: Tracer, scales: Sequence[Scale]) -> None:
        self._tracer, self._scales, energies = tracer, scales, tracer.system.energies
        self._terms = [term for term in energies if "grad" in term.uses and not term.is_auxiliary]

    def failure(self, u: GridFunction, w: GridFunction, time: float) -> str | None:
        """Return why the problem is ill-posed at these fields, or None."""
        system, grid = self._tracer.system, self._tracer.grid
        fields, axes = range(len(system.fields)), range(len(grid.shape))
        is_fixed = system.record and not (
            system.auxiliaries or any("t" in t.uses for t in self._terms)
        )
        landscape = (
            self._fixed
            if is_fixed
            else _landscape(self._tracer, time, w.values if system.auxiliaries else [], self._terms)
        )
        values = np.array([u(Slot("u", i)) for i in fields])
        gradients = np.array([[u(Slot("u", i, axis, True)) for axis in axes] for i in fields])
        laplacians = np.array([u(Slot("u", i, "laplacian")) for i in fields])
        units = self._scales, max(grid.size), np.array(list(map(system.mean_stiffness, fields)))
        return landscape.failure(values, gradients, laplacians, system.names, units, slice(None))

    @cached_property
    def _fixed(self) -> LaplacianLandscape:
        return _landscape(self._tracer, 0.0, [], self._terms)


class _TracedTerm(EnergyTerm):
    """A term whose tree holds its arrays as flat ones."""

    def __init__(self, tracer: Tracer, term: EnergyTerm) -> None:
        self._tracer, self._term = tracer, term

    def density(self, at: Point) -> Value:
        return self._tracer.scalar(self._term.name, self._term.density, at)


def _landscape(
    tracer: Tracer, time: float, auxiliary: Value, terms: Sequence[EnergyTerm]
) -> LaplacianLandscape:
    """Return the sum of these terms. The time and the auxiliary fields are data that may vary."""
    u = [
        *(Variable() for _ in tracer.system.fields),
        *(Known(partial(np.array, w)) for w in auxiliary),
    ]
    t = Known(lambda: time) if tracer.system.record else time
    traced = [_TracedTerm(tracer, term) for term in terms]
    return derivatives.traced_landscape(Point(tracer.grid.nodes, t, u), SERIAL, traced)
