"""What enters and carries φ besides diffusion: the right side of

∂ₜᵅφ − ∇·(M∇μ) = f + r(φ) − ∇·(uφ),    with (M∇μ − uφ)·n = g on the boundary.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import grad, inner
from ufl import Form
from ufl.algorithms import extract_coefficients
from ufl.classes import Zero
from ufl.core.expr import Expr

from tfch_fem.errors import InputError, blame
from tfch_fem.fem.domain.boundaries import boundary_measures, whole_boundary
from tfch_fem.fem.domain.measures import Measures, WeightedMeasure
from tfch_fem.model.algebra import Value
from tfch_fem.model.driving import FLOW_INTO_A_WALL, require_an_entry_an_axis
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.parallel import notify


def production(rate: Expr, q: Expr, dx: WeightedMeasure) -> Form:
    """(f, q) for a source, and (r(φ), q) for a reaction."""
    return rate * q * dx


def inflow(flux: Expr, q: Expr, ds: WeightedMeasure) -> Form:
    """∫ g q over a boundary."""
    return flux * q * ds


def advection(velocity: Expr, phi: Expr, q: Expr, dx: WeightedMeasure) -> Form:
    """(uφ, ∇q). Integrated by parts, it keeps the mass whatever ∇·u is."""
    return inner(velocity * phi, grad(q)) * dx


@dataclass(frozen=True)
class Supply:
    """A term that brings mass, as a function of φ."""

    name: str
    rate: Callable[[Expr], Expr]
    measure: WeightedMeasure


class DrivingTerms:
    """A model's source, reaction, velocity and boundary fluxes on one mesh."""

    def __init__(
        self, model: CahnHilliard, phi: fd.Function, time: fd.Constant, measures: Measures
    ) -> None:
        self._model, self._phi, self._time, self._measures = model, phi, time, measures
        mesh, self._dx = measures.mesh, measures.rich_dx
        self._x = x = fd.SpatialCoordinate(mesh)
        self._source = _scalar("source", model.source(x, time)) if model.source else None
        self._velocity = _vector(model.velocity(x, time), len(x)) if model.velocity else None
        with blame("boundary_flux"):
            self._walls = boundary_measures(measures, model.boundary_flux)
        self._following = {
            name for name in self._walls if phi in extract_coefficients(self._flux(name, phi))
        }
        self.mass_follows_phi = bool(model.reaction or self._following)
        if self._velocity is not None:
            self._warn_of_flow_into_walls(self._velocity)

    def known(self, q: Expr) -> Form:
        """The terms without φ."""
        form = Form([]) if self._source is None else production(self._source, q, self._dx)
        for name, ds in self._walls.items():
            if name not in self._following:
                form += inflow(self._flux(name, self._phi), q, ds)
        return form

    def following(self, phi: Expr, q: Expr) -> Form:
        """The terms with φ."""
        form = Form([])
        if self._model.reaction:
            form += production(self._reaction(phi), q, self._dx)
        if self._velocity is not None:
            form += advection(self._velocity, phi, q, self._dx)
        for name, ds in self._walls.items():
            if name in self._following:
                form += inflow(self._flux(name, phi), q, ds)
        return form

    def supplies(self, in_bulk: bool) -> list[Supply]:
        """The boundary fluxes, and if `in_bulk`, the sum of the source and the reaction."""
        model = self._model

        def made(phi: Expr) -> Expr:
            source: Any = 0.0 if self._source is None else self._source
            return source + self._reaction(phi) if model.reaction else source

        supplies = [
            Supply(f"boundary_flux on {name!r}", partial(self._flux, name), ds)
            for name, ds in self._walls.items()
        ]
        names = [name for name in ("source", "reaction") if in_bulk and getattr(model, name)]
        return [*supplies, Supply(" and ".join(names), made, self._dx)] if names else supplies

    @property
    def speed(self) -> Expr:
        return fd.sqrt(inner(self._velocity, self._velocity))

    def reaction_slope(self, phi: fd.Function) -> Form:
        """∫ r′(φ)."""
        variable = fd.variable(phi)
        return fd.diff(self._reaction(variable), variable) * self._dx

    def _reaction(self, phi: Expr) -> Expr:
        assert self._model.reaction
        return _scalar("reaction", self._model.reaction(phi, self._x, self._time))

    def _flux(self, name: str | int, phi: Expr) -> Expr:
        flux = self._model.boundary_flux[name](phi, self._x, self._time)
        return _scalar(f"boundary_flux on {name!r}", flux)

    def _warn_of_flow_into_walls(self, velocity: Expr) -> None:
        mesh, dx, one = self._measures.mesh, self._dx, fd.Constant(1.0)
        if not (sides := whole_boundary(self._measures)):
            return
        square, across = inner(velocity, velocity), inner(velocity, fd.FacetNormal(mesh)) ** 2
        slow = fd.Constant(1e-2 * fd.assemble(square * dx) / fd.assemble(one * dx))
        # A polygon's sides are not quite tangent to the curve that they stand for.
        crosses = fd.conditional(across > fd.max_value(square / 4, slow), 1.0, 0.0)
        crossed = sum(fd.assemble(crosses * ds) for ds in sides)
        crossed -= sum(fd.assemble(crosses * ds) for ds in self._walls.values())
        if crossed > 0.01 * sum(fd.assemble(one * ds) for ds in sides):
            flux = "a boundary_flux, such as -u*phi for an outlet"
            notify(mesh.comm, f"{FLOW_INTO_A_WALL}. Make that side periodic, or give it {flux}")


def _scalar(name: str, value: Value) -> Expr:
    try:
        scalar = fd.as_ufl(value)
    except ValueError:
        raise InputError(f"{name} must give a number or UFL, not {value!r:.60}") from None
    if scalar.ufl_shape:
        raise InputError(f"{name} must give a scalar, not a tensor of shape {scalar.ufl_shape}")
    # A Constant's new value compiles nothing, and UFL would drop a zero's term.
    return fd.Constant(float(scalar)) if isinstance(value, int | float | Zero) else scalar


def _vector(value: Any, dimension: int) -> Expr:
    vector = value
    if not (isinstance(value, Expr) and len(value.ufl_shape) == 1) or isinstance(value, Zero):
        is_list = isinstance(value, list | tuple | np.ndarray)
        entries = value if is_list or len(getattr(value, "ufl_shape", ())) else [value]
        vector = fd.as_vector([_scalar("velocity", entry) for entry in entries])
    require_an_entry_an_axis(vector, dimension)
    return vector
