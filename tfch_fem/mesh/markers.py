"""The marked groups of a mesh file that stores its markers as an array of cell data."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from tfch_fem.mesh.data import Block, Group
from tfch_fem.notices import Notices

# Common programs give their arrays of markers these names.
_MARKER_NAMES = (
    *("gmsh:physical", "medit:ref", "cellentityids", "materialids", "mat_id", "name_to_read"),
    *("cell_tags", "facet_tags", "regionid", "material", "region"),
)
# Integer arrays whose names start like this hold a program's own records, and mark nothing.
_BOOKKEEPING = ("vtk", "gmsh:", "rank", "proc", "partition", "global", "pedigree", "ghost")
# An array with more distinct values than this is taken for a numbering of the cells.
_MAX_MARKERS = 1000


def groups_of(block: Block, markers: NDArray, least: int = 1) -> list[Group]:
    """Return a group for each marker. Cells with a marker below `least` are in none."""
    cell_type, cells = block
    order = np.argsort(markers, kind="stable")
    values, starts = np.unique(markers[order], return_index=True)
    return [
        Group(int(value), None, [(cell_type, cells[chosen])])
        for value, chosen in zip(values, np.split(order, starts[1:]), strict=False)
        if value >= least
    ]


def marker_array(arrays: Mapping[str, NDArray], notices: Notices) -> NDArray | None:
    """Return the one of a file's arrays of cell data that holds the markers, or None."""
    by_name = {name.lower(): values for name, values in arrays.items()}
    for name in _MARKER_NAMES:
        if name in by_name and np.all(by_name[name] % 1 == 0):
            return by_name[name]
    names = [
        name
        for name, values in arrays.items()
        if values.dtype.kind in "iu"
        and not name.lower().startswith(_BOOKKEEPING)
        and len(np.unique(values)) <= _MAX_MARKERS
    ]
    if len(names) > 1:
        notices.add(
            "markers-guessed",
            f"its markers are taken from '{names[0]}', not from {', '.join(names[1:])}",
        )
    return arrays[names[0]] if names else None
