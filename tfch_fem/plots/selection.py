"""The choice of what a figure shows: its runs, their labels, their snapshots and their fields."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import isfinite
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from tfch_fem.arrays import Array, evenly_spread
from tfch_fem.errors import InputError
from tfch_fem.io.results.run import Run, field_names, load_run, symmetry_of
from tfch_fem.mesh.piece import Piece
from tfch_fem.plots.style import plain_text
from tfch_fem.support.text import nearest

Folder = Run | str | PathLike[str]
Names = str | Sequence[str] | None
_SYMBOLS = {"alpha": "α", "epsilon": "ε", "mobility": "M", "kappa": "κ"}
# The components' names for each length of a row. A symmetric tensor has six, in VTK's order.
_COMPONENTS = {
    1: "x", 2: "x y", 3: "x y z", 4: "xx xy yx yy", 6: "xx yy zz xy yz xz",
    9: "xx xy xz yx yy yz zx zy zz",
}  # fmt: skip


def loaded(runs: Sequence[Folder | Sequence[Folder]]) -> list[Run]:
    flat: list[Any] = []
    for run in runs:
        flat += run if isinstance(run, list | tuple) else [run]
    if not flat:
        raise InputError("give at least one run's folder")
    return [run if isinstance(run, Run) else load_run(run) for run in flat]


def run_labels(runs: Sequence[Run]) -> list[str]:
    """Label the runs by the one parameter that tells them apart, or else by their folders."""
    for key, symbol in _SYMBOLS.items():
        values = [str(run.case.get("model", {}).get(key)) for run in runs]
        if len(set(values)) == len(runs) and max(map(len, values)) < 12 and "None" not in values:
            return [plain_text(f"{symbol} = {value}") for value in values]
    names = [run.folder.resolve().name for run in runs]
    names = names if len(set(names)) == len(names) else [str(run.folder) for run in runs]
    return list(map(plain_text, names))


def chosen_snapshots(run: Run, times: Iterable[float] | float | None, most: int) -> list[int]:
    """Return the indices of the snapshots nearest to `times`, or else of `most` that are spread."""
    if not run.times:
        raise InputError(f"{run.folder} has no snapshot to draw: restore it, or run it again")
    indices: list[int] = []
    for time in [] if times is None else times if isinstance(times, Iterable) else [times]:
        if not (isinstance(time, Real) and isfinite(time)):
            raise InputError(f"a time to draw must be a finite number, not {time!r}")
        within = np.clip(time, min(run.times), max(run.times))  # or far times would tie by rounding
        indices.append(int(np.abs(np.subtract(run.times, within)).argmin()))
    return indices or evenly_spread(len(run.times), most)


def chosen_fields(runs: Sequence[Run], field: Names) -> list[str]:
    """Return the names in `field`, or else the fields that all runs have, which may be none."""
    if names := [field] if isinstance(field, str) else list(dict.fromkeys(field or ())):
        return names
    return [name for name in field_names(runs[0]) if all(name in field_names(r) for r in runs)]


def snapshot_with(run: Run, index: int, fields: Sequence[str]) -> Piece:
    """Return a snapshot with only these scalars or components, or else with only its first.

    The section of a solid of revolution is mirrored across its axis.
    """
    piece = run.snapshot(index)
    scalars = _scalars(piece)
    for name in fields:
        if name in piece.values and name not in scalars:
            parts = ", ".join(_components(name, piece.values[name]))
            raise InputError(f"'{name}' has several components: choose one of {parts}")
    place = f"a field in the snapshots of {run.folder}"
    names = [matching(name, scalars, place) for name in fields] or list(scalars)[:1]
    if len(set(names)) < len(names):
        raise InputError(f"{', '.join(fields)} name one field twice: leave one out")
    finite = {name: np.where(np.isfinite(scalars[name]), scalars[name], np.nan) for name in names}
    piece = replace(piece, values=finite)
    return piece.mirrored() if symmetry_of(run) == "axisymmetric" else piece


def matching(name: str, choices: Iterable[str], what: str) -> str:
    """Return the choice with this name, in any letter case if that leaves no doubt."""
    choices = list(choices)
    alike = [each for each in choices if each.lower() == str(name).lower()]
    if name not in choices and len(alike) != 1:
        raise InputError(f"'{name}' is not {what}. {nearest(str(name), alike or choices)}")
    return name if name in choices else alike[0]


def _scalars(piece: Piece) -> dict[str, Array]:
    """Return a piece's scalars, and after them the components of its vectors and tensors."""
    scalars = {name: values for name, values in piece.values.items() if values.ndim == 1}
    for name, values in piece.values.items():
        if values.ndim > 1:
            scalars |= _components(name, values) | scalars
    return scalars


def _components(name: str, values: Array) -> dict[str, Array]:
    columns = values.reshape(len(values), -1).T
    suffixes = _COMPONENTS.get(len(columns), "").split() or range(len(columns))
    return {f"{name}_{suffix}": each for suffix, each in zip(suffixes, columns, strict=False)}
