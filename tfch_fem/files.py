"""Files that are replaced whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tfch_fem.errors import RunError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal into a message."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise RunError(
            f"cannot write {path}: {reason}. Free some space, or check the folder's permissions"
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write, which then takes the place of `path`."""
    draft = draft_of(path)
    with writing(path):
        try:
            yield draft
            publish(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.stem}.part{path.suffix}")


def publish(draft: Path, path: Path) -> None:
    """The data reach the disk before the name does."""
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    draft.replace(path)
