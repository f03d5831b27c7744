"""Builds the solver that a case describes, on a mesh that resolves its initial fields."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from math import isfinite, prod
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.io.case import schema, sizing
from tfch_fem.io.case.initial import InitialFields, Noise
from tfch_fem.io.case.meshes import grid_of, mesh_of
from tfch_fem.io.case.models import build_model, parameters_of
from tfch_fem.io.case.refining import (
    explaining_the_choice,
    needs_at_the_start,
    report_thin_features,
    watch_the_mesh,
)
from tfch_fem.io.case.resolution import (
    Keys,
    check_units,
    finer_keys,
    first_keys,
    settled,
    spacing_for_the_start,
    spelled_keys,
)
from tfch_fem.mesh.size import MeshSize
from tfch_fem.mesh.symmetry import symmetry_options
from tfch_fem.model.noise import require_variation
from tfch_fem.model.records import system_of
from tfch_fem.notices import notify
from tfch_fem.parallel import SERIAL, Communicator
from tfch_fem.spectral.solver import SpectralSolver
from tfch_fem.time.solvers.phase_field import PhaseFieldSolver

Report = Callable[[str], None]
PetscOptions = Mapping[str, Any] | None
Start = Mapping[str, Callable[[Array], Array]]
"""Initial data that replace the case's own: for each field, a function of position."""


def build_solver(
    case: schema.Case,
    comm: Communicator,
    report: Report = lambda _: None,
    petsc_options: PetscOptions = None,
    initial: Start | None = None,
    noise: Noise | None = None,
) -> PhaseFieldSolver:
    """Return the case's solver at t = 0.

    If the case leaves its mesh open, the mesh is refined until it resolves the initial fields.
    `report` is told the mesh's size before the solver allocates its memory, and of any later mesh.
    Any `noise` takes the place of the noise that would be drawn at the nodes.
    """
    builder = _Builder(case, comm, report, petsc_options, initial, noise)
    if not case.chooses_its_mesh:
        solver = builder.solver(case)
        if not case.space.adapt:
            report_thin_features(case, solver, with_initial=not initial)
        watch_the_mesh(case, solver, report)
        return _with_its_noise_checked(case, solver)
    keys = first_keys(case, builder.system)
    reason = "" if case.has_cells else "the case gives no size for its cells"
    if reason and isfinite(spacing := spacing_for_the_start(case)):
        reason += f", and its correlation_length or nuclei need nodes {spacing:.3g} apart"
    while True:
        solver = builder.chosen_solver(keys, reason)
        solver.resolution.state.mesh = keys
        watch_the_mesh(case, solver, report)
        if not (needs := needs_at_the_start(case, solver, with_initial=not initial)):
            return _with_its_noise_checked(case, solver)
        keys, reason = finer_keys(case, keys, needs, solver.discretisation), needs[0].describe()
        del solver  # to free its memory for the next one


def _with_its_noise_checked(case: schema.Case, solver: PhaseFieldSolver) -> PhaseFieldSolver:
    """Return the solver if its domain can show smooth noise, and warn if its nodes cannot."""
    discretisation, length = solver.discretisation, case.correlation_length
    for key, table in case.initials.items():
        if own := table.correlation_length:
            require_variation(f"{key}.correlation_length", own, discretisation.integrals.extent)
    if isfinite(length):
        spacing = discretisation.integrals.spacing
        if case.space.adapt:  # the mesh is fine where the noise is, and may be coarse elsewhere
            cells = discretisation.crossing(0)
            spacing = cells.size / cells.degree
        if spacing > length:
            notify(
                solver.comm,
                "coarse-given-field",
                f"correlation_length = {length:.3g} is below the nodes' spacing, {spacing:.3g}, so "
                "the start still depends on the mesh: use a finer mesh, or a greater length",
            )
    return solver


def on_its_first_mesh(case: schema.Case, comm: Communicator) -> schema.Case:
    """Return the case with the degree and the cells that it would start on, for a study to vary."""
    if case.space.adapt and not case.space.has_degree:
        degree = build_solver(case, comm).phi.ufl_element().degree()
        return settled(case, {"space.degree": degree})
    if not case.chooses_its_mesh:
        return settled(case, {"space.degree": case.space.degree})
    return settled(case, build_solver(case, comm).resolution.state.mesh)


def solver_options(
    schedule: schema.Schedule, method: str, petsc_options: PetscOptions = None
) -> dict[str, Any]:
    """Return the solver's keyword arguments that come from [time] and from the PETSc options."""
    options = schedule.time.model_dump(include=set(schema.Time.model_fields) - {"end", "stop"})
    if method == "fem":
        return options | {"options_prefix": "", "solver_parameters": petsc_options}
    if petsc_options:
        raise InputError("the spectral solver does not use PETSc: leave out solver_parameters")
    return options


