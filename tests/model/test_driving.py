"""Fluxes, flows, reactions and axisymmetry against exact solutions."""

from math import gamma

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, div, grad, pi
from problems import MUMPS, box, field, finish, orders
from pymittagleffler import mittag_leffler
from scipy.special import j0

import tfch_fem as tf
from tfch_fem.fem.domain.nodes import node_positions

SCHEMES = ["l1plus", "bdf"]
SMALL = 1e-5
BESSEL_ZERO = 3.8317059702075125


@pytest.mark.parametrize(("scheme", "order"), [("l1plus", 2), ("bdf", 3.4)])
def test_all_terms_together_keep_the_schemes_order(scheme, order):
    """In a cylinder, whose wall lets in what the exact solution needs, in part through φ itself."""
    mesh, alpha, epsilon = box(48), 0.6, 0.3

    def exact(x, t):
        return 0.2 + (0.3 + t**5) * cos(pi * x[0])

    def radial_divergence(vector, x):
        return div(x[0] * vector) / x[0]

    def velocity(x, t):
        return fd.as_vector([(1 + t) * x[0]])

    def reaction(phi, x, t):
        return -(1 + t) * phi**2 + x[0] * phi

    def flux(x, t):
        phi = exact(x, t)
        mu = -(epsilon**2) * radial_divergence(grad(phi), x) + phi**3 - phi
        return 0.05 * grad(mu) - velocity(x, t) * phi

    def source(x, t):
        rate = gamma(6) / gamma(6 - alpha) * t ** (5 - alpha) * cos(pi * x[0])
        return rate - radial_divergence(flux(x, t), x) - reaction(exact(x, t), x, t)

    wall = {"right": lambda phi, x, t: flux(x, t)[0] + 2 * (exact(x, t) - phi)}
    terms = {"source": source, "reaction": reaction, "velocity": velocity, "boundary_flux": wall}
    model, errors = tf.CahnHilliard(alpha, epsilon, 0.05, **terms), []
    options = {"scheme": scheme, "max_order": 3 if scheme == "bdf" else None, "axisymmetric": True}
    for steps in (32, 64):
        solver = tf.FEMSolver(model, field(mesh, lambda *x: exact(x, 0.0), 3), **options)
        finish(solver, tf.UniformSteps(0.8, 0.8 / steps))
        final = field(mesh, lambda *x: exact(x, 0.8), 3)
        errors.append(np.abs(solver.phi.dat.data_ro - final.dat.data_ro).max())
    assert orders(errors)[0] == pytest.approx(order, abs=0.15)


def test_a_bessel_mode_decays_with_its_mittag_leffler_amplitude():
    eigenvalue, errors = BESSEL_ZERO**2 + np.pi**2, []
    model = tf.CahnHilliard(0.6, 2 / np.sqrt(eigenvalue), 1 / eigenvalue)
    for cells in (16, 32):
        start = fd.Function(fd.FunctionSpace(box(cells, cells), "CG", 1))
        r, z = node_positions(start.function_space()).T
        start.dat.data[:] = SMALL * j0(BESSEL_ZERO * r) * np.cos(np.pi * z)
        solver = tf.FEMSolver(model, start, scheme="bdf", axisymmetric=True)
        finish(solver, tf.AdaptiveSteps(0.05, 1e-4))
        exact = start.dat.data_ro * mittag_leffler(-3 * 0.05**0.6, 0.6, 1.0).real
        errors.append(np.linalg.norm(solver.phi.dat.data_ro - exact) / np.linalg.norm(exact))
    assert errors[1] < 5e-3 and orders(errors)[0] == pytest.approx(2, abs=0.2)


