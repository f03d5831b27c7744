"""Sets up an `FEMSolver`'s adaptive mesh, and fits that mesh to the fields that a user gives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import Expr, SpatialCoordinate
from ufl.domain import extract_domains

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fem.adapting.first_mesh import first_mesh
from tfch_fem.fem.adapting.formulas import equation_of, sampler_of
from tfch_fem.fem.adapting.gathering import require_adaptable
from tfch_fem.fem.adapting.meshes import Plan, plan_of, shape_of
from tfch_fem.fem.adapting.remesher import Remesher
from tfch_fem.fem.adapting.replay import Replay
from tfch_fem.fem.adapting.stage import AdaptiveMesh
from tfch_fem.fem.adapting.tightening import Tightening
from tfch_fem.fem.domain.nodes import function_of, values_in
from tfch_fem.fem.finite_elements import FiniteElements
from tfch_fem.mesh.adapt.equation import Equation
from tfch_fem.mesh.adapt.fineness import Fineness, require_degree
from tfch_fem.mesh.adapt.material_map import MaterialMap
from tfch_fem.mesh.adapt.mmg import require_mmg
from tfch_fem.model.system import System
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.integrator import Integrator


def equation_on(mesh: fd.MeshGeometry, system: System) -> Equation:
    """Return the model in the form that the remesher reads.

    Raises `InputError` if this mesh cannot be adapted.
    """
    require_adaptable(mesh)
    require_mmg()

    def materials() -> MaterialMap:
        shape = shape_of(mesh)
        return MaterialMap(mesh.comm.bcast(shape and shape.straight))

    return equation_of(system, mesh.topological_dimension, materials)


def mesh_of_formulas(fields: Sequence[Any]) -> fd.MeshGeometry | None:
    """Return the one mesh whose coordinates the fields use, or None if any holds a Function."""
    formulas = [each for each in fields if isinstance(each, Expr)]
    meshes = {mesh for each in formulas for mesh in extract_domains(each)}
    return None if len(meshes) != 1 or any(map(extract_coefficients, formulas)) else meshes.pop()


def on_a_fitted_mesh(
    equation: Equation,
    fields: Sequence[Any],
    mesh: fd.MeshGeometry,
    tolerance: float,
    degree: int | None,
) -> list[fd.Function]:
    """Return formulas on `mesh` as Functions on a new mesh that is fitted to them.

    If `degree` is None, the run chooses one.
    """
    require_degree("degree", 1 if degree is None else degree)
    sample = sampler_of(fields, equation.dimension, {})
    fitted = first_mesh(equation, sample, shape_of(mesh), tolerance, degree, mesh.comm)
    space = fd.FunctionSpace(fitted, "CG", degree_of(fitted))
    return [function_of(space, values_in(space, _placed(each, fitted, {}))) for each in fields]


def degree_of(fitted: fd.MeshGeometry) -> int:
    """Return the degree of the elements that an adaptive mesh was made for."""
    plan = plan_of(fitted)
    assert plan
    return plan.fineness.degree


def adapt_mesh(
    problem: FieldProblem,
    integrator: Integrator,
    equation: Equation,
    tolerance: float,
    initial: Array,
    make: Callable[..., FiniteElements],
) -> AdaptiveMesh:
    """Give the integrator its remeshing stages, and leave a mesh that is unfit for the start."""
    space = problem.discretisation.fields[0].function_space()
    mesh, degree = space.mesh(), space.ufl_element().degree()
    if problem.discretisation.confinement and degree > 1:
        raise InputError(
            "elements of degree 2 may pass the energy's bounds between their nodes, where a new "
            "mesh would take its values: use degree 1, or leave out adapt"
        )
    plan = plan_of(mesh)
    is_fitted = plan and (plan.fineness.tolerance, plan.fineness.degree) == (tolerance, degree)
    if plan and (interface := problem.system.interface):
        is_fitted = is_fitted and plan.fineness.width <= interface.width * (1 + 1e-9)
    if not (plan and is_fitted):
        shape = shape_of(mesh)
        extent = mesh.comm.bcast(shape and shape.extent)
        plan = Plan(shape, Fineness(tolerance, degree, extent, extent))
    meshes = AdaptiveMesh(remesher := Remesher(problem, equation, plan, make))
    replay = Replay(meshes, initial)
    # The tightening must see a step first, to follow a script.
    integrator.add(replay, Tightening(meshes, replay), meshes)
    if not is_fitted:
        sampled = remesher.sample(0.0, initial)
        width = remesher.inspection.model_width([sampled], problem.discretisation.scales)
        meshes.warn_of_thick_cells(0.0, width, "phi0's", "Give phi0 as UFL, or on a finer mesh")
        design = remesher.design(sampled, sampled, [0.0], replace(remesher.fineness, width=width))
        plan = remesher.designer.plan(design, 0.0, may_keep=not design.is_far_smaller)
        u = meshes.go_to(integrator, plan, None).fields(initial)
        integrator.set_field(u.ravel(), remember=False)
        meshes.state.remeshings = 0
    meshes.fit_the_auxiliary_fields(integrator)
    meshes.tolerate_the_fields(0.0)
    return meshes


@contextmanager
def fitted_to(meshes: AdaptiveMesh, integrator: Integrator, given: Any) -> Iterator[Any]:
    """Fit the mesh to the formulas that `set_field` was given, and yield them on the new mesh."""
    remesher = meshes.remesher
    elements, equation = remesher.elements, remesher.equation
    fields = dict(given) if isinstance(given, Mapping) else {None: given}
    own, mesh = list(elements.fields), remesher.nodes.space.mesh()
    formulas = {name: each for name, each in fields.items() if isinstance(each, Expr)}
    functions = [f for each in formulas.values() for f in extract_coefficients(each)]
    if any(f.function_space().mesh() is not mesh for f in functions):
        raise InputError(
            "the field holds a Function of another mesh than the solver's present one. The mesh "
            "adapts: use solver.phi's function space as it is now, or a formula"
        )
    if not any(extract_type(each, SpatialCoordinate) for each in formulas.values()):
        yield given
        return
    scales, samples = elements.scales, []
    for phases in zip(*((scale.low, scale.high) for scale in scales), strict=True):
        terms: list[Any] = list(phases)
        for name, formula in formulas.items():
            terms[elements.index_of(name)] = formula
        samples.append(sampler_of(terms, equation.dimension, dict(zip(own, phases, strict=True))))
    meshes.fit_to(integrator, samples[: 1 + bool(functions)])
    new, mesh = dict(zip(own, remesher.elements.fields, strict=True)), remesher.nodes.space.mesh()
    placed = {name: _placed(each, mesh, new) for name, each in fields.items()}
    meshes.is_fitted_to_the_edit = True
    try:
        yield placed if isinstance(given, Mapping) else placed[None]
    finally:
        meshes.is_fitted_to_the_edit = False


def _placed(field: Any, mesh: fd.MeshGeometry, functions: Mapping[Expr, Expr]) -> Any:
    """Return a formula with the coordinates of `mesh`, and with its Functions replaced."""
    if not isinstance(field, Expr):
        return field
    axes = dict.fromkeys(extract_type(field, SpatialCoordinate), fd.SpatialCoordinate(mesh))
    return ufl.replace(field, {**axes, **functions})
