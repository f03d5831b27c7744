"""The choice of a time scheme from a solver's arguments or a case's keys."""

from numbers import Integral
from typing import Literal, get_args

from tfch_fem.errors import InputError
from tfch_fem.model.kernels import Kernels
from tfch_fem.time.fractional.profiles import MAX_DEGREE
from tfch_fem.time.schemes.bdf import BDF
from tfch_fem.time.schemes.l1plus import L1Plus
from tfch_fem.time.schemes.scheme import Extrapolation, Scheme

SchemeName = Literal["l1plus", "bdf"]


def make_scheme(
    size: int, name: SchemeName, max_order: int | None, extrapolation: Extrapolation = "variable"
) -> Scheme:
    """Return the named scheme for an unknown of `size` entries, after checking its options."""
    if name not in get_args(SchemeName):
        raise InputError(f"scheme must be 'l1plus' or 'bdf', not {name!r}")
    if extrapolation not in get_args(Extrapolation):
        raise InputError(f"extrapolation must be 'variable' or 'fixed', not {extrapolation!r}")
    require_fitting_options(name, max_order, extrapolation)
    if name == "l1plus":
        return L1Plus(size, extrapolation)
    max_order = MAX_DEGREE if max_order is None else max_order
    if not (isinstance(max_order, Integral) and 1 <= max_order <= MAX_DEGREE):
        raise InputError(f"max_order must be a whole number from 1 to 5, not {max_order!r}")
    return BDF(size, int(max_order))


def require_fitting_options(
    name: SchemeName, max_order: int | None, extrapolation: Extrapolation, table: str = ""
) -> None:
    """Raise InputError if an option belongs to the other scheme.

    `table` is put before each name in the message, such as "time." for a case file.
    """
    advice = "remove or change one"
    if name == "l1plus" and max_order is not None:
        raise InputError(f'{table}max_order goes with {table}scheme = "bdf": {advice}')
    if name == "bdf" and extrapolation == "fixed":
        raise InputError(
            f'{table}extrapolation = "fixed" goes with {table}scheme = "l1plus": {advice}'
        )


def foreign_option(name: str) -> str:
    """Return the name of the option that only the other scheme takes."""
    return "extrapolation" if name == "bdf" else "max_order"


def order_of_convergence(name: SchemeName, max_order: int | None, kernels: Kernels) -> float:
    """Return the order in dt that the scheme attains on a suitably graded grid."""
    alpha = max(kernel.orders[-1] for kernel in kernels)
    return 2 if name == "l1plus" else (max_order or MAX_DEGREE) + 1 - alpha


def backward_euler(size: int) -> Scheme:
    """Return the L1 scheme, which has the lowest order but is stable at any step size."""
    return BDF(size, max_order=1)
