"""The tables of `tfch converge` with true errors and with a case's own columns."""

from pathlib import Path

import numpy as np
import pytest

import tfch_fem as tf
from tfch_fem.studies.order_table import OrderTable

FIELD = {"alpha": 0.5, "kappa": 0.25, "manufactured": "(1 + t^0.5)*cos(pi*x)/3"}
CASE = {
    "model": {"free_energy": "(η_1^2 - 1)^2/4"},
    "fields": {"η_1": FIELD},
    "domain": {"size": [1], "cells": [16]},
    "space": {"method": "spectral"},
    "time": {"end": 1, "stepping": "graded", "steps": 16, "grading": 4},
}


def test_true_errors_and_own_columns_in_time(tmp_path, capsys):
    columns = {"output": {"columns": {"first_mode": {"integral": "η_1*cos(pi*x)"}}}}
    table = tf.converge(CASE | columns, tmp_path / "table")
    run = tf.run_case(CASE, tmp_path / "run", {"time.steps": 64}, progress=False).diagnostics
    assert table["error"][-1] == table["error_η_1"][-1] == pytest.approx(run["error_η_1"][-1])
    assert table["peak_error_η_1"][-1] == pytest.approx(run["error_η_1"].max())
    for name in ("order", "order_η_1", "peak_order_η_1", "order_first_mode"):
        assert table[name][-1] == pytest.approx(2, abs=0.1)
    assert table["first_mode"][-1] == pytest.approx(1 / 3, abs=1e-4)
    assert f"{table['error'][-1]:.4e}" in capsys.readouterr().out
    lines = (tmp_path / "table" / "converge.tex").read_text("utf-8").splitlines()
    assert lines[2].startswith(r"$N$ & $L^2$ error of $\eta$\_1 & order &")
    mantissa, exponent = f"{table['error'][-1]:.3e}".split("e")
    assert lines[-3].startswith(rf"$64$ & ${mantissa} \times 10^{{{int(exponent)}}}$ & $2.0")
    assert {line.count("&") for line in lines[2:-2] if line != r"\hline"} == {7}


def test_true_errors_in_space_and_a_mesh_that_hides_the_steps(tmp_path, capsys):
    linear = FIELD | {"manufactured": "(1 + t)*sin(x)/2"}
    time = {"end": 0.1, "stepping": "uniform", "dt": 0.025, "scheme": "bdf"}
    case = CASE | {"fields": {"η_1": linear}, "space": {"degree": 2}, "time": time}
    table = tf.converge(case, tmp_path / "space", refine="space", levels=2)
    assert table["order"][-1] == pytest.approx(3, abs=0.05)
    assert "hardly falls" not in capsys.readouterr().out
    tf.converge(case, tmp_path / "time", levels=2)
    assert "It may be mostly that of the mesh" in capsys.readouterr().out


def test_names_stay_text_in_latex_and_may_not_clash():
    table = OrderTable("h", [], False, [name := r"a_b\input{c}%&$^~#"])
    row = {"steps": 1, "h": 0.5, "error": 0.0, "energy": 1.0, f"difference_{name}": np.nan}
    table.append(row | {name: -2e-9})
    escaped = r"a\_b\textbackslash{}input\{c\}\%\&\$\textasciicircum{}\textasciitilde{}\#"
    assert f"& {escaped} &" in table.latex()
    assert r"& $-2 \times 10^{-9}$ & -- & -- \\" in table.latex()
    assert "& $0$ &" in table.latex()
    with pytest.raises(tf.InputError, match=r"has a column 'order': rename it in \[output"):
        OrderTable("h", [], False, ["order"])


@pytest.mark.long
def test_pfhub_7a_has_order_two_and_the_errors_of_its_published_source(tmp_path):
    """The errors are those of a case with the source that the benchmark spells out."""
    case = Path(__file__).parents[2] / "demos" / "pfhub_7a.toml"
    table = tf.converge(case, tmp_path, {"time.dt": 0.5}, refine="space", levels=2)
    np.testing.assert_allclose(table["error"], [3.47e-3, 8.88e-4], rtol=0.01)
    assert table["order"][-1] == pytest.approx(2, abs=0.05)
