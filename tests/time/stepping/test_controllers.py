import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from problems import MODEL, finish

import tfch_fem as tf


def small_solver(model=MODEL, **options):
    x = np.arange(48) / 48
    phi = 0.1 + 0.2 * np.cos(4 * np.pi * x) + 0.1 * np.sin(6 * np.pi * x)
    return tf.SpectralSolver(model, phi, [1], **options)


CONTROLLERS = {
    "uniform": lambda **k: tf.UniformSteps(0.1, 0.007, **k),
    "graded": lambda **k: tf.GradedSteps(0.1, 15, 1.5, **k),
    "points": lambda **k: tf.GivenSteps(np.linspace(0, 0.1, 11), **k),
    "energy": lambda **k: tf.EnergySteps(0.1, 4e-3, 2e-2, 1e3, 3, **k),
    "adaptive": lambda **k: tf.AdaptiveSteps(0.1, 0.05, **k),
}


@pytest.mark.parametrize("name", CONTROLLERS)
@settings(max_examples=12)
@given(st.floats(0.02, 0.045) | st.sampled_from([0.03 + 1e-9, 0.03 - 1e-9]), st.floats(0.06, 0.09))
def test_snapshots_and_the_end_are_hit_with_no_sliver(name, first, second):
    steps = list(tf.evolve(small_solver(), CONTROLLERS[name](snapshots=[first, second])))
    assert [step.time for step in steps if step.snapshot] == [first, second, 0.1]
    sizes = np.array([step.dt for step in steps])
    assert np.min(sizes[1:] / sizes[:-1]) > 0.15


def test_graded_points_are_as_documented():
    times = [step.time for step in tf.evolve(small_solver(), tf.GradedSteps(0.5, 4, 3))]
    np.testing.assert_allclose(times, 0.5 * (np.arange(1, 5) / 4) ** 3)


def test_the_energy_rule_is_the_papers_with_its_growth_capped():
    solver = small_solver()
    energies, sizes = [solver.energy()], []
    for step in tf.evolve(solver, tf.EnergySteps(5.0, 1e-4, 0.1, 1e5, 10, max_ratio=1.5)):
        energies.append(solver.energy())
        sizes.append(step.dt)
    rates, sizes = np.diff(energies) / sizes, np.array(sizes)
    rule = np.minimum(np.maximum(1e-4, 0.1 / np.sqrt(1 + 1e5 * rates**2)), 1.5 * sizes)
    np.testing.assert_allclose(sizes[:10], 1e-4)
    np.testing.assert_allclose(sizes[10:-9], rule[9:-10], rtol=1e-9)


@pytest.mark.parametrize("alpha", [0.2, 0.6, 1.0])
def test_the_error_falls_steadily_with_the_tolerance(alpha):
    model = tf.CahnHilliard(alpha, 0.05, 0.05)
    tolerances = np.array([1e-2, 1e-3, 1e-4, 1e-5])
    *fields, converged = (
        finish(small_solver(model), tf.AdaptiveSteps(0.3, tolerance)).phi
        for tolerance in tolerances
    )
    errors = np.abs(np.array(fields) - converged).max(axis=1)
    assert np.all(errors[1:] < errors[:-1] / 2)
    assert np.all(errors < 3 * tolerances[:-1])


def test_the_first_step_resolves_the_start_and_growth_is_bounded():
    model = tf.CahnHilliard(0.35, 0.01, 0.1)
    steps = list(tf.evolve(small_solver(model), tf.AdaptiveSteps(1e-3, 1e-2, max_ratio=1.7)))
    sizes = np.array([step.dt for step in steps])
    spinodal_time = (4 * 0.01**2 / 0.1) ** (1 / 0.35)
    assert sizes[0] < 1e-3 * spinodal_time
    assert np.max(sizes[1:] / sizes[:-1]) < 1.7 + 1e-6
    early = tf.AdaptiveSteps(1e-3, 1e-2, stop="t > 1e-9")  # so the start is followed closely
    assert next(tf.evolve(small_solver(model), early)).rejections > steps[0].rejections == 0


def test_the_fast_history_follows_a_run_that_is_extended_again_and_again():
    direct, fast = (small_solver(history=k, extrapolation="fixed") for k in ("direct", "fast"))
    pilot = small_solver()
    for end in (1e-6, 1e-2, 1e4):
        for step in tf.evolve(pilot, tf.AdaptiveSteps(end, 3e-3)):
            direct.advance(step.dt)
            fast.advance(step.dt)
        np.testing.assert_allclose(fast.phi, direct.phi, atol=1e-8)


def test_a_direct_history_that_cannot_fit_is_refused_beforehand():
    solver = small_solver(history="direct")
    with pytest.raises(tf.InputError, match=r'GB.*history = "fast"'):
        finish(solver, tf.UniformSteps(1.0, 1e-12))
    assert solver.steps == 0


def test_an_energy_above_the_initial_one_is_reported(caplog):
    solver = small_solver()
    for dt in (1e-9, 1e-3, 1e-9, 10.0):
        solver.advance(dt)
    assert "above its initial value" in caplog.text
