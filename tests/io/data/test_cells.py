"""Measured curves, grids and diagnostics read a cell alike, and text stays text in our tables."""

import csv

import numpy as np
import pytest

import tfch_fem as tf
from tfch_fem.io.data.cells import split_rows
from tfch_fem.io.data.grid_files import read_grid
from tfch_fem.io.data.measured_curves import read_measurements
from tfch_fem.io.results.diagnostics import read_diagnostics
from tfch_fem.io.results.reports import write_table
from tfch_fem.model.columns import USUAL_COLUMNS


def saved(path, rows, delimiter):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    return path


def as_a_curve(path, cells, delimiter):
    saved(path, [("time", "energy"), *enumerate(cells)], delimiter)
    return read_measurements(path, ["energy"], None)["energy"].values


def as_a_grid(path, cells, delimiter):
    return read_grid(saved(path, [(7, cell) for cell in cells], delimiter))[1, ::-1]


def as_diagnostics(path, cells, delimiter):
    rows = [(step, 0, 0, cell, *[0] * 8) for step, cell in enumerate(cells)]
    return read_diagnostics(saved(path, [USUAL_COLUMNS, *rows], delimiter))["energy"]


@pytest.mark.parametrize("read", [as_a_curve, as_a_grid, as_diagnostics])
@pytest.mark.parametrize(
    ("delimiter", "cells", "expected"),
    [
        (";", ["1,234", "0,5"], [1.234, 0.5]),
        (";", ["1,234", "0.5"], [1234, 0.5]),
        (",", ["1,234", "0.5"], [1234, 0.5]),
        ("\t", ["-1,234", "2,000,000"], [-1234, 2e6]),
        (";", ["1.234", "0,5"], [1234, 0.5]),
        (",", ["1.234", "5.678"], [1.234, 5.678]),
        (";", ["1 234,5", "−1.234,5"], [1234.5, -1234.5]),
        (",", ["1,234.5", "1’234.5"], [1234.5, 1234.5]),
        (";", ["1,234", "5"], None),
        (",", ["1,234", "5"], None),
        (";", ["1.234", "5"], None),
        (";", ["1,234", "0,5", "0.5"], None),
    ],
)
def test_all_readers_agree_on_a_mark(read, delimiter, cells, expected, tmp_path):
    if expected:
        assert read(tmp_path / "a.csv", cells, delimiter).tolist() == expected
    else:
        with pytest.raises(tf.InputError, match=r"a\.csv: line \d has 1.234, whose mark may be"):
            read(tmp_path / "a.csv", cells, delimiter)


@pytest.mark.parametrize("read", [as_a_curve, as_a_grid, as_diagnostics])
@pytest.mark.parametrize("cell", ["1_000", "1,23,4", "1.2.3", "12 34", "5%"])
def test_all_readers_refuse_what_is_no_number(read, cell, tmp_path):
    with pytest.raises(tf.InputError, match="line"):
        read(tmp_path / "a.csv", ["0.5", cell], ";")


def test_every_dropped_row_is_reported(tmp_path, caplog):
    rows = ["Run 7", "# by hand", "time,energy", "1,3", "#2,9", "3,inf", "4,", "5,1", "total,4", ""]
    (path := tmp_path / "a.csv").write_text("\n".join(rows))
    assert read_measurements(path, ["energy"], None)["energy"].times.tolist() == [1, 5]
    assert "lines 1, 5, 9 are left out" in caplog.text and "lines 6, 7 are left" in caplog.text
    path.write_text("1,2\n# 3,4\n5,6\n")
    assert read_grid(path).shape == (2, 2) and "line 2 is left out" in caplog.text
    path.write_text(",".join(USUAL_COLUMNS) + "\n0" + ",1" * 11 + "\n1,1,1")
    assert len(read_diagnostics(path)["step"]) == 1 and "line 3 is left out" in caplog.text


@pytest.mark.parametrize(
    ("row", "unit", "is_reported"), [("-,J", "J", False), ("n/a,n/a", "", True), ("nan,", "", True)]
)
def test_units_are_told_from_a_row_of_missing_values(row, unit, is_reported, tmp_path, caplog):
    (path := tmp_path / "a.csv").write_text(f"time,energy\n{row}\n1,3\n")
    assert read_measurements(path, ["energy"], None)["energy"].unit == unit
    assert ("line 2 is left out" in caplog.text) == is_reported


def test_no_cell_becomes_a_formula_and_numbers_stay_numbers(tmp_path):
    texts = ["=1+1", "-0.1*cos(x)", "+x", "@a", "'=b", "'c", 'a;=b,"c"', "a\rb\nc", "стена"]
    numbers = [-1, -2.5e-7, *np.linspace(-1, 1, len(texts) - 2)]
    write_table(path := tmp_path / "a.csv", {"=name": texts, "value": numbers})
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))
    assert not [cell for cell, _ in rows if cell[0] in "=+-@"]
    assert [float(cell) for _, cell in rows[1:]] == numbers
    lines = path.read_bytes().decode().split("\n")[:-1]
    assert [cells[0] for _, cells in split_rows(lines, ",")] == ["=name", *texts]
