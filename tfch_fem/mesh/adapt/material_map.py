"""The materials of a domain as a function of position, for a remesher that has no mesh yet."""

from functools import cache

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.mesh.adapt.location import Locator
from tfch_fem.mesh.cells import Points
from tfch_fem.mesh.data import MeshData
from tfch_fem.mesh.materials import Materials, classified, with_the_rest
from tfch_fem.model.formulas.regions import RegionNumbers


class MaterialMap:
    """A domain's materials at any points. Remeshing keeps the borders, so any mesh serves."""

    def __init__(self, mesh: MeshData) -> None:
        count = len(mesh.cells)
        markers, self._of_cells = classified(with_the_rest(mesh.regions, count), count)
        self.materials, self._locator = Materials(markers, mesh.region_names), Locator(mesh)
        self._numbers = cache(self.materials.numbers)
        self._latest = np.empty(0), np.empty(0, dtype=np.int64)

    def numbers_at(self, points: Points, given: RegionNumbers) -> Array:
        """Return a parameter's number at each point. One outside the mesh takes a nearby cell's."""
        if not np.array_equal(points, self._latest[0]):
            cells, _ = self._locator.find(points, may_be_outside=True)
            self._latest = points.copy(), self._of_cells[cells]
        return self._numbers(given)[self._latest[1]]
