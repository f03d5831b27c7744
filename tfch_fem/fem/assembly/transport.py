"""The matrix of (M∇μ, ∇q), kept up to date with whatever the mobility depends on."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.algorithms import extract_type

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.operators import Operators, reassembler
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.internals import get_assembler
from tfch_fem.fem.multigrid.hierarchy import Level


class Transport:
    """The term is `factor` times `matrix`, which `levels` coarsen. Here the mobility is uniform."""

    least = greatest = 1.0
    """The range of the mobility that `matrix` holds."""

    def __init__(self, weak: WeakForm, operators: Operators) -> None:
        self._weak, self._operators = weak, operators
        self.levels: Sequence[Level] = operators.hierarchy.levels
        self.matrix, self.factor = operators.stiffness, 1.0

    def update(self) -> None:
        self.factor = self._weak.mobility.uniform_value()


class VaryingTransport(Transport):
    """The mobility is taken at the weak form's φ*."""

    def __init__(self, weak: WeakForm, operators: Operators) -> None:
        super().__init__(weak, operators)
        space = weak.old.function_space()
        mobility = weak.mobility.at(weak.extrapolated)
        form = weak.flux_term(mobility, fd.TrialFunction(space), fd.TestFunction(space))
        self._assembler = get_assembler(form, mat_type="aij")
        self._tensor = self._assembler.allocate()
        self.levels = self._levels = operators.hierarchy.levels_for(self._tensor.petscmat)
        self._inputs = [*form.coefficients(), *extract_type(form, fd.Constant)]
        self._assembled_with: list[Array] | None = None
        self._plain_diagonal = operators.hierarchy.finest.stiffness().getDiagonal()

    def update(self) -> None:
        values = [dat.data_ro.copy() for each in self._inputs for dat in each.dat]
        before = self._assembled_with
        is_same = before is not None and all(map(np.array_equal, values, before))
        if all(self._operators.comm.allgather(is_same)):
            return
        self._assembler.assemble(tensor=self._tensor)
        self._assembled_with = values
        self._levels[0].note_change()
        self.matrix = self._levels[0].matrices().stiffness
        local_means = self._tensor.petscmat.getDiagonal() / self._plain_diagonal
        self.least, self.greatest = local_means.min()[1], local_means.max()[1]


def transport_of(weak: WeakForm, operators: Operators) -> Transport:
    return (Transport if weak.mobility.is_uniform else VaryingTransport)(weak, operators)


class ImplicitFlux:
    """What a mobility at the new φ adds to the flux at φ*, for a fully implicit scheme."""

    def __init__(self, weak: WeakForm, phi: fd.Function) -> None:
        """`phi` is kept up to date by its owner."""
        space = phi.function_space()
        self._mu, *self._directions = (fd.Function(space) for _ in range(3))
        change = weak.mobility.at(phi) - weak.mobility.at(weak.extrapolated)
        self._form = weak.flux_term(change, self._mu, fd.TestFunction(space))
        self._phi, self._assemble = phi, reassembler(self._form)

    def loads(self, mu: Array) -> Array:
        self._mu.dat.data_wo[:] = mu
        return self._assemble().dat.data_ro

    def derivative(self, *directions: Array) -> Array:
        """The derivative of the latest `loads` along changes of φ and of μ."""
        for function, values in zip(self._directions, directions, strict=True):
            function.dat.data_wo[:] = values
        return self._assemble_derivative().dat.data_ro

    @cached_property
    def _assemble_derivative(self) -> Callable[[], fd.Cofunction]:
        along_phi, along_mu = self._directions
        by_phi = fd.derivative(self._form, self._phi, along_phi)
        return reassembler(by_phi + fd.replace(self._form, {self._mu: along_mu}))
