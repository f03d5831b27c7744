"""Fits to data whose parameters are known."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from pymittagleffler import mittag_leffler

import tfch_fem as tf
from tfch_fem.io.case.reading import load_case
from tfch_fem.studies.fits.parameters import OFFSET, Parameter, parameters_of, with_clock
from tfch_fem.studies.fits.reporting import with_error
from tfch_fem.studies.fits.search import Search
from tfch_fem.studies.fits.uncertainty import uncertainty

COARSENING = {
    "model": {"alpha": 0.6, "epsilon": 0.03, "mobility": 0.1},
    "domain": {"size": [1, 1], "cells": 48, "boundary": "periodic"},
    "space": {"method": "spectral"},
    "initial": {"noise": 0.05},
    "time": {"end": 0.5},
}
MODE = {
    "model": {"alpha": 0.8, "epsilon": 0.5, "mobility": 0.1},
    "domain": {"size": 1, "cells": 8, "boundary": "periodic"},
    "space": {"method": "spectral"},
    "initial": {"expression": "1e-4*cos(2*pi*x)"},
    "time": {"end": 1, "scheme": "bdf", "stepping": "graded", "steps": 40, "grading": 4},
}
BOTH = ["model.alpha", "model.mobility"]


def write(path, **columns):
    table = np.transpose(list(columns.values()))
    np.savetxt(path, table, delimiter=",", header=",".join(columns), comments="")
    return path


def exact_decay(path, alpha=0.6, mobility=0.05):
    """The amplitude of MODE."""
    times, rate = np.geomspace(0.01, 1, 8), mobility * 4 * np.pi**2 * (np.pi**2 - 1)
    return write(path, time=times, max=1e-4 * mittag_leffler(-rate * times**alpha, alpha, 1.0).real)


def values(result):
    return [entry["value"] for entry in result["parameters"].values()]


def errors(result):
    return [entry["standard_error"] for entry in result["parameters"].values()]


@pytest.mark.long
def test_alpha_and_the_mobility_from_the_other_schemes_coarsening(tmp_path):
    times = np.geomspace(0.005, 0.5, 12)
    settings = {"output.times": times, "time.tolerance": 3e-4}
    run = tf.run_case(COARSENING, tmp_path / "run", settings, progress=False)
    energies = np.interp(times, run.diagnostics["time"], run.diagnostics["energy"])
    lengths = tf.measure(run).table["structure_length"][1:]
    data = write(tmp_path / "a.csv", time=times, energy=energies, structure_length=lengths)
    start = {"model.alpha": 0.8, "model.mobility": 0.2, "time.scheme": "bdf"}
    result = tf.fit(
        COARSENING, tmp_path / "fit", start, data=data, vary=BOTH, jobs=1, same_seed=True
    )
    assert values(result) == [pytest.approx(0.6, abs=0.005), pytest.approx(0.1, rel=0.03)]
    assert result["converged"] and not result["warnings"]
    assert result["scatter_seeds"] == 1 and errors(result)[0] < 0.005


@pytest.mark.long
def test_a_fit_over_seeds_covers_the_truth_of_another_seed(tmp_path):
    """At so loose a tolerance, some of the frozen steps are too long to be solved in full."""
    drops = {"model.epsilon": 0.02, "domain.cells": 64, "initial.expression": -0.3, "time.end": 1}
    drops |= {"time.scheme": "bdf", "time.tolerance": 1e-2}
    sample = drops | {"initial.seed": 77, "output.times": np.geomspace(0.02, 1, 10)}
    table = tf.measure(tf.run_case(COARSENING, tmp_path / "run", sample)).table
    data = write(tmp_path / "a.csv", **{n: table[n][1:] for n in ("time", "structure_length")})
    start = drops | {"model.alpha": 0.8, "time.offset": 0}  # a late clock would fit at α = 1
    result = tf.fit(COARSENING, tmp_path / "fit", start, data=data, vary=BOTH[:1], seeds=4)
    found = result["parameters"]["model.alpha"]
    assert abs(found["value"] - 0.6) < 2.5 * found["standard_error"] < 0.3


def test_the_command_fits_a_mittag_leffler_curve_and_goes_on_from_its_journal(tfch):
    data, home = exact_decay(tfch.folder / "a.csv"), tfch.folder / "runs" / "mode-fit"
    (case := tfch.folder / "mode.toml").write_text(
        tomli_w.dumps(MODE | {"time": {"end": 1, "scheme": "bdf", "tolerance": 1e-5}})
    )
    tfch("fit", case, "--data", data, "--vary", BOTH[0], "--vary", BOTH[1])
    result = json.loads((home / "fit.json").read_text())
    assert values(result) == pytest.approx([0.6, 0.05], rel=1e-3)
    assert (home / "fit.png").exists()
    assert (
        tf.run_case(home / "fitted.toml", home / "run").case["model"]["alpha"] == values(result)[0]
    )

    journal = (home / "runs.jsonl").read_text()
    (home / "runs.jsonl").write_text(journal[: len(journal) * 3 // 4])
    assert tf.fit(case, home, data=data, vary=BOTH, jobs=1) == result
    assert (home / "runs.jsonl").read_text().count("\n") <= journal.count("\n") + 1
    with pytest.raises(tf.InputError, match="holds earlier results"):
        tf.fit(case, home, data=data, vary=BOTH[:1])


def test_a_stored_fit_is_taken_up_again(tmp_path):
    home = shutil.copytree(Path(__file__).parents[1] / "stored" / "fit-format-1", tmp_path / "a")
    stored, journal = json.loads((home / "fit.json").read_text()), (home / "runs.jsonl").read_text()
    result = tf.fit(MODE, home, data=home / "data.csv", vary=BOTH[:1], progress=False)
    assert values(result) == pytest.approx(values(stored), rel=1e-4)
    assert stored.keys() <= result.keys() and (home / "runs.jsonl").read_text().startswith(journal)


def test_a_stored_fit_is_taken_up_though_its_count_of_drops_is_now_left_out(tmp_path, caplog):
    stored = Path(__file__).parents[1] / "stored" / "fit-format-1-with-counts"
    home = shutil.copytree(stored, tmp_path / "a")
    result = tf.fit(MODE, home, data=home / "data.csv", vary=BOTH[:1], jobs=1, progress=False)
    assert values(result) == [pytest.approx(0.6, abs=0.01)] and "is left out" in caplog.text
    assert (home / "runs.jsonl").read_text().startswith((stored / "runs.jsonl").read_text())


def test_an_offset_may_start_with_the_first_of_few_times_at_the_quench():
    (offset,) = with_clock([Parameter(OFFSET, 0.0, None)], -5.0, [5.0, 6.0, 9.0], np.inf)
    assert [offset.value(x) for x in offset.bounds] == pytest.approx([-5, 90])


def test_a_fit_goes_on_after_its_file_was_saved_again_but_not_after_it_changed(tmp_path):
    np.save(start := tmp_path / "start.npy", field := 1e-4 * np.cos(np.arange(8) * np.pi / 4))
    case, data = MODE | {"initial": {"file": start}}, exact_decay(tmp_path / "a.csv")
    fit = partial(tf.fit, case, tmp_path / "fit", data=data, vary=BOTH[:1], jobs=1)
    first = fit()
    np.save(start, field)
    assert fit() == first
    np.save(start, 2 * field)
    with pytest.raises(tf.InputError, match="holds earlier results"):
        fit()


LATE = MODE | {"time": {"end": 1, "scheme": "bdf", "tolerance": 1e-3}}


def late_decay(path, alpha, offset):
    times, rate = np.geomspace(0.02, 0.5, 10), 0.005 * 4 * np.pi**2 * (np.pi**2 - 1)
    amplitudes = 1e-4 * mittag_leffler(-rate * (times + offset) ** alpha, alpha, 1.0).real
    return write(path, **{"time (min)": times, "max": amplitudes})


def test_a_late_clock_is_not_taken_for_memory(tmp_path):
    """The order has a name of the user's, as it may have in any case."""
    case = LATE | {"parameters": {"a": 0.8}, "model": LATE["model"] | {"alpha": "a"}}
    keys = ["parameters.a", "model.mobility"]
    fit = partial(tf.fit, case, tmp_path / "fit", force=True, vary=keys, jobs=1)
    start, data = {"model.mobility": 0.01}, late_decay(tmp_path / "a.csv", 1.0, 0.1)
    result = fit(start, data=data)
    assert values(result) == pytest.approx([1, 0.005, 0.1], rel=0.02)
    assert [entry["start"] for entry in result["parameters"].values()] == [0.8, 0.01, 0]
    assert result["warning_codes"][0] == "late-clock"
    assert list(fit(start | {OFFSET: 0}, data=data)["parameters"]) == keys


