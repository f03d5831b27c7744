"""The block preconditioner. Each field has a block of its own, and couplings are left out.

Let B and K be the mass and stiffness matrices, δ = M/a the mobility over the scheme's weight, and e
the implicit part of κ. Newton's matrix for a conserved field and its potential is then

    [[B, δK], [−(eK + C), B]],

where C is the mass matrix weighted by the slope of the free energy's term. Put cB for C, and let s
be the smaller root of e s² − δc s + δ = 0. For the unknowns (u, sμ), with the second row times s,
that matrix is

    P = [[B, γ₁K], [−γ₂K − (1 + γ₂/γ₁)B, B]],    γ₁ = δ/s,  γ₂ = e s,

and P (x, y) = (f, g) is solved by two Helmholtz solves:

    (B + γ₁K) z = f + g,    (B + γ₂K) x = Bz − g,    y = z + (γ₂/γ₁) x.

A mobility that varies weights the K beside γ₁. One s then serves the whole domain: the geometric
mean of those for the least and the greatest δ. The former is first raised to the grid scale, at
which γ₂K is as large as B for the shortest waves. A κ that varies weights the K beside γ₂, and
its greatest value goes with the least δ.

A field that is not conserved has δB for δK. With ρ = 1/(1 + δc) and s = ρδ, it needs only

    (B + γ₂K) x = ρf − g,    y = ρ (B⁻¹f − x).

Such a field's slope may be far greater in other phases than in its own interfaces, whose slow modes
the mean would then hide. So c lies between the two, and the stiffer places get a diagonal scaling.

A driving flux −D∇u adds DK/a to the first row. That raises c by D/M for a conserved field, and γ₂
by ρD/a for any other. A field without a mobility has only the solve (B + DK/a) x = f, in which D
may vary.

An energy in a field's Laplacian raises e in P, and adds a solve: see laplacian_factor.py.

At a Dirichlet node of u, x is zero and g is ignored. At one of μ, the same goes for y and f. The
second row alone then sets u there, however short the step. So s is raised to the grid scale, or
else the residual would hide that error. Likewise the first row alone sets μ at a Dirichlet node of
u. So if μ has no Dirichlet nodes, s is lowered until γ₁K is as large as B for the shortest waves.
"""

from abc import ABC, abstractmethod
from math import sqrt

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.compiled.library import aligned_rows
from tfch_fem.fem.compiled.structs import Struct, address
from tfch_fem.fem.multigrid.cycle import Helmholtz
from tfch_fem.fem.nonlinear.laplacian_factor import LaplacianFactor
from tfch_fem.model.terms.laplacians import fourth_orders

# A κ below this fraction of its greatest value counts as that. Where κ is 0, s would be unbounded.
_LEAST_KAPPA = 1e-4


