"""The cells or facets of a measure and their quadrature rule, batched for quadrature.c.

A batch holds as many cells as a SIMD vector has lanes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod
from typing import Any

import firedrake as fd
import numpy as np
from FIAT import create_quadrature
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.fem.compiled.library import vector_bytes
from tfch_fem.fem.compiled.structs import Struct
from tfch_fem.fem.domain.measures import WeightedMeasure
from tfch_fem.fem.domain.nodes import basis_at, has_affine_cells, is_macro, own_cell_nodes
from tfch_fem.fem.domain.regions import regions_of
from tfch_fem.fem.internals import marked_facets, own_outer_facets
from tfch_fem.mesh.cells import Indices

# Jacobians are formed for this many points at once, which bounds the temporary arrays to a few MB.
_POINTS_PER_CHUNK = 2**16


@dataclass(frozen=True)
class Cells:
    """The arrays of the `Cells` struct of quadrature.c.

    Attributes:
        nodes: The fields' node numbers are indexed by batch, local node and lane.
        corners: The coordinates' node numbers are indexed in the same way.
        materials: The cells' materials are indexed by batch and lane.
        kinds: Each batch has the index of its table, which for facets is the local facet number.
        sizes: The Jacobian determinants are indexed by batch, quadrature point and lane.
        tables: Each table has a row for each point: its weight, and the values of both bases.
        slopes: The basis functions' derivatives are indexed by table, point, reference axis and
            local node. They are None unless gradients are wanted, and so are the `inverses`.
        inverses: The inverse Jacobians are indexed by batch, entry at each point, and lane.
    """

    nodes: NDArray[np.int32]
    corners: NDArray[np.int32]
    materials: NDArray[np.int32]
    kinds: NDArray[np.int32]
    sizes: Array
    tables: Array
    slopes: Array | None = None
    inverses: Array | None = None

    def struct(self) -> Struct:
        return Struct("Cells", batches=len(self.kinds), **vars(self))


def cells_of(
    space: fd.FunctionSpace, weighted: WeightedMeasure, has_gradients: bool
) -> Cells | None:
    """Return a measure's batched cells, with the quadrature rule that Firedrake would use.

    Returns None where only Firedrake can integrate: for macro elements, geometry of degree above 2,
    and the boundaries or variable layers of an extruded mesh.
    """
    mesh, measure = space.mesh(), weighted.measure
    geometry, is_boundary = mesh.coordinates.function_space(), measure.integral_type() != "cell"
    if is_macro(space) or is_macro(geometry) or np.max(geometry.ufl_element().degree()) > 2:
        return None
    if mesh.extruded and (is_boundary or mesh.variable_layers):
        return None
    batched = partial(_batched, lanes=vector_bytes(mesh.comm) // 8)
    cell, dimension = space.finat_element.cell, mesh.topological_dimension
    nodes, corners = own_cell_nodes(space), own_cell_nodes(geometry)
    materials = (regions := regions_of(mesh)).of_cells[:, None]
    if not is_boundary and measure.subdomain_id() != "everywhere":
        inside = regions.holds(measure.subdomain_id())
        nodes, corners, materials = nodes[inside], corners[inside], materials[inside]
    groups: list[tuple[Callable[[Array], Array], Indices | slice]] = [(lambda x: x, slice(None))]
    if is_boundary:
        owners, places = _facets(mesh, weighted)
        nodes, corners = space.cell_node_list[owners], geometry.cell_node_list[owners]
        materials = materials[owners]
        groups = [
            (_embedding(cell, dimension - 1, place), np.flatnonzero(places == place))
            for place in range(len(cell.get_topology()[dimension - 1]))
        ]
        cell = cell.construct_subelement(dimension - 1)
    rule = measure.metadata()
    points, weights = _rule(cell, rule["quadrature_degree"], rule.get("quadrature_rule", "default"))
    varying = points[:1] if has_affine_cells(mesh) else points
    is_nodal = rule.get("quadrature_rule") == "KMV" and len(points) == nodes.shape[1]
    if is_nodal and not (is_boundary or has_gradients):
        sizes = weights * _jacobian_determinants(mesh, corners, lambda x: x, varying)
        node, corner = (basis_at(each, points).argmax(axis=1) for each in (space, geometry))
        return _single_nodes(nodes[:, node], corners[:, corner], materials, sizes, batched)
    batches, tables = [], []
    for kind, (embed, members) in enumerate(groups):
        at = embed(points)
        tables.append(np.c_[weights, basis_at(space, at), basis_at(geometry, at)])
        sizes = _jacobian_determinants(mesh, corners[members], embed, varying)
        own = [batched(each[members], "edge") for each in (nodes, corners, materials)]
        batches.append((*own, np.full(len(own[0]), kind), batched(sizes, "constant")))
    *indices, sizes = (np.concatenate(each) for each in zip(*batches, strict=True))
    arrays: list[Any] = [np.ascontiguousarray(each, np.int32) for each in indices]
    arrays += map(np.ascontiguousarray, (sizes, tables))
    if has_gradients:
        slopes = [_basis_slopes(space, embed(points)) for embed, _ in groups]
        inverses = [_inverse_jacobians(mesh, corners[own], embed(varying)) for embed, own in groups]
        arrays += map(
            np.ascontiguousarray,
            (slopes, np.concatenate([batched(each, "edge") for each in inverses])),
        )
    return Cells(*arrays)


def _single_nodes(
    nodes: Indices,
    corners: Indices,
    materials: Indices,
    sizes: Array,
    batched: Callable[..., NDArray],
) -> Cells:
    """Return the batches of a mass-lumped rule, with each node as a cell of its own.

    Interpolation within a cell would round a dilute node's value away beside its neighbour's. A
    node on a border is listed once for each material, with that material's part of its weight.
    """
    materials = np.broadcast_to(materials, nodes.shape)
    keys = nodes * (materials.max(initial=0) + 1) + materials
    _, firsts, which = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    own, places, indices = (
        np.ascontiguousarray(batched(each.ravel()[firsts, None], "edge"), np.int32)
        for each in (nodes, corners, materials)
    )
    weights = batched(np.bincount(which, sizes.ravel()).astype(float)[:, None], "constant")
    kinds = np.zeros(len(own), np.int32)
    return Cells(own, places, indices, kinds, np.ascontiguousarray(weights), np.ones((1, 1, 3)))


def _facets(mesh: fd.MeshGeometry, weighted: WeightedMeasure) -> tuple[Indices, Indices]:
    """Return the cell and the local facet number of each of this rank's facets in a measure."""
    owners, places = own_outer_facets(mesh)
    is_chosen = np.zeros(len(owners), dtype=bool)
    for measure in (weighted.measure, *weighted.left_out):
        marker = measure.subdomain_id()
        facets = np.arange(len(owners)) if marker == "everywhere" else marked_facets(mesh, marker)
        is_chosen[facets[facets < len(owners)]] = measure is weighted.measure
    return owners[is_chosen], places[is_chosen]


