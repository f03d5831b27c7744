"""A solver's whole state in one HDF5 file.

The root attribute "tfch_format" is the format's version, and the dataset "tfch/metadata" is
JSON. The nodal arrays are in "tfch/arrays", or for finite elements in Firedrake's own layout.
"""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tfch_fem.errors import InputError, blame, require_readable_format
from tfch_fem.files import draft_of, publish, writing
from tfch_fem.fractional.history import HistoryKind
from tfch_fem.fractional.weights import Array
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.potentials import DoubleWell, FloryHuggins
from tfch_fem.parallel import Communicator, on_root, world
from tfch_fem.scheme.convex_splitting import ConvexSplitting, Extrapolation
from tfch_fem.spectral.solver import SpectralSolver

FORMAT = 1
_POTENTIALS = {"double_well": DoubleWell, "flory_huggins": FloryHuggins}
_DAMAGED = "it is cut short or damaged: restore it from a copy, or start the run again"


def save_checkpoint(solver: ConvexSplitting, path: str | os.PathLike[str]) -> None:
    """Write `solver` with its mesh and history. An older file survives any failure. Collective."""
    write_checkpoint(solver, Path(path), case=None)


def write_checkpoint(solver: ConvexSplitting, path: Path, case: dict[str, Any] | None) -> None:
    comm, draft = solver.comm, draft_of(path)
    numbers, arrays = solver.state()
    metadata = {
        "state": numbers,
        "model": _model_record(solver.model),
        "alpha": solver.model.alpha,
        "energy": solver.energy(),
        "norms": _total_norms(comm, list(map(_squared_norm, arrays))),
        "case": case,
    }
    if isinstance(solver, SpectralSolver):
        grid = solver.grid
        metadata["grid"] = {"shape": grid.shape, "size": grid.size, "boundary": grid.boundary}
        on_root(comm, lambda: _reserve(draft, path, metadata, len(arrays) * arrays[0].nbytes))
    else:
        from tfch_fem.fem import storage

        phi = solver.phi
        size = sum(comm.allgather(storage.expected_bytes(phi, len(arrays))))
        on_root(comm, lambda: _reserve(draft, path, metadata, size))
        with writing(path):
            metadata["fem"] = storage.save_arrays(draft, phi, arrays)

    def finish() -> None:
        with writing(path):
            with h5py.File(draft, "a") as file:
                file.attrs["tfch_format"] = FORMAT
                file["tfch/metadata"] = json.dumps(metadata)
                if "grid" in metadata:
                    rows = file.create_dataset("tfch/arrays", (len(arrays), arrays[0].size), float)
                    for index, array in enumerate(arrays):
                        rows[index] = array
            publish(draft, path)

    on_root(comm, finish)


def load_checkpoint(
    path: str | os.PathLike[str],
    *,
    model: CahnHilliard | None = None,
    extrapolation: Extrapolation | None = None,
    history: HistoryKind | None = None,
    comm: Communicator | None = None,
    **solver_options: Any,
) -> ConvexSplitting:
    """The solver that was saved, on any number of ranks.

    Args:
        model: needed if the saved one held Python functions, which a file cannot keep.
        solver_options: passed on to the solver, such as `solver_parameters`.
    """
    path = Path(path)
    metadata = read_metadata(path)
    state = metadata["state"]
    solver_options["extrapolation"] = extrapolation or state["extrapolation"]
    solver_options["history"] = history or state["history_kind"]
    with blame(path):
        model = model or _stored_model(metadata)
        if model.alpha != metadata["alpha"]:
            raise InputError(f"its history is for alpha = {metadata['alpha']}, which cannot change")
        try:
            solver, arrays = _open_solver(path, metadata, model, comm, solver_options)
            squares = [_squared_norm(solver.state()[1][0])]
            solver.restore(state, _measured(arrays, squares))
        except InputError:
            raise
        except (OSError, KeyError, RuntimeError, ValueError):
            raise InputError(_DAMAGED) from None
        if not np.allclose(_total_norms(solver.comm, squares), metadata["norms"], 1e-10, 0):
            raise InputError(_DAMAGED)
        scale = (
            abs(metadata["energy"]) + model.surface_tension / model.interface_width * solver.volume
        )
        if not abs(solver.energy() - metadata["energy"]) <= 1e-9 * scale:
            raise InputError("the model given has another energy than the saved one: give the same")
    return solver


