"""The messages about a fixed mesh: how accurate it is, and which mesh would suffice."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

from tfch_fem.time.resolution.mesh_error import (
    TOLERATED,
    Interfaces,
    Partitions,
    Wavelengths,
    refinement_for,
)

# A fixed mesh is reported from an error of about 7% on; the estimate is about twice the error.
_REPORTED = replace(TOLERATED, energy=inf, speed=0.14)
# Interfaces may be slowing towards a true equilibrium. A fixed mesh is then reported only if it
# could hold them against their drive, and against this force: that of a radius of 500 widths.
_HOLDING = 2e-3


def accuracy(found: Sequence[Interfaces]) -> str | None:
    """Return a clause on how well the mesh resolves the thinnest of these interfaces."""
    errors = [(f.energy_error(f.cells.degree), f.spacing(f.cells.degree)) for f in found]
    if not errors:
        return None
    error, spacing = max(errors)
    size = f"{'above' if spacing > 1 else 'about'} {100 * error:.2g}%"
    return (
        f"nodes are {spacing:.2g} interface widths apart, so the error in an interface's "
        f"energy is {'below 0.1%' if error < 1e-3 else size}"
    )


def warning_for(
    found: Sequence[tuple[Interfaces, bool]],
    layers: Sequence[Partitions | Wavelengths],
    time: float,
) -> str | None:
    """Return a warning about the mesh, or None if it is fine enough.

    `found` pairs each field's interfaces with whether their drive is fading.
    """
    for each, is_fading in found:
        degree = each.cells.degree
        is_pinned = each.is_tilted or each.pinning(degree) > max(each.drive, _HOLDING)
        limits = replace(_REPORTED, speed=inf) if is_fading and not is_pinned else _REPORTED
        if not each.are_within(limits, degree):
            harm = "Unless they are truly at rest, events" if is_fading else "Events"
            return (
                f"the cells are too coarse for {each.name} near t = {time:.6g}: "
                f"{each.describe()}. {harm} may come at the wrong time, or never. "
                f"Use {_meshes_for(each, is_fading)}"
            )
    for layer in layers:
        if not layer.are_within(_REPORTED, degree := layer.cells.degree):
            result = "least value" if isinstance(layer, Partitions) else "pattern"
            return (
                f"the cells are too coarse for {layer.name} near t = {time:.6g}: "
                f"{layer.describe()}, so its {result} may be far off. Use cells "
                f"{refinement_for([layer], degree):.2g} times smaller"
            )
    return None


def _meshes_for(interfaces: Interfaces, is_fading: bool) -> str:
    """Describe a sufficient mesh of the present degree, and one of degree 3 if that is usable."""
    cells = interfaces.cells
    if is_fading:  # the mesh may be hiding the true drive
        interfaces = replace(interfaces, drive=interfaces.least_drive)
    is_spectral, meshes = cells.kind == "spectral", []
    degrees = {cells.degree} if is_spectral or interfaces.is_lumped else {cells.degree, 3}
    for degree in sorted(degrees):
        factor = refinement_for([interfaces], degree)
        mesh = f"cells {factor:.2g} times smaller" if factor > 1 else "these cells"
        meshes.append(mesh if is_spectral else f"degree {degree} on {mesh}")
    return ", or ".join(meshes)
