"""Nearest-neighbour searches among points."""

import numpy as np

from tfch_fem.mesh.cells import Indices, Points


class PointTree:
    """SciPy's KDTree, on points that are shifted and scaled to lie between 1 and 2.

    At zero that tree needs subnormal numbers, or it divides the same points for ever. Loading any
    of Firedrake's kernels switches those off for the whole process.
    """

    def __init__(self, points: Points, periods: Points | None = None) -> None:
        """Build the tree. Distances wrap round each axis that has a period other than 0."""
        from scipy.spatial import KDTree  # slow to import

        self._origin, self.extent = points.min(axis=0), float(np.ptp(points, axis=0).max()) or 1.0
        self._periods = None if periods is None else periods / self.extent
        self._tree = KDTree(self._moved(points), boxsize=self._periods)

    def nearest(self, points: Points, count: int) -> Indices:
        """Return the indices of each point's `count` nearest neighbours, a row for each point."""
        return self._tree.query(self._moved(points), range(1, count + 1))[1]

    def closest(self, points: Points, count: int, within: float) -> tuple[Points, Indices]:
        """Return the distances and indices of each point's `count` nearest neighbours, to 2%.

        A neighbour that is further away than `within` has an infinite distance, and the index 0.
        """
        ranks, bound = range(1, count + 1), within / self.extent
        distances, found = self._tree.query(
            self._moved(points), ranks, 0.02, distance_upper_bound=bound
        )
        return distances * self.extent, found % self._tree.n

    def distances(self, points: Points, count: int = 1, within: float = np.inf) -> Points:
        """Return the distances to each point's `count` nearest neighbours, if `within` reach."""
        ranks, bound = range(1, count + 1), within / self.extent
        found = self._tree.query(self._moved(points), ranks, distance_upper_bound=bound)
        return self.extent * found[0]

    def neighbours(self, points: Points, radii: Points) -> list[list[int]]:
        """Return for each point the indices of all neighbours within its radius."""
        return self._tree.query_ball_point(self._moved(points), radii / self.extent)

    def counts(self, points: Points, radius: float) -> Indices:
        """Return the number of neighbours within this radius of each point."""
        radius /= self.extent
        return self._tree.query_ball_point(self._moved(points), radius, return_length=True)

    def matches(self, points: Points, distance: float) -> Indices:
        """Return each point's nearest neighbour, or the tree's size if it is beyond `distance`."""
        return self._tree.query(self._moved(points), distance_upper_bound=distance / self.extent)[1]

    def pairs(self, distance: float) -> Indices:
        """Return the pairs of the tree's points that are within `distance` of each other."""
        return self._tree.query_pairs(distance / self.extent, output_type="ndarray")

    def _moved(self, points: Points) -> Points:
        moved = 1 + (points - self._origin) / self.extent
        if self._periods is None:
            return moved
        period = np.where(self._periods > 0, self._periods, 1.0)
        # The first remainder may round up to a whole period.
        return np.where(self._periods > 0, moved % period % period, moved)
