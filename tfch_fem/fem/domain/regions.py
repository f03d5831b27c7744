"""The regions of a distributed mesh: measures over them, and coefficients that differ among them.

Such a coefficient is constant on each cell, so every quadrature rule, the lumped one included, sees
its jump exactly at the border. Only a value at a node needs more, which `Shares` gives.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from numbers import Real
from operator import add
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fem.domain.measures import MeshMeasures, WeightedMeasure
from tfch_fem.fem.domain.nodes import function_of, own_cell_nodes, values_in
from tfch_fem.fem.internals import (
    CELL_SETS_LABEL,
    global_numbers,
    labelled_points,
    node_counts,
    own_cell_count,
    own_cell_parts,
)
from tfch_fem.mesh.cells import Indices
from tfch_fem.mesh.materials import Materials, classified
from tfch_fem.model.formulas.algebra import is_symbolic
from tfch_fem.model.formulas.regions import RegionNumbers, by_regions, number_at
from tfch_fem.support.scalars import number


class MeshRegions:
    """A mesh's materials, and the material of each of this rank's cells. All ranks construct it."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._mesh, count = mesh, own_cell_count(mesh)
        marked = labelled_points(mesh, CELL_SETS_LABEL)
        regions: dict[int, Indices] = {}
        if marked:
            cells = np.full(mesh.topology_dm.getChart()[1], -1)
            cells[own_cell_parts(mesh)[:, -1]] = np.arange(count)
            regions = {marker: cells[own][cells[own] >= 0] for marker, own in marked.items()}
        own, indices = classified(regions, count)
        markers = sorted(set().union(*mesh.comm.allgather(own)))
        self.materials = Materials(markers, getattr(mesh, "region_names", {}))
        places = {each: place for place, each in enumerate(markers)}
        of_cells = np.array([places[each] for each in own], dtype=np.int64)[indices]
        self.of_cells: Indices = np.tile(of_cells, mesh.layers - 1 if mesh.extruded else 1)
        """The material of each cell, in the order of `own_cell_nodes`."""
        self._functions: dict[RegionNumbers, fd.Function] = {}

    @no_annotations
    def function(self, given: RegionNumbers) -> fd.Function:
        """Return the piecewise constant Function with these numbers, which `numbers_in` knows."""
        if given not in self._functions:
            numbers, space = self.materials.numbers(given), fd.FunctionSpace(self._mesh, "DG", 0)
            self._functions[given] = function = fd.Function(space)
            function.dat.data_wo[own_cell_nodes(space)[:, 0]] = numbers[self.of_cells]
            function.tfch_numbers = numbers
        return self._functions[given]

    def holds(self, marker: int) -> np.ndarray:
        """Return the mask of the cells in the region with this marker."""
        return np.isin(self.of_cells, self.materials.members[marker])


def regions_of(mesh: fd.MeshGeometry) -> MeshRegions:
    """Return a mesh's regions, which are found once. All ranks must call it."""
    if not hasattr(mesh, "tfch_regions"):
        mesh.tfch_regions = MeshRegions(mesh)
    return mesh.tfch_regions


@number_at.register(ufl.SpatialCoordinate)
def _number_on_a_mesh(x: ufl.SpatialCoordinate, given: RegionNumbers) -> Expr:
    return regions_of(extract_unique_domain(x)).function(given)


def numbers_in(node: Expr) -> Array | None:
    """Return each material's number if `node` is a coefficient by region, and otherwise None."""
    return getattr(node, "tfch_numbers", None)


def region_measure(measures: MeshMeasures, region: str | int, degree: int) -> WeightedMeasure:
    """Return the measure of a region that is given by its name or marker, exact up to `degree`."""
    marker = regions_of(measures.mesh).materials.marker_of(region)
    whole = measures.weighted(fd.dx, degree)
    return replace(whole, measure=whole.measure.reconstruct(subdomain_id=marker))


