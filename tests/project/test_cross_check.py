"""A few of the random cases, and that the check is complete and can fail."""

from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from typing import Literal, get_args, get_origin

import numpy as np
import pytest
from problems import TABLES
from scipy.integrate import quad
from scipy.special import erfcx

from checks.cross.cases import Case
from checks.cross.checking import check, shrink
from checks.cross.recipes import Recipe, draw
from checks.cross.routes import Crew, Disagreement, Trial
from checks.cross.truth.cosines import Rectangle
from checks.cross.truth.finite_volumes import Line
from checks.cross.truth.laplace import invert
from checks.cross.truth.problems import Miss, NoReference, judge
from checks.cross.truth.references import converged, event_time
from checks.cross.truth.routes import TRUTH_ROUTES
from checks.cross.truth.supplies import Supply
from checks.cross.workers import Worker
from checks.releases import ROOT, unpack
from tfch_fem.io.case import schema
from tfch_fem.io.case.reading import load_case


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
        entries = list(value.values()) if isinstance(value, dict) else value
        for entry in entries if isinstance(entries, list) else [entries]:
            if isinstance(entry, schema.Table):
                yield from given_in(entry)
            elif isinstance(entry, str):
                yield type(table), key, entry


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
    ("recipe", "route"),
    [
        (
            Recipe(
                shape="rectangle",
                periodic="x",
                method="spectral",
                gradient_key="kappa",
                potential="double_well",
                flow="strong",
                start="drop",
                scheme="bdf",
                history="direct",
                stepping="graded",
                tuned_steps=True,
            ),
            Trial.other_scheme,
        ),
        (
            Recipe(
                shape="rectangle",
                method="spectral",
                alpha=0.9,
                gradient_key="kappa",
                start="twins",
                more_output=True,
                span="ripening",
                scheme="bdf",
                mesh_tolerance=0.02,
            ),
            Trial.other_scheme,
        ),
        (
            Recipe(
                shape="rectangle",
                periodic="x",
                cell_shape="tensor",
                refine=1,
                degree=2,
                potential="logarithmic",
                mobility="degenerate",
                flow="strong",
                start="drop",
                seed=3,
                span="longer",
                scheme="bdf",
                max_order=4,
                history="direct",
                stepping="uniform",
                tuned_steps=True,
                mesh_tolerance=0.005,
            ),
            Trial.ending,
        ),
    ],
    ids=["advection", "instability", "flory_huggins"],
)
def test_it_catches_the_faults_of_a_release(recipe, route, tmp_path):
    with crew_of(unpack("e9a4ee0", tmp_path / "release")) as old, crew_of(ROOT) as today:
        assert check(recipe, old, tmp_path / "case", [route]).failed
        assert not check(recipe, today, tmp_path / "case", [route]).failed


@pytest.mark.long
def test_a_failing_case_is_shrunk_to_what_makes_it_fail(tmp_path):
    def has_no_memory(trial):
        if trial.outcome.run.case["model"]["alpha"] < 1:
            raise Disagreement

    recipe = Recipe(method="spectral", alpha=0.7, scheme="bdf", stepping="uniform", units="tiny")
    with crew_of(ROOT) as crew:
        assert shrink(recipe, has_no_memory, crew, tmp_path / "case") == Recipe(alpha=0.7)


def test_the_inverse_transform_follows_growth_and_decay():
    """The Mittag-Leffler function of order ½ at z is erfcx(−z)."""
    times = np.array([0.01, 1, 20])
    for rate, growth in ((1, 1), (-30, 0)):
        found = invert(lambda s, rate=rate: s**-0.5 / (s**0.5 - rate), times, growth)
        assert found == pytest.approx(erfcx(-rate * times**0.5), rel=1e-7)


