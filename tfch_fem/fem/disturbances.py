"""The finite-element operators of the eigenvalue estimate in time/eigenvalues/growth.py.

A small disturbance v obeys G ∂ₜᵅv = −Hv, where H is the energy's Hessian and G is the inverse of
the mobility operator. The estimate seeks the fastest growth rate σ = max −(v, Hv)/(v, Gv). Here H,
G and the mass matrix B are applied by the matrices and the compiled loops that a step uses. Any
auxiliary fields follow the disturbance, so H is the Schur complement that eliminates them.
"""

from collections.abc import Sequence

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.domain.nodes import bounding_box, node_positions
from tfch_fem.fem.multigrid.cycle import Helmholtz
from tfch_fem.fem.nonlinear.preconditioner import Block
from tfch_fem.model.couplings import coupling_range
from tfch_fem.model.noise import noise_at
from tfch_fem.time.eigenvalues.growth import Linearisation

# Rayleigh quotients below this fraction of the energy's mean curvature count as zero. It must
# exceed their rounding errors, or a neutral mode would seem to grow.
_CURVATURE_ROUNDING = 1e-9
# A finite γ makes σ too high. γ is chosen to keep that bias within this fraction of the threshold.
_SHIFT_BIAS = 0.01
_MAX_STIFFNESS_RATIO = 1e11  # of γK to B; beyond it, a factorisation loses the constant mode
# The reduction and the cycles for a mode's norm. Stopping early only errs towards a larger σ.
_ROUGH_NORM = 1e-3, 4


