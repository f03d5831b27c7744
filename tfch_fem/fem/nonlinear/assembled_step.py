"""A step's equations with their whole Jacobian assembled, for time/nonlinear/confined_newton.py.

That module states the two equations, which are divided by the nodes' volumes. The Jacobian is put
together from scalar blocks. Most are multiples of the mass and stiffness matrices, or diagonal, so
that many fields need no more compiling than one. Auxiliary fields are solved for at each iterate,
and GMRES adds their part to each update.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.assembly.loads import Loads
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.integrands import Integrands, forms_by_field, linearised
from tfch_fem.fem.internals import get_assembler
from tfch_fem.fem.nonlinear.coupled_solver import CoupledSolver
from tfch_fem.fem.nonlinear.newton import Guess
from tfch_fem.fem.ufl_trees import set_value, value_of
from tfch_fem.time.eigenvalues.arnoldi import Response
from tfch_fem.time.nonlinear.confined_newton import Amendments, ConfinedNewton, Linearised
from tfch_fem.time.nonlinear.solution import Solution


@dataclass(frozen=True)
class _Block:
    """One block of the Jacobian: a scalar matrix times a factor that may change.

    The unknowns at a node are numbered with the fields first, and then their potentials.
    """

    equation: int
    unknown: int
    matrix: PETSc.Mat
    factor: Callable[[], float]


class AssembledStep:
    """The `Equations` that `ConfinedNewton` solves, for the step that the weak form now poses."""

    def __init__(self, terms: AssembledTerms) -> None:
        self._terms, self._operators = terms, terms.operators
        self._weak = weak = terms.weak
        self._count, self._volumes = len(weak.old), terms.operators.node_volumes
        self._u, self._mu = weak.old.another(), weak.old.another()
        self._lag = fd.Constant(0.0)
        """A switch: at 1, the mobility is taken at the weak form's extrapolated fields u*."""
        self.dirichlet_values = terms.dirichlet_values.mask
        self.dirichlet_potentials = terms.dirichlet_potentials.mask
        self.defined_fraction, self._assemblers = terms.bulk.defined_fraction, list[Callable]()
        at = weak.lagged(weak.at_stage(self._u), self._lag)
        transports = zip(weak.system.mobility, weak.transport(at, self._mu), strict=True)
        varying = [each for pair, each in transports if not weak.mobility.is_uniform(*pair)]
        bounded = weak.confinement.bounded if weak.confinement else ()
        has_obstacles = any(np.isfinite(bounds.obstacles).any() for _, bounds in bounded)
        self._may_vanish = has_obstacles and weak.mobility.is_nonlinear
        self._flux = Loads(terms.bulk.loops, self._count, varying)
        self._uniform = list(self._uniform_blocks())
        mass = terms.operators.hierarchy.finest.grid.mass
        masses = (_Block(i, i, mass, lambda: 1.0) for i in range(2 * self._count))
        self._blocks = blocks = [*self._uniform, *self._kappa_blocks(), *masses]
        driving = weak.driving.feedback_integrands(weak.at_stage(self._u), self._mu)
        firsts = varying + [e._replace(value=-e.value) for e in driving]
        blocks += self._derived(firsts, 0)
        if terms.auxiliary:
            slopes = linearised(firsts, weak.auxiliary.new, weak.auxiliary.direction)
            self._coupling = Loads(terms.bulk.loops, self._count, slopes)
        if not weak.energy.is_lumped:
            blocks += self._derived(weak.bulk(self._u), self._count)
        places = [(each.equation, each.unknown, each.matrix) for each in blocks]
        self._solver = CoupledSolver(terms.operators.hierarchy, 2 * self._count, places)

    def solve_step(self, guess: Guess) -> Solution:
        """Solve the step that the weak form poses, or raise StepFailure."""
        solution = self._solve_fields(guess)
        if self._terms.auxiliary:
            self._terms.auxiliary.settle(self._old + solution.increment)
        return solution

    def _solve_fields(self, guess: Guess) -> Solution:
        """Solve the step, with the mobility lagged at u* or implicit, as suits the fields."""
        weak, newton = self._weak, self._posed(guess.source)
        accuracies = guess.accuracy * np.array(guess.units) if guess.accuracy else None
        # With the mobility at u*, a front could enter a dilute region by only a cell a step.
        is_dilute = weak.confinement and weak.confinement.is_dilute(self._old)
        lags = not (is_dilute or weak.always_implicit)
        if self._may_vanish and not is_dilute:
            # A lagged mobility would chatter at an obstacle, so try the implicit one. But try it
            # only briefly, since its derivative can make the active set cycle.
            set_value(self._lag, 0.0)
            with suppress(StepFailure):
                return newton.try_briefly(guess.increment, guess.mu, accuracies)
            lags = True
        set_value(self._lag, float(lags))
        return newton.solve(guess.increment, guess.mu, accuracies)

    def response(self, u: Array, mu: Array) -> Response:
        """Return the present step's linear response to disturbances of these fields."""
        set_value(self._lag, 0.0)
        return self._posed(None).response(u, mu)

    def second(self, u: Array, mu: Array) -> Array:
        operators, theta = self._operators, self._weak.implicit_fraction
        if self._terms.auxiliary:
            self._terms.auxiliary.settle(u)
        loads = np.array(list(map(operators.loads_of, mu))) - self._terms.bulk.loads(u)
        at = theta * u + (1 - theta) * self._old
        loads -= operators.ordering.undo(self._terms.gradient_loads(at))
        return loads / self._volumes

    def linearise(self, u: Array, mu: Array) -> Linearised:
        terms, operators, count = self._terms, self._operators, self._count
        self._u.write(u)
        self._mu.write(mu)
        driving = terms.feedback.loads(u, mu) if terms.feedback else np.zeros_like(u)
        loads, supplies = self._flux() - driving, driving.sum(axis=1)
        # The other fields' sums are only rounding errors.
        supplies *= np.isin(range(count), self._weak.driving.implicitly_supplied)
        loads *= self._inverse_weights()[:, None]
        loads += self._known + list(map(operators.loads_of, u - self._old))
        for block in self._uniform:
            i, potential = block.equation, mu[block.unknown - count]
            potential = operators.fluctuation(potential) if terms.conserved[i] else potential
            loads[i] += block.factor() * operators.apply(block.matrix, potential)
        for assemble in self._assemblers:
            assemble()
        self._factors = [block.factor() for block in self._blocks]
        self._nodal = np.zeros((2 * count, 2 * count, u.shape[1]))
        if self._weak.energy.is_lumped:  # each block of its second derivative is then diagonal
            terms.bulk.u.write(u)
            for j, unit in enumerate(np.eye(count)):
                self._nodal[count:, j] = -terms.bulk.derivative(unit[:, None] + 0 * u)
        diagonals = np.array([self._nodal[(i + count) % (2 * count), i] for i in range(2 * count)])
        for block, factor in zip(self._blocks, self._factors, strict=True):
            if abs(block.equation - block.unknown) == count:
                diagonals[block.unknown] += factor * self._solver.diagonal_of(block.matrix)
        diagonals /= self._volumes
        return Linearised(loads / self._volumes, supplies, diagonals[count:], -diagonals[:count])

    def prepare(self, amendments: Amendments, reduction: float) -> None:
        count, (rows, sizes) = self._count, amendments.amend(self._nodal, self._volumes)
        self._solver.set_up(self._factors, self._nodal, rows, sizes)
        self._columns, self._reduction, self._sizes = [], reduction, sizes
        for constraint in self._terms.constraints:
            field, loads = constraint.supply.field, np.zeros_like(sizes)
            loads[field] = self._inverse_weights()[field] * constraint.slope_loads()
            loads[:count] *= ~self.dirichlet_potentials
            self._columns.append(self._solver.solve(loads, reduction)[0])

    def solve(self, first: Array, second: Array) -> tuple[Array, Array, int]:
        solution, iterations = self._inverse(np.r_[first, second] * self._volumes)
        if auxiliary := self._terms.auxiliary:
            fields_of = itemgetter(slice(self._count))
            solution = auxiliary.with_following(solution, fields_of, self._effect, self._sizes)
        return solution[: self._count], solution[self._count :], iterations

    def _effect(self) -> Array:
        """Return the inverse of the matrix, times the equations' change as w is moving."""
        first = self._inverse_weights()[:, None] * self._coupling()
        second = -self._terms.bulk.derivative(0 * first)
        loads = np.r_[first * ~self.dirichlet_potentials, second * ~self.dirichlet_values]
        return self._inverse(loads)[0]

    def _inverse(self, loads: Array) -> tuple[Array, int]:
        """Solve with the Jacobian for fixed auxiliary fields, and keep any totals."""
        solution, iterations = self._solver.solve(loads, self._reduction)
        if self._columns and (feedback := self._terms.feedback):
            update, *columns = (np.split(each, 2) for each in (solution, *self._columns))
            weights = feedback.woodbury_weights(update, columns)
            solution += np.tensordot(weights, self._columns, axes=1)
        return solution, iterations

    def _posed(self, source: Array | None) -> ConfinedNewton:
        """Read the weak form's present data, and return a solver for that step."""
        weak = self._weak
        assert weak.confinement
        self._old = old = weak.old.read().copy()
        self._known = np.array(list(map(self._operators.loads_of, weak.past.read())))
        self._known -= 0.0 if source is None else source
        return ConfinedNewton(self, weak.confinement, weak.scales, self._terms.conserved, old)

    def _inverse_weights(self) -> Array:
        return np.array(list(map(value_of, self._weak.inverse_weights)))

    def _uniform_blocks(self) -> Iterator[_Block]:
        """Yield the blocks of the mobilities that are uniform in space."""
        weak, finest = self._weak, self._operators.hierarchy.finest

        def factor(i: int, j: int) -> float:
            return value_of(weak.inverse_weights[i]) * weak.mobility.uniform_value(i, j)

        for i, j in weak.system.mobility:
            if weak.mobility.is_uniform(i, j):
                matrix = finest.stiffness() if self._terms.conserved[i] else finest.grid.mass
                yield _Block(i, self._count + j, matrix, partial(factor, i, j))

    def _kappa_blocks(self) -> Iterator[_Block]:
        weak = self._weak
        for (i, j), term in self._terms.gradients.items():
            if term.factor:
                factor = partial(lambda size: -weak.implicit_fraction * size, term.factor)
                yield _Block(self._count + i, j, term.assembled, factor)

    def _derived(self, integrands: Integrands, first_equation: int) -> Iterator[_Block]:
        """Yield the blocks of these terms' derivatives, and register their assemblers.

        `first_equation` is 0 for terms of the fields' equations, or the number of fields for μ's.
        """
        weak = self._weak
        trial, q = fd.TrialFunction(weak.space), fd.TestFunction(weak.space)
        for unknown, function in enumerate([*self._u, *self._mu]):
            slopes = linearised(integrands, [function], [trial])
            for field, form in forms_by_field(slopes, q).items():
                assembler = get_assembler(form, mat_type="aij")
                tensor = assembler.allocate()
                self._assemblers.append(assemble := partial(assembler.assemble, tensor=tensor))
                assemble()
                weight = weak.inverse_weights[field]
                factor = partial(float, -1) if first_equation else partial(value_of, weight)
                yield _Block(first_equation + field, unknown, tensor.petscmat, factor)
