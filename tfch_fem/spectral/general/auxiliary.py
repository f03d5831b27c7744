"""Solves for the auxiliary fields w, in which the energy is stationary, in transform space.

The second variation by w has a small matrix as its symbol at each wavevector. With uniform
coefficients, its inverse solves the equations at once: for an elastic body it is Khachaturyan's
Green's function. Otherwise it preconditions GMRES, within Newton's method if need be.

A mode that costs no energy is left out, as a potential's mean is. That is the same as a uniform
background which cancels any net charge.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, StepFailure
from tfch_fem.spectral.general.energy import Configuration, GridEnergy
from tfch_fem.spectral.general.krylov import solve_in_modes
from tfch_fem.spectral.general.operators import NodalSlopes, no_modes
from tfch_fem.spectral.general.slots import GridFunction, Sampler, vanishing
from tfch_fem.spectral.general.tracing import Tracer
from tfch_fem.spectral.grid import Grid

# A solve reduces the error of its start by this factor. Each starts from the last one's result.
_REDUCTION = 1e-9
# Newton's method ends once an update has changed its matrix by less than this fraction. The error
# is then about that fraction of the update.
_LINEAR = 1e-7
_MAX_NEWTON, _MAX_HALVINGS = 100, 60  # an exponential's update may be too long by many decades
_STALE = 0.1  # the preconditioner is kept until a mean coefficient has changed by this fraction
_NULL_BELOW = 1e-12  # of the diagonal; an eigenvalue that is smaller is a rounding error


class GridAuxiliaries:
    """The solver of all auxiliary fields together. There may be none."""

    def __init__(self, tracer: Tracer, energy: GridEnergy, uniform: Collection[int]) -> None:
        """The `uniform` components are the same at all nodes, as a mean strain is."""
        self._grid, self._energy, self._uniform = tracer.grid, energy, list(uniform)
        system = tracer.system
        self.names = system.variables[len(system.fields) :]
        self._latest = no_modes(self._grid, len(self.names))
        self._means: dict[Any, float] = {}
        self.manufactured: Callable[[float], Array] | None = None
        """A function of the time that gives the exact solutions and their sources, if any."""
        operator = energy.at(0.0).by_auxiliaries
        found = {test.field for test, slot in operator.partials("w").trees if test == slot}
        for name in (name for i, name in enumerate(self.names) if i not in found):
            raise InputError(
                f"nothing determines {name}, since the energy is at most linear in it: give "
                f"fields.{name}.kappa, or a term in its square or its gradient"
            )

    def settle(self, u: GridFunction, time: float) -> Configuration:
        """Return the fields with their auxiliary fields, or raise `StepFailure`."""
        w = self._latest
        if self.names:
            with np.errstate(all="ignore"):
                w = self._latest = self._solution(u, time)
        return Configuration(u, GridFunction(self._grid, modes=w), time)

    def following(self, at: Configuration) -> "Following":
        """Return the linear map from a change of the fields to that of the auxiliary fields."""
        operator = self._energy.at(at.time).by_auxiliaries
        by_u, by_w = (operator.slopes(by, at.sources, at.time) for by in ("u", "w"))
        return Following(by_u, self._inverse_of(by_w) if self.names else None)

    def _solution(self, u: GridFunction, time: float) -> NDArray:
        grid, operator = self._grid, self._energy.at(time).by_auxiliaries
        start = source = np.zeros_like(self._latest)
        if self.manufactured:  # the exact solution also fixes the part in the null space
            start, source = map(grid.forward, self.manufactured(time))

        def at(w: NDArray) -> dict[str, Sampler]:
            return {"u": u, "w": GridFunction(grid, modes=w) if w.any() else vanishing}

        def change(inverse: _Inverse, sources: dict[str, Sampler]) -> NDArray:
            return inverse(operator(sources, time) + source)

        is_linear = not operator.partials("w").reads("w")
        slopes = operator.slopes("w", at(start if is_linear else self._latest), time)
        inverse = self._inverse_of(slopes)
        if is_linear and slopes.is_uniform:
            return start - change(inverse, at(start))
        w = np.where(inverse.is_null, start, self._latest)
        sources = at(w)
        for _ in range(_MAX_NEWTON):
            update = inverse(load := operator(sources, time) + source)
            if is_linear:
                return w - update
            for _ in range(_MAX_HALVINGS):
                new = operator.slopes("w", sources := at(w - update), time)
                if _are_close(new, slopes):
                    return w - update
                if inverse.size(operator(sources, time) + source) < inverse.size(load):
                    break
                update = update / 2
            w, slopes, inverse = w - update, new, self._inverse_of(new)
        raise StepFailure(f"Newton's method found no equilibrium of {' and '.join(self.names)}")

    def _inverse_of(self, slopes: NodalSlopes) -> "_Inverse":
        means = {key: float(np.mean(partial)) for key, partial in slopes.partials.items()}
        slack, old = 0.0 if slopes.is_uniform else _STALE, self._means
        for i, name in enumerate(self.names):
            factors = sum(slopes.leading(i, i))
            if not (np.all(factors > 0) or np.all(factors < 0)):
                raise StepFailure(
                    f"{name} has no equilibrium: the energy must be convex in it everywhere, or "
                    "concave everywhere, so the factor of its squared gradient must not vanish or "
                    "change its sign"
                )
        if not all(k in old and abs(m - old[k]) <= slack * abs(m) for k, m in means.items()):
            self._means, self._green = means, self._greens_function(slopes)
        return _Inverse(self._grid, slopes, *self._green)

    def _greens_function(self, slopes: NodalSlopes) -> tuple[NDArray, Array]:
        """Return the symbol's inverse, indexed [w, w, wavevector], and its diagonal's roots."""
        count = len(self.names)
        symbol = no_modes(self._grid, count**2).reshape(count, *self._latest.shape)
        for (i, j), entry in slopes.symbols().items():
            symbol[i, j] = entry
        matrices = np.moveaxis(symbol.reshape(count, count, -1), -1, 0)
        roots = np.sqrt(np.abs(np.einsum("kii->ki", matrices)))
        roots[1:, self._uniform] = 0.0
        scales = 1 / np.where(roots > 0, roots, np.inf)
        scales = scales[:, :, None] * scales[:, None]
        matrices = matrices * scales + (roots == 0)[:, None] * np.eye(count)
        inverses = np.empty_like(matrices)
        inverses[0] = np.linalg.pinv(matrices[0], _NULL_BELOW)
        try:
            inverses[1:] = 1 / matrices[1:] if count == 1 else np.linalg.inv(matrices[1:])
        except np.linalg.LinAlgError:
            raise StepFailure(f"the energy does not determine {' and '.join(self.names)}") from None
        green = np.moveaxis(inverses * scales, 0, -1).reshape(symbol.shape)
        return np.ascontiguousarray(green), roots.T.reshape(self._latest.shape)


class _Inverse:
    """The inverse of the energy's second variation by w, outside its null space."""

    def __init__(self, grid: Grid, slopes: NodalSlopes, green: NDArray, roots: Array) -> None:
        self._grid, self._slopes, self.green, self._roots = grid, slopes, green, roots
        self.is_null = roots == 0

    def __call__(self, load: NDArray) -> NDArray:
        if self._slopes.is_uniform:
            return self._estimate(load)

        def apply(modes: NDArray) -> NDArray:
            return self._estimate(self._slopes(GridFunction(self._grid, modes=modes)))

        return solve_in_modes(self._grid, apply, self._estimate(load), self._roots, _REDUCTION)

    def size(self, load: NDArray) -> float:
        """Return roughly the energy of the solution for a load."""
        scaled = self._roots * self._estimate(load)
        return self._grid.inner(scaled, scaled)

    def _estimate(self, load: NDArray) -> NDArray:
        return np.einsum("ij...,j...->i...", self.green, load)


class Following:
    """The change of the auxiliary fields that keeps the energy stationary as the fields change."""

    def __init__(self, by_fields: NodalSlopes, inverse: _Inverse | None) -> None:
        self._by_fields, self._inverse = by_fields, inverse

    def __call__(self, change: Sampler) -> NDArray:
        loads = self._by_fields(change)
        return -self._inverse(loads) if self._inverse else loads

    def through(self, slopes: NodalSlopes, field: int) -> Any:
        """Return the symbol of a field's own change, through w and then an operator on w."""
        if not self._inverse:
            return 0.0
        loads = self._by_fields.symbols(lambda i, j: j == field).items()
        effects = slopes.symbols(lambda i, j: i == field).items()
        green = self._inverse.green
        return -sum(a * green[i, j] * b for (_, i), a in effects for (j, _), b in loads)


def _are_close(first: NodalSlopes, second: NodalSlopes) -> bool:
    pairs = ((first.partials[key], old) for key, old in second.partials.items())
    return all(np.abs(new - old).max() <= _LINEAR * np.abs(old).max() for new, old in pairs)
