"""Continuous Lagrange elements for φ and μ."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from petsctools import OptionsManager
from pyadjoint import annotate_tape
from ufl.algorithms import extract_type

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, StepFailure
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.assembly.driving_loads import FollowingTerms, forcing_of
from tfch_fem.fem.assembly.operators import Operators, reassembler
from tfch_fem.fem.domain.garbage import free_dropped_objects
from tfch_fem.fem.domain.measures import Measures
from tfch_fem.fem.domain.mesh_checkpoint import MeshStorage
from tfch_fem.fem.domain.nodes import values_in
from tfch_fem.fem.domain.subdivision import Subdivision
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.integrals import ElementIntegrals
from tfch_fem.fem.internals import node_counts, write_count
from tfch_fem.fem.nonlinear.block_newton import BlockNewton, steering_options
from tfch_fem.fem.nonlinear.block_system import BlockSystem
from tfch_fem.fem.nonlinear.fallback import Fallback
from tfch_fem.fem.nonlinear.plain_newton import PlainNewton
from tfch_fem.fem.petsc_calls import explaining_options
from tfch_fem.fem.rates import ElementRates
from tfch_fem.fem.saturation import Saturation
from tfch_fem.meshing.piece import Piece
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.scalars import Fixed
from tfch_fem.schemes.recent import RecentSteps
from tfch_fem.schemes.scheme import Scheme
from tfch_fem.solvers.attempts import Trial
from tfch_fem.solvers.discretisation import Discretisation, StepProblem
from tfch_fem.solvers.state import State


@dataclass(frozen=True)
class _Trial(Trial):
    mu: Array
    masses: Array
    time: float


class FiniteElements(Discretisation):
    method = "fem"
    rates: ElementRates
    integrals: ElementIntegrals

    def __init__(
        self,
        model: CahnHilliard,
        space: fd.FunctionSpace,
        initial: Array,
        scheme: Scheme,
        parameters: dict[str, Any],
        prefix: str | None,
        axisymmetric: bool,
    ) -> None:
        free_dropped_objects(space.mesh().comm)
        self.phi, self.mu = fd.Function(space, name="phi"), fd.Function(space, name="mu")
        self.phi.dat.data[:] = initial
        super().__init__(model, space.mesh().comm, initial)
        self.axisymmetric, measures = axisymmetric, Measures(space, axisymmetric)
        self._coordinates = space.mesh().coordinates.dat.data_ro.copy()
        self.halo = node_counts(space)[1] - initial.size
        self._weak = weak = WeakForm(
            model, self.phi, measures, self.bounds, always_implicit=scheme.stage == 1
        )
        self._operators = operators = Operators(space, measures)
        self._bulk, self.storage = BulkTerm(weak), MeshStorage(space, axisymmetric)
        self.integrals = ElementIntegrals(operators, self._bulk)
        self.rates = ElementRates(operators, self._bulk)
        q = fd.TestFunction(space)
        known, following = weak.terms.known(q), weak.terms.following(self.phi, q)
        self._assemble_known = None if known.empty() else reassembler(known)
        self._following = None if following.empty() else FollowingTerms(weak, operators.components)
        self.forcing = forcing_of(weak)
        self._wall_constants = Fixed()
        if model.contact_angles:  # the walls' energy holds the surface tension as a number
            for constant in extract_type(model.potential.density(self.phi), fd.Constant):
                self._wall_constants.take("a Constant of a potential with contact angles", constant)

        self.replace(initial)
        self._recent_mu = RecentSteps(scheme.recent.depth, initial.size)
        """μ's last changes, from which the next one is guessed."""
        with explaining_options():
            options = OptionsManager(dict(parameters), prefix, default_prefix="tfch")
            is_default = not steering_options(options.parameters)
            if wants_matrix := _wants_matrix(options.parameters):
                self.newton: BlockNewton | PlainNewton = PlainNewton(self._bulk, parameters, prefix)
            else:
                parts = operators, self._bulk, self._following, self.rates.preconditioner
                self.newton = BlockNewton(BlockSystem(weak, *parts), options)
        may_fall_back = bool(self.bounds) or (is_default and not wants_matrix)
        self._fallback = Fallback(self.newton, self._bulk, may_fall_back)

    def solve(self, problem: StepProblem) -> Trial:
        weak, components = self._weak, self._operators.components
        defined_share = self._bulk.defined_share(self.values(), problem.first_guess)
        guess = problem.first_guess * defined_share
        weak.inverse_weight.assign(1 / problem.weight)
        weak.time.assign(problem.time)
        weak.past.dat.data_wo[:] = past = problem.past / problem.weight
        if problem.extrapolated is not None:
            weak.extrapolated.dat.data_wo[:] = problem.extrapolated
        elif weak.mobility.follows_phi:
            weak.extrapolated.dat.data_wo[:] = self.values() + guess
        weak.choose(problem.form)
        source: Any = 0.0
        masses = self.integrals.masses
        if self._assemble_known:
            source = self._assemble_known().dat.data_ro / problem.weight
            masses = masses + components.totals(source)
            if not np.isfinite(masses).all():
                raise StepFailure("the source or a boundary flux is not finite: check its formula")
        if problem.is_open:
            masses = masses - components.masses(past)
        if self.bounds and self.model.is_open and not weak.terms.mass_follows_phi:
            self.bounds.require_room_for(
                masses / components.volumes, self.integrals.masses / components.volumes
            )
        if self._following:
            self._following.prepare(self.values() + guess)
        mu = self.mu.dat.data_ro + self._recent_mu.combined(problem.predictor)
        try:
            with explaining_options():
                solution = self._fallback.solve(guess, mu, source, problem.accuracy)
        except StepFailure as failure:
            if defined_share == 1:
                raise
            raise StepFailure(
                f"{failure}. φ is heading past a bound of the potential between the nodes, where "
                "elements above degree 1 overshoot: use degree 1, or a finer mesh"
            ) from None
        # An inexact solve leaks mass, so φ is shifted to have the mass that it should.
        new = self.values() + solution.jump
        if self._following:
            masses = self._following.balanced_masses(new, masses, problem.weight)
        if self.bounds:
            shift = components.weighted_shift(new, masses, self.bounds.room(new))
        else:
            shift = components.shift(new, masses)
        effort = solution.newton_iterations, solution.linear_iterations
        return _Trial(problem.dt, solution.jump + shift, *effort, solution.mu, masses, problem.time)

    def blocked_supply(self, trial: Trial) -> str | None:
        assert isinstance(trial, _Trial)
        if not self.model.is_open:
            return None
        self._weak.time.assign(trial.time)
        return self._saturation.blocked_supply(self.values() + trial.jump)

    def accept(self, trial: Trial) -> None:
        assert isinstance(trial, _Trial)
        self.phi.dat.data[:] += trial.jump
        self._recent_mu.append(trial.dt, trial.mu - self.mu.dat.data_ro)
        self.mu.dat.data_wo[:] = trial.mu
        self.integrals.masses = trial.masses

    def replace(self, values: Array) -> None:
        operators = self._operators
        self.phi.dat.data[:] = values
        self.integrals.masses = operators.components.masses(values)
        self._weak.extrapolated.dat.data_wo[:] = values
        gradient = operators.apply(
            operators.hierarchy.finest.stiffness(), operators.fluctuation(values)
        )
        loads = self.model.epsilon**2 * gradient + self._bulk.loads(values)
        self.mu.dat.data[:] = operators.project(loads)

    def nodal_values(self, field: Any) -> Array:
        return values_in(self.phi.function_space(), field)

    @property
    def version(self) -> int:
        return write_count(self.phi)

    def require_unchanged(self) -> None:
        refuse_taping()
        super().require_unchanged()
        self._wall_constants.require_unchanged()
        coordinates = self.phi.function_space().mesh().coordinates.dat.data_ro
        if not all(self.comm.allgather(np.array_equal(coordinates, self._coordinates))):
            raise InputError("the mesh has moved, but the solver's is fixed: make a new solver")

    def values(self) -> Array:
        return self.phi.dat.data_ro

    def state(self) -> State:
        changes = self._recent_mu.jumps[::-1]
        rows = {"mu": [self.mu.dat.data_ro], "mu_changes": changes}
        return State({"mu_changes": len(changes)}, rows)

    def restore(self, state: State) -> None:
        self.mu.dat.data_wo[:] = state.rows["mu"][0]
        for change in state.rows["mu_changes"]:
            self._recent_mu.append(0.0, change)

    def describe(self) -> str:
        return self.newton.describe()

    def piece(self) -> Piece:
        return self._subdivision.piece({"phi": self.phi, "mu": self.mu})

    @cached_property
    def _saturation(self) -> Saturation:
        return Saturation(self._weak)

    @cached_property
    def _subdivision(self) -> Subdivision:
        return Subdivision(self.phi.function_space())


def refuse_taping() -> None:
    if annotate_tape():
        raise InputError(
            "FEMSolver cannot be taped by firedrake.adjoint. For gradients, write the equation "
            "with Caputo and FractionalStepper, as demos/recover.py does. For a run that needs "
            "none, use stop_annotating()"
        )


def _wants_matrix(options: dict[str, Any]) -> bool:
    prefixes = "pc_", "mat_", "pmat_", "snes_fd"
    return any(key.startswith(prefixes) for key in options) or options.get("ksp_type") == "preonly"
