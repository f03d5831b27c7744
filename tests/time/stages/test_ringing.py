"""Rough data on a fixed grid."""

import numpy as np
import pytest
from problems import built, finish

import tfch_fem as tf


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_rough_data_do_not_change_the_growth_of_a_long_wave(unit, caplog):
    x = np.arange(64) / 64
    model = tf.PhaseFields(f"(c^2 - {unit}^2)^2/(4*{unit}^2)", {"c": tf.Field(1.0, 0.03**2)})

    def wave(scheme, roughness):
        start = 0.01 * np.cos(4 * np.pi * x) + roughness * np.cos(56 * np.pi * x)
        solver = tf.SpectralSolver(model, {"c": unit * start}, [1], scheme=scheme)
        finish(solver, tf.UniformSteps(0.02, 5e-4))
        return np.fft.rfft(solver.phi)[2].real / unit

    assert wave("l1plus", 0.4) == pytest.approx(wave("bdf", 0.0), rel=0.02)
    assert "may be wrong" not in caplog.text


@pytest.mark.parametrize("unit", [1.0, 1e-9])
@pytest.mark.parametrize("roughness", [0.001, 0.02, 1.0])
def test_a_short_wave_is_gone_at_once_and_a_long_one_stays(roughness, unit, caplog):
    x = np.arange(64) / 64
    model = tf.PhaseFields("c^2/2", {"c": tf.Field(1.0, 0.01, phases=(-unit, unit))})
    long_wave = 0.2 * np.cos(2 * np.pi * x)
    start = unit * (long_wave + roughness * np.cos(56 * np.pi * x))
    solver = finish(tf.SpectralSolver(model, {"c": start}, [1]), tf.UniformSteps(2e-3, 1e-4))
    right = unit * long_wave * np.exp(-2e-3 * 4 * np.pi**2 * (1 + 0.04 * np.pi**2))
    assert np.std(solver.phi - right) < 0.01 * np.std(right) and not caplog.text


def from_rough_data(method, alpha, **time):
    end = 20 * (4 * 0.05**2) ** (1 / alpha)
    steps = {"dt": end / 200} if time.get("stepping") else {}
    return built(
        model={"alpha": alpha, "epsilon": 0.05},
        domain={"size": [2], "cells": 128},
        space={"method": method, "degree": 1},
        initial={"expression": "0.3*cos(4*pi*x) + 0.7*sign(sin(1000*x^2))"},
        time={"end": end / 10, **steps, **time},
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("alpha", [1, 0.6])
def test_finite_elements_from_rough_data_have_the_energy_of_short_steps(alpha):
    right = finish(*from_rough_data("fem", alpha, scheme="bdf", tolerance=1e-4))
    found = finish(*from_rough_data("fem", alpha, stepping="uniform"))
    assert found.steps == 20 and found.energy() == pytest.approx(right.energy(), rel=0.01)


def test_the_fixed_extrapolation_keeps_its_energy_law_and_warns(caplog):
    solver, steps = from_rough_data("spectral", 1, stepping="uniform", extrapolation="fixed")
    energies = [solver.modified_energy() for _ in tf.evolve(solver, steps)]
    assert np.all(np.diff(energies) < 0) and "swings" in caplog.text


def test_smooth_data_keep_the_papers_scheme():
    start = 0.5 * np.cos(2 * np.pi * np.arange(32) / 32)
    solver = tf.SpectralSolver(tf.CahnHilliard(0.7, 0.1), start, [1])
    forms = {solver.last_method[1] for _ in tf.evolve(solver, tf.UniformSteps(0.02, 1e-3))}
    assert forms == {"split"}


def with_latent_heat(heat, wrinkle=0.0):
    """A smooth wave, beside a field that starts at `heat` but for a relative `wrinkle`."""
    x = np.arange(16) * np.pi / 8
    fields = {
        "c": tf.Field(0.8, 0.4, conserved=False),
        "u": tf.Field(0.8, mobility=0, flux=["-ddx(u)"], source="rate(c)/2"),
    }
    start = {"c": 0.4 * np.cos(x), "u": heat * (1 + wrinkle * np.cos(7 * x))}
    return tf.SpectralSolver(tf.PhaseFields("(c^2 - 1)^2/4 + u*c", fields), start, [2 * np.pi])


@pytest.mark.parametrize(("heat", "wrinkle"), [(-0.3, 1e-12), (-1e-3, 0)])
def test_a_second_field_that_starts_uniform_is_not_taken_for_rough(heat, wrinkle):
    solver = with_latent_heat(heat, wrinkle)
    solver.advance(0.02)
    assert solver.last_method[1] == "midpoint"


def test_a_constant_with_the_errors_of_a_projection_takes_the_steps_of_a_constant():
    exact, projected = (
        finish(with_latent_heat(-0.3, wrinkle), tf.AdaptiveSteps(0.1)) for wrinkle in (0, 1e-12)
    )
    assert projected.steps == exact.steps


def test_error_control_does_not_crawl_beside_a_reservoir():
    """The field is nearly uniform, so even the solver's errors at the boundary count."""
    solver, controller = built(
        model={
            "alpha": 1,
            "epsilon": 1,
            "boundary_potential": {"left": -0.24},
            "contact_angles": {"right": 72},
        },
        domain={"size": [0.12], "cells": [16]},
        space={"degree": 1},
        initial={"expression": "-1"},
        time={"end": 50},
    )
    assert all(step.step < 2000 for step in tf.evolve(solver, controller))
    assert solver.extremes() == pytest.approx([np.roots([1, 0, -1, 0.24]).real.min()] * 2, rel=1e-4)
