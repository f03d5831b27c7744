"""diagnostics.csv."""

import csv
import os
import re
from math import inf, nan
from pathlib import Path
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.files import writing
from tfch_fem.solvers.cahn_hilliard import CahnHilliardSolver
from tfch_fem.stepping.loop import Step
from tfch_fem.text import decode, read_bytes

Row = dict[str, Any]
_COLUMNS = (
    *("step", "time", "dt", "energy", "mass", "min", "max", "newton_iterations"),
    *("linear_iterations", "wall_seconds", "interface_area", "characteristic_length"),
)


def measure(
    solver: CahnHilliardSolver, step: Step, wall_seconds: float, modified_energy: bool
) -> Row:
    """Collective."""
    (low, high), area = solver.extremes(), solver.interface_area()
    state = solver.energy(), solver.mass(), low, high
    effort = step.newton_iterations, step.linear_iterations, wall_seconds
    pattern = area, solver.volume / area if area else inf
    values = step.step, step.time, step.dt, *state, *effort, *pattern
    row = dict(zip(_COLUMNS, values, strict=True))
    return row | ({"modified_energy": solver.modified_energy()} if modified_energy else {})


def append_row(path: Path, row: Row) -> None:
    with writing(path), path.open("a", newline="") as file:
        writer = csv.DictWriter(file, list(row), lineterminator="\n")
        if file.tell() == 0:
            writer.writeheader()
        writer.writerow(row)


def sync(path: Path) -> None:
    with writing(path), path.open("rb") as file:
        os.fsync(file.fileno())


def row_count(path: Path) -> int:
    return read_bytes(path).count(b"\n") - 1


def keep_until(path: Path, row: Row) -> float:
    """Drop the rows after `row`'s step, and return that step's wall time.

    If the step's own row is cut short, `row` takes its place, and its lost counts are nan.
    """
    header, *lines = read_bytes(path).splitlines(keepends=True) or [b""]
    if header.rstrip().decode(errors="replace").split(",") != list(row):
        raise InputError(f"{path} does not have the header that the run wrote: restore it")
    step, whole = int(row["step"]), [line for line in lines if line.endswith(b"\n")]
    first = int(found[0]) if whole and (found := re.match(rb"\d+", whole[0])) else step
    kept = whole[: max(step + 1 - first, 0)]
    if first > step or len(kept) < step - first:
        raise InputError(f"{path} lacks rows before the checkpoint's step {step}: restore it")
    for number, line in enumerate(kept, first):
        if not line.startswith(b"%d," % number):
            raise InputError(f"{path} lacks the row of step {number}: restore it")
    seconds = _parsed(path, decode(header + kept[-1]))["wall_seconds"][0] if kept else 0.0
    with writing(path):
        os.truncate(path, len(header) + sum(map(len, kept)))
    if len(kept) == step - first:
        cells = b"".join(lines[len(kept) :]).decode(errors="replace").split(",")[:-1]
        left = dict(zip(row, cells, strict=False))
        mended = {name: left.get(name, nan) for name in ("newton_iterations", "linear_iterations")}
        seconds = float(left.get("wall_seconds", seconds))
        append_row(path, row | mended | {"wall_seconds": seconds})
    return float(seconds)


def read_diagnostics(path: Path) -> dict[str, Array]:
    """A last row that a killed run left unfinished is skipped."""
    text = decode(read_bytes(path))
    try:
        return _parsed(path, text)
    except InputError:
        if text.endswith("\n"):
            raise
        return _parsed(path, text.rpartition("\n")[0])


def _parsed(path: Path, text: str) -> dict[str, Array]:
    lines = text.lower().split("\n")
    delimiter = next((mark for mark in ";\t" if mark in lines[0]), ",")
    try:
        filled = (line for line in lines if line.strip(" \t,;"))
        header, *rows = csv.reader(filled, delimiter=delimiter)
        cells = dict(zip(map(str.strip, header), zip(*rows, strict=True), strict=True))
        names = [*_COLUMNS, *cells.keys() & {"modified_energy"}]
        return {name: np.char.replace(cells[name], ",", ".").astype(float) for name in names}
    except (KeyError, ValueError, csv.Error):
        raise InputError(
            f"{path} is not the table of numbers that tfch run writes: restore it"
        ) from None
