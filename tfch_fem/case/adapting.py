"""The first mesh of a case whose mesh adapts."""

from collections.abc import Callable
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.case import schema, sizing
from tfch_fem.errors import InputError
from tfch_fem.meshing import shapes
from tfch_fem.meshing.extents import box_around
from tfch_fem.meshing.reading import read_mesh
from tfch_fem.model.system import System
from tfch_fem.parallel import Communicator, notify
from tfch_fem.remeshing.fineness import Fineness
from tfch_fem.remeshing.fitting import FittedMesh
from tfch_fem.remeshing.mmg import require_mmg
from tfch_fem.remeshing.probes import Sampler

_COARSE_CELLS = 8  # along a box's longest side
_RINGS = 4, 24  # of a disc, whose wall is six parabolas for each. All their ends stay vertices


def fitted_mesh(
    case: schema.Case, system: System, sampler_in: Callable[[Array], Sampler], comm: Communicator
) -> Any:
    """`sampler_in` gives the initial fields from the domain's lowest and highest corner."""
    from tfch_fem.fem.adapting.first_mesh import first_mesh
    from tfch_fem.fem.adapting.formulas import equation_of
    from tfch_fem.fem.adapting.meshes import kept_on_root

    require_mmg()
    shape = kept_on_root(comm, partial(_shape, case, None))
    bounds, notices = comm.bcast(shape and (box_around(shape[0].bent.points), shape[1]))
    for notice in notices:
        notify(comm, notice)
    is_a_file, space = isinstance(case.domain, schema.MeshFile), case.space
    return first_mesh(
        equation_of(system, bounds.shape[1]),
        sampler_in(bounds),
        shape[0] if shape else None,
        space.mesh_options["tolerance"],
        space.degree,
        comm,
        None if is_a_file else lambda fineness: _shape(case, fineness)[0],
        case.is_random,
    )


def unused_keys(case: schema.Case) -> list[str]:
    """Those that would set the sizes of a fixed mesh's cells."""
    if case.is_random and isinstance(case.domain, schema.Box):
        return []
    return [f"domain.{key}" for key in ("cells", "h", "refine") if getattr(case.domain, key, None)]


def _shape(case: schema.Case, fineness: Fineness | None) -> tuple[FittedMesh, list[str]]:
    """A mesh to start from, and what the user should be told of it."""
    domain = case.domain
    if isinstance(domain, schema.MeshFile):
        data = read_mesh(domain.file, domain.scale, domain.surface)
        corners, axes = data.cells.shape[1], data.points.shape[1]
        if data.cell_type not in ("triangle", "tetra") or corners != axes + 1:
            kind = "a surface" if data.cell_type == "triangle" else f"{data.cell_type} cells"
            raise InputError(
                f"{domain.file} holds {kind}, which cannot adapt: use triangles in a plane or "
                "tetrahedra, or leave out space.adapt"
            )
    elif isinstance(domain, schema.Round):
        rings = int(np.clip(domain.radius / fineness.width if fineness else 0, *_RINGS))
        data = shapes.disc(domain.radius, domain.radius / rings, curved=True)
    else:
        counts = _counts(domain, max(domain.size) / _COARSE_CELLS)
        if fineness and case.is_random:
            needed = _counts(domain, fineness.lattice)
            counts = list(map(max, needed, domain.fine_cells or needed))
            sizing.require_room_for_noise(case, counts)
        data = shapes.box(domain.size, counts, domain.periodic)
    return FittedMesh.of(data), data.notices


def _counts(box: schema.Box, size: float) -> list[int]:
    pairs = zip(box.size, box.periodic, strict=True)
    return [max(ceil(side / size - 1e-9), 4 if wraps else 1) for side, wraps in pairs]
