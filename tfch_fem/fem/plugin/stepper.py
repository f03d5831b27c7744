"""Time stepping for a user's own form."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape, no_annotations, stop_annotating
from ufl.core.expr import Expr

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, StepFailure, require_positive
from tfch_fem.fem.algebra.newton import describe_newton
from tfch_fem.fem.algebra.petsc_calls import weakly
from tfch_fem.fem.domain.nodes import values_in
from tfch_fem.fem.plugin.caputo import caputo_terms, uniform_value
from tfch_fem.fem.plugin.fields import DifferentiatedFields, read, write
from tfch_fem.fem.plugin.output import FieldOutput
from tfch_fem.fem.plugin.stage import StageProblem, StepData, present_data
from tfch_fem.fem.plugin.storage import PointStorage
from tfch_fem.fem.plugin.taping import Taping
from tfch_fem.fem.plugin.trajectory import TapedStep, Trajectory
from tfch_fem.fem.switches import switches_of
from tfch_fem.fractional.history import History, HistoryKind
from tfch_fem.interrupts import uninterrupted
from tfch_fem.meshing.piece import Piece
from tfch_fem.scalars import Fixed
from tfch_fem.schemes.bdf import BDF
from tfch_fem.schemes.choice import SchemeName, make_scheme
from tfch_fem.schemes.l1plus import L1Plus
from tfch_fem.schemes.scheme import Norms, Scheme
from tfch_fem.solvers.forcing import Forcing
from tfch_fem.solvers.integrator import Attempt, TimeIntegrator
from tfch_fem.stepping.protocol import INSTANT, ErrorControl, Trial
from tfch_fem.stepping.retrying import SHORTEST_STEP
from tfch_fem.switches.terms import TIME

_SHORTENING = 64.0  # of dt^α. A single mode then counts as ringing if a step keeps some 85% of it.


@dataclass(frozen=True)
class _StepperTrial(Trial):
    attempt: Attempt
    onwards: float
    stage_value: Array
    boundary_values: Array


class FractionalStepper(TimeIntegrator):
    """Solves F = 0 for a form with `Caputo` terms, and advances `u` in place.

    The L1+ scheme averages each derivative over the step, and takes the rest at its midpoint. It
    would ring after a sudden load or rough data, so from then on BDF of order 2 takes its place.
    Under firedrake.adjoint, each accepted step is taped.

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
        bounds: two Functions that u stays between. L1+ would bound only its midpoint values, so
            BDF of order 2 takes its place.
        solver_parameters, options_prefix, nullspace, options: as for Firedrake's own
            `NonlinearVariationalProblem` and its solver. `J` and `Jp` may be `derivative`s of
            forms with `Caputo` terms.
    """

    may_jump = True

    @no_annotations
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
        bounds: Sequence[fd.Function] | None = None,
        **options: Any,
    ) -> None:
        terms, space = caputo_terms(F, u), u.function_space()
        conditions: list[Any] = [bcs] if hasattr(bcs, "function_space") else list(bcs or ())
        if not all(isinstance(bc, fd.DirichletBC) for bc in conditions):
            raise InputError("bcs must be DirichletBCs: put other conditions in the form")
        if t is not None and float(t) != 0:
            raise InputError(f"t must start at 0, where the memory begins, not at {float(t)}")
        self._u, self._clock, self._update, self._energy_form = u, t, update, energy
        initial, self._fixed = read(u), Fixed("stepper")
        if scale is not None:
            require_positive(scale=(scale := self._fixed.take("scale", scale)))
        self._fields = DifferentiatedFields(u, terms, scale)
        defaults = {"snes_type": "vinewtonrsls"} if bounds else {}
        options |= {
            "solver_parameters": defaults | dict(solver_parameters or {}),
            "options_prefix": options_prefix,
            "nullspace": nullspace,
        }
        self._problem = StageProblem(F, u, conditions, self._fields.mask, bounds, options)
        self._taping: Taping | None = None
        forcing = None
        if t is not None or update:
            data = [integral.integrand() for integral in F.integrals()]
            data += [term.order for term in terms]
            data += list(map(present_data, conditions))
            switches = switches_of(data, {} if t is None else {t: TIME})
            forcing = Forcing(weakly(self._data), switches, space.comm)
        # Any order below 1 keeps the rows that all of them need.
        has_memory = any(isinstance(term.order, Expr) or term.order < 1 for term in terms)
        past = History(0.5 if has_memory else 1.0, initial.size, history)
        super().__init__(space.comm, make_scheme(initial.size, scheme, max_order), past, forcing)
        self._chosen_scheme = scheme
        if bounds:
            self._scheme = self._scheme_for_a_jump()
        self._stage_value = initial
        self.energy_rate = None if energy is None else 0.0
        self._energy = self._present_energy()

    @property
    def u(self) -> fd.Function:
        """The unknown."""
        return self._u

    @property
    def history(self) -> list[fd.Function]:
        """Copies of the stored modes and jumps, which all orders share."""
        return [write(fd.Function(self.u.function_space()), row) for row in self._history.rows]

    @property
    def lowest_order(self) -> float:
        return self._orders[0]

    def energy(self) -> float:
        """Of the functional that was given, or nan."""
        return np.nan if self._energy_form is None else fd.assemble(self._energy_form)

    def attempt(self, dt: float, control: ErrorControl | None = None) -> Trial:
        if annotate_tape() and self._taping and self._taping.is_current:
            self._taping.require_unbroken(self.steps, self._watch.has_changed(self._values()))
        with stop_annotating():
            return super().attempt(dt, control)

    def accept(self, trial: Trial, time: float | None = None) -> None:
        if not annotate_tape():
            return super().accept(trial, time)
        assert isinstance(self._pending_of(trial).trial, _StepperTrial)
        with uninterrupted(self.comm):
            block = self._tape(trial)
            with stop_annotating():
                super().accept(trial, time)
            block.close()
            self._set_time(self.t)  # so that the tape knows the data that the user now sees

    def set_field(self, field: Any, *, remember: bool = True) -> None:
        if annotate_tape():
            raise InputError("set_field cannot be taped: assign to u before the first step")
        super().set_field(field, remember=remember)

    @no_annotations
    def stands_at_a_jump(self, end: float) -> bool:
        return super().stands_at_a_jump(end)

    def describe(self) -> str:
        return describe_newton(self._problem.solver.snes)

    @no_annotations
    def measures(self) -> dict[str, float]:
        return self._output.measures()

    @no_annotations
    def piece(self) -> Piece:
        return self._output.piece()

    def equation_record(self) -> dict[str, Any]:
        return {"alpha": self._orders, "model": None}

    @cached_property
    @no_annotations
    def storage(self) -> PointStorage:
        return PointStorage(self.u)

    @no_annotations
    def state(self) -> tuple[dict[str, Any], list[Array]]:
        self._honour_edits()
        scheme_numbers, jumps = self._scheme.state()
        numbers = {
            "orders": self._orders,
            "fields": self._fields.state(),
            "has_left_l1plus": self._scheme.name != self._chosen_scheme,
        }
        arrays = [
            read(self.u),
            self._stage_value,
            self._fields.initial,
            *jumps,
            *self._history.rows,
        ]
        stored = list(map(self.storage.at_points, arrays))
        return self._clock_state() | numbers | scheme_numbers, stored

    @no_annotations
    def restore(self, numbers: dict[str, Any], arrays: Iterator[Array]) -> None:
        self._set_time(numbers["t"])
        orders, saved = self._orders, numbers["orders"]
        if len(orders) != len(saved) or not np.allclose(orders, saved, rtol=1e-12, atol=0):
            self._set_time(self.t)
            raise InputError(
                f"its form has the orders {saved}, and this one {orders}: give the same"
            )
        arrays = map(self.storage.from_points, arrays)
        write(self.u, next(arrays))
        self._stage_value = next(arrays)
        self._fields.restore(numbers["fields"], next(arrays))
        if numbers["has_left_l1plus"]:
            self._scheme = self._scheme_for_a_jump()
        self._scheme.restore(numbers, arrays)
        self._history.restore(numbers["history"], arrays)
        self._restore_clock(numbers)
        self._energy = self._present_energy()
        self.energy_rate = None if self._energy_form is None else self.energy_rate or 0.0

    @cached_property
    def _output(self) -> FieldOutput:
        return FieldOutput(self.u)

    @property
    def _orders(self) -> list[float]:
        return sorted(rate.term.alpha for rate in self._problem.rates)

    @property
    def _highest_order(self) -> float:
        return self._orders[-1]

    @no_annotations
    def _present_energy(self) -> float:
        return float(self.energy())

    def _values(self) -> Array:
        return read(self.u)

    def _values_of(self, field: Any) -> Array:
        return values_in(self.u.function_space(), field)

    def _replace(self, values: Array, remember: bool) -> None:
        if not all(self.comm.allgather(bool(np.isfinite(values).all()))):
            raise InputError("the new field must be finite at every node")
        write(self.u, values)
        self._stage_value = self._stage_value + values - self._watch.kept
        self._energy = self._present_energy()
        if not self.steps:
            self._fields.start_from(values)

    def _tape(self, trial: Any) -> Any:
        if not (self._taping and self._taping.is_current):
            start = Trajectory(self._history, self._scheme.recent, self._stage_value)
            self._taping = Taping(self._problem, start, self.steps)
        attempt = trial.attempt
        step = TapedStep(
            attempt.scheme.formula(trial.dt), trial.onwards, trial.stage_value, trial.jump
        )
        times = dict.fromkeys([attempt.end_time, attempt.stage_time])
        set_times = [partial(self._set_time, time) for time in times]
        return self._taping.add(step, set_times)

    def _prepare(self, control: ErrorControl | None) -> None:
        self._fixed.require_unchanged()
        if control and self._fields.needs_foresight:
            self._foresee(control.end)

    def _solve(self, attempt: Attempt) -> Trial:
        problem, scheme, dt = self._problem, attempt.scheme, attempt.dt
        try:
            at_stage = at_end = self._dirichlet_data(attempt.end_time)
            if attempt.stage_time != attempt.end_time:
                at_stage = self._dirichlet_data(attempt.stage_time)
            pasts = (self._history.for_order(rate.term.alpha) for rate in problem.rates)
            derivatives = [scheme.derivative(past, dt) for past in pasts]
            data = StepData(read(self.u), scheme.stage, derivatives, at_stage, at_end)
            value = problem.solve(data)
        finally:
            self._set_time(self.t)
        onwards = dt / (dt + self.dt) if self.steps and scheme.stage < 1 else 0.0
        jump, snes = problem.jump(data, value, self._stage_value, onwards), problem.solver.snes
        effort = snes.getIterationNumber(), snes.getLinearSolveIterations()
        return _StepperTrial(dt, jump, *effort, attempt, onwards, value, at_end)

    def _take(self, trial: Trial) -> None:
        assert isinstance(trial, _StepperTrial)
        write(self.u, self._problem.end_value(read(self.u), trial.jump, trial.boundary_values))
        self._stage_value = trial.stage_value
        self._set_time(self.t)
        if self._energy_form is not None:
            previous, self._energy = self._energy, self._present_energy()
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
        problem = self._problem
        try:
            boundary_values = self._dirichlet_data(time)[problem.constrained]
            orders = np.array([uniform_value(rate.term.order) for rate in problem.rates])
            return [read(problem.assemble_residual()), boundary_values, orders]
        finally:
            self._set_time(self.t)

    def _set_time(self, time: float) -> None:
        if self._clock is not None:
            self._clock.assign(time)
        if self._update:
            self._update(time)

    def _dirichlet_data(self, time: float) -> Array:
        self._set_time(time)
        return self._problem.dirichlet_data(self._problem.bcs)
