"""The auxiliary fields in UFL: the Functions that hold them, and their part in L1+'s secants.

Each component is a scalar Function in the phase fields' own space, so that the compiled loops, the
checkpoints and the transfers between meshes take it as they take a field.
"""

from collections.abc import Callable

import firedrake as fd
from ufl.core.expr import Expr

from tfch_fem.errors import blame
from tfch_fem.fem.domain.boundaries import boundary_measures
from tfch_fem.fem.domain.field_sets import FieldSet
from tfch_fem.fem.domain.measures import MeshMeasures
from tfch_fem.fem.integrands import Fields, Integrand, dirichlet_conditions, linearised
from tfch_fem.model.mixed_laplacians import with_laplacians
from tfch_fem.model.rules import Point
from tfch_fem.model.system import System


class AuxiliaryFunctions:
    """The components of all auxiliary fields at each time that a step needs. There may be none."""

    def __init__(self, system: System, space: fd.FunctionSpace) -> None:
        self._system, self._count = system, len(system.fields)
        names = system.variables[self._count :]
        self.old = FieldSet.of(space, names)
        """The present values, from which the next step starts."""
        self.new = FieldSet.of(space, [None] * len(names))
        """The values at which the latest assembly was made. They belong to the step's end."""
        self.extrapolated = FieldSet.of(space, [None] * len(names))
        """The values that go with the weak form's extrapolated fields u*."""
        self.direction = FieldSet.of(space, [None] * len(names))
        """The change of `new` that a derivative follows. It is 0 unless a caller has set it."""
        self.time = 0.0
        """The time of the present values."""

    def appended(self, u: Fields, values: Fields | None = None) -> list[Expr]:
        """Return the fields followed by these `values`, or by `new`, unless they have theirs."""
        if len(u) > self._count:
            return list(u)
        return [*u, *(self.new if values is None else values)]

    def with_laplacians(self, at: Point) -> Point:
        """Return the point with those Laplacians that are among its auxiliary fields."""
        return with_laplacians(self._system, at)

    def along(self, unknowns: Fields, directions: Fields) -> tuple[list[Expr], list[Expr]]:
        """Return the Functions and the directions of a derivative, with the auxiliary fields'."""
        return [*unknowns, *self.new], [*directions, *self.direction]

    def conditions(self, measures: MeshMeasures, at: Point) -> list[Integrand]:
        """Return the Dirichlet conditions, numbered by the components of all auxiliary fields."""
        found: list[Integrand] = []
        for field in self._system.auxiliaries:
            first, key = self._system.variables.index(field.names[0]), field.dirichlet_key
            names = {str(name).lower(): name for name in field.other_boundaries}
            names = {name: own for name, own in names.items() if name != "on_boundary"}
            names |= {str(name).lower(): name for rules in field.dirichlet_values for name in rules}
            for row, rules in enumerate(field.dirichlet_values, start=first - self._count):
                own = {str(name).lower() for name in rules}
                others = [names[name] for name in names if name not in own and "on_boundary" in own]
                with blame(key):
                    ds = boundary_measures(measures, [*rules, *others])
                found += dirichlet_conditions(row, key, rules, ds, at)
        return found

    def polarised(
        self, secants: Callable[[Fields], list[Integrand]], new: Fields, old: Fields
    ) -> list[Integrand]:
        """Return the secants for a step in which the auxiliary fields go from `old` to `new`.

        `secants(w)` gives those for fixed auxiliary fields w. If the energy is quadratic in w, and
        stationary at both ends w₀ and w₁, then it changes over the step by exactly

            (2 s((w₀ + w₁)/2) − s(w₀)/2 − s(w₁)/2, u − u_old).

        That combination turns w² into w₀w₁. For any other energy it is still of second order.
        """
        middle = secants([(a + b) / 2 for a, b in zip(new, old, strict=True)])
        if not self.new:
            return middle
        along = self.new, self.direction
        is_curved = [linearised(linearised([s], *along), *along) for s in secants(self.new)]
        if not any(is_curved):
            return middle
        return [
            s._replace(value=2 * s.value - (a.value + b.value) / 2) if needs_ends else s
            for s, a, b, needs_ends in zip(
                middle, secants(new), secants(old), is_curved, strict=True
            )
        ]
