"""A step's mixed equations F = 0, preconditioned, and with their linear terms assembled once.

The unknowns are the fields' increments, and then the changes in sμ from their initial guesses,
where s is the scale of preconditioner.py. Each is in the operators' ordering, and in its field's
unit. The residual is P⁻¹F, where P is the block preconditioner. Its norm is close to that of the
error, whatever the mesh and the step, so one tolerance serves them all.

P leaves out advection, rates and reactions. It does include their mean rate of loss, which would
swamp the time derivative in a long step: the first equation is divided by the scheme's weight a
plus that rate, in place of a alone. A long-range repulsion acts on the longest waves as such a loss
does.

The changes in any auxiliary fields w come last among the unknowns. P is triangular in them: each
residual first corrects w by one cycle of its own preconditioner, and takes the other terms there.
A Laplacian that is in the energy is solved for together with its field instead.
"""

from contextlib import nullcontext
from math import isfinite, sqrt
from types import SimpleNamespace

import numpy as np
from firedrake.petsc import PETSc

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.assembly.loads import Loads, Sums
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.assembly.transport import RemainingFlux
from tfch_fem.fem.compiled.library import aligned_rows
from tfch_fem.fem.nonlinear.laplacian_factor import JointLaplacians
from tfch_fem.fem.nonlinear.newton import FIELD_ROUNDING, Guess
from tfch_fem.fem.nonlinear.preconditioner import Block, RelaxingBlock
from tfch_fem.fem.petsc_calls import weakly
from tfch_fem.fem.ufl_trees import value_of
from tfch_fem.time.nonlinear.anderson import LINEAR_RANGE

# A field that is not conserved gets a diagonal scaling once its mean stiffness is this many times
# that of its interfaces. Below that, the scaling's extra assembly and cycle would gain little.
_SCALING_THRESHOLD = 2.5
# The auxiliary fields' residual is nearly their error, so this undoes the mixing's over-relaxation.
_AUXILIARY_WEIGHT = 0.75


