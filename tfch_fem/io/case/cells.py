"""The geometry of a discretisation's cells, as the checks for thin features need it."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.mesh.adapt.weighing import simplices_of
from tfch_fem.mesh.cells import Indices
from tfch_fem.mesh.crossings import Crossing
from tfch_fem.mesh.extents import box_around
from tfch_fem.model.formulas.regions import Located
from tfch_fem.time.fields.discretisation import Discretisation

Locate = Callable[[Any], Any]

# Cells along the domain, by dimension, beyond which no uniform mesh is refined for a thin feature.
# In 2D and 3D that makes 262,144 squares or cubes, which one machine can still run.
_MAX_CELLS_ALONG = {1: 65_536, 2: 512, 3: 64}


class LocalCells:
    """This rank's cells of a finite element mesh, or the cells of a spectral grid."""

    def __init__(self, discretisation: Discretisation, chosen: Indices | None = None) -> None:
        """Take all the cells, or only the `chosen` ones of a mesh."""
        self.chosen = chosen
        self.discretisation, self.comm = discretisation, discretisation.comm
        self.grid: Any = getattr(discretisation, "grid", None)
        if self.grid:
            self.axes = self.dimension = len(self.grid.shape)
            degree = 1
        else:
            self.function_space = discretisation.fields[0].function_space()
            mesh = self.function_space.mesh()
            self.axes, self.dimension = mesh.geometric_dimension, mesh.topological_dimension
            degree = int(np.max(self.function_space.ufl_element().degree()))
        self.is_a_surface, self._degree = self.dimension < self.axes, degree

    def by_material(
        self, formula: Callable[[Any], object], x: Any
    ) -> Iterator[tuple[Self, Locate]]:
        """Yield the cells of each kind of material that a formula of the position tells apart.

        With them comes a function that puts any position in that material. The cells follow the
        regions' borders, so they can miss only the features within each. `x` is any position.
        """
        if self.grid:
            yield self, lambda position: position
            return
        from tfch_fem.fem.domain.regions import regions_of

        regions = regions_of(self.function_space.mesh())
        kinds = regions.materials.kinds(lambda numbers: formula(Located(x, numbers)))
        for materials, numbers in kinds:
            is_all = len(materials) == len(regions.materials.markers)
            chosen = None if is_all else np.flatnonzero(np.isin(regions.of_cells, materials))
            part = self if is_all else type(self)(self.discretisation, chosen)
            yield part, partial(Located, evaluate=numbers)

    @cached_property
    def crossing(self) -> Crossing:
        """The cells' degree and mean size, in the form that the mesh's error estimates take."""
        size = self.discretisation.integrals.spacing * self._degree
        return Crossing("simplex", self._degree, self.dimension, size, 0.0, 0.0)

    @property
    def least_size(self) -> float:
        """The smallest size of cell that a thin feature may ask for."""
        return self.discretisation.integrals.extent / _MAX_CELLS_ALONG[self.dimension]

    @cached_property
    def corners(self) -> Array:
        """The cells' vertices, indexed [cell, corner, axis]."""
        if not self.grid:
            from tfch_fem.fem.domain.crossings import corners_of

            cells = slice(None) if self.chosen is None else self.chosen
            return corners_of(self.function_space.mesh(), cells)
        shape, axes = self.grid.shape, self.axes
        lowest, offsets = (np.indices(each).reshape(axes, -1).T for each in (shape, [2] * axes))
        return (lowest[:, None] + offsets) * (np.array(self.grid.size) / shape)

    @cached_property
    def simplices(self) -> Array:
        return simplices_of(self.corners, self.dimension)

    @cached_property
    def box(self) -> Array:
        """The lowest and the highest corner of the whole domain. All ranks must ask together."""
        return box_around(self.corners.reshape(-1, self.axes), self.comm)
