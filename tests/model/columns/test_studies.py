"""Columns through a resume, in sweeps and in fits."""

import numpy as np
import pytest

import tfch_fem as tf

CASE = {
    "parameters": {"k": 2.0},
    "model": {"free_energy": "c^2/2"},
    "fields": {"c": {"alpha": 1, "kappa": 0, "conserved": False, "initial": "1 + cos(x)"}},
    "domain": {"size": [np.pi], "cells": [4]},
    "space": {"method": "spectral"},
    "time": {"end": 1, "stepping": "uniform", "dt": 0.25},
    "output": {"columns": {"a": {"mean": "k"}, "b": {"mean": 5}, "probe": {"value": "c", "at": 0}}},
}


def test_a_resume_keeps_the_rows_of_columns_that_are_changed_or_removed(tmp_path, caplog):
    def resumed(settings):
        return tf.resume_run(tmp_path, settings, progress=False).diagnostics

    tf.run_case(CASE, tmp_path, progress=False)
    changes = {"parameters.k": 3, "output.columns.b": None, "output.columns.new": {"max": "t"}}
    resumed(changes)  # takes no step, so the checkpoint still has the old columns
    resumed({"time.end": 1.5})
    table = resumed({"time.end": 2, "output.columns.b": {"mean": 6}})
    nan = [np.nan]
    expected = {
        "a_until_step_4": [2] * 5 + nan * 4,
        "a": nan * 5 + [3] * 4,
        "b_until_step_6": [5] * 5 + nan * 4,
        "b": nan * 7 + [6] * 2,
        "new": nan * 5 + [1.25, 1.5, 1.75, 2],
    }
    for name, values in expected.items():
        assert table[name] == pytest.approx(values, nan_ok=True)
    assert table["probe"] == pytest.approx(2 * np.exp(-table["time"]), rel=0.02)
    assert caplog.text.count("has changed") == 2


def test_a_recorded_run_goes_on_with_the_columns_that_a_file_can_hold(tmp_path):
    fields = {"c": tf.Field(1, 0, "k", conserved=False)}
    model = tf.PhaseFields("c^2/2", fields, parameters={"k": 2})
    solver = tf.SpectralSolver(model, np.ones(4), [1])
    columns = {"text": tf.Column(value="k*c", at=(0.3,)), "code": tf.Column(mean=lambda c: c)}
    tf.record(solver, tf.UniformSteps(0.1, 0.1), tmp_path, columns=columns, progress=False)
    tf.record(solver, tf.UniformSteps(0.2, 0.1), tmp_path, progress=False)
    table = tf.resume_run(tmp_path, {"time.end": 0.3}, progress=False).diagnostics
    assert table["text"] == pytest.approx(2 * table["mass"])
    assert table["code"] == pytest.approx([*table["mass"][:3], np.nan], nan_ok=True)


def test_a_sweep_lists_the_columns_and_refuses_runs_with_other_ones(tmp_path):
    options = {"vary": {"fields.c.mobility": [1, 2]}, "jobs": 1, "progress": False}
    table = tf.sweep(CASE, tmp_path, **options)
    assert table["probe"] == pytest.approx(2 * np.exp([-1, -2]), rel=0.05)
    with pytest.raises(tf.InputError, match=r"parameters\.k = 2"):
        tf.sweep(CASE, tmp_path, {"parameters.k": 3}, **options)


def test_a_fit_finds_a_mobility_from_a_probe(tmp_path):
    rows = "".join(f"{t},{2 * np.exp(-1.5 * t)}\n" for t in (0.1, 0.2, 0.4, 0.7, 1))
    (data := tmp_path / "probe.csv").write_text("time,Probe\n" + rows)
    case, key = CASE | {"time": {"end": 1, "scheme": "bdf"}}, "fields.c.mobility"
    result = tf.fit(case, tmp_path / "fit", data=data, vary=[key], jobs=1, progress=False)
    assert result["parameters"][key]["value"] == pytest.approx(1.5, rel=5e-3)
