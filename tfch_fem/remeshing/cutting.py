"""Cuts a mesh along the contours of coefficients that vary within its cells.

A jump then lies on facets, and a thin layer has cells of its own, so a flat layer needs no finer
mesh however thin it is. A curved one needs cells whose facets follow it to a share of its
thickness. Cutting only adds functions to the finite-element space, so slivers cost no accuracy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from tfch_fem.meshing.cells import Indices, Points, identities
from tfch_fem.meshing.data import MeshData
from tfch_fem.meshing.nearby import PointTree
from tfch_fem.remeshing.bisection import bisected_until, split
from tfch_fem.remeshing.coefficients import Coefficient
from tfch_fem.remeshing.collapse import altitudes_of, collapsed
from tfch_fem.remeshing.data import facets_on
from tfch_fem.remeshing.evening import is_on_a_wall
from tfch_fem.remeshing.fineness import Fineness
from tfch_fem.remeshing.needs import Places
from tfch_fem.remeshing.profiles import Integrand, Profiles, profiles_of
from tfch_fem.remeshing.simplices import (
    firsts_of,
    lengths_of,
    masters_of,
    numbered_edges,
    opposite_facets,
    unit,
)
from tfch_fem.remeshing.spots import hidden_spots

Bend = Callable[[Points], Points]
_THINNEST = 1e-7  # of the domain. Thinner cells would leave the linear solves no digits
_SAG = 0.03  # of a layer's thickness: nearer to a facet than any quadrature point is
_CUTS, _REFINEMENTS = 24, 24  # rounds of each. Smooth layers were seen to need ten
_MOST_ADDED = 400_000  # vertices, which take about a minute to place
_SLACK = 5.0  # times the tolerance, up to which a mesh is kept when the coefficients change


class UnresolvedLayer(Exception):
    """No mesh can show a coefficient. The message names it, the place and the remedy."""


def cut_along(
    mesh: MeshData, bend: Bend, coefficients: Sequence[Coefficient], fineness: Fineness
) -> MeshData:
    """Return a refinement on which all the coefficients are integrated well, or the mesh itself."""
    for coefficient in coefficients:
        mesh = _fitted(mesh, Integrand(coefficient, bend, mesh.points), fineness)
    return mesh


def shows(mesh: MeshData, bend: Bend, coefficient: Coefficient, fineness: Fineness) -> bool:
    """Tell whether a mesh is still good enough for a coefficient that has changed.

    This asks less than cutting gives, so that a wide feature may move through fine cells.
    """
    integrand, tolerance = Integrand(coefficient, bend, mesh.points), _tolerance(fineness)
    edges, of_cells = _edges_for(mesh, coefficient)
    if not len(edges):
        return True
    a, b = mesh.points[edges.T]
    seen = profiles_of(integrand, a, b, tolerance, np.zeros(len(a)))
    errors = _weighted_errors(integrand, mesh.points[edges], seen, _altitudes(mesh, coefficient)[1])
    if integrand.is_resistance:
        is_off = errors > _SLACK * tolerance * seen.totals
        if not is_off.any():
            return True
        beyond = _resistance_beyond(integrand, (a + b)[is_off] / 2, fineness.coarsest)
        return bool((errors[is_off] < _SLACK * tolerance * beyond).all())
    weights = lengths_of(b - a) ** (a.shape[1] - 1)
    if weights @ errors > _SLACK * tolerance * (weights @ seen.totals):
        return False
    return not len(_spots(mesh, integrand, of_cells, seen, _SLACK * tolerance))


@dataclass
class _Marks:
    """For each vertex of a mesh, what is known of the contour that it was put on."""

    levels: Points
    """The contour's height, or nan for a vertex of the uncut mesh."""
    totals: Points
    """The integral across the feature, against which the errors of its parts count."""
    thicknesses: Points
    directions: Points
    """That of the edge that was split."""
    carriers: Points
    """The ends of the uncut mesh's edge that it lies on, or nan if it lies on none."""

    def __getitem__(self, chosen: np.ndarray) -> "_Marks":
        return _Marks(*(each[chosen] for each in vars(self).values()))

    def extended(self, *more: Points) -> "_Marks":
        return _Marks(
            *(np.r_[old, new] for old, new in zip(vars(self).values(), more, strict=True))
        )


