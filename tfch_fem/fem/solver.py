"""`FEMSolver`, the public finite-element solver, and the checks of its arguments."""

import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fem import slopes
from tfch_fem.fem.domain.nodes import function_of, is_macro
from tfch_fem.fem.domain.periodicity import body_geometry
from tfch_fem.fem.domain.regions import nodal_values
from tfch_fem.fem.finite_elements import FiniteElements, refuse_taping
from tfch_fem.fem.integrands import as_scalar
from tfch_fem.fem.internals import outdate_halo
from tfch_fem.fem.model_checks import require_known_terms, require_suitable
from tfch_fem.fem.varying_kappa import with_least_kappa
from tfch_fem.mesh.adapt.fineness import DEFAULT_TOLERANCE, require_degree, require_tolerance
from tfch_fem.mesh.symmetry import Symmetry, symmetry_in
from tfch_fem.model.mixed_laplacians import with_auxiliary_laplacians
from tfch_fem.model.records import Model, system_of
from tfch_fem.model.rules import Point
from tfch_fem.model.system import System
from tfch_fem.model.terms.derivatives import needs_fitting
from tfch_fem.model.terms.varying_kappa import varying_term
from tfch_fem.support.scalars import as_doubles, number
from tfch_fem.time.fields.discretisation import by_field
from tfch_fem.time.fractional.history import HistoryKind
from tfch_fem.time.integration.state import Storage
from tfch_fem.time.schemes.choice import SchemeName, make_scheme
from tfch_fem.time.schemes.scheme import Extrapolation
from tfch_fem.time.solvers.columns import Evaluator
from tfch_fem.time.solvers.phase_field import PhaseFieldSolver


