import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, dx, grad, inner, pi, sin
from problems import box, field, finish, orders
from pymittagleffler import mittag_leffler
from scipy.special import gamma

import tfch_fem as tf


def relaxation(alpha, rate):
    return mittag_leffler(-rate, alpha, 1.0).real


def test_two_orders_in_one_form_with_moving_dirichlet_data():
    mesh, t, errors = box(8), fd.Constant(0.0), []
    space, (x,) = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    exact = (1 + t**2) * (1 + x**2)
    rate = 2 * t**1.7 / gamma(2.7) + (1 + t) * 2 * t**1.5 / gamma(2.5)
    source = rate * (1 + x**2) - 2 * (1 + t**2)
    for steps in (64, 128):
        t.assign(0)
        u, v = fd.Function(space).interpolate(exact), fd.TestFunction(space)
        F = (tf.Caputo(u, 0.3) + (1 + t) * tf.Caputo(u, 0.5) - source) * v * dx
        F += inner(grad(u), grad(v)) * dx
        stepper = tf.FractionalStepper(F, u, fd.DirichletBC(space, exact, "on_boundary"), t=t)
        finish(stepper, tf.GradedSteps(1.0, steps, 2))
        errors.append(fd.errornorm(exact, u))
    assert float(t) == 1
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parallel([1, 2])
def test_a_mixed_form_with_an_algebraic_field():
    """∂ₜᵅu = Δw with w = −Δu. Both are second order, although w starts from a wrong value."""
    mesh, errors = box(24), []
    space = fd.FunctionSpace(mesh, "CG", 3)
    mode = sin(pi * fd.SpatialCoordinate(mesh)[0])
    for steps in (32, 64):
        state = fd.Function(space * space)
        state.sub(0).interpolate(mode)
        (u, w), (q, v) = fd.split(state), fd.TestFunctions(state.function_space())
        F = tf.Caputo(u, 0.6) * q * dx + inner(grad(w), grad(q)) / pi**2 * dx
        F += w * v * dx - inner(grad(u), grad(v)) / pi**2 * dx
        bcs = [fd.DirichletBC(part, 0, "on_boundary") for part in state.function_space()]
        finish(tf.FractionalStepper(F, state, bcs), tf.GradedSteps(1.0, steps, 2 / 0.6))
        errors.append([fd.errornorm(relaxation(0.6, 1) * mode, f) for f in state.subfunctions])
    assert orders(errors) == pytest.approx(2, abs=0.15)


def test_a_vector_with_an_order_for_each_component_and_one_that_is_algebraic():
    space = fd.VectorFunctionSpace(box(2), "CG", 1, dim=3)
    u, v = fd.Function(space).assign(fd.Constant([1, 1, 7])), fd.TestFunction(space)
    rates = fd.as_vector([tf.Caputo(u[0], 0.4), tf.Caputo(u[1], 1), -u[0]])
    stepper = tf.FractionalStepper(inner(rates + u, v) * dx, u)
    finish(stepper, tf.AdaptiveSteps(1.0, 1e-4))
    expected = [relaxation(0.4, 1), np.exp(-1), relaxation(0.4, 1)]
    np.testing.assert_allclose(u.dat.data_ro[0], expected, atol=1e-4)
    assert len(stepper.history) < 100 < stepper.steps


def test_a_derivative_of_the_gradient_from_a_zero_start():
    """A fractional Kelvin–Voigt bar under a load that is set by a callback."""
    mesh = box(2)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v, load = fd.Function(space), fd.TestFunction(space), fd.Constant(0.0)
    F = inner(grad(tf.Caputo(u, 0.5)) + tf.Caputo(grad(u), 0.5), grad(v)) * dx - load * v * fd.ds(2)
    stepper = tf.FractionalStepper(F, u, fd.DirichletBC(space, 0, 1), update=load.assign)
    finish(stepper, tf.AdaptiveSteps(1.0))
    assert u.dat.data_ro.max() == pytest.approx(0.5 / gamma(2.5), rel=1e-3)


