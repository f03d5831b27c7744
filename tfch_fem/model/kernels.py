"""The memory kernel K of a time derivative ∫₀ᵗ K(t − s) u′(s) ds, and the time scales that it sets.

    K(t) = exp(−λt) Σ wᵢ t^(−αᵢ)/Γ(1 − αᵢ),

where a term with αᵢ = 1 is wᵢ δ(t). The derivative multiplies exp(pt) by the symbol

    S(p) = p K̂(p) = p Σ wᵢ (p + λ)^(αᵢ − 1),

so a mode with the eigenvalue σ > 0 grows at the rate p for which S(p) = σ. For the Caputo
derivative, S(p) = pᵅ. The weights of a step are in time/fractional/integrals.py.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import exp, inf, isfinite, log, pi
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.distributed_orders import gauss_rule

KERNEL_KEYS = "alpha", "orders", "tempering"
"""The arguments, and the keys of a case, that give a kernel."""
# Rates, and ratios of times, are capped at 1e100, since a power of 1/α overflows for a small α.
_MAX_LOG = log(1e100)
# The logarithms of the frequencies at which the symbol is tabulated. Its phase is smooth in them,
# and is interpolated to 1% of its change.
_LOG_FREQUENCIES = np.arange(-_MAX_LOG, _MAX_LOG, 0.25)


@dataclass(frozen=True)
class Kernel:
    """A tempered sum of power laws. Construct it by `kernel_of`, or unchecked by `Kernel.of`."""

    orders: tuple[float, ...]
    weights: tuple[float, ...]
    tempering: float = 0.0

    @staticmethod
    def of(orders: Iterable[float], weights: Iterable[float], tempering: float = 0.0) -> "Kernel":
        """Return the kernel of these terms, from the lowest order up and without the zero ones."""
        terms = sorted((float(a), float(w)) for a, w in zip(orders, weights, strict=True) if w)
        is_power_law = len(terms) == 1 and (not tempering or terms[0][0] == 1)
        orders, weights = zip(*terms, strict=True)
        return (PowerLaw if is_power_law else Kernel)(orders, weights, float(tempering))

    @property
    def has_memory(self) -> bool:
        return self.orders[0] < 1

    @property
    def arguments(self) -> dict[str, Any]:
        """The plain values from which `kernel_of` would make this kernel."""
        pairs = zip(self.orders, self.weights, strict=True)
        terms = {"orders": [{"alpha": alpha, "weight": weight} for alpha, weight in pairs]}
        given = {"alpha": self.orders[0]} if self.weights == (1.0,) else terms
        return given | ({"tempering": self.tempering} if self.tempering else {})

    @property
    def record(self) -> Any:
        """The kernel as a checkpoint keeps it: α if that says all, and otherwise `arguments`."""
        return self.orders[0] if self.arguments.keys() == {"alpha"} else self.arguments

    def symbol(self, rate: float) -> float:
        """Return the eigenvalue σ of a mode that grows at this rate."""
        return exp(self.log_symbol(log(rate))) if rate else 0.0

    def rate(self, sigma: float) -> float:
        """Return the rate at which a mode with the eigenvalue σ ≥ 0 grows."""
        return exp(min(self.log_rate(log(sigma)), _MAX_LOG)) if sigma else 0.0

    def growth_time(self, sigma: float) -> float:
        """Return the time in which a mode with the eigenvalue σ > 0 grows e-fold."""
        return exp(min(-self.log_rate(log(sigma)), _MAX_LOG))

    def symbol_like(self, other: "Kernel", sigma: float) -> float:
        """Return the eigenvalue that grows as fast under this kernel as σ does under another."""
        if other == self or not sigma:
            return sigma
        return exp(self.log_symbol(other.log_rate(log(sigma))))

    def scaled_time(self, time: float) -> float:
        """Return 1/S(1/t), which generalises tᵅ. A mode changes notably once σ times it is 1."""
        return exp(-self.log_symbol(-log(time))) if 0 < time < inf else time

    def stretch(self, time: float, factor: float) -> float:
        """Return the factor on a time that multiplies its `scaled_time` by `factor`."""
        if not factor:
            return 0.0
        start = -log(time)
        return exp(min(start - self.log_rate(self.log_symbol(start) - log(factor)), _MAX_LOG))

    def order_at(self, time: float) -> float:
        """Return the local exponent of `scaled_time`, which is the order that acts at this time."""
        log_rate = min(max(-log(time), -_MAX_LOG), _MAX_LOG) if time else _MAX_LOG
        shift = self._log_shifted(log_rate)
        shares, _ = self._shares(shift)
        mean = sum(alpha * share for alpha, share in zip(self.orders, shares, strict=True))
        return 1 - (1 - mean / sum(shares)) * exp(log_rate - shift)

    def in_units_of(self, time: float) -> "Kernel":
        """Return the kernel in this unit of time, normalised so that its `scaled_time(1)` is 1."""
        unit, pairs = self.scaled_time(time), zip(self.orders, self.weights, strict=True)
        weights = [weight * unit / time**alpha for alpha, weight in pairs]
        return Kernel.of(self.orders, weights, self.tempering * time)

    def log_symbol(self, log_rate: float) -> float:
        """Return log S(p) from log p. Unlike S and p themselves, it never overflows."""
        shift = self._log_shifted(log_rate)
        shares, log_unit = self._shares(shift)
        return log_rate - shift + log_unit + log(sum(shares))

    def log_rate(self, log_sigma: float) -> float:
        """Invert `log_symbol`."""
        if log_sigma == inf:
            return inf
        return rising_root(lambda x: self.log_symbol(x) - log_sigma, 0.0, self.orders[0])

    @cached_property
    def neutral_curve(self) -> tuple[Array, Array]:
        """The rising log |σ|, and arg σ, of the modes that oscillate and neither grow nor decay.

        These are σ = S(iω), at the same frequencies for every kernel. A lesser |arg σ| grows.
        """
        turns = 1j * np.exp(_LOG_FREQUENCIES)
        powers = (turns[:, None] + self.tempering) ** (np.array(self.orders) - 1)
        logs = np.log(turns) + np.log(powers @ np.array(self.weights))
        return np.maximum.accumulate(logs.real), logs.imag

    def _log_shifted(self, log_rate: float) -> float:
        """Return log(p + λ) from log p."""
        return float(np.logaddexp(log_rate, log(self.tempering))) if self.tempering else log_rate

    def _shares(self, log_base: float) -> tuple[list[float], float]:
        """Return the terms w baseᵅ in units of the greatest, and the logarithm of that."""
        logs = [log(w) + a * log_base for a, w in zip(self.orders, self.weights, strict=True)]
        greatest = max(logs)
        return [exp(each - greatest) for each in logs], greatest


class PowerLaw(Kernel):
    """A multiple of the Caputo kernel t^(−α)/Γ(1−α), for which everything has a closed form."""

    def scaled_time(self, time: float) -> float:
        return time ** self.orders[0] / self.weights[0]

    def stretch(self, time: float, factor: float) -> float:
        return exp(min(log(factor) / self.orders[0], _MAX_LOG)) if factor else 0.0

    def order_at(self, time: float) -> float:
        return self.orders[0]

    def in_units_of(self, time: float) -> Kernel:
        return power_law(self.orders[0])

    def log_symbol(self, log_rate: float) -> float:
        return log(self.weights[0]) + self.orders[0] * log_rate

    def log_rate(self, log_sigma: float) -> float:
        return (log_sigma - log(self.weights[0])) / self.orders[0]

    @cached_property
    def neutral_curve(self) -> tuple[Array, Array]:
        sizes = log(self.weights[0]) + self.orders[0] * _LOG_FREQUENCIES
        return sizes, np.full_like(sizes, self.orders[0] * pi / 2)


def power_law(alpha: float) -> Kernel:
    """Return the kernel of the Caputo derivative of order α."""
    return Kernel.of([alpha], [1.0])


class Kernels(tuple[Kernel, ...]):
    """The kernels of all the time derivatives in one problem."""

    @property
    def has_memory(self) -> bool:
        return any(each.has_memory for each in self)

    @property
    def are_alike(self) -> bool:
        return all(each == self[0] for each in self)

    @property
    def temperings(self) -> list[float]:
        """The distinct temperings of the kernels that have a memory, from the least up."""
        return sorted({each.tempering for each in self if each.has_memory})

    def lowest(self, time: float) -> Kernel:
        """Return the kernel whose order is the lowest at this time."""
        return min(self, key=lambda each: each.order_at(time))

    def highest(self, time: float = 0.0) -> Kernel:
        """Return the kernel whose order is the highest at this time."""
        return max(self, key=lambda each: each.order_at(time))

    def neutral_angles(self, kernel: Kernel, unit: float, sizes: Array) -> Array:
        """Return the |arg σ| above which no mode grows, at each |σ|/unit of one of the kernels."""
        angles = np.max([each.neutral_curve[1] for each in self], axis=0)
        with np.errstate(divide="ignore"):
            return np.interp(np.log(unit * sizes), kernel.neutral_curve[0], angles)

    def match(self, records: Sequence[Any]) -> bool:
        """Return whether these are the kernels of the `record`s, to rounding and in that order."""
        mine, theirs = (
            [[*each.orders, *each.weights, each.tempering] for each in kernels]
            for kernels in (self, [kernel_of(recorded_arguments(each)) for each in records])
        )
        return list(map(len, mine)) == list(map(len, theirs)) and np.allclose(
            np.concatenate(mine), np.concatenate(theirs), rtol=1e-12, atol=0
        )


def rising_root(function: Callable[[float], float], start: float, least_slope: float) -> float:
    """Return the root of a function whose slope is nowhere below `least_slope` > 0."""
    from scipy.optimize import brentq  # slow to import

    reach = 1 + 2 * abs(function(start)) / least_slope
    return float(brentq(function, start - reach, start + reach, xtol=1e-13))


def recorded_arguments(record: Any) -> dict[str, Any]:
    """Return the `arguments` of the kernel with this `record`."""
    return dict(record) if isinstance(record, Mapping) else {"alpha": record}


def described(records: Sequence[Any]) -> str:
    """Return the kernels with these `record`s as text, such as "alpha = 0.5, tempering = 20.0"."""
    tables = map(recorded_arguments, records)
    return "; ".join(", ".join(f"{key} = {value}" for key, value in t.items()) for t in tables)


def parameters_of_kernel(given: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return a kernel's orders, then their weights and then its tempering, as they were given.

    `given` has some of the `KERNEL_KEYS`. The result's keys are the parameters' names in messages.
    """
    alpha, orders, tempering = map(given.get, KERNEL_KEYS)
    if alpha is None and orders is None:
        message = f"{prefix}alpha is missing: add it, or {prefix}orders"
        raise InputError(message, code="missing-key", key=f"{prefix}alpha")
    if alpha is not None and orders is not None:
        raise InputError(f"{prefix}orders takes the place of {prefix}alpha: remove one")
    terms = {prefix: (alpha, 1.0)} if orders is None else _terms(f"{prefix}orders", orders)
    return (
        {f"{key}alpha": order for key, (order, _) in terms.items()}
        | {f"{key}weight": weight for key, (_, weight) in terms.items()}
        | {f"{prefix}tempering": 0.0 if tempering is None else tempering}
    )