class FEMSolver(PhaseFieldSolver):
    """A phase-field solver that uses continuous Lagrange finite elements, on any mesh.

    Args:
        model: The equations to solve, as a `CahnHilliard` or a `PhaseFields`.
        phi0: The initial field is a scalar Function in a continuous Lagrange space of any degree.
            It is copied. Several fields come as a dict, in which all but one may be numbers or UFL.
        solver_parameters: These are PETSc options. Any that chooses a preconditioner or a matrix
            type, or `ksp_type` "preonly", replaces the default solver by Firedrake's own.
        options_prefix: The command line's PETSc options with this prefix apply. With "", all do.
        scheme: "l1plus" is the L1+ scheme of Zhang, Zhao and Wang. "bdf" is of high order, and
            reaches a given accuracy much sooner.
        max_order: For "bdf", this is the highest order, from 1 to 5.
        extrapolation: "variable" selects that paper's improved scheme, and "fixed" its first one.
        history: "fast" has a constant cost, "direct" keeps every increment, and "auto" is "fast".
        axisymmetric: If true, the domain is the solid that the mesh sweeps out, with x the radius
            and y the axis.
        spherical: If true, the domain is the ball whose radius is a mesh of one dimension.
        adapt: If true, a mesh of triangles or tetrahedra is adapted to the interfaces. `phi` is
            then a new Function on each new mesh, and yours stay as they are. `phi0` may be UFL of
            your mesh's coordinates, to which the first mesh is fitted.
        tolerance: With `adapt`, this is the relative error that is allowed in an interface's
            energy. By default it is 0.01.
        degree: With `adapt` and UFL for `phi0`, this is the elements' degree. By default it is 1,
            and 2 while the interfaces are near an unstable state. It is 2 from the start for an
            anisotropic energy or a rate(), unless the fields are bounded.
    """

    def __init__(
        self,
        model: Model,
        phi0: fd.Function | Mapping[str, Any],
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        *,
        scheme: SchemeName = "l1plus",
        max_order: int | None = None,
        extrapolation: Extrapolation = "variable",
        history: HistoryKind = "auto",
        axisymmetric: bool = False,
        spherical: bool = False,
        adapt: bool = False,
        tolerance: float | None = None,
        degree: int | None = None,
    ) -> None:
        refuse_taping()
        require_known_terms(system := system_of(model))
        given = by_field(system, phi0)
        symmetry = symmetry_in({"axisymmetric": axisymmetric, "spherical": spherical})
        tolerance = _mesh_tolerance(adapt, tolerance)
        if adapt:
            from tfch_fem.fem.adapting import adaptation  # slow to import
        if system.manufactured and any(isinstance(each, fd.Function) for each in given):
            started = _with_exact_starts(system, given, space := _shared_space(given))
            if adapt and degree is None and adaptation.mesh_of_formulas(started):
                given, degree = started, space.ufl_element().degree()
            else:
                given = [function_of(space, _nodal_values(space, each)) for each in started]
        mesh = adaptation.mesh_of_formulas(given) if adapt else None
        if system.for_geometry:
            system = system.for_geometry(
                body_geometry(mesh or _shared_space(given).mesh(), symmetry)
            )
        if varying_term(system.energies):
            system = with_least_kappa(system, mesh or _shared_space(given).mesh())
        if needs_fitting(system):
            system = _with_kappas(system, given, mesh, symmetry)
        system = with_auxiliary_laplacians(system)
        if mesh:
            equation = adaptation.equation_on(mesh, system)
            given = adaptation.on_a_fitted_mesh(equation, given, mesh, tolerance, degree)
        elif degree is not None:
            raise InputError("degree is for adapt=True with phi0 as UFL: leave it out")
        elif adapt:
            equation = adaptation.equation_on(_shared_space(given).mesh(), system)
            _require_plain_lagrange(_shared_space(given))
        space = _shared_space(given)
        require_suitable(system, fd.Function(space))
        initial = np.array([_nodal_values(space, each) for each in given])
        chosen = make_scheme(initial.size, scheme, max_order, extrapolation)
        make = partial(
            FiniteElements,
            system,
            scheme=chosen.restarted(0),
            parameters=dict(solver_parameters or {}),
            prefix=options_prefix,
            symmetry=symmetry,
        )
        mover = None if adapt else partial(_move_to, make)
        super().__init__(model, make(space, initial), chosen, history, mover)
        self._meshes = None
        if adapt:
            parts = self.problem, self.integrator, equation
            self._meshes = adaptation.adapt_mesh(*parts, tolerance, initial, make)
        if system.has_nuclei:
            from tfch_fem.fem.nucleation import MeshNucleation  # slow to import

            self.integrator.add(MeshNucleation(self.problem))

    @property
    def snes(self) -> PETSc.SNES:
        """PETSc's nonlinear solver for the steps. Each new mesh has a new one."""
        assert isinstance(self.discretisation, FiniteElements)
        return self.discretisation.newton.snes

    @property
    def storage(self) -> Storage:
        if not self._meshes:
            return super().storage
        from tfch_fem.fem.adapting.storage import AdaptingStorage

        return AdaptingStorage(super().storage, self._meshes.remesher.nodes.plan, self.comm)

    @property
    def mesh_options(self) -> dict[str, Any]:
        meshes = self._meshes
        return {"adapt": True, "tolerance": meshes.remesher.fineness.tolerance} if meshes else {}

    def describe_meshes(self) -> str | None:
        if not (meshes := self._meshes):
            return None
        failures = meshes.remesher.designer.failures
        return (
            f"{meshes.state.remeshings} remeshing(s). Making meshes took {meshes.seconds:.1f} s"
            + (f", with {failures} failure(s) of Mmg" if failures else "")
            + f". The last mesh has {self.phi.function_space().dim():,} nodes"
        )

    def _ready_for(self, field: Any) -> AbstractContextManager[Any]:
        if not self._meshes:
            return nullcontext(field)
        from tfch_fem.fem.adapting.adaptation import fitted_to

        return fitted_to(self._meshes, self.integrator, field)

    def _evaluator(self) -> Evaluator:
        from tfch_fem.fem.columns import FieldsEvaluator  # most runs have no use for it

        assert isinstance(self.discretisation, FiniteElements)
        return FieldsEvaluator(self.discretisation, is_adaptive=bool(self._meshes))

    def _mesh_meters(self) -> dict[str, Callable[[], float]]:
        return {"nodes": self.phi.function_space().dim} if self._meshes else {}

    @property
    def history(self) -> list[fd.Function]:
        """The history as Functions: first its exponential modes, and then its increments.

        They share the solver's memory, so the next step outdates them. For several fields they are
        copies, in a mixed space with a part for each field.
        """
        space, count = self.phi.function_space(), len(self.discretisation.fields)
        if count > 1:
            mixed = fd.MixedFunctionSpace([space] * count)
            return [function_of(mixed, row) for row in self.integrator.history.rows]
        functions = [fd.Function(space, val=row) for row in self.integrator.history.rows_with_halos]
        for function in functions:
            outdate_halo(function)
        return functions


