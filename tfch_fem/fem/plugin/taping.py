"""A stepper's blocks on the tape of firedrake.adjoint, one for each accepted step.

Besides u, each block passes the next a link, which stands for the history. The link's saved value
is the list of the `TapedStep`s of the block's substeps, and its adjoint value is the history's
adjoint. A replay keeps the taped steps, except those that replay_grid.py divides.

A name such as `by_new` means the derivative of the functional with respect to `new`.
"""

from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, Block, get_working_tape, no_annotations
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.core.expr import Expr

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fem.domain.nodes import read, write
from tfch_fem.fem.internals import has_checkpoint_schedule, present_data
from tfch_fem.fem.plugin.adjoint import AdjointMemory, AdjointStage, real_cofunction
from tfch_fem.fem.plugin.caputo import uniform_value
from tfch_fem.fem.plugin.form_problem import FormProblem
from tfch_fem.fem.plugin.inputs import Dependencies, Inputs, loaded, note_values, terminals_of
from tfch_fem.fem.plugin.rehearsal import Rehearsal, blocks_after
from tfch_fem.fem.plugin.replay import ReplayRun, SolvedSubstep, Substep
from tfch_fem.fem.plugin.replay_grid import ReplayGrid
from tfch_fem.fem.plugin.step_inputs import StepInputs, Timing
from tfch_fem.fem.plugin.trajectory import TapedStep, Trajectory
from tfch_fem.notices import GivenNotices

# A replay at the taped values must repeat a step to this fraction of its increment, unless the
# solver's own tolerance is looser. Data that escaped the tape usually change a step far more.
_REPEAT_RTOL = 1e-4
# This fraction of u is allowed besides, since a step at rest has no increment to compare with.
_REPEAT_FLOOR = 1e-8
# The adjoint assumes that each step was solved. A larger relative residual draws a warning.
_MAX_RELATIVE_RESIDUAL = 1e-2


