"""Boundaries by name or number."""

import firedrake as fd
from ufl import Measure

from tfch_fem.errors import InputError
from tfch_fem.text import nearest


def boundary_measure(mesh: fd.MeshGeometry, boundary: str | int, degree: int) -> Measure:
    base = mesh._base_mesh if mesh.extruded else mesh
    sides = fd.ds_v if mesh.extruded else fd.ds
    known = {str(marker): sides(int(marker)) for marker in base.exterior_facets.unique_markers}
    names = getattr(mesh, "boundary_names", {})
    if mesh.extruded and not mesh.extruded_periodic:
        known |= {"bottom": fd.ds_b, "top": fd.ds_t}
        known |= {str(names[name]): known[name] for name in ("bottom", "top") if name in names}
    known |= {name: known.get(str(marker), sides(marker)) for name, marker in names.items()}
    lowered = {name.lower(): measure for name, measure in known.items()}
    measure = known.get(str(boundary), lowered.get(str(boundary).lower()))
    if measure is None:
        advice = nearest(str(boundary), known) if known else "It has no marked boundary: mark one"
        raise InputError(f"contact_angles: the mesh has no boundary '{boundary}'. {advice}")
    if not fd.assemble(fd.Constant(1.0) * measure(domain=mesh)):
        raise InputError(
            f"contact_angles: '{boundary}' is inside the domain, or on a periodic seam"
        )
    return measure(domain=mesh, degree=degree)
