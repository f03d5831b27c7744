"""The analysis of an energy density in the fields' gradients: its size, its form and its convexity.

The density is a traced expression, which is differentiated exactly and evaluated with NumPy, for
finite elements and the spectral method alike. H stands for its second derivatives by the gradients,
which are κ for the density ½ ∇u·κ∇u.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from math import pi

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.formulas.calculus import Program, degree, derivatives
from tfch_fem.model.formulas.trees import Known, Term, operands_first
from tfch_fem.model.scales import Scale
from tfch_fem.model.terms.term import Pair
from tfch_fem.parallel import Communicator, extremes

_STATES_FOR_A_MEAN = 512  # the mean of an anisotropy is then within about 2%
_STATES_FOR_A_PROOF = 8192  # dozens of these fall in a cone of directions that is 1° wide
_DECADES = 6  # by which those states' gradients are steeper or flatter than the domain's own scale
_ROUNDING = (
    1e-9  # a gradient below this fraction of a field's range over the domain has no direction
)
_CONCAVE = 1e-6  # of H's greatest eigenvalue; far above the rounding errors of a singular H
# Fields are moved this fraction of the way to a central value before H is tested. That spares a
# κ(u) that vanishes in a phase, which a field overshoots a little.
_OVERSHOOT = 0.1
_FIRMLY_CONVEX = 0.01  # of κ; a sample cannot tell a smaller least eigenvalue from a negative one


class SlopeLandscape:
    """An energy density as a function of the fields and their gradients.

    Fields are indexed [field, point], and gradients [field, axis, point]. Any other data of the
    density are its `Known` leaves. All methods but `concave_field` are collective.
    """

    def __init__(
        self,
        density: Term,
        fields: Sequence[Term],
        slopes: Sequence[Sequence[Term]],
        comm: Communicator,
    ) -> None:
        inside = set(map(id, operands_first([density])))
        self.sloped = [i for i, row in enumerate(slopes) if not inside.isdisjoint(map(id, row))]
        """The indices of the fields whose gradients it uses."""
        self._density, self._comm, self._count, self._axes = (
            density,
            comm,
            len(fields),
            len(slopes[0]),
        )
        self._slopes = [slope for i in self.sloped for slope in slopes[i]]
        self._inputs = [*fields, *self._slopes]
        leaves = Program([density], self._inputs).leaves
        is_fixed = all(isinstance(getattr(leaf, "value", None), float) for leaf in leaves)
        data = [leaf for leaf in leaves if isinstance(leaf, Known)]
        self.varies = bool(data) or not inside.isdisjoint(map(id, fields))
        """Whether it depends on the fields' values or on the place."""
        self.degree = degree(density, [*self._inputs, *data])
        """The density's degree as a polynomial in all that may vary, or infinity if it is none."""
        self._is_fixed = is_fixed and not self.varies

    def quadratic(self) -> dict[Pair, float | Array] | None:
        """Return κ if the density is ½ Σ ∇uᵢ·κᵢⱼ∇uⱼ with a constant κ of any sign."""
        if not (self.sloped or self.varies):  # a parameter of 0 has switched it off
            return {}
        if not (self._is_fixed and self.degree == 2):
            return None
        zeros = np.zeros((self._count, self._axes, 1))
        if np.any(Program(self._fluxes, self._slopes)(*[0.0] * len(self._slopes))):
            return None
        (hessian,), table = self._hessians(zeros[:, 0], zeros), dict[Pair, float | Array]()
        for (a, i), (b, j) in product(enumerate(self.sloped), repeat=2):
            if not np.array_equal(block := hessian[a, :, b], block.T):
                return None
            is_scalar = np.allclose(block, block[0, 0] * np.eye(self._axes), rtol=1e-14, atol=0)
            if block.any():
                table[i, j] = float(block[0, 0]) if is_scalar else block
        return table

    def stiffness(self, scales: Sequence[Scale], extent: float) -> dict[Pair, float]:
        """Return each field's representative κ, which is the mean size of its own block of H.

        The mean is over all directions, and over the fields' ranges. The gradients are those of
        interfaces with that κ, of width √(8κ/|F″|), unless the domain is narrower.
        """
        if not self.sloped:
            return {}
        u, directions, leaves = self._states(scales, _STATES_FOR_A_MEAN, self._hessian)
        gaps, curvatures = np.array([(scale.gap, scale.curvature) for scale in scales]).T
        wavenumbers, kappas = np.full(self._count, pi / extent), np.zeros(self._count)
        for _ in range(16):  # each pass at least halves the error's logarithm, for a power law
            hessians = self._hessians(u, (gaps * wavenumbers)[:, None, None] * directions, leaves)
            kappas[self.sloped] = np.abs(np.einsum("piaia->pia", hessians)).mean(axis=(0, 2))
            wanted = np.sqrt(curvatures / 8 / np.where(kappas > 0, kappas, np.inf))
            wanted = wanted.clip(min=pi / extent)
            if np.allclose(wanted, wavenumbers, rtol=0.05, atol=0):
                break
            wavenumbers = np.sqrt(wavenumbers * wanted)
        return {(i, i): float(f"{kappas[i]:.3g}") for i in self.sloped}

    def field_with_a_corner(self, scales: Sequence[Scale], extent: float) -> int | None:
        """Return a field whose flux ∂F/∂∇u jumps at a zero gradient, as that of |∇u| does."""
        fluxes = Program(self._fluxes, self._inputs)
        u, directions, leaves = self._states(scales, _STATES_FOR_A_MEAN, fluxes)
        sizes = np.array([scale.gap / extent for scale in scales])[:, None, None]
        slopes = (sizes * directions)[self.sloped].reshape(len(self._slopes), -1)

        def at(factor: float) -> Array:
            return np.array(
                np.broadcast_arrays(*fluxes(*u, *(factor * slopes), leaves=leaves), u[0])[:-1]
            )

        near, far = (np.abs(at(factor) - at(-factor)) for factor in (_ROUNDING, 1e3 * _ROUNDING))
        jumps = ((near > far / 2) & (near > _CONCAVE * np.abs(at(_ROUNDING)))).any(axis=1)
        return self.sloped[jumps.argmax() // self._axes] if jumps.any() else None

    def least_stiffness(
        self, scales: Sequence[Scale], extent: float, typical: dict[Pair, float]
    ) -> dict[Pair, float] | None:
        """Return the greatest multiple of the `typical` κ that H exceeds at a wide sample.

        It is None unless that is positive, and the density depends on the gradients alone.
        """
        if not (self._is_fixed and all(typical.values())):
            return None
        u, directions, _ = self._states(scales, _STATES_FOR_A_PROOF, self._hessian)
        powers = np.random.default_rng(1).uniform(-_DECADES, _DECADES, u.shape)
        sizes = np.array([[scale.gap / extent] for scale in scales]) * 10**powers
        hessians = _scaled(self._hessians(u, sizes[:, None] * directions), list(typical.values()))
        least = float(
            np.linalg.eigvalsh(hessians.reshape(len(hessians), len(self._slopes), -1)).min()
        )
        return (
            {pair: least * kappa for pair, kappa in typical.items()}
            if least > _FIRMLY_CONVEX
            else None
        )

    def concave_field(
        self,
        u: Array,
        gradients: Array,
        scales: Sequence[Scale],
        extent: float,
        kappas: Array,
        chosen: slice = slice(None),
        is_regularised: NDArray[np.bool_] | None = None,
    ) -> tuple[int, Array] | None:
        """Return a field in which a short wave lowers the energy, and its gradient there, or None.

        That is so where the Legendre–Hadamard condition fails: where for some direction ξ, the
        matrix ξ·Hᵢⱼξ has a negative eigenvalue. Only the `chosen` points are searched, and a
        field is left out where it `is_regularised`.
        """
        if not self.sloped:
            return None
        least = _ROUNDING * np.array([scale.gap / extent for scale in scales])[:, None, None]
        gradients = np.where(np.abs(gradients).max(axis=1, keepdims=True) < least, 0.0, gradients)
        read: list = [leaf.read() for leaf in self._hessian.leaves]
        points, size = np.arange(u.shape[1])[chosen], len(self._slopes)
        middles = np.array([(scale.low + scale.high) / 2 for scale in scales])
        for centres in (middles, u.sum(axis=1) / max(u.shape[1], 1)):
            moved = u[:, points] + _OVERSHOOT * (centres[:, None] - u[:, points])
            data = [each[points] if np.ndim(each) else each for each in read]
            hessians = self._hessians(moved, gradients[..., points], data)
            hessians = _scaled(hessians, np.where(kappas > 0, kappas, 1.0)[self.sloped])
            if is_regularised is not None:
                counts = ~is_regularised[self.sloped][:, points].T
                hessians *= counts[:, :, None, None, None] & counts[:, None, None, :, None]
            spectra = np.linalg.eigvalsh(hessians.reshape(-1, size, size))
            limits = -_CONCAVE * np.abs(spectra).max(axis=1)
            (suspects,) = np.nonzero(spectra[:, 0] < limits)
            gradients_there, points = gradients[..., points], points[suspects]
        # The steepest make the clearest message. With several fields, a suspect may be cleared.
        orders = -np.abs(gradients_there[..., suspects]).max(axis=(0, 1)), spectra[suspects, 0]
        for point in np.concatenate([suspects[np.argsort(key)[:32]] for key in orders]):
            own = np.linalg.eigh(np.einsum("iaib->iab", hessian := hessians[point]))[1][..., 0]
            normals = np.r_[own, _directions(np.random.default_rng(2), 256, self._axes)]
            values, vectors = np.linalg.eigh(
                np.einsum("na,iajb,nb->nij", normals, hessian, normals)
            )
            if values[worst := values[:, 0].argmin(), 0] < limits[point]:
                field = self.sloped[np.abs(vectors[worst, :, 0]).argmax()]
                return field, gradients_there[field, :, point]
        return None

    @cached_property
    def _fluxes(self) -> list[Term]:
        return derivatives(self._density, self._slopes)

    @cached_property
    def _hessian(self) -> Program:
        rows = enumerate(self._fluxes, 1)
        lower = [entry for count, flux in rows for entry in derivatives(flux, self._slopes[:count])]
        return Program(lower, self._inputs)

    def _hessians(self, u: Array, gradients: Array, leaves: list | None = None) -> Array:
        """Return H, indexed [point, field, axis, field, axis], with 0 where it is not defined."""
        size, count = len(self._slopes), u.shape[1]
        entries = self._hessian(*u, *gradients[self.sloped].reshape(size, count), leaves=leaves)
        hessians = np.empty((count, size, size))
        for row, column, entry in zip(*np.tril_indices(size), entries, strict=True):
            hessians[:, row, column] = hessians[:, column, row] = entry
        shape = len(self.sloped), self._axes
        return np.nan_to_num(hessians, posinf=0, neginf=0).reshape(count, *shape, *shape)

    def _states(
        self, scales: Sequence[Scale], count: int, program: Program
    ) -> tuple[Array, Array, list]:
        """Return random fields, directions and data for a program, alike on any number of ranks."""
        random = np.random.default_rng(0)
        # A coefficient may be singular at the ends of a field's range.
        u = [scale.low + scale.gap * random.uniform(0.1, 0.9, count) for scale in scales]
        directions = [_directions(random, count, self._axes).T for _ in scales]
        leaves = [
            random.uniform(*extremes(self._comm, np.asarray(leaf.read())), count)
            if isinstance(leaf, Known)
            else leaf.read()
            for leaf in program.leaves
        ]
        return np.array(u), np.array(directions), leaves


def _scaled(hessians: Array, kappas: Array | list[float]) -> Array:
    """Return H with each field in the unit in which its κ is 1."""
    units = np.sqrt(kappas)
    return hessians / (units[:, None, None, None] * units[:, None])


def _directions(random: np.random.Generator, count: int, axes: int) -> Array:
    vectors = random.normal(size=(count, axes))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def ill_posed(name: str, gradient: Array) -> str:
    """Return the reason for refusing an energy that is concave at this gradient of a field."""
    entries = ", ".join(f"{entry:.3g}" for entry in gradient)
    return (
        f"the free energy is not convex in the gradient of {name}, where that is ({entries}). The "
        "shorter a wave there, the faster it grows, so the problem is ill-posed and no mesh can "
        "converge. Weaken the anisotropy (1 + δ cos mθ needs δ < 1/(m² − 1)), or add a multiple "
        f"of laplacian({name})^2 to the energy"
    )
