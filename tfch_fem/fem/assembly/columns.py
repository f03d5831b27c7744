"""The evaluation of a user's own columns on a mesh, for phase fields and for a user's form."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fem.assembly.loads import Sums
from tfch_fem.fem.assembly.sampling import Sampler
from tfch_fem.fem.compiled.loops import Loops
from tfch_fem.fem.domain.boundaries import boundary_measures, boundary_names, boundary_nodes
from tfch_fem.fem.domain.measures import MeshMeasures, WeightedMeasure
from tfch_fem.fem.domain.regions import region_measure, regions_of
from tfch_fem.fem.integrands import Integrand, as_scalar
from tfch_fem.fem.internals import get_assembler
from tfch_fem.fem.ufl_trees import set_value
from tfch_fem.model.rules import Point, Rule
from tfch_fem.model.terms.term import BoundaryName
from tfch_fem.support.text import nearest
from tfch_fem.time.integration.attempts import Trial
from tfch_fem.time.solvers.columns import Reading

WITHOUT_UFL = "give a Column with a formula, or with a function of x and the fields"


class MeshEvaluator(ABC):
    """Base class of the finite elements' `Evaluator`s. A subclass supplies the `Point`."""

    def __init__(self, loops: Loops, measures: MeshMeasures) -> None:
        self._loops, self._measures, self._sampler = loops, measures, Sampler(loops.space)
        self.comm, self.dimension = loops.space.comm, measures.mesh.geometric_dimension
        self._x, self._time = fd.SpatialCoordinate(measures.mesh), fd.Constant(0.0)
        # The energy's rule, so that the compiled loops share its Jacobians.
        dx = measures.weighted(fd.dx, 4 * measures.degree)
        self._parts: dict[BoundaryName | None, WeightedMeasure] = {None: dx}

    @abstractmethod
    def _point(self, uses: Collection[str]) -> Point:
        """Return the point at which a rule that `uses` these parts of it is evaluated."""

    def load(self, time: float, trial: Trial | None) -> None:
        set_value(self._time, time)
        self._sampler.update()

    def integrand(self, rule: Rule, over: BoundaryName | None) -> Integrand:
        if over is not None and over not in self._parts:
            measures, (is_a_region, name) = self._measures, self._named(over)
            if is_a_region:
                self._parts[over] = region_measure(measures, name, 4 * measures.degree)
            else:
                self._parts[over] = boundary_measures(measures, [name])[name]
        return Integrand(0, self._value(rule), self._parts[over])

    def integrals(self, integrands: Sequence[Integrand]) -> Callable[[], Array]:
        numbered = [each._replace(field=place) for place, each in enumerate(integrands)]
        return Sums(self._loops, len(numbered), numbered)

    def at_nodes(self, rule: Rule, over: BoundaryName | None) -> Callable[[], Array]:
        boundary = cells = None
        is_a_region, name = (False, None) if over is None else self._named(over)
        if is_a_region and name:
            regions = regions_of(self._measures.mesh)
            cells = np.flatnonzero(regions.holds(regions.materials.marker_of(name)))
        elif name:
            boundary = boundary_nodes(self._loops.space, name)
        return self._sampler.at_nodes(self._value(rule), boundary, cells)

    def at_point(self, rule: Rule, point: Array) -> Reading | None:
        return self._sampler.at_point(self._value(rule), point)

    def root(self, rule: Rule, start: Array, end: Array) -> Reading | None:
        return self._sampler.root(self._value(rule), start, end)

    def form(self, form: ufl.Form) -> Reading:
        assemble = get_assembler(self._adopted(form, is_fixed=True)).assemble
        return lambda: float(assemble())

    def _named(self, over: BoundaryName) -> tuple[bool, str]:
        """Return whether `over` is a region or else a boundary, and its name or marker.

        "region 1" and "boundary 1" tell apart two that share a marker.
        """
        mesh, name = self._measures.mesh, str(over)
        regions, boundaries = regions_of(mesh).materials, boundary_names(mesh)
        is_a_boundary = name.lower() in map(str.lower, boundaries)
        if is_a_boundary and regions.has(name):
            raise InputError(
                f"'{name}' is both a region and a boundary: write \"region {name}\" or "
                f'"boundary {name}"'
            )
        if is_a_boundary or regions.has(name):
            return not is_a_boundary, name
        kind, _, rest = name.partition(" ")
        if kind.lower() in ("region", "boundary") and rest.strip():
            return kind.lower() == "region", rest.strip()
        advice = nearest(name, [*regions.names, *boundaries])
        raise InputError(f"the mesh has no region or boundary '{name}'. {advice}")

    def _value(self, rule: Rule) -> Expr:
        value = as_scalar("it", rule(self._point(rule.uses)))
        if any(mesh is not self._measures.mesh for mesh in extract_domains(value)):
            raise InputError(f"it holds UFL of another mesh than the solver's: {WITHOUT_UFL}")
        return self._adopted(value, is_fixed=not rule.uses)

    def _adopted(self, given: Any, is_fixed: bool) -> Any:
        """Return a user's expression or form in the Functions that `load` fills.

        It `is_fixed` if it was given as UFL, and not made from the point.
        """
        return given
