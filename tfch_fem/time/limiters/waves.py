"""Limits the order of BDF, so that it does not amplify a wave that advection carries.

Orders above 2 are not A-stable. A wave of wavenumber k and speed U has the eigenvalue λ = iUk −
Mκk⁴, or iUk − Mκk² if the field is not conserved, and a flux −D∇u adds −Dk². The scheme is given
λ dtᵅ for all waves that the mesh holds, and keeps to the orders that damp them.
"""

from functools import lru_cache
from math import log2

import numpy as np
from numpy.typing import NDArray

from tfch_fem.model.kernels import Kernel
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.attempts import Attempt
from tfch_fem.time.integration.parts import Limiter

# The kernel's shape on a step is taken at the nearest of so many step sizes an octave, so that its
# stability regions are seldom computed anew. They change by far less than their margin in between.
_SHAPES_PER_OCTAVE = 2


class WaveLimiter(Limiter[FieldProblem]):
    """A limiter that keeps the scheme to orders which are stable for the advected fields."""

    def constrained(self, attempt: Attempt) -> Attempt:
        carried = [i for i, field in enumerate(self.problem.system.fields) if field.is_carried]
        if carried and attempt.form is None:
            attempt.scheme.keep_stable(self._modes(index, attempt) for index in carried)
        return attempt

    def _modes(self, index: int, attempt: Attempt) -> tuple[Kernel, NDArray]:
        """Return the kernel on the step, and λ dtᵅ for all waves. F″ = 0 damps them least."""
        discretisation, system = self.problem.discretisation, self.problem.system
        field, waves = system.fields[index], discretisation.rates.waves(index, attempt.end_time)
        k = np.geomspace(np.pi / discretisation.integrals.extent, waves.wavenumber, 48)
        speeds = waves.speed * np.geomspace(1, 1e-4, 40)[:, None]
        least_kappa = np.linalg.eigvalsh(np.atleast_2d(system.stiffness[index, index]))[0]
        damping = waves.mobility * least_kappa * k ** (4 if field.conserved else 2)
        damping = damping + discretisation.rates.diffusivity(index) * k**2
        shape = _shape(field.kernel, round(_SHAPES_PER_OCTAVE * log2(attempt.dt)))
        return shape, (1j * speeds * k - damping) * field.kernel.scaled_time(attempt.dt)


@lru_cache(maxsize=32)
def _shape(kernel: Kernel, level: int) -> Kernel:
    return kernel.in_units_of(2 ** (level / _SHAPES_PER_OCTAVE))
