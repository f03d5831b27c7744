"""Time stepping for a user's own form."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, StepFailure, require_positive
from tfch_fem.fem.algebra.newton import solve_or_fail
from tfch_fem.fem.algebra.operators import reassembler
from tfch_fem.fem.algebra.petsc_calls import explaining_options, weakly
from tfch_fem.fem.plugin.caputo import caputo_terms
from tfch_fem.fem.plugin.fields import DifferentiatedFields, read, write
from tfch_fem.fem.switches import time_switches
from tfch_fem.fractional.history import History, HistoryKind
from tfch_fem.schemes.bdf import BDF
from tfch_fem.schemes.choice import SchemeName, make_scheme
from tfch_fem.schemes.l1plus import L1Plus
from tfch_fem.schemes.scheme import Norms, Scheme
from tfch_fem.solvers.forcing import Forcing
from tfch_fem.solvers.integrator import Attempt, TimeIntegrator
from tfch_fem.stepping.protocol import INSTANT, ErrorControl, Trial
from tfch_fem.stepping.retrying import SHORTEST_STEP

_SHORTENING = 64.0  # of dt^α. A single mode then counts as ringing if a step keeps some 85% of it.


@dataclass(frozen=True)
class _StepperTrial(Trial):
    stage_value: Array
    boundary_values: Array


class FractionalStepper(TimeIntegrator):
    """Solves F = 0 for a form with `Caputo` terms, and advances `u` in place.

    The L1+ scheme averages each derivative over the step, and takes the rest at its midpoint. It
    would ring after a sudden load or rough data, so from then on BDF of order 2 takes its place.

    Args:
        F: a residual form in `u`, with `Caputo` terms and one test function.
        u: the unknown, which holds the initial value.
        bcs: Dirichlet conditions.
        t: a Constant, now 0, that F and the boundary data use for the time.
        update: called with a time, to set whatever else depends on it.
        energy: a functional of u, for `EnergySteps`.
        scale: `AdaptiveSteps` measures errors against each field's size, or this if it is larger.
            The default is 1e-3 of the field's initial variation, or of its expected change.
        scheme: "l1plus" or "bdf".
        max_order: for "bdf", from 1 to 5.
        history: "fast" has a constant cost, "direct" keeps every jump, and "auto" is "fast".
        solver_parameters, options_prefix, nullspace: as for Firedrake's own solver.
    """

    may_jump = True

    def __init__(
        self,
        F: ufl.Form,
        u: fd.Function,
        bcs: fd.DirichletBC | Iterable[fd.DirichletBC] | None = None,
        *,
        t: fd.Constant | None = None,
        update: Callable[[float], None] | None = None,
        energy: ufl.Form | None = None,
        scale: float | None = None,
        scheme: SchemeName = "l1plus",
        max_order: int | None = None,
        history: HistoryKind = "auto",
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: Any = None,
    ) -> None:
        terms, space = caputo_terms(F, u), u.function_space()
        self._bcs: list[fd.DirichletBC] = (
            [bcs] if hasattr(bcs, "function_space") else list(bcs or ())
        )
        if not all(isinstance(bc, fd.DirichletBC) for bc in self._bcs):
            raise InputError("bcs must be DirichletBCs: put other conditions in the form")
        if t is not None and float(t) != 0:
            raise InputError(f"t must start at 0, where the memory begins, not at {float(t)}")
        self.u, self._clock, self._update, self._energy_form = u, t, update, energy
        initial, orders = read(u), sorted({term.alpha for term in terms})
        if scale is not None:
            require_positive(scale=scale)

        # SNES solves for the value at the scheme's stage, in u itself.
        self._old, self._boundary_values = fd.Function(space), fd.Function(space)
        self._weights = {alpha: fd.Constant(1.0) for alpha in orders}
        self._memories = {alpha: fd.Function(space) for alpha in orders}
        rates = {a: self._weights[a] * (u - self._old) + self._memories[a] for a in orders}
        self._residual = ufl.replace(F, {term: term.along(u, rates[term.alpha]) for term in terms})
        stage_bcs = [
            fd.DirichletBC(
                bc.function_space(), _constrained_part(self._boundary_values, bc), bc.sub_domain
            )
            for bc in self._bcs
        ]
        with explaining_options():
            self._solver = fd.NonlinearVariationalSolver(
                fd.NonlinearVariationalProblem(self._residual, u, bcs=stage_bcs),
                solver_parameters=dict(solver_parameters or {}),
                options_prefix=options_prefix,
                nullspace=nullspace,
            )
        forcing = None
        if t is not None or update:
            data = [integral.integrand() for integral in F.integrals()]
            switches = time_switches([*data, *(bc._original_arg for bc in self._bcs)], t)
            forcing = Forcing(weakly(self._data), switches, space.comm)
        histories = [History(alpha, initial.size, history) for alpha in orders]
        super().__init__(
            space.comm, make_scheme(initial.size, scheme, max_order), histories, forcing
        )
        self._fields = DifferentiatedFields(u, terms, scale)
        self._stage_value = initial
        self.energy_rate = None if energy is None else 0.0
        self._energy = 0.0 if energy is None else fd.assemble(energy)

    @property
    def history(self) -> list[fd.Function]:
        """Copies of the stored modes and jumps, for each order from the lowest."""
        rows = [row for history in self._histories for row in history.rows]
        return [write(fd.Function(self.u.function_space()), row) for row in rows]

    def _prepare(self, control: ErrorControl | None) -> None:
        if control and self._fields.needs_foresight:
            self._foresee(control.end)

    def _solve(self, attempt: Attempt) -> Trial:
        dt, stage = attempt.dt, attempt.scheme.stage
        old, differentiated = read(self.u), self._fields.mask
        write(self._old, old)
        for history in self._histories:
            weight, past = attempt.scheme.derivative(history, dt)
            self._weights[history.alpha].assign(weight / stage)
            write(self._memories[history.alpha], past)
        try:
            at_stage = at_end = self._dirichlet_data(attempt.end_time)
            if attempt.stage_time != attempt.end_time:
                at_stage = self._dirichlet_data(attempt.stage_time)
            on_the_way = (1 - stage) * old + stage * at_end
            write(self._boundary_values, np.where(differentiated, on_the_way, at_stage))
            with explaining_options():
                solve_or_fail(self._solver)
            value = read(self.u)
        finally:
            write(self.u, old)
            self._set_time(self.t)
        onwards = dt / (dt + self.dt) if self.steps and stage < 1 else 0.0
        extrapolated = value + onwards * (value - self._stage_value)
        jump = np.where(differentiated, (value - old) / stage, extrapolated - old)
        snes = self._solver.snes
        effort = snes.getIterationNumber(), snes.getLinearSolveIterations()
        return _StepperTrial(dt, jump, *effort, value, at_end)

    def _take(self, trial: Trial) -> None:
        assert isinstance(trial, _StepperTrial)
        values = read(self.u) + trial.jump
        values[self._constrained] = trial.boundary_values[self._constrained]
        write(self.u, values)
        self._stage_value = trial.stage_value
        self._set_time(self.t)
        if self._energy_form is not None:
            previous, self._energy = self._energy, fd.assemble(self._energy_form)
            self.energy_rate = (self._energy - previous) / trial.dt

    def _relative_norms(self, trial: Trial) -> Norms:
        sizes = self._fields.size(read(self.u) + trial.jump)
        return lambda rows: np.max(self._fields.rms(rows) / sizes, axis=-1)

    def _scheme_for_a_jump(self) -> Scheme:
        """The midpoint rule would ring ever after. Order 2 is the highest that is A-stable."""
        if isinstance(self._scheme, L1Plus):
            return BDF(self._scheme.recent.size, max_order=2)
        return self._scheme.restarted()

    def _is_sudden(self, trial: Trial, attempt: Attempt) -> bool:
        if super()._is_sudden(trial, attempt):
            return True
        return not attempt.tolerance and isinstance(self._scheme, L1Plus) and self._rings(trial)

    def _rings(self, trial: Trial) -> bool:
        """Whether a visible part of u moves as far in a much shorter step, as a stiff mode does."""
        fields, scheme, old = self._fields, self._scheme, read(self.u)
        if not fields.is_visible(scheme.miss(trial.dt, trial.jump), old, old + trial.jump):
            return False

        def short_jump(shortening: float) -> Array:
            dt = max(trial.dt * shortening ** (-1 / self.lowest_order), SHORTEST_STEP)
            time = self.t + max(dt, INSTANT / 10 * self.t)
            return self._solve(Attempt(scheme, dt, time, time)).jump

        try:
            # What the step resolves is proportional to dt^α, and cancels.
            stiff = 2 * short_jump(2 * _SHORTENING) - short_jump(_SHORTENING)
        except StepFailure:
            return False
        return fields.is_visible(stiff / 2, old, old + trial.jump)

    def _foresee(self, end: float) -> None:
        times = [end]
        if self._forcing:
            times += self._forcing.furthest_times(end)
        scheme = BDF(self._scheme.recent.size, max_order=1)
        for time in dict.fromkeys(times):
            for dt in (end, end / 100):
                with suppress(StepFailure):
                    self._fields.foresee(self._solve(Attempt(scheme, dt, time, time)).jump)
                    break
        self._fields.needs_foresight = False

    def _data(self, time: float) -> list[Array]:
        try:
            boundary_values = self._dirichlet_data(time)[self._constrained]
            return [read(self._assemble_residual()), boundary_values]
        finally:
            self._set_time(self.t)

    @cached_property
    def _assemble_residual(self) -> Callable[[], fd.Cofunction]:
        return reassembler(self._residual)

    @cached_property
    def _constrained(self) -> NDArray[np.bool_]:
        marks = fd.Function(self.u.function_space())
        write(marks, np.ones_like(self._stage_value))
        for bc in self._bcs:
            bc.zero(marks)
        return read(marks) == 0

    def _set_time(self, time: float) -> None:
        if self._clock is not None:
            self._clock.assign(time)
        if self._update:
            self._update(time)

    def _dirichlet_data(self, time: float) -> Array:
        self._set_time(time)
        for bc in self._bcs:
            bc.apply(self._boundary_values)
        return read(self._boundary_values)


def _constrained_part(function: fd.Function, bc: fd.DirichletBC) -> fd.Function:
    return reduce(fd.Function.sub, bc._indices, function)
