"""A folder that one run at a time may write to."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tfch_fem.errors import InputError
from tfch_fem.parallel import Communicator, on_root


@contextmanager
def claimed(folder: Path, comm: Communicator) -> Iterator[None]:
    """Make and lock `folder`. If it is new, and stays empty, it goes again. Collective."""
    with ExitStack() as release:
        on_root(comm, lambda: _claim(folder, release))
        yield


def make_folder(folder: Path) -> list[Path]:
    """Returns the folders that are new, from the outermost."""
    try:
        places = [*reversed(folder.parents), folder]
        for place in places:
            if place.exists() and not place.is_dir():
                raise InputError(f"{place} is a file: choose another folder")
        new = [place for place in places if not place.exists()]
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {folder}: {error.strerror}. Choose another") from None
    return new


def _claim(folder: Path, release: ExitStack) -> None:
    new = make_folder(folder)
    busy = InputError(f"another run is writing to {folder}: stop it, or wait")
    try:
        handle = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"cannot open {folder}: {error.strerror}. Choose another") from None
    release.callback(os.close, handle)
    with suppress(OSError):  # some cluster file systems have no locks
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise busy from None
        if not (folder.is_dir() and os.path.samestat(os.fstat(handle), folder.stat())):
            raise busy  # the run that held it has just removed it
    release.callback(_remove_if_empty, new)


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in reversed(folders):
            folder.rmdir()