class BlockSystem:
    """Evaluates the residual P⁻¹F and applies its Jacobian, to flat arrays of this rank's unknowns.

    `first` and `second` stand for the loads of the fields' equations and of the potentials',
    without the linear terms that each `Block` applies itself.
    """

    def __init__(self, terms: AssembledTerms, blocks: list[Block]) -> None:
        self.terms, self.weak = terms, terms.weak
        self.operators, self.bulk = terms.operators, terms.bulk
        self._blocks, self._feedback = blocks, terms.feedback
        self._ordering, self._permutation = self.operators.ordering, self.operators.permutation
        self._kept = [field for field, is_kept in enumerate(terms.needs_mu) if is_kept]
        self._mu_rows = {field: len(blocks) + place for place, field in enumerate(self._kept)}
        self._auxiliary, self._first_auxiliary = terms.auxiliary, len(blocks) + len(self._kept)
        self._shape = self._first_auxiliary + len(self.weak.auxiliary.new), self.operators.mass.rows
        self.size = self._shape[0] * self._shape[1]
        self.increment_size = len(blocks) * self._shape[1]
        self._second = aligned_rows(len(blocks), self._shape[1])
        relaxing = [field for field in self._kept if not terms.conserved[field]]
        self._may_lag, flux = not relaxing, RemainingFlux(terms.bulk, relaxing)
        self._flux = flux if flux.fields else None
        self._needs_mu = bool(self._flux or (self._feedback and self._feedback.uses_mu))
        self._kappas = [(i, j, term) for (i, j), term in terms.gradients.items() if i != j]
        self._mobilities = [(i, j, term) for (i, j), term in terms.transports.items() if i != j]
        self._adds_to_first = bool(
            self._flux or self._feedback or self._mobilities or self._auxiliary
        )
        self._laplacians = JointLaplacians(terms, [block.laplacian for block in blocks])
        self._zeros = np.zeros((len(blocks), self._shape[1]))
        split = self.weak.system.split
        self._has_nodal_slopes = bool(split and split.takes_arrays)
        self._is_quartic = bool(split and split.is_quartic and not self.weak.system.other_energies)

    def pose(self, guess: Guess) -> Array:
        """Read the weak form's present data, tune P to them, and return the initial unknowns."""
        weak, operators, blocks = self.weak, self.operators, self._blocks
        self._old, self._mu = weak.old.read().copy(), guess.mu  # a copy's `address` is cheap
        u, confinement = self._old + guess.increment, weak.confinement
        if auxiliary := self._auxiliary:
            auxiliary.prepare(u)
        self._tune(confinement.typical(u) if confinement else u)
        mass, ordered = operators.mass, self._permutation.apply
        self._known_f = np.empty(self._old.shape)
        self._known_g = self.terms.gradient_loads(self._old)
        sizes = np.abs(self._old)
        for i, (block, f, g) in enumerate(zip(blocks, self._known_f, self._known_g, strict=True)):
            mass.multiply(ordered(weak.past[i].dat.data_ro), f, self._dampings[i])
            if guess.source is not None:
                f -= self._dampings[i] * self._ordering.apply(guess.source[i])
            g *= -block.scale
            if i in self._mu_rows:
                mass.multiply(ordered(guess.mu[i]), g, block.scale, g)
                sizes[i] += block.scale * np.abs(guess.mu[i])
        for (i, j), transport in self.terms.transports.items():
            mu, f = ordered(operators.fluctuation(guess.mu[j])), self._known_f[i]
            transport.matrix.multiply(mu, f, self._row_factors[i] * transport.factor, f)
        units = np.array(guess.units)[:, None]
        self._units = None if len(units) == 1 else np.r_[units, units[self._kept]]
        self.rounding = FIELD_ROUNDING * self.norm((sizes / units).ravel()) + 1e-300
        if auxiliary:
            self._start, own_units = auxiliary.guess, auxiliary.units(guess.accuracy)
            self._laplacians.pose(self._old, guess.units, own_units)
            self._units = np.r_[units, units[self._kept], own_units]
            self.rounding += auxiliary.rounding * self.norm((self._start / own_units).ravel())
        ranges = (scale.gap / unit for scale, unit in zip(weak.scales, guess.units, strict=True))
        self.linear_range = LINEAR_RANGE * min(ranges)
        """The change in any one unknown over which the residual is nearly linear."""
        unknowns = np.zeros(self._shape)
        for increment, row, unit in zip(guess.increment, unknowns, guess.units, strict=False):
            ordered(increment, row, 1 / unit)
        return unknowns.ravel()

    def rough_increment(self, guess: Guess) -> Array:
        """Return the fields' increment after one preconditioned Richardson iteration."""
        self.residual(unknowns := self.pose(guess), error := np.empty(self.size))
        return self.change_of_fields(unknowns - error)

    def norm(self, values: Array) -> float:
        return sqrt(self.operators.summed(values @ values))

    def change_of_fields(self, unknowns: Array) -> Array:
        return self._change_of_fields(self._rows(unknowns))

    def fields_at(self, unknowns: Array) -> Array:
        return self._old + self.change_of_fields(unknowns)

    def solution_at(self, unknowns: Array) -> tuple[Array, Array]:
        """Return the fields' increments and the potentials that these unknowns stand for.

        Their auxiliary fields become those equations' `guess`.
        """
        rows = self._rows(unknowns)
        if self._auxiliary:
            self._auxiliary.take(self._start + rows[self._first_auxiliary :])
        return self._change_of_fields(rows), self._mu + self._change_of_mu(rows)

    def residual(self, unknowns: Array, out: Array) -> None:
        """Write P⁻¹F at these unknowns into `out`."""
        rows = self._rows(unknowns)
        for function, row, old in zip(self.bulk.u, rows, self._old, strict=False):
            self._permutation.undo(row, function.dat.data_wo, offset=old)
        if auxiliary := self._auxiliary:
            values = self._start + rows[self._first_auxiliary :]
            if not self._laplacians.are_all:
                values = self._corrected(values, auxiliary.correction(values, False), out)
            auxiliary.functions.new.write(values)
        second = self._scaled(self.bulk.loads(), self._known_g)
        self._add_gradient_couplings(rows, second)
        first = self._known_f.copy() if self._adds_to_first else self._known_f
        mu = self._mu + self._change_of_mu(rows) if self._needs_mu else None
        if self._flux and mu is not None:
            self._add_flux(first, self._flux.loads(mu))
        if self._feedback:
            self._add_driving(first, self._feedback.loads(self.fields_at(unknowns), mu))
        self._precondition(rows, first, second, out, is_linear=False)

    def linearise(self, unknowns: Array, may_approximate: bool, is_near: bool) -> None:
        """Prepare the `jacobian` at the unknowns of the latest `residual`.

        Unless they are near the solution, the mobility's derivative is left out, since it would
        lead Newton's method astray. If `may_approximate`, two approximations avoid assembly: the
        double well's Hessian is taken from nodal values, and near the solution the mobility is
        lagged.
        """
        self._is_near = is_near
        self._lags_mobility = is_near and may_approximate and self._may_lag
        u, self._nodal_slope = self.fields_at(unknowns), None
        if may_approximate and self._is_quartic:
            slope = -self._blocks[0].scale / 2 * self.weak.slopes(u, self._old)[0]
            self._nodal_slope = self._permutation.apply(slope)
        else:
            self.bulk.u.write(u)

    def jacobian(self) -> PETSc.Mat:
        """Return P⁻¹ times the matrix of the latest `linearise`, as an operator of PETSc's."""
        sizes, context = (self.size, PETSc.DETERMINE), SimpleNamespace(mult=weakly(self._multiply))
        return PETSc.Mat().createPython((sizes, sizes), context, comm=self.operators.comm)

    def _multiply(self, _: PETSc.Mat, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        """Apply the `jacobian`. PETSc calls this for each product."""
        rows, auxiliary = self._rows(direction.array_r), self._auxiliary
        with image as out:
            if auxiliary:
                own = rows[self._first_auxiliary :]
                if not self._laplacians.are_all:
                    change = self._change_of_fields(rows)
                    own = self._corrected(
                        own, auxiliary.change_of_correction(change, own, False), out
                    )
            with auxiliary.moving(own) if auxiliary else nullcontext():
                self._precondition(rows, *self._derivatives(rows), out, is_linear=True)

    def _corrected(self, values: Array, correction: Array, out: Array) -> Array:
        """Return auxiliary fields less their correction, which goes into its rows of `out`."""
        out.reshape(self._shape)[self._first_auxiliary :] = _AUXILIARY_WEIGHT * correction
        return values - correction

    def _derivatives(self, rows: Array) -> tuple[Array, Array]:
        """Return the derivatives of `first` and `second` in the direction of these unknowns."""
        mass, slope = self.operators.mass, self._nodal_slope
        is_needed = slope is None or self._flux or self._feedback
        change = self._change_of_fields(rows) if is_needed else rows
        if slope is not None:
            # C ≈ (DB + BD)/2, with the slope at the nodes in D, needs no assembly.
            second = self._second
            np.multiply(mass.multiply(rows[0], second[0]), slope, out=second[0])
            mass.multiply(slope * rows[0], second[0], offset=second[0])
        else:
            second = self._scaled(self.bulk.derivative(change), self._zeros)
        self._add_gradient_couplings(rows, second)
        first = self._zeros.copy() if self._adds_to_first else self._zeros
        change_of_mu = self._change_of_mu(rows) if self._needs_mu else None
        if self._flux and change_of_mu is not None and not self._lags_mobility:
            self._add_flux(first, self._flux.derivative(self._is_near * change, change_of_mu))
        if self._feedback:
            self._add_driving(first, self._feedback.derivative(change, change_of_mu))
        return first, second

    def _tune(self, u: Array) -> None:
        """Fit each block of P to the step's weights, and to the mobility and curvature at `u`."""
        weak, volumes = self.weak, self.operators.components.volumes
        slopes, scaled = self._mean_slopes(u), []
        self.stiffness = 0.0
        """The greatest δc of the fields that are not conserved, as preconditioner.py names it."""
        self._dampings, self._row_factors = [], []
        forces = self._auxiliary.long_range_forces() if self._auxiliary else None
        for i, block in enumerate(self._blocks):
            inverse_weight, mobility = value_of(weak.inverse_weights[i]), block.mobility()
            loss = self._feedback.losses[i] @ volumes / volumes.sum() if self._feedback else 0.0
            if forces is not None and self.terms.conserved[i]:
                loss += weak.implicit_fraction * weak.mobility.mean(i, i) * forces[i]
            self._dampings.append(damping := 1 / (1 + max(float(loss), 0.0) * inverse_weight))
            self._row_factors.append(row_factor := damping * inverse_weight)
            transport = self.terms.transports.get((i, i))
            if not isfinite(slopes[i] + (transport.greatest if transport else mobility)):
                raise StepFailure(
                    "the potential or the mobility is not finite at the first guess of φ"
                )
            delta, slope = row_factor * mobility, float(slopes[i])
            if isinstance(block, RelaxingBlock):
                self.stiffness = max(self.stiffness, delta * slope)
                soft = weak.implicit_fraction * weak.scales[i].curvature  # in its own interfaces
                may_scale = soft and i not in self._mu_rows and not block.laplacian
                if may_scale and 1 + delta * slope > _SCALING_THRESHOLD * (1 + delta * soft):
                    slope = (soft * slope) ** 0.5
                    scaled.append((i, block, delta))
            if block.diffusion:
                block.diffusion.update()
            d = row_factor * block.diffusion.factor if block.diffusion else 0.0
            fraction = weak.implicit_fraction
            block.update(delta, fraction * block.gradient.factor, slope, fraction * d)
            if block.laplacian:
                self.stiffness = max(self.stiffness, block.laplacian.stiffness)
        if scaled:
            loads = self._ordering.apply(self.bulk.slopes(Loads, u))
            for i, block, delta in scaled:
                block.scale_diagonally(delta * loads[i])
        for _, _, transport in self._mobilities:
            transport.update()

    def _mean_slopes(self, u: Array) -> Array:
        """Return the mean over the domain of each field's `WeakForm.slopes`."""
        components = self.operators.components
        if not self._has_nodal_slopes:
            return self.bulk.slopes(Sums, u) / components.volume
        return (
            np.array([components.integral(self.weak.slopes(u, self._old)[0])]) / components.volume
        )

    def _rows(self, unknowns: Array) -> Array:
        """Return the unknowns with a row for each field or potential, and in physical units."""
        rows = unknowns.reshape(self._shape)
        return rows if self._units is None else rows * self._units

    def _change_of_fields(self, rows: Array) -> Array:
        change = np.empty(self._old.shape)
        for row, out in zip(rows, change, strict=False):
            self._permutation.undo(row, out)
        return change

    def _scaled(self, loads: Array, offsets: Array) -> Array:
        """Return the free energy's loads times −s, reordered, plus the offsets."""
        for block, row, out, offset in zip(self._blocks, loads, self._second, offsets, strict=True):
            self._permutation.apply(row, out, -block.scale, offset)
        return self._second

    def _change_of_mu(self, rows: Array) -> Array:
        change = np.zeros(self._old.shape)
        for field, row in self._mu_rows.items():
            self._permutation.undo(rows[row], change[field], 1 / self._blocks[field].scale)
        return change

    def _add_gradient_couplings(self, rows: Array, second: Array) -> None:
        for i, j, term in self._kappas:
            factor = -self._blocks[i].scale * self.weak.implicit_fraction * term.factor
            term.matrix.multiply(rows[j], second[i], factor, second[i])

    def _add_flux(self, first: Array, loads: Array) -> None:
        assert self._flux
        for i in self._flux.fields:
            first[i] += self._row_factors[i] * self._ordering.apply(loads[i])

    def _add_driving(self, first: Array, loads: Array) -> None:
        assert self._feedback
        for i in self._feedback.fields:
            first[i] -= self._row_factors[i] * self._ordering.apply(loads[i])

    def _precondition(
        self, rows: Array, first: Array, second: Array, out: Array, is_linear: bool
    ) -> None:
        """Add the linear terms at `rows` to the loads, and write P⁻¹ times the sum into `out`.

        If the sum `is_linear` in the rows, the Laplacians' equations have no known loads.
        """
        for i, damping in enumerate(self._dampings):
            if damping < 1:  # P has taken over the mean loss
                self.operators.mass.multiply(rows[i], first[i], damping - 1, first[i])
        for i, j, term in self._mobilities:
            factor = self._row_factors[i] * term.factor / self._blocks[j].scale
            term.matrix.multiply(rows[self._mu_rows[j]], first[i], factor, first[i])
        out = out.reshape(self._shape)
        for i, block in enumerate(self._blocks):
            row = self._mu_rows.get(i)
            v, y = (None, None) if row is None else (rows[row], out[row])
            block.solve(rows[i], v, first[i], second[i], out[i], y)
        self._laplacians.solve(rows, out, self._first_auxiliary, is_linear)
        if self._units is not None:
            out /= self._units
