"""A field under no derivative is solved for at t = 0."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, dx, pi
from problems import box

import tfch_fem as tf


def flattening(rate=1.0, viscosity=0.0, **options):
    """k = −h″ + viscosity ∂ₜᵅh, for a height h that starts as one cosine."""
    space = fd.FunctionSpace(box(16), "CG", 2)
    w = fd.Function(space * space)
    w.sub(0).interpolate(cos(pi * fd.SpatialCoordinate(space.mesh())[0]))
    (h, k), (a, b) = fd.split(w), fd.TestFunctions(w.function_space())
    rate, viscosity, change = fd.Constant(rate), fd.Constant(viscosity), tf.Caputo(h, 0.7)
    F = (change * a + rate * k.dx(0) * a.dx(0)) * dx
    F += ((k - viscosity * change) * b - h.dx(0) * b.dx(0)) * dx
    return tf.FractionalStepper(F, w, energy=k**2 / 2 * dx, **options)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", ["bdf", pytest.param("l1plus", marks=pytest.mark.long)])
def test_the_first_row_of_a_record_has_the_solution(scheme, shared_path):
    steps = tf.UniformSteps(1e-12, 1e-12)
    run = tf.record(flattening(scheme=scheme), steps, shared_path / "run", progress=False)
    assert run.diagnostics["energy"][0] == pytest.approx(pi**4 / 4, rel=1e-4)
    assert run.diagnostics["energy"][1] == pytest.approx(run.diagnostics["energy"][0], rel=1e-5)


@pytest.mark.parametrize(("rate", "viscosity"), [(1e-9, 0), (1e12, 0), (1, 0.5)])
def test_it_is_found_in_any_units_and_may_depend_on_a_rate(rate, viscosity):
    stepper = flattening(rate, viscosity)
    height, curvature = (np.abs(part.dat.data_ro).max() for part in stepper.u.subfunctions)
    assert height == 1
    assert curvature == pytest.approx(pi**2 / (1 + viscosity * rate * pi**2), rel=1e-2)


def test_it_follows_an_initial_value_that_is_set_later():
    stepper = flattening()
    stepper.u.sub(0).dat.data[:] *= 2
    assert stepper.energy() == pytest.approx(pi**4, rel=1e-4)


def test_under_a_tape_it_is_shown_but_not_written(taping):
    stepper = flattening()
    assert float(stepper.energy()) == pytest.approx(pi**4 / 4, rel=1e-4)
    assert not stepper.u.sub(1).dat.data_ro.any()
