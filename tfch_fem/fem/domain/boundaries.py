"""Integration measures on the parts of a mesh's boundary, which are given by name or marker."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations

import firedrake as fd
import numpy as np
from ufl import Measure

from tfch_fem.errors import InputError
from tfch_fem.fem.domain.measures import MeshMeasures, WeightedMeasure
from tfch_fem.fem.domain.nodes import bounding_box
from tfch_fem.fem.internals import boundary_markers, marked_facets
from tfch_fem.mesh.cells import Indices
from tfch_fem.mesh.symmetry import ADDED_DIMENSIONS
from tfch_fem.support.text import nearest

Name = str | int


def boundary_measures(measures: MeshMeasures, names: Iterable[Name]) -> dict[Name, WeightedMeasure]:
    """Return the measure of each named boundary. Raises InputError if two of them overlap.

    "on_boundary" stands for the part of the boundary that the other names leave.
    """
    mesh = measures.mesh
    plain = {name: _named_measure(mesh, name) for name in names}
    weighted = {name: _weighted(measures, name, measure) for name, measure in plain.items()}
    defaults = [name for name in plain if str(name).lower() == "on_boundary"]
    sides = [name for name in plain if name not in defaults]
    for first, second in (*combinations(defaults, 2), *combinations(sides, 2)):
        if _share_a_facet(mesh, plain[first], plain[second]):
            raise InputError(
                f"{first!r} and {second!r} share facets, which can take only one value: leave "
                "one out"
            )
    for name in defaults:
        left_out = tuple(weighted[side].measure for side in sides)
        weighted[name] = replace(weighted[name], left_out=left_out)
    return weighted


def whole_boundary(measures: MeshMeasures) -> list[WeightedMeasure]:
    """Return measures that together cover the boundary. An extruded mesh may need three."""
    mesh = measures.mesh
    caps = [] if not mesh.extruded or mesh.extruded_periodic else [fd.ds_b, fd.ds_t]
    sides = [fd.ds_v if mesh.extruded else fd.ds, *caps]
    return [measures.weighted(side, 4 * measures.degree) for side in sides]


def boundary_names(mesh: fd.MeshGeometry) -> list[str]:
    """Return the names and the markers of the mesh's boundaries, with "on_boundary"."""
    return [*_known_measures(mesh), "on_boundary"]


def boundary_nodes(space: fd.FunctionSpace, boundary: Name) -> Indices:
    """Return the nodes of a named boundary that this rank owns or has in its halo."""
    measure = _named_measure(space.mesh(), boundary)
    marker = {fd.ds_b: "bottom", fd.ds_t: "top"}.get(measure, measure.subdomain_id())
    nodes = fd.DirichletBC(space, 0, "on_boundary" if marker == "everywhere" else marker).nodes
    if not any(space.comm.allgather(len(nodes))):
        raise InputError(f"'{boundary}' is inside the domain, or on a periodic seam")
    return nodes


def _known_measures(mesh: fd.MeshGeometry) -> dict[str, Measure]:
    sides = fd.ds_v if mesh.extruded else fd.ds
    known = {str(marker): sides(int(marker)) for marker in boundary_markers(mesh)}
    names = getattr(mesh, "boundary_names", {})
    if mesh.extruded and not mesh.extruded_periodic:
        known |= {"bottom": fd.ds_b, "top": fd.ds_t}
        known |= {str(names[name]): known[name] for name in ("bottom", "top") if name in names}
    return known | {name: known.get(str(marker), sides(marker)) for name, marker in names.items()}


def _named_measure(mesh: fd.MeshGeometry, boundary: Name) -> Measure:
    known, sides = _known_measures(mesh), fd.ds_v if mesh.extruded else fd.ds
    lowered = {name.lower(): measure for name, measure in known.items()} | {"on_boundary": sides}
    measure = known.get(str(boundary), lowered.get(str(boundary).lower()))
    if measure is None or (measure is sides and mesh.extruded):
        advice = nearest(str(boundary), known) if known else "It has no marked boundary: mark one"
        raise InputError(f"the mesh has no boundary '{boundary}'. {advice}")
    return measure


def _weighted(measures: MeshMeasures, boundary: Name, measure: Measure) -> WeightedMeasure:
    """Return a boundary's weighted measure. Raises InputError if the boundary has no area."""
    mesh = measures.mesh
    one, weighted = fd.Constant(1.0), measures.weighted(measure, 4 * measures.degree)
    if not (size := fd.assemble(one * measure(domain=mesh))):
        raise InputError(f"'{boundary}' is inside the domain, or on a periodic seam")
    power = ADDED_DIMENSIONS[measures.symmetry]
    if power and fd.assemble(one * weighted) < 1e-8 * size * bounding_box(mesh)[1, 0] ** power:
        raise InputError(f"'{boundary}' lies on the axis, and has no area: leave it out")
    return weighted


def _share_a_facet(mesh: fd.MeshGeometry, first: Measure, second: Measure) -> bool:
    """Return whether two boundary measures overlap. All ranks must call it."""
    if first.integral_type() != second.integral_type():
        return False
    if first.subdomain_id() == second.subdomain_id():
        return True
    one, other = (marked_facets(mesh, each.subdomain_id()) for each in (first, second))
    return any(mesh.comm.allgather(bool(np.isin(one, other).any())))