def _fitted(mesh: MeshData, integrand: Integrand, fineness: Fineness) -> MeshData:
    """Cut the mesh. Where that does not do, refine the uncut mesh and begin again."""
    tolerance, count, thinnest = _tolerance(fineness), len(mesh.points), 0.0
    for _ in range(_REFINEMENTS):
        edges, of_cells = _edges_for(mesh, integrand.coefficient)
        if not len(edges):
            return mesh
        seen = profiles_of(integrand, *mesh.points[edges.T], tolerance, np.zeros(len(edges)))
        if len(spots := _spots(mesh, integrand, of_cells, seen, tolerance)):
            mesh, place = bisected_until(mesh, partial(_near, spots))[0], spots.points[0]
        else:
            cut, parents, marks = _cut(mesh, integrand, edges, seen, fineness)
            if cut is mesh:
                return mesh
            thinnest = thinnest or float(np.quantile(marks.thicknesses[len(mesh.points) :], 0.1))
            if not len(bulging := _bulging(cut, integrand, marks, thinnest)):
                return cut
            place = cut.points[cut.cells[bulging[0], 0]]
            if 2 * (len(cut.points) - count) > _MOST_ADDED:
                break
            mesh = bisected_until(mesh, partial(_once, mesh, parents[bulging]))[0]
        if len(mesh.points) - count > _MOST_ADDED:
            break
    raise _unresolved(integrand, place, f"would need over {_MOST_ADDED:,} more vertices")


def _cut(
    mesh: MeshData, integrand: Integrand, edges: Indices, seen: Profiles, fineness: Fineness
) -> tuple[MeshData, Indices, _Marks]:
    """Split each edge that is integrated badly at one contour, and then look at the new edges."""
    count, parents = len(mesh.points), np.arange(len(mesh.cells))
    marks = _Marks(
        np.full(count, np.nan),
        np.zeros(count),
        np.zeros(count),
        0 * mesh.points,
        np.repeat(np.arange(count, dtype=float)[:, None], 2, axis=1),
    )
    usual = 0.0 if integrand.is_resistance else seen.mean
    tolerance, least = _tolerance(fineness), usual * fineness.coarsest / 3
    is_new = np.ones(len(edges), dtype=bool)
    for cuts in range(_CUTS):
        totals = np.maximum(seen.totals, least)
        thinnest, thickest = (each[is_new] for each in _altitudes(mesh, integrand.coefficient))
        errors = _weighted_errors(integrand, mesh.points[edges], seen, thickest)
        # Cuts close in slowly on a layer's corner, which is all that late rounds are left with.
        slack = np.clip(1.5 ** (cuts - _CUTS / 2), 1, 20)
        is_off = (errors > slack * tolerance * totals) & (seen.high > seen.low)
        chosen, levels, points = _crossings(integrand, mesh.points[edges], seen, is_off, thinnest)
        if not len(chosen):
            return mesh, parents, marks
        if len(mesh.points) - count > _MOST_ADDED:
            break
        peaks = np.maximum(seen.high, -seen.low)[chosen]
        directions = unit(np.diff(mesh.points[edges[chosen]], axis=1)[:, 0])
        carriers = np.sort(marks.carriers[edges[chosen]].reshape(-1, 4))
        carriers[((np.diff(carriers) != 0).sum(axis=1) > 1) | np.isnan(carriers[:, 3])] = np.nan
        mesh, latest, sources = _split_at(mesh, edges[chosen], points)
        found = levels, totals[chosen], totals[chosen] / peaks, directions, carriers[:, [0, 3]]
        is_fresh = np.arange(len(mesh.points)) >= len(marks.levels)
        marks, parents = marks.extended(*(each[sources] for each in found)), parents[latest]
        # A collapse may undo a cut, so the late rounds make none.
        if cuts < _CUTS / 2 and len(pairs := _along_contours(mesh, integrand, marks)):
            mesh, is_kept, latest, hosts = collapsed(mesh, pairs)
            is_fresh[hosts] = True
            marks, is_fresh, parents = marks[is_kept], is_fresh[is_kept], parents[latest]
        edges = _edges_for(mesh, integrand.coefficient)[0]
        edges = edges[is_new := is_fresh[edges].any(axis=1)]
        a, b = mesh.points[edges.T]
        least = np.maximum(marks.totals[edges].max(axis=1), usual * fineness.coarsest / 3)
        seen = profiles_of(integrand, a, b, tolerance, least)
    raise _unresolved(integrand, mesh.points[-1], "varies too wildly for any mesh")


