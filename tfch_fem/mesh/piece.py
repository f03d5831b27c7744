"""Fields on a mesh, as a solver hands them to the writers. VTK calls a rank's part a piece."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Piece:
    """One rank's part of the fields, on first-order cells that no other rank lists.

    A periodic domain is cut open along its seams. Corners are in VTK's order.
    """

    points: NDArray[np.float64]
    """The coordinates, with the shape (points, 3). Unused axes are zero."""
    cells: NDArray[np.int64]
    cell_type: str
    """The cells' shape: "line", "triangle", "quad", "tetra" or "hexahedron"."""
    values: dict[str, NDArray[np.float64]]
    """The values at the points for each field, such as "phi" and "mu"."""
    nodes: NDArray[np.int64] | None = None
    """A number for each point, shared by its copies on other ranks and across periodic seams."""
    regions: NDArray[np.int64] | None = None
    """The marker of each cell's region, or None unless the mesh has several regions."""
    displacement: NDArray[np.float64] | None = None
    """An elastic body's displacement as vectors like the `points`, by which a viewer warps it."""

    def mirrored(self) -> "Piece":
        """Return the piece together with its mirror image across x = 0."""
        return Piece.joined([self, replace(self, points=self.points * [-1, 1, 1])])

    @classmethod
    def joined(cls, pieces: Sequence["Piece"]) -> "Piece":
        """Return the pieces as one, without merging the points that they share."""
        starts = np.cumsum([0, *(len(piece.points) for piece in pieces[:-1])])
        nodes = [piece.nodes for piece in pieces if piece.nodes is not None]
        regions = [piece.regions for piece in pieces if piece.regions is not None]
        return cls(
            np.concatenate([piece.points for piece in pieces]),
            np.concatenate([p.cells + start for p, start in zip(pieces, starts, strict=True)]),
            pieces[0].cell_type,
            {name: np.concatenate([p.values[name] for p in pieces]) for name in pieces[0].values},
            np.concatenate(nodes) if nodes else None,
            np.concatenate(regions) if regions else None,
        )
