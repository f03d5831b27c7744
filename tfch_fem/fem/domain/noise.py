"""`noise`, which makes a random Function for a run to start from."""

import firedrake as fd
import numpy as np

from tfch_fem.errors import InputError, blame, require_positive
from tfch_fem.fem.domain.nodes import bounding_box, node_positions
from tfch_fem.fem.domain.periodicity import periods_of
from tfch_fem.model.noise import noise_at, require_variation, smooth_noise_at
from tfch_fem.support.scalars import number


def noise(
    space: fd.FunctionSpace,
    amplitude: float = 1.0,
    seed: int = 0,
    correlation_length: float | None = None,
) -> fd.Function:
    """Return a Function of random values that depend on the seed and the position alone.

    Args:
        space: The Function is in this scalar Lagrange space.
        amplitude: The nodal values are uniformly distributed between minus and plus this.
        seed: Each seed gives another field.
        correlation_length: With this length ℓ, the values are those of one smooth field on every
            mesh, whose correlation is about exp(−r²/2ℓ²). Without it they are independent.
    """
    field, seed = fd.Function(space), number("seed", seed)
    if seed != int(seed):
        raise InputError(f"seed must be a whole number, not {seed}")
    if correlation_length is None:
        values = noise_at(node_positions(space), int(seed), space.comm)
    else:
        require_positive(
            correlation_length=(length := number("correlation_length", correlation_length))
        )
        extent = float(np.ptp(bounding_box(space.mesh()), axis=0).max())
        require_variation("correlation_length", length, extent)
        with blame("correlation_length"):
            periods = periods_of(space.mesh())
        values = smooth_noise_at(node_positions(space), int(seed), length, periods)
    field.dat.data[:] = number("amplitude", amplitude) * values
    return field
