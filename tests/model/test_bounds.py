"""Potentials that are defined on an interval, from a start that presses against its ends."""

import firedrake as fd
import mpmath as mp
import numpy as np
import pytest
from problems import box, field, finish

import tfch_fem as tf

FLORY_HUGGINS = tf.CahnHilliard(0.8, kappa=5e-4, mobility=4, potential=tf.FloryHuggins(1, 1.5))
BINODAL = float(mp.findroot(lambda p: mp.tanh(1.5 * p) - p, 0.86))


def regular_solution(**options):
    def entropy(c):
        return c * fd.ln(c) + (1 - c) * fd.ln(1 - c)

    return tf.SplitPotential(entropy, lambda c: 3 * c * (1 - c), (0.07072, 0.92928), **options)


def assert_relaxes(solver, controller, bounds, phases):
    mass = solver.mass()
    extremes = np.array([solver.extremes() for _ in tf.evolve(solver, controller)])
    assert bounds[0] < extremes.min() < bounds[0] + 1e-5 and extremes.max() < bounds[1]
    assert extremes[-1] == pytest.approx(phases, abs=3e-4)
    assert solver.mass() == pytest.approx(mass, abs=1e-13) and solver.steps < 150


@pytest.mark.parametrize("scheme", ["l1plus", "bdf"])
@pytest.mark.parametrize("controller", [tf.AdaptiveSteps(10, 3e-3), tf.GradedSteps(10, 60, 7)])
def test_nearly_pure_layers_reach_their_phases_spectrally(scheme, controller):
    phi = np.repeat([-0.998, 0.998], 50)
    solver = tf.SpectralSolver(FLORY_HUGGINS, phi, [1], "neumann", scheme=scheme)
    assert_relaxes(solver, controller, (-1, 1), (-BINODAL, BINODAL))


@pytest.mark.parallel([1, 2])
def test_nearly_pure_layers_reach_their_phases_by_finite_elements():
    phi = field(box(100), lambda x: fd.conditional(x < 0.5, -0.998, 0.998))
    solver = tf.FEMSolver(FLORY_HUGGINS, phi)
    assert_relaxes(solver, tf.AdaptiveSteps(10, 1e-2), (-1, 1), (-BINODAL, BINODAL))


def test_a_custom_potential_need_not_state_its_bounds():
    phi = field(box(100), lambda x: fd.conditional(x < 0.5, 0.001, 0.999))
    model = tf.CahnHilliard(0.8, kappa=0.002, potential=regular_solution())
    solver = tf.FEMSolver(model, phi, scheme="bdf")
    assert_relaxes(solver, tf.AdaptiveSteps(10, 1e-2), (0, 1), (0.07072, 0.92928))


def test_bounds_are_found_or_stated():
    found = regular_solution().domain()
    assert (found.low, found.high) == pytest.approx((0, 1), abs=1e-15)
    assert regular_solution(bounds=(0.01, 0.99)).domain().low == 0.01
    assert tf.SplitPotential(lambda p: fd.cosh(p), lambda p: -(p**2)).domain() is None
    one_sided = tf.SplitPotential(lambda p: (p + 2) ** 2.5, lambda p: -(p**2)).domain()
    assert (one_sided.low, one_sided.high) == pytest.approx((-2, np.inf))
    with pytest.raises(tf.InputError, match="either side of the phases"):
        regular_solution(bounds=(0.1, 1))


@pytest.mark.parallel([1, 2])
def test_quadratic_elements_stay_within_the_bounds_between_their_nodes():
    """The energy is that of release 658ac10, whose first guess was the last field."""
    space = fd.FunctionSpace(fd.UnitSquareMesh(12, 12), "CG", 2)
    model = tf.CahnHilliard(0.4, kappa=0.0064, mobility=0.2, potential=tf.FloryHuggins(0.7, 1))
    solver = tf.FEMSolver(model, tf.noise(space, 0.3, 4), extrapolation="fixed")
    energies = [solver.energy() for _ in tf.evolve(solver, tf.GradedSteps(0.02, 12, 2))]
    assert energies[1] == pytest.approx(0.20193943, abs=1e-7) and np.isfinite(energies).all()


@pytest.mark.parametrize("scheme", ["l1plus", "bdf"])
def test_a_spectral_node_that_a_flow_presses_against_a_bound_rests_there(scheme):
    x = np.arange(32) / 32
    velocity, potential = lambda x, t: [np.sin(2 * np.pi * x[0])], tf.FloryHuggins(0.7, 1)
    model = tf.CahnHilliard(1, 0.03, 1e-3, potential=potential, velocity=velocity)
    solver = tf.SpectralSolver(model, 0.5 + 0.1 * np.cos(2 * np.pi * x), (1,), scheme=scheme)
    for step in tf.evolve(solver, tf.AdaptiveSteps(0.5, 3e-3)):
        assert step.step < 300
    assert 1 - 1e-5 < solver.extremes()[1] < 1 and solver.mass() == pytest.approx(0.5, abs=1e-13)


@pytest.mark.long
def test_the_direct_solver_takes_very_short_steps_while_a_node_rests():
    """Their guesses are so close that the usual reduction of the residual is beyond rounding."""
    start = field(box(16, periodic=[True]), lambda x: 0.5 + 0.1 * fd.cos(2 * np.pi * x))
    velocity, potential = lambda x, t: [fd.sin(2 * np.pi * x[0])], tf.FloryHuggins(0.7, 1)
    model = tf.CahnHilliard(1, 0.03, 1e-3, potential=potential, velocity=velocity)
    solver = finish(tf.FEMSolver(model, start, scheme="bdf"), tf.AdaptiveSteps(0.3, 3e-3))
    assert 1 - 1e-5 < solver.extremes()[1] < 1
    before = solver.phi.dat.data_ro.copy()
    for dt in 10.0 ** -np.arange(4, 12):
        finish(solver, tf.AdaptiveSteps(solver.t + dt, 3e-3))
    assert solver.phi.dat.data_ro == pytest.approx(before, abs=1e-3)
    assert solver.mass() == pytest.approx(0.5, abs=1e-13)


def test_nodes_that_rest_and_are_set_free_on_a_fixed_grid_do_not_cycle():
    x = np.arange(16) / 16
    velocity, potential = lambda x, t: [3 * np.sin(2 * np.pi * x[0])], tf.FloryHuggins(0.7, 1)
    model = tf.CahnHilliard(1, 0.03, 1e-3, potential=potential, velocity=velocity)
    solver = tf.SpectralSolver(model, 0.5 + 0.1 * np.cos(2 * np.pi * x), (1,), scheme="bdf")
    assert len(list(tf.evolve(solver, tf.UniformSteps(0.5, 0.02)))) == 25
    assert solver.mass() == pytest.approx(0.5, abs=1e-13)


@pytest.mark.parametrize(
    ("scheme", "steps"), [("bdf", tf.UniformSteps(1, 1e-3)), ("l1plus", tf.AdaptiveSteps(1))]
)
def test_an_overshoot_between_the_nodes_is_named(scheme, steps):
    start = field(
        box(6, 6, periodic=[True, True]),
        lambda x, y: 0.66 * fd.sign(0.1 - (x - 0.5) ** 2 - (y - 0.5) ** 2),
        degree=2,
    )
    model = tf.CahnHilliard(1, 0.04, 1e-5, potential=tf.FloryHuggins(0.7, 1), velocity=[1, 0])
    with pytest.raises(tf.StepFailure, match=r"between the nodes.*use degree 1"):
        list(tf.evolve(tf.FEMSolver(model, start, scheme=scheme), steps))
