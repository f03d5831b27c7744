"""The values of scalar UFL expressions at a mesh's nodes, at a point, and along a line.

NumPy evaluates an expression from the values of its leaves. Those are read from the nodes of any
Lagrange Function. Other leaves, such as derivatives, are first interpolated cell by cell.
"""

from collections.abc import Callable
from functools import cached_property, partial
from math import nan

import firedrake as fd
import numpy as np
from ufl.algorithms import expand_derivatives, extract_type
from ufl.classes import GeometricFacetQuantity
from ufl.core.expr import Expr

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fem.assembly.components import total
from tfch_fem.fem.domain.locating import CellSearch, Sites, basis_in
from tfch_fem.fem.domain.nodes import function_of, node_positions, own_cell_nodes
from tfch_fem.fem.internals import node_counts, update_halo
from tfch_fem.fem.ufl_trees import axis_of, trees_of
from tfch_fem.mesh.cells import Indices
from tfch_fem.mesh.sign_changes import (
    chebyshev_points,
    chord_root,
    interpolated_root,
    last_sign_change,
)
from tfch_fem.model.formulas.calculus import Program
from tfch_fem.model.formulas.trees import Term

Values = Callable[[], Array]
_LAGRANGE = "Lagrange", "Q", "Discontinuous Lagrange", "DQ"
# A piece of a line is sampled this far inside its cell, as a fraction, since derivatives jump.
_INSET = 1e-6
# A piece has so many samples more than a field needs there, for terms that are not linear in it.
_SPARE_SAMPLES = 3


