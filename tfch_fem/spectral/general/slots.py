"""The linear maps from a field's coefficients to its values and derivatives at the nodes.

Each comes with its exact adjoint, so a variation of the discrete energy is that energy's gradient.

On a periodic axis with an even number of nodes, the Nyquist mode's slope is 0 at every node, so an
energy in the slopes would not resist that mode. Here its slope is taken half a cell further on,
which gives it the real symbol k in place of ik. The adjoint of the gradient, times the gradient, is
then exactly the grid's −Δ.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, NamedTuple

from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.spectral.grid import Grid


class Slot(NamedTuple):
    """One field's value, or one of its derivatives, as an argument of a function at the nodes."""

    source: str
    """The kind of field: "u", "w" for the auxiliary ones, "mu" or "rate"."""
    field: int
    derivative: int | Literal["laplacian"] | None = None
    """An axis, the Laplacian, or None for the value."""
    is_centred: bool = False
    """Whether the Nyquist mode's slope is 0. Any other would amplify it in a term of odd order."""


Sampler = Callable[[Slot], Any]
"""A function that gives a slot's flat array of nodal values."""


class GridFunction:
    """Some fields as a `Sampler`. Their values or coefficients are given, and never change."""

    def __init__(
        self, grid: Grid, values: Array | None = None, modes: NDArray | None = None
    ) -> None:
        self._grid, self._slopes = grid, dict[Slot, Array]()
        if values is not None:
            self.values = values.reshape(-1, *grid.shape)
        if modes is not None:
            self.modes = modes

    @cached_property
    def values(self) -> Array:
        return self._grid.inverse(self.modes)

    @cached_property
    def modes(self) -> NDArray:
        return self._grid.forward(self.values)

    def __call__(self, slot: Slot) -> Array:
        if slot.derivative is None:
            return self.values[slot.field].ravel()
        if slot not in self._slopes:
            if (axis := cosine_axis(self._grid, slot)) is not None:
                slope = self._grid.derivative(self.values[slot.field], axis)
            else:
                slope = self._grid.inverse(_symbol(self._grid, slot) * self.modes[slot.field])
            self._slopes[slot] = slope.ravel()
        return self._slopes[slot]


def between(old: Sampler, new: Sampler, fraction: float) -> Sampler:
    """Return the fields at this fraction of the straight line from `old` to `new`."""
    if fraction in (0, 1):
        return new if fraction else old
    return lambda slot: old(slot) + fraction * (new(slot) - old(slot))


def vanishing(slot: Slot) -> float:
    """The `Sampler` of fields that are 0."""
    return 0.0


def adjoint(grid: Grid, slot: Slot, values: Array) -> NDArray:
    """Return the coefficients that the adjoint of a slot's map gives. For a slope it is −∂/∂x."""
    if (axis := cosine_axis(grid, slot)) is not None:
        return -grid.forward(grid.divergence_along(values, axis))
    modes = grid.forward(values)
    return modes if slot.derivative is None else _symbol(grid, slot).conjugate() * modes


def product_symbol(grid: Grid, test: Slot, slot: Slot) -> Any:
    """Return the symbol of the adjoint of `test` times `slot`, or 0 if that is not diagonal."""
    axes = {cosine_axis(grid, test), cosine_axis(grid, slot)}
    if len(axes) > 1:
        return 0.0
    if (axis := axes.pop()) is not None:
        return grid.wavenumbers[axis] ** 2
    return _symbol(grid, test).conjugate() * _symbol(grid, slot)


def cosine_axis(grid: Grid, slot: Slot) -> int | None:
    """Return the axis of a slope across no-flux boundaries, which is a series of sines."""
    axis = slot.derivative
    return axis if isinstance(axis, int) and grid.boundary[axis] != "periodic" else None


def _symbol(grid: Grid, slot: Slot) -> Any:
    if not isinstance(axis := slot.derivative, int):
        return -grid.eigenvalues if axis else 1.0
    centred = grid.derivative_factors[axis]
    return centred if slot.is_centred else centred + grid.nyquist_wavenumbers[axis]
