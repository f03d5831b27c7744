"""The entries of a case's [parameters] that are tables against time.

A table against time may name a file. A run reads that once, and keeps its rows beside the name in
its checkpoints, so that it resumes without the file.
"""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from tfch_fem.errors import InputError, blame
from tfch_fem.io.data.time_tables import read_rows
from tfch_fem.model.formulas.parameters import Parameters, is_against_time
from tfch_fem.model.formulas.tables import TimeTable
from tfch_fem.support.text import nearest

Given = Mapping[str, Any] | None
"""A case's [parameters], as plain values."""

_ROWS = ("times", "values")
_KEYS = ("file", "column", "outside", *_ROWS)
_STAND_IN = (0.0, 1.0), (0.0, 0.0)  # the rows of a file that is not read


def parameters_in(
    given: Given, taken: Mapping[str, str] | None = None, read: bool = True
) -> Parameters:
    """Return a case's parameters. Unless `read`, no file is opened, and they can only parse."""
    return Parameters(with_time_tables(given, read), taken or {})


def with_time_tables(given: Given, read: bool = True) -> dict[str, Any]:
    """Return the parameters with a `TimeTable` for each that is a table against time."""
    tables = {name: _time_table(name, keys, read) for name, keys in _against_time(given)}
    return {**(given or {}), **tables}


def time_table_keys(given: Given) -> set[str]:
    """Return the keys of the parameters that are tables against time."""
    return {f"parameters.{name}" for name, _ in _against_time(given)}


def table_files(given: Given) -> dict[str, Path]:
    """Return the paths of the tables against time, by the keys that name them."""
    return {f"parameters.{name}.file": Path(keys["file"]) for name, keys in _in_files(given)}


def require_tables_until(given: Given, end: float) -> None:
    """Refuse a table against time that cannot be read, or that has no value during the run."""
    for name, keys in _against_time(given):
        _time_table(name, keys).require_times(0.0, end)


def with_rows(given: Given) -> dict[str, Any]:
    """Return the parameters with each file's rows beside its name."""
    read = {name: keys | _rows_of(_time_table(name, keys)) for name, keys in _in_files(given)}
    return {**(given or {}), **read}


def without_rows(tables: dict[str, Any]) -> dict[str, Any]:
    """Return a case's tables without the rows that `with_rows` has added."""
    named = {
        name: {key: value for key, value in keys.items() if key not in _ROWS}
        for name, keys in _in_files(tables.get("parameters"))
    }
    return tables | {"parameters": tables["parameters"] | named} if named else tables


def resumed(
    given: Mapping[str, Any], stored: Given, changed: Collection[str], reached: float, end: float
) -> dict[str, Any]:
    """Return a resumed run's parameters, whose tables have the rows that its checkpoint `stored`.

    A file is read again only if its name or its column is among the `changed` keys. Each table must
    agree with the stored one until the time `reached`, and have values until the `end`.
    """
    parameters, before = dict(given), dict(_against_time(stored))
    for name, keys in _against_time(given):
        key, old = f"parameters.{name}", before.get(name)
        is_kept = {key, f"{key}.file", f"{key}.column"}.isdisjoint(changed)
        if old and is_kept and "file" in keys:
            parameters[name] = keys | {each: old[each] for each in _ROWS}
        table = _time_table(name, parameters[name])
        if old and not table.agrees_with(_time_table(name, old), reached):
            raise InputError(
                f"{key} cannot change before t = {reached:.6g} on resume, since the history was "
                "made with its old values: change only its later rows"
            )
        try:
            table.require_times(0.0, end)
        except InputError as error:
            advice = f". A resumed run reads its file again only with --set {key}.file=PATH"
            raise error.reworded(f"{error}{advice * ('file' in keys)}") from None
    return with_rows(parameters)


def _rows_of(table: TimeTable) -> dict[str, Any]:
    return {key: table.plain()[key] for key in _ROWS}


def _against_time(given: Given) -> Iterator[tuple[str, dict[str, Any]]]:
    return ((name, keys) for name, keys in (given or {}).items() if is_against_time(keys))


def _in_files(given: Given) -> Iterator[tuple[str, dict[str, Any]]]:
    return ((name, keys) for name, keys in _against_time(given) if "file" in keys)


def _time_table(name: str, keys: Mapping[str, Any], read: bool = True) -> TimeTable:
    key, outside = f"parameters.{name}", str(keys.get("outside", "refuse")).strip().lower()
    for other in (other for other in keys if other not in _KEYS):
        raise InputError(f"unknown key {key}.{other}. {nearest(other, _KEYS)}", code="unknown-key")
    if "column" in keys and "file" not in keys:
        raise InputError(f"{key}.column goes with {key}.file: remove it, or add that")
    if not isinstance(keys.get("file", ""), str):
        raise InputError(f"{key}.file must be a path in quotes")
    rows: Any = [keys.get(each) for each in _ROWS]
    if not any(each in keys for each in _ROWS):
        with blame(f"{key}.file"):
            rows = read_rows(Path(keys["file"]), keys.get("column"), name) if read else _STAND_IN
    return TimeTable(rows[0], rows[1], outside, name=key)  # type: ignore[arg-type]
