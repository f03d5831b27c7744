"""`Caputo` with a tempering and several orders: its solutions, gradients and checkpoints."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating
from problems import box, finish

import tfch_fem as tf
from checks.cross.truth.laplace import invert


def relaxation(alpha, weight, tempering, **options):
    """Two terms of unlike temperings on one unknown, which starts at 1."""
    space = fd.FunctionSpace(box(2), "CG", 1) if np.isscalar(alpha) else scalars_like(alpha)
    u, v = fd.Function(space).assign(1.0), fd.TestFunction(space)
    orders = [{"alpha": alpha}, {"alpha": 1, "weight": weight}]
    rate = tf.Caputo(u, orders=orders, tempering=tempering) + tf.Caputo(u, 0.3, tempering=9.0)
    return tf.FractionalStepper((rate + 2 * u) * v * dx, u, **options)


def scalars_like(function):
    return fd.FunctionSpace(function.function_space().mesh(), "CG", 1)


def exact(alpha, weight, tempering):
    def transform(p):
        kernel = (p + tempering) ** (alpha - 1) + weight + (p + 9) ** -0.7
        return kernel / (p * kernel + 2)

    return invert(transform, 1.0)[0]


def test_a_form_relaxes_as_its_kernels_say_through_a_checkpoint(tmp_path):
    first = finish(relaxation(0.6, 0.2, 3.0, scheme="bdf"), tf.AdaptiveSteps(0.3, tolerance=1e-5))
    tf.save_checkpoint(first, tmp_path / "a.h5")
    with pytest.raises(tf.InputError, match=r"tempering = 3\.0.*give the same"):
        tf.load_checkpoint(tmp_path / "a.h5", stepper=relaxation(0.6, 0.2, 4.0))
    resumed = tf.load_checkpoint(tmp_path / "a.h5", stepper=relaxation(0.6, 0.2, 3.0, scheme="bdf"))
    finish(resumed, tf.AdaptiveSteps(1.0, tolerance=1e-5))
    assert resumed.u.dat.data_ro == pytest.approx(exact(0.6, 0.2, 3.0), rel=1e-4)


@pytest.mark.parametrize(
    ("values", "scheme"),
    [((0.6, 0.2, 3.0), "bdf"), pytest.param((0.6, 0.2, 0.0), "l1plus", marks=pytest.mark.long)],
)
def test_the_gradient_by_each_parameter_and_a_replay(values, scheme, taping):
    reals = fd.FunctionSpace(box(2), "R", 0)
    controls = [fd.Function(reals, val=value) for value in values]
    stepper = finish(relaxation(*controls, scheme=scheme), tf.AdaptiveSteps(1.0, tolerance=1e-3))
    functional = ReducedFunctional(fd.assemble(stepper.u * dx), list(map(Control, controls)))
    with stop_annotating():
        found = [slope.dat.data_ro[0] for slope in functional.derivative()]
        right = [(exact(*(values + h)) - exact(*values)) / 1e-5 for h in 1e-5 * np.eye(3)]
        np.testing.assert_allclose(found, right, rtol=0.01)
        others = 0.5, 0.3, 1.0
        replayed = functional([fd.Function(reals, val=value) for value in others])
    assert replayed == pytest.approx(exact(*others), rel=5e-3)


def test_a_tempering_can_change_only_with_the_direct_history():
    for history in ("direct", "auto"):
        stepper = relaxation(0.6, 0.2, tempering := fd.Constant(7.0), history=history)
        tempering.assign(3.0)
        finish(stepper, tf.GradedSteps(1.0, 30, 2))
        assert stepper.u.dat.data_ro == pytest.approx(exact(0.6, 0.2, 3.0), rel=5e-3)
        tempering.assign(4.0)
        if history == "direct":
            stepper.advance(0.1)
    with pytest.raises(tf.InputError, match="tempering has changed"):
        stepper.advance(0.1)
    control = fd.Function(fd.FunctionSpace(box(2), "R", 0), val=0.5)
    with pytest.raises(tf.InputError, match='needs history="direct"'):
        relaxation(control, 0.2, control, history="fast")
