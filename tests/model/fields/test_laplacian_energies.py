"""Free energies in the fields' Laplacians by finite elements, against exact values."""

import firedrake as fd
import numpy as np
import pytest
from problems import MUMPS, box, built, field, finish, orders, random_steps
from pymittagleffler import mittag_leffler

import tfch_fem as tf

long = pytest.mark.long
CRYSTAL = "u*(0.75*u + 2*laplacian(u))/2 + laplacian(u)^2/2 + u^4/4"
SQUARE = "(ddx(u)^2 + ddy(u)^2)"
EPITAXY = f"({SQUARE} - 1)^2/4 + 0.3*laplacian(u)^2"
WILLMORE = "(laplacian(u) - u^3 + u)^2/2"


def solver_of(energy, start, cells=(16,), side=2 * np.pi, degree=3, options=None, **keys):
    mesh = box(*cells)
    mesh.coordinates.dat.data[:] *= side
    model = tf.PhaseFields(energy, {"u": tf.Field(**{"alpha": 0.6} | keys)})
    return tf.FEMSolver(model, field(mesh, start, degree), **options or {})


def amplitude(solver):
    return np.ptp(solver.phi.dat.data_ro) / 2


@pytest.mark.parametrize(
    ("energy", "keys", "scheme", "c", "kappa", "beta"),
    [
        (CRYSTAL, {}, "l1plus", 0.75, -2, 1),
        ("(u + laplacian(u))^2/2 - u^2/8 + u^4/4", {"conserved": False}, "bdf", 0.75, -2, 1),
        ("3*u^2/8 + laplacian(u)^2/2 + u^4/4", {"kappa": -2}, "l1plus", 0.75, -2, 1),
        ("-log(1 + ddx(u)^2)/2 + 0.3*laplacian(u)^2", {"conserved": False}, "l1plus", 0, -1, 0.6),
        (lambda u, laplacian_u: (laplacian_u - u**3 + 2 * u) ** 2 / 2, {}, "bdf", 4, -4, 1),
    ],
)
def test_a_small_mode_follows_its_symbol(energy, keys, scheme, c, kappa, beta):
    k, options = 1.1, {"scheme": scheme}
    solver = solver_of(
        energy, lambda x: 1e-7 * fd.cos(k * x), side=2 * np.pi / k, options=options, **keys
    )
    finish(solver, tf.AdaptiveSteps(5.0, 1e-4))
    sigma = -(c + kappa * k**2 + beta * k**4) * (k**2 if keys.get("conserved", True) else 1)
    exact = 1e-7 * mittag_leffler(sigma * 5**0.6, 0.6, 1).real
    assert amplitude(solver) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(("length", "size", "energy"), [(1e-9, 1e-6, 1e12), (1e4, 1e5, 1e-3)])
def test_a_crystal_grows_from_tiny_noise_at_the_right_time_in_any_units(length, size, energy):
    """Steps that followed only the visible, decaying wave would pass over the hidden one."""
    v, w = f"(u/{size})", f"(laplacian(u)*{length**2 / size})"
    solver = solver_of(
        f"{energy}*(({v} + {w})^2/2 - {v}^2/8 + {v}^4/4)",
        lambda x: size * (1e-3 * fd.cos(2 * x / length) + 1e-10 * fd.cos(x / length)),
        side=2 * np.pi * length,
        alpha=0.8,
        mobility=(size * length) ** 2 / energy,
    )
    finish(solver, tf.AdaptiveSteps(100.0))
    exact = 1e-10 * mittag_leffler(0.25 * 100**0.8, 0.8, 1).real
    assert amplitude(solver) / size == pytest.approx(exact, rel=0.1)  # 0.6% of the time


@pytest.mark.parametrize(
    ("energy", "conserved"), [(CRYSTAL, True), (EPITAXY, False), (WILLMORE, False)]
)
def test_l1plus_has_its_energy_identity_and_keeps_the_mass(energy, conserved):
    """At α = 1 the energy falls by exactly the dissipation, however long the steps."""
    solver = solver_of(
        energy,
        lambda x, y: 0.2 + fd.cos(x) * fd.cos(y / 2) / 2,
        (6, 6),
        degree=2,
        alpha=1.0,
        conserved=conserved,
    )
    integrals, mass = solver.discretisation.integrals, solver.mass()
    norm = integrals.dual_norm_squared if conserved else integrals.norm_squared
    for dt in (0.01, 0.3, 0.1):
        old, before = solver.phi.dat.data_ro.copy(), solver.energy()
        solver.advance(dt)
        dissipation = norm(solver.phi.dat.data_ro - old) / dt
        assert before - solver.energy() == pytest.approx(dissipation, rel=1e-4)
    assert not conserved or solver.mass() == pytest.approx(mass, rel=1e-14)


def test_l1plus_with_memory_stays_below_the_initial_energy_on_any_grid():
    solver = solver_of(CRYSTAL, lambda x: 0.1 + 0.5 * fd.cos(x) + 0.1 * fd.cos(3 * x), alpha=0.4)
    first = solver.energy()
    for dt in random_steps(1, 20, longest=10.0):
        solver.advance(dt)
        assert solver.energy() <= first + 1e-9 * abs(first)


@long
@pytest.mark.parametrize(
    ("energy", "table"),
    [
        (CRYSTAL, {"mobility": "1 + laplacian(u)^2"}),
        (
            "(1 + u^2)*laplacian(u)^2 + ddx(u)^2*laplacian(u)/9",
            {"boundary_value": {"left": "exact"}},
        ),
        ("u^2 + ddx(u)^2", {"conserved": False, "reaction": "sin(laplacian(u))/9"}),
    ],
)
def test_a_manufactured_solution_converges_at_the_elements_order(energy, table):
    def error(cells):
        solver, steps = built(
            model={"free_energy": energy},
            fields={"u": {"alpha": 0.7, "manufactured": "(1 + t)*sin(1 + 2*x)/3"} | table},
            domain={"size": [1], "cells": [cells]},
            space={"degree": 2},
            time={"end": 0.1, "stepping": "uniform", "dt": 0.025, "scheme": "bdf"},
        )
        return finish(solver, steps).measures()["error_u"]

    assert orders(np.array([error(8), error(16)])).item() > 2.85


@pytest.mark.parametrize(
    ("energy", "reason"),
    [
        ("u^2 - laplacian(u)^2", r"not convex in laplacian\(u\)"),
        ("(0.5 - u)*laplacian(u)^2", r"not convex in laplacian\(u\), where u is"),
        ("u^2 + u*laplacian(u)", "not convex in the gradient"),
        ("u^2 - ddx(u)^2 + max(x - 3, 0)*laplacian(u)^2", "not convex in the gradient"),
        ("u^3*laplacian(u)", "integrate by parts"),
    ],
)
def test_an_ill_posed_energy_is_refused_with_the_reason(energy, reason):
    with pytest.raises(tf.InputError, match=reason):
        solver_of(energy, fd.cos, degree=1)


@long
def test_the_direct_solver_agrees():
    def run(options):
        solver = solver_of(CRYSTAL, lambda x: 0.3 * fd.cos(x), (8,), degree=2, options=options)
        return finish(solver, tf.UniformSteps(0.4, 0.2)).phi.dat.data_ro

    np.testing.assert_allclose(run({"solver_parameters": MUMPS}), run({}), atol=1e-7)