class Block(ABC):
    """Base class of one field's block of P. Its arrays are in the operators' ordering."""

    def __init__(self, terms: AssembledTerms, field: int) -> None:
        self._terms, self._field, self._operators = terms, field, terms.operators
        self._mass, self.gradient = terms.operators.mass, terms.gradients[field, field]
        self.dirichlet = terms.dirichlet_values.in_ordering(field, self._operators.ordering)
        self.dirichlet_mu = terms.dirichlet_potentials.in_ordering(field, self._operators.ordering)
        self.diffusion = terms.diffusions.get(field)
        is_diffusive = self.diffusion and not terms.weak.system.fields[field].has_mobility
        levels = self.diffusion.levels if self.diffusion and is_diffusive else self.gradient.levels
        self._second = Helmholtz(levels, self.dirichlet)
        self._load, self._g_less_bv, self._work = aligned_rows(3, self._mass.rows)
        self.scale = self._gamma2 = 1.0
        self.laplacian: LaplacianFactor | None = None
        system = terms.weak.system
        if (order := fourth_orders(system.energies).get(field)) and system.fields[
            field
        ].has_mobility:
            is_conserved = terms.conserved[field]
            self.laplacian = LaplacianFactor(self._operators, order, is_conserved, self.dirichlet)

    @abstractmethod
    def mobility(self) -> float:
        """Bring the mobility's matrix up to date, and return the factor that multiplies it."""

    @abstractmethod
    def update(self, delta: float, e: float, mean_slope: float, d: float = 0.0) -> None:
        """Choose s and set up the Helmholtz solves, for c = `mean_slope`.

        `delta`, `e` and `d` multiply the matrices that hold the mobility, κ and the `diffusion`.
        """

    @abstractmethod
    def solve(
        self, u: Array, v: Array | None, first: Array, second: Array, x: Array, y: Array | None
    ) -> None:
        """Write (x, y) = P⁻¹(f, g), for (f, g) the linear terms at (u, v) plus (first, second).

        Those terms are P's own without c, and for a field that is not conserved without δB. If μ
        has been eliminated, v and y are None.
        """

    def _raised(self, delta: float, e: float, mean_slope: float) -> float:
        """Return the e of P, which is the true one unless the energy has the field's Laplacian."""
        if not self.laplacian:
            return e
        return self.laplacian.update(delta, e, mean_slope, e / self.gradient.factor)

    def _typical(self, d: float) -> float:
        """Return a uniform D/a that stands for `d` times the matrix of the `diffusion`."""
        return d * (self.diffusion.least + self.diffusion.greatest) / 2 if self.diffusion else 0.0

    @abstractmethod
    def response(self, load: Array) -> Array:
        """Return −x for f = 0 and g = `load`, which preconditions the eigenvalue estimate."""

    def solve_for_estimate(self, helmholtz: Helmholtz, load: Array, solution: Array) -> None:
        """Apply one cycle for the eigenvalue estimate, or with thermal noise solve in full.

        Other steps give another realisation of that noise, so they must not depend on the ranks.
        """
        is_noisy = self._terms.weak.system.thermal
        (helmholtz.solve_by_cg if is_noisy else helmholtz.solve)(load, solution)


class ConservedBlock(Block):
    """The block of a conserved field. Its `solve`, with both cycles, is one call into C."""

    def __init__(self, terms: AssembledTerms, field: int) -> None:
        super().__init__(terms, field)
        self.transport = terms.transports[field, field]
        self._first = Helmholtz(self.transport.levels, self.dirichlet_mu)
        self._gamma1 = 1.0
        self._solve = self._operators.precision.library.solve_block
        self._struct = Struct("Block", load=self._load, g_less_bv=self._g_less_bv, work=self._work)
        """The `Block` struct of compiled/block.c."""
        self._struct.set(dirichlet=self.dirichlet, dirichlet_mu=self.dirichlet_mu)
        self._struct.set(
            mass=self._mass.struct, first=self._first.struct, second=self._second.struct
        )

    def mobility(self) -> float:
        self.transport.update()
        return self.transport.factor

    def update(self, delta: float, e: float, mean_slope: float, d: float = 0.0) -> None:
        transport, ratio = self.transport, self._operators.hierarchy.usual_ratio
        least, greatest = delta * transport.least, delta * transport.greatest
        if d and greatest > 0:
            mean_slope += self._typical(d) / greatest
        true_e, e = e, self._raised(greatest, e, mean_slope)
        if not e:  # the equation is of second order
            floor = 1e-3 * self._terms.weak.scales[self._field].curvature
            mean_slope = max(mean_slope, floor) or 1.0
        stiffest = e * self.gradient.greatest
        softest = max(e * self.gradient.least, _LEAST_KAPPA * stiffest)
        grid_scale = 1 / (stiffest * ratio) if e else 1 / mean_slope
        largest = _root(greatest, softest, mean_slope) or grid_scale
        if self.dirichlet_mu is not None:
            largest = max(largest, grid_scale)
        smallest = max(_root(least, stiffest, mean_slope), min(grid_scale, largest))
        self.scale = sqrt(smallest * largest)
        if self.dirichlet is not None and self.dirichlet_mu is None and greatest > 0:
            self.scale = min(self.scale, greatest * ratio)
        self._gamma1, self._gamma2 = delta / self.scale, true_e * self.scale
        coupling = min(softest * self.scale * self.scale / greatest, 1.0) if greatest > 0 else 1.0
        self._struct.set(gradient=self.gradient.matrix.struct, transport=transport.matrix.struct)
        self._struct.set(gamma1=self._gamma1, gamma2=self._gamma2, coupling=coupling)
        self._first.update(self._gamma1)
        self._second.update(e * self.scale)

    def solve(
        self, u: Array, v: Array | None, first: Array, second: Array, x: Array, y: Array | None
    ) -> None:
        assert v is not None and y is not None
        self._solve(self._struct.address, *map(address, (u, v, first, second, x, y)))

    def response(self, load: Array) -> Array:
        """Return −x for f = 0. Bz − g cancels for long waves, so the equal −γ₁Kz replaces it."""
        self.solve_for_estimate(self._first, load, self._work)
        self.transport.matrix.multiply(self._work, self._load, self._gamma1)
        if (nodes := self.dirichlet_mu) is not None:
            self._load[nodes] = (load - self._mass.multiply(self._work))[nodes]
        self.solve_for_estimate(self._second, self._load, x := np.empty_like(load))
        return self.laplacian.smoothed(x) if self.laplacian else x


