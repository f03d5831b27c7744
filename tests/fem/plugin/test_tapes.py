"""Ordinary uses of a tape, against runs that are not taped."""

from functools import partial

import firedrake as fd
import pytest
from firedrake import cos, dx, grad, inner, pi
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    get_working_tape,
    minimize,
    pause_annotation,
    stop_annotating,
)
from problems import box, finish

import tfch_fem as tf

pytestmark = pytest.mark.usefixtures("taping")


class Heat:
    def __init__(self):
        self.mesh = box(8)
        self.space = fd.FunctionSpace(self.mesh, "CG", 1)

    def real(self, value):
        return fd.Function(fd.FunctionSpace(self.mesh, "R", 0), val=value)

    def stepper(self, k, load=0, **options):
        (x,), v = fd.SpatialCoordinate(self.mesh), fd.TestFunction(self.space)
        u = fd.Function(self.space).interpolate(cos(pi * x))
        F = ((tf.Caputo(u, 0.6) + u**3 - load) * v + k * inner(grad(u), grad(v))) * dx
        options = {"solver_parameters": {"snes_rtol": 1e-12}} | options
        return tf.FractionalStepper(F, u, scheme="bdf", max_order=1, **options)

    def run(self, k, end=0.06, stepper=None, **options):
        stepper = finish(stepper or self.stepper(k, **options), tf.UniformSteps(end, 0.02))
        return fd.assemble(stepper.u**2 * dx)

    @stop_annotating()
    def right(self, model, k):
        here, above, below = (float(model(self.real(k + h))) for h in (0, 1e-4, -1e-4))
        return pytest.approx([here, (above - below) / 2e-4], rel=1e-6)

    def taped(self, model):
        control = Control(k := self.real(0.5))
        return ReducedFunctional(model(k), control)

    def at(self, functional, k):
        return [functional(self.real(k)), slope(functional)]


def slope(functional):
    return float(functional.derivative().dat.data_ro[0])


@pytest.fixture
def heat():
    return Heat()


def with_inexact_preconditioner(heat, k):
    options = {"ksp_type": "preonly", "pc_type": "sor", "snes_max_it": 2000, "snes_stol": 0}
    return heat.run(k, solver_parameters=options | {"snes_rtol": 1e-11})


def with_low_quadrature(heat, k):
    return heat.run(k, form_compiler_parameters={"quadrature_degree": 1})


def with_restricted_spaces(heat, k):
    return heat.run(k, bcs=fd.DirichletBC(heat.space, 2 * k, 1), restrict=True)


def with_function_arg(heat, k):
    bc = fd.DirichletBC(heat.space, 1.0, 1)
    return heat.run(k, bcs=bc, update=lambda t: setattr(bc, "function_arg", k * fd.Constant(9 * t)))


def with_a_shared_load(heat, k):
    load = fd.Function(heat.space)
    updates = [lambda t, size=size: load.dat.data.fill(size * (1 + t)) for size in (10, -30)]
    return sum(heat.run(k, load=load, update=update) for update in updates)


def with_u_written_between_two_steppers(heat, k):
    first = heat.stepper(k)
    u, total = first.u, heat.run(k, stepper=first)
    u.dat.data[:] = 2
    F = (tf.Caputo(u, 0.5) + k * u) * fd.TestFunction(heat.space) * dx
    return total + heat.run(k, stepper=tf.FractionalStepper(F, u, scheme="bdf", max_order=1))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "use",
    [
        with_inexact_preconditioner,
        with_low_quadrature,
        with_restricted_spaces,
        with_function_arg,
        with_a_shared_load,
        with_u_written_between_two_steppers,
    ],
)
def test_values_and_gradients_are_those_of_plain_runs(use, heat, caplog):
    functional = heat.taped(lambda k: use(heat, k))
    assert [functional.functional, slope(functional)] == heat.right(lambda k: use(heat, k), 0.5)
    assert heat.at(functional, 0.8) == heat.right(lambda k: use(heat, k), 0.8)
    assert "inexact" not in caplog.text


@pytest.mark.parallel([1, 2])
def test_more_steps_after_a_replay(heat):
    control = Control(k := heat.real(0.5))
    stepper = heat.stepper(k)
    ReducedFunctional(heat.run(k, 0.04, stepper), control)(heat.real(0.6))
    functional = ReducedFunctional(heat.run(k, 0.1, stepper), control)
    with pytest.raises(tf.InputError, match="after a replay at other values"):
        functional.derivative()
    assert heat.at(functional, 0.8) == heat.right(lambda k: heat.run(k, 0.1), 0.8)


