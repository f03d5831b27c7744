"""A mesh and nodal arrays in one HDF5 file, which any number of ranks can read.

Firedrake writes the mesh, and a Function that numbers the nodes. That is slow, so it is done once,
and kept as compressed bytes for later files to start with. The arrays follow, in that numbering.
"""

import io
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc

from tfch_fem.arrays import Array
from tfch_fem.fem.domain.garbage import free_dropped_meshes, free_dropped_objects
from tfch_fem.fem.domain.paths import harmless
from tfch_fem.hdf5 import open_hdf5
from tfch_fem.parallel import Communicator, together

_NUMBERS, _ARRAYS = "node_numbers", "tfch/arrays"
_BUNDLE = 16  # format 1 has the arrays as components of a vector field, at successive indices
_CHUNK = 2**18  # entries that are compressed together


class Storage:
    """For the arrays of one function space. All is collective."""

    def __init__(self, space: fd.FunctionSpace) -> None:
        self._space, self._mesh = space, space.mesh()
        self._first, self._last = space.dof_dset.layout_vec.getOwnershipRange()
        self._mesh_file: bytes | None = None
        """Empty on all but rank 0."""

    def expected_bytes(self, arrays: int) -> int:
        """An upper bound on this rank's share of the file."""
        fields = 8 * (self._last - self._first) * (arrays + 1) + 50_000
        if self._mesh_file is not None:
            return fields + len(self._mesh_file)
        entities = self._mesh.topology_dm.getChart()[1]
        if self._mesh.extruded:  # Firedrake stores such a Function cell by cell
            fields += 8 * self._space.cell_node_list.size * self._mesh.layers
        return fields + 2 * self._mesh.coordinates.dat.nbytes + 200 * entities + 200_000

    def save(self, path: Path, arrays: Sequence[Array]) -> dict[str, Any]:
        """Returns what `load_arrays` needs to know."""
        mesh, comm = self._mesh, self._mesh.comm
        mesh_file = self._write_mesh(path) if self._mesh_file is None else self._mesh_file
        with together(comm):
            if comm.rank == 0:
                path.write_bytes(mesh_file)
        self._mesh_file = mesh_file
        driver = {"driver": "mpio", "comm": comm} if comm.size > 1 else {"locking": False}
        with harmless(path, comm) as name, h5py.File(name, "r+", **driver) as file:
            rows = file.create_dataset(_ARRAYS, (len(arrays), self._space.dim()), float)
            for index, array in enumerate(arrays):
                rows[index, self._first : self._last] = array
        return {
            "mesh": mesh.name,
            "boundary_names": getattr(mesh, "boundary_names", {}),
            "region_names": getattr(mesh, "region_names", {}),
            "numbered": True,
        }

    def _write_mesh(self, path: Path) -> bytes:
        comm, numbers = self._mesh.comm, fd.Function(self._space, name=_NUMBERS)
        numbers.dat.data[:] = np.arange(self._first, self._last)
        with _opened(path, "w", comm) as file:
            file.save_mesh(self._mesh)
            file.save_function(numbers)
        free_dropped_objects(comm)
        packed = io.BytesIO()
        with together(comm):
            if comm.rank == 0:
                with open_hdf5(path) as loose, h5py.File(packed, "w") as tight:
                    _copy_compressed(loose, tight)
        return packed.getvalue()


def load_arrays(
    path: Path, layout: dict[str, Any], count: int, comm: Communicator
) -> Generator[Any, None, None]:
    """The first array as a Function, then the others."""
    free_dropped_meshes(comm)
    with _opened(path, "r", comm) as file:
        mesh = file.load_mesh(layout["mesh"])
        mesh.boundary_names, mesh.region_names = layout["boundary_names"], layout["region_names"]
        yield from _numbered(file, mesh) if "numbered" in layout else _bundled(file, mesh, count)


def _numbered(file: fd.CheckpointFile, mesh: fd.MeshGeometry) -> Iterator[Any]:
    field = file.load_function(mesh, _NUMBERS)
    numbers = np.rint(field.dat.data_ro).astype(PETSc.IntType)  # Firedrake may interpolate them
    if not all(
        mesh.comm.allgather(np.all((numbers >= 0) & (numbers < field.function_space().dim())))
    ):
        raise ValueError("its nodes' numbers are out of range")
    stored = field.function_space().dof_dset.layout_vec.duplicate()
    own = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
    wanted = PETSc.IS().createGeneral(numbers, PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(stored, wanted, own, None)
    # A dataset that a name holds may outlive this call on one rank, and keep the file from closing.
    for index in range(len(file.h5pyfile[_ARRAYS])):
        stored.array[:] = file.h5pyfile[_ARRAYS][index, slice(*stored.getOwnershipRange())]
        scatter(stored, own)
        if index == 0:
            field.dat.data[:] = own.array_r
        yield own.array_r.copy() if index else field


def _bundled(file: fd.CheckpointFile, mesh: fd.MeshGeometry, count: int) -> Iterator[Any]:
    for index, start in enumerate(range(0, count, _BUNDLE)):
        bundle = file.load_function(mesh, "arrays", idx=index)
        columns = list(bundle.dat.data_ro.T[: count - start])
        if index == 0:
            phi = fd.Function(fd.FunctionSpace(mesh, bundle.ufl_element().sub_elements[0]))
            phi.dat.data[:] = columns.pop(0)
            yield phi
        yield from columns


def _copy_compressed(source: h5py.Group, target: h5py.Group) -> None:
    _copy_attributes(source, target)
    for name, item in source.items():
        if isinstance(item, h5py.Group):
            _copy_compressed(item, target.create_group(name))
        elif item.size < 1000:
            source.copy(item, target, name)
        else:
            length = min(len(item), max(_CHUNK * len(item) // item.size, 1))
            filters = {"chunks": (length, *item.shape[1:]), "shuffle": True, "compression": 1}
            copy = target.create_dataset(name, item.shape, item.dtype, **filters)
            for start in range(0, len(item), length):
                copy[start : start + length] = item[start : start + length]
            _copy_attributes(item, copy)


def _copy_attributes(source: h5py.HLObject, target: h5py.HLObject) -> None:
    """With their exact types, which PETSc relies on."""
    for name in source.attrs:
        old = source.attrs.get_id(name)
        new = h5py.h5a.create(target.id, old.name, old.get_type(), old.get_space())
        if old.shape is not None:
            values = np.empty(old.shape, old.dtype)
            old.read(values)
            new.write(values)


@contextmanager
def _opened(path: Path, mode: str, comm: Communicator) -> Iterator[fd.CheckpointFile]:
    with harmless(path, comm) as name, fd.CheckpointFile(str(name), mode, comm=comm) as file:
        yield file
