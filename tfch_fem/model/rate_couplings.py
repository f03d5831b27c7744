"""The couplings by which one field's equation uses another's rate, as latent heat does.

A rate is a field's own Caputo derivative. With supplies sᵢ, the equations' time derivatives are

    Σⱼ Nᵢⱼ rate(uⱼ),   where Nᵢⱼ = δᵢⱼ − ∂sᵢ/∂rate(uⱼ).

If no field's rate leads back to that field, N is triangular and always regular. In a cycle, an
eigenvalue of N may be zero, so that the rates are not determined, or negative, so that diffusion
runs backwards.
"""

from collections.abc import Sequence

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.terms.driving import DrivingTerm

# N has a unit diagonal, so this is relative. It is the rounding error of a double eigenvalue.
_LEAST_EIGENVALUE = 1e-7


def require_usable_rates(names: Sequence[str], terms: Sequence[DrivingTerm]) -> None:
    """Refuse a term that uses its own field's rate, and a flux that closes a cycle of rates."""
    for term in terms:
        if max(term.rated_fields, default=0) >= len(names):
            raise InputError(f"{term.name} uses the rate of a field in equilibrium, which has none")
        if term.field in term.rated_fields:
            raise InputError(
                f"{term.name} uses rate({names[term.field]}), which is the left side of that "
                "field's own equation: solve the equation for it, and put its factor into the "
                "mobility and the other terms"
            )
    for term in (term for term in in_cycles(len(names), terms) if not term.changes_mass):
        raise InputError(
            f"{term.name} uses a rate that itself depends on rate({names[term.field]}). Through a "
            "flux, such a cycle makes the equations singular for short waves: take one rate out"
        )


def in_cycles(count: int, terms: Sequence[DrivingTerm]) -> list[DrivingTerm]:
    """Return the terms that use a rate which depends, through others, on their own field's."""
    depends = np.eye(count, dtype=bool)
    for term in terms:
        depends[term.field, list(term.rated_fields)] = True
    depends = np.linalg.matrix_power(depends, count)
    return [term for term in terms if depends[list(term.rated_fields), term.field].any()]


def is_singular(slopes: Array) -> bool:
    """Return whether any N has an eigenvalue that is not in the right half-plane.

    `slopes` has ∂sᵢ/∂rate(uⱼ), indexed [point, i, j].
    """
    eigenvalues = np.linalg.eigvals(np.eye(slopes.shape[1]) - np.nan_to_num(slopes))
    return bool(np.any(eigenvalues.real < _LEAST_EIGENVALUE))


def singular_cycle(terms: Sequence[DrivingTerm]) -> str:
    """Return the message for a cycle of rates that makes the equations singular."""
    return (
        f"{' and '.join(term.name for term in terms)} use each other's rates so strongly that the "
        "equations are singular, or run backwards in time: keep the product of the rates' factors "
        "around the cycle below 1"
    )
