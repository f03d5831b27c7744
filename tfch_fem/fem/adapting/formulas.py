"""Translates a model's terms and a user's UFL into functions of position, which need no mesh."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial, reduce
from itertools import combinations, permutations
from numbers import Real
from operator import add, mul
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from tfch_fem.errors import InputError, blame
from tfch_fem.fem.integrands import as_scalar, point_of
from tfch_fem.fem.ufl_trees import axis_of, trees_of
from tfch_fem.mesh.adapt.coefficients import NamedTerm
from tfch_fem.mesh.adapt.equation import Equation, Leaves
from tfch_fem.mesh.adapt.material_map import MaterialMap
from tfch_fem.mesh.adapt.probes import Sampler
from tfch_fem.mesh.cells import Points
from tfch_fem.mesh.materials import Numbers
from tfch_fem.model.formulas.calculus import Program
from tfch_fem.model.formulas.regions import RegionNumbers
from tfch_fem.model.formulas.trees import Known, Number, Term
from tfch_fem.model.rules import Rule
from tfch_fem.model.system import System

_CELLS = {2: ufl.triangle, 3: ufl.tetrahedron}
# This fraction of the trace's power is added to a mobility's determinant, so that a tensor of low
# rank does not show its rounding errors as features.
_SINGULAR = 1e-9


class _SymbolicRegions:
    """A stand-in for `MeshRegions` on a domain that is only a symbol."""

    def __init__(
        self, space: ufl.FunctionSpace, leaves: Leaves, shape: Callable[[], MaterialMap]
    ) -> None:
        self._space, self._leaves, self._map = space, leaves, cache(shape)
        self.function: Callable[[RegionNumbers], Any] = self._located
        self.trees: dict[Expr, Term] = {}
        """The leaf of each coefficient by region, which looks up the leaves' points."""

    def variants(self, evaluate: Callable[[], list[Term]]) -> list[list[Term]]:
        """Return the trees that `evaluate` gives with each material in turn filling the domain."""

        def filled_with(numbers: Numbers) -> list[Term]:
            self.function = numbers
            return evaluate()

        count, trees = len(self.trees), evaluate()
        if len(self.trees) == count:
            return [trees]
        found = [filled_with(numbers) for _, numbers in self._map().materials.kinds(filled_with)]
        self.function = self._located
        return found

    def _located(self, given: RegionNumbers) -> Expr:
        materials, leaves, symbol = self._map(), self._leaves, ufl.Coefficient(self._space)
        self.trees[symbol] = Known(lambda: materials.numbers_at(leaves.points, given))
        return symbol


