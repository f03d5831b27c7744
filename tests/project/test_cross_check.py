"""A few of the random cases, and that the check is complete and can fail."""

from contextlib import closing
from dataclasses import replace
from typing import Literal, get_args, get_origin

import pytest

from checks.cross.cases import Case
from checks.cross.checking import check, shrink
from checks.cross.recipes import Recipe, draw
from checks.cross.routes import Crew, Trial
from checks.cross.workers import Worker
from checks.releases import ROOT, unpack
from tfch_fem.case import schema
from tfch_fem.case.reading import load_case

RECIPES = [draw(seed) for seed in range(500)]


def crew_of(root):
    return closing(Crew(Worker(root), Worker(root, 2)))


def words_of(annotation):
    if get_origin(annotation) is Literal:
        return set(get_args(annotation))
    return set().union(*map(words_of, get_args(annotation)))


def given_in(table):
    for key in table.model_fields_set:
        yield type(table), key, None
        value = getattr(table, key)
        if isinstance(value, schema.Table):
            yield from given_in(value)
        for word in value if isinstance(value, list) else [value]:
            if isinstance(word, str):
                yield type(table), key, word


def test_every_key_and_every_word_is_drawn(tmp_path):
    drawn = set()
    for recipe in RECIPES[:300]:
        if recipe.method == "fem" or recipe.suits_spectral:
            drawn.update(given_in(load_case(Case(recipe).write(tmp_path))))
    tables = [
        t for t in vars(schema).values() if isinstance(t, type) and issubclass(t, schema.Table)
    ]
    missing = [
        (table.__name__, key, word)
        for table in tables
        for key, entry in table.model_fields.items()
        for word in (None, *words_of(entry.annotation))
        if not any(issubclass(kind, table) and (k, w) == (key, word) for kind, k, w in drawn)
        and not any(key in base.model_fields for base in tables if base in table.__bases__)
    ]
    assert missing == []


def test_a_few_cases_pass_every_route(tmp_path):
    with crew_of(ROOT) as crew:
        for recipe in RECIPES[:3]:
            verdict = check(recipe, crew, tmp_path / "case")
            assert verdict.failed is None and len(verdict.passed) == 8, verdict.reason


FAULTS = {
    "advection": (Trial.other_scheme, lambda r: r.flow == "strong" and r.scheme == "bdf"),
    "instability": (Trial.other_scheme, lambda r: r.start == "twins"),
    "flory_huggins": (Trial.ending, lambda r: r.potential == "flory_huggins" and r.degree > 1),
}


@pytest.mark.long
@pytest.mark.parametrize("fault", FAULTS)
def test_it_catches_the_faults_of_a_release(fault, tmp_path):
    route, may_show_it = FAULTS[fault]
    folder = tmp_path / "case"
    with crew_of(unpack("e9a4ee0", tmp_path / "release")) as old, crew_of(ROOT) as today:
        candidates = filter(may_show_it, RECIPES)
        caught = next(each for each in candidates if check(each, old, folder, [route]).failed)
        smallest = shrink(caught, route, old, folder)
        assert smallest != caught and replace(smallest, seed=0) != Recipe()
        assert check(smallest, old, folder, [route]).failed
        assert not check(smallest, today, folder, [route]).failed
