"""The nonlinear problem that one time step of a user's form solves.

The unknown is the stage value U = u_old + θ Δu, where Δu is the step's increment and θ is the
scheme's `stage`: ½ for L1+, and 1 for BDF. Each Caputo term is replaced by w Δu + past, where the
scheme gives the weight w, and `past` is the contribution of the earlier steps.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.core.expr import Expr

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, StepFailure
from tfch_fem.fem.assembly.operators import reassembler
from tfch_fem.fem.domain.nodes import read, write
from tfch_fem.fem.internals import constrained_part
from tfch_fem.fem.nonlinear.newton import solve_or_fail
from tfch_fem.fem.petsc_calls import explaining_options
from tfch_fem.fem.plugin.caputo import Caputo, with_rates
from tfch_fem.fem.plugin.inputs import terminals_of
from tfch_fem.fem.plugin.options import CallbackWatch, newton_solver

# This bounds the cost of a hopeless step. The damping is removed in five solves if none fails.
_MAX_DAMPED_SOLVES = 100
# The change in the residual under this relative perturbation of u is taken as the level that no
# solve could get below. It leaves a wide margin above rounding error.
_NOISE_PERTURBATION = 1e-7


@dataclass(frozen=True)
class Rate:
    """The discrete derivative ∂ₜᵅu = weight (u − u_old) + past, for all the terms of one kernel."""

    term: Caputo
    weight: fd.Constant
    past: fd.Function


@dataclass(frozen=True)
class StepData:
    """The data that a step's equations need, besides the form's own coefficients."""

    old: Array
    stage: float
    derivatives: Sequence[tuple[float, Array]]
    """The weight of the step's increment and the contribution of the past, for each `Rate`."""
    at_stage: Array
    at_end: Array
    """The Dirichlet values at the time of the stage, and at the end of the step."""


def extrapolation_factor(stage: float, dt: float, last_dt: float) -> float:
    """Return the time from a step's midpoint to its end, over that from the last midpoint.

    It is 0 for the first step, and for a scheme whose stage is the step's end.
    """
    return dt / (dt + last_dt) if last_dt and stage < 1 else 0.0


