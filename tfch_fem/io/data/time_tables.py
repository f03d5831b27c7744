"""The reader of a quantity against time, such as a drive cycle, from a table in text."""

from functools import lru_cache
from os import PathLike
from pathlib import Path

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame
from tfch_fem.io.data.spreadsheets import Sheet, read_sheet
from tfch_fem.model.formulas.tables import Outside, TimeTable
from tfch_fem.notices import notify
from tfch_fem.parallel import SERIAL
from tfch_fem.support.text import read_bytes

_MAX_BYTES = 20e6  # some 500,000 rows, which is more than a run may have corners


def load_table(
    path: str | PathLike[str], column: str | int | None = None, outside: Outside = "refuse"
) -> TimeTable:
    """Read a `TimeTable` from a CSV file, or from any other table in text.

    Args:
        path: The time is in the column called time or t, or else in the first of two.
        column: This is the values' heading, or their column's number from 1. It is needed only if
            there are several columns of numbers beside the time.
        outside: This is as for `TimeTable`.
    """
    return TimeTable(*read_rows(Path(path), column), outside, name=str(path))


def read_rows(path: Path, column: str | int | None, usual: str = "") -> tuple[Array, Array]:
    """Return a file's times and the values in its `column`, which by default may be `usual`."""
    content = read_bytes(path, _MAX_BYTES)
    with blame(path):
        return _rows(path, content, None if column is None else str(column), usual)


@lru_cache(8)  # a study builds its case many times
def _rows(path: Path, content: bytes, column: str | None, usual: str) -> tuple[Array, Array]:
    sheet = read_sheet(path, content, "time")
    places = _places(sheet, column, usual)
    times, values = sheet.numbers(places).values()
    lines = [number for number, _ in sheet.lines]
    for row in np.flatnonzero(~(np.isfinite(times) & np.isfinite(values))):
        lacking = "value" if np.isfinite(times[row]) else "time"
        raise InputError(f"line {lines[row]} has no finite {lacking}: give one, or delete the line")
    for row in np.flatnonzero(np.diff(times) < 0) + 1:
        raise InputError(
            f"in line {lines[row]} the time goes back from {times[row - 1]:g} to {times[row]:g}: "
            "sort the rows by time"
        )
    if (heading := sheet.headings[places[0]]).is_in_time and heading.unit != "s":
        advice = "Nothing is converted, so the case must use this unit"
        notify(SERIAL, "units-not-converted", f"{path}: time is in {heading.unit}. {advice}")
    return times, values


def _places(sheet: Sheet, column: str | None, usual: str) -> tuple[int, int]:
    """Return the indices of the time's column and of the values'."""
    numeric = [place for place in range(len(sheet.headings)) if sheet.has_numbers(place)]
    if column is None:
        values = sheet.place_of(usual) if usual else None
    elif (values := sheet.place_of(column)) is None:
        raise InputError(f"it has no column '{column}'. {sheet.listing()}")
    if (time := sheet.place_of("time")) is None:
        others = [place for place in numeric if place != values]
        timed = [place for place in others if sheet.headings[place].is_in_time]
        has_no_header = not any(heading.text for heading in sheet.headings)
        if not (len(timed) == 1 or (others and (len(numeric) == 2 or has_no_header))):
            raise InputError(f"it has no column called time or t: rename one. {sheet.listing()}")
        time = (timed or others)[0]
    others = [place for place in numeric if place != time]
    if values is None and len(others) == 1:
        return time, others[0]
    if not others:
        raise InputError(f"it needs a column of numbers beside the time. {sheet.listing()}")
    if values is None or values == time:
        raise InputError(f'say which column has the values, with column = "…". {sheet.listing()}')
    return time, values