def _along_contours(mesh: MeshData, integrand: Integrand, marks: _Marks) -> Indices:
    """Return the edges that follow a contour from a vertex which only an earlier cut called for."""
    edges = numbered_edges(mesh.cells)[0]
    edges = edges[marks.levels[edges[:, 0]] == marks.levels[edges[:, 1]]]
    edges = np.r_[edges, edges[:, ::-1]]
    if not len(edges := edges[np.isnan(marks.carriers[edges[:, 0], 0])]):
        return edges
    if not len(edges := edges[~is_on_a_wall(mesh)[edges[:, 0]]]):
        return edges
    a, b = mesh.points[edges.T]
    offsets = 0.1 * lengths_of(b - a)[:, None] * marks.directions[edges[:, 0]]
    return edges[_rises(integrand, (a + b) / 2, offsets, marks.levels[edges[:, 0]]) != 0]


def _rises(integrand: Integrand, points: Points, offsets: Points, levels: Points) -> Points:
    """Return ±1 where a contour passes between the two sides of a point, and otherwise 0."""
    ahead, behind = (integrand.heights(integrand(points + s * offsets)) for s in (1, -1))
    return 1.0 * (ahead > levels) - (behind > levels)


def _altitudes(mesh: MeshData, coefficient: Coefficient) -> tuple[Points, Points]:
    """Return the least altitudes of the thinnest and of the thickest cell at each edge."""
    edges, of_cells = _edges_for(mesh, coefficient)
    if coefficient.wall is not None:
        return (lengths := lengths_of(np.diff(mesh.points[edges], axis=1)[:, 0])), lengths
    thinnest, thickest = np.full(len(edges), np.inf), np.zeros(len(edges))
    altitudes = np.abs(altitudes_of(mesh.points[mesh.cells]))[:, None]
    np.minimum.at(thinnest, of_cells, altitudes)
    np.maximum.at(thickest, of_cells, altitudes)
    return thinnest, thickest


def _weighted_errors(
    integrand: Integrand, ends: Points, seen: Profiles, altitudes: Points
) -> Points:
    """Return the part of each edge's error that counts, which is small along thin cells.

    A thin cell may also lie across a layer and short-circuit it, so a high contrast counts in full.
    """
    shares = 2 * altitudes / lengths_of(ends[:, 1] - ends[:, 0])
    contrasts = seen.high / seen.low if integrand.is_resistance else 1.0
    return seen.errors * np.minimum(shares * contrasts, 1)