def test_a_tape_that_goes_back_to_an_earlier_point(heat):
    functional, tape = heat.taped(heat.run), get_working_tape()
    value = functional(heat.real(0.7))
    saved = tape.checkpoint_block_vars(functional.controls)
    functional(heat.real(2.0))
    tape.restore_block_vars(saved)
    assert [value, slope(functional)] == heat.right(heat.run, 0.7)


def test_a_control_that_is_filled_after_it_was_made(heat):
    control = Control(k := heat.real(0.0).assign(0.1))
    k.dat.data[:] = 0.5
    functional = ReducedFunctional(heat.run(k), control)
    assert [functional.functional, slope(functional)] == heat.right(heat.run, 0.5)
    assert heat.at(functional, 0.8) == heat.right(heat.run, 0.8)


@pytest.mark.parallel([1, 2])
def test_what_a_replay_would_not_repeat_is_refused(heat):
    raw, load = fd.Function(heat.space), fd.Function(heat.space)

    def model(k):
        def update(t):
            raw.dat.data[:] = 100 * t
            load.interpolate(k * raw)

        return heat.run(k, load=load, update=update)

    functional = heat.taped(model)
    for use in (functional.derivative, lambda: functional(heat.real(0.8))):
        with pytest.raises(tf.InputError, match="a replay does not repeat step"):
            use()


def test_a_result_that_was_written_to_has_a_gradient_but_no_replay(heat):
    load = fd.Function(heat.space).assign(1.0)
    load.dat.data[:] += 4
    functional = heat.taped(lambda k: heat.run(k, load=load))
    assert [functional.functional, slope(functional)] == heat.right(partial(heat.run, load=5), 0.5)
    with pytest.raises(tf.InputError, match="a replay does not repeat step 1"):
        functional(heat.real(0.5))


def test_a_gradient_that_the_solver_would_spoil_is_refused_or_warned_of(heat, caplog):
    lagged = fd.Function(heat.space)

    def follow(unknown):
        lagged.dat.data[:] = 0.1 * unknown.array_r

    with pytest.raises(tf.InputError, match="pre_function_callback changes the equation"):
        slope(heat.taped(lambda k: heat.run(k, load=lagged, pre_function_callback=follow)))
    get_working_tape().clear_tape()
    slope(heat.taped(lambda k: heat.run(k, load=99, solver_parameters={"snes_type": "ksponly"})))
    assert caplog.text.count("so it is inexact") == 1


@pytest.mark.long
def test_a_trial_point_at_which_newtons_method_diverges_does_not_end_a_minimisation():
    mesh = box(24)
    space, reals = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    (x,) = fd.SpatialCoordinate(mesh)

    def steps(alpha, kappa, mobility):
        u = fd.Function(space * space)
        u.sub(0).interpolate(0.3 * cos(2 * pi * x) + 0.1 * cos(3 * pi * x))
        (phi, mu), (q, v) = fd.split(u), fd.TestFunctions(space * space)
        F = (tf.Caputo(phi, alpha) * q + 0.1 * mobility * inner(grad(mu), grad(q))) * dx
        F += ((mu - phi**3 + phi) * v - 0.004 * kappa * inner(grad(phi), grad(v))) * dx
        for step in tf.evolve(tf.FractionalStepper(F, u), tf.GradedSteps(0.3, 10, 2)):
            yield step.dt, u

    with stop_annotating():
        ones = (fd.Function(reals, val=1) for _ in range(3))
        data = [u.sub(0).copy(deepcopy=True) for _, u in steps(*ones)]
    values = [fd.Function(reals, val=start) for start in (0.8, 1.5, 0.6)]
    pairs = zip(steps(*values), data, strict=True)
    misfit = sum(1e3 * dt * fd.assemble((u[0] - phi) ** 2 * dx) for (dt, u), phi in pairs)
    pause_annotation()
    functional = ReducedFunctional(misfit, list(map(Control, values)))
    found = minimize(functional, method="L-BFGS-B", bounds=[[0.2, 0.3, 0.1], [1, 3, 5]])
    assert list(map(float, found)) == pytest.approx([1, 1, 1], abs=1e-4)
