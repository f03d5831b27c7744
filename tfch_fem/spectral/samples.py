"""The values and derivatives of a grid's interpolant on a plane, at a point or along a line.

Each costs one pass over the nodes, since the interpolant is a product of one for each axis.
"""

from collections.abc import Mapping
from math import prod

import numpy as np
from scipy import fft

from tfch_fem.arrays import Array
from tfch_fem.spectral.grid import Grid

Orders = Mapping[int, int]
"""The order of a derivative along each axis that has one."""
_ON_A_NODE = 1e-9  # in units of the spacing


class GridSamples:
    """A grid's nodes, with some coordinates `fixed`. With all of them fixed it is a point."""

    def __init__(self, grid: Grid, fixed: Mapping[int, float]) -> None:
        self._grid, self._fixed = grid, fixed
        self._free = [axis for axis in range(len(grid.shape)) if axis not in fixed]
        self.shape = tuple(grid.shape[axis] for axis in self._free)
        self.measure = prod(grid.size[axis] for axis in self._free)
        """The volume, the area or the length that they cover."""
        free = iter(np.ix_(*(grid.axes[axis] for axis in self._free)))
        along = [fixed[axis] if axis in fixed else next(free) for axis in range(len(grid.shape))]
        self.positions = [np.broadcast_to(np.asarray(x), self.shape) for x in along]
        self._weights: dict[tuple[int, int], Array] = {}

    def of(self, values: Array, orders: Orders) -> Array:
        """Return the samples of a field with these nodal values, or of one of its derivatives."""
        values = self._on_the_plane(values, orders)
        for axis in orders.keys() - self._fixed.keys():
            values = self._grid.derivative(values, axis, orders[axis], self._free.index(axis))
        return values

    def _on_the_plane(self, values: Array, orders: Orders) -> Array:
        """Interpolate along the fixed axes, which are then gone."""
        for axis in sorted(self._fixed, reverse=True):
            weights = self._cardinal(axis, self._fixed[axis], orders.get(axis, 0))[0]
            is_last = axis == values.ndim - 1
            values = values @ weights if is_last else weights @ values.swapaxes(axis, -2)
        return values

    def _cardinal(self, axis: int, x: Array | float, order: int) -> Array:
        """Return `Grid.cardinal`, which is kept, since an axis always has the same x."""
        if (axis, order) not in self._weights:
            self._weights[axis, order] = self._grid.cardinal(axis, np.atleast_1d(x), order)
        return self._weights[axis, order]


class FinerSamples(GridSamples):
    """The nodes of the grid with half the spacing, at which aliasing hides no error."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(Grid([2 * count for count in grid.shape], grid.size, grid.boundary), {})

    def of(self, values: Array, orders: Orders) -> Array:
        for axis, (count, kind) in enumerate(zip(self.shape, self._grid.boundary, strict=True)):
            lines = np.moveaxis(values, axis, -1)
            if kind == "periodic":
                modes = fft.rfft(lines)
                modes[..., -1] /= 1 if lines.shape[-1] % 2 else 2  # the Nyquist mode becomes a pair
                lines = fft.irfft(modes, count)
            else:
                lines = fft.idct(fft.dct(lines), n=count)
            values = np.moveaxis(2 * lines, -1, axis)
        return super().of(values, orders)


class LineSamples(GridSamples):
    """The points at some fractions of a straight line.

    Those that are level with a plane of nodes across the leading axis need only that plane.
    """

    def __init__(self, grid: Grid, start: Array, end: Array, fractions: Array) -> None:
        direction = end - start
        super().__init__(grid, {axis: x for axis, x in enumerate(start) if not direction[axis]})
        self.shape = fractions.shape
        self.positions = list(start[:, None] + np.outer(direction, fractions))
        self._lead = lead = self.leading_axis(grid, direction)
        self._lead_first = np.argsort(np.not_equal(self._free, lead), kind="stable").tolist()
        planes = (self.positions[lead] - grid.axes[lead][0]) / grid.spacings[lead]
        self._planes = np.rint(planes).astype(int) % grid.shape[lead]
        (self._between,) = np.nonzero(np.abs(planes - np.rint(planes)) > _ON_A_NODE)

    @staticmethod
    def leading_axis(grid: Grid, direction: Array) -> int:
        """Return the axis along which a direction passes the most nodes."""
        return int(np.argmax(np.abs(direction) / grid.spacings))

    def of(self, values: Array, orders: Orders) -> Array:
        lead, between, x = self._lead, self._between, self.positions
        values = self._on_the_plane(values, orders).transpose(self._lead_first)
        order = orders.get(lead, 0)
        rows = (self._grid.derivative(values, lead, order, 0) if order else values)[self._planes]
        weights = self._cardinal(lead, x[lead][between], order)
        flat = values.reshape(len(values), -1)
        rows[between] = (weights @ flat).reshape(len(between), *values.shape[1:])
        for axis in (axis for axis in self._free if axis != lead):
            weights = self._cardinal(axis, x[axis], orders.get(axis, 0))
            rows = np.einsum("pi,pi...->p...", weights, rows)
        return rows
