"""The analysis of an energy density F(u, ∇u, Δu): its form, its convexity and its shortest waves.

A short wave of wavenumber k has the stiffness c + κk² + βk⁴, where c = ∂²F/∂u², β = ∂²F/∂(Δu)², and
κ is the second derivative by the gradient less 2 ∂²F/∂u∂Δu. The problem is well posed if β > 0,
whatever the sign of κ.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from math import pi
from typing import NamedTuple

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.model.formulas.calculus import Program, degree, derivatives
from tfch_fem.model.formulas.slopes import replaced
from tfch_fem.model.formulas.trees import Known, Term, operands_first
from tfch_fem.model.scales import Scale
from tfch_fem.model.slope_landscape import SlopeLandscape, ill_posed
from tfch_fem.model.terms.term import Pair
from tfch_fem.parallel import Communicator

_STATES = 2048  # the softest direction of an anisotropy is then met to within a few degrees
_DECADES = -6, 3  # by which those states' gradients are steeper than the domain's own scale
_SINGULAR = 1e-6  # of β's greatest eigenvalue; far above the rounding errors of a singular table


class FourthOrder(NamedTuple):
    """The typical sizes that go with the energy's term in one field's Laplacian."""

    beta: float
    """A representative ∂²F/∂(Δu)²."""
    wavenumber: float
    """The greatest wavenumber that grows, or else that which costs least. It is 0 if that is 0."""
    forms_waves: bool
    """Whether a slope can lower the energy, so that the pattern is not one of interfaces."""
    spinodal: float
    """The ∂²F/∂u² below which some wave grows. It is κ²/4β for the least κ, if that is negative."""


class LaplacianLandscape(SlopeLandscape):
    """An energy density that may also use the fields' Laplacians, which are indexed [field, point].

    The methods of `SlopeLandscape` see it with 0 for those.
    """

    def __init__(
        self,
        density: Term,
        fields: Sequence[Term],
        slopes: Sequence[Sequence[Term]],
        laplacians: Sequence[Term],
        comm: Communicator,
    ) -> None:
        inside = set(map(id, operands_first([density])))
        self.curved = [i for i, each in enumerate(laplacians) if id(each) in inside]
        """The indices of the fields whose Laplacians it uses."""
        flat = replaced(density, laplacians, [0.0] * len(laplacians)) if self.curved else density
        super().__init__(flat, fields, slopes, comm)
        self._whole, self._fields = density, fields
        self._own = [laplacians[i] for i in self.curved]
        self._arguments = [*fields, *(slope for row in slopes for slope in row), *laplacians]
        self._moments = derivatives(density, self._own)
        """∂F/∂Δu for each of the `curved` fields."""

    @property
    def whole_degree(self) -> float:
        """The `degree` of the density with its Laplacians."""
        return self._degree_of(self._whole)

    def linear_moments(self) -> tuple[dict[Pair, float], dict[Pair, float]] | None:
        """Return β and κ if the Laplacians enter only as ½ Σ βᵢⱼΔuᵢΔuⱼ + Σ γᵢⱼuⱼΔuᵢ.

        By parts, that last sum is ½ Σ κᵢⱼ∇uᵢ·∇uⱼ with κ = −γ − γᵀ.
        """
        if any(self._degree_of(moment) > 1 for moment in self._moments):
            return None
        rows = [derivatives(moment, self._arguments) for moment in self._moments]
        entries = self._constants([*self._moments, *(entry for row in rows for entry in row)])
        if entries is None:
            return None
        table = np.zeros((self._count, len(self._arguments)))
        table[self.curved] = entries[len(rows) :].reshape(len(rows), len(self._arguments))
        gamma, by_slopes, beta = np.split(table, [self._count, -self._count], axis=1)
        return None if by_slopes.any() else (_entries(beta), _entries(-gamma - gamma.T))

    def constant_beta(self) -> dict[Pair, float] | None:
        """Return the table of β if it is the same everywhere and for all fields."""
        if (entries := self._constants(self._beta_trees, greatest_degree=0)) is None:
            return None
        table = np.zeros((self._count, self._count))
        table[np.ix_(self.curved, self.curved)] = entries.reshape(2 * [len(self.curved)])
        return _entries(table)

    def fourth_orders(self, scales: Sequence[Scale], extent: float) -> dict[int, FourthOrder]:
        """Return the sizes for each field whose β is not 0. The density must be the whole one."""
        orders, gaps = {}, np.array([[scale.gap] for scale in scales])
        random, k = np.random.default_rng(1), pi / extent
        u, directions, leaves = self._states(scales, _STATES, self._hessian)
        slopes = (k * gaps * 10 ** random.uniform(*_DECADES, u.shape))[:, None] * directions
        hessians = self._hessians(u, slopes, leaves)
        bent = k * k * gaps * random.uniform(-1, 1, u.shape)
        for i, own, moment in zip(self.curved, self._own, self._moments, strict=True):
            field = [self._fields[i]]
            trees = derivatives(moment, [own, *field])
            trees += derivatives(derivatives(self._whole, field)[0], field)
            program = Program(trees, self._arguments)
            leaves = self._states(scales, _STATES, program)[2]
            betas = self._values(program, u, k * gaps[:, None] * directions, bent, leaves)[0]
            if not (beta := float(np.abs(betas).mean())):
                continue
            _, gamma, c = self._values(program, u, 0 * slopes, 0 * bent, leaves)
            least = along = -2 * gamma
            if i in self.sloped:
                block = hessians[:, self.sloped.index(i), :, self.sloped.index(i)]
                least = least + np.linalg.eigvalsh(block)[:, 0]
                along = along + np.einsum("ap,pab,bp->p", directions[i], block, directions[i])
            squares = (np.sqrt((least**2 - 4 * beta * c).clip(min=0)) - least) / (2 * beta)
            forms_waves = along.min() < -_SINGULAR * np.abs(along).mean()
            wavenumber, spinodal = (
                squares.max(initial=0.0) ** 0.5,
                least.min(initial=0.0) ** 2 / 4 / beta,
            )
            orders[i] = FourthOrder(beta, float(wavenumber), bool(forms_waves), float(spinodal))
        return orders

    def failure(
        self,
        u: Array,
        gradients: Array,
        laplacians: Array,
        names: Sequence[str],
        units: tuple[Sequence[Scale], float, Array],
        chosen: slice = slice(None),
    ) -> str | None:
        """Return why the problem is ill-posed at any of the `chosen` points on this rank, or None.

        `units` has the scales, the domain's extent and the representative κ. The energy need not be
        convex in a field's gradient where it is strictly convex in the Laplacians.
        """
        is_regularised = np.zeros(u.shape, dtype=bool)
        if size := len(self.curved):
            entries = self._values(self._betas, u, gradients, laplacians)
            betas = np.moveaxis(entries.reshape(size, size, -1), -1, 0)
            own = np.abs(np.einsum("pii->pi", betas))
            roots = np.sqrt(np.where(own > 0, own, 1.0))
            betas = betas / (roots[..., None] * roots[:, None])
            betas += np.eye(size) * (own == 0)[:, None]
            values, vectors = np.linalg.eigh(betas)
            for point in np.flatnonzero(values[:, 0] < -_SINGULAR):
                field = self.curved[np.abs(vectors[point, :, 0]).argmax()]
                place = f", where {names[field]} is {u[field, point]:.3g}"
                place += f" and its Laplacian {laplacians[field, point]:.3g}"
                return concave_in_the_laplacian(names[field], place)
            is_regularised[self.curved] = (own.T > 0) & (values[:, 0] > _SINGULAR)
        found = self.concave_field(u, gradients, *units, chosen, is_regularised)
        return ill_posed(names[found[0]], found[1]) if found else None

    @cached_property
    def _beta_trees(self) -> list[Term]:
        return [entry for moment in self._moments for entry in derivatives(moment, self._own)]

    @cached_property
    def _betas(self) -> Program:
        return Program(self._beta_trees, self._arguments)

    def _degree_of(self, tree: Term) -> float:
        data = [leaf for leaf in operands_first([tree]) if isinstance(leaf, Known)]
        return degree(tree, [*self._arguments, *data])

    def _constants(self, trees: Sequence[Term], greatest_degree: int = 1) -> Array | None:
        """Return the trees at zero arguments, if they are polynomials with fixed coefficients."""
        program = Program(trees, self._arguments)
        is_fixed = all(isinstance(getattr(leaf, "value", None), float) for leaf in program.leaves)
        if not is_fixed or any(self._degree_of(tree) > greatest_degree for tree in trees):
            return None
        return np.array(program(*np.zeros(len(self._arguments))), dtype=float)

    def _values(
        self,
        program: Program,
        u: Array,
        gradients: Array,
        laplacians: Array,
        leaves: list | None = None,
    ) -> Array:
        """Return a program's values, indexed [tree, point], with 0 where one is not defined."""
        slopes = gradients.reshape(self._count * self._axes, u.shape[1])
        rows = np.broadcast_arrays(*program(*u, *slopes, *laplacians, leaves=leaves), u[0])
        return np.nan_to_num(np.array(rows[:-1], dtype=float), posinf=0, neginf=0)


def _entries(table: Array) -> dict[Pair, float]:
    pairs = product(range(len(table)), repeat=2)
    return {(i, j): float(table[i, j]) for i, j in pairs if table[i, j]}


def concave_in_the_laplacian(name: str, place: str = "") -> str:
    """Return the reason for refusing an energy that is concave in the Laplacian of a field."""
    return (
        f"the free energy is not convex in laplacian({name}){place}. The shorter a wave, the "
        "faster it grows, so the problem is ill-posed and no mesh can converge. Give "
        f"laplacian({name})^2 a positive factor, which outweighs any product of two Laplacians"
    )
