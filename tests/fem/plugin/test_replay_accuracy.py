"""Replays and gradients meet the tolerance, though the steps were chosen for other values."""

from math import exp, gamma, sqrt

import firedrake as fd
import pytest
from firedrake import cos, dx, pi, sin
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    minimize,
    pause_annotation,
    taylor_test,
)
from problems import box, finish
from scipy.integrate import quad
from scipy.special import erfcx

import tfch_fem as tf

LONG = pytest.mark.long
SCHEMES = ["bdf", pytest.param("l1plus", marks=LONG)]

pytestmark = pytest.mark.usefixtures("taping")


class Line:
    def __init__(self, cells=2, degree=1):
        self.mesh, self.t = box(cells), fd.Constant(0.0)
        self.space, (self.x,) = (
            fd.FunctionSpace(self.mesh, "CG", degree),
            fd.SpatialCoordinate(self.mesh),
        )
        self.u, self.v = fd.Function(self.space), fd.TestFunction(self.space)

    def real(self, value):
        return fd.Function(fd.FunctionSpace(self.mesh, "R", 0), val=value)

    def run(self, rest, alpha=1, tolerance=1e-3, diffusivity=0, **options):
        u, v = self.u, self.v
        F = ((tf.Caputo(u, alpha) + rest) * v + diffusivity * u.dx(0) * v.dx(0)) * dx
        finish(tf.FractionalStepper(F, u, t=self.t, **options), tf.AdaptiveSteps(1, tolerance))
        return fd.assemble(u * dx)


def slope(functional):
    return float(functional.derivative().dat.data_ro[0])


def response(load, rate=3, **options):
    """u(1), where u′ + rate u = load and u(0) = 0."""
    return quad(lambda s: exp(-rate * (1 - s)) * load(s), 0, 1, **options)[0]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("by_update", "scheme"),
    [
        (False, "bdf"),
        pytest.param(True, "bdf", marks=LONG),
        pytest.param(False, "l1plus", marks=LONG),
    ],
)
def test_a_source_that_is_taped_at_zero(by_update, scheme):
    line = Line()
    control, load = Control(strength := line.real(0.0)), fd.Function(line.space)
    wave = line.real(0.0)
    update = (lambda t: load.interpolate(wave.assign(sin(8 * t)) * strength)) if by_update else None
    source = load if by_update else strength * sin(8 * line.t)
    total = line.run(3 * line.u - source, scheme=scheme, update=update)
    functional, right = ReducedFunctional(total, control), response(lambda s: sin(8 * s))
    assert slope(functional) == pytest.approx(right, rel=1e-2)
    assert functional(line.real(2.0)) == pytest.approx(2 * right, rel=1e-2)
    assert slope(functional) == pytest.approx(functional(line.real(2.0)) / 2, rel=1e-9)


@LONG
@pytest.mark.parametrize(("unit", "scheme"), [(1e-9, "bdf"), (1e9, "l1plus")])
def test_a_pulse_of_no_strength_beside_a_steady_value_with_memory(unit, scheme):
    line = Line()
    control = Control(strength := line.real(0.0))
    line.u.assign(1.0)
    pulse = fd.conditional(abs(line.t - 0.35) < 0.05, fd.Constant(unit), 0)
    functional = ReducedFunctional(line.run(-strength * pulse, 0.5, scheme=scheme), control)
    right = unit * (sqrt(0.7) - sqrt(0.6)) / gamma(1.5)
    assert slope(functional) == pytest.approx(right, rel=1e-2)


@LONG
@pytest.mark.parametrize("scheme", ["bdf", "l1plus"])
def test_a_boundary_value_that_is_taped_at_zero_and_switched_on(scheme):
    line = Line(16, 2)
    control = Control(value := line.real(0.0))
    bc = fd.DirichletBC(line.space, fd.conditional(line.t > 0.5, value, 0), 1)
    total = line.run(0, tolerance=3e-3, diffusivity=0.1, bcs=bc, scheme=scheme)
    functional = ReducedFunctional(total, control)
    assert functional(line.real(1.0)) == pytest.approx(2 * sqrt(0.05 / pi), rel=1e-2)
    assert slope(functional) == pytest.approx(2 * sqrt(0.05 / pi), rel=1e-2)


@LONG
@pytest.mark.parametrize("scheme", ["bdf", "l1plus"])
def test_an_initial_field_that_is_taped_at_zero(scheme):
    line = Line(8, 2)
    control = Control(start := fd.Function(line.space))
    line.u.assign(start)
    line.run(0, diffusivity=0.3, scheme=scheme)
    functional = ReducedFunctional(fd.assemble(2 * line.u * cos(pi * line.x) * dx), control)
    pause_annotation()
    mode = fd.Function(line.space).interpolate(cos(pi * line.x))
    found = fd.assemble(fd.action(functional.derivative(), mode))
    assert found == pytest.approx(exp(-0.3 * pi**2), rel=1e-2)


