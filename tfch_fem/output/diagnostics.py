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
_REQUIRED = {"step", "time", "dt", "energy", "mass", "wall_seconds"}


def measure(solver: ConvexSplitting, step: Step, wall_seconds: float, modified_energy: bool) -> Row:
    """Collective."""
    (low, high), area = solver.extremes(), solver.interface_area()
    row = {
        "step": step.step,
        "time": step.time,
        "dt": step.dt,
        "energy": solver.energy(),
        "mass": solver.mass(),
        "min": low,
        "max": high,
        "newton_iterations": step.newton_iterations,
        "linear_iterations": step.linear_iterations,
        "wall_seconds": wall_seconds,
        "interface_area": area,
        "characteristic_length": solver.volume / area if area else inf,
    }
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
    if (
        not lines[-1].endswith(b"\n")
        or b"\0" in lines[0]
        or not lines[-1].startswith(b"%d," % step)
    ):
        raise InputError(f"{path} was saved again in another form: restore it")
    with writing(path):
        os.truncate(path, sum(map(len, lines)))
    return float(table["wall_seconds"][step])


def read_diagnostics(path: Path) -> dict[str, Array]:
    """A last row that a killed run left unfinished is skipped."""
    text = decode(read_bytes(path))
    lines = [line for line in text.split("\n")[:-1] if line.strip()]
    try:
        delimiter = next((mark for mark in ";\t" if mark in lines[0]), ",")
        header, *rows = csv.reader(lines, delimiter=delimiter)
        table = np.array([[cell.replace(",", ".") for cell in row] for row in rows], dtype=float)
        columns = dict(zip(map(str.strip, header), table.T, strict=True))
    except (IndexError, ValueError, csv.Error):
        columns = {}
    if not columns.keys() >= _REQUIRED:
        raise InputError(f"{path} is not the table of numbers that tfch run writes: restore it")
    return columns