def _crossings(
    integrand: Integrand, ends: Points, seen: Profiles, is_off: NDArray[np.bool_], altitudes: Points
) -> tuple[Indices, Points, Points]:
    """Return the edges to split, with the height of a contour and the point at which it crosses."""
    levels = np.full(len(ends), np.nan)
    levels[is_off] = _roundest(*(integrand.heights(each[is_off]) for each in (seen.low, seen.high)))
    is_above = integrand.heights(seen.values) > levels[seen.owners]
    before = np.flatnonzero((is_above[1:] != is_above[:-1]) & (np.diff(seen.owners) == 0))
    if not len(before):
        return before, levels[:0], ends[:0, 0]
    owners, is_rising = seen.owners[before], is_above[before + 1]
    origins, vectors = ends[owners, 0], ends[owners, 1] - ends[owners, 0]
    gap = _THINNEST * integrand.extent

    def is_past(shares: Points, is_shifted: bool) -> NDArray[np.bool_]:
        values = integrand(origins + shares[:, None] * vectors, is_shifted)
        return (integrand.heights(values) > levels[owners]) == is_rising

    rough = _root(partial(is_past, is_shifted=True), seen.shares[before], seen.shares[before + 1])
    # The vertex belongs on the jump itself, unless the edge runs along that.
    near, far = (rough + sign * gap / 2 / lengths_of(vectors) for sign in (-1, 1))
    is_crossed = is_past(far, False) & ~is_past(near, False)
    low = np.where(is_crossed, _root(partial(is_past, is_shifted=False), near, far), rough)
    points = origins + low[:, None] * vectors
    is_too_thin = (lengths_of(np.diff(points, axis=0)) < gap) & (np.diff(owners) == 0)
    peaks = np.maximum(seen.high, -seen.low)
    for index in np.flatnonzero(is_too_thin & (seen.totals < 2 * gap * peaks)[owners[1:]])[:1]:
        raise _unresolved(integrand, points[index], f"is thinner than {gap:.1g}")
    # Neighbouring edges should be split at the same side of a layer first, to need fewer vertices.
    order = np.lexsort((points @ np.sqrt([1.0, 0.3, 0.1])[: points.shape[1]], owners))
    order = order[(np.minimum(low, 1 - low) * altitudes[owners])[order] > gap / 10]
    order = order[np.unique(owners[order], return_index=True)[1]]
    return owners[order], levels[owners[order]], points[order]


def _root(is_past: Callable[[Points], NDArray[np.bool_]], low: Points, high: Points) -> Points:
    """Bisect to rounding. The function may jump, so nothing quicker is safe."""
    while (high - low).max(initial=0.0) > 1e-15:
        has_passed = is_past(middle := (low + high) / 2)
        low, high = np.where(has_passed, low, middle), np.where(has_passed, middle, high)
    return low


def _roundest(low: Points, high: Points) -> Points:
    """Return the number with the fewest binary digits well inside each range.

    Edges with unlike ranges then mostly choose the same contours.
    """
    low, high = 0.8 * low + 0.2 * high, 0.2 * low + 0.8 * high
    step = 2.0 ** np.floor(np.log2(np.maximum(high - low, 1e-300)))
    levels = np.ceil(low / step) * step
    for _ in range(2):  # a range that is narrower than a step holds at most one multiple of it
        step = 2 * step
        rounder = np.ceil(low / step) * step
        levels = np.where(rounder <= high, rounder, levels)
    return levels


def _split_at(mesh: MeshData, chosen: Indices, points: Points) -> tuple[MeshData, Indices, Indices]:
    """Split some edges and their periodic images. Also return each new vertex's chosen edge."""
    edges, masters = numbered_edges(mesh.cells)[0], masters_of(mesh)
    firsts = firsts_of(identities(masters[np.r_[chosen, edges]]))[len(chosen) :]
    edges, sources = edges[firsts < len(chosen)], firsts[firsts < len(chosen)]
    moves = mesh.points[edges].mean(axis=1) - mesh.points[chosen[sources]].mean(axis=1)
    lengths = lengths_of(np.diff(mesh.points[chosen], axis=1)[:, 0])
    ranks = np.argsort(np.argsort(lengths))[sources]
    return *split(mesh, edges, points[sources] + moves, sources, ranks), sources


