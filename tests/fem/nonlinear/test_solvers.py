"""The default solver of a step, and the direct one that it falls back to."""

import firedrake as fd
from problems import MUMPS, box, field, finish, rough

import tfch_fem as tf
from tfch_fem.errors import StepFailure


def test_a_fine_noisy_line_needs_no_direct_solver(caplog):
    phi, model = rough(box(20_000), mean=0, amplitude=0.05), tf.CahnHilliard(0.6, 0.01)
    tuned, plain = (tf.FEMSolver(model, phi, options) for options in ({}, MUMPS))
    for solver in (tuned, plain):
        finish(solver, tf.UniformSteps(3e-4, 1e-4))
    assert fd.errornorm(tuned.phi, plain.phi) < 1e-6 and "direct" not in caplog.text


def test_a_small_problem_falls_back_and_says_so_once(caplog, monkeypatch):
    def fail(*_):
        raise StepFailure("it was made to")

    phi, model = (
        field(box(14, 14), lambda x, y: 0.5 * fd.cos(9 * x + y)),
        tf.CahnHilliard(0.6, 0.05),
    )
    broken, sound = tf.FEMSolver(model, phi), tf.FEMSolver(model, phi)
    monkeypatch.setattr(broken.discretisation.newton, "solve", fail)
    for solver in (broken, sound):
        finish(solver, tf.UniformSteps(1e-3, 1e-4))
    assert fd.errornorm(broken.phi, sound.phi) < 1e-6
    assert caplog.text.count("direct solver") == 1 and "it was made to" in caplog.text


def test_a_source_of_zero_is_none():
    phi = rough(box(40))
    models = (tf.CahnHilliard(1, 0.05, source=source) for source in (None, lambda x, t: 0))
    without, zero = (finish(tf.FEMSolver(m, phi), tf.AdaptiveSteps(1e-3, 1e-2)) for m in models)
    assert fd.errornorm(without.phi, zero.phi) < 1e-12
