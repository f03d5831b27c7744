"""The double well's loads and energy on affine cells, by the loops of double_well.c."""

import firedrake as fd
import numpy as np
from FIAT import create_quadrature

from tfch_fem.arrays import Array
from tfch_fem.fem.compiled.library import LANES, load_library
from tfch_fem.fem.domain.nodes import basis_at, own_cell_nodes
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.internals import add_halo_to_owners
from tfch_fem.model.potentials import DoubleWell


class DoubleWellLoops:
    """Firedrake's kernel takes one cell at a time, and works out its volume anew each time."""

    def __init__(self, weak: WeakForm, potential: DoubleWell) -> None:
        space = weak.old.function_space()
        mesh, self._weak, self._barrier = space.mesh(), weak, potential.barrier
        cell = space.finat_element.cell
        degree = 4 * int(np.max(space.ufl_element().degree()))
        rule = create_quadrature(cell, (degree, degree) if mesh.extruded else degree)
        table = np.c_[rule.get_weights() / cell.volume(), basis_at(space, rule.get_points())]
        constants = fd.FunctionSpace(mesh, "DG", 0)
        volumes = fd.assemble(fd.TestFunction(constants) * fd.dx(degree=0)).dat.data_ro_with_halos
        volumes = volumes[own_cell_nodes(constants)[:, 0]]
        padding = -len(volumes) % LANES
        volumes = np.pad(volumes, (0, padding))
        nodes = np.pad(own_cell_nodes(space), [(0, padding), (0, 0)])
        nodes = nodes.reshape(-1, LANES, nodes.shape[1]).swapaxes(1, 2).astype(np.int32, order="C")
        self._arrays = nodes, volumes, np.ascontiguousarray(table)
        low, high = potential.wells
        addresses = (array.ctypes.data for array in self._arrays)
        self._arguments = len(nodes), *addresses, (low + high) / 2, (high - low) ** 2 / 4
        signatures = {"add_loads": "ipppddpppp", "integrate": "ipppddpp"}
        sizes = {"NODES": nodes.shape[1], "POINTS": len(table)}
        self._library = load_library("double_well", mesh.comm, signatures, **sizes)
        self._loads, self._integrals = fd.Function(space), np.empty(len(nodes))

    def loads(self, phi: fd.Function) -> Array:
        weak, storage = self._weak, self._loads.dat.data_wo_with_halos
        others: list[int | None] = [None, None]
        if weak.form != "implicit":
            concave = weak.extrapolated.dat.data_ro_with_halos
            if weak.form == "midpoint":
                concave = (phi.dat.data_ro_with_halos + weak.old.dat.data_ro_with_halos) / 2
            others = [_address(weak.old), concave.ctypes.data]
        storage[:] = 0
        self._library.add_loads(*self._arguments, _address(phi), *others, storage.ctypes.data)
        add_halo_to_owners(self._loads)
        return 4 * self._barrier * self._loads.dat.data_ro

    def energy(self, phi: fd.Function) -> float:
        self._library.integrate(*self._arguments, _address(phi), self._integrals.ctypes.data)
        return self._barrier * phi.function_space().comm.allreduce(float(self._integrals.sum()))


def _address(field: fd.Function) -> int:
    return field.dat.data_ro_with_halos.ctypes.data
