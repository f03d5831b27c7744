"""With a flow, BDF keeps to orders under which no wave grows."""

import numpy as np
import pytest
from problems import built, finish
from pymittagleffler import mittag_leffler

import tfch_fem as tf
from tfch_fem.model.kernels import power_law
from tfch_fem.time.schemes.stability import highest_stable_order


@pytest.mark.parametrize(("order", "degrees"), [(3, 86.03), (4, 73.35), (5, 51.84)])
def test_the_classical_angles_of_stability_are_found(order, degrees):
    """Hairer and Wanner's. A wave must keep half of its damping, which halves the margin."""
    sizes = np.geomspace(0.01, 100, 400)

    def highest(angle):
        rates = -sizes * np.exp(1j * np.radians(90 - 2 * (90 - angle)))
        return highest_stable_order(power_law(1), rates, 5)

    assert highest(degrees - 0.2) >= order > highest(degrees + 0.2)


@pytest.mark.parametrize("dt", [0.02, 0.01, 0.005])
def test_a_carried_wave_dies_as_it_should(dt):
    k, model = 2 * np.pi, tf.CahnHilliard(0.9, 0.03, 1e-4, velocity=[10])
    start = 1 + 1e-4 * np.cos(k * np.arange(16) / 16)
    solver = finish(tf.SpectralSolver(model, start, (1,), scheme="bdf"), tf.UniformSteps(1, dt))
    right = abs(mittag_leffler(-1e-4 * k**2 * (2 + 0.03**2 * k**2) - 10j * k, 0.9, 1))
    assert abs(np.fft.rfft(solver.phi)[1]) / 8e-4 == pytest.approx(right, rel=0.05)


def slab(method, **model):
    return {
        "model": {"alpha": 1, "epsilon": 0.03, "mobility": 1e-5, "velocity": [1]} | model,
        "domain": {"size": [1], "cells": 64, "boundary": "periodic"},
        "space": {"method": method},
        "initial": {"expression": "tanh((0.25 - abs(x - 0.5))/(sqrt(2)*epsilon))"},
    }


@pytest.mark.parametrize(
    "method", ["spectral", "fem", pytest.param("fem", marks=pytest.mark.parallel(2))]
)
def test_a_carried_slab_only_travels(method, caplog):
    time = {"end": 1, "stepping": "uniform", "dt": 0.01, "scheme": "bdf"}
    solver, controller = built(**slab(method), time=time)
    first = solver.energy()
    assert finish(solver, controller).extremes() == pytest.approx((-1, 1), abs=0.16)
    assert solver.energy() == pytest.approx(first, rel=0.3) and "far beyond" not in caplog.text


def test_a_well_damped_flow_keeps_the_high_orders():
    time = {"end": 0.02, "stepping": "uniform", "dt": 1e-3, "scheme": "bdf"}
    solver, controller = built(**slab("spectral", mobility=1, velocity=[0.1]), time=time)
    assert max(solver.last_method[0] for _ in tf.evolve(solver, controller)) > 2


@pytest.mark.parametrize("method", ["fem", "spectral"])
def test_a_field_far_beyond_its_phases_warns_once(method, caplog):
    finish(*built(**slab(method, velocity=["sin(2*pi*x)"]), time={"end": 0.3, "scheme": "bdf"}))
    assert caplog.text.count("far beyond its phases") == 1 and "pile φ up" in caplog.text