class Taping:
    """The blocks of a stepper's consecutive steps on one tape, and the state that they share."""

    def __init__(self, form: FormProblem, trajectory: Trajectory, first_step: int) -> None:
        self._tape = tape = get_working_tape()
        self._form, problem = form, form.stage
        if problem.bounds:
            raise InputError("a stepper with bounds cannot be taped: use a penalty in their place")
        if has_checkpoint_schedule(tape):
            raise InputError("a stepper cannot be taped with a checkpointing schedule: remove that")
        self.problem, self.trajectory, self._first_step = problem, trajectory, first_step
        self.comm = problem.u.function_space().comm
        self.grid = ReplayGrid(form, trajectory)
        self._blocks: list[_StepBlock] = []
        self._last_place = 0
        self._copies: dict[tuple[int, int], fd.DirichletBC] = {}
        self.rehearsal = Rehearsal(tape, self.comm)
        self._notices, self._has_tolerance = GivenNotices(self.comm), False

    @property
    def is_current(self) -> bool:
        """Return whether the steps are on the working tape, and it has not been cleared."""
        blocks, last = self._tape.get_blocks(), self._blocks[-1:]
        return self._tape is get_working_tape() and all(
            (self._last_place < len(blocks) and blocks[self._last_place] is block)
            or block in blocks
            for block in last
        )

    def require_consecutive(self, steps: int) -> None:
        """Raise InputError if a step was taken, or u was changed, since the last taped step."""
        if steps != self._first_step + len(self._blocks):
            raise InputError(
                "some of the stepper's steps were not taped: tape all, or clear the tape"
            )
        self.require_unedited(was_written=False)

    def require_unedited(self, was_written: bool) -> None:
        """Raise InputError if u has changed since the last taped step.

        The tape shows an assignment to u. Only the caller knows if its data were written directly.
        """
        last = self._blocks[-1:]
        if last and (was_written or last[0].new is not self.problem.u.block_variable):
            raise InputError(
                "u cannot be changed between two taped steps: add a source to the form"
            )

    def add(self, step: TapedStep, timing: Timing) -> None:
        """Add a step's block, while u still holds the old value.

        The data are set to the step's end and then to its stage, so that `update` is taped at both.
        """
        block = _StepBlock(self, len(self._blocks))
        dependencies = Dependencies(block, self.comm)
        block.inputs = inputs = StepInputs(self._form, timing, *dependencies.add([self.problem.u]))
        block.add_dependency(self.problem.u.function_space().mesh().unique())
        if self._blocks:
            block.link = self._blocks[-1].get_outputs()[1]
            block.add_dependency(block.link.output)
        for time in dict.fromkeys([timing.end_time, timing.stage_time]):
            start = len(self._tape.get_blocks())
            self._form.set_time(time)
            _refuse_moving_constants(updating := self._tape.get_blocks()[start:])
            inputs.note_update(updating)
            bcs = self._present_conditions()
            inputs.boundaries.append((bcs, dependencies.add(terminals_of(map(present_data, bcs)))))
        inputs.data = dependencies.add(self.problem.data)
        trajectory = self.trajectory_before(block.index)
        step = replace(step, derivatives=trajectory.derivatives(step.formula))
        block.taped = trajectory.append(step)
        block.follows_a_replay = dependencies.follows_a_replay
        self.grid.append(inputs, len(step.formula.profile))
        self._blocks.append(block)
        self._has_tolerance |= bool(timing.tolerance)
        self._last_place = self._tape.add_block(block)

    def close_the_step(self) -> None:
        """Give the last block its outputs, now that u holds the new value."""
        self._blocks[-1].close()

    def trajectory_before(self, index: int) -> Trajectory:
        """Return the history before a step, from the earlier steps as the tape now holds them."""
        if self.trajectory.last is not (self._blocks[index - 1].steps[-1] if index else None):
            self.trajectory.retrace(step for block in self._blocks[:index] for step in block.steps)
        return self.trajectory

    def resolve_tangents(self) -> bool:
        """Divide steps until they resolve the controls' tangents. Return whether any was."""
        if not self._has_tolerance:
            return False
        blocks = self._tape.get_blocks()
        used = (each for block in blocks for each in block.get_dependencies())
        varying = {each for each in used if each.is_control or each.is_control_dependent}
        for block in blocks_after(varying, blocks):
            varying.update(block.get_outputs())
        given = [self._blocks[0].inputs.old, *(v for b in self._blocks for v in b.inputs.given)]
        objects = {id(each.output): each.output for each in given if each in varying}
        return self.grid.resolve_tangents(f for f in objects.values() if isinstance(f, fd.Function))

    def sweep_again_down_to(self, step: "_StepBlock", markings: bool) -> None:
        """Replay the tape after steps were divided, and redo the backward sweep to `step`."""
        blocks = self._tape.get_blocks()
        for block in blocks_after(
            {self._blocks[0].inputs.old}, blocks[blocks.index(self._blocks[0]) :]
        ):
            block.reset()
            block.replay() if isinstance(block, _StepBlock) else block.recompute()
        later = blocks[blocks.index(step) + 1 :]
        swept = [b for b in later if any(each.adj_value is not None for each in b.get_outputs())]
        for variable in (each for block in swept for each in block.get_dependencies()):
            variable.adj_value = None
        for block in reversed(swept):
            block.evaluate_adj(markings=markings)

    @cached_property
    def adjoint(self) -> AdjointStage:
        return AdjointStage(self.problem)

    def require_same(self, index: int, taped: TapedStep, value: Array) -> None:
        """Raise InputError unless a replay at the taped values repeats a step's stage value."""
        own = np.abs([value - taped.value, taped.increment, taped.value]).max(axis=1, initial=0.0)
        error, increment, size = np.max(self.comm.allgather(own), axis=0)
        rtol = max(_REPEAT_RTOL, 10 * self.problem.solver.snes.rtol)
        if not error <= rtol * increment + _REPEAT_FLOOR * size:
            raise InputError(
                f"a replay does not repeat step {self._first_step + index + 1}: it misses u by "
                f"{error:.2g}, where the step changed it by {increment:.2g}. Change whatever the "
                "form's data are made from only by operations that Firedrake tapes, such as assign"
            )

    def warn_if_unsolved(self, index: int, old: Array, step: TapedStep) -> None:
        """Warn once if a taped step has a large residual. It must be the step that is posed."""
        if (
            "inexact-gradient" not in self._notices
            and (fraction := self.problem.relative_residual(old, step.value))
            > _MAX_RELATIVE_RESIDUAL
        ):
            self._notices.notify_once(
                "inexact-gradient",
                f"the solver left {fraction:.0%} of the residual of taped step {index + 1}. The "
                "gradient assumes that each step is solved, so it is inexact: iterate further",
            )

    @no_annotations
    def _present_conditions(self) -> list[fd.DirichletBC]:
        """Return copies of the Dirichlet conditions, which keep their present data expressions."""
        copies = []
        for bc in self.problem.bcs:
            data = present_data(bc)
            if (key := (id(bc), id(data))) not in self._copies:
                self._copies[key] = fd.DirichletBC(bc.function_space(), data, bc.sub_domain)
            copies.append(self._copies[key])
        return copies


