"""The growing modes of any equation, found by carrying a disturbance through its linearised step.

Let J be the derivative of the equation's right side. An implicit step with the weight a takes a
disturbance v to (a − J)⁻¹ a v. An eigenvector of J with the eigenvalue σ therefore has the gain
g = a/(a − σ), and it grows in time exactly if |arg σ| < απ/2 (Matignon, 1996). For other kernels,
that angle depends on |σ|. Arnoldi's method finds the gains. It needs no symmetry, so it sees
reactions, boundary fluxes, advection and growing oscillations alike.
"""

from collections.abc import Callable
from math import sqrt

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.parallel import Communicator
from tfch_fem.time.eigenvalues.arnoldi import RESPONSE_ACCURACY, Response, arnoldi

Edges = Callable[[Array], Array]
"""A function that gives for each |σ|/a the |arg σ| below which a mode grows."""
BAND = 3.0
"""A search is thorough for the modes whose |σ| is within this factor of the step's weight."""

# The error that inexact solves leave in each gain, as a fraction of the greatest. The factor is a
# margin for operators that are not normal.
_UNCERTAINTY = 30 * RESPONSE_ACCURACY
# A Ritz value counts as growing once it is so many error estimates inside the unstable sector.
_CLEARANCE = 3.0
# This relative error in σ is small enough for a limit on the step.
_SETTLED = 0.1
# The search ends with no mode once any that it missed would have less than this fraction of its
# expected weight in the random start. About that fraction of all starts are so unlucky.
_UNLUCKY = 0.03


def fastest_mode(
    response: Response, units: Array, edges: Edges, least: float, comm: Communicator, solves: int
) -> float:
    """Return |σ|/a for the fastest growing mode, or 0 if there is none.

    Args:
        response: the linearised step.
        units: a typical size for each entry of a disturbance, or 0 if it has no time derivative.
        edges: the boundary of the unstable sector.
        least: the σ/a of a mode that grows too slowly to matter.
        comm: the ranks that share the entries.
        solves: the greatest number of calls of `response`.
    """
    start, fastest = np.random.default_rng(comm.rank).normal(size=len(units)), 0.0
    count = sum(comm.allgather(np.count_nonzero(units)))
    for _, hessenberg in arnoldi(response, start, units, comm, solves):
        fastest, is_final = _judge(hessenberg, edges, least, count)
        if is_final:
            break
    return fastest


def _judge(hessenberg: Array, edges: Edges, least: float, count: int) -> tuple[float, bool]:
    """Return the greatest |σ|/a that surely grows, and whether the search may end."""
    gains, vectors = np.linalg.eig(hessenberg[:-1])
    noise = _UNCERTAINTY * np.abs(gains).max()
    kept = np.abs(gains) > noise
    gains, residuals = gains[kept], hessenberg[-1, -1] * np.abs(vectors[-1, kept]) + noise
    ratios, errors = 1 - 1 / gains, residuals / np.abs(gains) ** 2
    edge = edges(sizes := np.abs(ratios))
    clearances = sizes * np.sin((edge - np.abs(np.angle(ratios))).clip(min=0))
    clearances[clearances < least * np.sin(edge)] = 0.0
    fastest = float(sizes[clearances > _CLEARANCE * errors].max(initial=0.0))
    is_open = (clearances > 0) & (sizes >= max(fastest, 1 / BAND))
    if np.any(is_open & ((clearances <= _CLEARANCE * errors) | (errors > _SETTLED * sizes))):
        return fastest, False
    if fastest > 1 / BAND:
        return fastest, True
    # Arnoldi's polynomial bounds the weight that a mode of a given gain can have in the start.
    radii = np.array([1 / BAND, 1, BAND])
    corners = np.r_[1 / BAND, np.exp(1j * edges(radii)) * radii]
    values = [np.linalg.det(np.eye(len(vectors)) / (1 - c) - hessenberg[:-1]) for c in corners]
    weight = np.prod(np.diag(hessenberg, -1)) / np.abs(values).min()
    return fastest, bool(weight < _UNLUCKY / sqrt(count))