class StageProblem:
    """The discretised form and its SNES solver, which finds the stage value in u itself."""

    def __init__(
        self,
        F: ufl.Form,
        u: fd.Function,
        bcs: list[fd.DirichletBC],
        differentiated: NDArray[np.bool_],
        bounds: Sequence[fd.Function] | None,
        options: dict[str, Any],
    ) -> None:
        space = u.function_space()
        self.form, self.u, self.bcs, self.differentiated = F, u, bcs, differentiated
        self.bounds, self._old, self._boundary = bounds, fd.Function(space), fd.Function(space)
        self._rates: dict[object, Rate] = {}
        self.residual = with_rates(F, u, self._rate_of)
        self.options = options = dict(options)
        for key in options.keys() & {"J", "Jp", "objective"}:
            if isinstance(options[key], ufl.Form):
                options[key] = with_rates(options[key], u, self._rate_of)
        self.rates = list(self._rates.values())
        self.terms = [rate.term for rate in self.rates]
        self.parameters = [each for term in self.terms for each in term.parameters]
        """The parameters of all the kernels, as numbers or UFL."""
        self.data = [each for each in terminals_of([F, *self.parameters]) if each is not u]
        self.callbacks = CallbackWatch(self.data)
        if (is_restricted := bcs and options.get("restrict")) and bounds:
            raise InputError("bounds are on u's whole space, so restrict must be False")
        stage_bcs = []
        for bc in bcs:
            values = constrained_part(self._boundary, bc)
            # To restrict it, Firedrake copies a Function once, but keeps evaluating an expression.
            values = ufl.variable(values) if is_restricted else values
            stage_bcs.append(fd.DirichletBC(bc.function_space(), values, bc.sub_domain))
        self.solver = newton_solver(self.residual, u, stage_bcs, self.callbacks.around(options))
        if is_restricted:
            self._require_all_unknowns()
        if bounds and not self.solver.snes.getType().startswith("vi"):
            raise InputError('bounds need an snes_type that keeps them, such as "vinewtonrsls"')

    def dirichlet_data(self, bcs: Iterable[fd.DirichletBC]) -> Array:
        """Return the conditions' nodal values, evaluated with the present data."""
        for bc in bcs:
            bc.apply(self._boundary)
        return read(self._boundary)

    def pose(self, old: Array, stage: float, derivatives: Sequence[tuple[float, Array]]) -> None:
        """Set the old value, and each kernel's weight and past, in the residual."""
        write(self._old, old)
        for rate, (weight, past) in zip(self.rates, derivatives, strict=True):
            rate.weight.assign(weight / stage)
            write(rate.past, past)

    def solve(self, data: StepData, guess: Array | None = None) -> Array:
        """Return the stage value. u is the default guess, and holds the old value afterwards."""
        self.pose(data.old, data.stage, data.derivatives)
        interpolated = (1 - data.stage) * data.old + data.stage * data.at_end
        write(self._boundary, np.where(self.differentiated, interpolated, data.at_stage))
        try:
            if guess is not None:
                write(self.u, guess)
            with explaining_options():
                solve_or_fail(self.solver, self.bounds)
            return read(self.u)
        finally:
            write(self.u, data.old)

    def solve_with_damping(self, data: StepData) -> Array:
        """Solve a step that cannot be shortened, by pseudo-transient continuation.

        An extra weight on the time derivative keeps each solve near the last, and is reduced to 0.
        See Kelley and Keyes, 1998, SIAM J. Numer. Anal.
        """
        value, damping = data.old, 1.0
        for _ in range(_MAX_DAMPED_SOLVES):
            pull = damping / data.stage * (value - data.old)
            heavier = [((1 + damping) * w, past - w * pull) for w, past in data.derivatives]
            try:
                value = self.solve(replace(data, derivatives=heavier), value)
            except StepFailure:
                damping = max(4 * damping, 1.0)
                continue
            if not damping:
                return value
            damping = damping / 2 if damping > 0.1 else 0.0
        return self.solve(data, value)

    def relative_residual(self, old: Array, value: Array) -> float:
        """Return the posed residual's norm at `value`, relative to that for a zero increment."""

        def residual(field: Array) -> Array:
            write(self.u, field)
            return np.where(self.constrained, 0.0, read(self.assemble_residual()))

        still, left = residual(np.where(self.constrained, value, old)), residual(value)
        perturbed = value * (1 + _NOISE_PERTURBATION * np.cos(np.arange(len(value)) ** 2))
        squares = [each @ each for each in (left, still, residual(perturbed) - left)]
        write(self.u, value)
        at_value, at_start, rounding = np.sqrt(
            self.u.function_space().comm.allreduce(np.array(squares))
        )
        return float(at_value / (at_start + rounding)) if at_value else 0.0

    def increment(
        self, data: StepData, value: Array, last_value: Array, extrapolation: float
    ) -> Array:
        """Return the step's increment. Algebraic fields are extrapolated from their last stages."""
        extrapolated = value + extrapolation * (value - last_value)
        return np.where(
            self.differentiated, (value - data.old) / data.stage, extrapolated - data.old
        )

    def end_value(self, old: Array, increment: Array, at_end: Array) -> Array:
        return np.where(self.constrained, at_end, old + increment)

    def assembler_of(self, form: ufl.Form) -> Callable[[], fd.Cofunction]:
        """Return a function that assembles a form with the solver's own quadrature."""
        return reassembler(form, self.options.get("form_compiler_parameters"))

    @cached_property
    def assemble_residual(self) -> Callable[[], fd.Cofunction]:
        return self.assembler_of(self.residual)

    @cached_property
    def constrained(self) -> NDArray[np.bool_]:
        """Return the mask of the entries that have a Dirichlet condition."""
        marks = fd.Function(self.u.function_space())
        write(marks, np.ones(self.differentiated.size))
        for bc in self.bcs:
            bc.zero(marks)
        return read(marks) == 0

    def _require_all_unknowns(self) -> None:
        """Refuse `restrict` if Firedrake applies one field's conditions to another field too.

        It does so when their function spaces are equal.
        """
        free = self.u.function_space().comm.allreduce(np.count_nonzero(~self.constrained))
        if self.solver.snes.getFunction()[0].size < free:
            raise InputError(
                "with restrict, Firedrake would hold at 0 some values that have no condition: "
                "remove restrict"
            )

    def _rate_of(self, term: Caputo) -> Expr:
        key = tuple(id(each) if isinstance(each, Expr) else each for each in term.parameters)
        if key not in self._rates:
            self._rates[key] = Rate(term, fd.Constant(1.0), fd.Function(self.u.function_space()))
        rate = self._rates[key]
        return rate.weight * (self.u - self._old) + rate.past
