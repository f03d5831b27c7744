"""A priori bounds on the fastest growth, which need no eigenvalue search.

If F″ ≥ −c, a wave of wavenumber k has the eigenvalue σ ≤ Mk²(c − κk²) ≤ Mc²/4κ in a conserved
field, and σ ≤ Mc in any other.
"""

from collections.abc import Mapping
from math import inf
from operator import add
from typing import cast

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.model.couplings import coupling_range, table_sum
from tfch_fem.model.system import Pair
from tfch_fem.time.fields.discretisation import Discretisation
from tfch_fem.time.fields.wave_growth import wave_growth_bounds


def growth_bounds(
    discretisation: Discretisation, u: Array, is_anywhere: bool = False
) -> list[float] | None:
    """Return for each field a σ that no mode of `u` exceeds by much, or None if there is none.

    For a model with a known interface, the bound holds for any field. For a free energy it comes
    from the most concave place in `u`, and with `is_anywhere` also from the usual curvature.
    Driving terms do not count.
    """
    system, scales, count = discretisation.system, discretisation.scales, discretisation.shape[0]
    if system.interface:
        return [system.interface.spinodal_rate * discretisation.rates.greatest_mobility(0)]
    if not is_anywhere and (of_waves := wave_growth_bounds(discretisation, u)):
        return of_waves
    others = system.other_energies
    terms = (term for term in system.energies if not term.is_auxiliary)
    tables = [term.least_stiffness() if term in others else term.stiffness() for term in terms]
    if None in tables or any(map(np.ndim, system.stiffness.values())):
        return None
    if (lowerings := discretisation.auxiliary_concavities(u)) is None:
        return None
    kappas = cast(Mapping[Pair, float], table_sum([table or {} for table in tables]))
    softening = coupling_range(kappas, count)[0]
    coupling = count if len(system.mobility) > count else 1
    concavities = discretisation.landscape.concavities(u, [scale.gap for scale in scales])
    concavities = list(map(add, concavities, lowerings))
    if is_anywhere and (any(concavities) or any(scale.has_phases for scale in scales)):
        concavities = [max(c, s.curvature) for c, s in zip(concavities, scales, strict=True)]
    bounds = []
    for i, (field, c) in enumerate(zip(system.fields, concavities, strict=True)):
        bounds.append(coupling * discretisation.rates.greatest_mobility(i) * c)
        if field.conserved and c:
            stiffness = 4 * softening * kappas[i, i]
            bounds[i] = bounds[i] * c / stiffness if stiffness > 0 else inf
    return bounds
