"""A stepper's checkpoint and record."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dx, inner
from problems import box, finish

import tfch_fem as tf


def darcy(comm=fd.COMM_WORLD, alpha=0.6, degree=1):
    """Subdiffusion in mixed form, with a load that comes on suddenly."""
    mesh, t = box(4, 3, comm=comm), fd.Constant(0.0)
    space = fd.FunctionSpace(mesh, "DG", degree) * fd.FunctionSpace(mesh, "RT", degree + 1)
    state, x = fd.Function(space), fd.SpatialCoordinate(mesh)
    state.sub(0).interpolate(x[0] * x[1])
    state.sub(1).rename("flux")
    (p, flux), (q, v) = fd.split(state), fd.TestFunctions(space)
    F = (tf.Caputo(p, alpha) + div(flux) - fd.conditional(t > 0.0425, 30 * x[0], 0)) * q * dx
    F += (inner(tf.Caputo(flux, 0.3) + flux, v) - p * div(v)) * dx
    return tf.FractionalStepper(F, state, t=t, energy=inner(state, state) * dx)


@pytest.mark.parallel(2)
def test_a_stepper_goes_on_from_its_checkpoint_on_other_ranks(shared_path):
    whole = finish(darcy(), tf.UniformSteps(0.06, 0.005))
    tf.save_checkpoint(whole, shared_path / "a.h5")
    alone = tf.load_checkpoint(shared_path / "a.h5", stepper=darcy(fd.COMM_SELF))
    assert (alone.t, alone.steps) == (0.06, 12)
    for stepper in (whole, alone):
        finish(stepper, tf.UniformSteps(0.1, 0.005))
    assert alone.energy() == pytest.approx(whole.energy(), rel=1e-11)

    for stepper, message in (
        (None, "pass it as stepper="),
        (whole, "has taken steps"),
        (darcy(alpha=0.5), "has alpha = 0.3; alpha = 0.6, and"),
    ):
        with pytest.raises(tf.InputError, match=message):
            tf.load_checkpoint(shared_path / "a.h5", stepper=stepper)


def diffusion(cells=8):
    space = fd.FunctionSpace(box(cells), "CG", 2)
    u, v = fd.Function(space, name="c"), fd.TestFunction(space)
    F = (tf.Caputo(u, 1) - 1) * v * dx + inner(fd.grad(u), fd.grad(v)) * dx
    return tf.FractionalStepper(F, u)


def test_a_record_is_plotted_and_continued(tmp_path):
    tf.record(diffusion(), tf.UniformSteps(0.2, 0.1), tmp_path, progress=False)
    with pytest.raises(tf.InputError, match="is of a FractionalStepper"):
        tf.resume_run(tmp_path)
    with pytest.raises(tf.InputError, match="another mesh"):
        tf.load_checkpoint(tmp_path / "checkpoint.h5", stepper=diffusion(9))
    stepper = tf.load_checkpoint(tmp_path / "checkpoint.h5", stepper=diffusion())
    run = tf.record(stepper, tf.UniformSteps(0.3, 0.1), tmp_path, progress=False)
    for column in ("mass", "min", "max"):
        np.testing.assert_allclose(run.diagnostics[column], [0, 0.1, 0.2, 0.3], atol=1e-12)
    np.testing.assert_allclose(run.snapshot(-1).values["c"], 0.3)
    assert np.isnan(run.diagnostics["energy"]).all() and (tmp_path / "summary.png").exists()


def test_a_stored_stepper_goes_on_as_an_unbroken_one():
    path = Path(__file__).parents[2] / "stored" / "stepper-format-2.h5"
    loaded, unbroken = tf.load_checkpoint(path, stepper=darcy()), darcy()
    for stepper in (loaded, unbroken):
        finish(stepper, tf.UniformSteps(0.1, 0.005))
    assert loaded.energy() == pytest.approx(unbroken.energy(), rel=1e-9)