def by_region(where: Any, values: Mapping[str | int, Any]) -> Expr:
    """Return a coefficient that has its own value in each region of a mesh, as UFL.

    Args:
        where: This is the mesh, or the position x that a model's function is given. For a Lagrange
            space the result is a Function in it, with the mean of the values on their borders.
        values: A number or scalar UFL for each region's name or marker. "default" stands for all
            other cells.
    """
    if not (isinstance(values, Mapping) and values):
        raise InputError("by_region needs a value for each region, as in {'matrix': 1, 2: 0.5}")
    if hasattr(where, "finat_element"):
        return function_of(where, nodal_values(where, by_region(where.mesh(), values)))
    x = fd.SpatialCoordinate(where) if isinstance(where, fd.MeshGeometry) else where
    given = [(str(name), _scalar(f"by_region's {name!r}", each)) for name, each in values.items()]
    return by_regions("by_region", given, lambda numbers: number_at(x, numbers))


def _scalar(name: str, value: Any) -> float | Expr:
    if is_symbolic(value) and not value.ufl_shape:
        return value
    if not (isinstance(value, Real) and np.isfinite(finite := float(number(name, value)))):
        raise InputError(f"{name} must be a finite number or scalar UFL, not {value!r:.60}")
    return finite


class Shares:
    """The materials that meet at each of this rank's nodes, and their shares of its cells.

    A cell counts by its size in any `measure`, so on a boundary only the cells along it count. Both
    arrays are indexed [side, node]. A node with fewer sides repeats its first, with no share.
    """

    @no_annotations
    def __init__(self, space: fd.FunctionSpace, measure: WeightedMeasure | None = None) -> None:
        mesh, count = space.mesh(), node_counts(space)[0]
        regions, cells = regions_of(mesh), fd.FunctionSpace(mesh, "DG", 0)
        sizes = fd.assemble(fd.TestFunction(cells) * (measure or fd.dx)).dat.data_ro
        sizes = sizes[own_cell_nodes(cells)[:, 0]]
        # Facets that a measure leaves out are subtracted, which may leave a rounding error.
        counts = sizes > 1e-13 * max(mesh.comm.allgather(sizes.max(initial=0.0)))
        nodes = global_numbers(space)[own_cell_nodes(space)[counts]]
        materials, sizes = (
            each[counts].repeat(nodes.shape[1]) for each in (regions.of_cells, sizes)
        )
        shape = (count, PETSc.DETERMINE), (PETSc.DECIDE, len(regions.materials.markers))
        sums = PETSc.Mat().create(mesh.comm)  # it adds up the cells of all ranks
        sums.setSizes(shape)
        sums.setType("aij")
        sums.setPreallocationCOO(
            *(each.astype(PETSc.IntType) for each in (nodes.ravel(), materials))
        )
        sums.setValuesCOO(sizes)
        starts, materials, sizes = sums.getValuesCSR()
        sums.destroy()
        lengths = np.diff(starts)
        sides = np.arange(max(mesh.comm.allgather(lengths.max(initial=1))))[:, None]
        places = starts[:-1] + np.where(sides < lengths, sides, 0)
        self.materials: Indices = np.r_[materials, 0][places]
        weights = np.where(sides < lengths, np.r_[sizes, 0.0][places], sides == 0)
        self.fractions: Array = weights / weights.sum(axis=0)
        self._of_materials = regions.materials.numbers

    def numbers(self, given: RegionNumbers) -> Array:
        """Return a parameter's number on each side of each node."""
        return self._of_materials(given)[self.materials]

    def mean(self, values: Array) -> Array:
        """Return each node's mean of values that may have a row for each side."""
        if values.ndim == 1:
            return values
        return values[0] + np.sum(self.fractions * (values - values[0]), axis=0)


def at_nodes(value: Expr, space: fd.FunctionSpace, measure: WeightedMeasure | None = None) -> Expr:
    """Return UFL that has one value at each node: the mean of `value` over the node's `Shares`.

    Interpolation alone would take a node on a border from whichever cell comes last.
    """
    coefficients = extract_coefficients(value) if isinstance(value, Expr) else ()
    numbers = {each: own for each in coefficients if (own := numbers_in(each)) is not None}
    if not numbers:
        return value
    shares = Shares(space, measure)
    sides = (
        function_of(space, fractions)
        * ufl.replace(value, {f: function_of(space, own[materials]) for f, own in numbers.items()})
        for materials, fractions in zip(shares.materials, shares.fractions, strict=True)
    )
    return reduce(add, sides)


def nodal_values(space: fd.FunctionSpace, field: Any) -> Array:
    """Return a field's values as `values_in` does, with the regions' mean on their borders."""
    return values_in(space, at_nodes(field, space))