@LONG
@pytest.mark.parametrize("scheme", ["bdf", "l1plus"])
def test_a_replay_far_from_the_taped_rate(scheme):
    line = Line()
    control = Control(rate := line.real(-0.01))
    line.u.assign(1.0)
    functional = ReducedFunctional(line.run(rate * line.u, 0.5, scheme=scheme), control)
    right = erfcx(-1.5)
    assert functional(line.real(-1.5)) == pytest.approx(right, rel=1e-2)
    assert slope(functional) == pytest.approx(-3 * right - 2 / sqrt(pi), rel=2e-2)


@LONG
def test_a_replay_finds_a_pulse_that_has_moved_to_where_the_steps_are_long():
    line = Line()
    control = Control(centre := line.real(0.1))
    total = line.run(-fd.exp(-(((line.t - centre) / 0.01) ** 2)), tolerance=1e-2)
    functional = ReducedFunctional(total, control)
    assert functional(line.real(0.83)) == pytest.approx(0.01 * sqrt(pi), rel=2e-2)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_gradient_that_comes_first_is_that_of_the_replays(scheme):
    """The weak source needs shorter steps than the decay does, so they are divided in the sweep."""
    line = Line()
    control = Control(strength := line.real(1e-4))
    line.u.assign(1.0)
    total = line.run(line.u**3 - strength * sin(12 * line.t), tolerance=1e-2, scheme=scheme)
    functional = ReducedFunctional(total**3, control)
    pause_annotation()
    first, step = slope(functional), line.real(1.0)
    difference = (functional(line.real(2e-4)) - functional(line.real(0.0))) / 2e-4
    assert first == pytest.approx(difference, rel=1e-6)
    assert taylor_test(functional, strength, step) > 1.95


@LONG
def test_a_minimisation_from_a_zero_guess_finds_a_strength_and_a_rate():
    line, misfit = Line(), 0
    strength, rate = line.real(0.0), line.real(1.0)
    controls = [Control(strength), Control(rate)]
    F = (tf.Caputo(line.u, 1) + rate * line.u - strength * sin(8 * line.t)) * line.v * dx
    stepper = tf.FractionalStepper(F, line.u, t=line.t, scheme="bdf")
    for step in tf.evolve(stepper, tf.AdaptiveSteps(1, 1e-4, snapshots=[0.3, 0.7])):
        if step.snapshot:
            t = step.time
            exact = 2 * (3 * sin(8 * t) - 8 * cos(8 * t) + 8 * exp(-3 * t)) / 73
            misfit += fd.assemble(1e3 * (line.u - exact) ** 2 * dx)
    pause_annotation()
    found = minimize(ReducedFunctional(misfit, controls), options={"ftol": 1e-6})
    assert list(map(float, found)) == pytest.approx([2, 3], rel=5e-3)


@LONG
def test_steps_that_are_short_enough_stay_as_they_were_taped():
    line = Line()
    control = Control(rate := line.real(2.0))
    line.u.assign(1.0)
    total = line.run(rate * line.u, 0.5, tolerance=1e-2)
    assert ReducedFunctional(total, control)(rate) == pytest.approx(float(total), rel=1e-10)


@LONG
def test_divided_steps_keep_the_exact_gradient_of_a_mixed_form():
    """It has an algebraic field, an order as a control, and boundary data that `update` makes."""
    line = Line(4)
    values = [line.real(0.0), line.real(0.0), line.real(0.7)]
    controls, (flux, wall, alpha) = list(map(Control, values)), values
    state, held, wave = fd.Function(line.space * line.space), fd.Function(line.space), line.real(0)
    (u, w), (v, q) = fd.split(state), fd.TestFunctions(state.function_space())
    F = ((tf.Caputo(u, alpha) + u**3 - w) * v + (w - flux * line.t) * q) * dx
    F += (0.1 * u.dx(0) * v.dx(0) + w.dx(0) * q.dx(0)) * dx
    bcs = [fd.DirichletBC(state.function_space().sub(i), held * (1 + i), 1) for i in (0, 1)]

    def update(t):
        held.interpolate(wave.assign(sin(4 * t)) * wall)

    stepper = tf.FractionalStepper(F, state, bcs, t=line.t, update=update)
    finish(stepper, tf.AdaptiveSteps(1, 0.05))
    functional = ReducedFunctional(fd.assemble((u + w * w) * dx), controls)
    pause_annotation()
    point = [line.real(value) for value in (1.0, 0.5, 0.6)]
    functional(point)
    assert taylor_test(functional, point, [line.real(0.1)] * 3) > 1.95


def test_a_step_is_not_divided_if_update_has_changed_since():
    line, frequency = Line(), [8]
    control, load = Control(strength := line.real(0.0)), fd.Constant(0.0)
    total = line.run(
        -strength * load, update=lambda t: load.assign(sin(frequency[0] * t)), tolerance=0.1
    )
    frequency[0] = 9
    with pytest.raises(tf.InputError, match="update no longer gives the data"):
        ReducedFunctional(total, control).derivative()
