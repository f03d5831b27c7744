"""The finite-element solver."""

import re
from collections.abc import Mapping
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from tfch_fem.errors import InputError
from tfch_fem.fem.finite_elements import FiniteElements, refuse_taping
from tfch_fem.fem.forms import mesh_of_coefficients
from tfch_fem.fem.internals import outdate_halo
from tfch_fem.fractional.history import HistoryKind
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.schemes.choice import SchemeName, make_scheme
from tfch_fem.schemes.scheme import Extrapolation
from tfch_fem.solvers.phase_field import CahnHilliardSolver


class FEMSolver(CahnHilliardSolver):
    """Finite elements for φ and μ, on any mesh. By default, no boundary has a flux.

    Args:
        model: the equation.
        phi0: a scalar Function in a continuous Lagrange space of any degree. It is copied.
        solver_parameters: PETSc options. Any that chooses a preconditioner or a matrix type, or
            `ksp_type` "preonly", replaces the tuned solver by Firedrake's own.
        options_prefix: under which the command line's PETSc options apply; "" for all.
        scheme: "l1plus" is the paper's, and "bdf" is of high order and much sooner accurate.
        max_order: for "bdf", from 1 to 5.
        extrapolation: "variable" for the paper's improved scheme, or "fixed" for its first.
        history: "fast" has a constant cost, "direct" keeps every jump, and "auto" is "fast".
        axisymmetric: solve in the solid that the mesh sweeps out, with x the radius and y the axis.
    """

    def __init__(
        self,
        model: CahnHilliard,
        phi0: fd.Function,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        *,
        scheme: SchemeName = "l1plus",
        max_order: int | None = None,
        extrapolation: Extrapolation = "variable",
        history: HistoryKind = "auto",
        axisymmetric: bool = False,
    ) -> None:
        refuse_taping()
        space, initial = _lagrange_space(phi0), phi0.dat.data_ro
        if mesh_of_coefficients(model, phi0) is not None:
            raise InputError("the model's UFL is on another mesh than phi0: use one mesh for both")
        chosen = make_scheme(initial.size, scheme, max_order, extrapolation)
        parameters = dict(solver_parameters or {})
        self._elements = FiniteElements(
            model, space, initial, chosen, parameters, options_prefix, bool(axisymmetric)
        )
        super().__init__(self._elements, chosen, history)

    @property
    def snes(self) -> PETSc.SNES:
        """PETSc's solver of the steps' equations."""
        return self._elements.newton.snes

    @property
    def history(self) -> list[fd.Function]:
        """The stored modes, then jumps. They share the solver's memory, so a step outdates them."""
        space = self.phi.function_space()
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
