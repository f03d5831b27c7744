"""The seams of a periodic mesh, and the geometry that an elastic body takes from a mesh."""

import firedrake as fd
import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fem.domain.nodes import bounding_box, function_of, node_positions
from tfch_fem.mesh.extents import periods_from
from tfch_fem.mesh.symmetry import ADDED_DIMENSIONS, Symmetry
from tfch_fem.model.elasticity.law import BodyGeometry

_NEAR = 1e-7  # of the domain's extent; positions that differ by less are the same


def seams(mesh: fd.MeshGeometry) -> tuple[Array, Array] | None:
    """Return this rank's points on the seams and their images, as rows, or None if it has none."""
    if mesh.coordinates.ufl_element().sobolev_space.name == "H1":
        return None
    vectors = fd.VectorFunctionSpace(mesh, "CG", 1)
    lower = function_of(vectors, node_positions(fd.FunctionSpace(mesh, "CG", 1)).ravel())
    points, images = (
        each.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        for each in (
            fd.Function(mesh.coordinates.function_space()).interpolate(lower),
            mesh.coordinates,
        )
    )
    is_on_a_seam = np.abs(points - images).max(axis=1) > _NEAR * _extent(mesh)
    return points[is_on_a_seam], images[is_on_a_seam]


def periods_of(mesh: fd.MeshGeometry) -> Array:
    """Return the mesh's period along each axis, or 0. Raises InputError for oblique seams."""
    if not (found := seams(mesh)):
        return np.zeros(mesh.geometric_dimension)
    return periods_from(found[1] - found[0], _extent(mesh), mesh.comm)


def body_geometry(mesh: fd.MeshGeometry, symmetry: Symmetry) -> BodyGeometry:
    """Return a mesh's geometry for elasticity. Raises InputError if it can be no elastic body."""
    if mesh.topological_dimension < (dimension := mesh.geometric_dimension):
        raise InputError("elasticity needs a solid domain, and a surface would be a shell")
    extent, periodic = _extent(mesh), frozenset[int]()
    if found := seams(mesh):
        own = np.unique(np.round((found[1] - found[0]) / extent, 5), axis=0)
        moves = np.unique(np.concatenate(mesh.comm.allgather(own)), axis=0)
        if len(moves) >= 3**dimension:
            raise InputError("elasticity needs a periodic mesh whose seams are translations")
        spanned = np.diag(np.linalg.pinv(moves, 1e-4) @ moves)
        periodic = frozenset(np.flatnonzero(np.isclose(spanned, 1)).tolist())
    return BodyGeometry(dimension, ADDED_DIMENSIONS[symmetry], periodic, extent)


def _extent(mesh: fd.MeshGeometry) -> float:
    return float(np.ptp(bounding_box(mesh), axis=0).max())
