"""A mesh and nodal arrays in a Firedrake checkpoint, which any number of ranks can read."""

import re
import secrets
import tempfile
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.domain.garbage import free_dropped_meshes, free_dropped_objects
from tfch_fem.parallel import Communicator, together

# Each save or load has a high fixed cost, and a file takes only some 185 names. So arrays are
# stored as the components of one vector field, at successive indices.
_BUNDLE = 16
_NAME = "arrays"
# PETSc expands $ and % in a path, and Open MPI has buffers of 256 bytes for it.
_HARMLESS_PATH = re.compile(r"[\w ./=+-]{1,150}", re.ASCII)


def expected_bytes(phi: fd.Function, arrays: int) -> int:
    """An upper bound on this rank's share of the file."""
    mesh = phi.function_space().mesh()
    entities = mesh.topology_dm.getChart()[1]
    fields = (arrays + 2 * _BUNDLE) * phi.dat.data_ro.nbytes + 2 * mesh.coordinates.dat.nbytes
    return fields + 200 * entities + 20_000 * (10 + arrays // _BUNDLE)


def save_arrays(path: Path, phi: fd.Function, arrays: Sequence[Array]) -> dict[str, Any]:
    """Returns what `load_arrays` needs to know."""
    mesh = phi.function_space().mesh()
    space = fd.VectorFunctionSpace(mesh, phi.ufl_element(), dim=min(len(arrays), _BUNDLE))
    bundle = fd.Function(space, name=_NAME)
    with _opened(path, "w", mesh.comm) as file:
        file.save_mesh(mesh)
        for index, start in enumerate(range(0, len(arrays), _BUNDLE)):
            columns = arrays[start : start + _BUNDLE]
            bundle.dat.data[:, : len(columns)] = np.transpose(columns)
            file.save_function(bundle, idx=index)
    free_dropped_objects(mesh.comm)
    return {
        "mesh": mesh.name,
        "boundary_names": getattr(mesh, "boundary_names", {}),
        "region_names": getattr(mesh, "region_names", {}),
    }


def load_arrays(
    path: Path, layout: dict[str, Any], count: int, comm: Communicator
) -> Generator[Any, None, None]:
    """The first array as a Function, then the others."""
    free_dropped_meshes(comm)
    with _opened(path, "r", comm) as file:
        mesh = file.load_mesh(layout["mesh"])
        mesh.boundary_names, mesh.region_names = layout["boundary_names"], layout["region_names"]
        for index, start in enumerate(range(0, count, _BUNDLE)):
            bundle = file.load_function(mesh, _NAME, idx=index)
            columns = list(bundle.dat.data_ro.T[: count - start])
            if index == 0:
                phi = fd.Function(fd.FunctionSpace(mesh, bundle.ufl_element().sub_elements[0]))
                phi.dat.data[:] = columns.pop(0)
                yield phi
            yield from columns


@contextmanager
def _opened(path: Path, mode: str, comm: Communicator) -> Iterator[fd.CheckpointFile]:
    with _harmless(path, comm) as name, fd.CheckpointFile(str(name), mode, comm=comm) as file:
        yield file


@contextmanager
def _harmless(path: Path, comm: Communicator) -> Iterator[Path]:
    """`path`, or a way to it through a link that has the same name on every machine."""
    if _HARMLESS_PATH.fullmatch(str(path)):
        yield path
        return
    home = Path(tempfile.gettempdir())
    home = home if _HARMLESS_PATH.fullmatch(f"{home}/{'x' * 70}") else Path("/tmp")
    # MPI keeps its own files beside the one that it opens, so a link to the folder is better.
    by_folder = _HARMLESS_PATH.fullmatch(f"{'x' * 110}/{path.name}")
    link = comm.bcast(home / f"tfch-{secrets.token_hex(12)}")
    try:
        with together(comm), suppress(FileExistsError):
            link.symlink_to((path.parent if by_folder else path).absolute())
        yield link / path.name if by_folder else link
    finally:
        link.unlink(missing_ok=True)
