"""Taking a folder for results, without harm to what is in it."""

import fcntl
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import tomli_w

from tfch_fem.case.schema import Case
from tfch_fem.cli.environment import versions
from tfch_fem.errors import InputError
from tfch_fem.files import replacing, writing
from tfch_fem.output import series
from tfch_fem.output.run import CASE, CHECKPOINT, DIAGNOSTICS, FOLDER_FORMAT, SUMMARY

_RUN_FILES = (CHECKPOINT, DIAGNOSTICS, series.INDEX, SUMMARY, CASE)
_PLOTS = (
    "animation.gif",
    *(f"{n}.{s}" for n in ("snapshots", "curves") for s in ("png", "pdf", "svg")),
)
_HEADING = "# Written by tfch run, with every default filled in.\n"


def require_vacant(folder: Path, names: Iterable[str], force: bool) -> None:
    for place in (folder, *folder.parents):
        if place.exists() and not place.is_dir():
            raise InputError(f"{place} is a file: choose another folder with -o")
    if not force and any((folder / name).exists() for name in names):
        raise InputError(
            f"{folder} holds earlier results: choose another folder with -o, "
            "or add --force to replace them"
        )


def require_vacant_for_run(folder: Path, force: bool) -> None:
    if (folder / CASE).is_file() and b"[versions]" not in (folder / CASE).read_bytes():
        raise InputError(
            f"a run would overwrite your {folder / CASE}: choose another folder with -o"
        )
    require_vacant(folder, _RUN_FILES, force)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make {folder}: {error.strerror}. Choose another with -o"
        ) from None


def lock(folder: Path) -> None:
    """Until this process ends."""
    handle = os.open(folder, os.O_RDONLY)
    with suppress(OSError):  # some cluster file systems have no locks
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing to {folder}: stop it, or wait") from None


def clear(folder: Path) -> None:
    """Delete only what runs and plots write. `Series` deletes the old snapshots."""
    with writing(folder):
        for name in _RUN_FILES + (_PLOTS if (folder / DIAGNOSTICS).exists() else ()):
            (folder / name).unlink(missing_ok=True)


def write_case(folder: Path, case: Case) -> None:
    packages = ["numpy", "scipy"] + ["firedrake", "petsc4py"] * (case.space.method == "fem")
    tables = case.tables() | {"versions": {"format": FOLDER_FORMAT, **versions(*packages)}}
    with replacing(folder / CASE) as draft:
        draft.write_text(_HEADING + tomli_w.dumps(tables), encoding="utf-8")