def _embedding(cell: Any, dimension: int, place: int) -> Callable[[Array], Array]:
    """Return the map from the reference facet to the facet `place` of the reference cell."""
    transform = cell.get_entity_transform(dimension, place)
    return lambda points: np.array([transform(point) for point in points])


def _rule(cell: Any, degree: int, scheme: str) -> tuple[Array, Array]:
    """Return a quadrature rule's points and weights. Boxes and prisms get tensor products."""
    if not cell.get_spatial_dimension():
        return np.empty((1, 0)), np.ones(1)
    if factors := getattr(getattr(cell, "product", cell), "cells", None):
        rules = [zip(*_rule(factor, degree, scheme), strict=True) for factor in factors]
        pairs = [tuple(zip(*each, strict=True)) for each in product(*rules)]
        points = np.array([np.concatenate(x) for x, _ in pairs])
        return points, np.array([prod(w) for _, w in pairs])
    rule = create_quadrature(cell, degree, scheme)
    return np.array(rule.get_points()), np.array(rule.get_weights())


def _jacobian_determinants(
    mesh: fd.MeshGeometry, corners: Indices, embed: Callable[[Array], Array], points: Array
) -> Array:
    """Return |det J| at each point of each cell, or the length or area element of a manifold.

    J is found by central differences, which are exact for geometry of degree up to 2.
    """
    if not (dimension := points.shape[1]):
        return np.ones((len(corners), 1))
    geometry = mesh.coordinates.function_space()
    slopes = np.array(
        [
            basis_at(geometry, embed(points + step)) - basis_at(geometry, embed(points - step))
            for step in np.eye(dimension) / 2
        ]
    ).swapaxes(0, 1)
    positions = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    sizes = []
    for cells in np.array_split(corners, 1 + len(corners) * len(points) // _POINTS_PER_CHUNK):
        edges = positions[cells] - positions[cells[:, :1]]
        tangents = np.moveaxis(np.tensordot(slopes, edges, axes=(2, 1)), 1, 0)
        spanned = tangents[0] if dimension == 1 else _cross(tangents[0], tangents[1])
        if dimension == 3:
            spanned = np.sum(spanned * tangents[2], axis=-1, keepdims=True)
        sizes.append(np.linalg.norm(spanned, axis=-1).T)
    return np.concatenate(sizes)


def _basis_slopes(space: fd.FunctionSpace, points: Array) -> Array:
    """Return the basis functions' derivatives, indexed by point, reference axis and function.

    They are differences of an order that is exact for the elements' degree.
    """
    steps = np.polynomial.chebyshev.chebpts2(np.max(space.ufl_element().degree()) + 1) / 4
    weights = np.linalg.inv(np.vander(steps, increasing=True))[1]
    samples = [
        [basis_at(space, points + h * axis) for h in steps] for axis in np.eye(points.shape[1])
    ]
    slopes = np.einsum("s,rspj->prj", weights, samples)
    slopes[..., 0] = -slopes[..., 1:].sum(axis=-1)  # so that a flux keeps the mass to rounding
    return slopes


def _inverse_jacobians(mesh: fd.MeshGeometry, corners: Indices, points: Array) -> Array:
    """Return a row for each cell, with the entries of J⁻¹ at each point, or a manifold's J⁺."""
    slopes = _basis_slopes(mesh.coordinates.function_space(), points)
    positions = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    tangents = slopes @ (positions[corners] - positions[corners[:, :1]])[:, None]
    jacobians = tangents.swapaxes(-1, -2)
    is_square = points.shape[1] == mesh.geometric_dimension
    inverses = (
        np.linalg.inv(jacobians) if is_square else np.linalg.solve(tangents @ jacobians, tangents)
    )
    return inverses.reshape(len(corners), prod(inverses.shape[1:]))


def _cross(first: Array, second: Array) -> Array:
    if first.shape[-1] == 3:
        return np.cross(first, second)
    return first[..., :1] * second[..., 1:] - first[..., 1:] * second[..., :1]


def _batched(rows: NDArray, padding: Any, lanes: int) -> NDArray:
    """Group the rows into batches of `lanes`, and make the lane the last axis.

    The last batch is padded by `np.pad`: with copies of a cell, whose Jacobians are set to zero.
    """
    if len(rows):
        rows = np.pad(rows, [(0, -len(rows) % lanes), (0, 0)], padding)
    return rows.reshape(-1, lanes, rows.shape[1]).swapaxes(1, 2)
