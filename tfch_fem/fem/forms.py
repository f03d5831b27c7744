"""The mixed weak form of one time step, in UFL.

Every scheme approximates a field's Caputo derivative by a (u − u_old + past), with a weight a. With
the first equation divided by a, the step is, for all test functions q and v,

    (uᵢ − uᵢ_old + past, q) + Σⱼ (Mᵢⱼ/a ∇μⱼ, ∇q) − driving((u + ψ)/2, μ; q)/a = 0,
    (μᵢ, v) − Σⱼ ½ (κᵢⱼ∇(uⱼ + ψⱼ), ∇v) − bulk(u, ψ; v) = 0.

A field that is not conserved has (Mᵢⱼ/a μⱼ, q) in place of the flux. In an implicit step ψ is u
itself. It is u_old in the L1+ scheme (Zhang, Zhao and Wang, arXiv:2006.02061), which takes the
mobility at fields u* that are extrapolated to the step's midpoint.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake import grad, inner
from ufl import Form

from tfch_fem.errors import InputError
from tfch_fem.fem.domain.field_sets import FieldSet
from tfch_fem.fem.domain.measures import MeshMeasures
from tfch_fem.fem.driving_forms import DrivingForms
from tfch_fem.fem.energy import FreeEnergy
from tfch_fem.fem.flat_places import FlatPlaces
from tfch_fem.fem.integrands import Fields, Integrand, tested
from tfch_fem.fem.mobility import Mobilities
from tfch_fem.fem.ufl_trees import set_value
from tfch_fem.fem.varying_kappa import varying_kappas
from tfch_fem.model.confinement import Confinement
from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.scales import Scale
from tfch_fem.model.system import System
from tfch_fem.time.schemes.scheme import FormOfMu


class WeakForm:
    """The terms of the step's equations, and the Functions and Constants that hold its data.

    Numbers are Constants, so that a new step, or another form of μ, compiles nothing.
    """

    def __init__(
        self,
        system: System,
        old: FieldSet,
        energy: FreeEnergy,
        measures: MeshMeasures,
        scales: list[Scale],
        confinement: Confinement | None,
        always_implicit: bool,
    ) -> None:
        self.system, self.old, self.energy, self.measures = system, old, energy, measures
        self.scales, self.confinement, self.always_implicit = scales, confinement, always_implicit
        self.auxiliary = auxiliary = energy.auxiliary
        self.space, self.dx = old[0].function_space(), measures.dx
        self.mass_dx, self.is_lumped = energy.mass_dx, energy.mass_dx is not self.dx
        self._local_dx = energy.dx if self.is_lumped else measures.rich_dx
        self.extrapolated = old.another()
        """The fields u*, or for a scheme that is always implicit, the initial guess of u."""
        self.lag = fd.Constant(0.0)
        """A switch: at 1, an implicit scheme takes the mobility at its initial guess of u."""
        self._centring, self._implicitness = fd.Constant(0.0), fd.Constant(0.0)
        self.past = old.another()
        """The history's contribution to the Caputo derivative, divided by a."""
        self.inverse_weights, self.time = [fd.Constant(1.0) for _ in old], fd.Constant(0.0)
        self.form: FormOfMu = "split"
        self.pose(0.0, [1.0] * len(old), "implicit" if always_implicit else "split")
        dimension = measures.mesh.geometric_dimension
        if any(np.ndim(k) and np.shape(k)[0] != dimension for k in system.stiffness.values()):
            raise InputError(f"a tensor kappa must have a row for each of the {dimension} axes")
        self._stiffness = {pair: fd.Constant(value) for pair, value in system.stiffness.items()}
        self.varying_kappas = varying_kappas(system, measures.mesh)
        self._stiffness |= self.varying_kappas
        self.flat_places = FlatPlaces(system)
        self.driving = DrivingForms(
            system, old, auxiliary, self.time, measures, self._local_dx, self._rates
        )
        self.mobility = Mobilities(system, old, auxiliary, self.time, measures.rich_dx, scales)

    def pose(self, time: float, weights: Sequence[float], form: FormOfMu) -> None:
        """Set the time of the step's data, each field's weight a, and the form of μ."""
        self.set_time(time)
        for constant, weight in zip(self.inverse_weights, weights, strict=True):
            set_value(constant, 1 / weight)
        if form != self.form:
            self.form = form
            self._centring.assign(float(form != "split"))
            self._implicitness.assign(float(form == "implicit"))

    def set_time(self, time: float) -> None:
        set_value(self.time, time)
        self.energy.set_time(time)

    @property
    def implicit_fraction(self) -> float:
        """The weight of the new fields in the gradient and driving terms."""
        return 1.0 if self.form == "implicit" else 0.5

    def residual(self, u: Fields, mu: Fields, q: Fields, v: Fields) -> Form:
        """Return the step's residual. q tests each field's first equation, and v its second."""
        other, form = self._other_end(u), Form([])
        for i in range(len(u)):
            form += ((u[i] - self.old[i] + self.past[i]) * q[i] + mu[i] * v[i]) * self.mass_dx
        for (i, j), kappa in self._stiffness.items():
            form -= inner(kappa * grad(u[j] + other[j]) / 2, grad(v[i])) * self.dx
        lagged = self.lagged(self.auxiliary.appended(u), self.lag)
        scaled = [weight * test for weight, test in zip(self.inverse_weights, q, strict=True)]
        transport = self.transport(lagged if self.always_implicit else self.extrapolated, mu)
        driving = *self.driving.known, *self.driving.feedback_integrands(self.at_stage(u), mu)
        return form + tested(transport, scaled) - tested(driving, scaled) - tested(self.bulk(u), v)

    def transport(self, u: Fields, mu: Fields) -> list[Integrand]:
        """Return the mobility's terms: M∇μ for a conserved field, and Mμ for any other."""
        integrands, gradients = [], self.flat_places.lagged(u, self.extrapolated)
        for (i, j), entry in self.system.mobility.items():
            mobility, is_number = self.mobility.at(i, j, u, gradients), isinstance(entry, float)
            if self.system.fields[i].conserved:
                value, dx = mobility * grad(mu[j]), self.dx if is_number else self.measures.rich_dx
            else:
                value, dx = mobility * mu[j], self.mass_dx if is_number else self._local_dx
            integrands.append(Integrand(i, value, dx))
        return integrands

    def lagged(self, u: Fields, lag: fd.Constant) -> Fields:
        """Return the fields and the auxiliary fields `u`, or at a `lag` of 1 those extrapolated."""
        extrapolated = [*self.extrapolated, *self.auxiliary.extrapolated]
        return [(1 - lag) * a + lag * b for a, b in zip(u, extrapolated, strict=True)]

    def at_stage(self, u: Fields) -> Fields:
        """Return the fields and the auxiliary fields at the time of the step's data.

        `u` are the fields at the step's end.
        """
        u = self.auxiliary.appended(u)
        if self.always_implicit:
            return u
        return [(a + b) / 2 for a, b in zip(u, self._other_end(u), strict=True)]

    def _rates(self, at_stage: Fields) -> Fields:
        """Return the step's Caputo derivative of each field, given the fields `at_stage`."""
        fraction = 1.0 if self.always_implicit else (1 + self._implicitness) / 2
        parts = zip(at_stage, self.old, self.past, self.inverse_weights, strict=False)
        return [((u - old) / fraction + past) / inverse for u, old, past, inverse in parts]

    def bulk(self, u: Fields, is_implicit: bool | None = None) -> list[Integrand]:
        """Return the contributions to μ of all energy terms but the quadratic gradient energy.

        They are first variations if `is_implicit`, and secants from the old fields if it is False.
        By default, Constants switch between the two as `pose` selects the form of μ.
        """
        data = self.driving.manufactured.potential_terms if self.driving.manufactured else []
        if self.always_implicit or is_implicit:
            return self.energy.gradients(u) + data
        count, ends = len(u), self.auxiliary.appended(u)
        others = self._other_end(ends) if is_implicit is None else [*self.old, *self.auxiliary.old]
        other = others[:count]
        explicit = [
            (1 - self._centring) * guess + self._centring / 2 * (a + b)
            for guess, a, b in zip(self.extrapolated, u, other, strict=True)
        ]

        def secants(fixed: Fields) -> list[Integrand]:
            return self.energy.secants([*u, *fixed], [*other, *fixed], [*explicit, *fixed])

        return self.auxiliary.polarised(secants, ends[count:], others[count:]) + data

    def slopes(self, u: Value, old: Value) -> list[Value]:
        """Return roughly the derivative of each field's `bulk` term by that field.

        For a built-in bulk energy, `u` and `old` may be arrays of nodal values as well as UFL.
        """
        if self.form == "trapezoid":
            split = self.energy.split
            return [
                c / 2 for c in ([split.curvature(u[0])] if split else self.energy.curvatures(u))
            ]
        if split := self.energy.split:
            if self.form == "implicit":
                return [split.curvature(u[0])]
            slope = split.secant_slope(u[0], old[0])
            if self.form == "split":
                return [slope]
            return [slope + split.concave_curvature((u[0] + old[0]) / 2) / 2]
        if self.form == "implicit":
            return self.energy.curvatures(u)
        middle = [(a + b) / 2 for a, b in zip(u, old, strict=True)]
        return [curvature / 2 for curvature in self.energy.curvatures(middle)]

    def _other_end(self, u: Fields) -> Fields:
        """Return ψ: the old fields for L1+, and the new ones in an implicit step."""
        if self.always_implicit:
            return u
        theta, olds = self._implicitness, [*self.old, *self.auxiliary.old][: len(u)]
        return [(1 - theta) * old + theta * new for old, new in zip(olds, u, strict=True)]
