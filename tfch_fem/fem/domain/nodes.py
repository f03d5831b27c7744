"""The nodes of a function space: their positions, their basis functions and their values."""

import zlib
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from finat.element_factory import create_element
from finat.finiteelementbase import FiniteElementBase
from numpy.typing import NDArray
from pyadjoint import no_annotations
from scipy.special import eval_legendre
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import Expr, GeometricQuantity

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fem.domain.doubles import require_doubles
from tfch_fem.fem.internals import MINIMUM, own_cell_count
from tfch_fem.mesh.extents import box_around
from tfch_fem.support.scalars import as_doubles

SKEW = np.array([1.0, 0.7548776662, 0.5698402910])
"""A direction along which all periodic images of a point have different heights."""
_positions: WeakKeyDictionary[fd.MeshGeometry, tuple[object, Array]] = WeakKeyDictionary()


def node_positions(space: fd.FunctionSpace) -> Array:
    """Return the positions of this rank's own nodes, a row for each. All ranks must call it.

    A node on a periodic seam is placed on the seam's lower side.
    """
    mesh = space.mesh()
    key = space.ufl_element(), coordinates_checksum(mesh)
    if not all(mesh.comm.allgather(mesh in _positions and _positions[mesh][0] == key)):
        _positions[mesh] = key, _find_positions(space)
    return _positions[mesh][1]


def coordinates_checksum(mesh: fd.MeshGeometry) -> int:
    """Return a checksum of the coordinates that this rank owns."""
    return zlib.crc32(mesh.coordinates.dat.data_ro.data)


@no_annotations
def _find_positions(space: fd.FunctionSpace) -> Array:
    mesh = space.mesh()
    x, (geometry, *_) = fd.SpatialCoordinate(mesh), mesh.coordinates.ufl_element().sub_elements
    if geometry == space.ufl_element() and geometry.sobolev_space.name == "H1":
        return mesh.coordinates.dat.data_ro.reshape(-1, len(x)).copy()
    vectors = fd.VectorFunctionSpace(mesh, space.ufl_element())
    position = x
    if mesh.coordinates.ufl_element().sobolev_space.name != "H1":
        height = fd.dot(x, fd.Constant(SKEW[: len(x)]))
        lowest = _least_over_cells(height, space)
        tolerance = fd.Constant(1e-9 * np.ptp(bounding_box(mesh)))
        far = fd.Constant([1e300] * len(x))
        position = fd.conditional(height - lowest < tolerance, x, far)
    return _least_over_cells(position, vectors).dat.data_ro.reshape(-1, len(x))


def bounding_box(mesh: fd.MeshGeometry) -> Array:
    """Return the lowest and the highest corner of the box around the whole mesh."""
    return box_around(mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension), mesh.comm)


def own_cell_nodes(space: fd.FunctionSpace) -> NDArray[np.int64]:
    """Return the node numbers of this rank's own cells, in every layer of an extruded mesh."""
    mesh = space.mesh()
    nodes = space.cell_node_list[: own_cell_count(mesh)].astype(np.int64)
    if not mesh.extruded:
        return nodes
    count = mesh.layers - 1
    layers = np.arange(count)[:, None, None]
    if space.offset_quotient is not None:  # the layers wrap round
        layers = (layers + space.offset_quotient) % count - space.offset_quotient % count
    return (nodes + layers * space.offset).reshape(-1, nodes.shape[1])


