"""A run's folder, and the order in which its files are written.

A kill at any moment loses little: a step's row and snapshot are written before any checkpoint of
that step, and resuming from a checkpoint drops whatever came after it.
"""

import json
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import count
from math import nan
from pathlib import Path
from typing import Any

import tomli_w

from tfch_fem.errors import InputError
from tfch_fem.io.results import diagnostics, layout, snapshots
from tfch_fem.io.results.checkpoint import write_checkpoint
from tfch_fem.io.results.layout import CASE, CHECKPOINT, DIAGNOSTICS, FIELDS, INDEX, INPUTS, step_of
from tfch_fem.io.results.locking import claimed
from tfch_fem.io.results.manifest import Manifest
from tfch_fem.io.results.upgrades import stored_json
from tfch_fem.mesh.piece import Piece
from tfch_fem.notices import notify
from tfch_fem.parallel import Communicator, on_root, together
from tfch_fem.support.files import delete_drafts, draft_of, publish, replacing, sync, writing
from tfch_fem.time.solvers.interface import Solver
from tfch_fem.versions import versions

_HEADING = "# Written by tfch-fem, with every default filled in.\n"
_INPUTS_FORMAT = 1


def earlier_results(folder: Path) -> InputError:
    """Return the error for a folder whose earlier results would be overwritten."""
    return InputError(
        f"{folder} holds earlier results: choose another folder, or replace them with --force "
        "(in Python, force=True)",
        code="earlier-results",
    )


def read_fingerprints(folder: Path) -> dict[str, str] | None:
    """Return the digests of the input files that a run started from, if they were recorded."""
    if not (path := folder / INPUTS).exists():
        return None
    with stored_json(path, _INPUTS_FORMAT, "delete it") as noted:
        return dict(noted["sha256"])


@contextmanager
def open_run_folder(path: Path, comm: Communicator) -> Iterator["RunFolder"]:
    """Lock a run's folder, so that no other run can use it until the block ends."""
    with claimed(path, comm):
        yield RunFolder(path, comm)


