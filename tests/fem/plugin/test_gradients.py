"""Gradients by firedrake.adjoint, against differences and exact derivatives."""

import gc
import tracemalloc

import firedrake as fd
import pytest
from firedrake import dx, grad, inner, pi, sin
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    get_working_tape,
    pause_annotation,
    stop_annotating,
    taylor_test,
)
from problems import MODEL, box, finish
from pymittagleffler import mittag_leffler

import tfch_fem as tf


@pytest.fixture(autouse=True)
def _taping():
    continue_annotation()
    yield
    pause_annotation()
    get_working_tape().clear_tape()


def real(mesh, value):
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value)


def misfit(start, diffusivity, wall, flux_wall, alpha, scheme):
    """Two orders, a field under no derivative, and data that move or are set by `update`."""
    space, t = start.function_space(), fd.Constant(0.0)
    state, load, pulse = fd.Function(space * space), fd.Function(space), fd.Function(space)
    state.sub(0).assign(start)
    (u, w), (v, q) = fd.split(state), fd.TestFunctions(state.function_space())
    F = (tf.Caputo(u, alpha * (1 - t / 2)) + tf.Caputo(u, 0.3) + u**3 - w - load - pulse) * v * dx
    F += (diffusivity * inner(grad(u), grad(v)) + (w - u * u) * q + inner(grad(w), grad(q))) * dx
    bcs = [
        fd.DirichletBC(state.function_space().sub(0), sin(wall * t) + start, 1),
        fd.DirichletBC(state.function_space().sub(1), flux_wall, 2),
    ]

    def update(time):
        load.assign(time * diffusivity)
        pulse.dat.data[:] = time

    options = {"scheme": scheme, "solver_parameters": {"snes_rtol": 1e-12}}
    stepper, total = tf.FractionalStepper(F, state, bcs, t=t, update=update, **options), 0
    for step in tf.evolve(stepper, tf.GradedSteps(0.3, 20, 3)):
        if step.step % 10 == 0:
            total += fd.assemble(inner(state, state) * dx)
    return total, stepper


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", ["l1plus", pytest.param("bdf", marks=pytest.mark.long)])
def test_every_kind_of_control_has_a_remainder_of_order_two(scheme):
    mesh = box(12)
    space, (x,) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    with stop_annotating():
        ramp = fd.Function(space).interpolate(0.5 + sin(pi * x / 2) / 2)
        fields = [fd.Function(space).assign(factor * ramp) for factor in (1, 0.2, 0.7)]
    values = [*fields[:2], real(mesh, 2.0), fields[2], real(mesh, 0.6)]
    controls = list(map(Control, values))
    total, stepper = misfit(*values, scheme)
    functional = ReducedFunctional(total, controls)
    pause_annotation()
    assert stepper.scheme_options["scheme"] == scheme
    slopes = [g.copy(deepcopy=True) for g in functional.derivative()]

    def moved(size, *indices):
        sizes = [size * (index in indices) for index in range(len(values))]
        return [
            v.copy(deepcopy=True).assign(v * (1 + s)) for v, s in zip(values, sizes, strict=True)
        ]

    for index, (value, slope) in enumerate(zip(values, slopes, strict=True)):
        difference = (functional(moved(1e-6, index)) - float(total)) / 1e-6
        assert value._ad_dot(slope) == pytest.approx(difference, rel=1e-4), index
    elsewhere = moved(1e-4, *range(5))
    assert functional(elsewhere) == pytest.approx(misfit(*elsewhere, scheme)[0], rel=1e-11)
    assert functional(values) == pytest.approx(float(total), rel=1e-12)
    assert taylor_test(functional, values, moved(0)) > 1.95


def relaxation(rate, alpha, **options):
    space = fd.FunctionSpace(rate.function_space().mesh(), "DG", 0)
    u = fd.Function(space).assign(1.0)
    F = (tf.Caputo(u, alpha) + rate * u) * fd.TestFunction(space) * dx
    return tf.FractionalStepper(F, u, **options)


def test_adaptive_steps_give_the_derivatives_of_the_mittag_leffler_function():
    mesh, alpha = box(1), 0.6
    rate, order = real(mesh, 2.0), real(mesh, alpha)
    stepper = relaxation(rate, order, scheme="bdf", history="direct")
    finish(stepper, tf.AdaptiveSteps(1.5, 1e-6))
    functional = ReducedFunctional(fd.assemble(stepper.u * dx), [Control(rate), Control(order)])

    def exact(k, a):
        return mittag_leffler(-k * 1.5**a, a, 1.0).real

    by_rate = (exact(2.0001, alpha) - exact(1.9999, alpha)) / 2e-4
    by_order = (exact(2, alpha + 1e-4) - exact(2, alpha - 1e-4)) / 2e-4
    slopes = [float(slope.dat.data_ro[0]) for slope in functional.derivative()]
    assert slopes == pytest.approx([by_rate, by_order], rel=1e-3)
    classical = functional([rate, real(mesh, 1.0)])
    slope = float(functional.derivative()[1].dat.data_ro[0])
    difference = (classical - functional([rate, real(mesh, 1 - 1e-6)])) / 1e-6
    assert slope == pytest.approx(difference, rel=1e-4)


def test_the_tape_holds_a_few_fields_a_step():
    mesh = box(5000)
    stepper = finish(relaxation(real(mesh, 1.0), real(mesh, 0.5)), tf.GradedSteps(1, 20, 6))
    tracemalloc.start()
    finish(stepper, tf.UniformSteps(2, 1 / 64))
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert len(stepper.history) > 20 and held / 64 < 8 * (8 * 5000)


def test_what_has_no_gradient_is_refused():
    mesh = box(1)
    rate, constant = real(mesh, 1.0), fd.Constant(0.5)
    stepper = finish(relaxation(rate, constant), tf.UniformSteps(0.01, 0.005))
    total = fd.assemble(stepper.u * dx)
    with pytest.raises(tf.InputError, match="cannot be a Constant"):
        ReducedFunctional(total, Control(constant)).derivative()
    with pytest.raises(tf.InputError, match="no tangent linear model"):
        ReducedFunctional(total, Control(rate)).tlm(rate)
    stepper.u.assign(2 * stepper.u)
    with pytest.raises(tf.InputError, match="between two taped steps"):
        stepper.advance(0.01)
    t, load = fd.Constant(0.0), stepper.u.copy(deepcopy=True)
    with pytest.raises(tf.InputError, match="a Constant that changes"):
        relaxation(load, 0.5, t=t, update=lambda _: load.interpolate(rate * t)).advance(0.01)
    with pytest.raises(tf.InputError, match=r"demos/recover\.py"):
        tf.FEMSolver(MODEL, tf.noise(fd.FunctionSpace(mesh, "CG", 1)))
