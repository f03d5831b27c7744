"""Rough data on a fixed grid."""

import numpy as np
import pytest
from problems import finish

import tfch_fem as tf


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_l1plus_warns_where_its_ringing_changes_the_growth(unit, caplog):
    x = np.arange(64) / 64
    field = tf.Field(1.0, 0.03**2)
    model = tf.PhaseFields(f"(c^2 - {unit}^2)^2/(4*{unit}^2)", {"c": field})

    def wave(scheme, roughness):
        caplog.clear()
        start = 0.01 * np.cos(4 * np.pi * x) + roughness * np.cos(56 * np.pi * x)
        solver = tf.SpectralSolver(model, {"c": unit * start}, [1], scheme=scheme)
        finish(solver, tf.UniformSteps(0.02, 5e-4))
        return np.fft.rfft(solver.phi)[2].real / unit, "may be wrong" in caplog.text

    right, _ = wave("bdf", 0.0)
    assert wave("l1plus", 0.04) == (pytest.approx(right, rel=0.02), False)
    assert wave("bdf", 0.4) == (pytest.approx(right, rel=0.02), False)
    wrong, has_warned = wave("l1plus", 0.4)
    assert has_warned and wrong < 0.95 * right


@pytest.mark.parametrize("unit", [1.0, 1e-9])
@pytest.mark.parametrize("roughness", [0.003, 0.02])
def test_l1plus_warns_where_its_ringing_spoils_a_faint_pattern(roughness, unit, caplog):
    """The equation is linear. Its short wave should be gone at once, and its long one stays."""
    x = np.arange(64) / 64
    model = tf.PhaseFields("c^2/2", {"c": tf.Field(1.0, 0.01, phases=(-unit, unit))})
    long_wave = 0.2 * np.cos(2 * np.pi * x)
    start = unit * (long_wave + roughness * np.cos(56 * np.pi * x))
    solver = finish(tf.SpectralSolver(model, {"c": start}, [1]), tf.UniformSteps(2e-3, 1e-4))
    right = unit * long_wave * np.exp(-2e-3 * 4 * np.pi**2 * (1 + 0.04 * np.pi**2))
    is_spoilt = np.std(solver.phi - right) > 0.03 * np.std(right)
    assert is_spoilt == (roughness > 0.01) == ("is false" in caplog.text)
