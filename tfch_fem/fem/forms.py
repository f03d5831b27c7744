"""The scheme's weak form and its energy, in UFL."""

from math import cos, radians

import firedrake as fd
from firedrake import grad, inner
from ufl import Form
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from tfch_fem.errors import blame
from tfch_fem.fem.domain.boundaries import boundary_measures
from tfch_fem.fem.domain.measures import Measures
from tfch_fem.fem.driving_forms import DrivingTerms
from tfch_fem.fem.mobility import Mobility, given_mobility
from tfch_fem.model.algebra import Value
from tfch_fem.model.bounds import Bounds
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.schemes.scheme import FormOfMu


class WeakForm:
    """A step, with the first equation divided by the scheme's weight a:

        (φ − φ_old + past, q) + (M/a ∇μ, ∇q) − driving((φ + ψ)/2; q)/a = 0
        (μ, v) − ε²/2 (∇(φ + ψ), ∇v) − bulk(φ; v) = 0

    ψ is φ_old in the convex splitting, and φ itself in an implicit step. Parameters enter as
    Constants, so that a new value, or another form of μ, compiles nothing.
    """

    def __init__(
        self,
        model: CahnHilliard,
        old: fd.Function,
        measures: Measures,
        bounds: Bounds | None,
        always_implicit: bool,
    ) -> None:
        self.bounds, self.always_implicit = bounds, always_implicit
        space, self.model, self.old = old.function_space(), model, old
        mesh, degree, self.measures = space.mesh(), measures.degree, measures
        self.extrapolated = fd.Function(space)
        """φ*, or for a scheme that is always implicit, the first guess of φ."""
        self.lag = fd.Constant(0.0)
        """If this is 1, an implicit scheme takes the mobility at its first guess of φ."""
        self._centring, self._implicitness = fd.Constant(0.0), fd.Constant(0.0)
        self.past = fd.Function(space)
        """The past's share of the derivative, over a."""
        self.inverse_weight, self.time = fd.Constant(1.0), fd.Constant(0.0)
        self._half_kappa = fd.Constant(model.epsilon**2 / 2)
        self.choose("implicit" if always_implicit else "split")

        self.dx = measures.dx
        # The energy law needs the potential and its secant under one rule.
        self.bulk_dx = measures.weighted(fd.dx, 4 * degree)
        if model.potential.bounds and degree == 1 and not mesh.extruded:
            # A positive rule through the vertices, so that the nodes feel the barrier.
            self.bulk_dx = measures.weighted(fd.dx, 2, scheme="KMV")
        self._slope_dx = measures.weighted(fd.dx, 2 * degree - (2 if measures.is_affine else 0))
        with blame("contact_angles"):
            walls = boundary_measures(measures, model.contact_angles)
        self._walls = [
            (fd.Constant(model.surface_tension * cos(radians(angle))), walls[boundary])
            for boundary, angle in model.contact_angles.items()
        ]
        self.terms = DrivingTerms(model, old, self.time, measures)
        self.mobility = Mobility(model, old, measures.rich_dx)

    def choose(self, form: FormOfMu) -> None:
        self.form = form
        self._centring.assign(float(form != "split"))
        self._implicitness.assign(float(form == "implicit"))

    @property
    def implicit_kappa(self) -> float:
        """The share of ε² that multiplies the new φ."""
        return self.model.epsilon**2 / (1 if self.form == "implicit" else 2)

    def residual(self, phi: Expr, mu: Expr, q: Expr, v: Expr) -> Form:
        """The whole step. q tests the first equation, and v the second."""
        transport = (phi - self.old + self.past) * q * self.dx
        lagged = (1 - self.lag) * phi + self.lag * self.extrapolated
        mobility = self.mobility.at(lagged if self.always_implicit else self.extrapolated)
        transport += self.flux_term(self.inverse_weight * mobility, mu, q)
        share = self.inverse_weight * q
        for driving in (self.terms.known(share), self.terms.following(self.at_stage(phi), share)):
            if not driving.empty():
                transport -= driving
        gradient = self._half_kappa * inner(grad(phi + self._other_end(phi)), grad(v))
        return transport + (mu * v - gradient) * self.dx - self.bulk(phi, v)

    def flux_term(self, mobility: Expr, mu: Expr, q: Expr) -> Form:
        """(M∇μ, ∇q)."""
        dx = self.dx if self.model.constant_mobility else self.measures.rich_dx
        return inner(mobility * grad(mu), grad(q)) * dx

    def at_stage(self, phi: Expr) -> Expr:
        """φ at the time of the step's data, from φ at its end."""
        return phi if self.always_implicit else (phi + self._other_end(phi)) / 2

    def bulk(self, phi: Expr, v: Expr) -> Form:
        """The secants of the convex part and of the walls' energy, and the concave part."""
        potential, other = self.model.potential, self._other_end(phi)
        if self.always_implicit:
            density = potential.derivative(phi)
        else:
            at = (1 - self._centring) * self.extrapolated + self._centring / 2 * (phi + other)
            density = potential.convex_secant(phi, other) + potential.concave_derivative(at)
        return density * v * self.bulk_dx + self.wall_term(phi, v)

    def wall_term(self, phi: Expr, v: Expr) -> Form:
        a, b = map(self._phase, (phi, self._other_end(phi)))
        form, (low, high) = Form([]), self.model.potential.wells
        for strength, ds in self._walls:
            form += strength * (a * a + a * b + b * b - 3) / (2 * (high - low)) * v * ds
        return form

    def slope(self, phi: Value, old: Value) -> Value:
        """The derivative of the potential's term in `bulk`, for UFL or for nodal values."""
        potential = self.model.potential
        if self.form == "implicit":
            return potential.curvature(phi)
        slope = potential.secant_slope(phi, old)
        if self.form == "split":
            return slope
        return slope + potential.concave_curvature((phi + old) / 2) / 2

    def bulk_energy(self, phi: Expr) -> Form:
        return self.model.potential.density(phi) * self.bulk_dx + self.wall_energy(phi)

    def wall_energy(self, phi: Expr) -> Form:
        """On each wall ∫ σ cos θ (u³ − 3u)/4, where u is ±1 in the two phases."""
        form, u = Form([]), self._phase(phi)
        for strength, ds in self._walls:
            form += strength * u * (u * u - 3) / 4 * ds
        return form

    def total_variation(self, phi: Expr) -> Form:
        return fd.sqrt(inner(grad(phi), grad(phi))) * self._slope_dx

    def _other_end(self, phi: Expr) -> Expr:
        """ψ: φ_old in the convex splitting, and φ itself in an implicit step."""
        if self.always_implicit:
            return phi
        return (1 - self._implicitness) * self.old + self._implicitness * phi

    def _phase(self, phi: Expr) -> Expr:
        low, high = self.model.potential.wells
        return (2 * phi - (low + high)) / (high - low)


def mesh_of_coefficients(model: CahnHilliard, phi: fd.Function) -> fd.MeshGeometry | None:
    """The mesh that the model's own UFL is on, if that is not φ's."""
    own = phi.function_space().mesh()
    x, t = fd.SpatialCoordinate(own), fd.Constant(0.0)
    rates = [rate for rate in (model.reaction, *model.boundary_flux.values()) if rate]
    terms = [given_mobility(model.mobility, own, phi), *(rate(phi, x, t) for rate in rates)]
    for data in filter(None, (model.source, model.velocity)):
        value = data(x, t)
        terms += value if isinstance(value, list | tuple) else [value]
    meshes = (mesh for term in terms if isinstance(term, Expr) for mesh in extract_domains(term))
    return next((mesh for mesh in meshes if mesh is not own), None)
