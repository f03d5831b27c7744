"""The scheme that a solver's arguments ask for."""

from numbers import Integral
from typing import Literal, get_args

from tfch_fem.errors import InputError
from tfch_fem.fractional.profiles import MAX_DEGREE
from tfch_fem.schemes.bdf import BDF
from tfch_fem.schemes.l1plus import Extrapolation, L1Plus
from tfch_fem.schemes.scheme import Scheme

SchemeName = Literal["l1plus", "bdf"]


def make_scheme(
    size: int, name: SchemeName, max_order: int | None, extrapolation: Extrapolation = "variable"
) -> Scheme:
    if name not in get_args(SchemeName):
        raise InputError(f"scheme must be 'l1plus' or 'bdf', not {name!r}")
    if extrapolation not in get_args(Extrapolation):
        raise InputError(f"extrapolation must be 'variable' or 'fixed', not {extrapolation!r}")
    if name == "l1plus":
        if max_order is not None:
            raise InputError('max_order goes with scheme = "bdf": remove or change one')
        return L1Plus(size, extrapolation)
    if extrapolation == "fixed":
        raise InputError(
            'extrapolation = "fixed" goes with scheme = "l1plus": remove or change one'
        )
    max_order = MAX_DEGREE if max_order is None else max_order
    if not (isinstance(max_order, Integral) and 1 <= max_order <= MAX_DEGREE):
        raise InputError(f"max_order must be a whole number from 1 to 5, not {max_order!r}")
    return BDF(size, int(max_order))
