"""Refuses the terms for which cosines do not meet the conditions of a no-flux boundary.

Every cosine has no slope across that boundary. The natural condition is that no flux crosses it.
The two agree only if the flux across it vanishes together with those slopes.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.manufactured.trees import largest_finite
from tfch_fem.model.scales import Scale
from tfch_fem.spectral.general.operators import NodalTrees
from tfch_fem.spectral.general.slots import Slot
from tfch_fem.spectral.general.tracing import Tracer

# A flux below this fraction of its size inside passes, as the far tail of a pulse must.
_TOLERANCE = 1e-6

Integrands = Callable[[Array, Any], Mapping[Slot, Any]]
"""A function of the positions and the time that gives a term's trees, by their test slots."""


def require_closed(
    tracer: Tracer, name: str, integrands: Integrands, scales: Sequence[Scale], time: float
) -> None:
    """Raise InputError if a term has a flux across a no-flux boundary, for some random fields."""
    grid, random = tracer.grid, np.random.default_rng(0)

    @cache
    def anything(slot: Slot) -> Array:
        scale = scales[slot.field] if slot.source == "u" else Scale(0.0, 1.0, 0.0, 0.0, False)
        shares = random.uniform(0.1, 0.9, grid.nodes[0].size)
        if slot.derivative is None:
            return scale.low + scale.gap * shares
        return scale.gap * (shares - 0.5) / max(grid.size) ** (1 + (slot.derivative == "laplacian"))

    def greatest_flux(x: Array, axis: int, is_level: bool) -> float:
        def sample(slot: Slot) -> Array:
            return anything(slot) * (not is_level or slot.derivative != axis)

        across = {s: tree for s, tree in integrands(x, time).items() if s.derivative == axis}
        sources = dict.fromkeys(("u", "w", "mu", "rate"), sample)
        fluxes = NodalTrees(across, tracer.leaves)(sources, time)
        return max(map(largest_finite, fluxes.values()), default=0.0)

    for axis in (axis for axis, kind in enumerate(grid.boundary) if kind != "periodic"):
        ends = grid.nodes.copy()
        ends[axis] = grid.size[axis] * (ends[axis] > grid.size[axis] / 2)
        if greatest_flux(ends, axis, True) > _TOLERANCE * greatest_flux(grid.nodes, axis, False):
            raise InputError(
                f"the spectral solver cannot take {name} with no-flux boundaries across "
                f"{'xyz'[axis]}, since it needs a slope there, and cosines have none. Make that "
                "axis periodic, or use finite elements"
            )
