"""Reads case files, forgiving what editors and Windows do to them, and applies `--set`."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from tfch_fem.errors import InputError, blame, require_readable_format
from tfch_fem.io.case.numbers import value_of
from tfch_fem.io.case.parameters import parameters_in
from tfch_fem.io.case.schema import Case, initial_table
from tfch_fem.io.case.validation import (
    SELECTORS,
    Tables,
    has_fields,
    keys_by_choice,
    validate,
    validate_new,
)
from tfch_fem.io.results.layout import EVALUATED, FOLDER_FORMAT
from tfch_fem.model.formulas.parameters import is_against_time
from tfch_fem.model.formulas.spelling import spelled, spelled_formula
from tfch_fem.model.formulas.tables import TimeTable
from tfch_fem.notices import notify
from tfch_fem.parallel import SERIAL
from tfch_fem.support.text import decode, read_bytes
from tfch_fem.time.schemes.choice import foreign_option

Source = str | PathLike[str] | Mapping[str, Any]
Settings = Mapping[str, Any] | Sequence[str] | None
"""New values for keys, such as {"model.alpha": 0.7} or ["model.alpha=0.7"]."""

# Far above any real case, so that a mesh or a data file given by mistake is refused at once.
_MAX_BYTES = 20e6
_FILE_VALUE = re.compile(r'(\bfile"?\s*=\s*")([^"\n]*)"', flags=re.IGNORECASE)
_STRING_OR_BOOLEAN = re.compile(
    r"""(?im)("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|=\s*(?:true|false)(?=\s*(?:#|$))"""
)
# The keys of these tables are the names of boundaries, and so keep their letter case.
_BY_BOUNDARY = (
    "contact_angles",
    "boundary_flux",
    "boundary_value",
    "boundary_potential",
    "wall_energy",
    "displacement",
    "traction",
)
_SIBLINGS = {"epsilon": "kappa", "kappa": "epsilon", "alpha": "orders", "orders": "alpha"}
_MALFORMED = AttributeError, InputError, KeyError, TypeError  # validation names the cause
SEED = "initial.seed"
"""The key of the random seed. In a case with [fields], setting it sets every field's seed."""


def load_case(source: Source, settings: Settings = None) -> Case:
    """Read and validate a case, from a file or a dict.

    Relative paths in a file start from its folder; those in a dict or in `settings`, from the
    working folder.
    """
    tables = load_tables(source, settings)
    with blame(name_of(source)):
        return validate_new(tables)


def load_tables(source: Source, settings: Settings = None) -> Tables:
    """Read a case's tables and apply the settings, as `load_case` does, but do not validate."""
    if not isinstance(source, str | PathLike | Mapping):
        raise InputError(f"case must be a file's path or a dict of its tables, not {source!r:.60}")
    content = b"" if isinstance(source, Mapping) else read_bytes(Path(source), _MAX_BYTES)
    with blame(name_of(source)):
        tables = _lower_keys(_plain(source) if isinstance(source, Mapping) else _parse(content))
        tables.pop(EVALUATED, None)
        versions = tables.pop("versions", {})
        if isinstance(versions, dict):
            require_readable_format(versions.get("format", FOLDER_FORMAT), FOLDER_FORMAT)
        home = Path() if isinstance(source, Mapping) else Path(source).parent
        parameters = tables["parameters"] if isinstance(tables.get("parameters"), dict) else {}
        starts = tables.get("initial"), *_initial_tables(tables)
        for table in (tables.get("domain"), *starts, *parameters.values()):
            if isinstance(table, dict) and isinstance(table.get("file"), str):
                table["file"] = _locate(table["file"], home)
        return overridden(tables, setting_values(settings))


