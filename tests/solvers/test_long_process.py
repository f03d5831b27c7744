"""Many solvers, many checkpoints and the stop button, in one Python process."""

import gc
import signal
import sys
import weakref
from itertools import count

import firedrake as fd
import numpy as np
import psutil
import pytest
from problems import MODEL, MUMPS, box, finish, rough

import tfch_fem as tf


@pytest.mark.parametrize("options", [{}, MUMPS])
@pytest.mark.parametrize("potential", [tf.DoubleWell(), tf.FloryHuggins(0.7)])
def test_a_dropped_solver_is_freed(options, potential):
    solver = tf.FEMSolver(tf.CahnHilliard(0.6, 0.05, potential=potential), rough(box(40)), options)
    solver.advance(1e-6)
    parts = [weakref.ref(part) for part in (solver.discretisation, solver.discretisation.newton)]
    del solver
    gc.collect()
    assert [part() for part in parts] == [None, None]


def growth(action, repeats):
    """Bytes a repetition. A leak shows in every round, and a cache or the allocator in some."""
    sizes = []
    for _ in range(4):
        for _ in range(repeats):
            action()
        sizes.append(psutil.Process().memory_info().rss)
    return max(fd.COMM_WORLD.allgather(np.diff(sizes).min() / repeats))


@pytest.mark.parallel(2)
def test_memory_stays_level(shared_path):
    phi = rough(box(96, 96))
    solver = finish(tf.FEMSolver(MODEL, phi), tf.UniformSteps(2e-4, 1e-5))
    assert growth(lambda: tf.save_checkpoint(solver, shared_path / "a.h5"), 4) < 3e5
    assert growth(lambda: tf.FEMSolver(MODEL, phi).advance(1e-5), 6) < 1e6


def finite_elements(phi):
    solver = tf.FEMSolver(MODEL, phi)
    return solver, lambda: solver.phi.dat.data_ro


def stepper(phi):
    u, v = phi.copy(deepcopy=True), fd.TestFunction(phi.function_space())
    F = (tf.Caputo(u, 0.7) * v + fd.inner(fd.grad(u), fd.grad(v))) * fd.dx
    return tf.FractionalStepper(
        F, u, fd.DirichletBC(u.function_space(), 0, 1)
    ), lambda: u.dat.data_ro


def spectral(phi):
    solver = tf.SpectralSolver(MODEL, phi.dat.data_ro, [1])
    return solver, lambda: solver.phi


@pytest.mark.parametrize("make", [finite_elements, stepper, spectral])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGALRM])
def test_an_interrupt_at_any_call_leaves_the_last_whole_step(make, number):
    phi, steps = fd.Function(rough(box(12)).function_space()), tf.AdaptiveSteps(1e-2, 0.05)
    phi.interpolate(0.5 * fd.sin(2 * fd.pi * fd.SpatialCoordinate(phi.function_space().mesh())[0]))
    (unbroken, expected), (solver, values) = make(phi), make(phi)
    finish(unbroken, steps)
    random, interrupts = np.random.default_rng(0), 0
    previous = signal.signal(number, signal.default_int_handler)
    try:
        while solver.t < steps.end:
            calls, moment = count(), int(10 ** random.uniform(0.5, 4))

            def trip(frame, event, _, calls=calls, moment=moment):
                if event == "call" and next(calls) == moment:
                    signal.raise_signal(number)

            try:
                sys.setprofile(trip)
                finish(solver, steps)
            except KeyboardInterrupt:
                interrupts += 1
            finally:
                sys.setprofile(None)
            if interrupts % 4 == 0 and solver.t < steps.end:
                next(tf.evolve(solver, steps))
    finally:
        assert signal.signal(number, previous) is signal.default_int_handler
    assert interrupts > 5 and solver.steps == unbroken.steps
    np.testing.assert_array_equal(values(), expected())
