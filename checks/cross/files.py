"""The meshes, images and arrays that drawn cases name."""

from pathlib import Path

import meshio
import numpy as np
from PIL import Image
from scipy.spatial import ConvexHull, Delaunay

from checks.cross.recipes import Recipe


def write(path: Path, recipe: Recipe) -> None:
    random = np.random.default_rng(recipe.seed)
    spacing = min(1.1 * recipe.degree * 2**recipe.refine, 3.5)
    if path.stem == "plate":
        _plate(spacing, random, recipe.regions).write(path)
    elif path.stem == "shell":
        _shell(spacing).write(path)
    elif path.stem == "picture":
        colours = random.integers(40, 210, (4, 7, 3), dtype=np.uint8)
        Image.fromarray(colours).resize((56, 32), Image.Resampling.BILINEAR).save(path)
    else:
        np.save(path, random.uniform(-1, 1, (7, 4, 2)[: recipe.dimension]))


def _plate(spacing: float, random: np.random.Generator, has_regions: bool) -> meshio.Mesh:
    """A square with one quarter cut away, of irregular triangles."""
    line = np.linspace(0, 14, 2 * round(7 / spacing) + 1)
    points = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    is_free = ~np.isin(points.round(9), (0, 7, 14))
    points += is_free * random.uniform(-0.2, 0.2, points.shape) * line[1]
    cells = Delaunay(points).simplices
    cells = cells[~(points[cells].mean(axis=1) > 7).all(axis=1)]
    marked = {"mat_id": [1 + (points[cells, 0].mean(axis=1) > 7)]} if has_regions else {}
    return meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), {"triangle": cells}, cell_data=marked)


def _shell(spacing: float) -> meshio.Mesh:
    """An ellipsoid's surface, through points on a golden spiral."""
    index = np.arange(count := round(240 / spacing**2)) + 0.5
    height, angle = 1 - 2 * index / count, np.pi * (3 - np.sqrt(5)) * index
    radius = np.sqrt(1 - height**2)
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle), height], -1)
    return meshio.Mesh(points * [5, 4, 3.5], {"triangle": ConvexHull(points).simplices})
