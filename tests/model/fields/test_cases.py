"""Free energies, parameters and a condition to stop, as a case file has them."""

import shutil
import tomllib
from math import exp, log
from pathlib import Path

import numpy as np
import pytest

import tfch_fem as tf
from tfch_fem.io.case.reading import load_case

CASE = """\
[parameters]
rate = 3.0
A = "0.2 - rate*t"
lambda = 1

[model]
free_energy = "a*c^2/2 + c^4/4 + lambda*(η - c)^2"

[fields.c]
alpha = 0.7
kappa = 0.004
initial = { expression = "0.1*cos(pi*x)", noise = 0.01 }

[fields."η"]
conserved = false
alpha = 1
epsilon = 0.05
mobility = 20
initial = "0"

[domain]
size = [1.0, 0.5]
cells = [24, 12]

[space]
method = "spectral"

[time]
end = 0.5
scheme = "bdf"
tolerance = 1e-2
"""
DECAY = {
    "parameters": {"k": 0.4},
    "model": {"alpha": 1, "epsilon": 0.2, "reaction": "-k*phi"},
    "domain": {"size": [1], "cells": [8]},
    "space": {"method": "spectral"},
    "initial": {"expression": "0.5"},
    "time": {"end": 2, "scheme": "bdf", "tolerance": 1e-4},
}


@pytest.fixture
def case():
    return tomllib.loads(CASE)


def test_a_run_has_each_fields_columns_snapshots_and_pictures(tfch):
    (tfch.folder / "case.toml").write_text(CASE, "utf-8")
    printed = tfch("run", "case.toml", "--set=time.stop=max_η > 0.5").stdout
    run = tf.load_run(folder := tfch.folder / "runs" / "case")
    table = run.diagnostics
    assert "the condition to stop holds" in printed and run.times[-1] == table["time"][-1] < 0.5
    assert table["max_η"][-1] == pytest.approx(0.5, abs=1e-3) and table["max_η"][-2] < 0.5
    assert np.ptp(table["mass_c"]) < 1e-16 and np.array_equal(table["min"], table["min_c"])
    assert list(run.snapshot().values) == ["c", "η", "mu_c", "mu_η"]
    for field, labels in ((None, ["c", "η"]), ("η", ["η"])):
        panels = tf.plot_snapshots(run, field=field).axes
        assert [axes.get_ylabel() for axes in panels if axes.get_ylabel()] == labels
    assert tf.resume_run(folder, progress=False).times == run.times
    assert tf.resume_run(folder, {"time.stop": None}, progress=False).times[-1] == 0.5
    assert np.isfinite(tf.measure(folder).table["structure_length"][-1])


@pytest.mark.parametrize("method", ["spectral", pytest.param("fem", marks=pytest.mark.long)])
def test_a_resumed_run_is_the_unbroken_one(case, method, tmp_path):
    settings = {"space.method": method, "output.times": [0.2]}
    whole = tf.run_case(case, tmp_path / "whole", settings, progress=False)
    tf.run_case(case, tmp_path / "part", settings | {"time.end": 0.2}, progress=False)
    resumed = tf.resume_run(tmp_path / "part", {"time.end": 0.5}, progress=False)
    for name, values in whole.snapshot().values.items():
        np.testing.assert_allclose(
            np.sort(resumed.snapshot().values[name]), np.sort(values), atol=5e-3
        )
    with pytest.raises(tf.InputError, match=r"parameters\.rate cannot change"):
        tf.resume_run(tmp_path / "part", {"parameters.rate": 2})


def test_a_stored_run_of_several_fields_goes_on(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "stored" / "format-3", tmp_path / "run")
    before = tf.load_run(folder).diagnostics
    solver = tf.load_checkpoint(folder / "checkpoint.h5")
    assert solver.extremes("eta")[1] == pytest.approx(before["max_eta"][-1], rel=1e-12)
    after = tf.resume_run(folder, {"time.end": 0.04}, progress=False).diagnostics
    # This is where the release that stored it goes on to. A fresh run would damp its rough start.
    assert after["max_eta"][-1] == pytest.approx(0.02081372, rel=1e-5)


@pytest.mark.long
def test_compare_and_converge_take_every_field(case, tmp_path):
    smooth = {"fields.c.initial": "0.3*cos(pi*x)", "space.degree": 2, "time.end": 0.2}
    figures = tf.compare(case, tmp_path / "compare", smooth, progress=False)
    assert 0 < figures["l2_difference_η"] <= figures["l2_difference"] < 1e-4
    grid = {"time.scheme": "l1plus", "time.stepping": "graded", "time.steps": 30, "time.grading": 3}
    table = tf.converge(case, tmp_path / "converge", smooth | grid, progress=False)
    assert table["order"][-1] == pytest.approx(2, abs=0.15)


@pytest.mark.long
def test_a_sweep_varies_parameters_and_every_fields_seed(case, tmp_path):
    vary = {"parameters.rate": [0.0, 3.0], "initial.seed": [0, 1]}
    table = tf.sweep(case, tmp_path, {"time.end": 0.3}, vary=vary, jobs=1, progress=False)
    assert len(set(table["energy"])) == 4
    assert table["max_η"][:2].max() < 0.1 < table["max_η"][2:].min()


def test_a_rate_in_a_formula_is_fitted(tmp_path):
    t = np.array([0.5, 1, 2])
    data = tmp_path / "data.csv"
    np.savetxt(data, np.c_[t, np.exp(-0.3 * t) / 2], delimiter=",", header="time,mass", comments="")
    result = tf.fit(
        DECAY, tmp_path / "fit", data=data, vary=["parameters.k"], jobs=1, progress=False
    )
    assert result["parameters"]["parameters.k"]["value"] == pytest.approx(0.3, rel=1e-3)