def _move_to(make: Callable[..., FiniteElements], *arguments: Any) -> None:
    from tfch_fem.fem.refining import move_to  # slow to import

    move_to(make, *arguments)


def _with_kappas(
    system: System, given: list[Any], mesh: fd.MeshGeometry | None, symmetry: Symmetry
) -> System:
    """Return the model fitted to the initial fields, which are formulas if `mesh` is given."""
    space = fd.FunctionSpace(mesh, "CG", 1) if mesh else _shared_space(given)
    require_suitable(system, fd.Function(space))
    return slopes.fitted_to(
        system, space, np.array([_nodal_values(space, f) for f in given]), symmetry
    )


def _nodal_values(space: fd.FunctionSpace, field: Any) -> Array:
    if isinstance(field, fd.Function):
        return as_doubles("phi0", field.dat.data_ro)
    return nodal_values(space, field)


def _with_exact_starts(system: System, given: list[Any], space: fd.FunctionSpace) -> list[Any]:
    """Return the initial fields, with a manufactured solution's UFL in the place of any 0."""

    def vanishes(field: Any) -> bool:
        return not any(space.comm.allgather(_nodal_values(space, field).any()))

    at, started = Point(fd.SpatialCoordinate(space.mesh()), fd.Constant(0.0)), list(given)
    for i, term in system.manufactured.items():
        if vanishes(given[i]) and not vanishes(start := as_scalar(term.key, term.solution(at))):
            started[i] = start
    return started


def _mesh_tolerance(adapt: bool, given: float | None) -> float:
    """Check the arguments `adapt` and `tolerance`, and return the tolerance or its default."""
    if not isinstance(adapt, bool | np.bool_):
        raise InputError(f"adapt must be True or False, not {adapt!r:.60}")
    if given is None:
        return DEFAULT_TOLERANCE
    if not adapt:
        raise InputError(
            "tolerance is that of a mesh that adapts: add adapt=True. The steps' tolerance goes to "
            "AdaptiveSteps"
        )
    require_tolerance("tolerance", tolerance := float(number("tolerance", given)))
    return tolerance


def _require_plain_lagrange(space: fd.FunctionSpace) -> None:
    require_degree("phi0's degree", space.ufl_element().degree())
    if is_macro(space):
        raise InputError("a macro element cannot adapt: use the default variant")


def _require_nodal(variant: str | None, space: fd.FunctionSpace) -> None:
    """Refuse an element variant whose degrees of freedom are not values at points."""
    nodal = {"", "spectral", "equispaced", "gll", "chebyshev"}
    if space.mesh().ufl_cell().is_simplex:
        nodal |= {"iso", "alfeld", "worsey-farin", "powell-sabin"}
    if not set(re.sub(r"\(\d+\)| ", "", (variant or "").lower()).split(",")) <= nodal:
        raise InputError(
            f"phi0's element has the variant {variant!r}, which the solver cannot take on these "
            "cells: interpolate it into a space with the default variant"
        )


def _shared_space(fields: list[Any]) -> fd.FunctionSpace:
    """Return the one Lagrange space that all Functions among the initial fields must be in."""
    functions = [each for each in fields if isinstance(each, fd.Function)]
    first, *others = map(_lagrange_space, functions or fields[:1])
    if any(space != first for space in others):
        raise InputError("the initial fields must be in one function space: interpolate them")
    return first


def _lagrange_space(phi0: fd.Function) -> fd.FunctionSpace:
    if isinstance(phi0, fd.Function) and phi0.ufl_shape == ():
        element = phi0.ufl_element()
        factors = getattr(element, "factor_elements", [element])
        if all(factor.family() in ("Lagrange", "Q") for factor in factors):
            space = fd.FunctionSpace(phi0.function_space().mesh(), element)
            for factor in factors:
                _require_nodal(factor.variant(), space)
            return space
    raise InputError(
        'phi0 must be a scalar Function in a space such as FunctionSpace(mesh, "CG", 1)'
    )