def equation_of(system: System, dimension: int, shape: Callable[[], MaterialMap]) -> Equation:
    """Return the model's terms as expression trees, which the remesher can evaluate anywhere.

    All ranks call `shape` if the model differs between regions. Every mesh follows their borders,
    so only the features of each material's own formulas are left for the remesher to resolve.
    """
    cell, count = _CELLS[dimension], len(system.fields)
    domain = ufl.Mesh(fd.VectorElement("CG", cell, 1))
    space = ufl.FunctionSpace(domain, fd.FiniteElement("CG", cell, 1))
    u, mu = ([ufl.Coefficient(space) for _ in range(count)] for _ in range(2))
    x, time = ufl.SpatialCoordinate(domain), fd.Constant(0.0)
    auxiliary = [ufl.Coefficient(space) for _ in system.variables[count:]]
    at = point_of({"grad"}, x, time, [*u, *auxiliary], mu, fd.Constant(1.0))
    rates, laplacians = ([ufl.Coefficient(space) for _ in range(count)] for _ in range(2))
    at = at._replace(rate=rates, laplacian=laplacians)
    leaves = Leaves(dimension, count)
    known = dict(zip((at.t, *u, *mu), (leaves.t, *leaves.u, *leaves.mu), strict=True))
    regions = vars(domain)["tfch_regions"] = _SymbolicRegions(space, leaves, shape)

    def leaf(node: Expr) -> Term:
        if (axis := axis_of(node)) is not None:
            return leaves.x[axis]
        return regions.trees.get(node, Number(1.0))  # such as a field's gradient

    def trees(name: str, rule: Rule, is_scalar: bool = False) -> list[Term]:
        given = [as_scalar(name, rule(at))] if is_scalar else list(_scalars(rule(at)))
        if any(each is not domain for value in given for each in extract_domains(value)):
            raise InputError(
                f"{name} holds UFL or a Function on a mesh, which a new mesh would leave behind: "
                "give it as a function of x, or leave out adapt"
            )
        for table, value in getattr(time, "followers", {}).items():
            known[value] = Term(table.unchecked, leaves.t)  # the remesher looks past a run's end
        return trees_of(list(map(expand_derivatives, given)), leaf, known)

    def variants(name: str, rule: Rule, is_scalar: bool = False) -> list[list[Term]]:
        return regions.variants(partial(trees, name, rule, is_scalar))

    terms, densities = list[NamedTerm](), list[NamedTerm]()
    for (i, j), entry in system.mobility.items():
        name = f"{system.fields[i].prefix}mobility"
        for entries in variants(name, entry) if isinstance(entry, Rule) else ():
            if i == j and system.fields[i].conserved:
                terms += [NamedTerm(name, None, each, True) for each in _conductances(entries)]
            terms += [NamedTerm(name, None, each) for each in entries]
    for name, boundary, rule in system.data():
        terms += [NamedTerm(name, boundary, tree) for each in variants(name, rule) for tree in each]
    for term in (*system.bulk_energies, *system.other_energies):
        rules = term.rules if term.is_auxiliary else [Rule(term.density, term.uses)]
        for (tree,) in (
            each for rule in rules for each in variants(term.key, rule, is_scalar=True)
        ):
            named = NamedTerm(term.key, term.boundary, tree)
            (terms if "grad" in term.uses or term.is_auxiliary else densities).append(named)
    bulk = [trees(t.key, Rule(t.density, t.uses), is_scalar=True)[0] for t in system.bulk_energies]
    return Equation(system, leaves, reduce(add, bulk), densities, terms)


def sampler_of(fields: Sequence[Any], dimension: int, values: Mapping[Expr, float]) -> Sampler:
    """Return a function that evaluates the fields at any points.

    Each is a number, or UFL of the coordinates and of Functions that have these `values`.
    """
    leaves = Leaves(dimension, 0)

    def leaf(node: Expr) -> Term:
        if (axis := axis_of(node)) is not None:
            return leaves.x[axis]
        if node not in values:
            raise InputError(
                f"a mesh cannot be fitted to a formula that holds {node!s:.60}: "
                "interpolate it, and give the Function"
            )
        return Number(values[node])

    with blame("field"):
        scalars = [expand_derivatives(as_scalar("it", field)) for field in fields]
    return partial(_sampled, Program(trees_of(scalars, leaf), []), leaves)


def _sampled(program: Program, leaves: Leaves, points: Points) -> Points:
    leaves.points = points
    return np.array([np.broadcast_to(row, len(points)) for row in program()], dtype=float)


def _conductances(entries: list[Term]) -> list[Term]:
    """Return scalars that are small wherever a mobility with these entries holds a flux back."""
    size = {4: 2, 9: 3}.get(len(entries))
    if not size:
        return entries[:1]
    diagonal, others = entries[:: size + 1], [e for k, e in enumerate(entries) if k % (size + 1)]
    if all(isinstance(each, Number) and not each.read() for each in others):
        return diagonal
    determinant: Any = _SINGULAR * reduce(add, diagonal) ** size
    for order in permutations(range(size)):
        sign = (-1) ** sum(a > b for a, b in combinations(order, 2))
        product = reduce(mul, (entries[size * i + j] for i, j in enumerate(order)))
        determinant = determinant + sign * product
    return [determinant]


def _scalars(value: Any) -> Iterator[Expr]:
    """Yield a value's scalar entries. All but numbers and UFL is left for the form to refuse."""
    if isinstance(value, list | tuple | np.ndarray):
        for entry in value.flat if isinstance(value, np.ndarray) else value:
            yield from _scalars(entry)
    elif isinstance(value, Real):
        yield ufl.as_ufl(float(value))
    elif isinstance(value, Expr):
        yield from (value[index] if index else value for index in np.ndindex(value.ufl_shape))
