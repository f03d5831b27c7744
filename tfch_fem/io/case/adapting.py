"""Builds the initial mesh of a case with adaptive mesh refinement."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from math import ceil
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.io.case import schema, sizing
from tfch_fem.io.case.initial import InitialFields, Noise
from tfch_fem.io.case.resolution import spacing_for_the_start
from tfch_fem.mesh import shapes
from tfch_fem.mesh.adapt.fineness import Fineness
from tfch_fem.mesh.adapt.fitting import FittedMesh
from tfch_fem.mesh.adapt.material_map import MaterialMap
from tfch_fem.mesh.adapt.mmg import require_mmg
from tfch_fem.mesh.adapt.probes import Sampler
from tfch_fem.mesh.data import MeshData
from tfch_fem.mesh.extents import box_around, periods_from
from tfch_fem.mesh.reading import read_mesh
from tfch_fem.model.formulas.regions import Located
from tfch_fem.model.formulas.trees import Variable, as_term
from tfch_fem.model.rules import Point
from tfch_fem.model.system import System
from tfch_fem.model.terms.derivatives import needs_fitting, traced_landscape, with_fitted_terms
from tfch_fem.model.terms.varying_kappa import varying_term
from tfch_fem.notices import Notice, Notices, notify
from tfch_fem.parallel import SERIAL, Communicator, kept_on_root, on_root

# Cells along a box's longest side before refinement. Few, since refinement adds what is needed.
_COARSE_CELLS = 8
# The fewest and the most rings of cells in a disc, whose boundary has six parabolic arcs for each
# ring. The arcs' ends stay vertices, so more rings follow the circle better but limit coarsening.
_RINGS = 4, 24


def fitted_mesh(
    case: schema.Case,
    system: System,
    initial: Sampler | None,
    noise: Noise | None,
    comm: Communicator,
    report: Callable[[str], None],
) -> tuple[Any, InitialFields | None]:
    """Return a mesh that is adapted to the `initial` fields, or by default to the case's own.

    The second result is the case's own initial fields if they were used, and otherwise None.
    """
    from tfch_fem.fem.adapting.first_mesh import first_mesh
    from tfch_fem.fem.adapting.formulas import equation_of
    from tfch_fem.fem.domain.distribution import distribute
    from tfch_fem.fem.varying_kappa import with_least_kappa

    require_mmg()
    shape, notices = kept_on_root(comm, partial(_shape, case)) or (None, [])
    bounds = comm.bcast(shape and box_around(shape.bent.points))
    for notice in notices:
        notify(comm, *notice)
    materials = cache(lambda: MaterialMap(comm.bcast(shape and shape.straight)))

    def periods() -> Array:
        assert shape
        points, masters = shape.straight.points, shape.straight.masters
        moves = points - (points if masters is None else points[masters])
        return periods_from(moves, shape.extent)

    own, is_noisy = None, case.is_random
    places = np.random.default_rng(0).uniform(bounds[0], bounds[1], (1000, bounds.shape[1]))
    if not initial:
        own = InitialFields(case, system, bounds, partial(on_root, comm, periods), comm, noise)
        own.materials, initial = materials() if own.differs_by_region else None, own.sample
        is_noisy = is_noisy and on_root(comm, partial(own.is_mostly_noisy, places))
    if not (is_noisy and isinstance(case.domain, schema.Box)):
        _report_unused_keys(case, report)

    def reshape(fineness: Fineness) -> FittedMesh:
        is_a_file = isinstance(case.domain, schema.MeshFile)
        return shape if shape and is_a_file else _shape(case, fineness, is_noisy)[0]

    tolerance = case.space.mesh_options["tolerance"]
    degree = case.space.degree if case.space.has_degree else None
    if varying_term(system.energies):
        system = with_least_kappa(system, distribute(partial(_quiet, shape), comm))
    equation = equation_of(system, bounds.shape[1], materials)
    if needs_fitting(system):
        u = np.nan_to_num(on_root(comm, partial(initial, places)))
        x = Located(
            list(map(as_term, places.T)),
            lambda given: as_term(materials().numbers_at(places, given)),
        )
        at = Point(x, 0.0, system.padded([Variable() for _ in u]))
        landscape_of = partial(traced_landscape, at, SERIAL)
        scales, extent = equation.scales(places, u), float(np.ptp(bounds, axis=0).max())
        system = with_fitted_terms(system, landscape_of, scales, extent)
        equation = equation_of(system, bounds.shape[1], materials)
    return first_mesh(equation, initial, shape, tolerance, degree, comm, reshape, is_noisy), own


def _quiet(shape: FittedMesh | None) -> MeshData:
    """Return rank 0's cells without their notices, which have been given already."""
    assert shape
    return replace(shape.bent, notices=Notices())


def _report_unused_keys(case: schema.Case, report: Callable[[str], None]) -> None:
    for key in ("cells", "h", "refine"):
        if getattr(case.domain, key, None):
            report(
                f"domain.{key} does not set the cells' sizes, since the mesh adapts: it may be "
                "left out"
            )


def _shape(
    case: schema.Case, fineness: Fineness | None = None, is_noisy: bool = False
) -> tuple[FittedMesh, list[Notice]]:
    """Return the domain's mesh before adaptation, and the notices from making or reading it."""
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
        if fineness and is_noisy:
            needed = _counts(
                domain, min(fineness.lattice, fineness.degree * spacing_for_the_start(case))
            )
            counts = list(map(max, needed, domain.fine_cells or needed))
            sizing.require_room_for_noise(case, counts)
        data = shapes.box(domain.size, counts, domain.periodic)
    return FittedMesh.of(data), data.notices


def _counts(box: schema.Box, size: float) -> list[int]:
    pairs = zip(box.size, box.periodic, strict=True)
    return [max(ceil(side / size - 1e-9), 4 if wraps else 1) for side, wraps in pairs]