def test_the_measures_are_those_of_the_solid():
    """Half a ball on the floor of a cylinder."""
    model = tf.CahnHilliard(1, 0.03, contact_angles={"bottom": 60})
    start = field(box(64, 64), lambda r, z: fd.tanh((0.6 - fd.sqrt(r**2 + z**2)) / 0.03 / 2**0.5))
    solver, cap = tf.FEMSolver(model, start, axisymmetric=True), 2 * np.pi * 0.6**2
    assert solver.volume == pytest.approx(np.pi)
    assert solver.mass() == pytest.approx(4 / 3 * np.pi * 0.6**3 - np.pi, rel=0.01)
    assert solver.interface_area() == pytest.approx(cap, rel=0.01)
    floor = np.cos(np.pi / 3) / 2 * np.pi * (1 - 2 * 0.6**2)
    assert solver.energy() == pytest.approx(model.surface_tension * (cap + floor), rel=0.02)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_mass_is_the_fractional_integral_of_the_flux(scheme):
    for alpha, tolerance in ((1.0, 1e-13), (0.6, 2e-4)):
        model = tf.CahnHilliard(alpha, 0.1, 0.1, boundary_flux={"left": 0.2, 2: fd.Constant(0.1)})
        solver = tf.FEMSolver(model, field(box(24), lambda x: 0.1 * cos(pi * x)), scheme=scheme)
        finish(solver, tf.GradedSteps(0.5, 60, 3))
        assert solver.mass() == pytest.approx(0.3 * 0.5**alpha / gamma(1 + alpha), rel=tolerance)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("method", ["fem", "spectral"])
def test_a_mode_travels_and_decays(method, scheme):
    k, x = 2 * np.pi, np.arange(16) / 16
    terms = {"velocity": [0.7], "reaction": lambda phi, x, t: -0.4 * phi}
    model = tf.CahnHilliard(0.7, 0.2, 0.02, **terms)
    if method == "fem":
        start = field(box(16, periodic=[True]), lambda x: SMALL * cos(k * x), 3)
        solver, x = (
            tf.FEMSolver(model, start, scheme=scheme),
            node_positions(start.function_space()),
        )
    else:
        solver = tf.SpectralSolver(model, SMALL * np.cos(k * x), [1.0], scheme=scheme)
    finish(solver, tf.AdaptiveSteps(0.4, 1e-4 if scheme == "bdf" else 1e-3))
    rate = 0.02 * k**2 * (0.04 * k**2 - 1) + 0.4 + 0.7j * k
    exact = (mittag_leffler(-rate * 0.4**0.7, 0.7, 1.0) * np.exp(1j * k * x.ravel())).real
    phi = solver.phi.dat.data_ro if method == "fem" else solver.phi
    np.testing.assert_allclose(phi / SMALL, exact, atol=3e-4)


def test_both_methods_and_both_newtons_agree_between_walls():
    def model(functions):
        return tf.CahnHilliard(
            0.8,
            0.1,
            0.1,
            velocity=lambda x, t: [(1 + t) * functions.sin(np.pi * x[0])],
            reaction=lambda phi, x, t: 0.3 - 40 * phi**3,
        )

    start, steps = field(box(32), lambda x: 0.5 * cos(pi * x), 3), tf.GradedSteps(0.3, 12, 2)
    tuned, plain = (finish(tf.FEMSolver(model(fd), start, p), steps) for p in (None, MUMPS))
    np.testing.assert_allclose(tuned.phi.dat.data_ro, plain.phi.dat.data_ro, atol=1e-6)
    nodes = (np.arange(48) + 0.5) / 48
    spectral = finish(
        tf.SpectralSolver(model(np), 0.5 * np.cos(np.pi * nodes), [1], "neumann"), steps
    )
    there = spectral.grid.interpolate(spectral.phi, node_positions(start.function_space()))
    np.testing.assert_allclose(tuned.phi.dat.data_ro, there, atol=1e-5)


@pytest.mark.parametrize("method", ["fem", "spectral"])
def test_a_stiff_reaction_brings_a_uniform_field_to_rest_in_few_steps(method):
    model = tf.CahnHilliard(1, 0.1, reaction=lambda phi, x, t: 1e3 * (0.9 - phi))
    if method == "fem":
        solver = tf.FEMSolver(model, field(box(24), lambda x: 0 * x + 0.7), scheme="bdf")
    else:
        solver = tf.SpectralSolver(model, np.full(8, 0.7), [1], scheme="bdf")
    finish(solver, tf.AdaptiveSteps(1e-3, 1e-6))
    assert solver.mass() == pytest.approx(0.9 - 0.2 / np.e, abs=1e-5)
    assert finish(solver, tf.AdaptiveSteps(1e6)).mass() == pytest.approx(0.9, abs=1e-12)
    assert solver.steps < 150


