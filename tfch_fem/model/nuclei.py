"""`Nuclei`, the description of seeds that are put into a field at random places and times."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from math import isfinite
from typing import Any

from tfch_fem.errors import InputError, require_positive
from tfch_fem.support.scalars import number
from tfch_fem.support.text import nearest

MAX_NUCLEI = 100_000
"""The most seeds of one field. Those still to come are listed in every checkpoint."""


@dataclass(frozen=True)
class Nuclei:
    """Round seeds that are put into a field at random places, uniformly over the domain.

    A seed moves the field the fraction ½(1 − tanh(2(r − radius)/width)) of the way to `value`, at
    the distance r from its centre. It does not enter the memory. In a conserved field its mass is
    drawn from the whole matrix.

    Args:
        count: the number of seeds.
        radius: the radius of each.
        value: the field's value inside a seed.
        between: two times, between which the seeds appear at uniformly random times. By default
            all appear at the start.
        seed: each whole number gives other places and times.
        width: the width of a seed's edge. By default it is that of the field's interfaces.
    """

    count: int
    radius: float
    value: float
    between: tuple[float, float] = (0.0, 0.0)
    seed: int = 0
    width: float | None = None


def nuclei_of(
    given: Any, key: str, as_number: Callable[[str, Any], float] = number
) -> Nuclei | None:
    """Return checked `Nuclei` from such an object or a dict of its arguments, or None from None."""
    if given is None:
        return None
    if not isinstance(given, Nuclei | Mapping):
        raise InputError(f"{key} must be such as Nuclei(count=10, radius=0.05, value=1)")
    table = vars(given) if isinstance(given, Nuclei) else given
    known = [each.name for each in fields(Nuclei)]
    for name in (name for name in table if name not in known):
        raise InputError(f"{key} has no key '{name}'. {nearest(str(name), known)}")
    for name in (name for name in ("count", "radius", "value") if name not in table):
        raise InputError(f"{key}.{name} is missing: add it")
    raw = Nuclei(**table)
    count, seed = number(f"{key}.count", raw.count), number(f"{key}.seed", raw.seed)
    if not (0 <= count <= MAX_NUCLEI and count == int(count)):
        raise InputError(
            f"{key}.count must be a whole number from 0 to {MAX_NUCLEI:,}, not {count}"
        )
    if not (0 <= seed < 2**63 and seed == int(seed)):
        raise InputError(f"{key}.seed must be a whole number of at least 0, not {seed}")
    radius, value = as_number(f"{key}.radius", raw.radius), as_number(f"{key}.value", raw.value)
    width = None if raw.width is None else float(as_number(f"{key}.width", raw.width))
    require_positive(**{f"{key}.radius": radius, f"{key}.width": 1.0 if width is None else width})
    if not isfinite(value):
        raise InputError(f"{key}.value must be finite, not {value}")
    span: Any = raw.between
    is_pair = hasattr(span, "__len__") and not isinstance(span, str) and len(span) == 2
    times = [float(as_number(f"{key}.between", time)) for time in span] if is_pair else []
    if not (times and 0 <= times[0] <= times[1] and isfinite(times[1])):
        raise InputError(f"{key}.between must be two times from 0 on, the earlier first")
    return Nuclei(int(count), float(radius), float(value), (times[0], times[1]), int(seed), width)