def _terms(key: str, orders: Any) -> dict[str, tuple[Any, Any]]:
    """Return each term's order and weight, under the text that stands before their names."""
    if callable(orders):
        orders = [{"alpha": a, "weight": w} for a, w in zip(*gauss_rule(key, orders), strict=True)]
    if not (isinstance(orders, list | tuple) and orders):
        raise InputError(f"{key} must list one or more terms, each with an alpha and a weight")
    for place, term in enumerate(orders):
        if not (isinstance(term, Mapping) and {"alpha"} <= term.keys() <= {"alpha", "weight"}):
            raise InputError(
                f"{key}.{place} must be a table with the key alpha, and may have only weight too, "
                f"as {{alpha = 0.5, weight = 2}} does; it is {term!r:.60}"
            )
    return {
        f"{key}.{i}.": (term["alpha"], term.get("weight", 1.0)) for i, term in enumerate(orders)
    }


def unchecked_kernel(values: Sequence[float] | Array) -> Kernel:
    """Return the kernel with these values of its `parameters_of_kernel`."""
    count = len(values) // 2
    return Kernel.of(values[:count], values[count:-1], values[-1])


def checked_kernel(values: Mapping[str, float]) -> Kernel:
    """Return the kernel with these values of its `parameters_of_kernel`, or refuse one of them."""
    names, count = list(values), len(values) // 2
    for name in (name for name in names[:count] if not 0 < values[name] <= 1):
        raise InputError(f"{name} must be above 0 and at most 1, not {values[name]}", key=name)
    for name in (
        name for name in names[count:] if not (isfinite(values[name]) and values[name] >= 0)
    ):
        raise InputError(f"{name} must be 0 or a positive number, not {values[name]}", key=name)
    if not any(values[name] for name in names[count:-1]):
        raise InputError(f"{names[count]} or another weight must be above 0", key=names[count])
    return unchecked_kernel(list(values.values()))


def kernel_of(
    given: Mapping[str, Any],
    prefix: str = "",
    number: Callable[[str, Any], float] = lambda _, value: float(value),
) -> Kernel:
    """Return the kernel that some of the `KERNEL_KEYS` give. `number` reads each named value."""
    parameters = parameters_of_kernel(given, prefix)
    return checked_kernel({name: number(name, value) for name, value in parameters.items()})
