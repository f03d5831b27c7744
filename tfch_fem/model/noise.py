"""Random initial data that are the same on any number of ranks."""

from collections.abc import Iterable
from math import ceil, sqrt

import numpy as np
from numpy.typing import NDArray

from tfch_fem.errors import InputError
from tfch_fem.parallel import SERIAL, Communicator

SEED_STRIDE = 2**32
"""The seed's offset for each field. It is large, so that no other seed's draws are reused."""
# In correlation lengths. With this spacing of the lattice, the correlation depends on the place by
# less than 1e-3. The kernel is cut off where it is about 2e-6.
_SPACING, _REACH = 0.8, 3.6
_CHUNK = 2**20  # values of the lattice that are held at once
# Noise whose correlation length is so many times the domain's varies by under a tenth of its size.
_LONGEST = 10


def noise_at(points: NDArray[np.float64], seed: int, comm: Communicator = SERIAL) -> NDArray:
    """Return a number uniform in (−1, 1) for each row of `points`, by hashing it with the seed."""
    # Positions are rounded, since partitions differ in their last bits. The odd factor keeps
    # round extents away from a change of scale.
    extent = max(comm.allgather(float(np.abs(points).max(initial=0.0))))
    scale = 2.0 ** (24 - np.frexp(1.37 * extent)[1])
    return hashed(seed, (np.floor(x * scale + 0.5137).astype(np.int64) for x in points.T))


def require_variation(key: str, length: float, extent: float) -> None:
    """Refuse a correlation length that would make the noise a constant in a domain this large."""
    if length > _LONGEST * extent:
        raise InputError(
            f"{key} is {length:.3g}, but the domain is only {extent:.3g} across, so the noise "
            "would be a constant: give it in the mesh's units"
        )


def smooth_noise_at(
    points: NDArray[np.float64], seed: int, length: float, periods: NDArray[np.float64]
) -> NDArray:
    """Return one smooth random field at the rows of `points`. It is uniform in (−1, 1) at each.

    Independent normal numbers on a lattice are convolved with exp(−r²/ℓ²), which gives a normal
    field g with the correlation exp(−r²/2ℓ²). The result is erf(g/√2). Only the sites near a point
    are ever drawn. An axis that is not periodic has the period 0.
    """
    from scipy.special import erf, ndtri  # slow to import

    axes, values = points.shape[1], np.empty(len(points))
    size = _CHUNK // ceil(2 * _REACH / _SPACING) ** axes
    for start in range(0, len(points), size):
        chunk = points[start : start + size]
        stencils = [_stencil(x, length, period) for x, period in zip(chunk.T, periods, strict=True)]
        # Points in one cell of the lattice share their sites.
        cells = hashed(0, (sites[:, 0] for sites, _ in stencils))
        _, first, inverse = np.unique(cells, return_index=True, return_inverse=True)
        blocks = (
            np.expand_dims(sites[first], [1 + other for other in range(axes) if other != axis])
            for axis, (sites, _) in enumerate(stencils)
        )
        normal = ndtri((1 + hashed(seed, blocks)) / 2)[inverse]
        for _, weights in stencils:
            normal = np.einsum("pi,pi...->p...", weights, normal)
        values[start : start + size] = erf(normal / sqrt(2))
    return values


def _stencil(x: NDArray[np.float64], length: float, period: float) -> tuple[NDArray, NDArray]:
    """Return the lattice's sites near each coordinate on one axis, and their weights of norm 1."""
    spacing, count = _SPACING * length, 0
    if period:
        length = min(length, 2 * period)  # from there on the field is constant along the axis
        count = ceil(period / (_SPACING * length) - 0.0137)  # no round ratio is on the edge
        spacing = period / count
    width = ceil(2 * _REACH * length / spacing - 1e-9)
    width = ceil(width / count) * count if 0 < count < width else width
    sites = np.ceil(x / spacing - width / 2).astype(np.int64)[:, None] + np.arange(width)
    gaussian = np.exp(-np.square((x[:, None] - spacing * sites) / length))
    weights = (gaussian - np.exp(-(_REACH**2))).clip(min=0)
    if 0 < count < width:  # the kernel reaches round the period, and meets each site several times
        sites, weights = sites[:, :count], weights.reshape(len(x), -1, count).sum(axis=1)
    return sites % count if count else sites, weights / np.linalg.norm(weights, axis=1)[:, None]


def hashed(seed: int, keys: Iterable[NDArray[np.int64]]) -> NDArray:
    """Return a number uniform in (−1, 1) for each combination of integer keys, which broadcast."""
    state = scramble(np.full(1, seed % 2**64, dtype=np.uint64))
    for key in keys:
        state = scramble(state ^ key.view(np.uint64))
    return ((state >> np.uint64(12)) + 0.5) / 2.0**51 - 1


def scramble(state: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Apply SplitMix64's mixing function (Steele, Lea and Flood, 2014) to each entry."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(multiplier)
    return state ^ (state >> np.uint64(31))
