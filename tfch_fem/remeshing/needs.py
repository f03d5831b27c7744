"""Where some fields need a fine mesh. Each rank finds its own places, and only those gather."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from tfch_fem.meshing.cells import Points
from tfch_fem.remeshing.fineness import Fineness
from tfch_fem.remeshing.probes import Probes, thinned
from tfch_fem.remeshing.simplices import lengths_of, unit
from tfch_fem.remeshing.survey import Survey

# Slopes, as shares of an interface's steepest:
STEEP = 0.08  # that at one width from its middle, out to which the mesh must be fine
_FRONT = 0.3  # the least in the middle of one that has formed


@dataclass(frozen=True)
class Places:
    """Points, and a row of numbers for each."""

    points: Points
    numbers: Points

    @classmethod
    def joined(cls, parts: Sequence["Places"]) -> "Places":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __getitem__(self, chosen: np.ndarray) -> "Places":
        return Places(self.points[chosen], self.numbers[chosen])

    def __len__(self) -> int:
        return len(self.points)


@dataclass(frozen=True)
class Needs:
    fronts: list[Places]
    """For each field, its interfaces' middles: the normal, and a step's motion along that."""
    active: Places
    """Wherever a field is steep or unstable. They have no numbers."""
    bent: Places
    """Wherever a smooth field bends: the size of cell that it needs."""
    data: Places
    """The same for the equation's data."""

    @classmethod
    def joined(cls, parts: Sequence["Needs"]) -> "Needs":
        fronts = [Places.joined(each) for each in zip(*(p.fronts for p in parts), strict=True)]
        return cls(fronts, *(Places.joined([getattr(p, f.name) for p in parts]) for f in fields(cls)[1:]))


def steepness(survey: Survey, phase: Points, width: float) -> Points:
    """A `phase` is a field less its middle value, over the gap between its phases."""
    return lengths_of(survey.gradients(phase)) * width


def fronts_of(survey: Survey, phase: Points, jump: Points, width: float) -> Places:
    (low, high), gradients = survey.ends(phase), survey.gradients(phase)
    is_front = (low <= 0) & (high > 0) & (lengths_of(gradients) * width > _FRONT)
    cells, slopes = survey.cells[is_front], lengths_of(gradients[is_front])
    normals = unit(survey.at_points(gradients)[cells].sum(axis=1))
    distances = phase[cells].mean(axis=1) / slopes
    points = survey.points[cells].mean(axis=1) - distances[:, None] * normals
    fronts = Places(points, np.c_[normals, -jump[cells].mean(axis=1) / slopes])
    return fronts[thinned(points, width / 2)]


def active_places(survey: Survey, phases: Points, is_unstable: Points, width: float) -> Places:
    is_active = survey.ends(is_unstable)[1]
    for phase in phases:
        is_active |= steepness(survey, phase, width) > STEEP
    points = Probes(survey.points, survey.cells[is_active], width / 2).points
    points = points[thinned(points, width)]
    return Places(points, points[:, :0])


def bent_places(survey: Survey, rows: Points, fineness: Fineness) -> Places:
    """Each row is a field or a potential, over its range."""
    bends = np.max([survey.bends(row) for row in rows], axis=0)
    least = np.full(len(survey.points), np.inf)
    sizes = sizes_for(bends, survey.lengths, fineness)
    for end in survey.edges.T:
        np.minimum.at(least, end, sizes)
    return Places(survey.points, least[:, None])[least < fineness.coarsest]


def sizes_for(bends: Points, lengths: Points | float, fineness: Fineness) -> Points:
    """Those of the cells that resolve a function which bends so much over these lengths."""
    spacings = lengths * np.sqrt(fineness.roughness / np.maximum(bends, 1e-300))
    return np.maximum(fineness.degree * spacings, fineness.finest)
