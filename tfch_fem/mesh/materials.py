"""The materials of a mesh: the classes of cells that lie in exactly the same regions.

Regions may overlap, as Abaqus's element sets often do, but materials never do. A parameter that has
a number for each region therefore has one for each material.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import ceil

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame
from tfch_fem.mesh.cells import Indices
from tfch_fem.model.formulas.regions import DEFAULT, RegionNumbers
from tfch_fem.support.text import nearest

Markers = tuple[int, ...]
"""The markers of all the regions that hold a cell, in ascending order."""
Numbers = Callable[[RegionNumbers], float]
"""A function that gives any parameter's number in one material."""

# Each kind of material costs a search for a formula's thin features, so of more than this many, as
# in a polycrystal, only a sample is taken.
_MAX_KINDS = 16
_MAX_LISTED = 8  # regions in a message, since a polycrystal may have thousands


def with_the_rest(regions: Mapping[int, Indices], count: int) -> dict[int, Indices]:
    """Return a mesh's regions, if it has any, with those of its `count` cells in none as region 0.

    Many programs number materials from 0, which their files cannot tell from an unmarked cell.
    """
    if not regions:
        return {}
    rest = np.setdiff1d(np.arange(count), np.concatenate([*regions.values()]))
    return {0: rest, **regions} if len(rest) else dict(regions)


def classified(regions: Mapping[int, Indices], count: int) -> tuple[list[Markers], Indices]:
    """Return the distinct `Markers` of `count` cells, and each cell's index among them."""
    found: list[Markers] = [()]
    indices = np.zeros(count, dtype=np.int64)
    for marker, cells in sorted(regions.items()):
        before, among = np.unique(indices[cells], return_inverse=True)
        indices[cells] = len(found) + among
        found += [(*found[each], marker) for each in before]
    used, indices = np.unique(indices, return_inverse=True)
    return [found[each] for each in used], indices


@dataclass(frozen=True)
class Materials:
    """A mesh's materials, and the names of its regions."""

    markers: Sequence[Markers]
    """The regions that hold each material."""
    names: Mapping[str, int]

    @cached_property
    def members(self) -> dict[int, list[int]]:
        """The materials in each region, by its marker."""
        members = defaultdict(list)
        for material, markers in enumerate(self.markers):
            for marker in markers:
                members[marker].append(material)
        return dict(sorted(members.items()))

    @cached_property
    def labels(self) -> Indices:
        """Each material's label in a snapshot: the marker of the narrowest region that holds it."""
        sizes = {marker: (len(members), -marker) for marker, members in self.members.items()}
        return np.array([min(each, key=sizes.__getitem__, default=0) for each in self.markers])

    def has(self, region: str | int) -> bool:
        """Return whether a region has this name, in any letter case, or this marker."""
        return str(region).lower() in self._spellings

    def marker_of(self, region: str | int) -> int:
        """Return the marker of a region that is given by its name or its marker."""
        if not self.members:
            raise InputError(
                f"the mesh has no regions, so none is '{region}': use a mesh file that marks its "
                "cells, as Gmsh's Physical Surface and Physical Volume do"
            )
        if not self.has(region):
            choices = map(self._name_of, self.members)
            raise InputError(f"the mesh has no region '{region}'. {nearest(str(region), choices)}")
        spellings = self._spellings[str(region).lower()]
        if len(set(spellings.values())) > 1:
            listed = " and ".join(f"'{name}' ({marker})" for name, marker in spellings.items())
            raise InputError(f"'{region}' may be any of the regions {listed}: give its marker")
        return next(iter(spellings.values()))

    def numbers(self, given: RegionNumbers) -> Array:
        """Return each material's number. Raises InputError unless each gets exactly one."""
        chosen: dict[int, tuple[str, float]] = {}
        by_name = dict(given.numbers)
        default = by_name.pop(DEFAULT, None) if self.members and not self.has(DEFAULT) else None
        with blame(given.key):
            for name, number in by_name.items():
                for material in self.members[self.marker_of(name)]:
                    other, earlier = chosen.setdefault(material, (name, number))
                    if earlier != number:
                        raise InputError(
                            f"the regions '{other}' and '{name}' share cells, which can take only "
                            f"one value: leave one out, or write {DEFAULT} for the wider one"
                        )
            materials = range(len(self.markers))
            if default is None and (missing := [each for each in materials if each not in chosen]):
                raise InputError(
                    f"it has no value for {self._described(missing)}: add one, or add "
                    f"{DEFAULT} = … for all other cells"
                )
        return np.array([chosen.get(each, ("", default))[1] for each in materials])

    def kinds(self, probe: Callable[[Numbers], object]) -> list[tuple[Indices, Numbers]]:
        """Return the groups of materials that a formula cannot tell apart, with their numbers.

        `probe` evaluates the formula with the `Numbers` that it is given.
        """
        asked: dict[RegionNumbers, Array] = {}

        def number(material: int, given: RegionNumbers) -> float:
            if given not in asked:
                asked[given] = self.numbers(given)
            return float(asked[given][material])

        probe(partial(number, 0))
        rows = np.array([np.zeros(len(self.markers)), *asked.values()])
        _, firsts, kinds = np.unique(rows, axis=1, return_index=True, return_inverse=True)
        chosen = list(enumerate(firsts))[:: ceil(len(firsts) / _MAX_KINDS)]
        return [(np.flatnonzero(kinds == kind), partial(number, first)) for kind, first in chosen]

    @cached_property
    def _spellings(self) -> dict[str, dict[str, int]]:
        """The regions that each word in lower case may stand for. A name outranks a marker."""
        named = defaultdict[str, dict[str, int]](dict)
        for name, marker in self.names.items():
            if marker in self.members:
                named[name.lower()][name] = marker
        return {str(marker): {str(marker): marker} for marker in self.members} | named

    def _name_of(self, marker: int) -> str:
        return next((name for name, own in self.names.items() if own == marker), str(marker))

    def _described(self, materials: Sequence[int]) -> str:
        if not all(self.markers[each] for each in materials):
            return "the cells that are in no region"
        markers = list(dict.fromkeys(self.labels[list(materials)].tolist()))
        names = [f"'{self._name_of(marker)}'" for marker in markers[:_MAX_LISTED]]
        more = f" and {len(markers) - len(names):,} more" if markers[_MAX_LISTED:] else ""
        return f"the region{'s' * (len(names) > 1)} {', '.join(names)}{more}"