class Sampler:
    """A factory of functions that sample expressions on the mesh of a continuous Lagrange space.

    All ranks must make each call. After the Functions have changed, `update` must be called.
    """

    def __init__(self, space: fd.FunctionSpace) -> None:
        self._space, self._mesh, self._comm = space, space.mesh(), space.comm
        self._degree = int(np.max(space.ufl_element().degree()))
        self._interpolants: dict[Expr, tuple[fd.Function, Callable[[], object]]] = {}
        self._sources: dict[fd.Function, Array] = {}

    def update(self) -> None:
        """Bring the interpolants and the halos up to date with the Functions' present values."""
        for _, interpolate in self._interpolants.values():
            interpolate()
        for function in self._sources if self._comm.size > 1 else ():
            update_halo(function)

    def at_nodes(self, value: Expr, boundary: Indices | None, cells: Indices | None) -> Values:
        """Sample at the nodes, or only at the `boundary` nodes or at those of some cells.

        A discontinuous expression is sampled from each cell's side.
        """
        program, leaves = _program_of(value)
        sources = list(map(self._continuous, leaves))
        if any(source is None for source in sources):
            data, chosen = self._data(self._interpolant(value)), self._broken(boundary, cells)
            return lambda: data[chosen]
        nodes: Indices | slice = slice(node_counts(self._space)[0])
        if cells is not None:
            nodes = np.unique(own_cell_nodes(self._space)[cells])
        nodes = nodes if boundary is None else boundary
        arrays = list(map(self._data, sources))
        return lambda: program(*(array[nodes] for array in arrays))[0]

    def at_point(self, value: Expr, point: Array) -> Callable[[], float] | None:
        """Sample at a point, or return None if that is outside the mesh."""
        sites = self._search.locate(point, point, np.zeros(1))
        read = self._at_sites(value, sites)
        return (lambda: float(read()[0])) if sites.is_found[0] else None

    def root(self, value: Expr, start: Array, end: Array) -> Callable[[], float] | None:
        """Find the distance along a line to the last change of sign, unless it misses the mesh.

        The line is cut into pieces that each lie in one cell, where a field is a polynomial.
        """
        ends, is_simplex = self._search.crossings(start, end), self._mesh.ufl_cell().is_simplex
        count = 1 + self._degree * (1 if is_simplex else len(start)) + _SPARE_SAMPLES
        within = _INSET + (1 - 2 * _INSET) * chebyshev_points(count)
        fractions = (ends[:-1, None] + np.outer(np.diff(ends), within)).ravel()
        sites = self._search.locate(start, end, fractions)
        if not sites.is_found.any():
            return None
        read, distances = self._at_sites(value, sites), fractions * np.linalg.norm(end - start)
        return partial(_last_root, read, distances, count)

    def _at_sites(self, value: Expr, sites: Sites) -> Values:
        """Return a function that gives every rank all the values, with nan outside the mesh."""
        program, leaves = _program_of(value)
        readers = [self._reader(leaf, sites) for leaf in leaves]
        blank = np.where(sites.is_found, 0.0, nan)

        def read() -> Array:
            values = blank.copy()
            values[sites.indices] = program(*(each() for each in readers))[0]
            return total(self._comm, values)

        return read

    def _reader(self, leaf: Expr, sites: Sites) -> Values:
        if (axis := axis_of(leaf)) is not None:
            return sites.positions[:, axis].view
        is_nodal = isinstance(leaf, fd.Function) and (
            leaf.function_space() == self._space or leaf.ufl_element().family() in _LAGRANGE
        )
        function: fd.Function = leaf if is_nodal else self._interpolant(leaf)
        space, data = function.function_space(), self._data(function)
        nodes, basis = own_cell_nodes(space)[sites.cells], basis_in(space, sites.reference)
        return lambda: np.add.reduce(data[nodes] * basis, axis=1)

    def _continuous(self, leaf: Expr) -> fd.Function | None:
        """Return a leaf as a Function in the space, if it is one or is a coordinate."""
        if (axis := axis_of(leaf)) is not None:
            return function_of(self._space, node_positions(self._space)[:, axis])
        is_own = isinstance(leaf, fd.Function) and leaf.function_space() == self._space
        return leaf if is_own else None

    def _broken(self, boundary: Indices | None, cells: Indices | None) -> Indices:
        """Return the discontinuous space's nodes on this boundary, or in these cells."""
        nodes = own_cell_nodes(self._broken_space)[slice(None) if cells is None else cells].ravel()
        if boundary is None:
            return nodes
        marked = fd.Function(self._space)
        marked.dat.data_with_halos[boundary] = 1.0
        marks = fd.Function(self._broken_space).interpolate(marked).dat.data_ro
        return nodes[np.isclose(marks[nodes], 1.0)]

    def _interpolant(self, value: Expr) -> fd.Function:
        if extract_type(value, GeometricFacetQuantity):
            raise InputError("a facet's normal or size can only be integrated: take its mean")
        if value not in self._interpolants:
            target = fd.Function(self._broken_space)
            interpolator = fd.get_interpolator(fd.interpolate(value, self._broken_space))
            self._interpolants[value] = target, partial(interpolator.assemble, tensor=target)
        return self._interpolants[value][0]

    def _data(self, function: fd.Function) -> Array:
        return self._sources.setdefault(function, function.dat.data_ro_with_halos)

    @cached_property
    def _broken_space(self) -> fd.FunctionSpace:
        family = "DG" if self._mesh.ufl_cell().is_simplex else "DQ"
        return fd.FunctionSpace(self._mesh, family, self._degree, variant="equispaced")

    @cached_property
    def _search(self) -> CellSearch:
        return CellSearch(self._mesh)


def _program_of(value: Expr) -> tuple[Program, list[Expr]]:
    """Return a program that evaluates an expression from its leaves, and those leaves."""
    leaves: dict[Expr, Term] = {}
    trees = trees_of([expand_derivatives(value)], lambda node: leaves.setdefault(node, Term()))
    return Program(trees, list(leaves.values())), list(leaves)


def _last_root(read: Values, distances: Array, count: int) -> float:
    """Return the last root of samples that lie in pieces of `count` Chebyshev points each."""
    if (index := last_sign_change(values := read())) is None:
        return nan
    first = index - index % count
    if index + 1 < (after := first + count):
        root = interpolated_root(distances[first], distances[after - 1], values[first:after])
        if distances[index] <= root <= distances[index + 1]:
            return root
    return chord_root(distances, values, index)