def test_the_energy_rule_and_a_failed_step():
    u = field(box(16), lambda x: 0.5 * cos(pi * x))
    v = fd.TestFunction(u.function_space())
    energy = (0.01 * inner(grad(u), grad(u)) + (u**2 - 1) ** 2 / 4) * dx
    F = tf.Caputo(u, 0.7) * v * dx + fd.derivative(energy, u, v)
    before, start = u.dat.data_ro.copy(), fd.assemble(energy)
    with pytest.raises(tf.StepFailure):
        tf.FractionalStepper(F, u, solver_parameters={"snes_max_it": 1}).advance(1.0)
    np.testing.assert_array_equal(u.dat.data_ro, before)
    rule = tf.EnergySteps(10.0, 1e-2, 0.5, 1e4, 5)
    steps = list(tf.evolve(tf.FractionalStepper(F, u, energy=energy), rule))
    assert steps[-1].dt > 20 * steps[0].dt
    assert fd.assemble(energy) < 0.9 * start


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (lambda u: u, "no time derivative"),
        (lambda u: tf.Caputo(u**2, 0.5), "linear in u"),
        (lambda u: tf.Caputo(u, 0.5) ** 2, "linear in its Caputo"),
        (lambda u: tf.Caputo(tf.Caputo(u, 0.5), 0.5), "nested"),
        (lambda u: tf.Caputo(u.copy(deepcopy=True), 0.5), "unknown u alone"),
        (lambda u: tf.Caputo(fd.Constant(2) * u, 0.5), "unknown u alone"),
        (lambda u: tf.Caputo(u, 1.5), r"at most 1.*Caputo\(w, 0.5\)"),
        (lambda u: tf.Caputo(u, 0.5 + u / 9), "not in space"),
        (lambda u: tf.Caputo(fd.TrialFunction(u.function_space()), 0.5), "trial function"),
        (lambda u: tf.Caputo(u, 0.5) * fd.TrialFunction(u.function_space()), "one test function"),
    ],
)
def test_a_form_that_cannot_be_treated_is_refused_with_the_reason(term, reason):
    u = fd.Function(fd.FunctionSpace(box(2), "CG", 1))
    with pytest.raises(tf.InputError, match=reason):
        tf.FractionalStepper(term(u) * fd.TestFunction(u.function_space()) * dx, u)


@pytest.mark.parametrize(("scheme", "order"), [("l1plus", 2), ("bdf", 2.5)])
def test_an_order_that_varies_is_taken_at_the_present_time(scheme, order):
    """u = 1 + t³, while α rises to 1."""
    space, t, load, errors = fd.FunctionSpace(box(2), "CG", 1), fd.Constant(0), fd.Constant(0), []

    def update(time):
        alpha = 0.3 + 0.7 * time
        load.assign(6 * time ** (3 - alpha) / gamma(4 - alpha) + 1 + time**3)

    for steps in (32, 64):
        u = fd.Function(space).assign(1)
        F = (tf.Caputo(u, 0.3 + 0.7 * t.assign(0)) + u - load) * fd.TestFunction(space) * dx
        stepper = tf.FractionalStepper(F, u, t=t, update=update, scheme=scheme)
        finish(stepper, tf.GradedSteps(1.0, steps, 1.5))
        errors.append(abs(u.dat.data_ro[0] - 2))
    assert orders(errors) > order - 0.15


def test_firedrakes_own_arguments_are_passed_on():
    space = fd.FunctionSpace(box(2), "CG", 1)
    u, v, calls = fd.Function(space).assign(1), fd.TestFunction(space), []
    F = (tf.Caputo(u, 0.5) + u + 5) * v * dx
    bounds = [fd.Function(space).assign(value) for value in (0.25, 2)]
    options = {
        "J": fd.derivative(F, u),
        "appctx": {},
        "post_jacobian_callback": lambda *_: calls.append(1),
    }
    steps = list(
        tf.evolve(tf.FractionalStepper(F, u, bounds=bounds, **options), tf.GradedSteps(1, 9, 4))
    )
    assert steps[0].newton_iterations == 1 <= len(calls)
    np.testing.assert_allclose(u.dat.data_ro, 0.25)
    with pytest.raises(tf.InputError, match="Did you mean 'appctx'"):
        tf.FractionalStepper(F, u, app_ctx={})


@pytest.mark.parallel([1, 2])
def test_a_multiplier_in_a_real_space():
    mesh = box(16)
    state = fd.Function(fd.FunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "R", 0))
    mode = cos(pi * fd.SpatialCoordinate(mesh)[0])
    state.sub(0).interpolate(1 + mode)
    (u, mean), (v, q) = fd.split(state), fd.TestFunctions(state.function_space())
    F = ((tf.Caputo(u, 0.6) + u - mean) * v + inner(grad(u), grad(v)) + (mean - u) * q) * dx
    finish(tf.FractionalStepper(F, state), tf.GradedSteps(1, 40, 2 / 0.6))
    assert 2 * fd.assemble(u * mode * dx) == pytest.approx(relaxation(0.6, pi**2 + 1), rel=2e-3)
    assert float(state.sub(1)) == pytest.approx(1)
