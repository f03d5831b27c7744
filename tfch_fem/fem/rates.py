"""How fast a finite-element field's modes can move."""

from collections.abc import Callable
from functools import cached_property
from math import sqrt

import firedrake as fd
import numpy as np
from ufl.algorithms import expand_derivatives

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.assembly.operators import Operators, reassembler
from tfch_fem.fem.assembly.transport import Transport, transport_of
from tfch_fem.fem.disturbances import ElementLinearisation
from tfch_fem.fem.internals import get_assembler
from tfch_fem.fem.nonlinear.preconditioner import BlockPreconditioner
from tfch_fem.solvers.discretisation import Waves


class ElementRates:
    """The `Rates` of a weak form. Nothing is assembled until a guard asks for it."""

    def __init__(self, operators: Operators, bulk: BulkTerm) -> None:
        self._operators, self._bulk, self._weak = operators, bulk, bulk.weak
        self.mean_mobility = self._weak.mobility.mean

    @cached_property
    def preconditioner(self) -> BlockPreconditioner:
        """A step's solver shares it, and each of the two tunes it before using it."""
        return BlockPreconditioner(self._operators, transport_of(self._weak, self._operators))

    def greatest_mobility(self) -> float:
        return (
            self.mean_mobility() if self._weak.mobility.is_uniform else self._transport().greatest
        )

    def waves(self, time: float) -> Waves:
        weak, operators = self._weak, self._operators
        weak.time.assign(time)
        assemble, volumes = self._cell_speeds
        speed = max(operators.comm.allgather((assemble().dat.data_ro / volumes).max(initial=0.0)))
        if weak.mobility.follows_phi:  # as a step is about to take it
            weak.extrapolated.dat.data_wo[:] = weak.old.dat.data_ro
        transport, wavenumber = self._transport(), 2 * sqrt(operators.diagonal_ratio)
        return Waves(float(speed), wavenumber, transport.factor * transport.least)

    def linearised(self, phi: Array, threshold: float) -> ElementLinearisation:
        self._transport()
        return self._linearisation.at(phi, threshold)

    def mean_gain(self, phi: Array) -> float:
        field, assemble = self._reaction_slope
        field.dat.data_wo[:] = phi
        volume = float(self._operators.components.volumes.sum())
        return float(np.nan_to_num(assemble(), posinf=0, neginf=0)) / volume

    def _transport(self) -> Transport:
        """The transport's matrix, brought up to date."""
        self.preconditioner.transport.update()
        return self.preconditioner.transport

    @cached_property
    def _linearisation(self) -> ElementLinearisation:
        return ElementLinearisation(self._weak, self._operators, self._bulk, self.preconditioner)

    @cached_property
    def _reaction_slope(self) -> tuple[fd.Function, Callable[[], float]]:
        field = fd.Function(self._weak.old.function_space())
        form = expand_derivatives(self._weak.terms.reaction_slope(field))
        return field, (lambda: 0.0) if form.empty() else get_assembler(form).assemble

    @cached_property
    def _cell_speeds(self) -> tuple[Callable[[], fd.Cofunction], Array]:
        """What integrates the flow's speed over each cell, and the cells' volumes."""
        weak = self._weak
        cell = fd.TestFunction(fd.FunctionSpace(weak.measures.mesh, "DG", 0))
        return reassembler(weak.terms.speed * cell * weak.dx), fd.assemble(
            cell * weak.dx
        ).dat.data_ro
