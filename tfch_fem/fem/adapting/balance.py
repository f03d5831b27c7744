"""How nearly the forces on the interfaces balance, and whether that balance is unstable.

A mesh errs in an interface's energy, and so in the capillary force, by about its tolerance. Where
the net force is a small remainder, as on a nearly critical nucleus or two almost equal droplets,
that error is a large part of it. Near a stable state this only shifts the state a little. Near an
unstable one it decides when the interfaces leave, and which way.
"""

from dataclasses import dataclass

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.adapting.remesher import Remesher
from tfch_fem.mesh.adapt.drops import count_curved
from tfch_fem.mesh.adapt.needs import Places
from tfch_fem.mesh.symmetry import ADDED_DIMENSIONS
from tfch_fem.model.terms.laplacians import wavy_fields
from tfch_fem.parallel import on_root
from tfch_fem.time.fields.linearised_fields import energy_growth

# A phase or a motion below this fraction of the volume is rounding, and has no direction.
_NEGLIGIBLE = 1e-11
# Up to this σtᵅ, a mode has amplified a disturbance by less than about a half.
_HARMLESS_GROWTH = 0.3
# A mode counts if its drive exceeds this fraction of κ/R². The mesh gives less to a droplet's
# neutral translation.
_LEAST_DRIVE = 0.05
# The cap on LOBPCG's iterations. Only the verdict is needed, and not an accurate rate.
_ITERATIONS = 40


@dataclass(frozen=True)
class Balance:
    """The balance of the forces on the interfaces in one step."""

    imbalance: float
    """The net force along the last step's motion over the capillary force, such as R/R* − 1."""
    motion: float
    """The volume that this step swept, over that of the lesser phase."""
    energy: float
    """The gradient energy, which is half of that of the interfaces."""
    curvature: float
    """The interfaces' mean curvature, as their area and the lesser phase's volume imply it."""
    kappa: float
    """The κ of the field that has most of the energy."""


def balance_of(remesher: Remesher, time: float, increment: Array) -> Balance | None:
    """Return the balance in the last step, if interfaces have moved. All ranks call it."""
    elements = remesher.elements
    integral, volume, u = elements.integrals.integral, elements.integrals.volume, elements.values()
    kappas = list(map(elements.system.mean_stiffness, range(len(u))))
    power = ADDED_DIMENSIONS[elements.symmetry]
    energies = remesher.inspection.mean_square_slopes(remesher.sample(time, u), power)
    energies *= np.array(kappas) * volume / 2
    work, motions, volumes = 0.0, np.zeros(len(u)), np.zeros(len(u))
    for i, change in enumerate(increment.reshape(u.shape)):
        scale, mu = elements.scales[i], elements.potential(i).dat.data_ro
        if elements.system.fields[i].conserved:  # a uniform potential moves nothing
            mu = mu - elements.mean(mu)
        work += integral(mu * change) * elements.system.fields[i].has_mobility
        upper = integral((2 * (u[i] - scale.low) / scale.gap - 0.5).clip(0, 1))
        if (lesser := min(upper, volume - upper)) > _NEGLIGIBLE * volume:
            volumes[i], motions[i] = lesser, integral(np.abs(change)) / scale.gap / lesser
    main = int(energies.argmax())
    has_interfaces = energies[main] > 0 and main not in wavy_fields(elements.system.energies)
    if not (has_interfaces and motions[main] > _NEGLIGIBLE):
        return None
    # This is the tension of a quartic's interface.
    tension = 2 / 3 * kappas[main] * elements.scales[main].gap ** 2 / remesher.fineness.width
    curvature = float(energies[main] / (tension * volumes[main]))
    capillary, energy = float(energies @ motions), float(energies.sum())
    return Balance(abs(work) / capillary, capillary / energy, energy, curvature, kappas[main])


def may_ripen(remesher: Remesher, time: float) -> bool:
    """Return whether droplets can grow at each other's cost, or nothing limits a single one.

    Such a balance is unstable as a rule. An eigenvalue estimate may miss that for droplets of many
    widths, since the mesh's irregularity stiffens their interfaces by more than their curvature
    softens them. All ranks call it.
    """
    elements, comm = remesher.elements, remesher.nodes.comm
    own = remesher.inspection.interfaces(remesher.sample(time, elements.values()), elements.scales)
    parts, plan = comm.gather(own), remesher.nodes.plan

    def count() -> int:
        assert plan.fitted
        fronts = map(Places.joined, zip(*parts, strict=True))
        return max(count_curved(each, plan.fineness.width, plan.fitted.periods) for each in fronts)

    is_limited = any(
        each.conserved and not each.dirichlet_potentials for each in elements.system.fields
    )
    return on_root(comm, count) > is_limited


def is_unstable(remesher: Remesher, balance: Balance, time: float, horizon: float) -> bool:
    """Return whether a displacement of the interfaces would grow notably before the `horizon`."""
    elements = remesher.elements
    threshold = _HARMLESS_GROWTH / remesher.problem.kernels.highest().scaled_time(horizon)
    growth, _ = energy_growth(elements, elements.values(), time, threshold, _ITERATIONS)
    least_drive = _LEAST_DRIVE * balance.kappa * balance.curvature**2
    return growth.sigma > threshold and growth.drive > least_drive
