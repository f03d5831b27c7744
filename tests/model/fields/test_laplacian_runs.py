"""Laplacian energies with chosen and adaptive meshes, columns, restarts and other fields."""

import firedrake as fd
import numpy as np
import pytest
from mpmath import invertlaplace, matrix
from problems import box, built, field, finish
from pymittagleffler import mittag_leffler
from unit_boxes import solver_on

import tfch_fem as tf

long = pytest.mark.long
CRYSTAL = {"free_energy": "(u + laplacian(u))^2/2 - u^2/8 + u^4/4"}
EPITAXY = {"free_energy": "(ddx(u)^2 + ddy(u)^2 - 1)^2/4 + 0.05*laplacian(u)^2"}
FACETS = "(1 + 0.2*cos(4*atan2(ddy(u), ddx(u))))^2*(ddx(u)^2 + ddy(u)^2)"
MOUNDS = {"alpha": 0.8, "conserved": False, "initial": "0.1*(cos(3*x) + cos(x))*cos(2*y)"}


def final_energy(model, table, domain, end, **space):
    time = {"end": end, "scheme": "bdf"}
    tables = {"model": model, "fields": {"u": table}, "domain": domain, "space": space}
    return finish(*built(**tables, time=time)).energy()


@pytest.mark.parametrize("method", ["fem", "spectral"])
def test_a_chosen_mesh_resolves_the_crystal(method, caplog):
    """A wave off the fastest one has a rate that is sensitive to the mesh's error in k²."""
    k = 0.9
    solver, steps = built(
        model=CRYSTAL,
        fields={"u": {"alpha": 0.7, "initial": f"1e-6*cos({k}*x)"}},
        domain={"size": [200 * np.pi / k]},
        space={"method": method},
        time={"end": 50, "scheme": "bdf"},
        output={"columns": {"size": {"mean": "2*u^2"}}},
    )
    exact = 1e-6 * mittag_leffler(k**2 * (0.25 - (1 - k**2) ** 2) * 50**0.7, 0.7, 1).real
    assert finish(solver, steps).measures()["size"] ** 0.5 == pytest.approx(exact, rel=0.03)
    assert not caplog.text


def test_a_fixed_mesh_that_misses_the_wavelength_is_reported(caplog):
    table, domain = {"alpha": 1, "initial": "0.1*cos(x)"}, {"size": [30], "cells": [24]}
    final_energy(CRYSTAL, table, domain, 0.1, degree=1)
    assert "waves as short as 5.1" in caplog.text


@long
@pytest.mark.parametrize(
    ("model", "table", "side", "end"),
    [
        (EPITAXY, MOUNDS, np.pi, 3.0),
        (
            {"free_energy": f"(u^2 - 1)^2/4 + 8e-4*{FACETS} + 1e-6*laplacian(u)^2"},
            {"alpha": 0.8, "initial": "tanh((0.3 - hypot(x, y))/0.06)"},
            0.5,
            0.02,
        ),
    ],
)
def test_an_adaptive_mesh_agrees_with_the_spectral_method(model, table, side, end, caplog):
    domain = {"size": [side, side]}
    right = final_energy(model, table, domain | {"cells": [48, 48]}, end, method="spectral")
    assert final_energy(model, table, domain, end, adapt=True) == pytest.approx(right, rel=1e-3)
    assert not caplog.text


@pytest.mark.parametrize(
    "ranks", [pytest.param(1, marks=long), pytest.param(2, marks=pytest.mark.parallel(2))]
)
def test_coupled_fields_of_unlike_orders_resume_exactly(ranks, shared_path):
    energy = "laplacian(a)^2 + laplacian(a)*laplacian(b) + laplacian(b)^2 + 5*a*laplacian(b)"
    fields = {"a": tf.Field(0.5, None, 1e-3), "b": tf.Field(0.9, None, 1e-2, conserved=False)}
    start = {"a": lambda x, y: np.cos(np.pi * x), "b": lambda x, y: 0 * x}
    solver = solver_on("fem", (20, 16), tf.PhaseFields(energy, fields), start, 2, scheme="bdf")
    finish(solver, tf.AdaptiveSteps(0.05, 1e-4))
    tf.save_checkpoint(solver, path := shared_path / "waves.h5")
    resumed = finish(tf.load_checkpoint(path), tf.AdaptiveSteps(0.1, 1e-4))
    assert resumed.energy() == pytest.approx(
        finish(solver, tf.AdaptiveSteps(0.1, 1e-4)).energy(), 1e-9
    )

    k2 = np.pi**2
    hessian = np.array([[2 * k2**2, k2**2 - 5 * k2], [k2**2 - 5 * k2, 2 * k2**2]])

    def transform(p):
        rates = matrix(np.diag([1e-3 * k2, 1e-2]) @ hessian) + matrix([[p**0.5, 0], [0, p**0.9]])
        return rates**-1 * matrix([p**-0.5, 0])

    exact = np.array([float(invertlaplace(lambda p, i=i: transform(p)[i], 0.1)) for i in range(2)])
    assert solver.energy() == pytest.approx(exact @ hessian @ exact / 4, rel=1e-3)


@long
def test_a_dirichlet_condition_clamps_the_field():
    """A beam under a unit load, clamped at 0 and guided at 1, comes to rest at x²(2 − x)²/24."""
    beam = tf.Field(1.0, conserved=False, source=1.0, boundary_value={"left": 0.0})
    model = tf.PhaseFields("laplacian(u)^2/2", {"u": beam})
    solver = tf.FEMSolver(model, field(mesh := box(8), lambda x: 0 * x, 3), scheme="bdf")
    (x,) = fd.SpatialCoordinate(mesh)
    assert fd.errornorm(x**2 * (2 - x) ** 2 / 24, finish(solver, tf.AdaptiveSteps(10.0)).phi) < 1e-6


@pytest.mark.parametrize(("held", "shape"), [(None, "cos"), ({"on_boundary": 0.0}, "sin")])
def test_a_column_may_use_a_laplacian_that_the_model_does_not(held, shape):
    model = tf.CahnHilliard(0.7, 0.1, boundary_value=held)
    solver = tf.FEMSolver(model, field(box(16), lambda x: getattr(fd, shape)(np.pi * x), 3))
    solver.set_columns({"error": tf.Column(norm=f"laplacian(phi) + pi^2*{shape}(pi*x)")})
    assert solver.measures()["error"] < 0.03


@long
@pytest.mark.parametrize("conserved", [True, False])
def test_the_iterations_do_not_grow_with_the_mesh(conserved):
    energy = "(u + laplacian(u)/40)^2/2 - u^2/8 + u^4/4"
    model = tf.PhaseFields(
        energy, {"u": tf.Field(0.7, None, 0.03 if conserved else 1, conserved=conserved)}
    )

    def iterations(cells):
        start = {"u": lambda x, y: 0.2 + np.cos(2 * np.pi * x) * np.cos(np.pi * y) / 3}
        records = tf.evolve(
            solver_on("fem", (cells, cells), model, start), tf.UniformSteps(0.3, 0.1)
        )
        return [record.linear_iterations for record in records][-1]

    assert iterations(128) <= 1.25 * iterations(40)