def read_metadata(path: Path) -> dict[str, Any]:
    with blame(path):
        if not path.is_file():
            raise InputError("there is no such checkpoint: check the path")
        try:
            with h5py.File(path, "r", locking=False) as file:
                if "tfch_format" not in file.attrs:
                    raise InputError("it is an HDF5 file, but not a checkpoint of tfch-fem")
                require_readable_format(int(file.attrs["tfch_format"]), FORMAT)
                return json.loads(file["tfch/metadata"][()])
        except (OSError, KeyError, RuntimeError, json.JSONDecodeError, UnicodeDecodeError):
            raise InputError(_DAMAGED) from None


def _open_solver(
    path: Path,
    metadata: dict[str, Any],
    model: CahnHilliard,
    comm: Communicator | None,
    options: dict[str, Any],
) -> tuple[ConvexSplitting, Iterator[Array]]:
    if grid := metadata.get("grid"):
        arrays = _stored_rows(path)
        phi = next(arrays).reshape(grid["shape"])
        return SpectralSolver(model, phi, grid["size"], grid["boundary"], **options), arrays
    from tfch_fem.fem.solver import FEMSolver
    from tfch_fem.fem.storage import load_arrays

    arrays = load_arrays(path, metadata["fem"], len(metadata["norms"]), comm or world())
    return FEMSolver(model, next(arrays), **options), arrays


def _stored_rows(path: Path) -> Iterator[Array]:
    with h5py.File(path, "r", locking=False) as file:
        yield from file["tfch/arrays"]


def _reserve(draft: Path, path: Path, metadata: dict[str, Any], size: int) -> None:
    """Find out now that the disk is full: HDF5 does not recover from it, least of all under MPI."""
    with writing(path):
        try:
            with draft.open("wb") as file:
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size + len(json.dumps(metadata)) + 20_000)
        finally:
            draft.unlink(missing_ok=True)


def _squared_norm(array: Array) -> float:
    return float(array @ array)


def _measured(arrays: Iterator[Array], squares: list[float]) -> Iterator[Array]:
    for array in arrays:
        squares.append(_squared_norm(array))
        yield array


def _total_norms(comm: Communicator, squares: Sequence[float]) -> list[float]:
    """A checksum that does not depend on the nodes' numbering."""
    return np.sum(comm.allgather(squares), axis=0).tolist()


def _model_record(model: CahnHilliard) -> dict[str, Any] | None:
    kinds = [kind for kind, cls in _POTENTIALS.items() if type(model.potential) is cls]
    if not kinds or model.source or not model.constant_mobility:
        return None
    parameters = asdict(model.potential)  # type: ignore[call-overload]
    return {
        "epsilon": model.epsilon,
        "mobility": model.mobility,
        "potential": [kinds[0], {name: float(value) for name, value in parameters.items()}],
        "contact_angles": {str(name): float(angle) for name, angle in model.contact_angles.items()},
    }


def _stored_model(metadata: dict[str, Any]) -> CahnHilliard:
    if record := metadata["model"]:
        kind, parameters = record["potential"]
        potential = _POTENTIALS[kind](**parameters)
        return CahnHilliard(metadata["alpha"], **(record | {"potential": potential}))
    if metadata["case"]:
        from tfch_fem.case.physics import build_model
        from tfch_fem.case.validation import validate

        return build_model(validate(metadata["case"]))
    raise InputError("its model held Python functions, which a file cannot keep: pass model=")
