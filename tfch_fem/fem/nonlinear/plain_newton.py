"""Firedrake's own Newton solver, applied to the whole mixed form of a step."""

from collections.abc import Mapping
from contextlib import suppress
from math import log2, sqrt
from operator import mul
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.assembly.dirichlet import Mask
from tfch_fem.fem.assembly.operators import reassembler
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.nonlinear.newton import (
    FIELD_ROUNDING,
    Guess,
    describe_newton,
    shorten,
    solution_of,
    solve_or_fail,
)
from tfch_fem.fem.petsc_calls import weakly
from tfch_fem.time.nonlinear.solution import Solution

_RESIDUAL_REDUCTION = 1e-11  # the usual 1e-8 leaves errors of 1e-5 after rough data
_NO_TOLERANCE = 1e-300  # clears the last solve's tolerance, but still accepts a residual of 0


class PlainNewton:
    """Newton's method with the exact Jacobian assembled, and by default factorised by MUMPS.

    Its mixed unknown lists each field followed by its potential, each scaled to be of order 1.
    Auxiliary fields are solved for before each residual, and GMRES adds their part to each update.
    """

    def __init__(
        self, terms: AssembledTerms, parameters: Mapping[str, Any], prefix: str | None
    ) -> None:
        self._terms, self._weak, weak = terms, terms.weak, terms.weak
        self._state = state = fd.Function(fd.MixedFunctionSpace([weak.space] * 2 * len(weak.old)))
        self._boundary_data = fd.Function(state.function_space())
        self._constraints = terms.constraints
        # PETSc adds up all fields in its norms, and its test for a zero pivot is absolute.
        self._units = _units(terms)
        self._scaling = list(map(fd.Constant, self._units.ravel()))
        self._per_volume = fd.Constant(1 / _unit(terms.operators.components.volume))
        # A Dirichlet condition on u replaces μ's equation at its node, and the reverse.
        self._is_swapped = bool(terms.dirichlet_values or terms.dirichlet_potentials)
        parameters = {"snes_rtol": _RESIDUAL_REDUCTION, **parameters}
        unknowns = [unit * part for unit, part in zip(self._scaling, fd.split(state), strict=True)]
        residual = weak.residual(unknowns[::2], unknowns[1::2], *self._tests())
        has_more = bool(self._constraints or terms.auxiliary)
        if terms.auxiliary:
            along = tuple(weak.auxiliary.new), tuple(weak.auxiliary.direction)
            coupling = expand_derivatives(ufl.derivative(residual, *along))
            self._coupling = None if coupling.empty() else reassembler(coupling)
        self._solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(residual, state, self._conditions()),
            solver_parameters=parameters,
            options_prefix=prefix,
            pre_function_callback=weakly(self._eliminate) if has_more else None,
            post_function_callback=weakly(self._add_noise) if weak.system.thermal else None,
        )
        self.snes = self._solver.snes
        is_newton, self._first_residual = "newton" in self.snes.getType(), 0.0
        has_atol = "snes_atol" in self._solver.parameters
        if is_newton and self.snes.rtol == _RESIDUAL_REDUCTION and not has_atol:
            self.snes.rtol = 0.0
            self.snes.setUpdate(weakly(self._set_tolerance))
        if weak.confinement or has_more:
            self.snes.setLineSearchPreCheck(weakly(self._amend_update))

    def describe(self) -> str:
        return describe_newton(self.snes)

    def solve(self, guess: Guess) -> Solution:
        """Solve the step that the weak form poses. The source is in the form, not in `guess`."""
        weak = self._weak
        if not (weak.always_implicit and weak.mobility.is_nonlinear):
            return self._solve_from(guess)
        with suppress(StepFailure):
            return self._solve_from(guess)
        # Far from the solution, a mobility's own derivative leads Newton's method astray.
        weak.lag.assign(1.0)
        try:
            near = self._solve_from(guess)
        finally:
            weak.lag.assign(0.0)
        return near.followed_by(self._solve_from(guess.at(near)))

    def _tests(self) -> tuple[list[Any], list[Any]]:
        """Return the scaled test functions of the fields' first equations, and of their second."""
        tests = fd.TestFunctions(self._state.function_space())
        q, v = tests[::2], tests[1::2]
        if self._is_swapped:
            q, v = v, [-each for each in q]
        factors = [self._per_volume / unit for unit in self._scaling]
        return list(map(mul, factors[::2], q)), list(map(mul, factors[1::2], v))

    def _conditions(self) -> list[fd.DirichletBC]:
        terms = self._terms
        masks = zip(terms.dirichlet_values.masks, terms.dirichlet_potentials.masks, strict=True)
        return [
            _AtNodes(self._state.function_space().sub(place), self._boundary_data.sub(place), mask)
            for place, mask in enumerate(mask for pair in masks for mask in pair)
            if mask is not None
        ]

    def _solve_from(self, guess: Guess) -> Solution:
        old = self._weak.old.read()
        for function in (self._state, self._boundary_data):
            self._write(function, old + guess.increment, guess.mu)
        self._noise = guess.noise
        if self._first_residual:
            self.snes.atol = _NO_TOLERANCE
        solve_or_fail(self._solver)
        with self._state.dat.vec_ro as solution:
            u, mu = self._read(solution)
        if self._terms.auxiliary:
            self._terms.auxiliary.settle(u)
        return solution_of(self.snes, u - old, mu)

    def _write(self, function: fd.Function, u: Array, mu: Array) -> None:
        scaled = np.stack([u, mu], axis=1) / self._units[..., None]
        with function.dat.vec_wo as vector:
            vector.array[:] = scaled.ravel()

    def _read(self, vector: PETSc.Vec) -> tuple[Array, Array]:
        values = vector.array_r.reshape(*self._units.shape, self._terms.operators.mass.rows)
        return values[:, 0] * self._units[:, :1], values[:, 1] * self._units[:, 1:]

    def _add_noise(self, _: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Subtract the thermal noise's loads from the rows of the fields' first equations."""
        assert self._noise is not None
        loads = float(self._per_volume) / self._units[:, :1] * self._noise
        rows = residual.array.reshape(*self._units.shape, loads.shape[1])
        rows[:, int(self._is_swapped)] -= np.where(self._terms.dirichlet_potentials.mask, 0, loads)

    def _set_tolerance(self, snes: PETSc.SNES, iteration: int) -> None:
        """Set an absolute tolerance from the first two residuals.

        On a fine mesh, the first residual of rough data is nearly all linear, and hides the rest.
        So the second must fall by five digits too. But nothing is asked for below the fields'
        rounding errors, as it could be after a close guess.
        """
        if iteration == 0:
            self._first_residual = snes.getFunctionNorm()
        elif iteration == 1:
            wanted = min(_RESIDUAL_REDUCTION * self._first_residual, 1e-5 * snes.getFunctionNorm())
            squares = np.sum((self._weak.old.read() / self._units[:, :1]) ** 2)
            size = sqrt(self._terms.operators.summed(squares))
            snes.atol = max(wanted, FIELD_ROUNDING * size / self._weak.space.dim())

    def _eliminate(self, unknowns: PETSc.Vec) -> None:
        """Solve for the auxiliary fields and the totals' unknowns. A failure leaves them nan."""
        (u, mu), auxiliary = self._read(unknowns), self._terms.auxiliary
        if auxiliary and auxiliary.try_to_settle(u):
            auxiliary.functions.new.write(auxiliary.guess * np.nan)
        if self._terms.feedback and self._constraints:
            self._terms.feedback.meet_totals(u, mu)

    def _amend_update(self, unknowns: PETSc.Vec, descent: PETSc.Vec) -> bool:
        """Make Newton's update keep the totals and bounds. Return True, as it may change."""
        if self._constraints:
            self._keep_the_totals(descent)
        if self._terms.auxiliary and self._coupling:
            self._let_auxiliaries_follow(descent)
        if self._weak.confinement:
            u, change = self._read(unknowns)[0], -self._read(descent)[0]
            shorten(descent, self._terms.bulk, u, change)
        return True

    def _let_auxiliaries_follow(self, descent: PETSc.Vec) -> None:
        """Add to Newton's update the effect of the auxiliary fields, which the matrix lacks."""
        terms, coupling = self._terms, self._coupling
        load, column = descent.duplicate(), descent.duplicate()
        assert terms.auxiliary and coupling
        is_free = ~np.stack([terms.dirichlet_values.mask, terms.dirichlet_potentials.mask], axis=1)

        def effect() -> Array:
            with coupling().dat.vec_ro as loads:
                load.array[:] = loads.array_r * is_free.ravel()
            self.snes.ksp.solve(load, column)
            if self._constraints:
                self._keep_the_totals(column)
            return column.array_r.reshape(is_free.shape)

        update = descent.array_r.reshape(is_free.shape)
        whole = terms.auxiliary.with_following(
            update, lambda x: x[:, 0] * self._units[:, :1], effect
        )
        descent.array[:] = whole.ravel()

    def _keep_the_totals(self, descent: PETSc.Vec) -> None:
        """Add to Newton's update the effect of the totals' unknowns, which the matrix lacks."""
        feedback, weak, columns = self._terms.feedback, self._weak, []
        assert feedback
        for constraint in self._constraints:
            field, load, column = constraint.supply.field, descent.duplicate(), descent.duplicate()
            rows = np.zeros((len(weak.old), 2, self._terms.operators.mass.rows))
            factor = float(weak.inverse_weights[field]) * float(self._per_volume)
            loads = factor / self._units[field, 0] * constraint.slope_loads()
            rows[field, int(self._is_swapped)] = loads
            rows[field, 1, self._terms.dirichlet_potentials.mask[field]] = 0.0
            load.array[:] = rows.ravel()
            self.snes.ksp.solve(load, column)
            columns.append(column)
        weights = feedback.woodbury_weights(self._read(descent), list(map(self._read, columns)))
        descent.maxpy(weights, columns)


class _AtNodes(fd.DirichletBC):
    """A Dirichlet condition on the nodes of a mask, rather than on a marked boundary."""

    def __init__(self, space: fd.FunctionSpace, values: fd.Function, mask: Mask) -> None:
        super().__init__(space, values, "on_boundary")
        marks = fd.Function(space.collapse())
        marks.dat.data_wo[:] = mask
        self.nodes = np.flatnonzero(marks.dat.data_ro_with_halos).astype(PETSc.IntType)


def _units(terms: AssembledTerms) -> Array:
    """Return a typical size of each field and of its potential, indexed [field, u or μ]."""
    weak, units = terms.weak, []
    volume, dimension = terms.operators.components.volume, weak.measures.mesh.topological_dimension
    for index, scale in enumerate(weak.scales):
        gradient = weak.system.mean_stiffness(index) / volume ** (2 / dimension)
        curvature = scale.curvature or gradient or 1.0
        units.append([_unit(scale.gap / 2), _unit(curvature * scale.gap / 2)])
    return np.array(units)


def _unit(size: float) -> float:
    """Return the nearest power of 16, which is 1 for a problem that is already of order 1."""
    return 16.0 ** round(log2(size) / 4)
