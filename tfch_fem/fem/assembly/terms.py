"""The collection of a weak form's assembled terms, which the solvers and the limiters share."""

from functools import cached_property

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.auxiliary.equations import AuxiliaryEquations
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.assembly.dirichlet import DirichletNodes
from tfch_fem.fem.assembly.driving_loads import FeedbackLoads
from tfch_fem.fem.assembly.loads import Sums
from tfch_fem.fem.assembly.operators import Operators
from tfch_fem.fem.assembly.transport import (
    Transport,
    diffusions_of,
    gradient_terms_of,
    transports_of,
)
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.integrands import Integrand
from tfch_fem.model.system import Pair


class AssembledTerms:
    """The matrices, the assemblers of loads and the Dirichlet nodes of one weak form."""

    def __init__(self, weak: WeakForm) -> None:
        self.weak, self.operators = weak, Operators(weak.space, weak.measures, weak.mass_dx)
        self.bulk, driving, count = BulkTerm(weak), weak.driving, len(weak.old)
        self.gradients = gradient_terms_of(weak, self.operators)
        self.auxiliary = (
            AuxiliaryEquations(self.bulk, self.operators) if weak.auxiliary.new else None
        )
        self.feedback = None
        if driving.feedbacks:
            self.feedback = FeedbackLoads(self.bulk, self.operators.components)
        self.constraints = self.feedback.constraints if self.feedback else []
        self.dirichlet_values = DirichletNodes(weak, driving.dirichlet_values, "boundary_value")
        conditions = [*driving.open_values, *driving.dirichlet_potentials]
        self.dirichlet_potentials = DirichletNodes(weak, conditions, "boundary_potential")
        """The conditions on μ. `OpenBoundaries` overwrites the values of the `open_values`."""
        self.conserved = [each.conserved for each in weak.system.fields]
        self.needs_mu = [
            self.conserved[i]
            or i in driving.needed_potentials
            or not weak.mobility.is_uniform(i, i)
            or any(i == first != second for first, second in weak.system.mobility)
            for i in range(count)
        ]
        """A flag for each field, true if a step solves for its μ rather than eliminating it."""

    @cached_property
    def transports(self) -> dict[Pair, Transport]:
        """The matrices of the mobilities. They are built lazily, as `PlainNewton` needs none."""
        return transports_of(self.weak, self.operators)

    def settle_auxiliaries(self, u: Array | None, time: float) -> None:
        """Let all terms take the auxiliary fields that go with `u`, or else the present ones."""
        if self.auxiliary and u is None:
            self.auxiliary.take(self.weak.auxiliary.old.read().copy())
        elif self.auxiliary and u is not None:
            self.auxiliary.settle(u, time)

    @cached_property
    def diffusions(self) -> dict[int, Transport]:
        """The matrices of the parts −D∇u of the driving fluxes, for the fields that have any."""
        return diffusions_of(self.weak, self.operators)

    def relaxation_rate(self, field: int) -> float:
        """Return the mean mobility of a field that is not conserved, at the extrapolated fields."""
        if self.weak.mobility.is_uniform(field, field):
            return self.weak.mobility.uniform_value(field, field)
        return float(self._mobility_sums()[field] / self.operators.components.volume)

    def gradient_loads(self, u: Array) -> Array:
        """Return the loads (κ∇u, ∇v), in the operators' ordering."""
        operators, loads = self.operators, np.zeros(u.shape)
        ordered = [operators.permutation.apply(operators.fluctuation(values)) for values in u]
        for (i, j), term in self.gradients.items():
            term.matrix.multiply(ordered[j], loads[i], term.factor, loads[i])
        return loads

    @cached_property
    def _mobility_sums(self) -> Sums:
        weak = self.weak
        integrands = [
            Integrand(i, weak.mobility.at(i, i, weak.extrapolated), weak.measures.rich_dx)
            for i, is_conserved in enumerate(self.conserved)
            if not is_conserved
        ]
        return Sums(self.bulk.loops, len(weak.old), integrands)