def test_parameters_that_give_an_order_and_a_mobility_are_fitted_as_those():
    field = {"alpha": "a", "kappa": 0, "mobility": "D", "initial": "1 + cos(2*pi*x)"}
    tables = {"parameters": {"a": 0.6, "D": 0.02}, "model": {"free_energy": "c^2/2"}}
    tables |= {"fields": {"c": field}, "domain": MODE["domain"], "time": {"end": 1}}
    order, mobility = parameters_of(load_case(tables), ["parameters.a", "parameters.D"])
    assert order.is_order and mobility.power_beside(order) == 1


def test_a_search_that_stalls_in_a_dip_is_begun_again_from_one(tmp_path, monkeypatch):
    """The first search is held at its start, as a rough misfit would hold it."""
    minimise = Search._minimise

    def stall(search, start, *tolerances):
        if search.predict.experiment.label:
            return minimise(search, start, *tolerances)
        with monkeypatch.context() as patch:
            patch.setattr("tfch_fem.studies.fits.search._MAX_EVALUATIONS", 1)
            return minimise(search, np.ones(1), *tolerances)

    monkeypatch.setattr(Search, "_minimise", stall)
    start = {"model.mobility": 0.005, "model.alpha": 0.5, OFFSET: 0}
    data = late_decay(tmp_path / "a.csv", 0.95, 0)
    result = tf.fit(LATE, tmp_path / "fit", start, data=data, vary=BOTH[:1], jobs=1)
    assert values(result) == [pytest.approx(0.95, abs=0.01)]


