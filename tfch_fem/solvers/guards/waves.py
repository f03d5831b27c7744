"""A wave that the flow carries, and that a formula of high order would feed."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from tfch_fem.solvers.attempts import Attempt
from tfch_fem.solvers.discretisation import Discretisation
from tfch_fem.solvers.guards.guard import Guard
from tfch_fem.solvers.integrator import Integrator


class WaveGuard(Guard):
    def __init__(self, space: Discretisation) -> None:
        self._space = space

    def before_solve(self, integrator: Integrator, attempt: Attempt) -> Attempt:
        if self._space.model.velocity and attempt.form is None:
            attempt.scheme.keep_stable(self._space.model.alpha, partial(self._rates, attempt))
        return attempt

    def _rates(self, attempt: Attempt) -> NDArray:
        """λ dtᵅ for waves of all lengths and speeds, where F″ = 0 leaves them the least damping."""
        waves, model = self._space.rates.waves(attempt.end_time), self._space.model
        k = np.geomspace(np.pi / self._space.integrals.extent, waves.wavenumber, 48)
        speeds = waves.speed * np.geomspace(1, 1e-4, 40)[:, None]
        rates = 1j * speeds * k - waves.mobility * model.epsilon**2 * k**4
        return rates * attempt.dt**model.alpha