def _initial_tables(tables: Tables) -> list[Any]:
    """Return the fields' tables of initial data. A bare formula is replaced by such a table."""
    fields = tables["fields"].values() if isinstance(tables.get("fields"), dict) else ()
    started = [field for field in fields if isinstance(field, dict) and "initial" in field]
    for field in started:
        with suppress(ValueError):  # validation names what is malformed
            field["initial"] = initial_table(field["initial"])
    return [field["initial"] for field in started if isinstance(field["initial"], dict)]


def name_of(source: Source) -> str:
    """Return what messages call a case."""
    return "the case" if isinstance(source, Mapping) else str(source)


def changed(case: Case, values: dict[str, Any]) -> Case:
    """Return a validated copy of a case, with new values for keys such as "time.dt"."""
    return validate(_assigned(case.tables(), values))


def _parse(content: bytes) -> Tables:
    text = decode(content)
    # In TOML "meshes\torus.msh" holds a tab. No path is meant that way.
    text = _FILE_VALUE.sub(
        lambda found: found[1] + re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", found[2]) + '"', text
    )
    text = _STRING_OR_BOOLEAN.sub(lambda found: found[1] or found[0].lower(), text)
    # A list such as [0,5, 1,5] is valid TOML, with twice the entries that were meant.
    lists = re.findall(r"(?im)^[ \t]*((?:size|times|points|phases)\s*=\s*\[[\d,\s]*\])", text)
    for line in lists:
        if re.search(r"\d,\d+,\s|,\s+\d+,\d", line):
            raise InputError(f"'{line}' seems to have a decimal comma: write a point")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists nest too deeply for a case file") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        lines = text.rstrip().split("\n")
        number = min(int(place[1]), len(lines)) if place else len(lines)
        line = lines[number - 1].strip()
        raise InputError(f"line {number}, {line[:70]!r}: {_advice(line, str(error))}") from None


def quoted_path(path: Path) -> str:
    """Return a TOML string that names `path` in a case file, wherever that file is saved."""

    def escaped(character: str) -> str:  # \uXXXX is the one escape that `_parse` keeps in a path
        is_plain = (character.isprintable() and character not in '"\\') or ord(character) > 0xFFFF
        return character if is_plain else f"\\u{ord(character):04x}"

    return '"' + "".join(map(escaped, path.absolute().as_posix())) + '"'


def _advice(line: str, complaint: str) -> str:
    """Guess from a line and the parser's complaint what is wrong, and say how to mend it."""
    value = line.partition("=")[2].partition("#")[0].strip()
    if re.search("[“”„‘’]", value):
        return 'it has curly quotes: use straight ones, "like these"'
    if "overwrite" in complaint or "twice" in complaint:
        return "this is given twice: keep one"
    if re.match(r"[-+]?\d+,\d|\[.*\d,\d", value):
        return "it has a decimal comma: write a point, as in 0.5"
    if re.search(r"(?<![\w.])\.\d|\d\.(?!\d)", value):
        return "a number needs a digit on each side of its point, as in 0.5 and 1.0"
    if re.match(r"[A-Za-z]|[^\"'\[]*[*/^(]", value):
        return "words and formulas need quotes round them"
    return f"this is not valid TOML ({complaint.partition(' (at')[0]}): write key = value"


def _lower_keys(table: Tables) -> Tables:
    lowered = {}
    for key, value in table.items():
        name = key.lower()
        if name in lowered:
            raise InputError(f"{name} is given twice, in different letter case: keep one")
        if isinstance(value, dict) and name in _BY_BOUNDARY:
            value = {k: _lower_keys(v) if isinstance(v, dict) else v for k, v in value.items()}
        elif isinstance(value, dict):
            value = _lower_keys(value)
        lowered[name] = value
    return lowered


