"""Interfaces along the rows of a fixed mesh."""

from pathlib import Path

import numpy as np
import pytest
from problems import break_time

import tfch_fem as tf
from tfch_fem.case.initial import InitialFields
from tfch_fem.case.models import build_model
from tfch_fem.case.pinning import warn_of_pinning
from tfch_fem.case.reading import load_case
from tfch_fem.model.records import system_of
from tfch_fem.parallel import SERIAL

THREAD = Path(__file__).parents[2] / "demos" / "thread.toml"
COARSE = {"domain.cells": [16, 96]}
NANOMETRES = {
    "domain.size": [0.5e-9, 3e-9],
    "model.epsilon": 2e-11,
    "initial.expression": "tanh((2e-10*(1 + 0.05*cos(2*pi*y/3e-9)) - x) / (sqrt(2)*epsilon))",
}


@pytest.mark.parametrize(
    ("settings", "is_told"),
    [
        ({}, False),
        (COARSE, True),
        (COARSE | NANOMETRES, True),
        (COARSE | {"initial.expression": "tanh((0.2 - x)/0.028)"}, False),
        (COARSE | {"initial.expression": "tanh((0.3 - hypot(x, y - 1))/0.028)"}, False),
        (COARSE | {"initial.expression": "0.1*cos(2*pi*x) + 0.001*cos(2*pi*y)"}, False),
    ],
    ids=["fine", "coarse", "nanometres", "flat", "round", "no interface"],
)
def test_only_wavy_interfaces_along_coarse_rows_are_warned_of(settings, is_told, caplog):
    model = build_model(case := load_case(THREAD, settings))
    initial = InitialFields(case, system_of(model), np.array([[0, 0], case.domain.size]), SERIAL)
    warn_of_pinning(case, model, initial.sample, SERIAL)
    assert ("1.5 times as many cells along x" in caplog.text) == is_told == bool(caplog.text)


@pytest.mark.long
def test_the_cells_that_are_advised_let_a_thread_break_on_time(tmp_path, caplog):
    def on_cells(cells):
        settings = {"domain.cells": [cells, 96], "time.end": 10}
        return break_time(tf.run_case(THREAD, tmp_path / str(cells), settings, progress=False))

    right = on_cells(32)
    assert on_cells(24) == pytest.approx(right, rel=0.05)
    assert not caplog.text
    assert on_cells(16) > 1.4 * right
    assert "hold them in place" in caplog.text
