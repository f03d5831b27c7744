"""The discrete adjoint of one time step of a user's form.

The step solves F(U) = 0 for the stage value U. The adjoint solves (∂F/∂U)ᵀ λ = −∂J/∂U for the
multiplier λ, and then adds (∂F/∂m)ᵀ λ to the gradient of the functional J for each input m. The
inputs are the old value, the history, the Dirichlet data, the kernels and the form's Functions.

Throughout, a name such as `by_old` means the derivative of J with respect to `old`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr

from tfch_fem.arrays import Array
from tfch_fem.fem.domain.nodes import read, write
from tfch_fem.fem.internals import constrained_part, node_counts, present_data
from tfch_fem.fem.nonlinear.newton import solve_or_fail
from tfch_fem.fem.plugin.options import newton_solver
from tfch_fem.fem.plugin.stage import StageProblem
from tfch_fem.fem.plugin.trajectory import TapedStep
from tfch_fem.time.fractional.adjoint import AdjointHistory
from tfch_fem.time.fractional.profiles import MAX_DEGREE

# The loosest tolerance of the adjoint's linear solves. Their errors add up over all the steps, and
# an optimiser's line search needs a gradient that is consistent with the functional.
_KRYLOV_RTOL = 1e-10
# Newton's method on a linear problem only checks the residual, and refines if need be.
_REFINEMENT = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",
    "snes_rtol": 100 * _KRYLOV_RTOL,
    "snes_stol": 100 * _KRYLOV_RTOL,
    "snes_max_it": 1000,
    "snes_lag_jacobian": 1001,
}


@dataclass
class AdjointMemory:
    """The adjoint of all that one step passes to the next, apart from u itself."""

    history: AdjointHistory
    recent: list[Array | float]
    """The derivatives with respect to the recent increments, from the newest back."""
    stage_value: Array | float = 0.0

    @classmethod
    def after(cls, step: TapedStep) -> "AdjointMemory":
        """Return the zero adjoint that starts the backward sweep after this last step."""
        return cls(AdjointHistory(step.rows_after, step.increment.size), [0.0] * MAX_DEGREE)


@dataclass(frozen=True)
class Sensitivities:
    """The derivatives with respect to a step's old value, Dirichlet data and kernels."""

    old: Array
    at_stage: Array
    at_end: Array
    parameters: list[float]