class _Builder:
    """A factory of one case's solver on successive meshes, which reads the case's files once."""

    def __init__(
        self,
        case: schema.Case,
        comm: Communicator,
        report: Report,
        petsc_options: PetscOptions,
        initial: Start | None,
        noise: Noise | None,
    ) -> None:
        self._noise = noise
        self._is_spectral = case.space.method == "spectral"
        self._case, self._comm = case, SERIAL if self._is_spectral else comm
        self._options = solver_options(case, case.space.method, petsc_options)
        self._report, self._initial, self._model = report, initial, build_model(case)
        self.system = system_of(self._model)
        self._fields: InitialFields | None = None
        self._mesh: Any = None
        """The latest mesh, whose cells a finer one can reuse."""
        sizing.require_room_for_steps(case.time, self._comm)

    def chosen_solver(self, keys: Keys, reason: str) -> PhaseFieldSolver:
        """Build the solver on the mesh `keys`. An empty `reason` means that the user gave it."""
        case = settled(self._case, keys)
        if not reason:
            return self.solver(case)
        self._report(f"mesh: {reason}. The run chooses {spelled_keys(case, keys)}")
        return self.solver(case, explaining_the_choice(self._case, keys, reason))

    def solver(
        self, case: schema.Case, explained: AbstractContextManager[None] | None = None
    ) -> PhaseFieldSolver:
        """Build the solver of a settled case. `explained` adds context to the mesh's errors."""
        build = self._on_a_grid if self._is_spectral else self._on_a_mesh
        solver = build(case, explained or nullcontext())
        solver.set_columns(case.output.column_tables, parameters_of(case))
        if accuracy := solver.resolution.describe():
            self._report(f"resolution: {accuracy}")
        return solver

    def _on_a_grid(
        self, case: schema.Case, explained: AbstractContextManager[None]
    ) -> PhaseFieldSolver:
        box, report = case.domain, self._report
        assert isinstance(box, schema.Box)
        with explained:
            grid, size = grid_of(case)
        cells, memory = grid.shape, sizing.expected_total(case, size, SERIAL)
        report(
            f"grid: {' × '.join(map(str, cells))} = {prod(cells):,} nodes; memory: about {memory}"
        )
        check_units(self.system, SERIAL, box.cell_size, max(box.size))
        unused = "belongs to finite elements, and plays no part in the spectral method"
        if case.space.degree != 1:
            report(f"space.degree {unused}")
        if box.cell_shape != "simplex":
            report(f"domain.cell_shape {unused}")
        nodes = grid.nodes.reshape(len(cells), -1).T
        bounds = np.array([[0.0] * len(cells), box.size])
        fields = self._own_fields(bounds, lambda: bounds[1] * box.periodic).at(nodes)
        values = {name: field.reshape(grid.shape) for name, field in fields.items()}
        return SpectralSolver(self._model, values, box.size, box.boundary, **self._options)

    def _on_a_mesh(
        self, case: schema.Case, explained: AbstractContextManager[None]
    ) -> PhaseFieldSolver:
        from tfch_fem.fem.domain.differences import represent
        from tfch_fem.fem.domain.nodes import (
            bounding_box,
            function_of,
            lagrange_function,
            node_positions,
        )
        from tfch_fem.fem.domain.periodicity import periods_of
        from tfch_fem.fem.domain.regions import Shares
        from tfch_fem.fem.solver import FEMSolver

        initial, comm, size = self._initial, self._comm, None
        if case.space.adapt:
            from tfch_fem.fem.adapting.adaptation import degree_of
            from tfch_fem.io.case.adapting import fitted_mesh

            sample = (lambda x: np.array([f(x) for f in initial.values()])) if initial else None
            mesh, self._fields = fitted_mesh(
                case, self.system, sample, self._noise, comm, self._report
            )
            degree = degree_of(mesh)
        else:
            with explained:
                mesh, size = mesh_of(case, comm, self._case.chooses_its_mesh, self._mesh)
            degree = case.space.degree
        phi, bounds = lagrange_function(mesh, degree), bounding_box(mesh)
        space = phi.function_space()
        self._report_mesh(case, space, size, float(np.ptp(bounds, axis=0).max()))
        self._mesh = mesh
        if initial:
            fields = {name: phi.copy(deepcopy=True) for name in initial}
            for name, field in fields.items():
                represent(field, initial[name])
        else:
            own = self._own_fields(bounds, partial(periods_of, mesh))
            values = own.at(node_positions(space), Shares(space) if own.differs_by_region else None)
            fields = {name: function_of(space, each) for name, each in values.items()}
        options = self._options | case.space.mesh_options
        return FEMSolver(self._model, fields, **symmetry_options(case.symmetry), **options)

    def _own_fields(self, bounds: Array, periods: Callable[[], Array]) -> InitialFields:
        self._fields = self._fields or InitialFields(
            self._case, self.system, bounds, periods, self._comm, self._noise
        )
        return self._fields

    def _report_mesh(
        self, case: schema.Case, space: Any, size: MeshSize | None, extent: float
    ) -> None:
        """Report the mesh, and check its units. `size` is None for an adaptive mesh."""
        from tfch_fem.fem.domain.distribution import cell_count, mean_cell_size

        mesh, degree, domain = space.mesh(), int(np.max(space.ufl_element().degree())), case.domain
        comm, dimension = mesh.comm, mesh.topological_dimension
        kind = "a surface in 3D" if dimension < mesh.geometric_dimension else f"{dimension}D"
        kind += f", {case.symmetry}" if case.symmetry else ""
        line = (
            f"mesh: {kind}, {extent:.4g} across, {cell_count(mesh):,} cells, {space.dim():,} nodes "
            f"of degree {degree}, on {comm.size} rank(s)"
        )
        if size is None:
            error = 100 * case.space.mesh_options["tolerance"]
            self._report(
                f"{line}; it adapts, for an error of {error:.2g}% in an interface's energy"
            )
            check_units(self.system, comm, 0.0, extent)
            return
        self._report(f"{line}; memory: about {sizing.expected_total(case, size, comm)}")
        if self._mesh is None:
            cell_size = domain.cell_size if isinstance(domain, schema.Box) else mean_cell_size(mesh)
            check_units(self.system, comm, cell_size / degree, extent)
