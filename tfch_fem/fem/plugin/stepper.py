"""`FractionalStepper`, the time stepper for a user's own UFL form with Caputo derivatives."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape, stop_annotating

from tfch_fem.errors import InputError
from tfch_fem.fem.domain.doubles import require_doubles
from tfch_fem.fem.domain.nodes import function_of
from tfch_fem.fem.nonlinear.newton import describe_newton
from tfch_fem.fem.plugin.caputo import Caputo, caputo_terms, may_be_a_control, temperings_of
from tfch_fem.fem.plugin.consistent_start import ConsistentStart
from tfch_fem.fem.plugin.fields import DifferentiatedFields
from tfch_fem.fem.plugin.form_problem import FormProblem
from tfch_fem.fem.plugin.growth import LinearisedForm
from tfch_fem.fem.plugin.output import FieldOutput
from tfch_fem.fem.plugin.parts import FormScales, FormSupplyLimiter, RestartIfRinging
from tfch_fem.fem.plugin.point_checkpoint import PointStorage
from tfch_fem.fem.plugin.recording import TapeRecording
from tfch_fem.fem.plugin.stage import StageProblem
from tfch_fem.mesh.piece import Piece
from tfch_fem.model.formulas.parameters import Parameters
from tfch_fem.model.rules import Scope
from tfch_fem.time.fractional.history import History, HistoryKind
from tfch_fem.time.integration.parts import Part
from tfch_fem.time.limiters.disturbance import DisturbanceLimiter
from tfch_fem.time.limiters.pulses import PulseLimiter
from tfch_fem.time.monitors.fixed_grids import PulseMonitor
from tfch_fem.time.schemes.choice import SchemeName, make_scheme
from tfch_fem.time.solvers.columns import Evaluator
from tfch_fem.time.solvers.interface import Solver
from tfch_fem.time.stages.sudden_data import RestartAtJumps


class FractionalStepper(Solver):
    """A time stepper that solves F = 0 for a form with `Caputo` terms, and advances `u` in place.

    The L1+ scheme averages each derivative over the step, and takes the rest at its midpoint. It
    would ring after a sudden load or rough data, so from then on BDF of order 2 takes its place.
    Under firedrake.adjoint, each accepted step is taped.

    Args:
        F: This is a residual form in `u`, with `Caputo` terms and one test function.
        u: The unknown holds the initial value. For a field under no derivative that is only a
            guess, which is replaced by the solution at t = 0.
        bcs: These are the Dirichlet conditions.
        t: F and the boundary data use this Constant for the time. It must start at 0.
        update: This function sets whatever depends on the time. It may be called with any time up
            to the end, in any order.
        energy: `EnergySteps` uses this functional of u.
        scale: `AdaptiveSteps` measures errors against each field's size, or this if it is larger.
            The default is 1e-3 of the field's initial variation, or of its expected change.
        scheme: The time scheme is "l1plus" or "bdf".
        max_order: The highest order of "bdf" is from 1 to 5.
        history: "fast" has a constant cost, "direct" keeps every increment, and "auto" is "fast".
        bounds: u stays between these two Functions. L1+ would bound only its midpoint values, so
            BDF of order 2 takes its place.
        solver_parameters, options_prefix, nullspace, options: These are as for Firedrake's own
            `NonlinearVariationalProblem` and its solver. `J` and `Jp` may be `derivative`s of
            forms with `Caputo` terms.
    """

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
        terms = caputo_terms(F, u)
        conditions: list[Any] = [bcs] if hasattr(bcs, "function_space") else list(bcs or ())
        if not all(isinstance(bc, fd.DirichletBC) for bc in conditions):
            raise InputError("bcs must be DirichletBCs: put other conditions in the form")
        if t is not None and float(t) != 0:
            raise InputError(f"t must start at 0, where the memory begins, not at {float(t)}")
        require_doubles("the mesh", [mesh.coordinates for mesh in F.ufl_domains()])
        require_doubles("bounds", bounds or ())
        for name, form in (options | {"energy": energy}).items():
            require_doubles(name, [form])
        defaults = {"snes_type": "vinewtonrsls"} if bounds else {}
        options |= {
            "solver_parameters": defaults | dict(solver_parameters or {}),
            "options_prefix": options_prefix,
            "nullspace": nullspace,
        }
        with stop_annotating():
            fields = DifferentiatedFields(u, terms, scale)
            stage = StageProblem(F, u, conditions, fields.mask, bounds, options)
            self._problem = problem = FormProblem(stage, fields, t, update, energy)
        past = History(problem.kernels, fields.mask.size, _history_kind(terms, history))
        past.expect(temperings_of(terms))
        chosen = make_scheme(past.size, scheme, max_order)
        self._start = ConsistentStart(problem)
        parts: list[Part] = [self._start, TapeRecording(problem), FormScales(problem)]
        parts += [RestartAtJumps(problem), RestartIfRinging(problem), PulseMonitor(problem)]
        parts += [PulseLimiter(problem), DisturbanceLimiter(problem, LinearisedForm(problem))]
        parts += [FormSupplyLimiter(problem)] if problem.forcing else []
        super().__init__(problem, chosen.damped() if bounds else chosen, past, parts)
        self._start.enforce(self.integrator, may_update=False)  # update may need this stepper

    @property
    def u(self) -> fd.Function:
        """The unknown."""
        return self._problem.u

    @property
    def history(self) -> list[fd.Function]:
        """Copies of the history's stored modes and increments, which all kernels share."""
        return [function_of(self.u.function_space(), row) for row in self.integrator.history.rows]

    def energy(self) -> float:
        """Return the value of the `energy` functional, or nan if none was given."""
        if (form := self._problem.energy_form) is None:
            return np.nan
        with self._start.shown(self.integrator) as is_temporary:
            if not is_temporary:
                return fd.assemble(form)
            with stop_annotating():
                energy = fd.assemble(form)
        taped = fd.assemble(form)
        return taped + (energy - float(taped))

    def set_field(self, field: Any, *, remember: bool | None = None) -> None:
        if annotate_tape():
            raise InputError("set_field cannot be taped: assign to u before the first step")
        super().set_field(field, remember=remember)

    def set_columns(self, columns: Mapping[str, Any], parameters: Parameters | None = None) -> None:
        with stop_annotating():
            super().set_columns(columns, parameters)

    def describe(self) -> str:
        return describe_newton(self._problem.stage.solver.snes)

    def measures(self) -> dict[str, float]:
        with self._start.shown(self.integrator), stop_annotating():
            return self._output.measures() | self._own.now(self, self._evaluator)

    def piece(self) -> Piece:
        with self._start.shown(self.integrator), stop_annotating():
            return self._output.piece()

    def equation_record(self) -> dict[str, Any]:
        return {"alpha": [each.record for each in self._problem.kernels], "model": None}

    @cached_property
    def storage(self) -> PointStorage:
        return PointStorage(self.u)

    def _scope(self, parameters: Parameters | None) -> Scope:
        return Scope(list(self._output.components), [], parameters or Parameters(None, {}), {})

    def _evaluator(self) -> Evaluator:
        return self._output.evaluator()

    @cached_property
    def _output(self) -> FieldOutput:
        return FieldOutput(self.u)


def _history_kind(terms: list[Caputo], given: HistoryKind) -> HistoryKind:
    """Return the kind of history. A gradient by a tempering needs the increments themselves."""
    if not any(may_be_a_control(term.parameters[-1]) for term in terms):
        return given
    if given == "fast":
        raise InputError(
            'a tempering that holds a Function needs history="direct": leave history out, or give '
            "the tempering as a number or a Constant"
        )
    return "direct" if given == "auto" else given
