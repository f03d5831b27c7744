"""The mass balance of the conserved fields, in each connected component of the domain.

Testing a field's first equation with 1 gives its new mass,

    m = m_old + ∫ (supplies/a − past),

where a is the scheme's weight. An inexact solve misses that, so its solution is shifted to match.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.model.bounds import beyond_rounding
from tfch_fem.parallel import extremes

# The layers of cells that give up the mass for a Dirichlet value. More layers make the dip
# shallower, and fewer keep it nearer to the boundary.
_DONOR_LAYERS = 3


class MassBalance:
    """Predicts and restores the masses, which are indexed [field, component]."""

    def __init__(self, terms: AssembledTerms) -> None:
        self._terms, self._weak, self._components = terms, terms.weak, terms.operators.components
        self._is_free = np.zeros((len(terms.conserved), self._components.count), dtype=bool)
        """True where no balance fixes the mass: it is not conserved, or a boundary is open."""
        for field, equation in enumerate(self._weak.system.fields):
            conditions = (
                terms.dirichlet_potentials if equation.conserved else terms.dirichlet_values
            )
            if (mask := conditions.masks[field]) is not None:
                self._is_free[field] = self._components.totals(mask.astype(float)) > 0
            self._is_free[field] |= not equation.has_mass_balance
        self._kept_fields = np.flatnonzero(~self._is_free.all(axis=1))
        self._movable = [1.0 if m is None else 1.0 * ~m for m in terms.dirichlet_values.masks]

    def expected(
        self, masses: Array, source: Array | None, past: Array, is_open: Sequence[bool]
    ) -> Array:
        """Return the masses after a step, from the terms that are known before it is solved.

        `source` and `past` are already divided by the scheme's weights. Raises StepFailure if the
        source is not finite. The bounds refuse a mean that would pass them.
        """
        components, weak, new = self._components, self._weak, masses.copy()
        for index, field in enumerate(weak.system.fields):
            if source is not None:
                new[index] += components.totals(source[index])
                if not np.isfinite(new[index]).all():
                    raise StepFailure(
                        "the source or a boundary flux is not finite: check its formula"
                    )
            if is_open[index] and field.has_mass_balance:
                new[index] -= components.masses(past[index])
            confinement, is_free = weak.confinement, self._is_free[index].any()
            is_known = not (is_free or index in weak.driving.implicitly_supplied)
            if confinement and (bounds := confinement.each[index]) and field.is_open and is_known:
                means = new[index] / components.volumes, masses[index] / components.volumes
                bounds.require_means_inside(*means, confinement.centre[index])
        return new

    def with_masses(self, u: Array, masses: Array) -> Array:
        """Return the fields, shifted at the nodes that may move so as to have these masses."""
        return u + self._shift(u, masses, range(len(u)))

    def drawn_from_interior(self, given: Array, imposed: Array) -> Array:
        """Return the change that takes the mass added by Dirichlet values from nearby cells.

        `given` and `imposed` are the fields before and after those values are set. Setting them
        would otherwise add the mass of half a row of cells to a conserved field. That mass may come
        from outside only where μ has a Dirichlet condition too.
        """
        fields, given = np.flatnonzero(self._terms.conserved).tolist(), given.copy()
        np.copyto(given, imposed, where=self._terms.dirichlet_potentials.mask)
        operators, components = self._terms.operators, self._components
        confinement, change = self._weak.confinement, np.zeros(imposed.shape)
        leeway = confinement.room(imposed) if confinement else np.ones(imposed.shape)
        for field in fields:
            for sign in (1, -1):
                near = part = np.maximum(sign * (imposed[field] - given[field]), 0)
                if not (greatest := extremes(operators.comm, part)[1]):
                    continue
                for _ in range(_DONOR_LAYERS):
                    near = np.abs(operators.loads_of(near)) / operators.node_volumes
                weights = self._movable[field] * leeway[field] * (near / greatest + 1e-30)
                change[field] += sign * components.weighted_shift(part, 0.0, weights)
        if confinement and extremes(operators.comm, np.abs(change).ravel())[1]:
            change = confinement.first_guess(imposed, change)
            masses = np.array(list(map(components.masses, given)))
            rest = self._shift(imposed + change, masses, fields)
            if confinement.share(imposed + change, rest) < 1:
                raise StepFailure(
                    "a boundary_value needs more mass for the wall's cells than the field can give "
                    "within its bounds: refine the mesh, or start nearer to that value"
                )
            change += rest
        return change

    def restored(
        self, u: Array, mu: Array, masses: Array, weights: list[float]
    ) -> tuple[Array, Array]:
        """Return the shift that gives a step's solution the right masses, and those masses.

        They are the `expected` ones, plus what the supplies that depend on the solution deliver.
        """
        if feedback := self._terms.feedback:
            masses = feedback.balanced_masses(u, mu, masses, weights, self._is_free)
        for field, is_free in enumerate(self._is_free):
            if is_free.any():
                masses[field, is_free] = self._components.masses(u[field])[is_free]
        return self._shift(u, masses, self._kept_fields), masses

    def _shift(self, u: Array, masses: Array, fields: Iterable[int]) -> Array:
        """Return a change that gives `fields` these masses, and spares nodes near their bounds."""
        components, confinement = self._components, self._weak.confinement
        leeway, shift = confinement.room(u) if confinement else None, np.zeros(u.shape)
        for field in fields:
            if leeway is None and isinstance(self._movable[field], float):
                shift[field] = components.shift(u[field], masses[field])
            else:
                spread = self._movable[field] * (1.0 if leeway is None else leeway[field])
                wanted = masses[field]
                if confinement:
                    wanted = beyond_rounding(components.masses(u[field]), wanted)
                shift[field] = components.weighted_shift(u[field], wanted, spread)
        return shift
