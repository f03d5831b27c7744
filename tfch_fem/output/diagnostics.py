"""diagnostics.csv."""

import csv
import os
from math import inf
from pathlib import Path

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.files import writing
from tfch_fem.fractional.weights import Array
from tfch_fem.scheme.convex_splitting import ConvexSplitting
from tfch_fem.stepping.records import Step
from tfch_fem.text import decode, read_bytes

Row = dict[str, float]
_COLUMNS = (
    *("step", "time", "dt", "energy", "mass", "min", "max", "newton_iterations"),
    *("linear_iterations", "wall_seconds", "interface_area", "characteristic_length"),
)


def measure(solver: ConvexSplitting, step: Step, wall_seconds: float, modified_energy: bool) -> Row:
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


def keep_until(path: Path, step: int) -> float:
    """Drop the rows after `step`, and return its wall time."""
    table = read_diagnostics(path)
    if not np.array_equal(table["step"][: step + 1], np.arange(step + 1)):
        raise InputError(
            f"{path} lacks some of the rows up to the checkpoint's step {step}: restore it"
        )
    lines = read_bytes(path).splitlines(keepends=True)[: step + 2]
    as_written = lines[0].startswith(",".join(_COLUMNS).encode())
    if not (as_written and lines[-1].startswith(b"%d," % step) and lines[-1].endswith(b"\n")):
        raise InputError(f"{path} was saved again in another form: restore it")
    with writing(path):
        os.truncate(path, sum(map(len, lines)))
    return float(table["wall_seconds"][step])


def read_diagnostics(path: Path) -> dict[str, Array]:
    """A last row that a killed run left unfinished is skipped."""
    lines = decode(read_bytes(path)).lower().split("\n")
    delimiter = next((mark for mark in ";\t" if mark in lines[0]), ",")
    if lines[-1].count(delimiter) < lines[0].count(delimiter):
        lines.pop()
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
