"""A case's parameters by region and against time: their files, settings, errors and resuming."""

import json

import numpy as np
import pytest
import tomli_w
from layers import layered_file
from scipy.special import gamma

import tfch_fem as tf
from tfch_fem.io.case.reading import load_case
from tfch_fem.studies.fits.parameters import parameters_of

CYCLE = "time,current\n0,0\n0.5,1\n0.5,-1\n1,-1\n"


def driven(folder, text=CYCLE, **table):
    """Write the spectral case of a uniform field whose source is a table, and return its path."""
    (folder / "cycle.csv").write_text(text)
    tables = {
        "parameters": {"current": {"file": "cycle.csv", **table}},
        "model": {"alpha": 0.5, "epsilon": 0.5, "source": "0.1*current"},
        "domain": {"size": [1.0], "cells": [4]},
        "space": {"method": "spectral"},
        "initial": {"expression": "0.9"},
        "time": {"end": 0.7, "tolerance": 1e-3, "scheme": "bdf"},
    }
    (path := folder / "case.toml").write_text(tomli_w.dumps(tables))
    return path


def exact_mass(t):
    ramps, step = 2 * (t**1.5 - (t - 0.5) ** 1.5) / gamma(2.5), 2 * (t - 0.5) ** 0.5 / gamma(1.5)
    return 0.9 + 0.1 * (ramps - step)


def test_a_run_keeps_its_table_and_takes_a_longer_one_only_if_told(tmp_path):
    case, folder, file = driven(tmp_path), tmp_path / "run", tmp_path / "cycle.csv"
    table = tf.run_case(case, folder).diagnostics
    assert 0.5 in table["time"] and table["mass"][-1] == pytest.approx(exact_mass(0.7), abs=1e-3)
    assert "values" not in (folder / "case.toml").read_text()
    file.unlink()
    assert tf.load_checkpoint(folder / "checkpoint.h5").mass() == pytest.approx(table["mass"][-1])
    mass = tf.resume_run(folder, {"time.end": 1}).diagnostics["mass"][-1]
    assert mass == pytest.approx(exact_mass(1.0), abs=1e-3)
    file.write_text(CYCLE.replace("0.5,1", "0.5,2") + "2,-1\n")
    with pytest.raises(tf.InputError, match=r"needed at t = 2: .* --set parameters\.current\.file"):
        tf.resume_run(folder, {"time.end": 2})
    longer = {"time.end": 2, "parameters.current.file": file}
    with pytest.raises(tf.InputError, match=r"parameters\.current cannot change before t = 1 "):
        tf.resume_run(folder, longer)
    file.write_text(CYCLE + "2,-1\n")
    mass = tf.resume_run(folder, longer).diagnostics["mass"][-1]
    assert mass == pytest.approx(exact_mass(2.0), abs=1e-3)


def test_a_longer_table_does_not_split_its_column(tmp_path):
    column = {"output.columns.supply": {"mean": "current"}}
    tf.run_case(driven(tmp_path), tmp_path / "run", settings=column)
    longer = {"time.end": 1.25, "parameters.current.outside": "repeat"}
    table = tf.resume_run(tmp_path / "run", longer).diagnostics
    assert not np.isnan(table["supply"]).any() and table["supply"][-1] == pytest.approx(0.5)


def test_a_sweep_notes_its_table_and_refuses_a_changed_one(tmp_path):
    case, vary = driven(tmp_path), {"model.alpha": [0.5]}
    tf.sweep(case, tmp_path / "sweep", vary=vary)
    (noted,) = (tmp_path / "sweep").glob("*/tfch-inputs.json")
    assert list(json.loads(noted.read_text())["sha256"]) == ["parameters.current.file"]
    (tmp_path / "cycle.csv").write_text(CYCLE.replace("0.5,1", "0.5,2"))
    with pytest.raises(tf.InputError, match=r"from before parameters\.current\.file"):
        tf.sweep(case, tmp_path / "sweep", vary=vary)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("0 1.5\n2 2.5\n", None),
        ("Drive cycle\nZeit [s];Strom [A]\n0;1,5\n2;2,5\n", None),
        ("\ufeffI (A),t (s)\r\n1.5,0\r\n2.5,2\r\n", None),
        ("step,time,voltage,current\n1,0,3,1.5\n2,2,4,2.5\n", "Current"),
        ("0,7,1.5\n2,7,2.5\n", 3),
    ],
)
def test_a_table_is_read_however_it_is_laid_out(text, column, tmp_path):
    (tmp_path / "cycle.csv").write_text(text)
    table = tf.load_table(tmp_path / "cycle.csv", column)
    assert (table.times.tolist(), table.values.tolist()) == ([0, 2], [1.5, 2.5])


