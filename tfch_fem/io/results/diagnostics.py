"""Writing, rewinding and reading diagnostics.csv, which has a row for each step of a run."""

import csv
import io
import os
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from math import nan
from pathlib import Path
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame
from tfch_fem.io.data.cells import csv_line, left_out
from tfch_fem.io.data.headings import plain_name
from tfch_fem.io.data.spreadsheets import Sheet, read_sheet
from tfch_fem.model.columns import USUAL_COLUMNS
from tfch_fem.notices import notify
from tfch_fem.parallel import SERIAL
from tfch_fem.support.files import replacing, writing
from tfch_fem.support.text import read_bytes
from tfch_fem.time.solvers.interface import Solver
from tfch_fem.time.solvers.phase_field import PhaseFieldSolver
from tfch_fem.time.stepping.loop import Step

Row = dict[str, Any]
_HEADER = re.compile(rb'(?:"[^"]*"|[^"\n])*\n')  # a name in quotes may hold a line break


def measure(solver: Solver, step: Step, wall_seconds: float, modified_energy: bool) -> Row:
    """Return a step's row, with nan for what the solver lacks. All ranks must call it."""
    known = vars(step) | {"energy": solver.energy(), "wall_seconds": wall_seconds}
    known |= solver.measures()
    row = {name: known.get(name, nan) for name in (*USUAL_COLUMNS, *solver.extra_columns)}
    if modified_energy:
        if not isinstance(solver, PhaseFieldSolver):
            raise InputError("it belongs to the Cahn–Hilliard solvers: leave it out")
        row["modified_energy"] = solver.modified_energy()
    return row


def append_row(path: Path, row: Row) -> None:
    with writing(path), path.open("a", newline="", encoding="utf-8") as file:
        if file.tell() == 0:
            file.write(csv_line(row))
        file.write(csv_line(row.values()))


def row_count(path: Path) -> int:
    """Return the number of complete rows."""
    return sum(line.endswith(b"\n") for line in _header_and_lines(path)[1])


def fit_columns(
    path: Path, row: Row, own: Collection[str], redefined: Collection[str]
) -> list[str]:
    """Give the table a place for each of the user's `own` columns in `row`, and return its names.

    A new column is nan in the earlier rows. One that `row` lacks stays. The values of a `redefined`
    one stay under a name that ends in `row`'s step.
    """
    header, lines = _header_and_lines(path)
    if _is_header_of(row, header) and not redefined:
        return list(row)
    spelled = dict(zip(_cells(csv_line(row)), row, strict=True))
    names = [spelled.get(cell, cell) for cell in _cells(header.decode(errors="replace"))]
    if [n for n in names if n in row and n not in own] != [n for n in row if n not in own]:
        return list(row)  # for `keep_until` to refuse
    whole = [line for line in lines if line.endswith(b"\n")]
    table = _columns(path, header + b"".join(whole), extra_names(names))
    for name in (name for name in names if name in redefined):
        if not np.isnan(table[name][table["step"] <= row["step"]]).all():
            kept = f"{name}_until_step_{row['step']}"
            while kept in (*names, *row):
                kept += "_"
            names[names.index(name)] = kept
            notify(
                SERIAL, "column-redefined", f"'{name}' has changed: its earlier rows are '{kept}'"
            )
    added = [name for name in row if name not in names]
    longer = [line.rstrip(b"\r\n") + b",nan" * len(added) + b"\n" for line in whole]
    with replacing(path) as draft:
        draft.write_bytes(
            b"".join([csv_line(names + added).encode(), *longer, *lines[len(whole) :]])
        )
    return names + added


def extra_names(names: Iterable[str]) -> list[str]:
    """Return those of a table's columns that its reader must be told of."""
    return [name for name in names if name not in (*USUAL_COLUMNS, "modified_energy")]


def keep_until(path: Path, row: Row) -> float:
    """Drop the rows after `row`'s step, and return that step's wall time.

    If the step's own row is cut short, `row` takes its place, and its lost counts are nan.
    """
    header, lines = _header_and_lines(path)
    if not _is_header_of(row, header):
        raise InputError(f"{path} does not have the header that the run wrote: restore it")
    step, whole = int(row["step"]), [line for line in lines if line.endswith(b"\n")]
    first = int(found[0]) if whole and (found := re.match(rb"\d+", whole[0])) else step
    kept = whole[: max(step + 1 - first, 0)]
    if first > step or len(kept) < step - first:
        raise InputError(f"{path} lacks rows before the checkpoint's step {step}: restore it")
    for number, line in enumerate(kept, first):
        if not line.startswith(b"%d," % number):
            raise InputError(f"{path} lacks the row of step {number}: restore it")
    seconds = _columns(path, header + kept[-1])["wall_seconds"][0] if kept else 0.0
    with writing(path):
        os.truncate(path, len(header) + sum(map(len, kept)))
    if len(kept) == step - first:
        cells = b"".join(lines[len(kept) :]).decode(errors="replace").split(",")[:-1]
        left = dict(zip(row, cells, strict=False))
        mended = {name: left.get(name, nan) for name in ("newton_iterations", "linear_iterations")}
        seconds = float(left.get("wall_seconds", seconds))
        append_row(path, row | mended | {"wall_seconds": seconds})
    return float(seconds)


def read_diagnostics(path: Path, extra_columns: Sequence[str] = ()) -> dict[str, Array]:
    """Return the columns, even if a spreadsheet has saved them with a title, notes or others."""
    return _columns(path, read_bytes(path), extra_columns)


def _is_header_of(row: Row, header: bytes) -> bool:
    # Releases differ in which names they quote.
    return header.translate(None, b'"\r') == csv_line(row).encode().translate(None, b'"\r')


def _cells(line: str) -> list[str]:
    return next(csv.reader(io.StringIO(line, newline=None)), [])


def _header_and_lines(path: Path) -> tuple[bytes, list[bytes]]:
    content = read_bytes(path)
    end = found.end() if (found := _HEADER.match(content)) else len(content)
    return content[:end], content[end:].splitlines(keepends=True)


def _columns(path: Path, content: bytes, extra_columns: Sequence[str] = ()) -> dict[str, Array]:
    with blame(path):
        sheet = read_sheet(path, content, "step")
        optional = ["modified_energy"] * (sheet.place_of("modified_energy") is not None)
        names = [*USUAL_COLUMNS, *extra_columns, *optional]
        places = [_place_of(name, names, sheet) for name in names]
        try:
            columns = sheet.numbers(places, missing=())
        except InputError:
            *whole, (last, _) = sheet.lines
            if last != sheet.last_line or not whole:
                raise
            columns = replace(sheet, lines=whole).numbers(places, missing=())
            notify(SERIAL, "rows-left-out", f"{path}: {left_out([last], 'since it is unfinished')}")
        steps = columns[places[0]]
        if not np.all(np.diff(np.sort(steps)) >= 1) or np.any(steps % 1):
            raise InputError("it does not have one row for each of its steps: restore it")
    order = np.argsort(steps)
    return {name: columns[place][order] for name, place in zip(names, places, strict=True)}


def _place_of(name: str, names: Sequence[str], sheet: Sheet) -> int:
    """Find a column in any letter case. Names that differ by no more than that pair up in order."""
    alike = sorted(each for each in names if plain_name(each) == plain_name(name))
    texts = [heading.text for heading in sheet.headings]
    found = sorted((t, place) for place, t in enumerate(texts) if plain_name(t) == plain_name(name))
    if len(found) != len(alike):
        raise InputError(f"it must have one column '{name}', as a run writes it: restore it")
    return found[alike.index(name)][1]
