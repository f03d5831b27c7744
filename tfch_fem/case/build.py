"""The solver that a case describes."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from math import prod
from typing import Any, TypeGuard

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.case import schema, sizing
from tfch_fem.case.initial import InitialFields
from tfch_fem.case.models import build_model
from tfch_fem.case.pinning import warn_of_pinning
from tfch_fem.case.resolution import resolution_advice, warn_of_a_misfit
from tfch_fem.errors import InputError
from tfch_fem.meshing import shapes
from tfch_fem.meshing.data import MeshData
from tfch_fem.meshing.reading import read_mesh
from tfch_fem.meshing.size import MeshSize
from tfch_fem.meshing.symmetry import symmetry_options
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.records import Model, system_of
from tfch_fem.parallel import SERIAL, Communicator
from tfch_fem.solvers.phase_field import PhaseFieldSolver
from tfch_fem.spectral.grid import Grid
from tfch_fem.spectral.solver import SpectralSolver

Report = Callable[[str], None]
PetscOptions = Mapping[str, Any] | None


def build_solver(
    case: schema.Case,
    comm: Communicator,
    report: Report = lambda _: None,
    petsc_options: PetscOptions = None,
) -> PhaseFieldSolver:
    """`report` is told the mesh's size before the solver takes its memory."""
    options = solver_options(case, case.space.method, petsc_options)
    if case.space.method == "spectral":
        return build_spectral(case, report)
    return build_fem(case, comm, report, options)


def solver_options(
    schedule: schema.Schedule, method: str, petsc_options: PetscOptions = None
) -> dict[str, Any]:
    options = schedule.time.model_dump(include=set(schema.Time.model_fields) - {"end", "stop"})
    if method == "fem":
        return options | {"options_prefix": "", "solver_parameters": petsc_options}
    if petsc_options:
        raise InputError("the spectral solver does not use PETSc: leave out solver_parameters")
    return options


def build_spectral(case: schema.Case, report: Report) -> SpectralSolver:
    box, model = case.domain, build_model(case)
    assert isinstance(box, schema.Box)
    size = sizing.size_of_shape(case)
    assert size
    sizing.require_room(case, size, SERIAL)
    sizing.require_room_for_steps(case.time, SERIAL)
    cells, dimension = box.fine_cells, len(box.size)
    if min(cells) < 2:
        raise InputError("domain.cells must be at least 2 for the spectral method")
    grid, memory = Grid(cells, box.size, box.boundary), sizing.expected_total(case, size, SERIAL)
    report(f"grid: {' × '.join(map(str, cells))} = {prod(cells):,} nodes; memory: about {memory}")
    if _has_a_known_width(model):
        report(resolution_advice(case, model, "spectral", box.cell_size))
        warn_of_a_misfit(model, SERIAL, box.cell_size, max(box.size))
    unused = "belongs to finite elements, and plays no part in the spectral method"
    if case.space.degree != 1:
        report(f"space.degree {unused}")
    if box.cell_shape != "simplex":
        report(f"domain.cell_shape {unused}")
    nodes, bounds = grid.nodes.reshape(dimension, -1).T, np.array([[0.0] * dimension, box.size])
    fields = InitialFields(case, system_of(model), bounds, SERIAL).at(nodes)
    values = {name: field.reshape(grid.shape) for name, field in fields.items()}
    return SpectralSolver(model, values, box.size, box.boundary, **solver_options(case, "spectral"))


