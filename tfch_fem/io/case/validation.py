"""Validates raw tables as a `Case`, with messages that name the key and the fix."""

import re
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from tfch_fem.errors import InputError
from tfch_fem.io.case import schema
from tfch_fem.io.case.models import check_formulas
from tfch_fem.io.case.numbers import formulas_in, value_of
from tfch_fem.io.case.parameters import parameters_in, require_tables_until
from tfch_fem.model.formulas.parameters import Parameters, require_a_free_name
from tfch_fem.support.text import nearest

Tables = dict[str, Any]
T = TypeVar("T", bound=schema.Schedule)

# Tables whose keys depend on a choice: the key that chooses, and its default.
SELECTORS = {
    "domain": ("shape", "box"),
    "time": ("stepping", "adaptive"),
    "model.potential": ("kind", "double_well"),
}
_SCHEMAS: dict[str, list[type[schema.Table]]] = {
    "": [schema.OneFieldCase, schema.FieldsCase],
    "model": [schema.ModelTable, schema.EnergyTable],
    "model.potential": [schema.DoubleWellTable, schema.FloryHugginsTable, schema.CustomTable],
    "elasticity": [schema.ElasticityTable],
    "thermal": [schema.ThermalTable],
    "domain": [schema.Box, schema.Round, schema.MeshFile],
    "space": [schema.Space],
    "initial": [schema.Initial],
    "time": [schema.Adaptive, schema.Uniform, schema.Graded, schema.Given, schema.EnergyRule],
    "output": [schema.Output],
    "fields.NAME": [schema.FieldTable],
    "fields.NAME.initial": [schema.Initial],
    "model.nuclei": [schema.NucleiTable],
    "fields.NAME.nuclei": [schema.NucleiTable],
}


def keys_by_choice(table: str) -> dict[str, set[str]]:
    """Return the keys that a table allows for each value of its selector, such as time.stepping."""
    selector = SELECTORS[table][0]
    return {
        choice: set(variant.model_fields)
        for variant in _SCHEMAS[table]
        for choice in get_args(variant.model_fields[selector].annotation)
    }


def validate(tables: Tables) -> schema.Case:
    """Return the case that the tables describe, even if some parameter is unused."""
    case = _unchecked(tables)
    check_formulas(case)
    return case


def validate_new(tables: Tables) -> schema.Case:
    """Return the case that the tables describe, and refuse a parameter that it cannot use."""
    for key in check_formulas(case := _unchecked(tables)):
        raise InputError(f"{key} is used by no formula: remove it")
    require_tables_until(case.parameters, case.time.end)
    return case


def has_fields(tables: Tables) -> bool:
    """Return whether the tables are of a case with a free energy and [fields]."""
    model = tables.get("model")
    return "fields" in tables or (isinstance(model, dict) and "free_energy" in model)


def _unchecked(tables: Tables) -> schema.Case:
    model = tables["model"] if isinstance(tables.get("model"), dict) else {}
    if not has_fields(tables):
        if "wall_energy" in model:
            raise InputError("model.wall_energy goes with model.free_energy: use contact_angles")
        if "elasticity" in tables:
            raise InputError(
                "[elasticity] goes with model.free_energy and [fields]: write the potential as "
                'free_energy = "(phi^2 - 1)^2/4", and give alpha, kappa and initial in [fields.phi]'
            )
        return _validated(schema.OneFieldCase, tables)
    of_one_field = [f"model.{key}" for key in schema.ModelTable.model_fields if key in model]
    for key in (*of_one_field, *{"initial"} & tables.keys()):
        raise InputError(
            f"{key} does not go with model.free_energy and [fields]: remove it, or give its like "
            "under a field's own table, such as [fields.c]"
        )
    return _validated(schema.FieldsCase, tables)


def validate_schedule(tables: Tables) -> schema.Schedule:
    """Validate only [time], [output] and the parameters that they may use."""
    wanted = tables.keys() & schema.Schedule.model_fields.keys()
    return _validated(schema.Schedule, {name: tables[name] for name in wanted})