def test_a_domain_that_is_full_stops_the_run():
    model = tf.CahnHilliard(1, 0.1, potential=tf.FloryHuggins(0.6), source=1)
    solver = tf.SpectralSolver(model, np.full(8, 0.9), [1], scheme="bdf")
    with pytest.raises(tf.StepFailure, match="all but reached a bound"):
        finish(solver, tf.AdaptiveSteps(1))
    assert solver.t == pytest.approx(0.1, abs=1e-3)


def test_a_velocity_that_the_user_reverses_brings_the_mode_back():
    start = field(box(16, periodic=[True]), lambda x: SMALL * cos(2 * pi * x), 3)
    velocity = fd.Function(fd.VectorFunctionSpace(start.function_space().mesh(), "CG", 1))
    solver = tf.FEMSolver(tf.CahnHilliard(1, 0.1, 1e-9, velocity=velocity), start)
    for speed, end, sign in ((1, 0.5, -1), (-1, 1.0, 1)):
        velocity.assign(speed)
        finish(solver, tf.UniformSteps(end, 0.02))
        np.testing.assert_allclose(
            solver.phi.dat.data_ro, sign * start.dat.data_ro, atol=SMALL / 100
        )


CASE = {
    "model": {
        "alpha": 0.7,
        "epsilon": 0.1,
        "mobility": 0.1,
        "boundary_flux": {"Right": "0.2*(t < 0.015)"},
        "velocity": ["0", "0.3*x"],
        "reaction": "-0.4*phi",
    },
    "domain": {
        "size": [1, 1],
        "cells": 8,
        "boundary": ["neumann", "periodic"],
        "axisymmetric": True,
    },
    "initial": {"expression": "0.3*cos(2*pi*y)"},
    "time": {"end": 0.02, "stepping": "uniform", "dt": 0.0025, "scheme": "bdf"},
}


@pytest.mark.parallel(2)
def test_a_case_with_every_term_resumes_on_other_ranks(shared_path):
    whole = tf.run_case(CASE, shared_path / "whole", progress=False)
    if fd.COMM_WORLD.rank == 0:
        tf.run_case(CASE, shared_path / "a", {"time.end": 0.01}, comm=fd.COMM_SELF, progress=False)
    fd.COMM_WORLD.barrier()
    resumed = tf.resume_run(shared_path / "a", {"time.end": 0.02}, progress=False)
    for column in ("energy", "mass", "max"):
        np.testing.assert_allclose(
            resumed.diagnostics[column], whole.diagnostics[column], atol=1e-6
        )
    assert tf.plot_snapshots(whole).axes[0].get_xlim() == (-1, 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model.boundary_flux.left": 1}, "boundary_flux: 'left' lies on the axis"),
        ({"model.boundary_flux.rihgt": 1}, "no boundary 'rihgt'. Did you mean 'right'"),
        ({"model.velocity": [1, 2, 3]}, "velocity has 3 component"),
        ({"model.reaction": "z"}, "model.reaction: it uses z"),
        ({"domain.boundary": "periodic"}, "radius, which cannot be periodic"),
        ({"space.method": "spectral"}, "cannot take domain.axisymmetric"),
        ({"space.method": "spectral", "domain.axisymmetric": False}, "cannot take a boundary_flux"),
        ({"domain.shape": "disc", "domain.h": 1, "domain.boundary": None}, "reaches x = -1"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(settings, message, tmp_path):
    with pytest.raises(tf.InputError, match=message):
        tf.run_case(CASE, tmp_path, settings, progress=False)


def test_a_flow_into_a_wall_draws_a_warning(caplog):
    model = tf.CahnHilliard(1, 0.1, velocity=0.3)
    tf.FEMSolver(model, field(box(24), lambda x: 0.1 * cos(pi * x)))
    tf.SpectralSolver(model, np.zeros(8), [1], "neumann")
    tf.SpectralSolver(model, np.zeros(8), [1], "periodic")
    assert caplog.text.count("the velocity crosses a wall") == 2
