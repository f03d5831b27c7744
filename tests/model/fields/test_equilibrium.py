"""Fields in equilibrium, against exact solutions and the identities that they must satisfy."""

import firedrake as fd
import numpy as np
import pytest
from problems import MUMPS, built, finish, orders
from pymittagleffler import mittag_leffler
from unit_boxes import SCHEMES, solver_on

import tfch_fem as tf
from tfch_fem.fem.domain.nodes import node_positions
from tfch_fem.time.fields.linearised_fields import energy_growth

KAPPA, MOBILITY, STRENGTH = 0.01, 0.1, 8.0
WAVE = {"u": lambda x: 1e-5 * np.cos(2 * np.pi * x)}
BLOBS = {"u": lambda x, y: 0.1 + 0.5 * np.cos(2 * np.pi * x) * np.cos(np.pi * y) + 0.2 * x}


def ohta_kawasaki(alpha, more="", strength=STRENGTH, boundary_value=None, **keys):
    fields = {
        "psi": tf.Field(equilibrium=True, kappa="-s", boundary_value=boundary_value),
        "u": tf.Field(alpha, KAPPA, **({"mobility": MOBILITY} | keys)),
    }
    return tf.PhaseFields(f"(u^2 - 1)^2/4 + s*u*psi{more}", fields, parameters={"s": strength})


def growth_rate(k):
    return -MOBILITY * (k**2 * (KAPPA * k**2 - 1) + STRENGTH)


def values(solver, name):
    return solver.fields[name].dat.data_ro.copy()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("conserved", [True, False])
def test_a_small_mode_of_ohta_kawasaki_grows_at_its_exact_rate(scheme, conserved):
    solver = solver_on("fem", 32, ohta_kawasaki(0.6, conserved=conserved), WAVE, 2, scheme=scheme)
    finish(solver, tf.AdaptiveSteps(0.5, 1e-4))
    sigma = growth_rate(2 * np.pi) / (1 if conserved else 4 * np.pi**2)
    amplitude = 1e-5 * mittag_leffler(sigma * 0.5**0.6, 0.6, 1).real
    assert solver.extremes()[1] == pytest.approx(amplitude, rel=1e-3)
    psi = values(solver, "u") / (4 * np.pi**2)
    np.testing.assert_allclose(values(solver, "psi"), psi, atol=1e-3 * psi.max())


def test_the_gradient_term_may_stand_in_the_free_energy():
    fields = {"u": tf.Field(0.7, mobility=MOBILITY), "psi": tf.Field(equilibrium=True)}
    slopes = f"{KAPPA}*(ddx(u)^2 + ddy(u)^2)/2 - s*(ddx(psi)^2 + ddy(psi)^2)/2"
    written = tf.PhaseFields(f"(u^2 - 1)^2/4 + s*u*psi + {slopes}", fields, parameters={"s": 8})
    new, right = (
        finish(solver_on("fem", (12, 12), model, BLOBS), tf.UniformSteps(0.1, 0.02)).energy()
        for model in (written, ohta_kawasaki(0.7))
    )
    assert new == pytest.approx(right, rel=1e-7)


def test_the_guard_sees_the_growth_rate_that_the_field_in_equilibrium_leaves():
    elements = solver_on("fem", 32, ohta_kawasaki(1.0), WAVE, 2).discretisation
    sigma = energy_growth(elements, elements.values(), 0.0, 0.1, 300)[0].sigma
    assert sigma == pytest.approx(growth_rate(2 * np.pi), rel=0.02)  # without psi it is 53% more


def test_the_debye_layer_has_the_profile_and_the_energy_of_gouy_and_chapman():
    wall, length = 6.0, 0.05
    psi = tf.Field(equilibrium=True, kappa=-(length**2), boundary_value={"left": wall})
    model = tf.PhaseFields("u^2/2 + 1 - cosh(psi)", {"u": tf.Field(1, 0.01), "psi": psi})
    solver = solver_on("fem", 400, model, {"u": lambda x: 0 * x}, 2)
    x = node_positions(solver.phi.function_space())[:, 0]
    exact = 4 * np.arctanh(np.tanh(wall / 4) * np.exp(-x / length))
    np.testing.assert_allclose(values(solver, "psi"), exact, atol=1e-3)
    assert solver.energy() == pytest.approx(-4 * length * (np.cosh(wall / 2) - 1), rel=1e-4)