def _locate(name: str, folder: Path) -> str:
    """Return a file's absolute path. Letter case and backslashes are forgiven, as on Windows."""
    name = name.replace("\\", "/")
    if "\0" in name or len(name) > 1000 or max(map(len, name.split("/"))) > 255:
        raise InputError(f"file = {name[:70]!r} is not a usable path")
    if re.match("[A-Za-z]:/", name) and not Path(name).exists():
        parts = name.split("/")[1:]
        for start in range(len(parts)):
            if (found := Path(_locate("/".join(parts[start:]), folder))).exists():
                notify(SERIAL, "file-moved", f"{name} is not on this machine: using {found}")
                return str(found)
    path = folder.absolute()
    for part in (Path.home() / name[2:] if name.startswith("~/") else Path(name)).parts:
        with suppress(OSError):
            if not (path / part).exists():
                matches = [p.name for p in path.iterdir() if p.name.lower() == part.lower()]
                part = matches[0] if len(matches) == 1 else part
        path /= part
    return str(path.resolve())


def _plain(value: Any) -> Any:
    """Return a deep copy of a value, in the types that a TOML parser gives."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, TimeTable):
        return value.plain()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(Path(value)) if isinstance(value, PathLike) else value


def setting_values(settings: Settings) -> dict[str, Any]:
    """Return the settings as a dict by normalised key, with absolute paths for files."""
    if isinstance(settings, Mapping):
        pairs = [(str(key), _plain(value)) for key, value in settings.items()]
    else:
        pairs = list(
            map(_parse_setting, [settings] if isinstance(settings, str) else settings or [])
        )
    values = {}
    for key, value in pairs:
        if "." not in key:
            raise InputError(f"the setting {key} needs its table's name, as model.alpha has")
        parts = key.lower().split(".")
        for place, (table, given) in enumerate(zip(parts[:], key.split(".")[1:], strict=False)):
            parts[place + 1] = given if table in _BY_BOUNDARY else given.lower()
        key = ".".join(parts)
        is_path = key.endswith(".file") and isinstance(value, str)
        values[key] = _locate(value, Path()) if is_path else value
    return values


def _parse_setting(setting: str) -> tuple[str, Any]:
    key, equals, text = map(str.strip, str(setting).partition("="))
    if not equals or "." not in key:
        raise InputError(f"--set {setting} must look like --set model.alpha=0.7")
    if key.lower().endswith(".file"):
        return key, text.strip("\"'")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        # A shell takes the quotes from ["periodic", "neumann"].
        return key, split_at_commas(text.strip("[] ")) if text.startswith("[") else text


def split_at_commas(text: str) -> list[str]:
    """Split a list at the commas that are in no bracket or quote."""
    parts, depth, quote = [""], 0, ""
    for character in text:
        if character in "\"'" and quote in ("", character):
            quote = "" if quote else character
        depth += 0 if quote else (character in "([{") - (character in ")]}")
        if character == "," and not (depth or quote):
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def list_places(key: str) -> list[int | str]:
    """Return the path into a list that ends a key, but no marker.

    Such keys are model.velocity.0 and model.orders.1.weight.
    """
    found = re.fullmatch(r"(\w+\..*?)((?:\.\d+)+|(?<=\.orders)\.\d+\.\w+)", key, re.ASCII)
    if not found or key.startswith("parameters.") or any(name in key for name in _BY_BOUNDARY):
        return []
    return [int(place) if place.isdecimal() else place for place in found[2].split(".")[1:]]


def _with_entry(entries: Any, places: list[Any], value: Any, key: str) -> Any:
    if not places:
        return value
    if isinstance(entries, dict) and isinstance(places[0], str):
        return _plain(entries | {places[0]: value})
    if not (isinstance(entries, list) and places[0] in range(len(entries))):
        raise InputError(
            f"{key} cannot be set, since the case has no list with that entry: give the whole "
            "list. Entries count from 0"
        )
    entry = _with_entry(entries[places[0]], places[1:], value, key)
    return [*entries[: places[0]], entry, *entries[places[0] + 1 :]]


def overridden(tables: Tables, values: dict[str, Any]) -> Tables:
    """Apply a user's settings in place, and drop any parameter whose last use they replace."""
    before = _parameters_in_use(tables)
    _assigned(tables, values)
    for name in before - _parameters_in_use(tables):
        if f"parameters.{name}" not in values and isinstance(tables.get("parameters"), dict):
            tables["parameters"].pop(name, None)
    return tables


