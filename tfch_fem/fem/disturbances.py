"""The equation linearised about a field, from the matrices and the loops that a step uses."""

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.assembly.operators import Operators
from tfch_fem.fem.domain.nodes import node_positions
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.multigrid.cycle import Helmholtz
from tfch_fem.fem.nonlinear.preconditioner import BlockPreconditioner
from tfch_fem.model.noise import noise_at
from tfch_fem.solvers.growth import Linearisation

_DIFFERENCE = 1e-5  # of the gap between the phases
_LEAK = 0.01  # the share of the threshold by which σ may be too high for G's shift
_STIFFEST = 1e11  # γK over B, beyond which a factorisation loses the constants
_REFINEMENTS = 3


class ElementLinearisation(Linearisation):
    """Arrays are in the operators' ordering.

    G is γB (B + γK)⁻¹ B by one multigrid cycle, where K holds the mobility. Any finite γ lets a
    little mass leak through places where that vanishes, and keeps G finite. The potential's and the
    walls' part of H is a central difference of their loads, so that nothing new is compiled.
    """

    def __init__(
        self,
        weak: WeakForm,
        operators: Operators,
        bulk: BulkTerm,
        preconditioner: BlockPreconditioner,
    ) -> None:
        self._weak, self._operators, self._bulk = weak, operators, bulk
        self._preconditioner, self._transport = preconditioner, preconditioner.transport
        self._poisson, space = Helmholtz(self._transport.levels), weak.old.function_space()
        self._noise = noise_at(node_positions(space), 0, space.comm)
        self._weights = operators.mass.multiply(np.ones(operators.mass.rows))
        self._ordering, self._components = operators.ordering, operators.components

    def at(self, phi: Array, threshold: float) -> "ElementLinearisation":
        """The transport's matrix must be up to date."""
        model, bounds, transport = self._weak.model, self._weak.bounds, self._transport
        low, high = model.potential.wells
        self._phi, self._difference = phi, _DIFFERENCE * (high - low)
        usual = bounds.typical(phi) if bounds else phi
        if bounds:
            self._phi = phi.clip(*bounds.limits(usual))
            room = min(self._operators.comm.allgather(bounds.room(self._phi).min(initial=np.inf)))
            self._difference = min(self._difference, room / 100)
        slopes = self._bulk_change(usual, np.ones_like(phi))
        total = self._components.totals(np.nan_to_num(np.abs(slopes))).sum()
        slope = max(float(total / self._components.volumes.sum()), model.hump_curvature)
        self.rounding = 1e-14 * (high - low) / self._difference * slope
        self._slope = slope
        self._gamma = min(
            transport.factor * model.hump_curvature / (_LEAK * threshold),
            _STIFFEST / (transport.greatest * self._operators.diagonal_ratio),
        )
        self._poisson.update(self._gamma)
        return self

    def tune(self, shift: float) -> None:
        delta, epsilon = self._transport.factor / shift, self._weak.model.epsilon
        self._preconditioner.update(delta, epsilon**2, self._slope)

    def noise(self) -> Array:
        softness = self._weak.model.potential.softness(self._phi)
        return self._operators.mass.multiply(self._ordering.apply(self._noise * softness))

    def images(self, v: Array) -> list[Array]:
        operators, ordering = self._operators, self._ordering
        bulk = ordering.apply(self._bulk_change(self._phi, ordering.undo(v)))
        curvature = operators.stiffness.multiply(v, bulk, self._weak.model.epsilon**2, bulk)
        mass, potential = operators.mass.multiply(v), np.empty_like(v)
        self._poisson.solve(mass, potential)
        scale = self._gamma / self._transport.factor
        return [curvature, operators.mass.multiply(potential, factor=scale), mass]

    def precondition(self, load: Array) -> Array:
        ordering = self._ordering
        means = self._components.spread(self._components.totals(ordering.undo(load)))
        load = load - self._weights * (means if len(means) == 1 else ordering.apply(means))
        response = self._preconditioner.response(load)
        return ordering.apply(self._operators.fluctuation(ordering.undo(response)))

    def dual_norm_squared(self, v: Array, estimate: float) -> float:
        """(v, Gv), refined by conjugate gradients, each of whose steps adds to the norm."""
        mass, stiffness = self._operators.mass, self._transport.matrix
        residual, smoothed, direction = mass.multiply(v), np.empty_like(v), np.zeros_like(v)
        norm, previous = 0.0, np.inf
        for _ in range(1 + _REFINEMENTS):
            self._poisson.solve(residual, smoothed)
            if not (product := self._dot(residual, smoothed)) > 1e-6 * norm:
                break
            direction = smoothed + product / previous * direction
            image = stiffness.multiply(direction, None, self._gamma, mass.multiply(direction))
            length = product / self._dot(direction, image)
            residual -= length * image
            norm, previous = norm + length * product, product
        return norm * self._gamma / self._transport.factor or estimate

    def total(self, sums: Array) -> Array:
        return self._operators.total(sums)

    def _dot(self, first: Array, second: Array) -> float:
        return float(self.total(np.array([first @ second]))[0])

    def _bulk_change(self, phi: Array, v: Array) -> Array:
        """The change in the potential's loads along v. These arrays are in Firedrake's order."""
        largest = max(self._operators.comm.allgather(np.abs(v).max(initial=1e-300)))
        step, form = self._difference / largest, self._weak.form
        self._weak.choose("implicit")
        try:
            above = self._bulk.loads(phi + step * v).copy()
            return (above - self._bulk.loads(phi - step * v)) / (2 * step)
        finally:
            self._weak.choose(form)
