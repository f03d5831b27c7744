"""The finite-element solver."""

import re
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from tfch_fem.errors import InputError
from tfch_fem.fem.domain.nodes import function_of, values_in
from tfch_fem.fem.finite_elements import FiniteElements, refuse_taping
from tfch_fem.fem.forms import mesh_of_coefficients
from tfch_fem.fem.internals import outdate_halo
from tfch_fem.fractional.history import HistoryKind
from tfch_fem.meshing.symmetry import symmetry_in
from tfch_fem.model.records import Model, system_of
from tfch_fem.schemes.choice import SchemeName, make_scheme
from tfch_fem.schemes.scheme import Extrapolation
from tfch_fem.solvers.discretisation import by_field
from tfch_fem.solvers.phase_field import PhaseFieldSolver


class FEMSolver(PhaseFieldSolver):
    """Finite elements for the fields and their potentials, on any mesh.

    Args:
        model: a `CahnHilliard` or a `PhaseFields`.
        phi0: a scalar Function in a continuous Lagrange space of any degree. It is copied.
            Several fields come as a dict, in which all but one may be numbers or UFL.
        solver_parameters: PETSc options. Any that chooses a preconditioner or a matrix type, or
            `ksp_type` "preonly", replaces the tuned solver by Firedrake's own.
        options_prefix: under which the command line's PETSc options apply; "" for all.
        scheme: "l1plus" is the paper's, and "bdf" is of high order and much sooner accurate.
        max_order: for "bdf", from 1 to 5.
        extrapolation: "variable" for the paper's improved scheme, or "fixed" for its first.
        history: "fast" has a constant cost, "direct" keeps every jump, and "auto" is "fast".
        axisymmetric: solve in the solid that the mesh sweeps out, with x the radius and y the axis.
        spherical: solve in the ball whose radius is a mesh of one dimension.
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
    ) -> None:
        refuse_taping()
        system = system_of(model)
        given = by_field(system, phi0)
        space = _shared_space(given)
        if mesh_of_coefficients(system, fd.Function(space)) is not None:
            raise InputError("the model's UFL is on another mesh than phi0: use one mesh for both")
        initial = np.array(
            [
                each.dat.data_ro if isinstance(each, fd.Function) else values_in(space, each)
                for each in given
            ]
        )
        chosen = make_scheme(initial.size, scheme, max_order, extrapolation)
        parameters = dict(solver_parameters or {})
        symmetry = symmetry_in({"axisymmetric": axisymmetric, "spherical": spherical})
        self._elements = FiniteElements(
            system, space, initial, chosen, parameters, options_prefix, symmetry
        )
        super().__init__(model, self._elements, chosen, history)

    @property
    def snes(self) -> PETSc.SNES:
        """PETSc's solver of the steps' equations."""
        return self._elements.newton.snes

    @property
    def history(self) -> list[fd.Function]:
        """The stored modes, then jumps. They share the solver's memory, so a step outdates them.

        For several fields they are copies, in a mixed space with a part for each field.
        """
        space, count = self.phi.function_space(), len(self.fields)
        if count > 1:
            mixed = fd.MixedFunctionSpace([space] * count)
            return [function_of(mixed, row) for row in self.integrator.history.rows]
        functions = [fd.Function(space, val=row) for row in self.integrator.history.rows_with_halos]
        for function in functions:
            outdate_halo(function)
        return functions


def _require_nodal(variant: str | None, space: fd.FunctionSpace) -> None:
    nodal = {"", "spectral", "equispaced", "gll", "chebyshev"}
    if space.mesh().ufl_cell().is_simplex:
        nodal |= {"iso", "alfeld", "worsey-farin", "powell-sabin"}
    if not set(re.sub(r"\(\d+\)| ", "", (variant or "").lower()).split(",")) <= nodal:
        raise InputError(
            f"phi0's element has the variant {variant!r}, which the solver cannot take on these "
            "cells: interpolate it into a space with the default variant"
        )


def _shared_space(fields: list[Any]) -> fd.FunctionSpace:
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
