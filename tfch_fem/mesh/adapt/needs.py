"""The places where fields need a fine mesh. Each rank finds its own, and only those are sent."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from tfch_fem.mesh.adapt.equation import Equation
from tfch_fem.mesh.adapt.fineness import Fineness
from tfch_fem.mesh.adapt.probes import thinned
from tfch_fem.mesh.adapt.simplices import lengths_of, unit
from tfch_fem.mesh.cells import Points
from tfch_fem.model.scales import Scale

# These are slopes, as fractions of an interface's steepest.
STEEP = 0.08  # the slope at one width from its middle, out to which the mesh must be fine
FRONT = 0.3  # the least slope in the middle of an interface that has formed
# These are fractions of the distance between the phases.
_MIN_RANGE = 1e-3  # a field that varies by less is nearly uniform, and is not refined for
_STABILITY_MARGIN = 0.04  # so that cells are fine before a field becomes unstable, not after
_OVERSHOOT = 4.0  # times Newton's estimate of a field's distance from rest, which may fall short
_MAX_TANH = 0.96  # nearer to a phase, a value no longer tells the distance from the interface


@dataclass(frozen=True)
class Places:
    """A set of points, with a row of numbers for each."""

    points: Points
    numbers: Points

    @classmethod
    def joined(cls, parts: Sequence["Places"]) -> "Places":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    @classmethod
    def bare(cls, points: Points, spacing: float) -> "Places":
        """Return these points with no numbers, thinned to about this `spacing`."""
        points = points[thinned(points, spacing)]
        return cls(points, points[:, :0])

    @classmethod
    def of_sizes(cls, points: Points, sizes: Points, fineness: Fineness) -> "Places":
        """Return the points that need cells below the coarsest, thinned to one for each cell."""
        order = np.argsort(sizes)
        places = cls(points, sizes[:, None])[order[sizes[order] < fineness.coarsest]]
        octaves = np.log2(places.numbers[:, 0] / fineness.finest).astype(np.int64)
        groups = [(places[octaves == k], fineness.finest * 2.0**k) for k in np.unique(octaves)]
        kept = (each[thinned(each.points, size)] for each, size in groups)
        return cls.joined([places[:0], *kept])

    def __getitem__(self, chosen: np.ndarray | slice) -> "Places":
        return Places(self.points[chosen], self.numbers[chosen])

    def __len__(self) -> int:
        return len(self.points)


@dataclass(frozen=True)
class Needs:
    """The places at which a new mesh must be fine, by the reason for it."""

    fronts: list[Places]
    """Points on each field's interfaces, with the normal and one step's motion along it."""
    active: Places
    """The points at which a field is steep or unstable. They have no numbers."""
    bent: Places
    """The points at which a smooth field is curved, with the cell size that it needs there."""
    data: Places
    """The points at which the data or an auxiliary field are curved, with the size they need."""

    @classmethod
    def joined(cls, parts: Sequence["Needs"]) -> "Needs":
        fronts = [Places.joined(each) for each in zip(*(p.fronts for p in parts), strict=True)]
        others = ([getattr(part, each.name) for part in parts] for each in fields(cls)[1:])
        return cls(fronts, *map(Places.joined, others))


def over_ranges(u: Points, ends: Sequence[Sequence[float]], scales: Sequence[Scale]) -> Points:
    """Divide each field by the distance between its `ends`, or by more if it is nearly uniform."""
    pairs = zip(ends, scales, strict=True)
    ranges = [max(high - low, _MIN_RANGE * s.gap, 1e3 * s.floor) for (low, high), s in pairs]
    return u / np.array(ranges)[:, None]


def may_separate(
    equation: Equation,
    points: Points,
    time: float,
    u: Points,
    scales: Sequence[Scale],
    fineness: Fineness,
) -> NDArray[np.bool_]:
    """Return whether the fields are unstable at each point, or would be after a small change."""
    margins = _STABILITY_MARGIN * np.array([[scale.gap] for scale in scales])
    # A metastable phase may be close to its spinodal, yet rest there, as an undercooled melt does.
    margins = np.fmin(margins, _OVERSHOOT * equation.distances_from_rest(points, time, u))
    hessians = (equation.hessians(points, time, u + sign * margins) for sign in (0, -1, 1))
    return np.any([equation.is_unstable(each, fineness.widest) for each in hessians], axis=0)


def level_of(phase: Points, width: float) -> Points:
    """Return the signed distance d from an interface, for a `phase` of tanh(2d/width) / 2."""
    return width / 2 * np.arctanh((2 * phase).clip(-_MAX_TANH, _MAX_TANH))


def fronts_near(
    points: Points, level: Points, slopes: Points, rise: Points, width: float
) -> Places:
    """Project points onto the interface, and return them with their normals and motions.

    `level` is the signed distance, `slopes` its gradient, and `rise` its increment in one step.
    """
    normals, steepest = unit(slopes), np.maximum(lengths_of(slopes), FRONT)
    points = points - (level / steepest).clip(-width, width)[:, None] * normals
    fronts = Places(points, np.c_[normals, -rise / steepest])[lengths_of(slopes) > 0]
    return fronts[thinned(fronts.points, width / 2)]


def sizes_for(
    bends: Points, lengths: Points | float, fineness: Fineness, refinement: float = 1.0
) -> Points:
    """Return the cell sizes for a function whose interpolation error is `bends` over `lengths`.

    The error of linear interpolation is proportional to the square of the length. No size is less
    than the finest over `refinement`.
    """
    spacings = lengths * np.sqrt(fineness.roughness / np.maximum(bends, 1e-100))
    return np.maximum(fineness.degree * spacings, fineness.finest / refinement)
