"""The terms of the potential and the walls: all that is assembled again in each iteration."""

import firedrake as fd
import numpy as np
from FIAT import create_quadrature
from firedrake.assemble import get_assembler
from pyop2 import op2

from tfch_fem.arrays import Array
from tfch_fem.fem.algebra.compiled import LANES, load_library
from tfch_fem.fem.algebra.operators import reassembler
from tfch_fem.fem.domain.nodes import basis_at, has_affine_cells, is_macro, own_cell_nodes
from tfch_fem.fem.forms import WeakForm
from tfch_fem.model.potentials import DoubleWell

_HALVINGS = 10


class BulkTerm:
    """`WeakForm.bulk` and its energy, for nodal values."""

    def __init__(self, weak: WeakForm) -> None:
        space, potential = weak.old.function_space(), weak.model.potential
        self.phi, v, mesh = fd.Function(space), fd.TestFunction(space), space.mesh()
        self.weak, self.form = weak, weak.bulk(self.phi, v)
        self._quartic = None
        loads, energy = self.form, weak.bulk_energy(self.phi)
        if (
            type(potential) is DoubleWell
            and not weak.measures.axisymmetric
            and has_affine_cells(mesh)
            and not is_macro(space)
        ):
            self._quartic = _Quartic(weak, potential)
            loads, energy = weak.wall_term(self.phi, v), weak.wall_energy(self.phi)
        self._loads = None if loads.empty() else reassembler(loads)
        self._energy = None if energy.empty() else get_assembler(energy).assemble

    def loads(self, phi: Array) -> Array:
        self.phi.dat.data_wo[:] = phi
        if self._quartic is None:
            assert self._loads
            return self._loads().dat.data_ro
        loads = self._quartic.loads(self.phi)
        return loads + self._loads().dat.data_ro if self._loads else loads

    def defined_share(self, phi: Array, change: Array) -> float:
        """Of `change`, at most 1, that leaves the potential defined between the nodes as well.

        It is 0 if next to none does. Only degrees above 1 overshoot their nodal values.
        """
        if self.weak.bounds is None or self.weak.measures.degree == 1:
            return 1.0
        for halvings in range(_HALVINGS):
            if np.isfinite(self.energy(phi + change * 0.5**halvings)):
                return 0.9 * 0.5**halvings if halvings else 1.0
        return 0.0

    def energy(self, phi: Array) -> float:
        self.phi.dat.data_wo[:] = phi
        rest = float(self._energy()) if self._energy else 0.0
        return rest + (self._quartic.energy(self.phi) if self._quartic else 0.0)


class _Quartic:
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
        self._library = load_library("quartic", mesh.comm, signatures, **sizes)
        self._loads, self._integrals = fd.Function(space).dat, np.empty(len(nodes))

    def loads(self, phi: fd.Function) -> Array:
        weak, storage = self._weak, self._loads.data_wo_with_halos
        others: list[int | None] = [None, None]
        if weak.form != "implicit":
            concave = weak.extrapolated.dat.data_ro_with_halos
            if weak.form == "midpoint":
                concave = (phi.dat.data_ro_with_halos + weak.old.dat.data_ro_with_halos) / 2
            others = [_address(weak.old), concave.ctypes.data]
        storage[:] = 0
        self._library.add_loads(*self._arguments, _address(phi), *others, storage.ctypes.data)
        self._loads.local_to_global_begin(op2.INC)
        self._loads.local_to_global_end(op2.INC)
        return 4 * self._barrier * self._loads.data_ro

    def energy(self, phi: fd.Function) -> float:
        self._library.integrate(*self._arguments, _address(phi), self._integrals.ctypes.data)
        return self._barrier * phi.function_space().comm.allreduce(float(self._integrals.sum()))


def _address(field: fd.Function) -> int:
    return field.dat.data_ro_with_halos.ctypes.data
