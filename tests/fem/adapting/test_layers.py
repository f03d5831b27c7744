"""Thin features of the coefficients on a mesh that adapts, against exact solutions."""

from math import pi, sqrt
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from problems import box, built, finish
from scipy.optimize import brentq

import tfch_fem as tf

RESISTANCE = 40.0  # so high that it does not matter where exactly the baths begin


def coated(mobility, size=(1.0, 0.5), **tables):
    """Solute enters one phase from a bath at the left."""
    model = {
        "alpha": 1,
        "epsilon": 0.01,
        "mobility": mobility,
        "boundary_potential": {"left": 0.02},
    }
    return {
        "model": model,
        "domain": {"size": list(size)},
        "space": {"adapt": True},
        "initial": {"expression": "-1"},
        "time": {"end": 1, "scheme": "bdf"},
    } | tables


def delivered(tables):
    solver, steps = built(**tables)
    mass = solver.mass()
    return finish(solver, steps).mass() - mass


# By a fixed line of 1000 cells with nodes on the coating's faces, times the height.
THROUGH_THE_COATING = 0.00271


@pytest.mark.parametrize(
    "mobility",
    [
        pytest.param("where(x > 0.2 and x < 0.204, 1e-3, 1)", marks=pytest.mark.parallel(2)),
        pytest.param("where(abs(x - 0.202) < 2e-5, 1e-5, 1)", marks=pytest.mark.long),
        pytest.param("1/(1 + 1000*exp(-((x - 0.202)/0.00226)^2))", marks=pytest.mark.long),
    ],
)
def test_a_coating_holds_the_flux_back(mobility):
    assert delivered(coated(mobility)) == pytest.approx(THROUGH_THE_COATING, rel=0.02)


@pytest.mark.long
def test_a_coating_holds_the_flux_back_in_a_solid():
    tables = coated("where(x > 0.2 and x < 0.204, 1e-3, 1)", (1.0, 0.1, 0.1))
    tables["model"]["epsilon"] = 0.02
    assert delivered(tables) == pytest.approx(THROUGH_THE_COATING * 0.01 / 0.5, rel=0.02)


def fitted_space(model, mesh):
    uniform = fd.Constant(0.0) * fd.SpatialCoordinate(mesh)[0] - 1
    return tf.FEMSolver(model, uniform, adapt=True).phi.function_space()


def conductance(profile, distance, mesh):
    """Return the steady flux between potentials of 1 and 0, a tenth before and behind a layer."""

    def mobility(x):
        return profile(distance(x))

    space = fitted_space(tf.CahnHilliard(1, 0.03, lambda x, phi: mobility(x)), mesh)
    x, mu, v = fd.SpatialCoordinate(space.mesh()), fd.Function(space), fd.TestFunction(space)
    dx, side = fd.dx(degree=4), fd.conditional(distance(x) > 0, 1.0, 0.0)
    baths = fd.conditional(abs(distance(x)) > 0.1, 1e6, 0.0)
    flux = mobility(x) * fd.grad(mu)
    fd.solve((fd.inner(flux, fd.grad(v)) + baths * (mu - side) * v) * dx == 0, mu)
    return fd.assemble(fd.inner(flux, fd.grad(mu)) * dx)


def sharp(s):
    return fd.conditional(abs(s) < 0.002, 0.004 / RESISTANCE, 1.0)


def smooth(s):
    return 1 / (1 + RESISTANCE / (0.002 * sqrt(pi)) * fd.exp(-((s / 0.002) ** 2)))


def radial(x):
    return fd.sqrt(fd.dot(x, x)) - 0.55


@pytest.mark.parametrize(
    ("profile", "distance", "counts", "area"),
    [
        (sharp, lambda x: 0.96 * x[0] + 0.28 * x[1] - 0.6, (2, 2), 1 / 0.96),
        (sharp, radial, (2, 2), pi / 2 * 0.55),
        pytest.param(smooth, radial, (2, 2), pi / 2 * 0.55, marks=pytest.mark.long),
    ],
    ids=["oblique", "ring", "smooth ring"],
)
def test_a_layer_has_its_resistance_in_any_shape(profile, distance, counts, area):
    found = conductance(profile, distance, box(*counts))
    assert found == pytest.approx(area / (RESISTANCE + 0.2), rel=0.03)


