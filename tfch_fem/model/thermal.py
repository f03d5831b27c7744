"""`Thermal`, the temperature of a model, and the checks that the model can have thermal noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import TYPE_CHECKING, Any

from tfch_fem.errors import InputError
from tfch_fem.support.scalars import Fixed

if TYPE_CHECKING:
    from tfch_fem.model.system import FieldEquation


@dataclass(frozen=True)
class Thermal:
    """The noise that the fluctuation–dissipation relation gives each field that has a mobility.

    Args:
        energy: kT, in the units of the free energy, so per thickness in 2D. With 0 there is no
            noise.
        seed: each seed gives other noise, which on the same steps is the same on any ranks.
    """

    energy: float
    seed: int = 0

    def __post_init__(self) -> None:
        fixed = Fixed()
        energy, seed = float(fixed.take("thermal.energy", self.energy)), self.seed
        if not (isfinite(energy) and energy >= 0):
            raise InputError(f"thermal.energy must be 0 or a positive number, not {energy}")
        if isinstance(seed, bool) or not (hasattr(seed, "__index__") and 0 <= seed < 2**63):
            raise InputError(f"thermal.seed must be a whole number from 0 up, not {seed!r:.60}")
        vars(self).update(energy=energy, seed=int(seed), _fixed=fixed)

    def require_unchanged(self) -> None:
        vars(self)["_fixed"].require_unchanged()


def if_noisy(given: Any) -> Thermal | None:
    """Check a model's argument `thermal`, and return it unless it gives no noise."""
    if not isinstance(given, Thermal | None):
        raise InputError(f"thermal must be such as Thermal(energy=1e-5), not {given!r:.60}")
    return given if given and given.energy else None


def refusal(feature: str, reason: str) -> InputError:
    """Return the error for a feature with which the noise would not give the right temperature."""
    return InputError(f"thermal noise cannot go with {feature}: {reason}")


def require_reciprocity(
    fields: "Sequence[FieldEquation]", mobility: Mapping[tuple[int, int], Any]
) -> None:
    """Refuse a friction that is not symmetric between two times or two fields.

    No noise has the covariance that the fluctuation–dissipation relation would then ask for.
    """
    for (i, j), entry in mobility.items():
        key = f"{fields[i].prefix}mobility"
        if "t" in getattr(entry, "uses", ()):
            raise refusal(f"a {key} that depends on t", "give one that is constant in time")
        if fields[i].kernel != fields[j].kernel:
            raise refusal(
                f"a mobility that couples {fields[i].name} and {fields[j].name}, whose kernels "
                "differ",
                "give them one kernel, or leave the coupling out",
            )
    if not any(each.has_mobility for each in fields):
        raise refusal("mobilities that are all 0", "it would move no field, so leave it out")
