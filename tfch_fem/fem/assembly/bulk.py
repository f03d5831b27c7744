"""The terms of the potential and the walls: all that is assembled again in each iteration."""

import firedrake as fd
import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.operators import reassembler
from tfch_fem.fem.compiled.double_well import DoubleWellLoops
from tfch_fem.fem.domain.nodes import has_affine_cells, is_macro
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.internals import get_assembler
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
            self._quartic = DoubleWellLoops(weak, potential)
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
        """The share of `change`, at most 1, that leaves the potential defined between the nodes.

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
