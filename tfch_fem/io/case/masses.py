"""Detects thin features of sources, reactions, energies and initial fields that the mesh misses.

A formula f is integrated by the solver's own quadrature rule, and by an adaptive rule that resolves
f. The error is the largest difference in the moments

    ∫ f₊ w  and  ∫ f₋ w,  for w = 1, cos(2πxᵢ/Lᵢ) and sin(2πxᵢ/Lᵢ),

relative to the mass ∫ |f|. Where a uniform background has no effect, f is taken from its mean.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import product
from math import pi, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from tfch_fem.arrays import Array
from tfch_fem.io.case import schema
from tfch_fem.io.case.cells import LocalCells
from tfch_fem.io.case.models import parameters_of
from tfch_fem.mesh.adapt.coefficients import Coefficient, NamedTerm
from tfch_fem.mesh.adapt.equation import Leaves
from tfch_fem.mesh.adapt.weighing import Weighed, cell_volumes, volumes_of, weigh
from tfch_fem.mesh.symmetry import ADDED_DIMENSIONS
from tfch_fem.model.formulas.calculus import derivatives
from tfch_fem.model.formulas.trees import Term, as_term
from tfch_fem.model.rules import Point, in_space
from tfch_fem.model.terms.driving import DrivingTerm
from tfch_fem.model.terms.energy import EnergyTerm
from tfch_fem.model.terms.term import ModelTerm
from tfch_fem.time.fields.discretisation import Discretisation
from tfch_fem.time.resolution.mesh_error import BROAD_MASS, Masses
from tfch_fem.time.resolution.mesh_needs import is_bounded

QuadratureRule = tuple[Array, Array]
"""A quadrature rule: its points, with a row for each, and its weights."""

# The fractions of the run at which a time-dependent term is integrated. They are uneven, so that a
# periodic source does not vanish at all of them.
_TIME_FRACTIONS = 0.0, 0.27, 0.5, 0.73, 1.0
# A field is put at this fraction of its range, since a reaction may vanish at a rounder one.
_GENERIC_FRACTION = 0.618
# A variation below this fraction of a formula's mean may be rounding error, and is ignored.
_NEGLIGIBLE_VARIATION = 1e-9
# Nodes across a feature of the energy, by dimension. An energy barrier acts through its
# exponential, so its shape matters too. Higher dimensions can afford fewer.
_NODES_ACROSS_AN_ENERGY = {1: 16, 2: 4, 3: 2}
_LOBATTO = {
    1: ([0, 1], [1, 1]),
    2: ([0, 0.5, 1], [1, 4, 1]),
    3: ([0, 0.5 - sqrt(0.05), 0.5 + sqrt(0.05), 1], [1, 5, 5, 1]),
}


class _Formula(NamedTuple):
    """A function of position whose integral is checked, and how the solver treats it."""

    key: str
    tree: Callable[[Any], Any]
    """The function that gives its tree from the position."""
    is_at_nodes: bool
    """Whether the solver evaluates it at the nodes, rather than at quadrature points."""
    is_from_the_mean: bool = False
    """Whether a uniform background has no effect, so that the mass is taken from the mean."""
    nodes_across: int = 0
    given: Sequence[tuple[Term, float]] = ()
    """The values of any fields that are left in the tree."""


def masses_in(case: schema.Case, space: Discretisation, with_initial: bool) -> list[Masses]:
    """Return the mass errors of thin features, and gross ones of others. All ranks call it."""
    mesh = _SolverRules(space)
    if mesh.is_a_surface:
        return []  # its cells' corners do not say where the curved cells lie
    leaves = Leaves(mesh.axes, len(space.scales))
    found = (
        _masses_of(formula, as_term(formula.tree(located(leaves.x))), leaves, cells)
        for formula in _formulas(case, space, leaves, with_initial)
        for cells, located in mesh.by_material(formula.tree, leaves.x)
    )
    is_uniform = not isinstance(case.domain, schema.MeshFile)
    return [replace(each, is_uniform=is_uniform) for each in found if each]


def _formulas(
    case: schema.Case, space: Discretisation, leaves: Leaves, with_initial: bool
) -> Iterator[_Formula]:
    """Yield the initial fields, sources, reactions and energy derivatives that vary in space."""
    system = space.system
    for index, (key, table) in enumerate(case.initials.items() if with_initial else ()):
        formula = table.formula(parameters_of(case))
        if formula.names & set("xyz") and not formula.names & {"random", "data"}:
            epsilon = sqrt(system.mean_stiffness(index))
            yield _Formula(key, partial(in_space, formula, t=0.0, epsilon=epsilon), True, True)
    u = [scale.low + _GENERIC_FRACTION * scale.gap for scale in space.scales]
    mu = [_GENERIC_FRACTION**2 * scale.gap * scale.curvature for scale in space.scales]

    def times(term: ModelTerm) -> list[float]:
        return [f * case.time.end for f in _TIME_FRACTIONS] if "t" in term.uses else [0.0]

    def rate(supply: DrivingTerm, time: float, x: Any) -> Any:
        return supply.integrand(Point(x, time, system.padded(u), mu).level())

    def slope(energy: EnergyTerm, time: float, field: Term, x: Any) -> Term:
        return derivatives(energy.density(Point(x, time, system.padded(leaves.u))), [field])[0]

    for supply in system.driving_terms:
        if supply.changes_mass and supply.boundary is None and "x" in supply.uses:
            key = supply.key if system.fields[supply.field].prefix else f"model.{supply.key}"
            for time in times(supply):
                yield _Formula(key, partial(rate, supply, time), False)
    across, given = _NODES_ACROSS_AN_ENERGY[len(leaves.x)], list(zip(leaves.u, u, strict=True))
    for energy in (term for term in system.bulk_energies if "x" in term.uses):
        for time, field in product(times(energy), leaves.u):
            tree = partial(slope, energy, time, field)
            yield _Formula(f"model.{energy.key}", tree, is_bounded(space), True, across, given)


def _masses_of(
    formula: _Formula, tree: Term, leaves: Leaves, mesh: "_SolverRules"
) -> Masses | None:
    function = Coefficient(NamedTerm(formula.key, None, tree), 0, leaves.x, formula.given)
    comm, is_at_nodes = mesh.comm, formula.is_at_nodes
    for is_thorough in (False, True):
        true = weigh(
            function, mesh.simplices, mesh.power, formula.is_from_the_mean, is_thorough, comm
        )
        if true.mass <= _NEGLIGIBLE_VARIATION * abs(true.level) * mesh.volume:
            return None
        right = mesh.moments(true, true.points, true.weights, true.values)
        error = np.abs(mesh.own_moments(function, true, is_at_nodes) - right).max()
        if true.is_thin:
            break
        if error <= BROAD_MASS:
            return None

    @cache
    def error_on(degree: int, parts: int) -> float:
        points, weights = mesh.divided_rule(is_at_nodes, degree, parts)
        return float(np.abs(mesh.moments(true, points, weights, function(points)) - right).max())

    return Masses(
        function.name,
        mesh.crossing,
        float(error),
        true.is_thin,
        true.thickness,
        mesh.least_size,
        error_on if mesh.dimension == 1 else None,
        formula.nodes_across,
    )


def _weights_of(rule: Any) -> Array:
    """Return a FInAT rule's weights. A tensor-product rule's factors may be products too."""
    if not hasattr(rule, "factors"):
        return np.asarray(rule.weights)
    return np.prod(np.meshgrid(*map(_weights_of, rule.factors), indexing="ij"), axis=0).ravel()


class _SolverRules(LocalCells):
    """This rank's cells, with the quadrature rules that the solver applies on them."""

    @property
    def power(self) -> int:
        """The power of the radius in the measure, which is 0 without a symmetry."""
        return ADDED_DIMENSIONS[self.discretisation.symmetry]

    @cached_property
    def volume(self) -> float:
        own = volumes_of(self.simplices) @ self.simplices[..., 0].mean(axis=1) ** self.power
        return float(sum(self.comm.allgather(own)))

    def moments(self, true: Weighed, points: Array, weights: Array, values: Array) -> Array:
        """Return a formula's moments by this quadrature rule, in units of its true mass."""
        own = [weights @ each for each in self._integrands(points, values - true.level)]
        return np.sum(self.comm.allgather(own), axis=0) / true.mass

    def own_moments(self, function: Coefficient, true: Weighed, is_at_nodes: bool) -> Array:
        """Return a formula's moments by the rule that the solver uses for it."""
        if self.grid:
            points = self.grid.nodes.reshape(self.axes, -1).T
        elif is_at_nodes and self.chosen is None:
            from tfch_fem.fem.domain.nodes import node_positions

            points = node_positions(self.function_space)
        else:
            points, weights = self._quadrature(is_at_nodes)
            return self.moments(true, points, weights, function(points))
        integrals = self.discretisation.integrals
        rows = self._integrands(points, function(points) - true.level)
        unit = true.mass * integrals.volume / self.volume
        return np.array([integrals.integral(each) for each in rows]) / unit

    def divided_rule(self, is_at_nodes: bool, degree: int, parts: int) -> QuadratureRule:
        """Return the rule that the solver would use in 1D, with each cell divided into `parts`."""
        if self.grid:
            places, factors = np.array([(self.grid.boundary[0] == "neumann") / 2]), np.ones(1)
        elif is_at_nodes:
            places, factors = (np.array(each, dtype=float) for each in _LOBATTO[min(degree, 3)])
        else:
            roots, factors = leggauss((2 * degree + 2 + self.power) // 2 + 1)
            places = (roots + 1) / 2
        places = ((np.arange(parts)[:, None] + places) / parts).ravel()
        starts, lengths = self.corners.min(axis=1), np.ptp(self.corners, axis=1)
        points = (starts + lengths * places).ravel()
        weights = (lengths * np.tile(factors / factors.sum() / parts, parts)).ravel()
        return points[:, None], weights * points**self.power

    def _integrands(self, points: Array, values: Array) -> Iterator[Array]:
        """Yield the moments' integrands. Signs and waves keep two errors from cancelling."""
        angles = (2 * pi * (points - self.box[0]) / (self.box[1] - self.box[0])).T
        waves = [1.0, *np.cos(angles), *np.sin(angles)]
        return (part * wave for part in (values.clip(min=0), values.clip(max=0)) for wave in waves)

    def _quadrature(self, is_at_nodes: bool) -> QuadratureRule:
        """Return the quadrature rule of the weak form's sources, or that of each cell's nodes."""
        from finat.element_factory import as_fiat_cell
        from finat.quadrature import make_quadrature

        from tfch_fem.fem.domain.measures import MeshMeasures
        from tfch_fem.fem.domain.nodes import basis_at, reference_nodes

        measure = MeshMeasures(self.function_space, self.discretisation.symmetry).rich_dx.measure
        cell, corners = as_fiat_cell(self.function_space.mesh().ufl_cell()), self.corners
        degree = measure.metadata()["quadrature_degree"]
        rule = make_quadrature(cell, degree)
        places, factors = np.asarray(rule.point_set.points), _weights_of(rule)
        if is_at_nodes:
            factors = factors @ basis_at(self.function_space, places)
            places = reference_nodes(self.function_space)
        if corners.shape[1] == self.axes + 1:
            basis = np.c_[1 - places.sum(axis=1), places[:, ::-1]]
        else:
            is_upper = np.indices([2] * self.axes).reshape(self.axes, -1).T
            basis = np.where(is_upper, places[:, None], 1 - places[:, None]).prod(axis=2)
        points = (basis @ corners).reshape(-1, self.axes)
        weights = np.outer(cell_volumes(corners), factors / factors.sum()).ravel()
        return points, weights * points[:, 0] ** self.power