class AdjointStage:
    """The adjoint solver of a `StageProblem`, and the assembly of gradients from its multiplier."""

    def __init__(self, problem: StageProblem) -> None:
        space, residual = problem.u.function_space(), expand_derivatives(problem.residual)
        self._problem, self._multiplier = problem, fd.Function(space)
        self._lagrangian = ufl.replace(residual, {residual.arguments()[0]: self._multiplier})
        self._assemblers: dict[int, Callable[[], fd.Cofunction] | None] = {}
        self._load, self._nodal = fd.Cofunction(space.dual()), fd.Function(space)
        transposed = fd.adjoint(expand_derivatives(fd.derivative(residual, problem.u)))
        self._solver = newton_solver(
            fd.action(transposed, self._multiplier) - self._load,
            self._multiplier,
            [fd.DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in problem.bcs],
            _transposed_options(problem) | {"J": transposed},
        )

    def undo(
        self, step: TapedStep, old: Array, by_new: Array, memory: AdjointMemory
    ) -> Sensitivities:
        """Take one adjoint step, which updates `memory` from after the step to before it.

        The form's data must have the values that they had in this step.
        """
        problem, stage = self._problem, step.formula.stage
        differentiated, constrained = problem.differentiated, problem.constrained
        problem.pose(old, stage, [(each.own[0], each.past) for each in step.derivatives])
        write(problem.u, step.value)

        by_free = np.where(constrained, 0.0, by_new)
        by_increment = by_free + memory.history.undo_append(step.fold) + memory.recent.pop(0)
        memory.recent.append(0.0)
        by_value = by_increment * np.where(differentiated, 1 / stage, 1 + step.extrapolation)
        by_value += memory.stage_value
        by_old = by_free - by_increment * np.where(differentiated, 1 / stage, 1.0)
        memory.stage_value = np.where(differentiated, 0.0, -step.extrapolation * by_increment)

        write(self._load, np.where(constrained, 0.0, -by_value))
        self._multiplier.zero()
        solve_or_fail(self._solver)

        by_parameters, comm = [], problem.u.function_space().comm
        for rate, derivative in zip(problem.rates, step.derivatives, strict=True):
            by_past = self._nodal_gradient(rate.past)
            by_old -= derivative.own[0] / stage * by_past
            memory.history.add(derivative.rows, by_past)
            for age, weight in enumerate(derivative.own[1:]):
                memory.recent[age] = memory.recent[age] + weight * by_past
            for slopes in derivative.by_parameters:
                if not slopes:
                    by_parameters.append(0.0)
                    continue
                weight, past = slopes
                slope = weight / stage * (step.value - old) + past
                by_parameters.append(comm.allreduce(float(by_past @ slope)))

        by_boundary = np.zeros_like(old)
        if problem.bcs:
            by_boundary = np.where(constrained, by_value + self._nodal_gradient(problem.u), 0.0)
        interpolated = np.where(differentiated, by_boundary, 0.0)
        by_old += (1 - stage) * interpolated
        by_end = by_new - by_free + stage * interpolated
        return Sensitivities(by_old, by_boundary - interpolated, by_end, by_parameters)

    def gradient(self, coefficient: fd.Function) -> fd.Cofunction | None:
        """Return the derivative with respect to one of the form's Functions, after `undo`.

        Returns None if the form does not depend on it. The next call overwrites the result.
        """
        if id(coefficient) not in self._assemblers:
            form = expand_derivatives(fd.derivative(self._lagrangian, coefficient))
            assemble = None if form.empty() else self._problem.assembler_of(form)
            self._assemblers[id(coefficient)] = assemble
        assemble = self._assemblers[id(coefficient)]
        return assemble() if assemble else None

    def boundary_gradients(
        self, bcs: Sequence[fd.DirichletBC], by_data: Array, wanted: Sequence[fd.Function]
    ) -> list[tuple[fd.Function, fd.Cofunction]]:
        """Return the derivatives with respect to the `wanted` Functions in the Dirichlet data.

        `by_data` is the derivative with respect to the data's nodal values.
        """
        write(self._nodal, by_data)
        gradients = []
        for bc in reversed(bcs):  # at a shared node, the later condition applies
            data = present_data(bc)
            inside = extract_coefficients(data) if isinstance(data, Expr) else ()
            if found := [each for each in wanted if any(each is c for c in inside)]:
                space = fd.FunctionSpace(
                    bc.function_space().mesh(), bc.function_space().ufl_element()
                )
                by_values = fd.Cofunction(space.dual())
                own = bc.nodes[bc.nodes < node_counts(space)[0]]
                by_values.dat.data[own] = constrained_part(self._nodal, bc).dat.data_ro[own]
                gradients += [(each, _pulled_back(by_values, data, each)) for each in found]
            bc.zero(self._nodal)
        return gradients

    def _nodal_gradient(self, coefficient: fd.Function) -> Array:
        gradient = self.gradient(coefficient)
        return np.zeros(self._problem.differentiated.size) if gradient is None else read(gradient)


def real_cofunction(control: fd.Function, value: Any) -> fd.Cofunction:
    """Return a gradient with this value, for a control in the space "R"."""
    gradient = fd.Cofunction(control.function_space().dual())
    gradient.dat.data[...] = value
    return gradient


def _pulled_back(by_values: fd.Cofunction, data: Expr, control: fd.Function) -> fd.Cofunction:
    """Apply the adjoint of interpolating `data`, to get the derivative by a control in it."""
    space, home = by_values.function_space().dual(), control.function_space()
    if data is control and home == space:
        return by_values
    if home.ufl_element().family() != "Real":
        slope = expand_derivatives(fd.derivative(data, control, fd.TestFunction(home)))
        return fd.assemble(fd.interpolate(slope, by_values))
    slope = expand_derivatives(ufl.derivative(data, control, fd.Constant(1.0)))
    tangent = fd.Function(space).interpolate(slope)
    return real_cofunction(control, space.comm.allreduce(float(read(tangent) @ read(by_values))))


def _transposed_options(problem: StageProblem) -> dict[str, Any]:
    """Return the options of the transposed solve, which keep the user's linear solver."""
    given, parameters = problem.options, problem.solver.parameters
    linear = {
        key: value for key, value in parameters.items() if not key.startswith(("snes", "npc"))
    }
    tolerance = min(float(linear.get("ksp_rtol", 1.0)), _KRYLOV_RTOL)
    is_direct = linear.get("pc_type") in ("lu", "cholesky") and given.get("Jp") is None
    if linear.get("ksp_type") == "preonly" and not is_direct:
        linear["ksp_type"] = "fgmres"
    kept = given.keys() & {"appctx", "form_compiler_parameters", "restrict"}
    options = {key: given[key] for key in kept}
    if given.get("Jp") is not None:
        options["Jp"] = fd.adjoint(expand_derivatives(given["Jp"]))
    return options | {
        "solver_parameters": linear | _REFINEMENT | {"ksp_rtol": tolerance, "ksp_atol": 0},
        "nullspace": given.get("transpose_nullspace") or given["nullspace"],
        "transpose_nullspace": given["nullspace"],
        "near_nullspace": given.get("near_nullspace"),
    }
