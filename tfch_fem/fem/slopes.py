"""Analyses the energy terms in the fields' gradients on a mesh, at the centres of its cells."""

from collections.abc import Sequence
from functools import partial

import firedrake as fd
import numpy as np
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from tfch_fem.arrays import Array
from tfch_fem.fem.domain.field_sets import FieldSet
from tfch_fem.fem.domain.measures import MeshMeasures
from tfch_fem.fem.domain.nodes import bounding_box, values_in
from tfch_fem.fem.energy import FreeEnergy
from tfch_fem.fem.integrands import as_scalar, point_of
from tfch_fem.fem.ufl_trees import slope_of, trees_of
from tfch_fem.mesh.symmetry import Symmetry
from tfch_fem.model.formulas.trees import Known, Term, Variable
from tfch_fem.model.laplacian_landscape import LaplacianLandscape
from tfch_fem.model.rules import Point
from tfch_fem.model.scales import Scale
from tfch_fem.model.system import System
from tfch_fem.model.terms.derivatives import may_be_concave, with_fitted_terms
from tfch_fem.model.terms.energy import EnergyTerm

# After the first check, each takes only every so many cells of a large mesh, in turn. A state that
# is ill-posed fills a region, and a search of all cells would cost as much as several steps.
_STRIDE, _FEW_CELLS = 8, 2048


def fitted_to(
    system: System, space: fd.FunctionSpace, initial: Array, symmetry: Symmetry
) -> System:
    """Return the model with a representative κ for each energy term in the fields' derivatives."""
    fields = FieldSet.of(space, system.names)
    fields.write(initial)
    energy = FreeEnergy(system, fields, MeshMeasures(space, symmetry))
    scales = energy.landscape().scales(system, initial)
    return with_fitted_terms(system, partial(_landscape, energy, fields), scales, _extent(space))


class Convexity:
    """A search of the present fields for places where the energy makes the problem ill-posed."""

    def __init__(self, system: System, energy: FreeEnergy, fields: FieldSet, scales: list[Scale]):
        self._is_sure = not may_be_concave(system)
        if self._is_sure:
            return
        space = fields[0].function_space()
        terms = [t for t in system.energies if "grad" in t.uses and t.boundary is None]
        terms = [term for term in terms if not term.is_auxiliary]
        self._landscape, self._names = _landscape(energy, fields, terms), system.names
        own = energy.auxiliary.with_laplacians(Point(u=[*fields, *energy.auxiliary.old]))
        self._laplacians = own.laplacian
        kappas = np.array(list(map(system.mean_stiffness, range(len(fields)))))
        self._units = scales, _extent(space), kappas
        self._mesh, self._fields, self._checks = space.mesh(), fields, 0

    def failure(self) -> str | None:
        """Return why the problem is ill-posed at the present fields, or None. It is collective."""
        if self._is_sure:
            return None
        axes, count = range(self._mesh.geometric_dimension), len(self._fields)
        pairs = zip(self._fields, self._laplacians, strict=True)
        entries = [each for u, w in pairs for each in (u, w, *(u.dx(axis) for axis in axes))]
        space = fd.VectorFunctionSpace(self._mesh, "DG", 0, dim=len(entries))
        values = values_in(space, fd.as_vector(entries)).reshape(-1, count, 2 + len(axes))
        stride = _STRIDE if self._checks and len(values) > _FEW_CELLS else 1
        chosen, self._checks = slice(self._checks % stride, None, stride), self._checks + 1
        at = values[..., 0].T, values[..., 2:].transpose(1, 2, 0), values[..., 1].T
        own = self._landscape.failure(*at, self._names, self._units, chosen)
        return next(filter(None, self._mesh.comm.allgather(own)), None)


def _landscape(
    energy: FreeEnergy, fields: FieldSet, terms: Sequence[EnergyTerm]
) -> LaplacianLandscape:
    """Return the sum of these terms. Any data in it are read at the cells' centres."""
    mesh = fields[0].function_space().mesh()
    values = {field: Variable() for field in fields}
    slopes = {field: [Variable() for _ in range(mesh.geometric_dimension)] for field in fields}
    laplacians = {each: Variable() for each in fields.another()}

    def leaf(node: Expr) -> Term:
        if node in laplacians:
            return laplacians[node]
        function, axis = slope_of(node) or (node, None)
        if function not in values:
            return Known(partial(values_in, fd.FunctionSpace(mesh, "DG", 0), node))
        return values[function] if axis is None else slopes[function][axis]

    at = point_of(
        {"grad"}, fd.SpatialCoordinate(mesh), energy.time, [*fields, *energy.auxiliary.old]
    )
    at = at._replace(laplacian=list(laplacians))
    density = sum(as_scalar(term.name, term.density(at)) for term in terms)
    (tree,) = trees_of([expand_derivatives(density)], leaf)
    leaves = list(values.values()), list(slopes.values()), list(laplacians.values())
    return LaplacianLandscape(tree, *leaves, mesh.comm)


def _extent(space: fd.FunctionSpace) -> float:
    return float(np.ptp(bounding_box(space.mesh()), axis=0).max())