@pytest.mark.parametrize(
    ("text", "table", "message"),
    [
        ("time,i\n0,1\n0.6,1\n", {}, r"parameters.current runs from t = 0 to 0.6, but is needed"),
        ("time,i\n0.1,1\n1,1\n", {}, "needed at t = 0: add an earlier row"),
        ("time,i\n0,1\n1,1\n0.5,1\n", {}, r"cycle.csv: in line 4 the time goes back from 1 to 0.5"),
        ("time,i\n0,1\n0.5,\n1,1\n", {}, "line 3 has no finite value"),
        ("time,a,b\n0,1,2\n1,1,2\n", {}, "say which column has the values"),
        (CYCLE, {"column": "volts"}, "no column 'volts'. Its columns are 'time', 'current'"),
        (CYCLE, {"outside": "holds"}, "Did you mean 'hold'"),
        (CYCLE, {"colum": 2}, "unknown key parameters.current.colum. Did you mean 'column'"),
        (CYCLE, {"file": "other.csv"}, r"parameters.current.file: .*other.csv"),
    ],
)
def test_a_bad_table_is_refused_as_the_case_is_read(text, table, message, tmp_path):
    with pytest.raises(tf.InputError, match=message):
        load_case(driven(tmp_path, text, **table))


@pytest.fixture
def layers(tmp_path):
    return {
        "parameters": {"m": {"A": 1.0, "b": 0.01}},
        "model": {"alpha": 0.5, "epsilon": 0.1, "mobility": "m"},
        "domain": {"file": layered_file(tmp_path / "layers.msh", 4)},
        "initial": {"expression": "0.9"},
        "time": {"end": 1.0},
    }


def test_settings_and_fits_reach_a_regions_value(layers):
    settings = ["parameters.m.a=2", "parameters.m.3=4", "parameters.m.Part-1.Set=5"]
    case = load_case(layers, settings)
    assert case.parameters["m"] == {"a": 2, "b": 0.01, "3": 4, "part-1.set": 5}
    (varied,) = parameters_of(case, ["parameters.m.b"])
    assert (varied.start, varied.role) == (0.01, "model.mobility")
    assert varied.value(0.0) == pytest.approx(0.01 / np.e)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"parameters": {"m": {"a": 1, "bb": 2}}},
            "parameters.m: the mesh has no region 'bb'. Did",
        ),
        ({"parameters": {"m": {"a": "1 + x"}}}, "parameters.m: it has no value for the region 'b'"),
        ({"parameters": {"m": {"a": 1, "b": "2*"}}}, "in parameters.m, cannot read it"),
        (
            {"parameters": {"m": {"a": 1, "b": {"file": "a.csv"}}}},
            "parameters.m.b must be a number",
        ),
        ({"parameters": {"m": {}}}, "parameters.m needs a value for each region"),
        ({"time": {"end": "m"}}, "time.end: it cannot vary in space, but parameters.m differs"),
        (
            {"domain": {"size": [1.0]}},
            "parameters.m has a value for each region, but a box has none",
        ),
        ({"domain": {"size": [1.0]}, "space": {"method": "spectral"}}, "spectral method cannot"),
    ],
)
def test_a_bad_parameter_by_region_is_refused(layers, change, message, tmp_path):
    with pytest.raises(tf.InputError, match=message):
        tf.run_case(layers | change, tmp_path / "run")


def test_the_spectral_solver_refuses_one_from_python():
    field, parameters = tf.Field(0.5, 0.01, source="q"), {"q": {"a": 1, "b": 0}}
    model = tf.PhaseFields("c^2", {"c": field}, parameters=parameters)
    with pytest.raises(tf.InputError, match=r"parameters\.q has a value for each region"):
        tf.SpectralSolver(model, np.zeros(4), [1.0]).advance(0.1)
