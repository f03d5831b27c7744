"""SHA-256 digests of a case's input files, by which a study detects that they have changed."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.io.case.initial import is_run, run_at
from tfch_fem.io.case.parameters import table_files
from tfch_fem.io.case.schema import Case
from tfch_fem.io.results.run import field_names
from tfch_fem.mesh.reading import read_mesh
from tfch_fem.support.text import read_bytes


def named_files(case: Case) -> dict[str, Path]:
    """Return the paths of the case's mesh, initial data and tables, by the keys that name them."""
    files = {"domain.file": getattr(case.domain, "file", None)}
    files |= {f"{key}.file": table.file for key, table in case.initials.items()}
    return {key: path for key, path in files.items() if path} | table_files(case.parameters)


class Fingerprints:
    """A cache of digests, so that each file is read once however many cases name it."""

    def __init__(self) -> None:
        self._of_file = cache(_of_file)

    def of(self, case: Case) -> dict[str, str]:
        """Return the digests by key. An unreadable file has none: the run will say why."""
        files = named_files(case).items()
        return {key: digest for key, path in files if (digest := self._of_file(key, path))}


def _of_file(key: str, path: Path) -> str | None:
    with suppress(InputError):
        return _of_mesh(path) if key == "domain.file" else _of_field(path)
    return None


def _of_mesh(path: Path) -> str:
    """Return a digest of the mesh as it is read, since its file may only point to other files."""
    mesh = read_mesh(path, surface=True)
    parts: list[Any] = [mesh.points, mesh.cells, [] if mesh.masters is None else mesh.masters]
    for marked in (mesh.boundaries, mesh.regions, mesh.boundary_names, mesh.region_names):
        parts += [part for item in sorted(marked.items()) for part in item]
    for bulges in filter(None, (mesh.curved_edges, mesh.curved_faces)):
        parts += [bulges.corners, bulges.offsets.astype(np.float32)]  # their last digits may vary
    return _digest(parts)


def _of_field(path: Path) -> str:
    if not is_run(path):
        return hashlib.sha256(read_bytes(path)).hexdigest()
    last = (run := run_at(path)).snapshot(-1)
    names = field_names(run) or list(last.values)[:1]
    return _digest([last.points, *(last.values[name] for name in names)])


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(np.asarray(part).tobytes())
    return digest.hexdigest()