class ElementLinearisation(Linearisation):
    """H, G and B for a disturbance that lists one field after another in the operators' ordering.

    For a conserved field, G is γB (B + γK)⁻¹ B by one multigrid cycle, where the stiffness matrix K
    is weighted by the mobility. Any finite γ lets a little mass leak through places where the
    mobility vanishes, and so keeps G finite. Mobilities that couple the fields are replaced by a
    bound, which can only raise σ. B weights each field by its curvature ∂²F/∂u², so that fields in
    unlike units can be compared.
    """

    def __init__(self, terms: AssembledTerms, blocks: list[Block]) -> None:
        self._terms, self._weak, self._blocks = terms, terms.weak, blocks
        self._operators = operators = terms.operators
        self._ordering, self._components = operators.ordering, operators.components
        self._transports = {i: term for (i, j), term in terms.transports.items() if i == j}
        self._poissons = {
            i: Helmholtz(t.levels, blocks[i].dirichlet_mu) for i, t in self._transports.items()
        }
        space, self._shape = terms.weak.space, (len(blocks), operators.mass.rows)
        positions = node_positions(space)
        self._noise = np.array([noise_at(positions, i, space.comm) for i in range(len(blocks))])
        self._volumes = operators.mass.multiply(np.ones(operators.mass.rows))
        self._extent = float(np.ptp(bounding_box(space.mesh()), axis=0).max())

    def at(self, u: Array, threshold: float, inertias: Sequence[float]) -> "ElementLinearisation":
        """Linearise about the fields `u`, to seek growth rates above `threshold`, and return self.

        Each field's time derivative is multiplied by its entry of `inertias`.
        """
        weak, confinement = self._weak, self._weak.confinement
        typical = confinement.typical(u) if confinement else u
        self._u = u.clip(*confinement.limits(typical)) if confinement else u
        self._scaling = np.sqrt(confinement.freedom(self._u)) if confinement else None
        """A diagonal scaling of the preconditioner: small at stiff nodes, and 0 on an obstacle."""
        self._terms.bulk.u.write(typical)
        self._slopes = [self._mean_slope(field) for field in range(len(u))]
        self._weights = np.array(self._slopes)[:, None] / self._slopes[0]
        self.rounding = _CURVATURE_ROUNDING * self._slopes[0]
        means = {pair: weak.mobility.mean(*pair) for pair in weak.system.mobility}
        coupling = coupling_range(means, len(u))[1]
        self._mobilities = [
            max(coupling * block.mobility() / inertia, 1e-100)
            for block, inertia in zip(self._blocks, inertias, strict=True)
        ]
        self._gammas = {}
        for i, transport in self._transports.items():
            curvature = weak.scales[i].curvature or self._slopes[i]
            self._gammas[i] = min(
                self._mobilities[i] * curvature / (_SHIFT_BIAS * threshold),
                _MAX_STIFFNESS_RATIO
                / max(transport.greatest * self._operators.diagonal_ratio, 1e-100),
            )
            self._poissons[i].update(self._gammas[i])
        self._terms.bulk.u.write(self._u)
        self._losses = np.zeros(len(u))
        """The rate at which a long-range repulsion damps each conserved field's longest waves."""
        if auxiliary := self._terms.auxiliary:
            self._losses = auxiliary.long_range_forces() * self._terms.conserved
            self._losses *= [coupling * means.get((i, i), 0) / m for i, m in enumerate(inertias)]
        return self

    def tune(self, shift: float) -> None:
        for i, block in enumerate(self._blocks):
            delta = self._mobilities[i] / (shift + self._losses[i])
            block.update(delta, block.gradient.factor, self._slopes[i])

    def noise(self) -> Array:
        softness = [s.softness(u) for s, u in zip(self._weak.scales, self._u, strict=True)]
        rows = self._ordering.apply(self._noise * softness) * np.sqrt(self._weights)
        return np.concatenate(list(map(self._operators.mass.multiply, rows)))

    def images(self, v: Array) -> list[Array]:
        if not (auxiliary := self._terms.auxiliary):
            return self.images_as_posed(v)
        with auxiliary.moving(auxiliary.following(self._ordering.undo(v.reshape(self._shape)))):
            return self.images_as_posed(v)

    def images_as_posed(self, v: Array) -> list[Array]:
        """Return the `images`, with the change that any auxiliary fields are now `moving` by."""
        mass, ordering, rows = self._operators.mass, self._ordering, v.reshape(self._shape)
        bulk = self._terms.bulk.derivative(ordering.undo(rows), is_implicit=True)
        curvature = np.array(ordering.apply(bulk), order="C")
        for (i, j), term in self._terms.gradients.items():
            term.matrix.multiply(rows[j], curvature[i], term.factor, curvature[i])
        masses = np.array(list(map(mass.multiply, rows)))
        duals = masses / np.array(self._mobilities)[:, None]
        for i, poisson in self._poissons.items():
            potential = np.empty_like(masses[i])
            self._blocks[i].solve_for_estimate(poisson, masses[i], potential)
            mass.multiply(potential, duals[i], self._gammas[i] / self._mobilities[i])
        return [curvature.ravel(), duals.ravel(), (self._weights * masses).ravel()]

    def precondition(self, load: Array) -> Array:
        rows = zip(self._blocks, load.reshape(self._shape), strict=True)
        return np.concatenate([self._response(field, *each) for field, each in enumerate(rows)])

    def dual_norms_squared(self, v: Array) -> Array:
        norms = [self._refined_norm(i, row) for i, row in enumerate(v.reshape(self._shape))]
        return np.divide(norms, self._mobilities)

    def total(self, sums: Array) -> Array:
        return self._operators.total(sums)

    def _response(self, field: int, block: Block, load: Array) -> Array:
        """Apply one field's preconditioner, and project out any change of a conserved mass."""
        factor = block.scale / self._blocks[0].scale
        if self._scaling is not None:
            return factor * self._scaled_response(field, block, load, self._scaling[field])
        if field not in self._poissons or block.dirichlet_mu is not None:
            return factor * block.response(load)
        ordering, components = self._ordering, self._components
        means = components.spread(components.totals(ordering.undo(load)))
        load = load - self._volumes * (means if len(means) == 1 else ordering.apply(means))
        response = ordering.undo(factor * block.response(load))
        if (fixed := self._terms.dirichlet_values.masks[field]) is None:
            return ordering.apply(self._operators.fluctuation(response))
        return ordering.apply(response + components.weighted_shift(response, 0.0, 1.0 * ~fixed))

    def _scaled_response(self, field: int, block: Block, load: Array, scaling: Array) -> Array:
        """Do as `_response` does, with the preconditioner multiplied by `scaling` on both sides."""
        ordering, components, load = self._ordering, self._components, self._ordering.undo(load)
        if (fixed := self._terms.dirichlet_values.masks[field]) is not None:
            scaling = scaling * ~fixed
        keeps_mass = field in self._poissons and block.dirichlet_mu is None
        weights = scaling**2 + 1e-100
        if keeps_mass:
            volumes = ordering.undo(self._volumes)
            shift = components.weighted_shift(0 * load, -components.totals(weights * load), weights)
            load = load + volumes / weights * shift
        response = scaling * ordering.undo(block.response(ordering.apply(scaling * load)))
        if keeps_mass:
            response += components.weighted_shift(response, 0.0, weights)
        return ordering.apply(response)

    def _refined_norm(self, field: int, v: Array) -> float:
        """Return one field's (v, Gv) times its mobility's factor.

        For a conserved field it is found by conjugate gradients, which approach it from below.
        """
        mass, summed = self._operators.mass, self._operators.summed
        if field not in self._transports:
            return summed(v @ mass.multiply(v))
        limits = () if self._weak.system.thermal else _ROUGH_NORM  # see `solve_for_estimate`
        norm = self._poissons[field].solve_by_cg(mass.multiply(v), np.empty_like(v), *limits)
        return norm * self._gammas[field]

    def _mean_slope(self, field: int) -> float:
        """Return the mean of |∂²F/∂uᵢ²| at the bulk term's fields, or a positive stand-in."""
        unit_change = np.zeros(self._shape)
        unit_change[field] = 1.0
        slopes = self._terms.bulk.derivative(unit_change, is_implicit=True)[field]
        total = self._components.totals(np.nan_to_num(np.abs(slopes))).sum()
        mean = max(float(total / self._components.volume), self._weak.scales[field].curvature)
        return mean or self._blocks[field].gradient.factor / self._extent**2 or 1.0
