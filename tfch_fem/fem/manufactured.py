"""The source and the boundary data of manufactured solutions, as terms of the weak form.

They are evaluated by NumPy for each step, and held in Functions, so no formula is compiled. The
source stands at the quadrature points. Boundary data are interpolated two degrees above the fields.
"""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame
from tfch_fem.fem.domain.boundaries import boundary_measures, boundary_nodes, whole_boundary
from tfch_fem.fem.domain.measures import MeshMeasures, WeightedMeasure
from tfch_fem.fem.domain.nodes import bounding_box, node_positions
from tfch_fem.fem.domain.periodicity import seams
from tfch_fem.fem.integrands import Integrand, as_scalar
from tfch_fem.fem.internals import node_counts
from tfch_fem.fem.ufl_trees import axis_of, trees_of
from tfch_fem.mesh.cells import Indices
from tfch_fem.mesh.symmetry import ADDED_DIMENSIONS
from tfch_fem.model.formulas.algebra import substitute
from tfch_fem.model.formulas.calculus import derivatives
from tfch_fem.model.formulas.trees import TIME, Term
from tfch_fem.model.manufactured.fit import Fit
from tfch_fem.model.manufactured.strong_form import Calculus, StrongForm
from tfch_fem.model.mixed_laplacians import LaplacianField, places_of
from tfch_fem.model.rules import Point, Rule
from tfch_fem.model.system import System
from tfch_fem.model.terms.manufactured import EXACT
from tfch_fem.model.terms.term import BoundaryName, boundaries_of
from tfch_fem.parallel import extremes, together
from tfch_fem.time.fields.discretisation import StepProblem

# Of the domain's extent. Positions that differ by less are the same. Data on an axis of symmetry
# are taken this far from it, since they hold quotients such as (∂u/∂r)/r.
_NEAR = 1e-7
_OUT_OF_ROUND = 1e-3  # of the radius. Refining curved cells leaves the new vertices slightly off


class _Samples:
    """Functions of one space that follow trees in x and t, at the `nodes` with these `points`."""

    def __init__(
        self, form: StrongForm, space: fd.FunctionSpace, nodes: Indices | slice, points: Array
    ) -> None:
        self._form, self._space, self._nodes, self._points = form, space, nodes, points
        self._functions, self._trees, self._time = list[fd.Function](), list[Term](), np.nan

    def of(self, tree: Term) -> fd.Function:
        """Return a new Function for a tree. All must be made before the first `set_time`."""
        self._trees.append(tree)
        self._functions.append(fd.Function(self._space))
        return self._functions[-1]

    def set_time(self, time: float) -> None:
        if self._trees and time != self._time:
            self._time, rows = time, self._program(self._points, time)
            for function, values in zip(self._functions, rows, strict=True):
                function.dat.data[self._nodes] = values

    @cached_property
    def _program(self) -> Callable[[Array, float], Array]:
        return self._form.program(self._trees)


