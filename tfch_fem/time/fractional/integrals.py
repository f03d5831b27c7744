"""The integrals of a memory kernel over steps, which are the weights of a discrete derivative.

Any kernel is integrated as a sum of exponentials. Each term then has an elementary integral, and a
tempering only shifts its rate, so nothing cancels at any λ dt. The cost does not depend on the
number of orders. A single power law has closed forms, which are exact to rounding.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.model.kernels import Kernel, PowerLaw
from tfch_fem.time.fractional import profiles, weights
from tfch_fem.time.fractional.exponentials import FASTEST_RATE, Window, mean_decay, short_sum


class KernelIntegrals:
    """The weights of the increments uᵏ − uᵏ⁻¹ in ∫ K(t − r) u′(r) dr, for any kernel K."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel

    def leading_weight(self, dt: float) -> float:
        """Return the weight of a linear step's increment in the derivative's mean over it."""
        moments = _own_moments(self._kernel, dt)
        return float(moments[0] - moments[1])

    def l1plus_weights(self, steps: Sequence[float]) -> Array:
        """Return the weights of all the steps' increments in the mean over the last of them."""
        earlier, dt = np.array(steps[:-1]), steps[-1]
        shortest = min(steps[-2:]) / FASTEST_RATE  # the last two steps meet at the singularity
        rates, factors, _ = _terms(self._kernel, shortest, sum(steps), is_singular=True)
        column = rates[:, None]
        decays = np.exp(-column * weights.time_since(earlier)) * mean_decay(column, earlier)
        return np.append(factors * mean_decay(rates, dt) @ decays, self.leading_weight(dt))

    def own_weights(self, dt: float, profile: Array) -> Array:
        """Return the weights of δⁿ, δⁿ⁻¹, … in the contribution of step n to its end's value."""
        return _own_moments(self._kernel, dt)[: len(profile)] @ profile

    def moments(self, lengths: Array, ages: Array) -> Array:
        """Return ∫₀¹ K(age + length σ) σᵐ dσ for each step and m. The last step is the youngest."""
        rates, factors, _ = _terms(self._kernel, ages[-1], ages[0] + lengths[0], is_singular=False)
        decayed = factors * np.exp(-ages[:, None] * rates)
        return (decayed[:, None] @ profiles.decay_moments(lengths[:, None] * rates))[:, 0]


class PowerLawIntegrals(KernelIntegrals):
    """A step's weights in closed form, for the kernel w t^(−α)/Γ(1−α)."""

    def __init__(self, kernel: PowerLaw) -> None:
        (self._alpha,), (self._factor,) = kernel.orders, kernel.weights

    def leading_weight(self, dt: float) -> float:
        return self._factor * weights.leading_weight(self._alpha, dt)

    def l1plus_weights(self, steps: Sequence[float]) -> Array:
        return self._factor * weights.l1plus_weights(self._alpha, steps)

    def own_weights(self, dt: float, profile: Array) -> Array:
        return self._factor * profiles.own_weights(self._alpha, dt, profile)

    def moments(self, lengths: Array, ages: Array) -> Array:
        return self._factor * profiles.kernel_moments(self._alpha, lengths, ages)


def integrals_of(kernel: Kernel) -> KernelIntegrals:
    return PowerLawIntegrals(kernel) if isinstance(kernel, PowerLaw) else KernelIntegrals(kernel)


def _terms(
    kernel: Kernel, shortest: float, longest: float, is_singular: bool
) -> tuple[Array, Array, float]:
    """Return the `short_sum` for these times. Near t = 0, the rates must pass the tempering too."""
    if is_singular and kernel.tempering:
        shortest = min(shortest, 1 / FASTEST_RATE / abs(kernel.tempering))
    return short_sum(kernel, Window.covering(shortest, longest).widened())


@lru_cache(maxsize=8)
def _own_moments(kernel: Kernel, dt: float) -> Array:
    """Return ∫₀¹ K(dt σ) σᵐ dσ for each m. Each step asks for them several times."""
    rates, factors, impulse = _terms(kernel, dt / FASTEST_RATE, dt, is_singular=True)
    moments = factors @ profiles.decay_moments(rates * dt)
    moments[0] += impulse / dt
    return moments
