"""The finite-element solver."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from tfch_fem.errors import InputError
from tfch_fem.fem.block_newton import BlockNewton
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.newton import PlainNewton
from tfch_fem.fem.operators import Operators, reassembler
from tfch_fem.fem.pieces import Subdivision
from tfch_fem.fractional.history import HistoryKind
from tfch_fem.fractional.weights import Array, leading_weight
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.scheme.convex_splitting import ConvexSplitting, Extrapolation
from tfch_fem.stepping.protocol import Trial
from tfch_fem.stepping.records import Piece


class FEMSolver(ConvexSplitting):
    """The mixed (φ, μ) form on any mesh. Unmarked boundaries have no flux.

    Args:
        phi0: a scalar Function in a continuous Lagrange space. It is copied.
        solver_parameters: PETSc options. Any that chooses a preconditioner or a matrix type, or
            `ksp_type` "preonly", replaces the tuned solver by Firedrake's own.
        options_prefix: under which the command line's PETSc options apply; "" for all.
    """

    def __init__(
        self,
        model: CahnHilliard,
        phi0: fd.Function,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        *,
        extrapolation: Extrapolation = "variable",
        history: HistoryKind = "auto",
    ) -> None:
        space = _lagrange_space(phi0)
        self.phi, self.mu = fd.Function(space, name="phi"), fd.Function(space, name="mu")
        self.phi.dat.data[:] = initial = phi0.dat.data_ro
        halo = space.node_set.total_size - space.node_set.size
        super().__init__(model, space.mesh().comm, initial, extrapolation, history, halo)
        self._weak = weak = WeakForm(model, self.phi)
        self._operators = operators = Operators(space, weak.dx)
        self.volume = float(operators.parts.volumes.sum())
        self._masses = self._trial_masses = operators.parts.masses(initial)
        self._bulk_energy = get_assembler(weak.bulk_energy(self.phi)).assemble
        self._variation = get_assembler(weak.total_variation(self.phi)).assemble
        self._supply = model.source and reassembler(weak.supply(fd.TestFunction(space)))
        self._measure_start()

        weak.extrapolated.assign(self.phi)
        bulk = fd.assemble(weak.bulk(self.phi.copy(deepcopy=True), fd.TestFunction(space)))
        gradient = model.epsilon**2 * operators.apply(operators.stiffness, initial)
        self.mu.dat.data[:] = self._trial_mu = operators.project(gradient + bulk.dat.data_ro)
        self._mu_change = np.zeros_like(initial)
        self._newton = self._choose_newton(dict(solver_parameters or {}), options_prefix)
        self.snes: PETSc.SNES = self._newton.snes
        if model.potential.bounds:
            self.snes.setLineSearchPreCheck(self._keep_inside_bounds)

    @property
    def history(self) -> list[fd.Function]:
        """The stored modes, then jumps. They share the solver's memory, so a step outdates them."""
        space = self.phi.function_space()
        functions = [fd.Function(space, val=row) for row in self._history.rows_with_halos]
        for function in functions:
            function.dat.halo_valid = False
        return functions

    def mass(self) -> float:
        return float(self._operators.parts.masses(self.phi.dat.data_ro).sum())

    def describe(self) -> str:
        return self._newton.describe()

    def piece(self) -> Piece:
        return self._subdivision.piece(phi=self.phi, mu=self.mu)

    @cached_property
    def _subdivision(self) -> Subdivision:
        return Subdivision(self.phi.function_space())

    def _choose_newton(
        self, parameters: dict[str, Any], prefix: str | None
    ) -> BlockNewton | PlainNewton:
        options = OptionsManager(dict(parameters), prefix, default_prefix="tfch")
        given = options.parameters
        wants_matrix = any(key.startswith(("pc_", "mat_", "pmat_", "snes_fd")) for key in given)
        if wants_matrix or given.get("ksp_type") == "preonly" or not self.model.constant_mobility:
            return PlainNewton(self._weak, parameters, prefix)
        return BlockNewton(self._weak, self._operators, options)

    def _solve(self, dt: float) -> Trial:
        weak, parts = self._weak, self._operators.parts
        leading = leading_weight(self.model.alpha, dt)
        weak.inverse_weight.assign(1 / leading)
        weak.midpoint_time.assign(self.t + dt / 2)
        weak.past.dat.data_wo[:] = past = self._history.memory(dt) / leading
        weak.extrapolated.dat.data_wo[:] = self._extrapolated(dt)
        if self._supply:
            self._trial_masses = self._masses + parts.totals(self._supply()) - parts.masses(past)
        solution = self._newton.solve(self._first_guess(dt), self._mu_guess(dt))
        # An inexact solve leaks mass.
        shift = parts.shift(self.phi.dat.data_ro + solution.jump, self._trial_masses)
        self._trial_mu = solution.mu
        return Trial(
            dt, solution.jump + shift, solution.newton_iterations, solution.linear_iterations
        )

    def _mu_guess(self, dt: float) -> Array:
        return self.mu.dat.data_ro + min(dt / (self.dt or dt), 2.0) * self._mu_change

    def _keep_inside_bounds(self, unknowns: PETSc.Vec, descent: PETSc.Vec) -> bool:
        phi = self._newton.phi_of(unknowns)
        share = self._share_inside_bounds(phi, -descent.array_r[: len(phi)])
        descent.scale(share)
        return share < 1

    def _nodal_fields(self) -> tuple[Array, Array]:
        return self.phi.dat.data_ro, self.mu.dat.data_ro

    def _set_mu(self, values: Array) -> None:
        self.mu.dat.data_wo[:] = values

    def _take_fields(self, trial: Trial) -> None:
        self.phi.dat.data[:] += trial.jump
        self._mu_change = self._trial_mu - self.mu.dat.data_ro
        self._set_mu(self._trial_mu)
        self._masses = self._trial_masses

    def _compute_energy(self) -> float:
        # K's rounding errors would count the mean, which has no gradient.
        fluctuation = self.phi.dat.data_ro - self._masses.sum() / self.volume
        gradient = self._operators.quadratic(self._operators.stiffness, fluctuation)
        return self.model.epsilon**2 / 2 * gradient + float(self._bulk_energy())

    def _total_variation(self) -> float:
        return float(self._variation())

    def _norm_squared(self, values: Array) -> float:
        return self._operators.quadratic(self._operators.mass, values)

    def _dual_norm_squared(self, values: Array) -> float:
        return self._operators.dual_norm_squared(values)


def _lagrange_space(phi0: fd.Function) -> fd.FunctionSpace:
    if isinstance(phi0, fd.Function) and phi0.ufl_shape == ():
        element = phi0.ufl_element()
        factors = getattr(element, "factor_elements", [element])
        if all(factor.family() in ("Lagrange", "Q") for factor in factors):
            return fd.FunctionSpace(phi0.function_space().mesh(), element)
    raise InputError(
        'phi0 must be a scalar Function in a space such as FunctionSpace(mesh, "CG", 1)'
    )
