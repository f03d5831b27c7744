"""A weak supply delivers its mass, though a pattern beside it is far larger."""

import firedrake as fd
import numpy as np
import pytest
from problems import built, finish
from scipy.integrate import quad
from scipy.special import gamma

import tfch_fem as tf

SCHEMES = "l1plus", "bdf"


def pulses(t):
    return np.exp(-((t % 5 - 2.5) ** 2) / 0.1)


def dose(alpha, end):
    """The fractional integral of the pulses. The last one is long over, so the kernel is smooth."""
    parts = (
        quad(lambda t: pulses(t) * (end - t) ** (alpha - 1), a, a + 4.5) for a in range(0, end, 5)
    )
    return sum(part for part, _ in parts) / gamma(alpha)


def beside_an_interface(method, scheme, alpha, end, **supply):
    return built(
        model={"alpha": alpha, "epsilon": 0.05} | supply,
        domain={"size": [1.0], "cells": [64]},
        space={"method": method, "degree": 1},
        initial={"expression": "tanh((x - 0.5)/(sqrt(2)*epsilon))"},
        time={"end": end, "scheme": scheme},
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("method", "alpha", "size", "end"),
    [
        ("fem", 1, 3e-4, 20),
        ("spectral", 0.6, 1e-6, 15),
        pytest.param("fem", 1, 3e-4, 1000, marks=pytest.mark.long),
    ],
)
def test_weak_pulses_of_a_source(method, alpha, size, end, scheme):
    source = f"{size}*exp(-(mod(t, 5) - 2.5)^2/0.1)"
    solver = finish(*beside_an_interface(method, scheme, alpha, end, source=source))
    assert solver.mass() == pytest.approx(size * dose(alpha, end), rel=0.01)


@pytest.mark.parallel([1, 2])
def test_weak_pulses_of_a_boundary_flux_through_a_checkpoint(shared_path):
    flux = {"left": "1e-5*exp(-(mod(t, 5) - 2.5)^2/0.1)"}
    solver, controller = beside_an_interface("fem", "bdf", 1, 20, boundary_flux=flux)
    next(step for step in tf.evolve(solver, controller) if step.time > 7)
    tf.save_checkpoint(solver, shared_path / "saved.h5")
    again = finish(tf.load_checkpoint(shared_path / "saved.h5", model=solver.model), controller)
    assert again.mass() == pytest.approx(1e-5 * dose(1, 20), rel=0.01)
    assert again.steps == pytest.approx(finish(solver, controller).steps, abs=3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_weak_load_in_a_users_form(scheme):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(16), "CG", 1)
    (x,), v, t = fd.SpatialCoordinate(V.mesh()), fd.TestFunction(V), fd.Constant(0.0)
    steady = fd.Function(V).interpolate(fd.cos(np.pi * x))
    u, load = steady.copy(deepcopy=True), 1e-5 * fd.sin(3 * t) ** 2
    F = ((tf.Caputo(u, 1) - load) * v + (u - steady).dx(0) * v.dx(0)) * fd.dx
    finish(tf.FractionalStepper(F, u, t=t, scheme=scheme), tf.AdaptiveSteps(10))
    assert fd.assemble(u * fd.dx) == pytest.approx(1e-5 * (5 - np.sin(60) / 12), rel=0.01)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_what_remains_long_after_a_brief_pulse(scheme):
    """With memory the dose fades, and an error just after the pulse does not fade with it."""
    field = tf.Field(0.8, 0, source="2*(abs(t - 20000) < 0.2)")
    model = tf.PhaseFields("c^2/2", {"c": field})
    solver = tf.SpectralSolver(model, {"c": np.cos(np.arange(8) * np.pi / 4)}, [1e4], scheme=scheme)
    right = 2 * (60000.2**0.8 - 59999.8**0.8) / gamma(1.8)
    assert finish(solver, tf.AdaptiveSteps(80000)).mass() / 1e4 == pytest.approx(right, rel=0.01)


@pytest.mark.parametrize("alpha", [0.7, 1.0])
@pytest.mark.parametrize("mean", [1.0, 0.0])
def test_a_noisy_table_fills_a_uniform_field_in_few_steps(alpha, mean):
    """With a mean of 0, the mass keeps returning to where it began."""
    times = np.linspace(0, 1, 21)
    values = mean + 0.3 * np.random.default_rng(0).normal(size=21)
    fields, table = {"c": tf.Field(alpha, 1e-2, source="current")}, tf.TimeTable(times, values)
    model = tf.PhaseFields("c^2/2", fields, parameters={"current": table})
    solver = tf.SpectralSolver(model, np.zeros(4), [1])
    t, mass = np.transpose(
        [(s.time, solver.mass()) for s in tf.evolve(solver, tf.AdaptiveSteps(1))]
    )
    kinks = np.diff(np.diff(values) / np.diff(times), prepend=0)
    ramps = np.maximum(t[:, None] - times[:-1], 0) ** (1 + alpha) / gamma(2 + alpha)
    exact = values[0] * t**alpha / gamma(1 + alpha) + ramps @ kinks
    assert mass == pytest.approx(exact, abs=1e-3 * np.abs(exact).max())
    assert np.count_nonzero(t > times[1]) < 19 * (12 if mean else 50)