def test_a_net_charge_in_a_closed_box_meets_a_uniform_background():
    solver = solver_on("fem", 32, ohta_kawasaki(1.0), {"u": lambda x: 0.3 + np.cos(np.pi * x)}, 2)
    exact = (values(solver, "u") - 0.3) / np.pi**2
    np.testing.assert_allclose(values(solver, "psi"), exact, atol=1e-6)


def test_l1plus_keeps_its_energy_identity_if_the_energy_is_quadratic_in_the_field():
    """The screening depends on u, so the secant of psi² must be the product of its two ends."""
    model = ohta_kawasaki(1.0, " - 40*(1 + u^2)*psi^2", boundary_value={"left": "0.2*y"})
    solver = solver_on("fem", (12, 12), model, BLOBS)
    before, mass = solver.energy(), solver.mass()
    for step in tf.evolve(solver, tf.UniformSteps(0.15, 0.05)):
        if step.dt:
            loss = MOBILITY * fd.assemble(fd.inner(fd.grad(solver.mu), fd.grad(solver.mu)) * fd.dx)
            assert before - solver.energy() == pytest.approx(step.dt * loss, rel=1e-5)
            before = solver.energy()
    assert solver.mass() == pytest.approx(mass, abs=1e-14)


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
def test_all_solvers_take_the_same_steps(scheme, monkeypatch):
    """The field enters the energy nonlinearly, a mobility, a reaction and a Dirichlet condition."""
    keys = {"mobility": "0.1*(1 + psi^2)", "reaction": "-psi", "bounds": (-2, 2)}
    model = ohta_kawasaki(0.7, " - cosh(3*psi)", boundary_value={"left": "t*y"}, **keys)

    def end(**options):
        solver = solver_on("fem", (8, 8), model, BLOBS, scheme=scheme, **options)
        finish(solver, tf.UniformSteps(0.1, 0.02))
        return np.r_[values(solver, "u"), values(solver, "psi")]

    usual = end()
    np.testing.assert_allclose(end(solver_parameters=MUMPS), usual, atol=1e-5)
    confined = "tfch_fem.time.nonlinear.solver_choice.SolverChoice.solve"
    monkeypatch.setattr(confined, lambda *arguments: arguments[-1]())
    np.testing.assert_allclose(end(), usual, atol=3e-3 if scheme == "l1plus" else 1e-5)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.parallel(2))])
def test_a_run_goes_on_from_a_checkpoint_and_after_an_edit(ranks, shared_path):
    solver = solver_on("fem", (12, 12), ohta_kawasaki(0.7), BLOBS, scheme="bdf")
    finish(solver, tf.AdaptiveSteps(0.05))
    tf.save_checkpoint(solver, path := shared_path / "blobs.h5")
    resumed = finish(tf.load_checkpoint(path), tf.AdaptiveSteps(0.1))
    assert resumed.energy() == pytest.approx(finish(solver, tf.AdaptiveSteps(0.1)).energy(), 1e-12)

    x = fd.SpatialCoordinate(solver.phi.function_space().mesh())[0]
    solver.set_field(fd.cos(np.pi * x))
    assert fd.errornorm(fd.cos(np.pi * x) / np.pi**2, solver.fields["psi"]) < 2e-3
    with pytest.raises(tf.InputError, match="'psi' is a field in equilibrium"):
        solver.set_field({"psi": 0.0})


@pytest.mark.parametrize(
    ("energy", "keys", "message"),
    [
        ("u*psi", {"kappa": -1, "alpha": 0.5}, "fields.psi.alpha means nothing"),
        ("u*psi", {"kappa": -1, "source": "x"}, "fields.psi.source .* into the free energy"),
        ("u*psi", {}, "nothing determines psi"),
        ("u*psi + (x - 0.5)*psi^2", {}, "fields.psi has no solution.* convex"),
        ("psi + exp(psi)", {"kappa": 1}, "fields.psi"),
    ],
)
def test_a_field_that_cannot_be_in_equilibrium_is_refused(energy, keys, message):
    with pytest.raises(tf.InputError, match=message):
        fields = {"u": tf.Field(1, 0.01), "psi": tf.Field(equilibrium=True, **keys)}
        solver_on("fem", 32, tf.PhaseFields(energy, fields), WAVE, 2)


def test_the_spectral_solver_refuses_its_boundary_value_by_name():
    psi = tf.Field(kappa=-1, equilibrium=True, boundary_value={"left": 0})
    model = tf.PhaseFields("u*psi", {"u": tf.Field(1, 0.01), "psi": psi})
    with pytest.raises(tf.InputError, match=r"cannot take fields\.psi\.boundary_value"):
        solver_on("spectral", 16, model, WAVE)