class ManufacturedForms:
    """The terms that make the manufactured solutions exact on a mesh. Calls are collective."""

    def __init__(self, system: System, space: fd.FunctionSpace, measures: MeshMeasures) -> None:
        self._space, self._measures, mesh = space, measures, measures.mesh
        self._near = _NEAR * np.ptp(bounding_box(mesh), axis=0).max()
        on_a_sphere = mesh.topological_dimension < mesh.geometric_dimension
        if on_a_sphere:
            self._require_a_sphere(next(iter(system.manufactured.values())).key)
        added_dimensions = ADDED_DIMENSIONS[measures.symmetry]
        calculus = Calculus(mesh.geometric_dimension, added_dimensions, on_a_sphere)
        self._form = form = StrongForm(system, calculus, self._traced)
        dx = measures.rich_dx
        element = _quadrature_element(mesh.ufl_cell(), dx.measure.metadata()["quadrature_degree"])
        positions = fd.Function(fd.VectorFunctionSpace(mesh, element))
        self._points = _by_axis(positions.interpolate(fd.SpatialCoordinate(mesh)))
        at_points, self._count = fd.FunctionSpace(mesh, element), len(system.fields)
        self._sources = [fd.Function(at_points) for _ in system.manufactured]
        own = WeightedMeasure(dx.measure, dx.weight)  # so that other terms keep their compiled loop
        pairs = zip(system.manufactured, self._sources, strict=True)
        self.supplies = [Integrand(field, source, own) for field, source in pairs]
        """The terms of the fields' own equations."""
        self.potential_terms: list[Integrand] = []
        """The terms of the equations for μ."""
        richer = fd.FunctionSpace(mesh, "CG", measures.degree + 2)
        nodes = _boundary_nodes(richer)
        boundary = node_positions(richer)[nodes].T
        self._fit = self._fit_to_the_mesh(system, boundary)
        self._fit.require(0.0)
        if measures.symmetry:
            boundary[0] = np.maximum(boundary[0], self._near)
        # The auxiliary fields' equations hold at the step's end, so their data have their own time.
        self._data, others = (_Samples(form, richer, nodes, boundary) for _ in range(2))
        inside = _Samples(form, at_points, slice(None), self._points)
        nodal = _Samples(form, space, slice(None), node_positions(space).T)
        self._auxiliary_data = others, inside, nodal
        auxiliary = {i: each for i, each in form.fields.items() if i >= self._count}
        self.auxiliary_terms = [
            Integrand(i - self._count, inside.of(each.source), own) for i, each in auxiliary.items()
        ]
        """The terms of the auxiliary fields' equations, numbered by their components."""
        self._exact = {i - self._count: nodal.of(each.u) for i, each in auxiliary.items()}
        self.auxiliary_values = np.zeros(
            (len(system.variables) - self._count, node_counts(space)[0])
        )
        """The auxiliary fields' exact nodal values, which fix any constant that they leave free."""
        self.potentials = {
            i: self._data.of(form.fields[i].potential)
            for i in system.manufactured
            if system.fields[i].dirichlet_potentials
        }
        """The exact μ on the boundary, for the fields that have a Dirichlet condition on it."""
        self.normal_slopes: list[Integrand] = []
        """The exact ∂u/∂n at the step's end, for the fields whose Laplacians are solved for."""
        if any(mesh.comm.allgather(len(nodes))):
            self._add_boundary_terms(system)

    def pose(self, problem: StepProblem) -> None:
        """Evaluate the source and the boundary data for a step."""
        self._fit.require(problem.end_time)
        with together(self._space.comm):
            sources = self._form.sources(self._points, problem.time, *problem.derivative_span)
        for function, values in zip(self._sources, sources, strict=True):
            function.dat.data_wo[:] = values
        self.set_time(problem.time)

    def set_time(self, time: float) -> None:
        """Evaluate the boundary data, which μ needs also between the steps."""
        self._data.set_time(time)

    def set_auxiliary_time(self, time: float) -> None:
        """Evaluate the `auxiliary_terms` and the `auxiliary_values`."""
        for samples in self._auxiliary_data:
            samples.set_time(time)
        for row, function in self._exact.items():
            self.auxiliary_values[row] = function.dat.data_ro

    def slopes(self, time: fd.Constant) -> list[Integrand]:
        """Return the solutions' first time derivatives, in which their jumps and pulses show."""
        leaves = [*self._form.calculus.x, TIME]
        values = [*fd.SpatialCoordinate(self._measures.mesh), time]
        slopes = {i: derivatives(each.u, [TIME])[0] for i, each in self._form.fields.items()}
        return [
            Integrand(i, fd.as_ufl(substitute(slope, leaves, values)), self._measures.dx)
            for i, slope in slopes.items()
            if i < self._count
        ]

    def _add_boundary_terms(self, system: System) -> None:
        """Prescribe J·n, ξ·n and any ∂u/∂n, less what the model's own terms on a boundary give."""
        normal, sides = fd.FacetNormal(self._measures.mesh), whole_boundary(self._measures)

        def add(
            i: int, is_of_the_energy: bool, trees: Any, measures: list[WeightedMeasure]
        ) -> None:
            """Add a scalar, or the normal component of a vector, to one of a field's equations."""
            terms, data = self.potential_terms if is_of_the_energy else self.supplies, self._data
            if i >= self._count:
                i, terms, data = i - self._count, self.auxiliary_terms, self._auxiliary_data[0]
            if isinstance(trees, list):
                value = fd.dot(fd.as_vector(list(map(data.of, trees))), normal)
            else:
                value = data.of(trees)
            terms += [Integrand(i, value, ds) for ds in measures]

        for i, each in self._form.fields.items():
            add(i, True, [-entry for entry in each.stress], sides)
            if i < self._count:
                add(i, False, each.flux, sides)
        for i, place in places_of(system, LaplacianField).items():
            if i in self._form.slopes:
                add(place, True, [-entry for entry in self._form.slopes[i]], sides)
                self.normal_slopes += [
                    e._replace(field=i, value=-e.value) for e in self.auxiliary_terms[-len(sides) :]
                ]
        for is_of_the_energy, own in ((False, system.driving_terms), (True, system.energies)):
            for _, group in groupby((t for t in own if t.boundary is not None), lambda t: t.key):
                names = boundaries_of(alike := list(group))
                ds = boundary_measures(self._measures, names)
                for term, name in zip(alike, names, strict=True):
                    for i, tree in self._form.on_a_boundary(term):
                        add(i, is_of_the_energy, -tree, [ds[name]])

    def _fit_to_the_mesh(self, system: System, boundary: Array) -> Fit:
        mesh = self._measures.mesh
        fit = Fit(self._form, self._points, mesh.comm)
        if self._measures.symmetry:
            odd = [i for i, term in system.solutions.items() if term.is_odd_in_x]
            fit.add_axis(boundary[:, boundary[0] < self._near], odd)
        if found := seams(mesh):
            fit.add_seam(found[0].T, found[1].T)
        for i, key, rules, is_on_mu, others in system.dirichlet_conditions():
            for name, rule in rules.items() if i in system.solutions else ():
                if rule is not EXACT and rule is not system.solutions[i].solution:
                    with blame(key):
                        points = _vertices(mesh, name, {*rules, *others} - {name})
                    fit.add_dirichlet_condition(i, f"{key}.{name}", rule, points, is_on_mu)
        return fit

    def _require_a_sphere(self, key: str) -> None:
        mesh = self._measures.mesh
        radii = np.linalg.norm(node_positions(fd.FunctionSpace(mesh, "CG", 1)), axis=1)
        least, greatest = extremes(mesh.comm, radii)
        is_round = greatest - least < _OUT_OF_ROUND * greatest
        if not (is_round and mesh.topological_dimension == mesh.geometric_dimension - 1):
            raise InputError(
                f"{key} cannot be derived on a surface whose true curvature is not known: use a "
                "sphere about the origin, or a solid domain"
            )

    def _traced(self, rule: Rule, at: Point) -> Any:
        """Return a rule's trees by way of UFL, in which the user's functions are written."""
        mesh, trees = self._measures.mesh, dict[Expr, Term]()

        def symbols(value: Any) -> Any:
            if not isinstance(value, Term):
                return list(map(symbols, value))
            trees[symbol := ufl.Coefficient(self._space.ufl_function_space())] = value
            return symbol

        def leaf(node: Expr) -> Term:
            axis = axis_of(node, mesh)
            return trees.get(node, Term()) if axis is None else at.x[axis]

        fields = {part: symbols(getattr(at, part)) for part in ("u", "mu", "rate", "laplacian")}
        point = at._replace(t=(time := fd.Constant(0.0)), **fields)
        gradients = list(map(fd.as_vector, symbols(at.grad)))
        value = rule(point._replace(x=fd.SpatialCoordinate(mesh), grad=gradients, scalar=as_scalar))
        return _as_trees(value, leaf, {time: at.t})


