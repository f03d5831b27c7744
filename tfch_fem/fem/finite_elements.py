"""The discretisation of the fields and their chemical potentials by continuous Lagrange elements.

A step is posed in the weak form of forms.py, solved by nonlinear/step_solver.py, and then corrected
by masses.py so that each conserved field has the right mass.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape
from ufl.algorithms import extract_type

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, StepFailure
from tfch_fem.fem.assembly.auxiliary.steps import AuxiliaryStep, AuxiliarySteps
from tfch_fem.fem.assembly.driving_loads import forcing_of
from tfch_fem.fem.assembly.loads import Loads
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.chemical_potentials import ChemicalPotentials
from tfch_fem.fem.diffusion import require_forward_diffusion
from tfch_fem.fem.domain.crossings import crossing_of
from tfch_fem.fem.domain.field_sets import FieldSet
from tfch_fem.fem.domain.garbage import free_dropped_objects
from tfch_fem.fem.domain.measures import MeshMeasures
from tfch_fem.fem.domain.mesh_checkpoint import MeshStorage
from tfch_fem.fem.domain.regions import nodal_values
from tfch_fem.fem.domain.subdivision import Subdivision
from tfch_fem.fem.elastic_softening import ElasticSoftening
from tfch_fem.fem.energy import FreeEnergy
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.integrals import ElementIntegrals
from tfch_fem.fem.internals import node_counts, write_count
from tfch_fem.fem.masses import MassBalance
from tfch_fem.fem.nonlinear.newton import Guess
from tfch_fem.fem.nonlinear.step_solver import ElementStepSolver
from tfch_fem.fem.open_boundaries import OpenBoundaries
from tfch_fem.fem.petsc_calls import explaining_options
from tfch_fem.fem.rates import ElementRates
from tfch_fem.fem.saturation import Saturation
from tfch_fem.fem.slopes import Convexity
from tfch_fem.fem.starvation import Starvation
from tfch_fem.fem.ufl_trees import value_of
from tfch_fem.mesh.crossings import Crossing
from tfch_fem.mesh.piece import Piece
from tfch_fem.mesh.symmetry import Symmetry
from tfch_fem.model.elasticity.terms import Displacement, MeanStrain
from tfch_fem.model.system import System
from tfch_fem.support.scalars import Fixed
from tfch_fem.time.fields.discretisation import Discretisation, StepProblem
from tfch_fem.time.fractional.profiles import MAX_DEGREE
from tfch_fem.time.integration.attempts import Trial
from tfch_fem.time.integration.state import State
from tfch_fem.time.nonlinear.confined_newton import overshoot
from tfch_fem.time.nonlinear.solution import Solution
from tfch_fem.time.schemes.scheme import Scheme
from tfch_fem.time.thermal.source import NoiseSource


@dataclass(frozen=True)
class _ElementTrial(Trial):
    """A solved step, with the μ, masses and adjusted unknowns that `accept` will take from it."""

    mu: Array
    masses: Array
    time: float
    adjusted: dict[str, float]
    auxiliary: AuxiliaryStep | None


class FiniteElements(Discretisation):
    """The `Discretisation` on one mesh. It owns the fields, and puts together a step's parts."""

    method = "fem"
    rates: ElementRates
    integrals: ElementIntegrals

    def __init__(
        self,
        system: System,
        space: fd.FunctionSpace,
        initial: Array,
        scheme: Scheme,
        parameters: dict[str, Any],
        prefix: str | None,
        symmetry: Symmetry,
        earlier: "FiniteElements | None" = None,
    ) -> None:
        """Set up the forms and the solvers. `parameters` and `prefix` select PETSc's options.

        After remeshing, `earlier` is the discretisation that this one replaces. The caller must
        then restore a state, since the masses and μ are not computed from `initial`.
        """
        free_dropped_objects(space.mesh().comm)
        self._u = FieldSet.of(space, system.names)
        self._u.write(initial)
        self.symmetry, measures = symmetry, MeshMeasures(space, symmetry)
        energy = FreeEnergy(system, self._u, measures)
        super().__init__(system, space.mesh().comm, initial, energy.landscape())
        if earlier:
            self.scales[:], self.energy_changes = earlier.scales, earlier.energy_changes
            self.disturbance, self.crowding = earlier.disturbance, earlier.crowding
        if self.confinement:
            energy.keep_within_bounds()
        self._coordinates = space.mesh().coordinates.dat.data_ro.copy()
        self.halo = node_counts(space)[1] - initial.size if len(initial) == 1 else 0
        self._weak = weak = WeakForm(
            system, self._u, energy, measures, self.scales, self.confinement, scheme.stage == 1
        )
        self.terms = terms = AssembledTerms(weak)
        self.storage, self.integrals = MeshStorage(space, symmetry), ElementIntegrals(terms)
        self._masses = MassBalance(terms)
        self.components, self.with_masses = terms.operators.components, self._masses.with_masses
        depth = MAX_DEGREE if self.confinement else scheme.recent.depth  # BDF may take over
        self.potentials = ChemicalPotentials(terms, depth)
        self._auxiliary = terms.auxiliary and AuxiliarySteps(terms.auxiliary, depth, bool(earlier))
        mu, known = self.potentials.functions, weak.driving.known
        self._known = Loads(terms.bulk.loops, len(initial), known) if known else None
        self.forcing = forcing_of(terms.bulk, mu)
        self._fixed = Fixed()
        if np.isfinite(system.contact_angles).any():  # they fix the surface tension as a number
            for constant in extract_type(energy.density(self._u), fd.Constant):
                self._fixed.take("a Constant of a potential with contact angles", constant)
        if not earlier:
            if reason := self.ill_posedness():
                raise InputError(f"at t = 0, {reason}", code="ill-posed")
            weak.driving.warn_of_blocked_advection(self._u, mu)
            self._start_from(initial.copy())
        self.step_solver: ElementStepSolver = ElementStepSolver(terms, parameters, prefix)
        if earlier:
            self.step_solver.notices = earlier.step_solver.notices
        self.newton, self.rates = self.step_solver.newton, ElementRates(terms, mu, self.step_solver)
        if not earlier:
            require_forward_diffusion(weak)
            if self.rates.rate_terms:
                self.rates.rate_terms.require_regular(self.values(), mu.read(), InputError)

    @property
    def fields(self) -> FieldSet:
        return self._u

    @property
    def auxiliary_fields(self) -> dict[str, fd.Function]:
        blocks = self.terms.auxiliary.blocks if self.terms.auxiliary else []
        return {name: function for block in blocks for name, function in block.outputs().items()}

    @property
    def auxiliaries_only_stiffen(self) -> bool:
        return not self.terms.auxiliary or self.terms.auxiliary.only_stiffen()

    def auxiliary_concavities(self, u: Array) -> list[float] | None:
        softening = self._elastic_softening
        return softening.concavities(u) if softening else super().auxiliary_concavities(u)

    def auxiliary_crossings(self) -> list[tuple[str, Crossing, float]]:
        if not (equations := self.terms.auxiliary):
            return []
        present = equations.functions.old
        ranges = equations.ranges(present.read()).items()
        return [(present[row].name(), crossing_of(present[row]), span) for row, span in ranges]

    def auxiliary_shapes(self, trial: Trial | None) -> Array:
        """Return the auxiliary fields that a mesh must resolve, each over its range."""
        values = self.auxiliary_after(trial)
        ranges = self.terms.auxiliary.ranges(values) if self.terms.auxiliary else {}
        return values[list(ranges)] / np.array(list(ranges.values()))[:, None]

    def potential(self, field: int) -> fd.Function:
        return self.potentials.up_to_date(field)

    def solve(self, problem: StepProblem) -> Trial:
        guess, masses, is_cut_short = self._pose(problem)
        if problem.is_rough:
            increment = self.step_solver.block_system.rough_increment(guess)
            return Trial(problem.dt, increment.ravel(), 1, 1)
        solve, boundaries = partial(self._solve_equations, is_cut_short), self._open_boundaries
        solution = boundaries.solve(solve, guess) if boundaries else solve(guess)
        # An inexact solve leaks mass, so each field is shifted to have the mass that it should.
        new, mu = self.values() + solution.increment, solution.mu
        shift, masses = self._masses.restored(new, mu, masses, problem.weights)
        increment = self.within_limits(solution.increment + shift).ravel()
        iterations = solution.newton_iterations, solution.linear_iterations
        more = self._adjusted_now(), self._auxiliary.solved(increment) if self._auxiliary else None
        return _ElementTrial(problem.dt, increment, *iterations, mu, masses, problem.time, *more)

    def auxiliary_after(self, trial: Trial | None) -> Array:
        """Return the auxiliary fields at the end of a trial, or the present ones.

        All terms that are assembled next take those values.
        """
        assert isinstance(trial, _ElementTrial | None)
        if not self._auxiliary:
            return np.empty((0, self.shape[1]))
        if not (trial and trial.auxiliary):
            return self._auxiliary.present()
        return self._auxiliary.after(trial.auxiliary, trial.increment, self.after(trial))

    def adjusted_in(self, trial: Trial) -> Mapping[str, float]:
        assert isinstance(trial, _ElementTrial)
        return trial.adjusted

    def potentials_in(self, trial: Trial) -> Array:
        """Return the trial's μ. Only the conserved fields' rows are sure to be up to date."""
        assert isinstance(trial, _ElementTrial)
        return trial.mu

    def potentials_at(
        self, time: float, u: Array, trial: Trial | None, fields: Collection[int]
    ) -> Array:
        """Return μ at the time of the fields `u`, which are the present ones or follow a trial.

        Only the rows of these `fields` are sure to be right.
        """
        assert isinstance(trial, _ElementTrial | None)
        self.auxiliary_after(trial)
        return self.potentials.at(time, u, fields, (trial.mu, trial.time) if trial else None)

    def blocked_supply(self, trial: Trial) -> str | None:
        assert isinstance(trial, _ElementTrial)
        if not self._weak.driving.supplies:
            return None
        self._weak.time.assign(trial.time)
        new = self.values() + trial.increment.reshape(self.shape)
        return self._saturation.blocked_supply(new, trial.mu)

    def noise_source(self) -> NoiseSource:
        from tfch_fem.fem.thermal import ElementNoise  # most runs have no use for it

        return ElementNoise(self.terms)

    def ill_posedness(self) -> str | None:
        return self._convexity.failure() if self._convexity else None

    def starved_field(self, time: float) -> int | None:
        return self._starvation.starved_field(time)

    def accept(self, trial: Trial) -> None:
        assert isinstance(trial, _ElementTrial)
        if self._auxiliary and trial.auxiliary:
            self._auxiliary.accept(trial.auxiliary, self.auxiliary_after(trial), trial.dt)
        self._u.write(self.after(trial))
        self.potentials.accept(trial.mu, trial.dt, trial.time)
        self.integrals.masses, self.adjusted = trial.masses, trial.adjusted

    def replace(self, values: Array, time: float) -> None:
        weak, terms = self._weak, self.terms
        weak.set_time(time)
        if terms.dirichlet_values:
            given = values.copy()
            terms.dirichlet_values.impose(values)
            self._require_confined(values, InputError)
            values += self._masses.drawn_from_interior(given, values)
        if self._auxiliary:
            self._auxiliary.replace(values, time)
        self._u.write(values)
        self.integrals.masses = np.array(list(map(self.components.masses, values)))
        weak.extrapolated.write(values)
        self.potentials.compute(range(len(values)), time)
        if terms.feedback and terms.constraints:
            has_failed = terms.feedback.meet_totals(values, self.potentials.functions.read())
            unknown = dict.fromkeys(self.adjusted, np.nan)
            self.adjusted = unknown if has_failed else self._adjusted_now()

    def nodal_values(self, field: Any) -> Array:
        return nodal_values(self._weak.space, field)

    def is_driven(self) -> bool:
        is_supplied = self._known and any(self.comm.allgather(self._known().any()))
        is_supplied = is_supplied or bool(self.system.manufactured)
        return bool(is_supplied or self.terms.feedback or self.system.has_dirichlet_conditions)

    @property
    def version(self) -> int:
        return sum(map(write_count, self._u))

    def require_unchanged(self) -> None:
        refuse_taping()
        super().require_unchanged()
        self._fixed.require_unchanged()
        coordinates = self._weak.space.mesh().coordinates.dat.data_ro
        if not all(self.comm.allgather(np.array_equal(coordinates, self._coordinates))):
            raise InputError("the mesh has moved, but the solver's is fixed: make a new solver")

    def values(self) -> Array:
        return self._u.read()

    def state(self) -> State:
        state = self.potentials.state()
        return state | self._auxiliary.state() if self._auxiliary else state

    def restore(self, state: State) -> None:
        self.potentials.restore(state)
        if self._auxiliary:
            self._auxiliary.restore(state)
        adjusted = state.numbers.get("adjusted", {})
        for constraint in self.terms.constraints:
            if np.isfinite(value := adjusted.get(constraint.column, np.nan)):
                constraint.unknown.assign(value)

    def describe(self) -> str:
        return self.newton.describe()

    def crossing(self, field: int) -> Crossing:
        return crossing_of(self.fields[field])

    def piece(self) -> Piece:
        functions = [*self._u, *map(self.potential, range(len(self._u)))]
        named = {function.name(): function for function in functions}
        piece = self.subdivision.piece(named | self.auxiliary_fields)
        for block in self.terms.auxiliary.blocks if self.terms.auxiliary else ():
            piece = block.completed(piece)
        return piece

    def _start_from(self, initial: Array) -> None:
        try:
            self.replace(initial, 0.0)
        except StepFailure as failure:
            raise InputError(f"at t = 0, {failure}") from None
        if self.terms.dirichlet_values:
            self.find_scales()

    def _pose(self, problem: StepProblem) -> tuple[Guess, Array, bool]:
        """Write a step's data into the weak form, and prepare the initial guess.

        Returns that guess, the masses that the known terms lead to, and whether the predicted
        increment had to be shortened to keep the energy defined between the nodes.
        """
        weak, terms, old = self._weak, self.terms, self.values()
        increment = problem.first_guess
        if terms.dirichlet_values:
            weak.time.assign(problem.end_time)
            terms.dirichlet_values.impose(new := old + increment)
            increment = new - old
            self._require_confined(new, StepFailure)
        weak.pose(problem.time, problem.weights, problem.form)
        if weak.driving.manufactured:
            weak.driving.manufactured.pose(problem)
        if self.landscape.may_change:
            self.note_the_energy(self.landscape)
        if (fraction := terms.bulk.defined_fraction(old, increment)) < 1:
            increment = np.where(terms.dirichlet_values.mask, increment, fraction * increment)
        if self._auxiliary:
            self._auxiliary.pose(problem, old, increment, self.energy_changes, self.forcing)
        weights = np.array(problem.weights)[:, None]
        weak.past.write(past := problem.past / weights)
        if problem.extrapolated is not None:
            weak.extrapolated.write(problem.extrapolated)
        elif weak.mobility.is_nonlinear:
            weak.extrapolated.write(old + increment)
        source = self._known() / weights if self._known else None
        masses = self._masses.expected(self.integrals.masses, source, past, problem.is_open)
        weak.flat_places.measure(old + increment, terms.operators.mean_square_slope)
        mu = self.potentials.predicted(problem.predictor)
        terms.dirichlet_potentials.impose(mu)
        if self._open_boundaries:
            self._open_boundaries.impose(mu, increment)
        if terms.feedback:
            terms.feedback.prepare(old + increment, mu)
        if self.rates.rate_terms:
            self.rates.rate_terms.require_regular(old + increment, mu, StepFailure)
        guess = Guess(increment, mu, source, problem.accuracy, problem.units, bool(self.crowding))
        if (
            problem.noise is not None
        ):  # it adds no mass, so its rounding errors stay out of `masses`
            noise = problem.noise / weights
            guess = replace(guess, source=noise if source is None else source + noise, noise=noise)
        return guess, masses, fraction < 1

    def _require_confined(self, u: Array, error: type[Exception]) -> None:
        """Raise `error` if Dirichlet values have put `u` outside the fields' admissible set."""
        if self.confinement and not self.confinement.contain(u):
            raise error(
                "a boundary_value must be strictly inside the energy's logarithms, and in bounds"
            )

    def _solve_equations(self, is_cut_short: bool, guess: Guess) -> Solution:
        """Solve the posed step. If the guess was cut short, blame a failure on that overshoot."""
        try:
            with explaining_options():
                return self.step_solver.solve(guess)
        except StepFailure as failure:
            if not is_cut_short or failure.code in ("shared-edge", "bound-between-nodes"):
                raise
            raise overshoot(failure) from None

    def _adjusted_now(self) -> dict[str, float]:
        """Return the present value of each total's unknown, by its column in the diagnostics."""
        return {each.column: value_of(each.unknown) for each in self.terms.constraints}

    @cached_property
    def _open_boundaries(self) -> OpenBoundaries | None:
        is_open = self._weak.driving.open_values
        return OpenBoundaries(self.terms, self.landscape) if is_open else None

    @cached_property
    def _convexity(self) -> Convexity | None:
        terms = (t for t in self.system.other_energies if not (t.is_auxiliary or t.is_in_matrices))
        if not any("grad" in term.uses and term.boundary is None for term in terms):
            return None
        return Convexity(self.system, self._weak.energy, self._u, self.scales)

    @cached_property
    def _elastic_softening(self) -> ElasticSoftening | None:
        laws = [f.law for f in self.system.auxiliaries if isinstance(f, Displacement | MeanStrain)]
        is_alone = laws and len(laws) == len(self.system.auxiliaries)
        return ElasticSoftening(laws[0], self.terms.bulk) if is_alone else None

    @cached_property
    def _saturation(self) -> Saturation:
        return Saturation(self.terms.bulk)

    @cached_property
    def _starvation(self) -> Starvation:
        return Starvation(self.terms)

    @cached_property
    def subdivision(self) -> Subdivision:
        return Subdivision(self._weak.space)


def refuse_taping() -> None:
    """Raise InputError if firedrake.adjoint is recording, since it cannot follow this solver."""
    if annotate_tape():
        raise InputError(
            "FEMSolver cannot be taped by firedrake.adjoint. For gradients, write the equation "
            "with Caputo and FractionalStepper, as demos/recover.py does. For a run that needs "
            "none, use stop_annotating()"
        )
