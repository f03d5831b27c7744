"""The rates by which steps of finite-element fields are limited: mobilities, speeds and growth."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import sqrt

import firedrake as fd

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.operators import reassembler
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.disturbances import ElementLinearisation
from tfch_fem.fem.domain.field_sets import FieldSet
from tfch_fem.fem.joint_disturbances import JointLinearisation
from tfch_fem.fem.linearised_step import LinearisedStep
from tfch_fem.fem.nonlinear.step_solver import ElementStepSolver
from tfch_fem.fem.rate_terms import RateTerms
from tfch_fem.time.eigenvalues.arnoldi import Response
from tfch_fem.time.fields.discretisation import Waves


class ElementRates:
    """The `Rates` of a weak form. Nothing is assembled until a limiter asks for it."""

    def __init__(self, terms: AssembledTerms, mu: FieldSet, solver: ElementStepSolver) -> None:
        self._terms, self._weak, self._operators = terms, terms.weak, terms.operators
        self._mu, self._solver = mu, solver
        uses_rates = any("rate" in term.uses for term in self._weak.system.feedbacks)
        self.rate_terms = RateTerms(terms) if uses_rates else None

    def mean_mobility(self, field: int) -> float:
        return self._weak.mobility.mean(field, field)

    def greatest_mobility(self, field: int) -> float:
        if self._weak.mobility.is_uniform(field, field):
            return self.mean_mobility(field)
        return self._range(field)[1]

    def diffusivity(self, field: int) -> float:
        if not (diffusion := self._terms.diffusions.get(field)):
            return 0.0
        diffusion.update()
        return diffusion.factor * diffusion.least

    def waves(self, field: int, time: float) -> Waves:
        weak, operators = self._weak, self._operators
        weak.time.assign(time)
        assemblers, volumes = self._cell_speeds
        speeds = assemblers[field]().dat.data_ro / volumes if field in assemblers else 0 * volumes
        speed = max(operators.comm.allgather(speeds.max(initial=0.0)))
        if weak.mobility.is_nonlinear:  # as a step is about to take them
            weak.extrapolated.write(weak.old.read())
        return Waves(float(speed), 2 * sqrt(operators.diagonal_ratio), self._range(field)[0])

    def linearised(
        self, u: Array, time: float, threshold: float, inertias: Sequence[float]
    ) -> ElementLinearisation:
        self._weak.energy.set_time(time)
        self._terms.settle_auxiliaries(u, time)
        return self._linearisation.at(u, threshold, inertias)

    def response(self, u: Array, time: float, weights: Sequence[float], units: Array) -> Response:
        if not self.rate_terms:
            return self._response_to_sources(u, time, weights, units)
        self.rate_terms.keep_rates(u, weights)
        response = self._response_to_sources(u, time, weights, units)
        return self.rate_terms.in_every_rate(response, u, self._mu.read())

    def _response_to_sources(
        self, u: Array, time: float, weights: Sequence[float], units: Array
    ) -> Response:
        weak = self._weak
        weak.pose(time, weights, "implicit")
        self._terms.settle_auxiliaries(u, time)
        if weak.confinement and weak.confinement.is_stiff(u):
            return self._solver.assembled_step.response(u, self._mu.read())
        self._step.pose(u, self._mu.read(), (units / units[0]).tolist())
        return self._step.response

    def _range(self, field: int) -> tuple[float, float]:
        """Return the least and the greatest of a field's own mobility, at the extrapolated fields.

        A field that is not conserved gets 0 and the mean.
        """
        factor = self._solver.blocks[field].mobility()
        if transport := self._terms.transports.get((field, field)):
            return factor * transport.least, factor * transport.greatest
        return 0.0, factor

    @cached_property
    def _linearisation(self) -> ElementLinearisation:
        auxiliary = self._terms.auxiliary
        is_joint = auxiliary and all(block.is_convex_quadratic for block in auxiliary.blocks)
        kind = JointLinearisation if is_joint else ElementLinearisation
        return kind(self._terms, self._solver.blocks)

    @cached_property
    def _step(self) -> LinearisedStep:
        return LinearisedStep(self._solver.block_system)

    @cached_property
    def _cell_speeds(self) -> tuple[dict[int, Callable[[], fd.Cofunction]], Array]:
        """Assemblers of each advected field's speed integrated by cell, and the cells' volumes."""
        weak = self._weak
        cell = fd.TestFunction(fd.FunctionSpace(weak.measures.mesh, "DG", 0))
        velocities = weak.driving.velocities(weak.old, self._mu)
        speeds = {i: fd.sqrt(fd.inner(v, v)) for i, v in velocities.items()}
        assemblers = {i: reassembler(speed * cell * weak.dx) for i, speed in speeds.items()}
        return assemblers, fd.assemble(cell * weak.dx).dat.data_ro
