"""A few of the random cases, and that the check is complete and can fail."""

from contextlib import closing
from typing import Literal, get_args, get_origin

import pytest
from problems import TABLES

from checks.cross.cases import Case
from checks.cross.checking import check, shrink
from checks.cross.recipes import Recipe, draw
from checks.cross.routes import Crew, Disagreement, Trial
from checks.cross.workers import Worker
from checks.releases import ROOT, unpack
from tfch_fem.case import schema
from tfch_fem.case.reading import load_case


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
        for inner in value.values() if isinstance(value, dict) else [value]:
            if isinstance(inner, schema.Table):
                yield from given_in(inner)
        for word in value if isinstance(value, list) else [value]:
            if isinstance(word, str):
                yield type(table), key, word


def test_every_key_and_every_word_is_drawn(tmp_path):
    drawn = set()
    for recipe in map(draw, range(300)):
        if recipe.method == "fem" or recipe.suits_spectral:
            drawn.update(given_in(load_case(Case(recipe).write(tmp_path))))
        if recipe.may_adapt:
            twin = Case(recipe).for_a_mesh_that_adapts()
            drawn.update(given_in(load_case(twin.write(tmp_path, twin.adapting_tables()))))
    missing = [
        (table.__name__, key, word)
        for table in TABLES
        for key, entry in table.model_fields.items()
        for word in (None, *words_of(entry.annotation))
        if not any(issubclass(kind, table) and (k, w) == (key, word) for kind, k, w in drawn)
        and not any(key in base.model_fields for base in TABLES if base in table.__bases__)
    ]
    assert missing == []


@pytest.mark.long
def test_a_few_cases_pass_every_route(tmp_path):
    with crew_of(ROOT) as crew:
        for recipe in map(draw, (1, 4)):
            verdict = check(recipe, crew, tmp_path / "case")
            assert verdict.failed is None and len(verdict.passed) == 9, verdict.reason


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "route"),
    [(86, Trial.other_scheme), (14, Trial.other_scheme), (228, Trial.ending)],
    ids=["advection", "instability", "flory_huggins"],
)
def test_it_catches_the_faults_of_a_release(seed, route, tmp_path):
    with crew_of(unpack("e9a4ee0", tmp_path / "release")) as old, crew_of(ROOT) as today:
        assert check(draw(seed), old, tmp_path / "case", [route]).failed
        assert not check(draw(seed), today, tmp_path / "case", [route]).failed


@pytest.mark.long
def test_a_failing_case_is_shrunk_to_what_makes_it_fail(tmp_path):
    def has_no_memory(trial):
        if trial.outcome.run.case["model"]["alpha"] < 1:
            raise Disagreement

    recipe = Recipe(method="spectral", alpha=0.7, scheme="bdf", stepping="uniform", units="tiny")
    with crew_of(ROOT) as crew:
        assert shrink(recipe, has_no_memory, crew, tmp_path / "case") == Recipe(alpha=0.7)
