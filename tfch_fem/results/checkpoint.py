"""A solver's whole state in one HDF5 file.

The root attribute "tfch_format" is the format's version, and the dataset "tfch/metadata" is
JSON. The solver's storage holds the nodal arrays, in a layout of its own.
"""

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame, require_readable_format
from tfch_fem.files import draft_of, publish, writing
from tfch_fem.hdf5 import open_hdf5
from tfch_fem.parallel import Communicator, on_root
from tfch_fem.solvers.integrator import TimeIntegrator

FORMAT = 2
Metadata = dict[str, Any]
T = TypeVar("T")
_DAMAGED = "it is cut short or damaged: restore it from a copy, or start the run again"


def write_checkpoint(solver: TimeIntegrator, path: Path, case: dict[str, Any] | None) -> None:
    """Collective. An older file survives any failure."""
    comm, draft = solver.comm, draft_of(path)
    numbers, arrays = solver.state()
    metadata = {
        "state": numbers,
        **solver.equation_record(),
        "energy": solver.energy(),
        "norms": _total_norms(comm, list(map(_squared_norm, arrays))),
        "case": case,
    }
    size = sum(comm.allgather(solver.storage.stored_bytes(len(arrays))))
    on_root(comm, lambda: _reserve(draft, path, size + len(json.dumps(metadata)) + 20_000))
    with writing(path):
        metadata |= solver.storage.store(draft, arrays)

    def finish() -> None:
        with writing(path):
            with open_hdf5(draft, "a") as file:
                file.attrs["tfch_format"] = FORMAT
                file["tfch/metadata"] = json.dumps(metadata)
            publish(draft, path)

    on_root(comm, finish)


def read_metadata(path: Path) -> Metadata:
    with blame(path):
        try:
            path.open("rb").close()
        except FileNotFoundError:
            raise InputError("there is no such checkpoint: check the path, or restore it") from None
        except OSError as error:
            raise InputError(f"cannot read it: {error.strerror}. Check the path") from None
        if path.stat().st_size > 8 and not h5py.is_hdf5(path):
            raise InputError("it does not start as an HDF5 file does: check the path")
        try:
            with open_hdf5(path) as file:
                if "tfch_format" not in file.attrs:
                    raise InputError("it is an HDF5 file, but not a checkpoint of tfch-fem")
                require_readable_format(int(file.attrs["tfch_format"]), FORMAT)
                return json.loads(file["tfch/metadata"][()])
        except (OSError, KeyError, RuntimeError, json.JSONDecodeError, UnicodeDecodeError) as error:
            raise _unreadable(path, error) from None


def explained(path: Path, arrays: Iterator[T]) -> Iterator[T]:
    """The `arrays` that are being read from `path`, with the reason if that fails."""
    try:
        yield from arrays
    except InputError:
        raise
    except (OSError, LookupError, RuntimeError, ValueError) as error:
        raise _unreadable(path, error) from None


def checked(comm: Communicator, metadata: Metadata, arrays: Iterator[Array]) -> Iterator[Array]:
    """The `arrays`, which are compared with their checksums once the last has passed."""
    squares = []
    for array in arrays:
        squares.append(_squared_norm(array))
        yield array
    saved = metadata["norms"]
    if len(squares) != len(saved) or not np.allclose(_total_norms(comm, squares), saved, 1e-10, 0):
        raise InputError(_DAMAGED)


def _unreadable(path: Path, error: Exception) -> InputError:
    """A file is damaged only if HDF5 itself cannot read all of it."""
    reason = " ".join(str(error).split()) or type(error).__name__

    def read(_: str, item: h5py.HLObject) -> None:
        dict(item.attrs)
        if isinstance(item, h5py.Dataset):
            item[()]

    try:
        with open_hdf5(path) as file:
            file.visititems(read)
            json.loads(file["tfch/metadata"][()])
    except (OSError, KeyError, RuntimeError, ValueError) as failure:
        if "already open" not in str(failure) and "locking" not in str(failure):
            return InputError(_DAMAGED)
        return InputError("this process has it open in another way: close it first")
    return InputError(f"HDF5 can read all of it, but loading it failed: {reason}")


def _reserve(draft: Path, path: Path, size: int) -> None:
    """Find out now that the disk is full: HDF5 does not recover from it, least of all under MPI."""
    with writing(path):
        try:
            with draft.open("wb") as file:
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
        finally:
            draft.unlink(missing_ok=True)


def _squared_norm(array: Array) -> float:
    return float(array @ array)


def _total_norms(comm: Communicator, squares: Sequence[float]) -> list[float]:
    """A checksum that does not depend on the nodes' numbering."""
    return np.sum(comm.allgather(squares), axis=0).tolist()
