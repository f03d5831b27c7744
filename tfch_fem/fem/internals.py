"""Every use of a name that Firedrake, PyOP2, UFL or pyadjoint keep private.

These may change with any release of Firedrake, and PyOP2 is to be replaced altogether.
"""

import ctypes
import subprocess
from collections.abc import Callable
from functools import cache, partial, reduce
from types import SimpleNamespace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler as get_assembler
from firedrake.cython.dmcommon import (
    CELL_SETS_LABEL as CELL_SETS_LABEL,
    FACE_SETS_LABEL as FACE_SETS_LABEL,
)
from firedrake.embedding import get_embedding_dg_element as get_embedding_dg_element
from firedrake.petsc import PETSc
from pyadjoint import Tape
from pyop2 import compilation, op2
from pyop2.global_kernel import compile_global_kernel
from ufl import Form
from ufl.core.expr import Expr

from tfch_fem.mesh.cells import Indices
from tfch_fem.parallel import Communicator
from tfch_fem.support.children import run_child

MINIMUM = op2.MIN
"""The access mode with which an interpolation keeps the least of the cells' values at a node."""


def shelter_compilers() -> None:
    """Make PyOP2 start compilers by `run_child`: they then survive Ctrl-C, but not the run."""

    @cache
    def version(*command: str) -> subprocess.CompletedProcess[str]:
        """Ask a compiler for its version once. PyOP2 asks twice for each kernel, even if cached."""
        return run_child(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, encoding="utf-8")

    ours = {"check_call": run_child, "run": lambda command, **_: version(*command)}
    compilation.subprocess = SimpleNamespace(**vars(subprocess) | ours)


def compile_c(source: str, flags: list[str], comm: Communicator) -> ctypes.CDLL:
    """Compile and load C source by PyOP2, which caches the library on disk."""
    return compilation.load(source, "c", cppargs=flags, ldargs=["-lm"], comm=comm)


def own_integral(form: Form) -> Callable[[], float]:
    """Return a function that gives this rank's part of an integral over cells.

    It calls the kernel alone, since on a small mesh the rest of an assembly takes far longer. So
    the caller must keep the coefficients' halos up to date.
    """
    assembler = get_assembler(form)
    (loop,) = assembler.parloops(assembler.allocate())
    loop()  # brings the coordinates' halo up to date
    kernel = compile_global_kernel(loop.global_kernel, loop.comm)
    arguments = 0, loop.iterset.size, *loop.arglist

    def integral() -> float:
        (own := loop.arguments[0].data._data).fill(0.0)
        kernel(*arguments)
        return float(own[0])

    return integral


def own_cell_count(mesh: fd.MeshGeometry) -> int:
    """Return the number of cells that this rank owns, in the base mesh if it is extruded."""
    return mesh.cell_set.size


def own_cell_parts(mesh: fd.MeshGeometry) -> Indices:
    """Return a row of DMPlex points for each owned cell: its vertices, its facets, and itself."""
    return mesh.cell_closure[: own_cell_count(mesh)]


def labelled_points(mesh: fd.MeshGeometry, label: str) -> dict[int, Indices]:
    """Return this rank's DMPlex points with each value that the label has on any rank."""
    plex = mesh.topology_dm
    own = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    strata = {marker: plex.getStratumIS(label, marker).indices for marker in own}
    markers = sorted(set().union(*mesh.comm.allgather(own)))
    return {marker: strata.get(marker, np.empty(0, dtype=np.int64)) for marker in markers}


def node_counts(space: fd.FunctionSpace) -> tuple[int, int]:
    """Return the number of nodes that this rank owns, and that number with the halo's nodes."""
    return space.node_set.size, space.node_set.total_size


def global_numbers(space: fd.FunctionSpace) -> Indices:
    """Return the global index of each of this rank's nodes, including those of its halo."""
    return space.dof_dset.scalar_lgmap.indices


def layout_vector(space: fd.FunctionSpace) -> PETSc.Vec:
    """Return a vector that is distributed over the ranks as the space's nodes are."""
    return space.dof_dset.layout_vec


def write_count(function: fd.Function) -> int:
    """Return a counter that grows whenever the Function's data are opened for writing."""
    return function.dat.dat_version


def outdate_halo(function: fd.Function) -> None:
    function.dat.halo_valid = False


def update_halo(function: fd.Function) -> None:
    function.dat.global_to_local_begin(op2.READ)
    function.dat.global_to_local_end(op2.READ)


def add_halo_to_owners(function: fd.Function) -> None:
    function.dat.local_to_global_begin(op2.INC)
    function.dat.local_to_global_end(op2.INC)


def boundary_markers(mesh: fd.MeshGeometry) -> Indices:
    return _outer_facets(mesh).unique_markers


def marked_facets(mesh: fd.MeshGeometry, marker: Any) -> Indices:
    return _outer_facets(mesh).subset(marker).indices


def own_outer_facets(mesh: fd.MeshGeometry) -> tuple[Indices, Indices]:
    """Return the cell of each owned boundary facet, and the facet's local index in that cell."""
    facets = _outer_facets(mesh)
    places = facets.local_facet_dat.data_ro_with_halos.ravel()
    return facets.facet_cell.ravel()[: facets.set.size], places[: facets.set.size]


def present_data(bc: fd.DirichletBC) -> Any:
    """Return the expression that a Dirichlet condition now takes its values from."""
    if (update := getattr(bc, "_function_arg_update", None)) is None:
        return bc._function_arg
    maker = getattr(update, "func", update).__self__  # an interpolator or a projector
    return maker.operand if hasattr(maker, "operand") else maker.source


def constrained_part(function: fd.Function, bc: fd.DirichletBC) -> fd.Function:
    """Return the field or the component of `function` that the condition applies to."""
    return reduce(fd.Function.sub, bc._indices, function)


def with_operands(node: Expr, *operands: Expr) -> Expr:
    """Return a UFL node of the same type as `node`, with these operands."""
    return node if operands == node.ufl_operands else node._ufl_expr_reconstruct_(*operands)


def has_checkpoint_schedule(tape: Tape) -> bool:
    return bool(tape._checkpoint_manager)


def part_names(mesh: fd.MeshGeometry) -> list[tuple[str, Callable[[str], None]]]:
    """Return each name under which a CheckpointFile stores a part of a mesh, with its setter."""
    parts = mesh, mesh.topology, mesh.topology_dm
    names = [(part.name, partial(setattr, part, "name")) for part in parts]
    base = part_names(mesh._base_mesh) if mesh.extruded and mesh._base_mesh else []
    return [*names, (mesh._coordinates.name(), mesh._coordinates.rename), *base]


def _outer_facets(mesh: fd.MeshGeometry) -> Any:
    return (mesh._base_mesh if mesh.extruded else mesh).exterior_facets