@pytest.mark.parametrize(
    ("shape", "rate"),
    [
        ("steady", lambda t: 1),
        ("boxes", lambda t: 10 * (abs(t % 2 - 1) < 0.1)),
        ("bells", lambda t: 10 * np.exp(-np.pi * ((t % 2 - 1) / 0.2) ** 2)),
        ("wave", lambda t: 1 - np.cos(np.pi * t)),
    ],
)
def test_the_response_to_a_supply_is_its_convolution(shape, rate):
    right = quad(lambda t: rate(t) * np.exp(t - 4), 0, 4, points=[0.9, 1.1, 2.9, 3.1])[0]
    supply = Supply(shape, end=4, periods=2, duty=0.1)
    assert supply.response(lambda s: 1 / (s + 1)) == pytest.approx(right, rel=1e-6)


def test_the_finite_volumes_find_the_speed_of_nagumos_front():
    def start(x):
        return np.tanh((12 - x) / 2**0.5)

    line = Line(30, 1, lambda u, t: (u**2 - 1) * (u + 0.01), start, is_conserved=False)
    time = event_time(line.grid, lambda grid, u: grid.integral(u) - 4, guess=20)
    assert time == pytest.approx(5 / (2**0.5 * 0.01), rel=2e-3)


def test_the_cosines_find_the_growth_of_a_mode_with_memory():
    sides, square = [2 * np.pi, 4 * np.pi], 1 / 4 + 1 / 16
    rectangle = Rectangle(0.5, sides, lambda x, y: 1e-6 * np.cos(x / 2) * np.cos(y / 4), level=1)
    right = erfcx(-square * (1 - square) * 9**0.5) * rectangle.start
    assert rectangle.at_end(9) == pytest.approx(right, rel=1e-3, abs=1e-12)


def test_a_reference_that_does_not_converge_is_not_used():
    assert converged(lambda level: 1 + 0.01 / 4**level, allowed=0.01) == 1 + 0.01 / 4**3
    with pytest.raises(NoReference):
        converged(lambda level: 1 + 0.01 * level, allowed=0.01)


@pytest.fixture(scope="module")
def worker():
    with closing(Worker(ROOT)) as worker:
        yield worker


@pytest.mark.parametrize(
    ("route", "seed", "words"),
    [("laplace", 52, "rate of growth"), ("converged", 8, "event's time")],
)
def test_a_route_that_knows_the_truth_fails_a_wrong_answer(route, seed, words, worker, tmp_path):
    problem = TRUTH_ROUTES[route](seed)
    assert judge(problem, worker, tmp_path / "right").startswith("within")
    tables = deepcopy(problem.tables)
    for field in tables["fields"].values():
        field["alpha"] *= 0.9
    with pytest.raises(Miss, match=words):
        judge(replace(problem, tables=tables), worker, tmp_path / "wrong")


def test_a_run_that_crawls_fails(worker, tmp_path):
    problem = TRUTH_ROUTES["laplace"](52)
    with pytest.raises(Miss, match=r"crawled: \d+ steps"):
        judge(replace(problem, most_steps=5), worker, tmp_path / "steps")
    tables = problem.tables | {"time": {"end": 1, "stepping": "uniform", "dt": 1e-6}}
    with pytest.raises(Miss, match=r"crawled: 0\.1 CPU seconds"):
        judge(replace(problem, tables=tables, most_seconds=0.1), worker, tmp_path / "seconds")


@pytest.mark.long
@pytest.mark.parametrize(
    ("route", "seed"),
    [("laplace", 8), ("laplace", 21), ("converged", 3), ("converged", 60)],
    ids=["weak inflow", "growth in a form", "pinned front", "Dirichlet value"],
)
def test_the_truth_shows_the_faults_of_a_release(route, seed, worker, tmp_path):
    problem = TRUTH_ROUTES[route](seed)
    release = unpack("34faf9a", tmp_path / "release")
    with closing(Worker(release)) as old, pytest.raises(Miss, match="is right"):
        judge(problem, old, tmp_path / "case")
    assert judge(problem, worker, tmp_path / "case").startswith("within")
