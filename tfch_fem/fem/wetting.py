"""The energy density of a boundary with a contact angle."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from ufl.core.expr import Expr

_ROUNDING = 1e-12  # of u; a shorter stretch beyond a phase is not told from none


@dataclass(frozen=True)
class Wetting:
    """σ cos θ (u³ − 3u)/4, where u is the field scaled to ±1 in the two phases, and clipped there.

    The cubic alone has no lower bound, and would outweigh the bulk in a gap narrower than an
    interface. It is flat at ±1, so the clipped density still has a continuous derivative.
    """

    strength: Expr
    """σ cos θ."""
    wells: tuple[float, float]

    def __call__(self, fields: Sequence[Any]) -> Expr:
        u = _clipped(self._scaled(fields[0]))
        return self.strength * u * (u * u - 3) / 4

    def secant(self, new: Expr, old: Expr) -> Expr:
        """The exact difference quotient, which the energy bound of L1+ needs."""
        a, b = self._scaled(new), self._scaled(old)
        p, q = _clipped(a), _clipped(b)
        is_clipped = abs(a - b) > abs(p - q) + _ROUNDING
        share = fd.conditional(is_clipped, p - q, 1.0) / fd.conditional(is_clipped, a - b, 1.0)
        slope = (p * p + p * q + q * q - 3) / (2 * (self.wells[1] - self.wells[0]))
        return self.strength * share * slope

    def _scaled(self, phi: Expr) -> Expr:
        return (2 * phi - sum(self.wells)) / (self.wells[1] - self.wells[0])


def _clipped(u: Expr) -> Expr:
    return fd.min_value(fd.max_value(u, -1.0), 1.0)