def build_fem(
    case: schema.Case,
    comm: Communicator,
    report: Report,
    options: dict[str, Any],
    initial: Mapping[str, Callable[[np.ndarray], np.ndarray]] | None = None,
) -> PhaseFieldSolver:
    """`initial`, a function of position for each field, replaces the case's initial data."""
    model = build_model(case)
    sizing.require_room_for_steps(case.time, comm)

    from tfch_fem.fem.domain.differences import represent
    from tfch_fem.fem.domain.nodes import (
        bounding_box,
        function_of,
        lagrange_function,
        node_positions,
    )
    from tfch_fem.fem.solver import FEMSolver

    system, own, size = system_of(model), None, None
    if case.space.adapt:
        from tfch_fem.case.adapting import fitted_mesh

        sample = partial(_stacked, initial.values()) if initial else None
        mesh, own = fitted_mesh(case, system, sample, comm, report)
    else:
        mesh, size = _mesh(case, comm)
    phi, bounds = lagrange_function(mesh, case.space.degree), bounding_box(mesh)
    space = phi.function_space()
    _report_mesh(case, model, space, size, float(np.ptp(bounds, axis=0).max()), report)
    if initial:
        fields = {name: phi.copy(deepcopy=True) for name in initial}
        for name, field in fields.items():
            represent(field, initial[name])
    else:
        own = own or InitialFields(case, system, bounds, comm)
        values = own.at(node_positions(space))
        if _has_a_known_width(model) and not case.space.adapt:
            warn_of_pinning(case, model, own.sample, comm)
        fields = {name: function_of(space, each) for name, each in values.items()}
    options = options | case.space.mesh_options
    return FEMSolver(model, fields, **symmetry_options(case.symmetry), **options)


def _stacked(fields: Iterable[Callable[[Array], Array]], points: Array) -> Array:
    return np.array([field(points) for field in fields])


def _has_a_known_width(model: Model) -> TypeGuard[CahnHilliard]:
    """For any other, a guard watches the interfaces' width during the run."""
    return isinstance(model, CahnHilliard) and model.potential.has_phases


def _mesh(case: schema.Case, comm: Communicator) -> tuple[Any, Any]:
    """The mesh, and its `MeshSize`."""
    from tfch_fem.fem.domain.distribution import distribute, extruded_box, require_indices

    domain, size = case.domain, sizing.size_of_shape(case)

    def check(found: MeshSize) -> None:
        nonlocal size
        require_indices(size := found, case.space.degree, comm.size, sizing.size_keys(case))
        sizing.require_room(case, found, comm)

    if size:  # a file's size is known only once it has been read
        check(size)
    if isinstance(domain, schema.Box) and domain.cell_shape == "extruded":
        return extruded_box(domain.size, domain.fine_cells, domain.periodic, comm), size
    straighten = isinstance(domain, schema.Round) and case.space.degree == 1
    make = partial(_mesh_data, case)
    return distribute(make, comm, domain.refine, straighten, None if size else check), size


def _mesh_data(case: schema.Case) -> MeshData:
    domain = case.domain
    if isinstance(domain, schema.MeshFile):
        return read_mesh(domain.file, domain.scale, domain.surface)
    if isinstance(domain, schema.Box):
        assert domain.cells
        return shapes.box(
            domain.size, domain.cells, domain.periodic, domain.cell_shape == "simplex"
        )
    shape = shapes.disc if domain.shape == "disc" else shapes.sphere
    assert domain.h
    return shape(domain.radius, domain.h, curved=case.space.degree > 1 or domain.refine > 0)


def _report_mesh(
    case: schema.Case,
    model: Model,
    space: Any,
    size: MeshSize | None,
    extent: float,
    report: Report,
) -> None:
    """A mesh that adapts has no `size` that would last."""
    from tfch_fem.fem.domain.distribution import cell_count, mean_cell_size

    mesh, degree, domain = space.mesh(), case.space.degree, case.domain
    comm, dimension = mesh.comm, mesh.topological_dimension
    kind = "a surface in 3D" if dimension < mesh.geometric_dimension else f"{dimension}D"
    kind += f", {case.symmetry}" if case.symmetry else ""
    line = (
        f"mesh: {kind}, {extent:.4g} across, {cell_count(mesh):,} cells, {space.dim():,} nodes of "
        f"degree {degree}, on {comm.size} rank(s)"
    )
    if size is None:
        error = 100 * case.space.mesh_options["tolerance"]
        report(f"{line}; it adapts, for an error of {error:.2g}% in an interface's energy")
        if _has_a_known_width(model):
            warn_of_a_misfit(model, comm, 0.0, extent)
        return
    report(f"{line}; memory: about {sizing.expected_total(case, size, comm)}")
    cell_size = domain.cell_size if isinstance(domain, schema.Box) else mean_cell_size(mesh)
    cell_kind = "simplex" if size.cell_type in ("triangle", "tetra") else "tensor"
    if _has_a_known_width(model):
        report(resolution_advice(case, model, cell_kind, cell_size))
        warn_of_a_misfit(model, comm, cell_size / degree, extent)
