"""An a priori bound on the fastest growth of one field whose Laplacian is in the energy.

If F″ ≥ c, and κ is the least second derivative by the gradient, a wave of wavenumber k has the
eigenvalue σ ≤ −M(c + κk² + βk⁴), times k² if the field is conserved. For a negative κ, that is
greatest at a finite k.
"""

from math import sqrt

from tfch_fem.arrays import Array
from tfch_fem.model.mixed_laplacians import LaplacianField
from tfch_fem.model.terms.derivatives import DerivativeEnergy
from tfch_fem.model.terms.laplacians import QuadraticLaplacianEnergy, fourth_orders
from tfch_fem.time.fields.discretisation import Discretisation


def wave_growth_bounds(discretisation: Discretisation, u: Array) -> list[float] | None:
    """Return the bound as `growth_bounds` does, or None if the model is of another form."""
    system = discretisation.system
    is_uniform = all(
        isinstance(term, QuadraticLaplacianEnergy | DerivativeEnergy) and not term.varies
        for term in system.other_energies
    )
    is_alone = len(u) == 1 and all(isinstance(each, LaplacianField) for each in system.auxiliaries)
    if not (is_uniform and is_alone and (order := fourth_orders(system.energies).get(0))):
        return None
    drive = max(order.spinodal - discretisation.landscape.least_curvatures(u)[0], 0.0)
    neutral = (sqrt(order.spinodal) + sqrt(drive)) / sqrt(order.beta)  # the greatest k² that grows
    mobility = discretisation.rates.greatest_mobility(0)
    return [mobility * drive * (neutral if system.fields[0].conserved else 1.0)]
