"""The evaluation of a piecewise linear field at the points of another mesh."""

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.mesh.cells import Indices, Points, to_simplices
from tfch_fem.mesh.nearby import PointTree

# Each point is sought in this many of the nearest cells. Most are found among the first few, and
# only the rest pay for a wider search.
_CANDIDATES = (4, 32, 256)


def sample(
    points: Points,
    cells: Indices,
    cell_type: str,
    values: Points,
    at: Points,
    is_strict: bool = True,
) -> Points:
    """Return the values at the points `at` of a field that has `values` at a mesh's `points`.

    A point just outside, as on a curved boundary, takes its value from the nearest cell. If
    `is_strict`, one that is more than half a cell outside raises InputError.
    """
    simplices = to_simplices(cells, cell_type)
    at = np.pad(at, [(0, 0), (0, points.shape[1] - at.shape[1])])
    if simplices.shape[1] == 3 and not points[:, 2].any() and at[:, 2].any():
        raise InputError("it is a 2D run, and this domain is not")
    tree = PointTree(points[simplices].mean(axis=1))
    result, distances = np.zeros(len(at)), np.full(len(at), np.inf)
    for count in _CANDIDATES:
        (pending,) = np.nonzero(distances > 1e-9)
        for chunk in np.array_split(pending, 1 + len(pending) * count // 200_000):
            nearby = tree.nearest(at[chunk], min(count, len(simplices)))
            weights, distance = locate(points[simplices[nearby]], at[chunk, None])
            best = np.arange(len(chunk)), distance.argmin(axis=1)
            result[chunk] = np.sum(weights[best] * values[simplices[nearby[best]]], axis=1)
            distances[chunk] = distance[best]
        if simplices.shape[1] == 3 and points[:, 2].any() and count > _CANDIDATES[0]:
            break  # on a curved surface no point is exactly inside
    if is_strict and len(outside := at[distances > 0.5]):
        place = ", ".join(f"{x:.4g}" for x in outside[0])
        raise InputError(f"its domain does not reach ({place}): use a run on the same domain")
    return result


def locate(corners: Points, at: Points) -> tuple[Points, Points]:
    """Return the barycentric weights of a point near `at` in each simplex, and its distance.

    The distance is in units of the simplex's size, and is 0 if `at` is inside.
    """
    edges = corners[..., 1:, :] - corners[..., :1, :]
    gram = edges @ np.swapaxes(edges, -1, -2)
    local = np.linalg.solve(gram, edges @ (at - corners[..., 0, :])[..., None])[..., 0]
    weights = np.concatenate([1 - local.sum(axis=-1, keepdims=True), local], axis=-1).clip(min=0)
    weights /= weights.sum(axis=-1, keepdims=True)
    separation = np.linalg.norm((weights[..., None] * corners).sum(axis=-2) - at, axis=-1)
    return weights, separation / np.linalg.norm(edges, axis=-1).max(axis=-1)