def test_a_late_clock_is_fitted_or_given(tmp_path):
    fit = partial(tf.fit, LATE, tmp_path / "fit", force=True, jobs=1)
    start, data = {"model.mobility": 0.01}, late_decay(tmp_path / "a.csv", 0.6, 0.1)
    result = fit(start, data=data, vary=[*BOTH, "time.offset"])
    assert values(result) == pytest.approx([0.6, 0.005, 0.1], rel=0.05)
    assert result["units"] == {"time": "min"}
    result = fit(start | {"time.offset": 0.1}, data=data, vary=BOTH)
    assert values(result) == pytest.approx([0.6, 0.005], rel=0.01) and not result["warnings"]
    with pytest.raises(tf.InputError, match="give it to `tfch fit`"):
        tf.run_case(LATE, tmp_path / "run", {"time.offset": 0.1})


def test_one_seeds_error_includes_the_scatter_between_seeds(tmp_path):
    """The noise leaves one mode, whose size differs between seeds, and passes for a mobility."""
    case = LATE | {"initial": {"expression": "1e-4*cos(2*pi*x)", "noise": 1e-5}}
    data = late_decay(tmp_path / "a.csv", 0.8, 0)
    fit = partial(tf.fit, case, tmp_path / "fit", force=True, data=data, vary=BOTH[1:], jobs=1)
    start = {"model.mobility": 0.005}
    found = [values(fit(start | {"initial.seed": s}, same_seed=True))[0] for s in range(20, 26)]
    result = fit(start)
    assert result["scatter_seeds"] == 10
    assert 0.7 < errors(result)[0] / np.std(found, ddof=1) < 3  # both sides scatter: √2


