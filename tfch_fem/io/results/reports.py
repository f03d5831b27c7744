"""Writes the tables, arrays and pictures of studies and of `tfch plot`, each atomically."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray

from tfch_fem.io.data.cells import csv_line
from tfch_fem.io.results.folder import earlier_results
from tfch_fem.io.results.locking import claimed, make_folder
from tfch_fem.io.results.manifest import Manifest
from tfch_fem.parallel import Communicator, on_root
from tfch_fem.support.files import replacing


@contextmanager
def reserved(folder: Path, names: Sequence[str], force: bool, comm: Communicator) -> Iterator[None]:
    """Lock `folder` for a study that will write `names`, and refuse earlier ones unless `force`.

    Earlier files stay until the study replaces them.
    """
    with claimed(folder, comm):
        if not force:
            on_root(comm, lambda: require_absent(folder, names))
        yield


def require_absent(folder: Path, names: Sequence[str]) -> None:
    if any((folder / name).exists() for name in names):
        raise earlier_results(folder)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, "utf-8")


def write_case(path: Path, tables: dict[str, Any]) -> None:
    write_text(path, tomli_w.dumps(tables))


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    text = "".join(map(csv_line, [columns, *zip(*columns.values(), strict=True)]))
    with replacing(path) as draft:
        draft.write_bytes(text.encode(errors="backslashreplace"))  # a file's name may be any bytes


def write_array(path: Path, values: NDArray) -> None:
    with replacing(path) as draft:
        np.save(draft, values)


def write_json(path: Path, values: Mapping[str, Any], indent: int | None = 2) -> None:
    write_text(path, json.dumps(values, indent=indent) + "\n")


def write_picture(path: Path, draw: Callable[[Path], None], of_a_run: bool = False) -> None:
    """Have `draw` write a picture. One that is `of_a_run` is deleted when that run is replaced."""
    make_folder(path.parent)
    with replacing(path) as draft:
        draw(draft)
        if of_a_run:
            Manifest(path.parent).add([(path.name, draft.stat().st_size)])
