"""From TOML's tables to a `Case`, with messages that name the key and the fix."""

import re
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from tfch_fem.case import schema
from tfch_fem.errors import InputError
from tfch_fem.text import nearest

Tables = dict[str, Any]
T = TypeVar("T", bound=schema.Table)

# Tables whose keys depend on a choice: the key that chooses, and its default.
SELECTORS = {
    "domain": ("shape", "box"),
    "time": ("stepping", "adaptive"),
    "model.potential": ("kind", "double_well"),
}
_SCHEMAS: dict[str, list[type[schema.Table]]] = {
    "": [schema.Case],
    "model": [schema.ModelTable],
    "model.potential": [schema.DoubleWellTable, schema.FloryHugginsTable, schema.CustomTable],
    "domain": [schema.Box, schema.Round, schema.MeshFile],
    "space": [schema.Space],
    "initial": [schema.Initial],
    "time": [schema.Adaptive, schema.Uniform, schema.Graded, schema.Given, schema.EnergyRule],
    "output": [schema.Output],
}


def keys_by_choice(table: str) -> dict[str, set[str]]:
    selector = SELECTORS[table][0]
    return {
        choice: set(variant.model_fields)
        for variant in _SCHEMAS[table]
        for choice in get_args(variant.model_fields[selector].annotation)
    }


def validate(tables: Tables) -> schema.Case:
    return _validated(schema.Case, tables)


def validate_schedule(tables: Tables) -> schema.Schedule:
    """The tables [time] and [output] alone."""
    wanted = tables.keys() & schema.Schedule.model_fields.keys()
    return _validated(schema.Schedule, {name: tables[name] for name in wanted})


def validate_output(**keys: Any) -> schema.Output:
    try:
        return schema.Output(**keys)
    except ValidationError as error:
        raise InputError(_explain(error.errors()[0])) from None


def _validated(kind: type[T], tables: Tables) -> T:
    tables = deepcopy(tables)
    _check_keys("", tables)
    time = tables.get("time", {})
    if isinstance(time.get("points"), list) and time["points"]:
        time.setdefault("end", time["points"][-1])
    try:
        return kind.model_validate(tables)
    except ValidationError as error:
        raise InputError(_explain(error.errors()[0])) from None


def _keys_of(name: str) -> list[str]:
    return list(dict.fromkeys(key for variant in _SCHEMAS[name] for key in variant.model_fields))


def _check_keys(name: str, table: Any) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table: write [{name}], with its keys below")
    for key, value in table.items():
        full = f"{name}.{key}".lstrip(".")
        if key not in _keys_of(name):
            homes = [home for home in _SCHEMAS if home and key in _keys_of(home)]
            advice = f"It belongs under [{homes[0]}]" if homes else nearest(key, _keys_of(name))
            if full == "time.offset":
                advice = "It belongs to measurements: give it to `tfch fit`, with --set or --vary"
            raise InputError(f"unknown key {full}. {advice}")
        if full in _SCHEMAS:
            _check_keys(full, value)
    if name in SELECTORS:
        _settle_choice(name, table)


def _settle_choice(name: str, table: Tables) -> None:
    selector, default = SELECTORS[name]
    choice = str(table.get(selector, "file" if "file" in table else default))
    choice = table[selector] = re.sub("[-– ]", "_", choice.strip().lower())
    choices = keys_by_choice(name)
    if choice not in choices:
        raise InputError(f"{name}.{selector} cannot be '{choice}'. {nearest(choice, choices)}")
    for key in sorted(table.keys() - choices[choice]):
        owner = next(other for other, keys in choices.items() if key in keys)
        chosen, fitting = (
            f"{name}.file" if word == "file" else f'{name}.{selector} = "{word}"'
            for word in (choice, owner)
        )
        raise InputError(
            f"{name}.{key} goes with {fitting}, not with {chosen}: remove or change one"
        )


def _explain(error: Mapping[str, Any]) -> str:
    key, choice_follows = "", False
    for part in error["loc"]:
        if not choice_follows and isinstance(part, str):
            key = f"{key}.{part}".lstrip(".")
        choice_follows = not choice_follows and key in SELECTORS
    if error["type"] == "missing":
        return f"[{key}] is missing: add it" if key in _SCHEMAS else f"{key} is missing: add it"
    if error["type"] == "value_error":
        reason = error["ctx"]["error"]
        return str(reason) if key in _SCHEMAS else f"{key}: {reason}"
    value = error["input"]
    if isinstance(value, str) and re.search(r"\d,\d", value):
        return f"{key} = '{value}' has a decimal comma: write a point"
    rule = re.sub(r"^\w+ should", "must", error["msg"]).split(", unable")[0]
    return f"{key} {rule.replace(' after validation', '')}; it is {value!r:.60}"
