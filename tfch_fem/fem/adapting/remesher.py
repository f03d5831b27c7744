"""Designs a solver's next mesh, and moves it there. Rank 0 gathers only what needs fine cells."""

from collections.abc import Callable, Hashable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import firedrake as fd

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, RunError
from tfch_fem.fem.adapting.carrying import Carrier
from tfch_fem.fem.adapting.meshes import Nodes, Plan, mesh_from
from tfch_fem.fem.adapting.move import Move
from tfch_fem.fem.adapting.retired import RetiredFields
from tfch_fem.fem.domain.subdivision import Subdivision
from tfch_fem.fem.finite_elements import FiniteElements
from tfch_fem.mesh.adapt.coefficients import Coefficient
from tfch_fem.mesh.adapt.contours import UnresolvedLayer
from tfch_fem.mesh.adapt.equation import Equation
from tfch_fem.mesh.adapt.fineness import Fineness
from tfch_fem.mesh.adapt.fitting import FittedMesh, Fitting, least_vertices
from tfch_fem.mesh.adapt.inspection import FieldSample
from tfch_fem.mesh.adapt.needs import Needs
from tfch_fem.mesh.adapt.quadrature_errors import is_well_integrated
from tfch_fem.mesh.size import MeshSize
from tfch_fem.notices import notify
from tfch_fem.parallel import Communicator, kept_on_root, on_root
from tfch_fem.support.resources import memory_shortfall
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.attempts import Attempt, Trial
from tfch_fem.time.integration.integrator import Integrator
from tfch_fem.time.integration.state import State


@dataclass(frozen=True)
class Design:
    """The cell sizes that a new mesh should have, before the expensive step of making it."""

    fitting: Fitting | None
    """The sizes on rank 0, and None on the other ranks."""
    fineness: Fineness
    is_far_smaller: bool
    shown: frozenset[Hashable]


class Designer:
    """The maker of a `Design` from needs, and of a `Plan` from that. Its methods are collective."""

    def __init__(self, equation: Equation, comm: Communicator) -> None:
        self._equation, self._comm, self.failures = equation, comm, 0

    def design(
        self, start: Plan, needs: Needs | None, coefficients: Sequence[Coefficient], time: float
    ) -> Design:
        """Return the design for the `needs`, which rank 0 has, at the fineness of `start`."""
        fineness, comm = start.fineness, self._comm
        self.require_room(least_vertices(needs, fineness) if needs else 0, fineness, time)

        def fit() -> Fitting:
            assert start.fitted and needs
            return Fitting(start.fitted, needs, fineness, coefficients)

        fitting = kept_on_root(comm, fit)
        shown = frozenset(each.key for each in coefficients)
        return Design(fitting, fineness, comm.bcast(fitting and fitting.is_far_smaller), shown)

    def plan(self, design: Design, time: float, may_keep: bool = False) -> Plan:
        """Make the designed mesh. With `may_keep`, the present one is kept if it suffices."""
        fitting = design.fitting
        self.require_room(fitting.vertices if fitting else 0, design.fineness, time)

        def make() -> tuple[FittedMesh, str | None]:
            assert fitting
            try:
                return (kept, None) if may_keep and (kept := fitting.kept()) else fitting.fitted()
            except UnresolvedLayer as error:
                when = f"at t = {time:.6g}, " if time else ""
                raise (RunError if time else InputError)(f"{when}{error}") from None

        fitted, failure = kept_on_root(self._comm, make) or (None, None)
        if failure := self._comm.bcast(failure):
            if not self.failures:
                notify(
                    self._comm,
                    "mmg-failed",
                    f"Mmg failed at t = {time:.6g} ({failure}). Whenever it does, the mesh is "
                    "kept, and its cells are halved where they are too large. That is as "
                    "accurate, but takes more nodes",
                )
            self.failures += 1
        return Plan(fitted, design.fineness, shown=design.shown)

    def require_room(self, vertices: float, fineness: Fineness, time: float) -> None:
        """Raise an error if a mesh of so many vertices would not fit beside the old one."""
        vertices, degree = self._comm.bcast(vertices), fineness.degree
        cell_type, cells = ("triangle", 2) if self._equation.dimension == 2 else ("tetra", 6)
        size = MeshSize(cell_type, cells * vertices, vertices)
        needed = size.solver_bytes(degree, self._equation.system.kernels)
        if shortfall := memory_shortfall(self._comm, needed / self._comm.size):
            raise (RunError if time else InputError)(
                f"at t = {time:.6g} the mesh would have about {size.nodes(degree):,.0f} nodes, "
                f"which need {shortfall}: raise the mesh's tolerance, or use more memory"
            )


