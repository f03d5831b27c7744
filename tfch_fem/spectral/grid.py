"""A box of equally spaced nodes, and the transform that diagonalises its Laplacian."""

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from math import pi, prod
from operator import add
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, require_positive
from tfch_fem.mesh.cells import lattice_cells
from tfch_fem.mesh.piece import Piece
from tfch_fem.support.threads import threads_for

Boundary = Literal["periodic", "neumann"]


class Grid:
    """A box of equally spaced nodes, each of whose axes is periodic or has no-flux ends.

    A periodic axis has nodes at i·h, and the Fourier transform. A no-flux axis has the cosine
    transform of type II, and nodes at (i + ½)·h. The last periodic axis keeps only half of its
    spectrum, since the fields are real.
    """

    def __init__(
        self, shape: Sequence[int], size: Sequence[float], boundary: Boundary | Sequence[Boundary]
    ) -> None:
        self.shape, self.size = tuple(shape), tuple(float(length) for length in size)
        self.boundary = (boundary,) * len(shape) if isinstance(boundary, str) else tuple(boundary)
        if not 1 <= len(shape) == len(size) == len(self.boundary) <= 3 or min(shape) < 2:
            raise InputError(
                f"a field of shape {self.shape} does not fit size = {self.size} and boundary = "
                f"{boundary!r}: each of 1 to 3 axes needs two nodes, a length and a boundary"
            )
        if not set(self.boundary) <= {"periodic", "neumann"}:
            raise InputError(f"boundary must be 'periodic' or 'neumann', not {boundary!r}")
        require_positive(size=min(self.size))
        self._fourier = [axis for axis, kind in enumerate(self.boundary) if kind == "periodic"]
        self._cosine = [axis for axis, kind in enumerate(self.boundary) if kind == "neumann"]
        self._trailing_axes = [
            [a - len(shape) for a in each] for each in (self._cosine, self._fourier)
        ]
        self._workers = threads_for(prod(self.shape))
        self._options: dict[str, Any] = {"norm": "ortho", "workers": self._workers}
        self.cell_volume = prod(self.size) / prod(self.shape)
        self.spacings = np.divide(self.size, self.shape)
        self._line_wavenumbers = [
            2 * pi * fft.rfftfreq(count, h) if kind == "periodic" else pi * np.arange(count) / side
            for count, side, h, kind in zip(
                shape, self.size, self.spacings, self.boundary, strict=True
            )
        ]
        along_axes = self._line_wavenumbers.copy()
        for axis in self._fourier[:-1]:  # the real transform halves only the last periodic axis
            along_axes[axis] = 2 * pi * fft.fftfreq(shape[axis], self.spacings[axis])
        self.wavenumbers = np.ix_(*along_axes)
        """The coefficients' wavenumbers along each axis, as arrays that broadcast."""
        self.eigenvalues = np.asarray(sum(k**2 for k in self.wavenumbers))
        """The eigenvalues of −Δ, with the Nyquist mode kept."""
        self.inverse_eigenvalues = 1 / np.where(self.eigenvalues > 0, self.eigenvalues, np.inf)
        self.multiplicity = np.ones(self.eigenvalues.shape)
        """The weight of each coefficient in a sum: 2 if its conjugate is left out, and else 1."""
        if self._fourier:
            halved = self._fourier[-1]
            np.moveaxis(self.multiplicity, halved, 0)[1 : (shape[halved] + 1) // 2] = 2

    @property
    def axes(self) -> list[Array]:
        """The coordinates of the nodes along each axis."""
        return [
            (np.arange(count) + (kind == "neumann") / 2) * length / count
            for count, length, kind in zip(self.shape, self.size, self.boundary, strict=True)
        ]

    @cached_property
    def nodes(self) -> Array:
        """The coordinates of all nodes, indexed [axis, x, y, z]."""
        return np.array(np.meshgrid(*self.axes, indexing="ij"))

    @cached_property
    def dual_weights(self) -> tuple[Array, Array]:
        """The coefficients' weights in (v, (−Δ)⁻¹ v), and their inverses, with 0 for k = 0."""
        return self.multiplicity * self.inverse_eigenvalues, self.eigenvalues / self.multiplicity

    def forward(self, values: Array) -> NDArray:
        """Return the orthonormal transform of one field, or of several along a first axis."""
        cosine, fourier = self._trailing_axes
        if values.ndim > len(self.shape) and len(values) == 1:
            return self.forward(values[0])[None]
        if values.ndim in (len(cosine), len(fourier)):  # SciPy takes long to check a list of axes
            return (fft.dctn if cosine else fft.rfftn)(values, **self._options)
        if cosine:
            values = fft.dctn(values, axes=cosine, **self._options)
        return fft.rfftn(values, axes=fourier, **self._options) if fourier else values

    def inverse(self, coefficients: NDArray) -> Array:
        """Return the nodal values that have these coefficients."""
        values, (cosine, fourier) = coefficients, self._trailing_axes
        if values.ndim > len(self.shape) and len(values) == 1:
            return self.inverse(values[0])[None]
        if values.ndim == len(cosine) or (values.ndim == len(fourier) and not self.shape[-1] % 2):
            return (fft.idctn if cosine else fft.irfftn)(values, **self._options)
        if fourier:
            counts = [self.shape[axis] for axis in fourier]
            values = fft.irfftn(values, counts, axes=fourier, **self._options)
        return fft.idctn(values, axes=cosine, **self._options) if cosine else values

    def symbol(self, kappa: float | Array) -> Array:
        """Return the eigenvalues of −∇·κ∇, where κ is a number or a tensor."""
        if not isinstance(kappa, np.ndarray):
            return kappa * self.eigenvalues
        if len(kappa) != len(self.shape):
            raise InputError(f"kappa must have a row for each of the {len(self.shape)} axes")
        total: Any = sum(kappa[i, i] * k**2 for i, k in enumerate(self.wavenumbers))
        for i, j in np.argwhere(np.triu(kappa, 1)):
            if i in self._cosine or j in self._cosine:
                raise InputError(
                    "the spectral solver cannot take a kappa that is oblique to a wall: use finite "
                    "elements"
                )
            factors = self.derivative_factors
            total = total - 2 * kappa[i, j] * (factors[i] * factors[j]).real
        return total

    def inner(self, first: NDArray, second: NDArray) -> float:
        """Return the sum of u v over the nodes, from the coefficients of u and v."""
        return np.vdot(first, self.multiplicity * second).real

    def gradient(self, values: Array, coefficients: NDArray) -> list[Array]:
        """Return a field's derivative along each axis, given both its values and coefficients."""
        if self._cosine:
            with fft.set_workers(self._workers):
                return [self.derivative(values, axis) for axis in range(values.ndim)]
        return [self.inverse(factor * coefficients) for factor in self.derivative_factors]

    def divergence(self, fluxes: Sequence[Array]) -> Array:
        """Return the divergence as minus the adjoint of `gradient`, so that no mass leaves."""
        return reduce(add, (self.divergence_along(flux, a) for a, flux in enumerate(fluxes)))

    def divergence_along(self, flux: Array, axis: int) -> Array:
        """Return the `divergence` of a flux along one axis."""
        if axis in self._fourier:
            return self.derivative(flux, axis)
        sines = np.roll(fft.dst(np.moveaxis(flux, axis, -1)), 1, axis=-1)
        return np.moveaxis(fft.idct(self._line_wavenumbers[axis] * sines), -1, axis)

    def drift(self, velocity: Sequence[float]) -> NDArray | float:
        """Return the symbol of v·∇ for a uniform velocity v, along the periodic axes."""
        return sum(velocity[axis] * self.derivative_factors[axis] for axis in self._fourier)

    @cached_property
    def derivative_factors(self) -> list[NDArray]:
        """The symbol of each axis's derivative. The Nyquist mode's slope is 0 at every node."""
        pairs = zip(self.wavenumbers, self.spacings, strict=True)
        return [1j * k * (np.abs(k) * h < pi * (1 - 1e-9)) for k, h in pairs]

    @cached_property
    def nyquist_wavenumbers(self) -> list[Array]:
        """For each axis, |k| at the mode that `derivative_factors` leaves out, and 0 elsewhere."""
        pairs = zip(self.wavenumbers, self.derivative_factors, strict=True)
        return [np.abs(k) - np.abs(factor) for k, factor in pairs]

    def derivative(
        self, values: Array, axis: int, order: int = 1, place: int | None = None
    ) -> Array:
        """Return the first or second derivative along an axis, which is at `place` in the array."""
        place = axis if place is None else place
        lines, k = np.moveaxis(values, place, -1), self._line_wavenumbers[axis]
        if axis in self._fourier:
            slope = fft.irfft((1j * k) ** order * fft.rfft(lines), self.shape[axis])
        elif order == 1:
            slope = fft.idst(np.roll(-k * fft.dct(lines), -1, axis=-1))
        else:
            slope = fft.idct(-k * k * fft.dct(lines))
        return np.moveaxis(slope, -1, place)

    def interpolate(self, values: Array, points: Array) -> Array:
        """Evaluate the trigonometric interpolant at `points`, of shape (count, dimension)."""
        result = np.empty(len(points))
        chunk = max(1, 2**22 // max(prod(self.shape[1:]), self.shape[0]))  # arrays of 32 MB
        # Sorted points share coordinates, and with them the sum along the first axis.
        order = np.argsort(points[:, 0])
        for start in range(0, len(points), chunk):
            indices = order[start : start + chunk]
            distinct, which = np.unique(points[indices, 0], return_inverse=True)
            partial = np.tensordot(self.cardinal(0, distinct), values, axes=1)[which]
            for axis in range(1, len(self.shape)):
                distinct, which = np.unique(points[indices, axis], return_inverse=True)
                weights = self.cardinal(axis, distinct)[which]
                partial = np.einsum("pi,pi...->p...", weights, partial)
            result[indices] = partial
        return result

    def piece(self, fields: Mapping[str, Array]) -> Piece:
        """Return the grid as a mesh with the fields at its vertices, for the file writers."""
        corners = tuple(count + 1 for count in self.shape)
        points = np.zeros((prod(corners), 3))
        points[:, : len(corners)] = np.indices(corners).reshape(len(corners), -1).T
        points[:, : len(corners)] *= self.spacings
        values = {name: self.at_corners(field).ravel() for name, field in fields.items()}
        wraps = [(0, int(kind == "periodic")) for kind in self.boundary]
        distinct = [count - wrap for count, (_, wrap) in zip(corners, wraps, strict=True)]
        nodes = np.pad(np.arange(prod(distinct)).reshape(distinct), wraps, mode="wrap")
        return Piece(points, *lattice_cells(self.shape), values, nodes.ravel())

    def at_corners(self, values: Array) -> Array:
        """Evaluate the interpolant at i·h for i = 0, …, n along each axis."""
        for axis, kind in enumerate(self.boundary):
            lines = np.moveaxis(values, axis, 0)
            if kind == "periodic":
                lines = np.concatenate([lines, lines[:1]])
            else:
                padded = np.concatenate([fft.dct(lines, axis=0), np.zeros_like(lines[:1])])
                lines = fft.idct(padded, type=1, axis=0)
            values = np.moveaxis(lines, 0, axis)
        return values

    def cardinal(self, axis: int, x: Array, order: int = 0) -> Array:
        """Return a matrix whose row p has the weights of an axis's nodes at the point x[p].

        They give the interpolant there, or its derivative of this order.
        """
        exponents = -1j * self._line_wavenumbers[axis]
        waves = exponents**order * np.exp(np.outer(x, exponents))
        if axis in self._fourier:
            return fft.irfft(waves, self.shape[axis])
        return fft.idct(2 * waves.real)
