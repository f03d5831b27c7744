"""The linearisation of a user's form, by which small growing modes limit the time step."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from tfch_fem.arrays import Array
from tfch_fem.fem.domain.nodes import read, write
from tfch_fem.fem.nonlinear.newton import solve_or_fail
from tfch_fem.fem.petsc_calls import weakly
from tfch_fem.fem.plugin.form_problem import FormProblem, FormTrial
from tfch_fem.fem.plugin.inputs import terminals_of, values_of
from tfch_fem.time.eigenvalues.arnoldi import RESPONSE_ACCURACY, Response
from tfch_fem.time.integration.attempts import PendingStep

# The linear solver takes these arguments from the user's nonlinear solver.
_INHERITED_OPTIONS = (
    *("nullspace", "transpose_nullspace", "near_nullspace", "appctx"),
    *("form_compiler_parameters", "restrict"),
)
# PETSc options with these words are dropped, so that only the steps' own solves are reported.
_MONITORING_OPTIONS = "_monitor", "_view", "_converged_reason", "_error_if_not_converged"
# A bound is active at a node within this fraction of the field's size. The value need only exceed
# rounding error and stay far below any resolved distance.
_ACTIVE_DISTANCE = 1e-8


class LinearisedForm:
    """The `LinearisedEquation` of a user's form.

    Its linear solves use the user's own options, and one Jacobian serves a whole eigenvalue
    estimate.
    """

    def __init__(self, problem: FormProblem) -> None:
        self._problem, self._stage = problem, problem.stage
        self._disturbance, self._image = (fd.Function(problem.u.function_space()) for _ in range(2))
        self._is_active = np.zeros(problem.fields.mask.size, dtype=bool)

    @cached_property
    def is_linear(self) -> bool:
        return not self._stage.bounds and self._problem.u not in self._jacobian.coefficients()

    def has_interfaces(self) -> bool:
        return False

    def units(self) -> Array:
        fields, values = self._problem.fields, self._problem.values()
        return np.maximum(fields.size(values), fields.rms(values))

    def owners(self) -> NDArray[np.int64]:
        return self._problem.fields.owners

    def sizes(self, units: Array) -> Array:
        is_fixed = self._stage.constrained | self._is_active
        return np.where(is_fixed, 0.0, np.r_[units, 0.0][self.owners()])

    def change(self, increment: Array) -> float:
        return float(self._problem.relative_norms(increment)(increment[None])[0])

    @no_annotations
    def inputs(self, time: float) -> float:
        if not self._data:
            return 0.0
        with self._problem.data_at(time):
            arrays = [array.ravel() for each in self._data for array in values_of(each)]
            values = np.concatenate(arrays)
        return sum(self._problem.comm.allgather(values @ np.cos(np.arange(len(values)))))

    def response(self, step: PendingStep, weight: float, units: Array) -> Response:
        trial = step.trial
        assert isinstance(trial, FormTrial)
        self._step, self._weight = step, weight
        self._solver.invalidate_jacobian()
        if bounds := self._stage.bounds:
            sizes = self._problem.fields.size_at_each_entry(trial.stage_value)
            distance = np.min([abs(trial.stage_value - read(each)) for each in bounds], axis=0)
            self._is_active = distance < _ACTIVE_DISTANCE * sizes
        return self._respond

    @no_annotations
    def _respond(self, disturbance: Array) -> Array:
        """Apply the linearised step to a disturbance.

        The step is linearised about its own result, so each Caputo term has the value that it had.
        """
        stage, step, trial = self._stage, self._step, self._step.trial
        assert isinstance(trial, FormTrial)
        old = self._problem.values()
        with self._problem.data_at(step.stage_time):
            highest, derivatives = self._problem.kernels.highest(step.dt), []
            for kernel in (term.kernel for term in stage.terms):
                own, past = step.scheme.derivative(step.history.for_kernel(kernel), step.dt)
                weight = kernel.symbol_like(highest, self._weight)
                derivatives.append((weight, own * trial.increment + past))
            stage.pose(trial.stage_value, 1.0, derivatives)
            write(self._disturbance, disturbance)
            write(self._image, 0 * disturbance)
            try:
                write(stage.u, trial.stage_value)
                solve_or_fail(self._solver)
            finally:
                write(stage.u, old)
        return read(self._image)

    @cached_property
    def _jacobian(self) -> ufl.Form:
        return expand_derivatives(fd.derivative(self._stage.residual, self._problem.u))

    @cached_property
    def _data(self) -> list[Any]:
        """Return the user's Functions and Constants on which the Jacobian depends."""
        used = terminals_of([self._jacobian, *self._stage.parameters])
        return [each for each in self._stage.data if any(each is other for other in used)]

    @cached_property
    def _solver(self) -> fd.LinearVariationalSolver:
        stage, options = self._stage, self._stage.options
        load = sum(
            rate.weight * fd.derivative(stage.residual, rate.past, self._disturbance)
            for rate in stage.rates
        )
        shared = {key: options[key] for key in _INHERITED_OPTIONS if options.get(key) is not None}
        problem = fd.LinearVariationalProblem(
            self._jacobian,
            load,
            self._image,
            [fd.DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in stage.bcs],
            aP=options.get("Jp") or options.get("J"),
            constant_jacobian=True,
            form_compiler_parameters=shared.pop("form_compiler_parameters", None),
            restrict=shared.pop("restrict", False),
        )
        parameters = {
            key: value
            for key, value in stage.solver.parameters.items()
            if not key.startswith(("snes_", "npc_"))
            and not any(w in key for w in _MONITORING_OPTIONS)
        }
        parameters |= {"snes_type": "ksponly", "ksp_rtol": RESPONSE_ACCURACY, "ksp_atol": 0.0}
        if problem.Jp is not None and parameters.get("ksp_type") == "preonly":
            parameters["ksp_type"] = "gmres"
        if stage.bounds:
            shared["post_jacobian_callback"] = weakly(self._fix_active_nodes)
        return fd.LinearVariationalSolver(problem, solver_parameters=parameters, **shared)

    def _fix_active_nodes(self, _: PETSc.Vec, matrix: PETSc.Mat) -> None:
        """Eliminate the nodes at an active bound, which do not respond to a small disturbance."""
        rows = np.flatnonzero(self._is_active) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
