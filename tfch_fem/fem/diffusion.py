"""Refuses a driving flux that runs up its own field's gradient, which is ill-posed."""

import firedrake as fd

from tfch_fem.errors import InputError
from tfch_fem.fem.forms import WeakForm


def require_forward_diffusion(weak: WeakForm) -> None:
    """Raise InputError if a field's short waves would grow the faster, the shorter they are.

    They do if its flux −D∇u has a negative D that the energy does not outweigh. Means over the
    initial fields decide, since a D that vanishes somewhere may dip below 0 between the nodes.
    """
    system, dx = weak.system, weak.measures.rich_dx
    for i, diffusivity in weak.driving.diffusivities(weak.old).items():
        field = system.fields[i]
        if field.conserved and field.has_gradient_energy:
            continue
        stiffness = weak.scales[i].curvature if field.conserved else system.mean_stiffness(i)
        of_the_energy = fd.Constant(weak.mobility.mean(i, i) * stiffness)
        if fd.assemble((diffusivity + of_the_energy) * dx) < 0:
            raise InputError(
                f"{field.prefix}flux runs up the gradient of {field.label}, so the equation has no "
                f"solution. Diffusion has a minus sign, as in -D*ddx({field.name})"
            )
