"""Terms that are defined in this file alone get all that the package's own terms have."""

import firedrake as fd
import numpy as np
import pytest
from problems import MUMPS, box, finish
from pymittagleffler import mittag_leffler
from unit_boxes import solver_on

import tfch_fem as tf
from tfch_fem.model.terms.driving import DrivingTerm
from tfch_fem.model.terms.energy import EnergyTerm

KAPPA, EXTRA, SPEED = 4e-4, 3e-4, 1.0
STEPS = tf.UniformSteps(0.05, 0.005)


class Anisotropy(EnergyTerm):
    """½ k (∂u/∂y)², which a solver must treat as any other function of the gradient."""

    key, uses = "anisotropic_energy", frozenset({"grad"})

    def density(self, at):
        return EXTRA / 2 * at.grad[0][1] ** 2

    def stiffness(self):
        return {(0, 0): EXTRA / 2}  # only a guide, as it is for an energy that is not quadratic


class Drift(DrivingTerm):
    """A flux along x that is switched on at t = 0.02."""

    key, uses, changes_mass = "drift", frozenset("tu"), False

    def integrand(self, at):
        return [speed(at.t) * at.u[0], 0.0]


class Spring(EnergyTerm):
    key, uses = "spring", frozenset("u")

    def density(self, at):
        return at.u[0] ** 2


class Absorption(DrivingTerm):
    key, uses = "absorption", frozenset({"mu"})

    def integrand(self, at):
        return -0.5 * at.mu[0]


class Fick(DrivingTerm):
    key, uses, changes_mass = "fickian_flux", frozenset({"grad"}), False

    def integrand(self, at):
        return -0.2 * at.grad[0]


def speed(t):
    return SPEED * fd.conditional(t > 0.02, 1, 0)


def drop(model):
    x, y = fd.SpatialCoordinate(box(3, 2, periodic=[True, False]))
    start = fd.tanh((0.2 - fd.sqrt((x - 0.3) ** 2 + y**2)) / (2 * KAPPA) ** 0.5)
    return tf.FEMSolver(model, start, scheme="bdf", adapt=True, tolerance=0.03)


def centre(solver):
    """Return the centroid of the drop, whose half lies on the square's lower side."""
    x = fd.SpatialCoordinate(solver.phi.function_space().mesh())
    inside = fd.conditional(solver.phi > 0, 1.0, 0.0)
    area, *moments = (fd.assemble(f * inside * fd.dx(degree=4)) for f in (1, *x))
    return np.divide(moments, area)


@pytest.mark.parallel(2)
def test_new_terms_run_on_an_adaptive_mesh_and_through_a_checkpoint(shared_path):
    model = tf.CahnHilliard(0.7, kappa=KAPPA, mobility=0.2).system.with_terms(Anisotropy(), Drift())
    same = tf.Field(0.7, np.diag([KAPPA, KAPPA + EXTRA]), 0.2, velocity=[speed, 0])
    right = finish(drop(tf.PhaseFields("(c^2 - 1)^2/4", {"c": same})), tf.AdaptiveSteps(0.1, 1e-2))

    solver = drop(model)
    mass = solver.mass()
    times = [step.time for step in tf.evolve(solver, tf.AdaptiveSteps(0.03, 1e-2))]
    assert np.isclose(times, 0.02).any()  # the new term's switch was found
    tf.save_checkpoint(solver, path := shared_path / "drop.h5")
    resumed = finish(tf.load_checkpoint(path, model=model), tf.AdaptiveSteps(0.1, 1e-2))

    assert resumed.measures()["nodes"] != solver.measures()["nodes"]
    assert resumed.mass() == pytest.approx(mass, abs=1e-13)
    assert resumed.energy() == pytest.approx(right.energy(), rel=0.01)
    np.testing.assert_allclose(centre(resumed), centre(right), rtol=0.01)


@pytest.mark.parametrize(("method", "scheme"), [("spectral", "l1plus"), ("fem", "bdf")])
def test_new_terms_give_the_exact_decay_by_both_methods(method, scheme):
    model = tf.PhaseFields("c^2/2", {"c": tf.Field(0.6, 0.01, 0.1)}).system
    fluxes = [Fick()] if method == "fem" else []
    model = model.with_terms(Spring(), Absorption(), *fluxes)
    solver = solver_on(method, 32, model, {"c": lambda x: np.cos(np.pi * x)}, 2, scheme=scheme)
    finish(solver, tf.AdaptiveSteps(0.1, 1e-4))
    rate = (0.1 * np.pi**2 + 0.5) * (3 + 0.01 * np.pi**2) + 0.2 * np.pi**2 * len(fluxes)
    amplitude = mittag_leffler(-rate * 0.1**0.6, 0.6, 1).real
    assert solver.energy() == pytest.approx((3 + 0.01 * np.pi**2) * amplitude**2 / 4, rel=1e-3)


def test_a_solver_refuses_by_name_what_it_does_not_know():
    class Bending(Spring):
        key, uses = "bending_energy", frozenset({"laplacian"})

    plain, start = tf.CahnHilliard(0.5, 0.1).system, {"phi": lambda x, y: x}
    for method, term in (("spectral", Bending()), ("fem", Bending())):
        with pytest.raises(tf.InputError, match=f"solver cannot take .*{term.key}"):
            solver_on(method, (4, 4), plain.with_terms(term), start)
    with pytest.raises(tf.InputError, match="no EnergyTerm"):
        plain.with_terms("phi^2")


@pytest.mark.long
@pytest.mark.parametrize("options", [None, MUMPS])
def test_a_gradient_term_takes_the_same_l1plus_steps_as_a_tensor_kappa(options):
    def model(kappa):
        return tf.PhaseFields("(c^2 - 1)^2/4", {"c": tf.Field(0.7, kappa, 0.2)}).system

    start = {"c": lambda x, y: 0.3 * np.cos(np.pi * x) + 0.2 * np.cos(2 * np.pi * y)}
    new, right = (
        finish(solver_on("fem", (8, 8), each, start, solver_parameters=options), STEPS).phi.dat.data
        for each in (model(0.01).with_terms(Anisotropy()), model(np.diag([0.01, 0.01 + EXTRA])))
    )
    np.testing.assert_allclose(new, right, atol=1e-6)