def _bulging(mesh: MeshData, integrand: Integrand, marks: _Marks, thinnest: float) -> Indices:
    """Return the cells with a facet whose corners are on a contour, but whose middle is not."""
    facets = opposite_facets(mesh.cells)
    chosen = np.flatnonzero(np.ptp(marks.levels[facets], axis=1) == 0)
    if not len(chosen):
        return chosen
    corners = mesh.points[facets := facets[chosen]]
    sides = corners[:, 1:] - corners[:, :1]
    is_plane = corners.shape[2] == 2
    normals = unit(sides[:, 0, ::-1] * [1, -1] if is_plane else np.cross(sides[:, 0], sides[:, 1]))
    thicknesses = np.maximum(marks.thicknesses[facets].min(axis=1), thinnest)
    offsets, levels = _SAG * thicknesses[:, None] * normals, marks.levels[facets[:, 0]]
    rises = partial(_rises, integrand, offsets=offsets, levels=levels)
    # A facet across a layer has corners on both sides. A layer's corner is never followed exactly.
    is_along = np.abs(sum(map(rises, corners.swapaxes(0, 1)))) == facets.shape[1]
    is_along &= lengths_of(sides).max(axis=1) > thicknesses / 2
    return chosen[is_along & (rises(corners.mean(axis=1)) == 0)] // mesh.cells.shape[1]


def _spots(
    mesh: MeshData, integrand: Integrand, of_cells: Indices, seen: Profiles, tolerance: float
) -> Places:
    """A flux passes round a spot of low mobility, so only other coefficients have them."""
    if integrand.is_resistance or integrand.coefficient.wall is not None:
        return Places(mesh.points[:0], mesh.points[:0, :1])
    return hidden_spots(integrand, mesh.points[mesh.cells], of_cells, seen, tolerance)


def _resistance_beyond(integrand: Integrand, points: Points, reach: float) -> Points:
    """Estimate the resistance of the bulk beside each point, in the direction where it is most."""
    axes = np.eye(points.shape[1])
    aside, sides = np.roll(axes, 1, axis=0) + np.roll(axes, 2, axis=0) / 2, []
    for along, across in zip(np.r_[axes, -axes], np.r_[aside, aside], strict=True):
        # The points fan out, so that they cannot all be in one thin layer.
        fan = 0.5 * along, 0.7 * along + 0.1 * across, along - 0.1 * across
        sides.append(np.min([integrand(points + reach * each) for each in fan], axis=0))
    return 4 * reach * np.max(sides, axis=0)


def _edges_for(mesh: MeshData, coefficient: Coefficient) -> tuple[Indices, Indices]:
    wall = coefficient.wall
    return numbered_edges(mesh.cells if wall is None else facets_on(mesh, wall))


def _near(spots: Places, mesh: MeshData, _: Indices, edges: Indices) -> tuple[Points, np.ndarray]:
    a, b = mesh.points[edges.T]
    lengths, nearest = (
        lengths_of(b - a),
        spots[PointTree(spots.points).nearest((a + b) / 2, 1)[:, 0]],
    )
    gaps = lengths_of((a + b) / 2 - nearest.points)
    return lengths, (gaps < lengths) & (lengths > nearest.numbers[:, 0] / 2)


def _once(
    first: MeshData, cells: Indices, mesh: MeshData, _: Indices, edges: Indices
) -> tuple[Points, np.ndarray]:
    """Ask for the long edges of some cells of the `first` mesh to be halved."""
    lengths = lengths_of(np.diff(mesh.points[edges], axis=1)[:, 0])
    is_long = np.zeros(len(edges), dtype=bool)
    if mesh is first:
        own = numbered_edges(mesh.cells)[1][cells]
        is_long[own[lengths[own] > 0.6 * lengths[own].max(axis=1, keepdims=True)]] = True
    return lengths, is_long


def _tolerance(fineness: Fineness) -> float:
    """Return the error allowed on one edge. Several of them lie across a smooth layer."""
    return 0.01 * sqrt(max(fineness.tolerance, 1e-3) / 0.01)


def _unresolved(integrand: Integrand, point: Points, reason: str) -> UnresolvedLayer:
    place = ", ".join(f"{x:.4g}" for x in integrand.bend(point[None])[0])
    kept = "thickness over its mobility" if integrand.is_resistance else "integral"
    return UnresolvedLayer(
        f"{integrand.coefficient.name} has a feature near ({place}) that {reason}, so the mesh "
        f"cannot resolve it: make it thicker or smoother, and keep its {kept}"
    )
