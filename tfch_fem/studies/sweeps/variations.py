"""Expands `--vary` into a case and a folder's name for each combination of values."""

import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from tfch_fem.errors import InputError
from tfch_fem.io.case.reading import SEED, list_places, overridden, setting_values, split_at_commas
from tfch_fem.io.case.schema import Case
from tfch_fem.io.case.validation import Tables, validate_new

Vary = Mapping[str, Iterable[Any]] | Sequence[str]
"""The values of each key, such as {"model.alpha": [0.35, 0.5]} or ["model.alpha=0.35,0.5"]."""

# Runs, all of which are validated before the first starts; and characters of a key or a value in a
# folder's name, several of which must fit in 255.
_MAX_RUNS, _MAX_NAME = 100_000, 40


@dataclass(frozen=True)
class Variation:
    """One combination of values, with its case, or with the reason why that is invalid."""

    values: dict[str, Any]
    case: Case | InputError
    name: str
    """The name of its run's folder."""

    @property
    def method(self) -> str | None:
        return self.case.space.method if isinstance(self.case, Case) else None

    @property
    def group(self) -> str:
        """A label that is shared by the runs that differ only by their seed."""
        return ", ".join(f"{k}={v}" for k, v in _short(self.values).items() if not is_seed(k))


def is_seed(key: str) -> bool:
    """Return whether a key chooses a realisation, so that a sweep averages over its values."""
    return key.rpartition(".")[2] == "seed"


def variations(tables: Tables, vary: Vary) -> list[Variation]:
    """Return a variation for each combination of values. Raises InputError if none is valid."""
    lists = _value_lists(vary)
    if (count := prod(map(len, lists.values()))) > _MAX_RUNS:
        raise InputError(f"the sweep has {count:,} runs, and the limit is {_MAX_RUNS:,}: vary less")
    found = []
    for combination in product(*lists.values()):
        values = dict(zip(lists, combination, strict=True))
        try:
            case: Case | InputError = _case_with(tables, values)
        except InputError as error:
            case = error
        found.append(Variation(values, case, "_".join(_name_parts(values))))
    cases = [each.case for each in found if isinstance(each.case, Case)]
    if not cases:
        raise InputError(str(found[0].case))
    if len(lists.get(SEED, [])) > 1 and not any(case.seeds for case in cases):
        raise InputError(f"{SEED} is varied, but nothing is random: give initial.noise")
    return found


def in_their_folders(runs: list[Variation], home: Path) -> list[Variation]:
    """Rename the runs after the folders of an earlier sweep that had the keys in another order."""
    folders = defaultdict(list)
    for folder in sorted(home.glob("*=*")):
        folders[tuple(sorted(folder.name.split("_")))].append(folder.name)

    def name_of(run: Variation) -> str:
        parts, alike = _name_parts(run.values), folders[tuple(sorted(run.name.split("_")))]
        same = [name for name in alike if all(f"_{part}_" in f"_{name}_" for part in parts)]
        return same[0] if same and run.name not in same else run.name

    return [replace(run, name=name_of(run)) for run in runs]


def _case_with(tables: Tables, values: dict[str, Any]) -> Case:
    """Return one run's case. The seeds that are not varied change along with `initial.seed`."""
    case = validate_new(overridden(deepcopy(tables), values))
    followers = [key for key in case.seeds if key not in values and not key.endswith(SEED)]
    if not (SEED in values and followers):
        return case
    others = {key: value for key, value in values.items() if key != SEED}
    seeds = _case_with(tables, others).realisation(case.seed)
    return _case_with(tables, values | {key: seeds[key] for key in followers})


def _name_parts(values: dict[str, Any]) -> list[str]:
    return [f"{_as_name(key)}={_as_name(value)}" for key, value in _short(values).items()]


def _value_lists(vary: Vary) -> dict[str, list[Any]]:
    if isinstance(vary, Mapping):
        for key, values in vary.items():
            if isinstance(values, str) or not isinstance(values, Iterable):
                raise InputError(f"vary needs a list of values for {key}, not {values!r}")
        settings = [[setting_values({key: v}) for v in values] for key, values in vary.items()]
    else:
        texts = [vary] if isinstance(vary, str) else vary
        settings = [list(map(setting_values, _split(text))) for text in texts]
    if not (settings and all(settings)):
        raise InputError("give at least one key with its values, as in --vary model.alpha=0.5,0.7")
    lists: dict[str, list[Any]] = {}
    for alternatives in settings:
        (key,) = alternatives[0]
        values = [each[key] for each in alternatives]
        if key in lists:
            raise InputError(f"{key} is varied twice: give all its values in one list")
        for value in (value for i, value in enumerate(values) if value in values[:i]):
            raise InputError(f"{key} has the value {value} twice. A decimal mark must be a point")
        lists[key] = values
    return lists


def _split(text: str) -> list[str]:
    """Make a setting of each value. 0..4 stands for five whole numbers."""
    key, equals, values = text.partition("=")
    parts = split_at_commas(values)
    if not (equals and "." in key and all(parts)):
        raise InputError(f"--vary {text} must look like --vary model.alpha=0.5,0.7")
    settings = []
    for part in parts:
        span = re.fullmatch(r"(\d{1,5})\.\.(\d{1,5})", part)
        entries = range(int(span[1]), int(span[2]) + 1) if span else [part]
        settings += [f"{key}={entry}" for entry in entries]
    return settings


def _short(values: dict[str, Any]) -> dict[str, Any]:
    """Return the values with the tables' names dropped from any key that stays unambiguous."""
    lasts = [".".join(key.split(".")[-1 - len(list_places(key)) :]) for key in values]
    pairs = zip(lasts, values.items(), strict=True)
    return {last if lasts.count(last) == 1 else key: value for last, (key, value) in pairs}


def _as_name(value: Any) -> str:
    """Return a value as text that is safe in a path, and that differs for different values."""
    text = str(value)
    if re.fullmatch(r"\[[-+.\de, ]+\]", text):
        text = text[1:-1].replace(", ", "x")
    if re.fullmatch(rf"[-+.\w]{{1,{_MAX_NAME}}}", text, re.ASCII):
        return text
    readable = re.sub(r"[^-+.\w]+", "_", text, flags=re.ASCII)[-_MAX_NAME // 2 :].strip("_")
    return f"{readable}-{zlib.crc32(text.encode(errors='replace')):08x}"
