"""Boundaries by name or number."""

import firedrake as fd

from tfch_fem.errors import InputError
from tfch_fem.text import nearest


def boundary_marker(mesh: fd.MeshGeometry, boundary: str | int) -> int:
    names = getattr(mesh, "boundary_names", {})
    markers = [int(marker) for marker in mesh.exterior_facets.unique_markers]
    known = {str(marker): marker for marker in markers} | names
    lowered = {name.lower(): marker for name, marker in known.items()}
    marker = known.get(str(boundary), lowered.get(str(boundary).lower()))
    if marker is None:
        advice = nearest(str(boundary), known) if known else "It has no marked boundary: mark one"
        raise InputError(f"contact_angles: the mesh has no boundary '{boundary}'. {advice}")
    if not fd.assemble(fd.Constant(1.0) * fd.ds(marker, domain=mesh)):
        raise InputError(
            f"contact_angles: '{boundary}' is inside the domain, or on a periodic seam"
        )
    return marker
