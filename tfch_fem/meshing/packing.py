"""A mesh's arrays in an HDF5 file, compressed and with checksums."""

import io

import h5py
import numpy as np
from numpy.typing import NDArray

from tfch_fem.meshing.data import Bulges, MeshData

_GROUP = "tfch/mesh"
_CURVED = "curved_edges", "curved_faces"
_MARKED = "boundaries", "regions"


def packed(data: MeshData) -> bytes:
    """A whole file, without the markers' names."""
    arrays: dict[str, NDArray | None] = {"points": data.points, "cells": data.cells}
    arrays |= {"masters": data.masters}
    for name in _MARKED:
        arrays |= {f"{name}/{marker}": rows for marker, rows in getattr(data, name).items()}
    for name in _CURVED:
        if bulges := getattr(data, name):
            arrays |= {f"{name}/{key}": array for key, array in vars(bulges).items()}
    with h5py.File(content := io.BytesIO(), "w") as file:
        (group := file.create_group(_GROUP)).attrs["cell_type"] = data.cell_type
        for name, array in arrays.items():
            if array is not None:
                filters = {"shuffle": True, "compression": 1, "fletcher32": True}
                group.create_dataset(name, data=array, **(filters if array.size else {}))
    return content.getvalue()


def unpacked(file: h5py.File) -> MeshData:
    group = file[_GROUP]

    def arrays_in(name: str) -> dict[str, NDArray]:
        return {key: np.asarray(array) for key, array in group.get(name, {}).items()}

    data = MeshData(group["points"][()], group["cells"][()], group.attrs["cell_type"])
    data.masters = group["masters"][()] if "masters" in group else None
    for name in _MARKED:
        setattr(data, name, {int(marker): rows for marker, rows in arrays_in(name).items()})
    for name in _CURVED:
        setattr(data, name, Bulges(**arrays_in(name)) if name in group else None)
    return data
