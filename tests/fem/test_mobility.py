"""Mobilities that vary, change, or have a direction, on the tuned solver."""

import firedrake as fd
import numpy as np
import pytest
from problems import MUMPS, box, field, finish, rough

import tfch_fem as tf


@pytest.mark.parametrize("scheme", ["l1plus", "bdf"])
def test_a_degenerate_tensor_gives_the_direct_solvers_result(scheme, caplog):
    def mobility(x, phi):
        return (1 - phi**2) * fd.as_matrix([[1, 0.3], [0.3, 0.2 + x[0]]])

    phi = field(box(36, 36), lambda x, y: 1.02 * fd.cos(9 * x) * fd.cos(7 * y))
    model = tf.CahnHilliard(0.6, 0.05, mobility)
    tuned, plain = (tf.FEMSolver(model, phi, options, scheme=scheme) for options in ({}, MUMPS))
    for solver in (tuned, plain):
        finish(solver, tf.GradedSteps(1e-3, 8, 3))
    assert "multigrid" in tuned.describe() and "direct" not in caplog.text
    assert fd.errornorm(tuned.phi, plain.phi) < 1e-6 < 1e-4 * fd.errornorm(tuned.phi, phi)


@pytest.mark.parallel([1, 2])
def test_a_mode_grows_at_the_rate_that_a_tensor_gives_it():
    mesh, wave = box(96, 96, periodic=[True, True]), 2 * np.pi * np.array([1, -1])
    phi = field(mesh, lambda x, y: 1e-4 * fd.cos(2 * fd.pi * (x - y)))
    tensor = fd.Constant([[1.0, 0.0], [0.0, 1.0]])
    solver = tf.FEMSolver(tf.CahnHilliard(1, 0.05, tensor), phi, scheme="bdf")
    for end, entries in [(0.02, [[0.5, 0.2], [0.2, 0.3]]), (0.04, [[0.1, -0.1], [-0.1, 0.4]])]:
        tensor.assign(entries)
        before = fd.norm(solver.phi)
        finish(solver, tf.AdaptiveSteps(end, 1e-4))
        rate = wave @ entries @ wave * (1 - 0.05**2 * wave @ wave)
        assert np.log(fd.norm(solver.phi) / before) == pytest.approx(0.02 * rate, rel=0.01)


def test_a_constants_new_value_counts_at_the_next_step():
    """Without memory, twice the mobility is twice the time."""
    phi, mobility = rough(box(36, 36)), fd.Constant(0.25)
    changing, fixed = (
        tf.FEMSolver(tf.CahnHilliard(1, 0.05, m), phi, {"snes_rtol": 1e-12}, extrapolation="fixed")
        for m in (2 * mobility, 0.5)
    )
    for factor in (1, 2, 0.1):
        mobility.assign(0.25 * factor)
        changing.advance(1e-4)
        fixed.advance(1e-4 * factor)
    assert fd.errornorm(changing.phi, fixed.phi) < 1e-10
    mobility.assign(0)
    changing.advance(1e-4)
    assert fd.errornorm(changing.phi, fixed.phi) < 1e-10


def test_a_jump_of_a_thousand_at_most_doubles_the_iterations():
    phi = field(box(80, 80), lambda x, y: 0.6 * fd.cos(9 * x) * fd.cos(7 * y))
    mobility, counts = fd.Function(phi.function_space()).assign(0.5), []
    for _ in range(2):
        solver = tf.FEMSolver(tf.CahnHilliard(0.6, 0.02, mobility), phi)
        steps = tf.evolve(solver, tf.UniformSteps(4e-4, 1e-4))
        counts.append(sum(step.linear_iterations for step in steps))
        mobility.dat.data[phi.dat.data_ro > 0] = 5e-4
    assert counts[1] < 2 * counts[0]


@pytest.mark.parametrize(
    ("mobility", "words"),
    [
        ([[1.0, 2.0], [2.0, 1.0]], "negative eigenvalue"),
        ([[1.0, 0.1], [0.0, 1.0]], "symmetric"),
        (np.eye(3), "2 × 2"),
        ([[1.0, 0.0], [1.0]], "rows of one length"),
    ],
)
def test_an_unusable_tensor_is_refused(mobility, words):
    with pytest.raises(tf.InputError, match=words):
        tf.FEMSolver(tf.CahnHilliard(0.5, 0.05, mobility), rough(box(4, 4)))


@pytest.mark.parametrize("wave", [0, 0.3])
def test_a_run_whose_mobility_has_died_away_can_be_resumed(wave, tmp_path):
    model = tf.CahnHilliard(1, 0.05, lambda x, phi: 1 - phi**2, source=1.0)
    solver = tf.FEMSolver(model, field(box(16), lambda x: 0.9 + wave * fd.cos(fd.pi * x)))
    finish(solver, tf.UniformSteps(0.2, 0.01))
    tf.save_checkpoint(solver, tmp_path / "saved.h5")
    again = tf.load_checkpoint(tmp_path / "saved.h5", model=model)
    for each in (solver, again):
        finish(each, tf.UniformSteps(0.3, 0.01))
    assert again.mass() == pytest.approx(1.2) and again.energy() == pytest.approx(solver.energy())


def test_a_mobility_that_is_negative_in_one_phase_is_refused():
    with pytest.raises(tf.InputError, match="not negative"):
        tf.FEMSolver(
            tf.CahnHilliard(1, 0.05, lambda x, phi: phi + 0.1), field(box(4), lambda x: -x)
        )