class RelaxingBlock(Block):
    """The block of a field that is not conserved, which needs only one Helmholtz solve."""

    def __init__(self, terms: AssembledTerms, field: int) -> None:
        super().__init__(terms, field)
        self._rho, self._spread = 1.0, 0.0
        self._scaling: Array | None = None
        if terms.needs_mu[field]:
            self._projection = Helmholtz(self._operators.hierarchy.levels)
            self._projection.update(0.0)

    def mobility(self) -> float:
        return self._terms.relaxation_rate(self._field)

    def update(self, delta: float, e: float, mean_slope: float, d: float = 0.0) -> None:
        self._rho = 1 / (1 + delta * max(mean_slope, 0.0))
        self.scale = max(self._rho * delta, 1e-100)
        self._gamma2, self._spread = e * self.scale, self._typical(d)
        e = self._raised(delta, e, mean_slope)
        self._second.update(e * self.scale + self._rho * self._spread)
        self._scaling = None

    def scale_diagonally(self, stiffness_loads: Array) -> None:
        """Scale the solve down wherever δC, whose loads these are, exceeds the δc of `update`."""
        self._second.solve(stiffness_loads, smoothed := np.empty_like(stiffness_loads))
        self._scaling = np.maximum(self._rho * (1 + smoothed), 1.0) ** -0.5

    def solve(
        self, u: Array, v: Array | None, first: Array, second: Array, x: Array, y: Array | None
    ) -> None:
        first = self._mass.multiply(u, self._work, offset=first)
        load = np.multiply(first, self._rho, out=self._load)
        load -= second
        self.gradient.matrix.multiply(u, load, self._gamma2, load)
        if v is not None:
            self._mass.multiply(v, load, -1.0, load)
        if self._scaling is None:
            self._second.solve(load, x)
        else:
            self._second.solve(np.multiply(load, self._scaling, out=load), x)
            x *= self._scaling
        if y is not None:
            if self._spread:
                self._operators.stiffness.multiply(x, first, -self._spread, first)
            self._projection.solve(first, y)
            y -= x
            y *= self._rho

    def response(self, load: Array) -> Array:
        self.solve_for_estimate(self._second, load, x := np.empty_like(load))
        return self.laplacian.smoothed(x) if self.laplacian else x


class ImmobileBlock(Block):
    """The block of a field without a mobility, which only its driving terms move."""

    def mobility(self) -> float:
        return 0.0

    def update(self, delta: float, e: float, mean_slope: float, d: float = 0.0) -> None:
        self._second.update(d)

    def solve(
        self, u: Array, v: Array | None, first: Array, second: Array, x: Array, y: Array | None
    ) -> None:
        self._second.solve(self._mass.multiply(u, self._load, offset=first), x)

    def response(self, load: Array) -> Array:
        return np.zeros_like(load)  # the energy alone cannot disturb it


def _root(delta: float, e: float, mean_slope: float) -> float:
    """Return the smaller root s of e s² − δc s + δ = 0, with c raised until the roots are real."""
    if not delta > 0:
        return 0.0
    least = 2 * sqrt(e) / sqrt(delta)  # below it the roots are complex
    c = max(mean_slope, least)
    return 2 / (c * (1 + sqrt(1 - (least / c) ** 2)))
