"""The scheme's weak form and its energy, in UFL."""

from math import cos, radians
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import grad, inner
from ufl import Form, Measure
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from tfch_fem.errors import InputError
from tfch_fem.fem.domain.boundaries import boundary_marker
from tfch_fem.model.equation import CahnHilliard


class WeakForm:
    """Step n, with the first equation divided by the leading weight āₙ:

        (φ − φ_old + past − f/āₙ, q) + (M/āₙ ∇μ, ∇q) = 0
        (μ, v) − ε²/2 (∇(φ + φ_old), ∇v) − bulk(φ; v) = 0

    Parameters enter as Constants, so that a new value compiles nothing.
    """

    def __init__(self, model: CahnHilliard, old: fd.Function) -> None:
        space, self.model, self.old = old.function_space(), model, old
        mesh, degree = space.mesh(), int(np.max(space.ufl_element().degree()))
        self.extrapolated = fd.Function(space)
        """φ*."""
        self.past = fd.Function(space)
        """Σₖ₌₁ⁿ⁻¹ āₖ δᵏ / āₙ."""
        self.inverse_weight, self.time = fd.Constant(1.0), fd.Constant(0.0)
        self.half_kappa = fd.Constant(model.epsilon**2 / 2)

        affine = mesh.is_piecewise_linear_simplex_domain()
        self.dx = fd.dx(domain=mesh, degree=2 * degree + (0 if affine else 2))
        # The energy law needs the potential and its secant under one rule.
        self.bulk_dx = fd.dx(domain=mesh, degree=4 * degree)
        if model.potential.bounds and degree == 1 and not mesh.extruded:
            # A positive rule through the vertices, so that the nodes feel the barrier.
            self.bulk_dx = fd.dx(domain=mesh, scheme="KMV", degree=2)
        self._slope_dx = fd.dx(domain=mesh, degree=2 * degree - (2 if affine else 0))
        self._walls = [
            (
                fd.Constant(model.surface_tension * cos(radians(angle))),
                fd.ds(boundary_marker(mesh, boundary), domain=mesh, degree=4 * degree),
            )
            for boundary, angle in model.contact_angles.items()
        ]
        x = fd.SpatialCoordinate(mesh)
        self.source = model.source and fd.as_ufl(model.source(x, self.time))
        self.mobility = self._mobility(x)

    def residual(self, state: fd.Function) -> Form:
        """The whole step, for `state` = (φ, μ)."""
        phi, mu = fd.split(state)
        q, v = fd.TestFunctions(state.function_space())
        transport = (phi - self.old + self.past) * q * self.dx
        flux = self.inverse_weight * self.mobility * grad(mu)
        transport += inner(flux, grad(q)) * (
            self.dx if self.model.constant_mobility else self._rich_dx
        )
        if self.model.source:
            transport -= self.source_term(q)
        gradient = self.half_kappa * inner(grad(phi + self.old), grad(v))
        return transport + (mu * v - gradient) * self.dx - self.bulk(phi, v)

    def source_term(self, q: Expr) -> Form:
        """(f/āₙ, q), at the step's midpoint."""
        return self.inverse_weight * self.source * q * self._rich_dx

    def bulk(self, phi: Expr, v: Expr) -> Form:
        """The secants of the convex part and of the walls' energy, and the concave part at φ*."""
        potential = self.model.potential
        concave = potential.concave_derivative(self.extrapolated)
        form = (potential.convex_secant(phi, self.old) + concave) * v * self.bulk_dx
        (a, b), (low, high) = map(self._phase, (phi, self.old)), potential.wells
        for strength, ds in self._walls:
            form += strength * (a * a + a * b + b * b - 3) / (2 * (high - low)) * v * ds
        return form

    def bulk_energy(self, phi: Expr) -> Form:
        """∫F(φ), and on each wall ∫ σ cos θ (u³ − 3u)/4, where u is ±1 in the two phases."""
        form, u = self.model.potential.density(phi) * self.bulk_dx, self._phase(phi)
        for strength, ds in self._walls:
            form += strength * u * (u * u - 3) / 4 * ds
        return form

    def total_variation(self, phi: Expr) -> Form:
        return fd.sqrt(inner(grad(phi), grad(phi))) * self._slope_dx

    @property
    def _rich_dx(self) -> Measure:
        return self.dx(degree=self.dx.metadata()["quadrature_degree"] + 2)

    def _phase(self, phi: Expr) -> Expr:
        low, high = self.model.potential.wells
        return (2 * phi - (low + high)) / (high - low)

    def _mobility(self, x: Expr) -> Expr:
        """At φ*, and never negative: φ overshoots its wells, where 1 − φ² is."""
        given: Any = self.model.mobility
        if self.model.constant_mobility:
            return fd.Constant(given)
        mobility = fd.as_ufl(given if isinstance(given, Expr) else given(x, self.extrapolated))
        self.extrapolated.assign(self.old)
        total, size = (fd.assemble(m * self._rich_dx) for m in (mobility, abs(mobility)))
        if not (size > 0 and total > 0.9 * size):
            raise InputError("mobility must be finite and not negative, and somewhere positive")
        return fd.max_value(mobility, 0.0)


def mesh_of_coefficients(model: CahnHilliard, phi: fd.Function) -> fd.MeshGeometry | None:
    """The mesh that the model's own UFL is on, if that is not φ's."""
    own = phi.function_space().mesh()
    x, mobility = fd.SpatialCoordinate(own), model.mobility
    terms = [
        mobility if isinstance(mobility, Expr | float) else mobility(x, phi),
        model.source(x, fd.Constant(0.0)) if model.source else 0.0,
    ]
    meshes = [mesh for term in terms for mesh in extract_domains(fd.as_ufl(term))]
    return next((mesh for mesh in meshes if mesh is not own), None)
