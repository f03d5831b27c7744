"""Nodal values from one copy of a mesh to another, which may be numbered and divided otherwise."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fem.domain.nodes import node_positions
from tfch_fem.fem.internals import layout_vector
from tfch_fem.meshing.cells import Indices
from tfch_fem.meshing.nearby import PointTree
from tfch_fem.parallel import together

_OTHER_MESH = "it was saved on another mesh than the one given, or than the model's: use the same"


def moved_to(
    mesh: fd.MeshGeometry, source: fd.FunctionSpace
) -> tuple[fd.FunctionSpace, Callable[[Array], Array]]:
    """The same space on `mesh`, and the permutation that takes arrays of `source` there."""
    if mesh.ufl_cell() != source.mesh().ufl_cell():
        raise InputError(_OTHER_MESH)
    target, comm = fd.FunctionSpace(mesh, source.ufl_element()), mesh.comm
    given, wanted = (comm.gather(node_positions(space)) for space in (source, target))
    origins = None
    with together(comm):
        if comm.rank == 0:
            matches = matching_points(np.concatenate(given), np.concatenate(wanted))
            origins = np.split(
                matches, np.cumsum([len(points) for points in wanted[:-1]]).astype(int)
            )
    return target, fetcher(source, comm.scatter(origins))


def fetcher(space: fd.FunctionSpace, numbers: Indices) -> Callable[[Array], Array]:
    """What gives this rank the entries with these global numbers, of an array that all share."""
    indices = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), PETSc.COMM_SELF)
    shared = layout_vector(space).duplicate()
    own = PETSc.Vec().createSeq(indices.size, comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(shared, indices, own, None)

    def fetch(values: Array) -> Array:
        shared.array[:] = values
        scatter(shared, own)
        return own.array_r.copy()

    return fetch


def matching_points(given: Array, wanted: Array) -> Indices:
    """For each wanted point, the number of the given one at the same place."""
    if given.shape != wanted.shape:
        raise InputError(_OTHER_MESH)
    tree = PointTree(given)
    matches = tree.matches(wanted, 1e-9 * tree.extent)
    if matches.max() == len(given):
        raise InputError(_OTHER_MESH)
    if len(np.unique(matches)) < len(matches):
        raise InputError(
            "some of its nodes are at the same place, and cannot be matched with your mesh's: "
            "give the model as functions of x, and no mesh"
        )
    return matches
