"""A mesh and nodal arrays in one HDF5 file, which any number of ranks can read.

Firedrake writes the mesh, and a Function that numbers the nodes. That is slow, so it is done once,
and kept as compressed bytes for later files to start with. The arrays follow, in that numbering.
"""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc

from tfch_fem.arrays import Array
from tfch_fem.fem.domain.garbage import free_dropped_meshes, free_dropped_objects
from tfch_fem.fem.domain.paths import harmless, shared_hdf5
from tfch_fem.fem.domain.transfer import fetcher
from tfch_fem.fem.internals import layout_vector
from tfch_fem.hdf5 import open_hdf5
from tfch_fem.meshing.symmetry import Symmetry, symmetry_options
from tfch_fem.parallel import Communicator, together
from tfch_fem.solvers.state import ROWS, Storage

_NUMBERS = "node_numbers"
_BUNDLE = 16  # format 1 has the arrays as components of a vector field, at successive indices
_CHUNK = 2**18  # entries that are compressed together
_Stored = tuple[fd.FunctionSpace, Callable[[int], Array]]


class MeshStorage(Storage):
    def __init__(self, space: fd.FunctionSpace, symmetry: Symmetry) -> None:
        self._space, self._mesh, self._symmetry = space, space.mesh(), symmetry
        self._first, self._last = layout_vector(space).getOwnershipRange()
        self._mesh_file: bytes | None = None
        """The compressed mesh, once it has been written. Only on rank 0 is it not empty."""

    def stored_bytes(self, count: int) -> int:
        fields = 8 * (self._last - self._first) * (count + 1) + 50_000
        if self._mesh_file is not None:
            return fields + len(self._mesh_file)
        entities = self._mesh.topology_dm.getChart()[1]
        if self._mesh.extruded:  # Firedrake stores such a Function cell by cell
            fields += 8 * self._space.cell_node_list.size * self._mesh.layers
        return fields + 2 * self._mesh.coordinates.dat.nbytes + 200 * entities + 200_000

    def store(self, path: Path, rows: Sequence[Array]) -> dict[str, Any]:
        mesh, comm = self._mesh, self._mesh.comm
        mesh_file = self._write_mesh(path) if self._mesh_file is None else self._mesh_file
        with together(comm):
            if comm.rank == 0:
                path.write_bytes(mesh_file)
        self._mesh_file = mesh_file
        with shared_hdf5(path, "r+", comm) as file:
            dataset = file.create_dataset(ROWS, (len(rows), self._space.dim()), float)
            for index, row in enumerate(rows):
                dataset[index, self._first : self._last] = row
        names = {key: getattr(mesh, key, {}) for key in ("boundary_names", "region_names")}
        layout = {"mesh": mesh.name, "numbered": True, **symmetry_options(self._symmetry)}
        return {"fem": layout | names}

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


@contextmanager
def stored_rows(path: Path, layout: dict[str, Any], comm: Communicator) -> Iterator[_Stored]:
    """The stored mesh's function space, and what reads any row in it while the file is open."""
    free_dropped_meshes(comm)
    with _opened(path, "r", comm) as file:
        mesh = file.load_mesh(layout["mesh"])
        mesh.boundary_names, mesh.region_names = layout["boundary_names"], layout["region_names"]
        yield _numbered(file, mesh) if "numbered" in layout else _bundled(file, mesh)


def _numbered(file: fd.CheckpointFile, mesh: fd.MeshGeometry) -> _Stored:
    field = file.load_function(mesh, _NUMBERS)
    numbers = np.rint(field.dat.data_ro).astype(PETSc.IntType)  # Firedrake may interpolate them
    space = field.function_space()
    if not all(mesh.comm.allgather(np.all((numbers >= 0) & (numbers < space.dim())))):
        raise ValueError("its nodes' numbers are out of range")
    own = slice(*layout_vector(space).getOwnershipRange())
    fetch = fetcher(len(numbers), numbers, mesh.comm)
    # A dataset that a name holds may outlive this call on one rank, and keep the file from closing.
    return space, lambda index: fetch(file.h5pyfile[ROWS][index, own])


def _bundled(file: fd.CheckpointFile, mesh: fd.MeshGeometry) -> _Stored:
    bundle = lru_cache(1)(lambda index: file.load_function(mesh, "arrays", idx=index))
    space = fd.FunctionSpace(mesh, bundle(0).ufl_element().sub_elements[0])
    return space, lambda index: bundle(index // _BUNDLE).dat.data_ro[:, index % _BUNDLE].copy()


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
    """They keep their exact types, which PETSc relies on."""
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
