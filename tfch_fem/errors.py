"""The failures that a user can act on. Each message says what is wrong and what to do.

Programs tell them apart by their class, their `code` and their `key`, and never by their words.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from math import isfinite
from numbers import Integral
from typing import Self


class CodedError(Exception):
    """Base class of this package's errors. Its attributes survive pickling, and so MPI.

    Attributes:
        code: the kind of failure, which stays the same when the message is reworded. Each class
            has a default.
        key: the case's key or the argument that is at fault, if one is known.
    """

    code: str

    def __init__(self, message: str, *, code: str | None = None, key: str | None = None) -> None:
        super().__init__(message)
        self.code, self.key = code or self.code, key

    def reworded(self, message: str) -> Self:
        """Return the same error with another message."""
        error = copy(self)
        error.args = (message,)
        return error


class InputError(CodedError, ValueError):
    """A file, key or argument cannot be used. The command exits with status 2."""

    code = "bad-input"


class RunError(CodedError, RuntimeError):
    """A run cannot go on. The command exits with status 1."""

    code = "run-error"


class Interrupted(RunError):
    """A signal other than Ctrl-C asked the run to stop."""

    code = "interrupted"


class StepFailure(RunError):
    """A step's equations were not solved. The solver is as it was before the step."""

    code = "step-failure"


@contextmanager
def blame(culprit: object) -> Iterator[None]:
    """Prefix the message of any InputError in the block with the name of a file or a key."""
    try:
        yield
    except InputError as error:
        raise error.reworded(f"{culprit}: {error}") from None


def require_positive(**values: float) -> None:
    for name, value in values.items():
        if not (isfinite(value) and value > 0):
            raise InputError(f"{name} must be a positive number, not {value}")


def require_whole(least: int, **values: object) -> None:
    for name, value in values.items():
        if not (isinstance(value, Integral) and int(value) >= least):
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_readable_format(version: object, newest: int) -> None:
    """Raise InputError if a stored file's format is newer than this release can read."""
    if not isinstance(version, int) or version > newest:
        raise InputError(
            f"it is in format {version}, and this tfch-fem reads formats up to {newest}: "
            "install a newer tfch-fem",
            code="newer-format",
        )