def validate_output(**keys: Any) -> schema.Output:
    try:
        return schema.Output(**keys)
    except ValidationError as error:
        raise _refusal(error.errors()[0]) from None


def _validated(kind: type[T], tables: Tables) -> T:
    tables = deepcopy(tables)
    _check_keys("", tables)
    time = tables.get("time", {})
    if isinstance(time.get("points"), list) and time["points"]:
        time.setdefault("end", time["points"][-1])
    parameters = None
    try:
        parameters = parameters_in(
            schema.Named(parameters=tables.get("parameters")).parameters, read=False
        )
        valid = kind.model_validate(tables, context=parameters)
    except ValidationError as error:
        raise _refusal(error.errors()[0], parameters) from None
    valid.formulas.extend(formulas_in(tables, valid.values(), parameters))
    return valid


def _keys_of(name: str) -> list[str]:
    variants = _SCHEMAS[_kind_of(name)]
    return list(dict.fromkeys(key for variant in variants for key in variant.model_fields))


def _kind_of(name: str) -> str:
    """Return a table's entry in `_SCHEMAS`, where all fields' tables share one."""
    return re.sub(r"^fields\.[^.]+", "fields.NAME", name)


def _check_keys(name: str, table: Any) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table: write [{name}], with its keys below")
    for key, value in table.items():
        full = f"{name}.{key}".lstrip(".")
        if key not in _keys_of(name):
            homes = [home for home in _SCHEMAS if home and key in _keys_of(home)]
            homes.sort(key=("space", "elasticity", "thermal").__contains__)  # the rarer homes
            advice = f"It belongs under [{homes[0]}]" if homes else nearest(key, _keys_of(name))
            if name.startswith("fields.") and key in _keys_of("initial"):
                advice = f"It belongs in the table {name}.initial"
            if full == "time.offset":
                advice = "It belongs to measurements: give it to `tfch fit`, with --set or --vary"
            raise InputError(f"unknown key {full}. {advice}", code="unknown-key", key=full)
        if full == "fields":
            _check_fields(value)
        elif full in _SCHEMAS or (_kind_of(full) in _SCHEMAS and isinstance(value, dict)):
            _check_keys(full, value)
    if name in SELECTORS:
        _settle_choice(name, table)


def _check_fields(tables: Any) -> None:
    if not (isinstance(tables, dict) and tables):
        raise InputError(
            "fields needs a table for each field: write [fields.c], with its keys below"
        )
    for name, table in tables.items():
        require_a_free_name(f"fields.{name}", name, {})
        _check_keys(f"fields.{name}", table)


def _settle_choice(name: str, table: Tables) -> None:
    """Fill in and normalise a table's selector, and refuse keys that belong to another choice."""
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


def _refusal(error: Mapping[str, Any], parameters: Parameters | None = None) -> InputError:
    """Return one of pydantic's errors in our words, with the key that it is about."""
    key, choice_follows = "", False
    for part in error["loc"]:
        if not choice_follows and isinstance(part, str):
            key = f"{key}.{part}".lstrip(".")
        choice_follows = not choice_follows and key in SELECTORS
    if error["type"] == "missing":
        name = f"[{key}]" if key in (*_SCHEMAS, "fields") else key
        return InputError(f"{name} is missing: add it", code="missing-key", key=key)
    return InputError(_fault_of(key, error, parameters), key=key or None)


def _fault_of(key: str, error: Mapping[str, Any], parameters: Parameters | None) -> str:
    if error["type"] == "value_error":
        reason = error["ctx"]["error"]
        return str(reason) if key in _SCHEMAS else f"{key}: {reason}"
    value, shown = error["input"], f"{error['input']!r:.60}"
    if isinstance(value, str) and parameters and error["type"].startswith(("less", "greater")):
        shown += f", which gives {value_of(value, parameters):g}"
    rule = re.sub(r"^\w+ should", "must", error["msg"]).split(", unable")[0]
    return f"{key} {rule.replace(' after validation', '')}; it is {shown}"