class Remesher:
    """The owner of a solver's present mesh, which can replace it. Its methods are collective."""

    def __init__(
        self,
        problem: FieldProblem,
        equation: Equation,
        plan: Plan,
        make: Callable[..., FiniteElements],
    ) -> None:
        """Take over the problem's mesh, whose description is `plan`.

        `make` builds elements from a function space, the first fields, and the `earlier` elements.
        """
        self.problem, self.equation, self._make = problem, equation, make
        self.retired = RetiredFields()
        self.designer = Designer(equation, problem.comm)
        self.nodes = Nodes(self.elements.subdivision, plan)
        self.inspection = self.nodes.inspection(equation)
        self._shown: frozenset[Hashable] = frozenset()  # the mesh may be another model's
        self._inputs: list[list[float]] = []
        """The time and the Constants for which the coefficients were last found to be shown."""

    @property
    def elements(self) -> FiniteElements:
        assert isinstance(self.problem.discretisation, FiniteElements)
        return self.problem.discretisation

    @property
    def fineness(self) -> Fineness:
        return self.nodes.plan.fineness

    def sample(
        self, time: float, u: Array | None = None, trial: Trial | None = None
    ) -> FieldSample:
        """Return these fields, or the present ones, at the points that are inspected.

        μ and the auxiliary fields are the `trial`'s. Without one, the latter are the present ones.
        """
        at_points, elements = self.nodes.subdivision.at_points, self.elements
        u = at_points(elements.values() if u is None else u)
        mu = at_points(elements.potentials_in(trial)) if trial else None
        return FieldSample(time, u, mu, at_points(elements.auxiliary_shapes(trial)))

    def design(
        self,
        now: FieldSample,
        later: FieldSample,
        times: Sequence[float],
        fineness: Fineness,
        more: Needs | None = None,
    ) -> Design:
        """Return a design for the fields `now` and `later`, the data at `times`, and `more` needs.

        The mesh is cut along thin layers as they are at the first time, and at that of `later`.
        """
        own = self.inspection.needs(now, later, self.elements.scales, times, fineness)
        parts = self.nodes.comm.gather(own)
        needs = parts and Needs.joined([*parts, more] if more else parts)
        coefficients = self.equation.coefficients(self.elements.scales, [times[0], later.time])
        start = replace(self.nodes.plan, fineness=fineness)
        return self.designer.design(start, needs, coefficients, now.time)

    def hidden_coefficient(self, times: Sequence[float]) -> str | None:
        """Return the name of a coefficient that the mesh does not show at one of these times."""
        inputs = [data.inputs(time) for data in self.equation.data for time in times]
        if self._shown and inputs == self._inputs:
            return None
        plan = self.nodes.plan
        coefficients = self.equation.coefficients(self.elements.scales, times)
        if not (changed := [each for each in coefficients if each.key not in self._shown]):
            self._inputs = inputs
            return None

        def first() -> str | None:
            assert plan.fitted
            mesh, bending = plan.fitted.straight, plan.fitted.bending
            names = (
                c.name for c in changed if not is_well_integrated(mesh, bending, c, plan.fineness)
            )
            return next(names, None)

        if not (name := on_root(self.nodes.comm, first)):
            self._shown, self._inputs = frozenset(each.key for each in coefficients), inputs
        return name

    def return_to(self, integrator: Integrator, nodes: Nodes, state: State) -> None:
        """Go back to an earlier mesh, and to a state on it."""
        u = state.rows["field"][0].reshape(len(self.elements.fields), -1)
        elements = self._make(nodes.space, u.copy(), earlier=self.elements)
        self.retired.add(self.elements.fields)
        self._take(nodes, elements)
        self.problem.take_discretisation(elements)
        integrator.continue_from(replace(state, numbers=deepcopy(state.numbers)), elements.halo)

    def go_to(self, integrator: Integrator, plan: Plan, attempt: Attempt | None) -> Carrier:
        """Move the run to the plan's mesh. `attempt` is the next step, if that is known."""
        old, mesh = self.elements, mesh_from(plan, self.nodes.comm)
        space = fd.FunctionSpace(mesh, "CG", plan.fineness.degree)
        nodes = Nodes(Subdivision(space), plan)
        carrier = Carrier(old, Move(self.nodes, nodes), lambda u: self._make(space, u, earlier=old))
        self._take(nodes, carrier.new)
        carrier.carry(integrator, self.problem, attempt)
        self.retired.add(old.fields)
        return carrier

    def _take(self, nodes: Nodes, elements: FiniteElements) -> None:
        elements.subdivision = nodes.subdivision
        self.nodes, self.inspection = nodes, nodes.inspection(self.equation)
        self._shown, self._inputs = nodes.plan.shown, []
