"""Calls from PETSc into Python, and PETSc's errors on the way back."""

import re
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc

from tfch_fem.errors import InputError

# PETSC_ERR_SUP, _ARG_WRONG, _ARG_OUTOFRANGE, _ARG_UNKNOWN_TYPE and _MISSING_FACTOR, and _USER_INPUT
_OPTION_ERRORS = (56, 62, 63, 86, 92, 95)


def weakly(method: Callable[..., Any]) -> Callable[..., Any]:
    """A callback that does not keep its object alive. Python cannot see cycles through PETSc."""
    owner, name = weakref.proxy(method.__self__), method.__name__  # type: ignore[attr-defined]
    return lambda *arguments: getattr(owner, name)(*arguments)


@contextmanager
def explaining_options() -> Iterator[None]:
    """PETSc's refusal of a solver or one of its options is bad input."""
    try:
        yield
    except PETSc.Error as error:
        if error.ierr not in _OPTION_ERRORS:
            raise
        lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).split("\n")[1:]]
        reasons = [line for line in lines if not re.search(r"\(\) at \S+:\d+$|https?://", line)]
        raise InputError(
            f"PETSc refuses the solver's set-up: {'. '.join(reasons).rstrip('.')}. "
            "Check the options after --, or solver_parameters"
        ) from None