class _StepBlock(Block):
    """The pyadjoint block of one step. Its outputs are the new u and the link to the next step."""

    def __init__(self, taping: Taping, index: int) -> None:
        super().__init__()
        self._taping, self.index = taping, index
        self.inputs: StepInputs
        self.link: BlockVariable | None = None
        self.taped: TapedStep
        self.follows_a_replay = False
        """Whether the blocks before it held a replay's values when it was taped."""

    def __str__(self) -> str:
        return "FractionalStepper step"

    @property
    def new(self) -> BlockVariable:
        return self.get_outputs()[0]

    @property
    def steps(self) -> list[TapedStep]:
        return self.get_outputs()[1].checkpoint

    def close(self) -> None:
        self.add_output(self._taping.problem.u.create_block_variable())
        self.add_output(AdjFloat(0.0).create_block_variable())
        self.new.save_output()
        self.get_outputs()[1].checkpoint = [self.taped]
        note_values(self.new)
        self._taping.rehearsal.note_blocks_up_to(self)

    @no_annotations
    def recompute(self, markings: bool = False) -> None:
        self._taping.rehearsal.run_once(only_marked=False)
        if not (self.index or Rehearsal.running):
            self._taping.resolve_tangents()
        self.replay()

    def replay(self) -> None:
        taping, problem = self._taping, self._taping.problem
        old = read(self.inputs.old.saved_output)
        run = ReplayRun(problem, taping.trajectory_before(self.index), old)
        if Rehearsal.running:
            solved = run.solve(self.inputs, whole := Substep(len(self.taped.formula.profile)))
            if taping.rehearsal.is_running:
                taping.require_same(self.index, self.taped, solved.step.value)
                # The taped values go on, so that rounding errors cannot grow from step to step.
                step = replace(solved.step, value=self.taped.value, increment=self.taped.increment)
                solved = SolvedSubstep(step, problem.end_value(old, step.increment, solved.new))
            steps = [run.take(solved, whole)]
        else:
            steps = taping.grid.replay(self.index, run)
        self.get_outputs()[1].checkpoint = steps
        self.new.checkpoint = write(fd.Function(problem.u.function_space()), run.u)

    @no_annotations
    def evaluate_adj(self, markings: bool = False) -> None:
        by_new, memory = (output.adj_value for output in self.get_outputs())
        wanted = [v for v in self.get_dependencies() if v.is_control_dependent or not markings]
        if (by_new is None and memory is None) or not wanted:
            return
        if markings:
            _refuse_unfit_controls(wanted)
        self._require_a_gradient(markings)
        if memory is None and self._taping.resolve_tangents():
            self._taping.sweep_again_down_to(self, markings)
            by_new = self.new.adj_value
        wanted = [variable for variable in wanted if isinstance(variable.output, fd.Function)]
        space = self._taping.problem.u.function_space()
        memory = memory or AdjointMemory.after(self.steps[-1])
        by_u = np.zeros_like(self.taped.increment) if by_new is None else read(by_new)
        for step in reversed(self.steps):
            by_u = self._undo(step, by_u, memory, wanted, markings)
        self.inputs.old.add_adj_output(write(fd.Cofunction(space.dual()), by_u))
        if self.link:
            self.link.adj_value = memory

    def _undo(
        self, step: TapedStep, by_new: Array, memory: AdjointMemory, wanted: Inputs, markings: bool
    ) -> Array:
        """Add a substep's part of the `wanted` gradients, and return the adjoint of its old u."""
        problem, adjoint, inputs = self._taping.problem, self._taping.adjoint, self.inputs
        at_stage = loaded([inputs.old, *inputs.data])
        with inputs.retaped_at(step.times[0], markings) if step.times else at_stage:
            old = read(problem.u) if step.old is None else step.old
            by = adjoint.undo(step, old, by_new, memory)
            if step is self.taped:
                self._taping.warn_if_unsolved(self.index, old, step)
            for variable in (each for each in inputs.data if each in wanted):
                target = inputs.present(variable) if step.times else variable
                if (gradient := adjoint.gradient(variable.output)) is not None:
                    target.add_adj_output(gradient.copy(deepcopy=True))
                self._add_through_kernels(target, by.parameters)
        has_two = len(inputs.boundaries) > 1
        by_data = [by.at_end, by.at_stage] if has_two else [by.at_end + by.at_stage]
        for place, (taped_bcs, on_boundary) in enumerate(inputs.boundaries):
            if variables := {id(each.output): each for each in on_boundary if each in wanted}:
                time = step.times[1 - place] if step.times else None
                data = loaded(on_boundary) if time is None else inputs.retaped_at(time, markings)
                with data as bcs:
                    controls = [variable.output for variable in variables.values()]
                    found = adjoint.boundary_gradients(bcs or taped_bcs, by_data[place], controls)
                    for control, gradient in found:
                        variable = variables[id(control)]
                        target = inputs.present(variable) if step.times else variable
                        target.add_adj_output(gradient)
        return by.old

    def evaluate_tlm(self, markings: bool = False) -> None:
        if any(variable.tlm_value is not None for variable in self.get_dependencies()):
            _refuse_other_derivatives()

    def evaluate_hessian(self, markings: bool = False) -> None:
        if any(variable.hessian_value is not None for variable in self.get_outputs()):
            _refuse_other_derivatives()

    def _require_a_gradient(self, markings: bool) -> None:
        taping = self._taping
        for name in sorted(set().union(*taping.comm.allgather(taping.problem.callbacks.culprits))):
            raise InputError(
                f"{name} changes the equation, and a gradient cannot follow that: write that part "
                "in the form"
            )
        if self.follows_a_replay and self.steps[0] is self.taped:
            raise InputError(
                "steps were taped after a replay at other values, so the tape holds both: call the "
                "functional at the values that you want, and then its derivative"
            )
        taping.rehearsal.run_once(only_marked=markings)

    def _add_through_kernels(self, variable: BlockVariable, by_parameters: list[float]) -> None:
        """Add the part of a control's gradient that comes from the kernels' parameters."""
        control = variable.output
        for each, by_each in zip(self._taping.problem.parameters, by_parameters, strict=True):
            if isinstance(each, Expr) and any(c is control for c in extract_coefficients(each)):
                slope = expand_derivatives(ufl.derivative(each, control, fd.Constant(1.0)))
                variable.add_adj_output(real_cofunction(control, by_each * uniform_value(slope)))


def _refuse_moving_constants(blocks: list[Block]) -> None:
    """Refuse an interpolation or solve with a changing Constant, which cannot be replayed."""
    moving = {id(each.output) for block in blocks for each in block.get_outputs()}
    forms = (getattr(block, name, None) for block in blocks for name in ("form", "lhs", "rhs"))
    for form in (each for each in forms if isinstance(each, ufl.BaseForm)):
        if any(id(constant) in moving for constant in extract_type(form, fd.Constant)):
            raise InputError(
                "update interpolates or solves with a Constant that changes, such as t, which a "
                'tape cannot replay: make it a Function in the space "R"'
            )


def _refuse_unfit_controls(variables: Inputs) -> None:
    for variable in variables:
        if isinstance(variable.output, fd.Constant):
            raise InputError('a control cannot be a Constant: use a Function in the space "R"')
        if isinstance(variable.output, fd.MeshGeometry):
            raise InputError("a stepper has no derivative by the mesh's coordinates")


def _refuse_other_derivatives() -> NoReturn:
    raise InputError(
        "a stepper has an adjoint, but no tangent linear model and no Hessian: use derivative(), "
        "and a quasi-Newton method such as L-BFGS"
    )
