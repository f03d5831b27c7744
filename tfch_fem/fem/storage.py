"""A mesh and nodal arrays in a Firedrake checkpoint, which any number of ranks can read."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from tfch_fem.fractional.weights import Array
from tfch_fem.parallel import Communicator

# Each save or load has a high fixed cost, and a file takes only some 185 names. So arrays are
# stored as the components of one vector field, at successive indices.
_BUNDLE = 16
_NAME = "arrays"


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
    with fd.CheckpointFile(str(path), "w", comm=mesh.comm) as file:
        file.save_mesh(mesh)
        for index, start in enumerate(range(0, len(arrays), _BUNDLE)):
            columns = arrays[start : start + _BUNDLE]
            bundle.dat.data[:, : len(columns)] = np.transpose(columns)
            file.save_function(bundle, idx=index)
    return {
        "mesh": mesh.name,
        "boundary_names": getattr(mesh, "boundary_names", {}),
        "region_names": getattr(mesh, "region_names", {}),
    }


def load_arrays(
    path: Path, layout: dict[str, Any], count: int, comm: Communicator
) -> Iterator[fd.Function | Array]:
    """The first array as a Function, then the others."""
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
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