@pytest.mark.parametrize(
    ("source", "total"),
    [
        ("where(abs(x - 0.3*y - 0.4) < 1e-4, 1, 0)", 1e-4),
        ("exp(-((x - 0.31)^2 + (y - 0.22)^2)/3e-4^2)", pi * 3e-4**2),
        pytest.param(
            "(t > 0.5)*where(abs(hypot(x, y) - 0.3) < 1e-3, 0.2, 0)",
            pi / 2 * 0.3 * 2e-4,
            marks=pytest.mark.long,
        ),
    ],
    ids=["line", "point", "late ring"],
)
def test_a_thin_source_delivers_its_mass(source, total):
    model = {"alpha": 1, "epsilon": 0.02, "source": source}
    assert delivered(coated(1, model=model)) == pytest.approx(total, rel=0.02)


@pytest.mark.long
def test_a_narrow_inlet_delivers_its_mass():
    model = {"alpha": 1, "epsilon": 0.02, "boundary_flux": {"left": "1.0*(abs(y - 0.21) < 1e-4)"}}
    assert delivered(coated(1, model=model)) == pytest.approx(2e-4, rel=0.01)


@pytest.mark.long
def test_a_thin_sink_drains_at_its_rate():
    """The slowest mode of diffusion with D = F″ = 2 towards a sheet has k tan(k/2) = rate/2D."""
    model = {"alpha": 1, "epsilon": 0.01, "reaction": "-5000*(phi + 1)*(abs(x - 0.5) < 1e-4)"}
    k = brentq(lambda k: k * np.tan(k / 2) - 1 / 4, 0.1, 3)
    share = (np.sin(k / 2) / k) ** 2 / (1 / 4 + np.sin(k) / (4 * k)) * 2 * np.exp(-2 * k * k)
    tables = coated(1, (1.0, 0.1), model=model, initial={"expression": "-0.999"})
    assert delivered(tables) == pytest.approx(1e-4 * (share - 1), rel=0.02)


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_a_cut_mesh_file_resumes_and_keeps_its_layer(shared_path):
    plate = Path(__file__).parents[3] / "meshes" / "plate.msh"
    model = tf.CahnHilliard(
        0.7, 0.03, lambda x, phi: fd.conditional(abs(x[0] + 0.1 * x[1] - 0.5) < 1e-4, 0.0, 1.0)
    )

    def on_the_left(solver):
        x, y = fd.SpatialCoordinate(solver.phi.function_space().mesh())
        return fd.assemble(fd.conditional(x + 0.1 * y < 0.5, solver.phi + 1, 0) * fd.dx)

    x, _ = fd.SpatialCoordinate(tf.load_mesh(plate))
    solver = tf.FEMSolver(model, -1 + 0.05 * fd.exp(-((x / 0.15) ** 2)), scheme="bdf", adapt=True)
    before = on_the_left(solver)
    tf.save_checkpoint(finish(solver, tf.AdaptiveSteps(1e-3)), path := shared_path / "a.h5")
    solver = tf.load_checkpoint(path, model=model)
    x, _ = fd.SpatialCoordinate(solver.phi.function_space().mesh())
    solver.set_field(solver.phi + fd.Constant(0.0) * x, remember=False)  # a new mesh
    # Only the gradient energy, which keeps φ continuous, draws a little across.
    assert on_the_left(finish(solver, tf.AdaptiveSteps(100))) == pytest.approx(before, rel=0.1)


def test_a_mobility_that_vanishes_at_a_boundary_is_no_layer():
    space = fitted_space(tf.CahnHilliard(1, 0.03, lambda x, phi: x[1]), box(2, 2))
    assert space.dim() < 500


@pytest.mark.parallel([1, 2])
def test_a_layer_that_is_too_thin_for_any_mesh_is_refused_by_name():
    with pytest.raises(tf.InputError, match=r"mobility has a feature near \(0\.2, .* thinner than"):
        built(**coated("where(abs(x - 0.2) < 1e-10, 1e-10, 1)"))


def test_a_solid_that_cannot_fit_in_memory_is_refused_from_few_samples():
    x, y, _ = fd.SpatialCoordinate(box(2, 2, 2))
    phi0 = fd.tanh((0.3 - fd.sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2)) / 0.0014)
    with pytest.raises(tf.InputError, match=r"would have about [\d,]{14} nodes"):
        tf.FEMSolver(tf.CahnHilliard(0.7, 0.001), phi0, adapt=True, tolerance=1e-5)
