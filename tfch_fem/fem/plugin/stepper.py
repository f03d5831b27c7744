"""L1+ time stepping for a user's own form."""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, require_positive
from tfch_fem.fem.algebra.newton import solve_or_fail
from tfch_fem.fem.algebra.petsc_calls import explaining_options
from tfch_fem.fem.plugin.caputo import Caputo, caputo_terms
from tfch_fem.fractional.history import History, HistoryKind
from tfch_fem.schemes.l1plus import L1Plus
from tfch_fem.solvers.integrator import TimeIntegrator
from tfch_fem.stepping.protocol import Trial


class FractionalStepper(TimeIntegrator):
    """Solves F = 0, with each `Caputo` term averaged over the step and the rest at its midpoint.

    `u` is advanced in place. A field that is under no derivative, such as a chemical potential,
    is solved for at the midpoint and extrapolated to the step's end.

    Args:
        F: a residual form in `u`, with `Caputo` terms and one test function.
        u: the unknown, which holds the initial value.
        bcs: Dirichlet conditions.
        t: a Constant, now 0, that F and the boundary data use for the time.
        update: called with a time, to set whatever else depends on it.
        energy: a functional of u, for `EnergySteps`.
        scale: `AdaptiveSteps` measures errors against each field's size, or this if it is larger.
            The default is 1e-3 of the initial size, or 1e-3 for a field that starts from zero.
        history: "fast" has a constant cost, "direct" keeps every jump, and "auto" is "fast".
        solver_parameters, options_prefix, nullspace: as for Firedrake's own solver.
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
        initial, orders = _read(u), sorted({term.alpha for term in terms})
        histories = [History(alpha, initial.size, history) for alpha in orders]
        super().__init__(space.comm, L1Plus(initial.size), histories)

        # SNES solves for the midpoint value, in u itself.
        self._old, self._boundary_values = fd.Function(space), fd.Function(space)
        self._weights = {alpha: fd.Constant(1.0) for alpha in orders}
        self._memories = {alpha: fd.Function(space) for alpha in orders}
        rates = {a: 2 * self._weights[a] * (u - self._old) + self._memories[a] for a in orders}
        residual = ufl.replace(F, {term: term.along(u, rates[term.alpha]) for term in terms})
        midpoint_bcs = [
            fd.DirichletBC(
                bc.function_space(), _constrained_part(self._boundary_values, bc), bc.sub_domain
            )
            for bc in self._bcs
        ]
        with explaining_options():
            self._solver = fd.NonlinearVariationalSolver(
                fd.NonlinearVariationalProblem(residual, u, bcs=midpoint_bcs),
                solver_parameters=dict(solver_parameters or {}),
                options_prefix=options_prefix,
                nullspace=nullspace,
            )
        self._fields = _differentiated_fields(u, terms)
        self._is_differentiated = np.any(self._fields, axis=0)
        self._midpoint = self._trial_midpoint = initial
        if scale is not None:
            require_positive(scale=scale)
        self._scales = [scale or 1e-3 * (size or 1.0) for size in self._sizes(initial)]
        self.energy_rate = None if energy is None else 0.0
        self._energy = 0.0 if energy is None else fd.assemble(energy)

    @property
    def history(self) -> list[fd.Function]:
        """Copies of the stored modes and jumps, for each order from the lowest."""
        rows = [row for history in self._histories for row in history.rows]
        return [_write(fd.Function(self.u.function_space()), row) for row in rows]

    def local_error(self, trial: Trial) -> float:
        sizes = np.maximum(self._sizes(_read(self.u) + trial.jump), self._scales)
        error = self._scheme.error_estimate(trial.dt, trial.jump)
        return float(np.max(self._sizes(error) / sizes))

    def _solve(self, dt: float) -> Trial:
        old, differentiated = _read(self.u), self._is_differentiated
        _write(self._old, old)
        for history in self._histories:
            weight, past = self._scheme.derivative(history, dt)
            self._weights[history.alpha].assign(weight)
            _write(self._memories[history.alpha], past)
        try:
            at_end, at_middle = (self._dirichlet_data(self.t + share * dt) for share in (1, 0.5))
            _write(self._boundary_values, np.where(differentiated, (old + at_end) / 2, at_middle))
            with explaining_options():
                solve_or_fail(self._solver)
            self._trial_midpoint = middle = _read(self.u)
        finally:
            _write(self.u, old)
            self._set_time(self.t)
        onwards = dt / (dt + self.dt) if self.steps else 0.0
        extrapolated = middle + onwards * (middle - self._midpoint)
        jump = np.where(differentiated, 2 * (middle - old), extrapolated - old)
        snes = self._solver.snes
        return Trial(dt, jump, snes.getIterationNumber(), snes.getLinearSolveIterations())

    def _take(self, trial: Trial) -> None:
        _write(self.u, _read(self.u) + trial.jump)
        self._midpoint = self._trial_midpoint
        self._set_time(self.t)
        for bc in self._bcs:
            bc.apply(self.u)
        if self._energy_form is not None:
            previous, self._energy = self._energy, fd.assemble(self._energy_form)
            self.energy_rate = (self._energy - previous) / trial.dt

    def _set_time(self, time: float) -> None:
        if self._clock is not None:
            self._clock.assign(time)
        if self._update:
            self._update(time)

    def _dirichlet_data(self, time: float) -> Array:
        self._set_time(time)
        for bc in self._bcs:
            bc.apply(self._boundary_values)
        return _read(self._boundary_values)

    def _sizes(self, values: Array) -> Array:
        """The root mean square of each differentiated field's entries."""
        sums = [(values[field] @ values[field], np.count_nonzero(field)) for field in self._fields]
        squares, counts = np.sum(self.comm.allgather(sums), axis=0).T
        return np.sqrt(squares / counts)


def _read(function: fd.Function) -> Array:
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def _write(function: fd.Function, values: Array) -> fd.Function:
    with function.dat.vec_wo as vector:
        vector.array[:] = values
    return function


def _constrained_part(function: fd.Function, bc: fd.DirichletBC) -> fd.Function:
    return reduce(fd.Function.sub, bc._indices, function)


def _differentiated_fields(u: fd.Function, terms: list[Caputo]) -> list[NDArray[np.bool_]]:
    """A mask over u's entries for each field, made of its components that some term can see."""
    probe = fd.Function(u.function_space())
    seen = sum(fd.inner(image, image) for image in (term.along(u, probe) for term in terms)) * fd.dx
    blocks = [(part.dat.data_ro.size, part.function_space().block_size) for part in u.subfunctions]
    fields = np.concatenate([np.full(size, index) for index, (size, _) in enumerate(blocks)])
    components = np.concatenate([np.arange(size) % width for size, width in blocks])
    values, masks = np.random.default_rng(0).uniform(1, 2, len(fields)), []
    for index, (_, width) in enumerate(blocks):
        visible = []
        for component in range(width):
            _write(probe, values * ((fields == index) & (components == component)))
            visible += [component] if fd.assemble(seen) > 0 else []
        if visible:
            masks.append((fields == index) & np.isin(components, visible))
    return masks
