"""The terms of the free energy in UFL, and their contributions to the chemical potential.

A term with the density f contributes (∂f/∂uᵢ, v) + (∂f/∂∇uᵢ, ∇v) to (μᵢ, v). The L1+ scheme takes
the mean of that along the line from the old fields to the new, which is the secant

    ∫₀¹ f′(u_old + s (u − u_old)) ds.

Its product with u − u_old is the change in f, as the discrete energy law needs.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, partial, reduce
from itertools import groupby
from operator import add
from typing import Any

import firedrake as fd
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from tfch_fem.errors import InputError, blame
from tfch_fem.fem.auxiliary_functions import AuxiliaryFunctions
from tfch_fem.fem.domain.boundaries import boundary_measures
from tfch_fem.fem.domain.measures import MeshMeasures, WeightedMeasure
from tfch_fem.fem.domain.nodes import node_positions, values_in
from tfch_fem.fem.domain.regions import at_nodes
from tfch_fem.fem.integrands import Fields, Integrand, as_scalar, depends_on, point_of
from tfch_fem.fem.laplacians import laplacian_equations
from tfch_fem.fem.ufl_trees import axis_of, set_value, trees_of
from tfch_fem.model.formulas.calculus import degree
from tfch_fem.model.formulas.clipped_roots import with_flat_roots
from tfch_fem.model.formulas.trees import Known, Number, Term, Variable
from tfch_fem.model.landscape import Landscape, line_rule
from tfch_fem.model.mixed_laplacians import MixedGradients, MixedValues, mixed_terms
from tfch_fem.model.rules import Point
from tfch_fem.model.system import System
from tfch_fem.model.terms.energy import EnergyTerm, GradientEnergy
from tfch_fem.model.terms.term import boundaries_of


class FreeEnergy:
    """The free energy without the model's quadratic part ½ ∇u·κ∇u, which matrices hold.

    Its methods take the fields, and then perhaps the auxiliary fields, by default their `new`.
    """

    def __init__(
        self, system: System, fields: Sequence[fd.Function], measures: MeshMeasures
    ) -> None:
        self._system, self._fields, self._measures = system, fields, measures
        self._x, self.time = fd.SpatialCoordinate(measures.mesh), fd.Constant(0.0)
        self.auxiliary = AuxiliaryFunctions(system, fields[0].function_space())
        self.auxiliary_conditions = self.auxiliary.conditions(measures, Point(self._x, self.time))
        """The auxiliary fields' Dirichlet conditions, which are a part of the energy's form."""
        self.split = system.split.at(self._x, self.time) if system.split else None
        self.is_bounded = self.is_lumped = False
        self._gradient_dx = measures.weighted(fd.dx, 2 * measures.degree - 2)
        self._shared = cache(as_scalar)  # a loop reads each Constant at every run
        # The energy law needs a density and its secant under one rule.
        self.dx = measures.weighted(fd.dx, 4 * measures.degree)
        self.mass_dx = measures.dx
        """The measure of the mass matrix, which may be lumped."""
        self._others: list[tuple[EnergyTerm, WeightedMeasure]] = []
        others = [term for term in system.other_energies if not term.is_in_matrices]
        curved = [term for term in others if "laplacian" in term.uses]
        mixed = [part for term in curved for part in mixed_terms(system, term)]
        self._mixed = [part for part in mixed if not isinstance(part, MixedGradients)]
        """The parts of the terms in Laplacians whose measures may yet be lumped."""
        others = [term for term in (*others, *mixed) if term not in (*curved, *self._mixed)]
        for key, group in groupby(others, lambda term: term.key):
            terms = list(group)
            with blame(key):
                boundaries = boundary_measures(measures, boundaries_of(terms))
            for term in terms:
                measure = self._dx_of(term) if term.boundary is None else boundaries[term.boundary]
                self._others.append((term, measure))
        parts = [*self.densities(fields), *self.auxiliary_conditions]
        self.is_timed = any(depends_on(each.value, [self.time]) for each in parts)

    def keep_within_bounds(self) -> None:
        """Switch to nodal quadrature if the degree allows, so that barriers confine each node."""
        lumped = self._measures.lumped()
        self.is_bounded, self.is_lumped, self.dx = True, bool(lumped), lumped or self.dx
        # A lumped mass matrix has a phase error, which would wrinkle an advected interface.
        if not any(each.is_carried and each.has_gradient_energy for each in self._system.fields):
            self.mass_dx = lumped or self.mass_dx

    def set_time(self, time: float) -> None:
        if self.is_timed:
            set_value(self.time, time)

    def landscape(self) -> Landscape:
        """Return the bulk density as a formula that can be evaluated and searched at the nodes.

        The auxiliary fields are 0 in it.
        """
        variables = [Variable() for _ in self._fields]
        bulk = reduce(add, (self._tree(term, variables) for term in self._system.bulk_energies))
        others = [self._tree(term, variables) for term, _ in self._other_terms()]
        others += [self._at_nodes(each.value, variables) for each in self.auxiliary_conditions]
        return Landscape(bulk, variables, self._measures.mesh.comm, others)

    def density(self, u: Fields) -> Expr:
        """Return the sum of the terms in the domain that use the fields' values alone."""
        return reduce(add, (self._density(t, self._at(t, u)) for t in self._system.bulk_energies))

    def densities(self, u: Fields) -> list[Integrand]:
        """Return every term's density with its measure. Their integrals add up to the energy."""
        return [Integrand(0, self._density(t, self._at(t, u)), dx) for t, dx in self._terms()]

    def work_of(self, normal_slopes: Sequence[Integrand]) -> list[Integrand]:
        """Return the terms m ∂u/∂n that the mixed form lacks, if those slopes are not 0."""
        terms = (term for term in self._mixed if isinstance(term, MixedValues))
        moments = {i: m for t in terms for i, m in t.moments(self._at(t, self._fields)).items()}
        own = (each for each in normal_slopes if each.field in moments)
        return [Integrand(0, moments[field] * slope, ds) for field, slope, ds in own]

    def gradients(self, u: Fields) -> list[Integrand]:
        """Return the terms' first variations."""
        variations = self._integrands(lambda term: self._gradient(term, u))
        return [each for each in variations if each.field < len(self._fields)]

    def residual(self, u: Fields) -> list[Integrand]:
        """Return the first variations by the auxiliary fields, numbered by their components."""
        variations, count = (
            self._integrands(lambda term: self._gradient(term, u)),
            len(self._fields),
        )
        at = self.auxiliary.appended(u), self._measures, self.mass_dx
        variations = list(laplacian_equations(self._system, variations, *at))
        return [e._replace(field=e.field - count) for e in variations if e.field >= count]

    def secants(self, new: Fields, old: Fields, explicit: Fields) -> list[Integrand]:
        """Return the variations' means from `old` to `new`, with any concave part at `explicit`."""

        def of(term: EnergyTerm) -> list[Any]:
            if self._system.thermal:  # a secant would average away a part of the fluctuations
                ends = zip(self._gradient(term, new), self._gradient(term, old), strict=True)
                return [_combined(pair, [0.5, 0.5]) for pair in ends]
            own = term.secants(*(self._at(term, u) for u in (new, old, explicit)))
            return own or self._mean_gradient(term, new, old)

        return [each for each in self._integrands(of) if each.field < len(self._fields)]

    def slope(self, u: Fields, field: int) -> Expr:
        """Return ∂F/∂uᵢ of the `density`."""
        return reduce(add, (self._gradient(term, u)[field] for term in self._system.bulk_energies))

    def curvatures(self, u: Fields) -> list[Expr]:
        """Return ∂²F/∂uᵢ² of the `density`."""
        u = list(map(fd.variable, u))
        density = with_flat_roots(self.density(u))
        return [fd.diff(fd.diff(density, each), each) for each in u]

    def _dx_of(self, term: EnergyTerm) -> WeightedMeasure:
        """Return the measure of a term in the gradients, which is exact for its quadratic part."""
        is_plain = self._measures.is_affine and not term.varies
        return self._gradient_dx if is_plain else self._measures.dx

    def _terms(self) -> list[tuple[EnergyTerm, WeightedMeasure]]:
        return [(term, self.dx) for term in self._system.bulk_energies] + self._other_terms()

    def _other_terms(self) -> list[tuple[EnergyTerm, WeightedMeasure]]:
        mixed = [(t, self.mass_dx if isinstance(t, MixedValues) else self.dx) for t in self._mixed]
        return [*self._others, *mixed]

    def _integrands(self, values: Callable[[EnergyTerm], list[Any]]) -> list[Integrand]:
        """Pair with their measures the terms' `values`: a scalar per field, then any vectors."""
        return [
            Integrand(place % len(self._system.variables), value, measure)
            for term, measure in self._terms()
            for place, value in enumerate(values(term))
        ]

    def _at(self, term: EnergyTerm, u: Fields) -> Point:
        return point_of(term.uses, self._x, self.time, self.auxiliary.appended(u))

    def _density(self, term: EnergyTerm, at: Point) -> Expr:
        """Return a term's density, less the quadratic part that the matrices hold."""
        density = as_scalar(term.name, term.density(at))
        return density - GradientEnergy(term.stiffness()).density(at._replace(scalar=self._shared))

    def _gradient(self, term: EnergyTerm, u: Fields) -> list[Expr]:
        """Return the derivatives by each field, and then by any gradients that the term uses."""
        if own := term.derivatives(at := self._at(term, u)):
            return own
        values, slopes = list(map(fd.variable, at.u)), [list(map(fd.variable, g)) for g in at.grad]
        # Scalar variables keep tensor algebra out, which UFL could expand only very slowly.
        gradients = list(map(fd.as_vector, slopes))
        density = with_flat_roots(self._density(term, at._replace(u=values, grad=gradients)))
        density = expand_derivatives(density)

        def by(variables: Sequence[Expr]) -> list[Expr]:
            return [expand_derivatives(fd.diff(density, variable)) for variable in variables]

        return [*by(values), *(fd.as_vector(by(row)) for row in slopes)]

    def _mean_gradient(self, term: EnergyTerm, new: Fields, old: Fields) -> list[Any]:
        """Return a term's secants by quadrature along the line from `old` to `new`."""
        variables = [Variable() for _ in self._fields]
        if "grad" not in term.uses or (power := term.degree) is None:
            power = degree(self._tree(term, variables), variables)
        rule = line_rule(power, self.is_bounded)
        samples = [
            self._gradient(term, [b + fraction * (a - b) for a, b in zip(new, old, strict=True)])
            for fraction, _ in rule
        ]
        return [
            _combined(slopes, [weight for _, weight in rule])
            for slopes in zip(*samples, strict=True)
        ]

    def _tree(self, term: EnergyTerm, variables: Sequence[Term]) -> Term:
        """Return the term's density at the nodes, with 0 for any gradient."""
        density = self._density(term, self._at(term, self._fields))
        return self._at_nodes(density, variables, "grad" in term.uses)

    def _at_nodes(self, value: Expr, variables: Sequence[Term], has_slopes: bool = False) -> Term:
        space = self._fields[0].function_space()
        own = dict(zip(self._fields, variables, strict=True))

        def leaf(node: Expr) -> Term:
            if node in own:
                return own[node]
            if depends_on(node, self.auxiliary.new):
                return Number(Fraction(0))  # a plain 0 would hide the degree of what it multiplies
            if depends_on(node, self._fields):
                if has_slopes:
                    return Number(0.0)
                raise InputError(
                    f"a free energy may use the fields' values alone, but it has {node!s:.60}. "
                    "Take a derivative as an argument, such as ddx_c"
                )
            if (axis := axis_of(node, space.mesh())) is not None:
                return Known(node_positions(space)[:, axis].view)
            return Known(partial(values_in, space, node))

        return trees_of([expand_derivatives(at_nodes(value, space))], leaf)[0]


def _combined(values: Sequence[Expr], weights: Sequence[float]) -> Expr:
    """Return a weighted sum of scalars, or of vectors entry by entry."""
    if values[0].ufl_shape:
        return fd.as_vector([_combined(entries, weights) for entries in zip(*values, strict=True)])
    return reduce(add, (weight * value for weight, value in zip(weights, values, strict=True)))