def test_an_interrupted_fit_gives_its_best_values(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Search, "_secants", interrupt)
    data = exact_decay(tmp_path / "a.csv")
    with pytest.raises(KeyboardInterrupt, match=r"so far are model.alpha 0\.(6|59)"):
        tf.fit(MODE, tmp_path / "fit", data=data, vary=BOTH, jobs=1)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.6, 0.012, "0.600 ± 0.012"),
        (0.59998, 0.0996, "0.60 ± 0.10"),
        (-13.14, 28.0, "-13 ± 28"),
        (1.2345e-9, 5.1e-11, "(1.234 ± 0.051)e-9"),
        (98765.0, 4321.0, "(9.88 ± 0.43)e4"),
    ],
)
def test_a_value_and_its_error_end_at_one_digit(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parallel(2)
def test_keys_that_make_up_for_each_other_or_do_nothing_are_named(shared_path):
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        exact_decay(shared_path / "a.csv")
    keys = [*BOTH, "model.epsilon", "model.source"]
    start = {"model.source": 1e-20, "time.steps": 12}
    result = tf.fit(MODE, shared_path / "fit", start, data=shared_path / "a.csv", vary=keys)
    assert errors(result)[1:] == [None] * 3
    assert (
        0.5 < abs(values(result)[0] - 0.6) / errors(result)[0] < 1.5
    )  # twelve steps are far too few
    said = "\n".join(result["warnings"])
    assert "model.mobility and model.epsilon cannot be told apart" in said
    assert "model.source has no effect" in said and "comes from the time steps" in said


@pytest.mark.parametrize("kind", ["given", "unknown", "uneven", "underrated"])
def test_two_errors_in_three_are_within_one_standard_error(kind):
    """For a straight line, whose fit is a matrix."""
    x, random, ratios = np.linspace(0, 1, 30), np.random.default_rng(1), []
    jacobian, sigma = np.c_[x, x**0], {"given": 1, "uneven": 0.03 * x**2, "underrated": 5}
    for _ in range(600):
        noise = random.normal(size=30) * sigma.get(kind, 0.01)
        fitted = np.linalg.lstsq(jacobian, noise)[0]
        residuals = (jacobian @ fitted - noise)[None]
        found = uncertainty(
            BOTH, jacobian, residuals, [30], x**0, kind in ("given", "underrated"), 0 * x
        )
        ratios.append(fitted / found.errors)
    assert np.mean(np.abs(ratios) < 1) == pytest.approx(0.68, abs=0.05)


@pytest.mark.parametrize(
    ("text", "key", "message"),
    [
        ("time,enrgy\n1,2\n2,1\n", BOTH[0], "column 'enrgy' .* Did you mean 'energy'"),
        ("time,energy\n0,5,2,5\n", BOTH[0], "line 2 has more cells"),
        ("time;energy\n1;1,250\n2;1,100\n", BOTH[0], "line 2 has 1,250, whose mark may be"),
        ("time,energy\n1,#DIV/0!\n", BOTH[0], "line 2 has '#DIV/0!' for energy"),
        ("time,energy\n1,2\n,3\n", BOTH[0], "line 3 needs a time"),
        ("time,energy,energy_error\n1,2,0\n", BOTH[0], "positive uncertainty"),
        ("time,energy\n1,2\n", BOTH[0], "more than there are keys"),
        ("time,energy\n1,2\n2,1\n", BOTH[0], "let the time grid reach"),
        ("time,energy\n1,2\n", "model.mobilty", "Did you mean 'model.mobility'"),
        ("time,energy\n1,2\n", "initial.noise", "starts at 0"),
    ],
)
def test_what_cannot_be_fitted_is_refused(text, key, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(tf.InputError, match=message):
        tf.fit(MODE, tmp_path / "out", data=tmp_path / "a.csv", vary=[key])
    assert not (tmp_path / "out").exists()