def screened(**tables):
    """A flat field, and beside it a Debye layer that only the field in equilibrium has."""
    psi = {"equilibrium": True, "kappa": -(0.02**2), "boundary_value": {"left": 1}}
    fields = {"u": {"alpha": 0.8, "kappa": 0.004, "initial": "1"}, "psi": psi}
    model = {"free_energy": "(u^2 - 1)^2/4 - psi^2/2"}
    return built(model=model, fields=fields, time={"end": 0.1}, **tables)


@pytest.mark.parametrize(
    "tables",
    [
        {"domain": {"size": [1], "cells": 8}},
        pytest.param(
            {"domain": {"size": [1, 1]}, "space": {"adapt": True}}, marks=pytest.mark.long
        ),
    ],
    ids=["chosen", "adaptive"],
)
def test_the_mesh_resolves_a_layer_of_the_field_in_equilibrium(tables):
    solver, controller = screened(**tables)
    assert solver.energy() == pytest.approx(-0.02 / 2, rel=0.02)
    assert finish(solver, controller).energy() == pytest.approx(-0.02 / 2, rel=0.02)


def electrode(potential):
    """A domain of a thousand Debye lengths, with that many kT/e on its left boundary."""
    psi = {"equilibrium": True, "kappa": -1, "boundary_value": {"left": potential}}
    fields = {"u": {"alpha": 1, "kappa": 1, "conserved": False, "initial": "0"}, "psi": psi}
    model = {"free_energy": "u^2/2 + 1 - cosh(psi)"}
    return built(model=model, fields=fields, domain={"size": [1000]}, time={"end": 1})[0]


def test_the_chosen_mesh_resolves_a_thin_nonlinear_debye_layer():
    assert electrode(8).energy() == pytest.approx(-4 * (np.cosh(8 / 2) - 1), rel=0.01)


def test_a_debye_layer_that_no_chosen_mesh_resolves_is_refused():
    with pytest.raises(tf.RunError, match="too thin for any uniform mesh"):
        electrode(20)


@pytest.mark.long
def test_ions_from_a_reservoir_reach_the_distribution_of_boltzmann():
    """These are the Poisson–Nernst–Planck equations. The reservoir's μ includes its potential."""
    ions = {name: tf.Field(1, 0, mobility=name, boundary_value={"right": 1}) for name in ("p", "n")}
    psi = tf.Field(equilibrium=True, kappa=-2 * 0.1**2, boundary_value={"left": 3, "right": 1})
    model = tf.PhaseFields("p*log(p) + n*log(n) + (p - n)*psi", ions | {"psi": psi})
    solver = solver_on("fem", 100, model, dict.fromkeys(ions, lambda x: 1.0), scheme="bdf")
    finish(solver, tf.AdaptiveSteps(10))
    x = node_positions(solver.phi.function_space())[:, 0]
    exact = 4 * np.arctanh(np.tanh(2 / 4) * np.exp(-x / 0.1))
    np.testing.assert_allclose(values(solver, "psi") - 1, exact, atol=5e-3)
    np.testing.assert_allclose(values(solver, "n"), np.exp(exact), rtol=5e-3)


@pytest.mark.parametrize("voltage", ["sin(20*t)", "t > 0.05"])
def test_l1plus_is_of_second_order_under_a_voltage_that_changes_or_jumps(voltage):
    conditions = {"left": voltage, "right": 0}
    psi = tf.Field(equilibrium=True, kappa=-0.1, boundary_value=conditions)
    u = tf.Field(1, 0.01, "2 + psi", conserved=False)
    model = tf.PhaseFields("u^2/2 + u*psi - (1 + u^2)*cosh(psi)", {"u": u, "psi": psi})
    ends = [
        values(finish(solver_on("fem", 16, model, {"u": np.cos}), tf.UniformSteps(0.1, dt)), "u")
        for dt in 0.1 / np.array([8, 16, 32, 64])
    ]
    assert orders(np.abs(np.diff(ends, axis=0)).max(axis=1))[-1] == pytest.approx(2, abs=0.15)


@pytest.mark.long
def test_the_iterations_do_not_grow_with_the_mesh():
    def iterations(cells):
        solver = solver_on("fem", (cells, cells), ohta_kawasaki(0.7), BLOBS)
        return sum(step.linear_iterations for step in tf.evolve(solver, tf.UniformSteps(0.1, 0.02)))

    assert iterations(160) < 1.25 * iterations(40)