def has_affine_cells(mesh: fd.MeshGeometry) -> bool:
    """Return whether all cells are straight simplices, parallelograms or parallelepipeds."""
    geometry = mesh.coordinates.function_space()
    if np.max(geometry.ufl_element().degree()) != 1 or mesh.variable_layers:
        return False
    if mesh.ufl_cell().is_simplex:
        return True
    vertices, corners = mesh.coordinates.dat.data_ro_with_halos, own_cell_nodes(geometry)
    linear = np.c_[reference_nodes(geometry), np.ones(corners.shape[1])]
    to_warps, is_flat = np.eye(len(linear)) - linear @ np.linalg.pinv(linear), True
    for cells in np.array_split(corners, 1 + len(corners) // 10_000):
        edges = (vertices[cells.T] - vertices[cells[:, 0]]).reshape(len(linear), -1)
        warps, sizes = (np.abs(x).max(axis=0) for x in (to_warps @ edges, edges))
        is_flat &= bool(np.all(warps <= 1e-11 * sizes))
    return all(mesh.comm.allgather(is_flat))


def is_macro(space: fd.FunctionSpace) -> bool:
    """Return whether the element is a macroelement, which is polynomial only on parts of a cell."""
    return bool(_scalar_element(space).complex.is_macrocell())


def reference_nodes(space: fd.FunctionSpace) -> Array:
    """Return the nodes' positions in the reference cell."""
    return _nodes_of(_scalar_element(space), space.mesh().ufl_cell().is_simplex)


def lattice_indices(space: fd.FunctionSpace) -> NDArray[np.int64]:
    """Return each node's integer coordinates in the lattice of the reference cell's nodes."""
    element = (space.ufl_element().sub_elements or [space.ufl_element()])[0]
    nodes, degree = reference_nodes(space), element.degree()
    if isinstance(degree, tuple):  # of an extruded mesh's base, and of its layers
        degree = [degree[0]] * (nodes.shape[1] - 1) + [degree[1]]
    if np.max(degree) > 3:  # nodes crowd so far towards the sides that rounding would mislead
        from scipy.optimize import linear_sum_assignment  # slow to import

        even = create_element(element.reconstruct(variant="equispaced"))
        places = _nodes_of(even, space.mesh().ufl_cell().is_simplex)
        nodes = places[linear_sum_assignment(np.square(nodes[:, None] - places).sum(axis=-1))[1]]
    return np.rint(nodes * degree).astype(np.int64)


def basis_at(space: fd.FunctionSpace, points: Array) -> Array:
    """Return the matrix whose entry (p, i) is basis function i at point p of the reference cell."""
    if space.mesh().ufl_cell().is_simplex:
        table = _scalar_element(space).fiat_equivalent.tabulate(0, points)
        values = table[(0,) * points.shape[1]].T
    else:
        # FInAT cannot tabulate on hexahedra. The lattice's indices are the space's degrees.
        degrees = lattice_indices(space)
        at_nodes, at_points = (
            np.prod(eval_legendre(degrees, 2 * x[:, None] - 1), axis=-1)
            for x in (reference_nodes(space), points)
        )
        values = np.linalg.solve(at_nodes.T, at_points.T).T
    whole = np.rint(values)  # so that vertices keep their coordinates exactly
    return np.where(np.abs(values - whole) < 1e-13, whole, values)


def _scalar_element(space: fd.FunctionSpace) -> FiniteElementBase:
    return getattr(space.finat_element, "base_element", space.finat_element)


def _nodes_of(element: FiniteElementBase, is_simplex: bool) -> Array:
    if not is_simplex:
        return np.array(element.dual_basis[1].points)
    functionals = element.fiat_equivalent.dual_basis()
    return np.array([next(iter(functional.get_point_dict())) for functional in functionals])


def _least_over_cells(expression: object, space: fd.FunctionSpace) -> fd.Function:
    """Interpolate an expression, taking at each node the least value among the adjacent cells.

    Plain interpolation keeps the last cell's value, and which is last depends on the partition.
    """
    result = fd.Function(space)
    result.dat.data[...] = np.inf
    return fd.assemble(fd.interpolate(expression, space, access=MINIMUM), tensor=result)


def is_uniform(value: Expr) -> bool:
    """Return whether an expression is a scalar that is constant in space, whatever its data are."""
    in_space = [c for c in extract_coefficients(value) if c.ufl_element().family() != "Real"]
    return not (value.ufl_shape or in_space or extract_type(value, GeometricQuantity))


def values_in(space: fd.FunctionSpace, field: object) -> Array:
    """Return this rank's own nodal values in `space` of a number, UFL or a Function."""
    if isinstance(field, fd.Function) and field.function_space() == space:
        return np.concatenate([as_doubles("field", dat.data_ro).ravel() for dat in field.dat])
    require_doubles("field", [field])
    function = fd.Function(space)
    try:
        if hasattr(field, "ufl_shape"):
            function.interpolate(field)
        else:
            function.assign(field)
    except (ValueError, TypeError, RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"field must be a number, UFL or a Function that fits the solver's space ({error})"
        ) from None
    return read(function)


def read(function: fd.Function) -> Array:
    """Return a flat copy of the entries of a Function that this rank owns."""
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def write(function: fd.Function, values: Array) -> fd.Function:
    """Set the entries of a Function that this rank owns from a flat array, and return it."""
    with function.dat.vec_wo as vector:
        vector.array[:] = values
    return function


def function_of(space: fd.FunctionSpace, values: Array) -> fd.Function:
    return write(fd.Function(space), values)


def lagrange_function(mesh: fd.MeshGeometry, degree: int) -> fd.Function:
    return fd.Function(fd.FunctionSpace(mesh, "CG", degree))
