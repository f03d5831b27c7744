"""What flows from a solver to the writers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

CellType = Literal["line", "triangle", "quad", "tetra", "hexahedron"]

_BOXES: tuple[CellType, ...] = ("line", "quad", "hexahedron")
_CUBE_CORNERS = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]


@dataclass(frozen=True)
class Piece:
    """One rank's share of the fields, on first-order cells that no other rank lists.

    A periodic domain is cut open along its seams. Corners are in VTK's order.
    """

    points: NDArray[np.float64]
    """Shape (points, 3); unused axes are zero."""
    cells: NDArray[np.int64]
    cell_type: CellType
    values: dict[str, NDArray[np.float64]]
    """One value a point for each field: "phi" and "mu"."""


def lattice_cells(shape: Sequence[int]) -> tuple[NDArray[np.int64], CellType]:
    """The cells of a grid of `shape` cells, whose corners are numbered in C order."""
    dimension = len(shape)
    corners = np.array(_CUBE_CORNERS[: 2**dimension])[:, :dimension]
    origins = np.indices(shape).reshape(dimension, -1, 1)
    cells = np.ravel_multi_index(tuple(origins + corners.T[:, None]), [n + 1 for n in shape])
    return cells, _BOXES[dimension - 1]


@dataclass(frozen=True)
class Step:
    """An accepted step, or with `step == 0` the initial state."""

    step: int
    time: float
    dt: float
    newton_iterations: int = 0
    linear_iterations: int = 0
    rejections: int = 0
    """Attempts that were thrown away before this one."""
    snapshot: bool = False
    """Whether `time` is one of the controller's snapshot times, or its end."""