def _quadrature_element(cell: ufl.Cell, degree: int) -> fd.FiniteElement:
    """Return an element whose nodes are the points of the quadrature rule of this degree."""
    if cell == ufl.hexahedron:  # Firedrake refuses "Quadrature" there; these nodes are Gauss's too
        return fd.FiniteElement("DQ", cell, degree // 2, variant="spectral")
    return fd.FiniteElement("Quadrature", cell, degree, quad_scheme="default")


def _as_trees(value: Any, leaf: Callable[[Expr], Term], known: dict[Expr, Term]) -> Any:
    """Return the tree of a scalar in UFL, or lists of trees for a vector or a tensor."""
    if shape := getattr(value, "ufl_shape", ()):
        value = [value[row, ...] for row in range(shape[0])]
    if isinstance(value, Sequence | np.ndarray):
        return [_as_trees(entry, leaf, known) for entry in value]
    return trees_of([expand_derivatives(fd.as_ufl(value))], leaf, known)[0]


def _by_axis(positions: fd.Function) -> Array:
    """Return this rank's values of a vector Function, indexed [axis, point]."""
    return positions.dat.data_ro.reshape(-1, positions.ufl_shape[0]).T.copy()


def _vertices(mesh: fd.MeshGeometry, name: BoundaryName, others: Collection[BoundaryName]) -> Array:
    """Return this rank's vertices of a boundary, by axis. "on_boundary" leaves out the `others`.

    Other nodes would not do, since those of a straight cell lie off a curved boundary.
    """
    space = fd.FunctionSpace(mesh, "CG", 1)
    nodes = boundary_nodes(space, name)
    for other in sorted(others, key=str) if str(name).lower() == "on_boundary" else ():
        nodes = np.setdiff1d(nodes, boundary_nodes(space, other))
    return node_positions(space)[nodes[nodes < node_counts(space)[0]]].T


def _boundary_nodes(space: fd.FunctionSpace) -> Indices:
    mesh = space.mesh()
    caps = ["bottom", "top"] if mesh.extruded and not mesh.extruded_periodic else []
    nodes = np.concatenate([space.boundary_nodes(name) for name in ("on_boundary", *caps)])
    return np.unique(nodes[nodes < node_counts(space)[0]])