def column_definitions(tables: Tables) -> dict[str, Any]:
    """Return each of [output.columns] with the parameters that it uses, to tell if it changes.

    A table against time stands there without its rows, since only its later ones may change.
    """

    def parameters(column: Tables) -> Tables:
        used = parameters_used_by(column, tables).items()
        return {name: TimeTable if is_against_time(given) else given for name, given in used}

    columns = tables.get("output", {}).get("columns", {})
    return {name: (table, parameters(table)) for name, table in columns.items()}


def parameters_used_by(part: Any, tables: Tables) -> Tables:
    """Return those of a case's parameters that a part of its tables uses."""
    given = tables.get("parameters") or {}
    return {name: given[name] for name in _parameters_in_use({"parameters": given, "part": part})}


def _parameters_in_use(tables: Tables) -> set[str]:
    """Return the parameters that are used. It goes by names, since nothing is validated yet."""
    given = tables.get("parameters")
    names = {spelled(name): name for name in given} if isinstance(given, dict) else {}
    waiting, used = [table for key, table in tables.items() if key != "parameters"], set[str]()
    while names and waiting:
        if isinstance(value := waiting.pop(), dict | list):
            waiting += value.values() if isinstance(value, dict) else value
        elif isinstance(value, str):
            for word in names.keys() & set(re.findall(r"\w+", spelled_formula(value))):
                used.add(name := names.pop(word))
                waiting.append(tables["parameters"][name])
    return used


def _assigned(tables: Tables, values: dict[str, Any]) -> Tables:
    """Assign values in place, and remove the keys and output times that conflict with them."""
    old_end = _end_of(tables)
    for key, value in values.items():
        if key == SEED and has_fields(tables) and "initial" not in tables:
            for initial in _initial_tables(tables):
                initial["seed"] = value or 0
            continue
        _initial_tables(tables)
        places = list_places(key)
        name, _, last = key.rsplit(".", len(places))[0].rpartition(".")
        if key.startswith("parameters.") and key.count(".") > 2:  # a region's name has a dot
            name, last = ".".join(key.split(".")[:2]), key.split(".", 2)[2]
        table = tables
        for part in name.split("."):
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise InputError(f"{key} cannot be set, since {part} is not a table")
        if places:
            table[last] = _with_entry(table.get(last), places, value, key)
            continue
        if value is None:
            table.pop(last, None)
            continue
        table[last] = value
        unfit = {_SIBLINGS.get(last, "") if re.fullmatch(r"model|fields\.[^.]+", name) else ""}
        if key == "domain.file":
            unfit = table.keys() - keys_by_choice(name)["file"] | {"shape"}
        elif key.startswith("parameters.") and last == "file":
            unfit = {"times", "values"}
        elif key == "time.scheme":
            unfit = {foreign_option(str(value).lower())}
        elif name in SELECTORS and last == SELECTORS[name][0]:
            choices = keys_by_choice(name)
            every_key = set().union(*choices.values())
            unfit = every_key - choices.get(str(value).lower(), every_key)
        for other in unfit & table.keys():
            if f"{name}.{other}" not in values:
                del table[other]
    end = _end_of(tables)
    if ("time.end" in values or end != old_end) and "output.times" not in values:
        with suppress(*_MALFORMED):
            output, parameters = (
                tables["output"],
                parameters_in(tables.get("parameters"), read=False),
            )
            times, latest = output["times"], end * (1 + 1e-12)
            times = times if isinstance(times, list) else [times]
            output["times"] = [time for time in times if value_of(time, parameters) <= latest]
    return tables


def _end_of(tables: Tables) -> Any:
    with suppress(*_MALFORMED):
        return value_of(tables["time"]["end"], parameters_in(tables.get("parameters"), read=False))
    return None
