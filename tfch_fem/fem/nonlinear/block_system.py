"""A step's mixed equations, with their linear terms assembled once, and preconditioned.

The unknowns are the jump in φ and the change in sμ from its first guess, in the operators'
ordering. The residual is P⁻¹F, where P is the block preconditioner. Its norm is close to that of
the error, whatever the mesh and the step, so one tolerance serves them all.

P leaves out advection and reactions. It does hold their mean rate of loss, which would swamp the
time derivative in a long step: the first equation is divided by a plus that rate, in place of a.
"""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.assembly.driving_loads import FollowingTerms
from tfch_fem.fem.assembly.operators import Operators
from tfch_fem.fem.assembly.transport import ImplicitFlux
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.internals import get_assembler
from tfch_fem.fem.nonlinear.preconditioner import BlockPreconditioner
from tfch_fem.model.potentials import DoubleWell, SplitPotential

_ROUNDING = 2e-14  # of the fields


class BlockSystem:
    def __init__(
        self,
        weak: WeakForm,
        operators: Operators,
        bulk: BulkTerm,
        following: FollowingTerms | None,
        preconditioner: BlockPreconditioner,
    ) -> None:
        self._following, self._damping = following, 1.0
        self.weak, self.operators, self.bulk = weak, operators, bulk
        self._ordering, mobility = operators.ordering, weak.mobility
        self._preconditioner, self._transport = preconditioner, preconditioner.transport
        is_implicit = weak.always_implicit and mobility.follows_phi
        self._flux = ImplicitFlux(weak, bulk.phi) if is_implicit else None
        self._slope_integrals: dict[str, Callable[[], float]] = {}
        self.size = operators.mass.rows

    def pose(self, jump: Array, mu: Array, source: Array | float) -> Array:
        """Take the weak form's present data, guesses of the jump and of μ, and the source term.

        Returns the guess of the unknowns.
        """
        weak, operators, transport = self.weak, self.operators, self._transport
        mass, ordered = operators.mass, self._ordering.apply
        self._old, self._mu = weak.old.dat.data_ro, mu
        transport.update()
        if self._following:
            loss = np.average(self._following.losses, weights=operators.components.volumes)
            self._damping = 1 / (1 + max(float(loss), 0.0) * float(weak.inverse_weight))
        delta = self._damping * float(weak.inverse_weight) * transport.factor
        slope = self._mean_slope(self._old + jump)
        if not np.isfinite([slope, transport.greatest]).all():
            raise StepFailure("the potential or the mobility is not finite at the first guess of φ")
        self._preconditioner.update(delta, weak.implicit_kappa, slope)
        self._scale = scale = self._preconditioner.scale
        known_f = mass.multiply(ordered(weak.past.dat.data_ro), factor=self._damping)
        transport.matrix.multiply(ordered(operators.fluctuation(mu)), known_f, delta, known_f)
        if isinstance(source, np.ndarray):
            known_f -= self._damping * ordered(source)
        self._known_f = known_f
        self._known_g = known_g = mass.multiply(ordered(mu), factor=scale)
        old = ordered(operators.fluctuation(self._old))
        operators.stiffness.multiply(old, known_g, -scale * weak.model.epsilon**2, known_g)
        self.rounding = _ROUNDING * self.norm(np.abs(self._old) + scale * np.abs(mu)) + 1e-300
        return np.concatenate([ordered(jump), np.zeros_like(jump)])

    def norm(self, values: Array) -> float:
        return float(np.sqrt(self.operators.total(np.array([values @ values]))[0]))

    def change_of_phi(self, unknowns: Array) -> Array:
        return self._ordering.undo(unknowns[: self.size])

    def phi_of(self, unknowns: Array) -> Array:
        return self._old + self.change_of_phi(unknowns)

    def fields_of(self, unknowns: Array) -> tuple[Array, Array]:
        """The jump and μ."""
        return self.change_of_phi(unknowns).copy(), self._mu + self._change_of_mu(unknowns)

    def residual(self, unknowns: Array, out: Array) -> None:
        second = self._ordering.apply(self.bulk.loads(self.phi_of(unknowns))) * -self._scale
        second += self._known_g
        both = second + self._known_f
        if self._flux:
            both += self._step_share(self._flux.loads(self._mu + self._change_of_mu(unknowns)))
        if self._following:
            both -= self._driving(self._following.loads(self.phi_of(unknowns)), unknowns)
        self._preconditioner.solve(unknowns, both, second, out)

    def linearise(self, unknowns: Array, may_approximate: bool, is_near: bool) -> None:
        """Prepare `apply_jacobian` at the unknowns of the latest `residual`.

        Until they are near the solution, a mobility's own derivative would lead them astray. Once
        they are, the mobility at the first guess is a good approximation that needs no assembly.
        """
        self._is_near, self._lags_mobility = is_near, is_near and may_approximate
        model, phi = self.weak.model, self.phi_of(unknowns)
        if may_approximate and isinstance(model.potential, DoubleWell) and not model.contact_angles:
            self._exact_slope = None
            slope = -self._scale / 2 * self.weak.slope(phi, self._old)
            self._nodal_slope = self._ordering.apply(slope)
        else:
            self.bulk.phi.dat.data_wo[:] = phi
            self._exact_slope = self._assemble_slope()

    def apply_jacobian(self, direction: Array, out: Array) -> None:
        """P⁻¹ times the matrix of the latest `linearise`."""
        x, mass = direction[: self.size], self.operators.mass
        if self._exact_slope is None:
            # C ≈ (DB + BD)/2, with the slope at the nodes in D, needs no assembly.
            second = mass.multiply(x) * self._nodal_slope
            mass.multiply(self._nodal_slope * x, second, offset=second)
        else:
            product = self.operators.apply(self._exact_slope, self.change_of_phi(direction))
            second = -self._scale * self._ordering.apply(product)
        both = second
        if self._flux and not self._lags_mobility:
            changes = self._is_near * self.change_of_phi(direction), self._change_of_mu(direction)
            both = second + self._step_share(self._flux.derivative(*changes))
        if self._following:
            loads = self._following.derivative(self.change_of_phi(direction))
            both = both - self._driving(loads, direction)
        self._preconditioner.solve(direction, both, second, out)

    def _change_of_mu(self, unknowns: Array) -> Array:
        return self._ordering.undo(unknowns[self.size :]) / self._scale

    def _step_share(self, flux: Array) -> Array:
        return self._damping * float(self.weak.inverse_weight) * self._ordering.apply(flux)

    def _driving(self, loads: Array, unknowns: Array) -> Array:
        """The driving terms' share of the residual, less the mean loss that P has taken over."""
        share = self._step_share(loads)
        if self._damping < 1:
            self.operators.mass.multiply(unknowns[: self.size], share, 1 - self._damping, share)
        return share

    @cached_property
    def _assemble_slope(self) -> Callable[[], PETSc.Mat]:
        assembler = get_assembler(fd.derivative(self.bulk.form, self.bulk.phi), mat_type="aij")
        matrix = assembler.allocate()
        return lambda: assembler.assemble(tensor=matrix).petscmat

    def _integrate_slope(self) -> float:
        weak = self.weak
        if weak.form not in self._slope_integrals:
            slope = weak.slope(self.bulk.phi, weak.old)
            self._slope_integrals[weak.form] = get_assembler(slope * weak.bulk_dx).assemble
        return self._slope_integrals[weak.form]()

    def _mean_slope(self, phi: Array) -> float:
        components, bounds = self.operators.components, self.weak.bounds
        phi = bounds.typical(phi) if bounds else phi
        if isinstance(self.weak.model.potential, SplitPotential):
            self.bulk.phi.dat.data_wo[:] = phi
            total = self._integrate_slope()
        else:
            total = components.masses(self.weak.slope(phi, self._old)).sum()
        return float(total / components.volumes.sum())
