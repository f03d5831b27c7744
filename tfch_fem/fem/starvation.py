"""Detects a Dirichlet boundary that is cut off from the mass which it draws from the interior.

A conserved field beside such a boundary is depleted until its mobility vanishes. The boundary layer
then shrinks to one cell on any mesh, with a kink where an interface would flatten into its phase.

A kink is a point within an interface's width of the boundary at which the mobility has vanished,
the field is steeper than an interface would be, and the layer has had ample time to spread.
"""

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.dirichlet import Mask
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.domain.nodes import node_positions, values_in
from tfch_fem.fem.mobility import scalar_of
from tfch_fem.fem.ufl_trees import set_value
from tfch_fem.mesh.nearby import PointTree

# The criteria for a kink. Lengths in u are fractions of the distance between the phases.
_VANISHED_MOBILITY = 1e-4  # of its value midway between the phases; a node at a bound has some 1e-5
_SPREADING_MARGIN = 300  # times the time in which a layer would have spread at that midway mobility
_OVERSHOOT = 0.02  # this far beyond a phase, a resolved profile has flattened out
_KINK_SLOPE = 0.25  # so this fraction of an interface's slope is a kink there
_MIN_DEPLETION = 0.1  # from the Dirichlet value, at which the mobility may itself vanish
_QUADRATURE_DEGREE = 8  # high, since the kink fills only a part of its cells


class Starvation:
    """Looks for kinks in the conserved fields with Dirichlet values and a degenerate mobility."""

    def __init__(self, terms: AssembledTerms) -> None:
        self._weak = weak = terms.weak
        self._middle, self._interface_slope = fd.Constant(1.0), fd.Constant(1.0)
        self._overshoot = fd.Constant(1.0)
        """The distance from the phases' midpoint at which the field has overshot a phase."""
        self._least_mobility = fd.Constant(1.0)
        """The mobility whose spinodal time is the present time."""
        self._is_stuck = fd.Function(weak.space)
        """A Function that is 1 at depleted nodes near the boundary whose mobility has vanished."""
        self._kappas = {
            index: kappa
            for index, field in enumerate(weak.system.fields)
            if field.conserved
            and field.dirichlet_values
            and weak.mobility.depends_on_fields(index, index)
            and (kappa := weak.system.mean_stiffness(index))
        }
        self._kinks = {index: self._volume_of_kinks(index) for index in self._kappas}
        self._nearest = {i: _NearestDirichletNode(terms, i) for i in self._kappas}

    def starved_field(self, time: float) -> int | None:
        """Return the index of a field with a kink at its boundary, or None. All ranks call it."""
        for index, kappa in self._kappas.items():
            scale, kernel = self._weak.scales[index], self._weak.system.kernels[index]
            if not (scale.curvature and time):
                continue
            set_value(self._middle, (scale.low + scale.high) / 2)
            width, values = (8 * kappa / scale.curvature) ** 0.5, self._weak.old[index].dat.data_ro
            set_value(self._interface_slope, scale.gap / width)
            set_value(self._overshoot, (0.5 + _OVERSHOOT) * scale.gap)
            set_value(
                self._least_mobility, 4 * kappa / scale.curvature**2 / kernel.scaled_time(time)
            )
            # A layer that is steeper than an interface is also thinner than one.
            distances, at_boundary = self._nearest[index](values)
            is_drained = np.abs(values - at_boundary) > _MIN_DEPLETION * scale.gap
            is_stuck = (distances < width) & is_drained & self._has_vanished(index)
            self._is_stuck.dat.data_wo[:] = is_stuck
            if fd.assemble(self._kinks[index]) > 0:
                return index
        return None

    def _volume_of_kinks(self, index: int) -> Form:
        weak, u = self._weak, self._weak.old
        usual = self._mobility(index, self._middle)
        slope = fd.grad(u[index]) / self._interface_slope
        square = fd.inner(slope, slope)
        # Every layer starts thin, and spreads in a time that goes as its thickness to the fourth.
        is_overdue = usual * (1 + square**2 / _SPREADING_MARGIN) > self._least_mobility
        is_beyond = abs(u[index] - self._middle) > self._overshoot
        is_steep = square > fd.conditional(is_beyond, _KINK_SLOPE**2, 1.0)
        is_kink = fd.And(fd.And(is_steep, is_overdue), self._is_stuck > 0.5)
        return fd.conditional(is_kink, 1.0, 0.0) * weak.measures.weighted(fd.dx, _QUADRATURE_DEGREE)

    def _has_vanished(self, index: int) -> Mask:
        """Return the nodes at which the field's mobility has vanished.

        The field is also tried clipped to its phases, since a node may have overshot a point at
        which a mobility such as (1 − φ²)² only touches 0.
        """
        u, scale = self._weak.old[index], self._weak.scales[index]
        clipped = fd.Function(self._weak.space)
        clipped.dat.data_wo[:] = u.dat.data_ro.clip(scale.low, scale.high)
        least = fd.min_value(self._mobility(index, u), self._mobility(index, clipped))
        limit = _VANISHED_MOBILITY * self._mobility(index, self._middle)
        return values_in(self._weak.space, least - limit) < 0

    def _mobility(self, index: int, value: Expr) -> Expr:
        """Return a field's scalar mobility, with `value` in place of that field."""
        fields = [value if other == index else each for other, each in enumerate(self._weak.old)]
        return scalar_of(self._weak.mobility.at(index, index, fields))


class _NearestDirichletNode:
    """Finds, for each of this rank's nodes, the nearest Dirichlet node of a field on any rank."""

    def __init__(self, terms: AssembledTerms, field: int) -> None:
        self._comm, points = terms.operators.comm, node_positions(terms.weak.space)
        self._mask = terms.dirichlet_values.mask[field]
        sites = self._on_boundary(points)
        self._nearest = PointTree(sites).nearest(points, 1)[:, 0]
        self._distances = np.linalg.norm(points - sites[self._nearest], axis=1)

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """Return each node's distance to that Dirichlet node, and the entry of `values` there."""
        return self._distances, self._on_boundary(values)[self._nearest]

    def _on_boundary(self, values: Array) -> Array:
        return np.concatenate(self._comm.allgather(values[self._mask]))