@pytest.mark.long
def test_a_fields_order_and_mobility_are_fitted_to_its_own_column(case, tmp_path):
    settings = {"fields.c.initial": "0.3*cos(pi*x)", "time.end": 0.2, "time.tolerance": 1e-3}
    table = tf.run_case(case, tmp_path / "truth", settings, progress=False).diagnostics
    rows = np.c_[table["time"], table["max_η"]][table["time"] > 5e-3][::2]
    data = tmp_path / "data.csv"
    data.write_text("time,max_η\n" + "".join(f"{t},{v}\n" for t, v in rows), "utf-8")
    settings |= {"fields.c.alpha": 0.85, "fields.η.mobility": 30}
    vary = ["fields.c.alpha", "fields.η.mobility"]
    result = tf.fit(case, tmp_path / "fit", settings, data=data, vary=vary, jobs=1, progress=False)
    assert [result["parameters"][key]["value"] for key in vary] == pytest.approx(
        [0.7, 20], rel=0.01
    )


@pytest.mark.parametrize("grid", [{}, {"time.stepping": "uniform", "time.dt": 0.03}])
def test_the_time_to_stop_is_found_within_a_step(grid, tmp_path):
    settings = grid | {"parameters.least": 0.3, "time.stop": "mass < least"}
    table = tf.run_case(DECAY, tmp_path, settings, progress=False).diagnostics
    assert table["time"][-1] == pytest.approx(log(0.5 / 0.3) / 0.4, rel=5e-4)
    assert 0.3 * exp(-2e-5) < table["mass"][-1] < 0.3


def test_a_reaction_may_use_the_potential_of_one_field(tmp_path):
    """With a uniform φ, that is Allen–Cahn's equation: φ′ = φ − φ³."""
    settings = {"model.reaction": "-k*mu", "parameters.k": 1}
    mass = tf.run_case(DECAY, tmp_path, settings, progress=False).diagnostics["mass"][-1]
    assert mass == pytest.approx((1 + 3 * exp(-4)) ** -0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parameters.T": 1}, r"parameters\.t needs another name.*time"),
        ({"parameters.c": 1}, r"parameters\.c needs another name.*a field"),
        ({"parameters.spare": 1}, r"parameters\.spare is used by no formula"),
        ({"parameters.rate": "a"}, r"parameters\.a is defined by itself"),
        ({"parameters.rate": "cc"}, r"model\.free_energy: in parameters\.rate, unknown name 'cc'"),
        ({"parameters.rate": "mu_c"}, r"free_energy.*unknown name 'mu_c'"),
        ({"model.alpha": 0.5}, r"model\.alpha does not go with"),
        ({"initial.noise": 0.1}, r"initial does not go with"),
        ({"fields.c.alpha": 1.5}, r"fields\.c\.alpha must be"),
        ({"fields.c.kapa": 1}, r"unknown key fields\.c\.kapa.*kappa"),
        ({"fields.c.noise": 1}, r"belongs in the table fields\.c\.initial"),
        ({"fields.c.kappa": "t"}, r"fields\.c\.kappa: unknown name 't'"),
        ({"fields.c.kappa": -1}, r"kappa must.*negative"),
        ({"fields.c.kappa": {"c": 0.004, "η": 0.01}}, r"geometric mean"),
        ({"fields.c.kappa": {"η": 0.001}}, r"entry for c itself"),
        ({"fields.c.kappa": [[1, 0.5], [0, 1]]}, r"symmetric tensor"),
        ({"fields.c.kappa": {"c": 1, "η": 1e-3}, "fields.η.kappa": {"c": 0, "η": 1}}, r"differs"),
        ({"fields.c.mobility": {"c": 1, "η": 0.1}}, r"couples a conserved field"),
        ({"fields.c.initial": None}, r"fields\.c\.initial is missing"),
        ({"fields.c.initial": "data"}, r"fields\.c\.initial\.expression must use"),
        ({"fields.η.boundary_potential": {"left": 0}}, r"for a conserved field"),
        ({"fields.c.boundary_potential.left": 0, "fields.c.boundary_flux.left": 1}, "no effect"),
        ({"fields.c.boundary_flux.left": {"flux": 1}}, r"keys flux and total"),
        ({"fields.c.boundary_flux.left": {"flux": 1, "total": 1, "adjust": "v"}}, r"must use 'v'"),
        (
            {"fields.c.boundary_flux.left": {"flux": "mass", "total": 1, "adjust": "mass"}},
            "two col",
        ),
        ({"time.stop": "max_c"}, r"time\.stop: it must be a comparison"),
        ({"time.stop": "max_b > 1"}, r"time\.stop: unknown name 'max_b'"),
        ({"domain.spherical": True}, r"cannot take domain\.spherical"),
    ],
)
def test_bad_input_is_refused_by_its_key(case, settings, message):
    with pytest.raises(tf.InputError, match=message):
        load_case(case, settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time.stop": "max_c > 0"}, "holds at the start"),
        ({"parameters.lambda": "log(c)"}, "initial c must be inside"),
        ({"time.scheme": "l1plus", "time.extrapolation": "fixed"}, "is not split"),
        ({"fields.c.kappa": [[1, 0.5], [0.5, 1]]}, "oblique to a wall"),
        ({"fields.c.boundary_value.left": 0}, "cannot take a boundary_value"),
    ],
)
def test_what_cannot_run_leaves_no_folder(case, settings, message, tmp_path):
    with pytest.raises(tf.InputError, match=message):
        tf.run_case(case, tmp_path / "run", settings, progress=False)
    assert not list(tmp_path.glob("run/*.csv"))
