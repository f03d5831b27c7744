from math import gamma
from pathlib import Path

import numpy as np
import pytest
from problems import MODEL, finish, orders, random_steps
from pymittagleffler import mittag_leffler

import tfch_fem as tf
from tfch_fem.io.case.build import build_solver
from tfch_fem.io.case.reading import load_case
from tfch_fem.parallel import SERIAL
from tfch_fem.spectral.grid import Grid

FLOWER = Path(__file__).parents[2] / "demos" / "flower.toml"
BOUNDARIES = [
    ["periodic"],
    ["neumann"],
    ["neumann", "periodic"],
    ["periodic", "neumann", "periodic"],
]


def eigenfunction(grid, x):
    """And its eigenvalue."""
    wraps = np.equal(grid.boundary, "periodic")
    waves = np.pi * (1 + wraps) / grid.size
    return np.prod(
        [np.cos(k * x[i] + 0.4 * wraps[i]) for i, k in enumerate(waves)], axis=0
    ), waves @ waves


def grid_for(boundary):
    return Grid([8, 9, 6][: len(boundary)], [1.0, 2.0, 1.5][: len(boundary)], boundary)


@pytest.mark.parametrize(
    ("alpha", "energy", "errors"),
    [
        (0.8, 0.021456870754, [7.6751e-7, 1.9401e-7, 4.8982e-8, 1.2352e-8]),
        (0.5, 0.021388638705, [2.7867e-6, 5.5137e-7, 1.3658e-7, 3.4042e-8]),
        (0.35, 0.021346319647, [5.3698e-6, 7.0662e-7, 1.6415e-7, 4.1826e-8]),
    ],
)
def test_the_flower_matches_an_independent_implementation(alpha, energy, errors):
    case = load_case(FLOWER, ["space.method=spectral", f"model.alpha={alpha}"])
    solvers = [build_solver(case, SERIAL) for _ in range(5)]
    assert solvers[0].energy() == pytest.approx(0.021506240274, abs=1e-11)
    fields = [finish(s, tf.UniformSteps(0.01, 1e-3 / 2**n)).phi for n, s in enumerate(solvers)]
    assert solvers[0].energy() == pytest.approx(energy, abs=1e-11)
    measured = np.sqrt(np.mean(np.diff(fields, axis=0) ** 2, axis=(1, 2)))
    np.testing.assert_allclose(measured, errors, rtol=1e-3)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_small_mode_follows_mittag_leffler_at_order_two(boundary):
    grid, errors = grid_for(boundary), []
    mode, eigenvalue = eigenfunction(grid, grid.nodes)
    model = tf.CahnHilliard(0.5, 2 / np.sqrt(eigenvalue), 1 / eigenvalue)
    for steps in (64, 128):
        solver = tf.SpectralSolver(model, 1e-5 * mode, grid.size, boundary)
        finish(solver, tf.GradedSteps(1.0, steps, 4))
        errors.append(np.abs(1e5 * solver.phi - mittag_leffler(-3.0, 0.5, 1.0).real * mode).max())
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_interpolant_is_exact_between_nodes_and_at_corners(boundary):
    grid = grid_for(boundary)
    values = eigenfunction(grid, grid.nodes)[0]
    points = np.random.default_rng(0).uniform(0, grid.size, (50, len(boundary)))
    np.testing.assert_allclose(
        grid.interpolate(values, points), eigenfunction(grid, points.T)[0], atol=1e-13
    )
    piece = tf.SpectralSolver(MODEL, values, grid.size, boundary).piece()
    np.testing.assert_allclose(
        piece.values["phi"], eigenfunction(grid, piece.points.T)[0], atol=1e-13
    )
    noise = np.random.default_rng(1).normal(size=grid.shape)
    nodes = grid.nodes.reshape(len(boundary), -1).T
    np.testing.assert_allclose(grid.interpolate(noise, nodes), noise.ravel(), atol=1e-13)


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_interface_area_of_a_circle(boundary):
    x, y = Grid([96, 96], [1, 1], boundary).nodes
    phi = np.tanh((np.hypot(x - 0.5, y - 0.5) - 0.25) / 0.03)
    area = tf.SpectralSolver(MODEL, phi, [1, 1], boundary).interface_area()
    assert area == pytest.approx(np.pi / 2, rel=1e-4)


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.95, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_mass_and_the_energy_laws_on_random_grids(alpha, seed):
    phi = np.random.default_rng(seed).uniform(-0.5, 0.9, (16, 12))
    model, history = tf.CahnHilliard(alpha, 0.05, 0.5), ["direct", "fast"][seed % 2]
    solver = tf.SpectralSolver(
        model, phi, [1, 1], ["neumann", "periodic"], extrapolation="fixed", history=history
    )
    start = previous = solver.energy()
    for dt in random_steps(seed, 40):
        solver.advance(dt)
        assert solver.energy() <= solver.modified_energy() <= previous <= start
        previous = solver.modified_energy()
    assert solver.mass() == pytest.approx(phi.mean(), abs=1e-14)


def test_a_source_adds_its_fractional_integral():
    model = tf.CahnHilliard(0.5, 0.5, source=lambda x, t: t + 0 * x[0])
    solver = finish(tf.SpectralSolver(model, np.zeros(4), [2.0]), tf.GradedSteps(1.0, 100, 2))
    assert solver.mass() == pytest.approx(2 / gamma(2.5), rel=1e-4)


@pytest.mark.parametrize(
    ("extras", "name"),
    [
        ({"mobility": lambda x, phi: -1 - phi**2}, "mobility"),
        ({"contact_angles": {"left": 60}}, "contact angles"),
        ({"potential": tf.SplitPotential(abs, abs)}, "custom potential"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(extras, name):
    with pytest.raises(tf.InputError, match=name):
        tf.SpectralSolver(tf.CahnHilliard(0.5, 0.1, **extras), np.zeros(4), [1])