class RunFolder:
    """The writer of a run's folder. Rank 0 alone keeps its manifest and its index of snapshots.

    All ranks must call each method, unless it says otherwise.
    """

    def __init__(self, path: Path, comm: Communicator) -> None:
        self.path, self._comm = path, comm
        self._index: list[snapshots.Entry] = []
        self._blank: diagnostics.Row = {}
        """A resumed table's columns in their order, with nan for any that a row lacks."""
        self._manifest: Manifest
        on_root(comm, self._read_manifest)

    def check_for_new_run(self, force: bool) -> bool:
        """Refuse a folder that a new run may not use, and return whether it holds a run."""
        return on_root(self._comm, lambda: self._check_for_new_run(force))

    def has_checkpoint(self) -> bool:
        return on_root(self._comm, lambda: self._manifest.owns(CHECKPOINT))

    def never_stepped(self) -> bool:
        """Return whether the run died before its first step, so that a restart loses nothing."""

        def check() -> bool:
            manifest, table = self._manifest, self.path / DIAGNOSTICS
            stepped = any(step_of(name) for name in manifest.names) or (
                table.exists() and diagnostics.row_count(table) > 1
            )
            return manifest.owns(CASE) and not (stepped or (self.path / CHECKPOINT).exists())

        return on_root(self._comm, check)

    def start(
        self,
        tables: dict[str, Any],
        row: diagnostics.Row,
        force: bool,
        fingerprints: dict[str, str],
    ) -> None:
        """Delete any earlier run's files. Write the case, its fingerprints and the first row."""

        def clear() -> None:
            self._check_for_new_run(force)  # again, for file systems without locks
            self._manifest.delete(lambda _: True)
            self._index = []
            if fingerprints:
                noted = json.dumps({"format": _INPUTS_FORMAT, "sha256": fingerprints})
                self._write_once(INPUTS, lambda draft: draft.write_text(noted))
            self._prepare(tables, row)
            diagnostics.append_row(self.path / DIAGNOSTICS, row)

        on_root(self._comm, clear)

    def rewind(
        self,
        row: diagnostics.Row,
        tables: dict[str, Any],
        own: Collection[str],
        redefined: Collection[str],
    ) -> float:
        """Drop all that came after the checkpoint, whose diagnostics are `row`, and write the case.

        The user's `own` columns may be new or `redefined`. Returns the checkpoint's wall time.
        """

        def is_later(name: str) -> bool:
            return (step_of(name) or 0) > row["step"]

        def drop() -> float:
            listed = snapshots.read_index(self.path) if (self.path / INDEX).exists() else []
            names = diagnostics.fit_columns(self.path / DIAGNOSTICS, row, own, redefined)
            self._blank = dict.fromkeys(names, nan)
            elapsed = diagnostics.keep_until(self.path / DIAGNOSTICS, self._blank | row)
            self._index = [entry for entry in listed if not is_later(entry[1])]
            self._prepare(tables, self._blank)
            self._manifest.delete(is_later)
            return elapsed

        return on_root(self._comm, drop)

    def append_row(self, row: diagnostics.Row) -> None:
        row = self._blank | row
        on_root(self._comm, lambda: diagnostics.append_row(self.path / DIAGNOSTICS, row))

    def write_snapshot(self, step: int, time: float, piece: Piece) -> None:
        comm = self._comm
        endings = [".vtu"] if comm.size == 1 else [f"_{rank}.vtu" for rank in range(comm.size)]
        listed = ".vtu" if comm.size == 1 else ".pvtu"
        stem = on_root(comm, lambda: self._free(layout.snapshot_stem(step), [listed, *endings]))
        path, size = self.path / (stem + endings[comm.rank]), None
        with together(comm), writing(path):
            if len(piece.cells):
                snapshots.write_piece(draft_of(path), piece)
                size = draft_of(path).stat().st_size
        sizes = zip(endings, comm.allgather(size), strict=True)
        written = {stem + ending: size for ending, size in sizes if size}
        on_root(comm, lambda: self._manifest.add(written.items()))
        with together(comm), writing(path):
            if size:
                publish(draft_of(path), path)

        def list_it() -> None:
            if comm.size > 1:
                self._write_once(stem + listed, lambda d: snapshots.write_list(d, written, piece))
            self._index.append((time, stem + listed))
            snapshots.write_index(self.path, self._index)

        on_root(comm, list_it)

    def write_checkpoint(self, solver: Solver, tables: dict[str, Any]) -> None:
        with together(self._comm), writing(self.path / DIAGNOSTICS):
            if self._comm.rank == 0:
                sync(self.path / DIAGNOSTICS)
        write_checkpoint(solver, self.path / CHECKPOINT, tables)

    def write_summary(self, draw: Callable[[Path], None]) -> Path:
        """Have `draw` write the summary picture, and return its path. Only rank 0 calls this."""
        summary = Path(layout.SUMMARY)
        name = self._free(summary.stem, [summary.suffix]) + summary.suffix
        self._write_once(name, draw)
        return self.path / name

    def _read_manifest(self) -> None:
        self._manifest = Manifest(self.path)

    def _check_for_new_run(self, force: bool) -> bool:
        self._read_manifest()
        for name in filter(self._manifest.is_foreign, layout.CHANGING_FILES):
            raise InputError(
                f"a run would overwrite your {self.path / name}: move it, or choose another folder"
            )
        if (self.path / FIELDS).exists() and not (self.path / FIELDS).is_dir():
            raise InputError(f"{self.path / FIELDS} is a file: move it, or choose another folder")
        occupied = any(map(self._manifest.owns, self._manifest.names))
        if occupied and not force:
            raise earlier_results(self.path)
        return occupied

    def _prepare(self, tables: dict[str, Any], row: diagnostics.Row) -> None:
        self._manifest.add((name, None) for name in layout.CHANGING_FILES)
        of_the_method = ["firedrake", "petsc4py"] if tables["space"]["method"] == "fem" else []
        written_by = {"format": layout.FOLDER_FORMAT, **versions("numpy", "scipy", *of_the_method)}
        if extra := diagnostics.extra_names(row):
            written_by["columns"] = extra
        with replacing(self.path / CASE) as draft:
            draft.write_text(_HEADING + tomli_w.dumps(tables | {"versions": written_by}), "utf-8")
        with writing(self.path / FIELDS):
            (self.path / FIELDS).mkdir(exist_ok=True)
            for folder in (self.path, self.path / FIELDS):
                delete_drafts(folder)
        snapshots.write_index(self.path, self._index)

    def _free(self, stem: str, endings: list[str]) -> str:
        """Return `stem`, with a number added if one of the user's files is in the way."""
        candidates = (f"{stem}-{number}" if number else stem for number in count())
        foreign = self._manifest.is_foreign
        free = next(name for name in candidates if not any(foreign(name + e) for e in endings))
        for ending in endings:
            if foreign(stem + ending):
                notify(
                    self._comm,
                    "foreign-file",
                    f"{self.path / (stem + ending)} is not this run's file, and is left as it is. "
                    f"The run's own is {free + ending}",
                )
        return free

    def _write_once(self, name: str, write: Callable[[Path], object]) -> None:
        with replacing(self.path / name) as draft:
            write(draft)
            self._manifest.add([(name, draft.stat().st_size)])
