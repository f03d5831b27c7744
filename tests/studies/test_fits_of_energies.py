"""Fits of one parameter in each general kind of model, to the exact decay of a small wave."""

import numpy as np
import pytest
from pymittagleffler import mittag_leffler

import tfch_fem as tf

TRUTH, ALPHA, SIZE = 0.5, 0.6, 1e-4
HEAT = {"alpha": ALPHA, "mobility": 0, "initial": f"p*{SIZE}*cos(x)", "source": "p*rate(c)"}
BODY = {"stiffness": {"young": 1, "poisson": 0}, "misfit": {"yy": "p*c"}}
# Each model's energy, its other fields and tables, and the rate at which cos x decays in it.
MODELS = {
    "gradient": ("c^2/2 + p*(1 + c^2)*ddx(c)^2", {}, {}, 1 + 2 * TRUTH),
    "laplacian": ("c^2/2 + p*laplacian(c)^2", {}, {}, 1 + 2 * TRUTH),
    "rate": ("ddx(c)^2/2 + c*heat", {"heat": HEAT}, {}, 1 + TRUTH),  # the heat stays at p c
    "elastic": ("ddx(c)^2/2", {}, {"elasticity": BODY}, 1 + TRUTH**2),
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "method"),
    [("gradient", "spectral"), ("laplacian", "fem"), ("rate", "spectral"), ("elastic", "fem")],
)
def test_a_fit_finds_the_parameter(name, method, tmp_path):
    energy, others, tables, rate = MODELS[name]
    times = np.geomspace(0.05, 1, 5)
    table = np.c_[times, SIZE * mittag_leffler(-rate * times**ALPHA, ALPHA, 1).real]
    np.savetxt(data := tmp_path / "a.csv", table, delimiter=",", header="time,size", comments="")
    case = tables | {
        "parameters": {"p": 0.8},
        "model": {"free_energy": energy},
        "fields": {"c": {"alpha": ALPHA, "initial": f"{SIZE}*cos(x)"}} | others,
        "domain": {"size": [2 * np.pi], "cells": [8], "boundary": "periodic"},
        "space": {"method": method} | ({"degree": 3} if method == "fem" else {}),
        "time": {"end": 1, "scheme": "bdf", "tolerance": 1e-4},
        "output": {"columns": {"size": {"value": "c", "at": [0]}}},
    }
    result = tf.fit(case, tmp_path / "fit", data=data, vary=["parameters.p"], jobs=1)
    assert result["parameters"]["parameters.p"]["value"] == pytest.approx(TRUTH, rel=3e-3)
    assert result["converged"] and not result["warnings"]
