"""Near an unstable state the mesh tightens by itself. Right values are the spectral method's."""

import firedrake as fd
import numpy as np
import pytest
from problems import box, built, finish

import tfch_fem as tf

NUCLEUS = {5.025: 710.0, 5.05: 963.0}  # the mass at t = 200, on 128 × 128 points
RIPENED = 24.2  # on 128 × 64 points, by BDF at 1e-5


def nucleus(radius, scheme="bdf", **space):
    """This is a quarter of PFHub's benchmark 8a, whose sharp-interface critical radius is 5."""
    phi = {"conserved": False, "alpha": 1, "kappa": 1}
    return built(
        model={"free_energy": "phi^2*(1-phi)^2 - sqrt(2)/30*phi^3*(10 - 15*phi + 6*phi^2)"},
        fields={"phi": phi | {"initial": f"0.5*(1 - tanh((hypot(x, y) - {radius})/sqrt(2)))"}},
        domain={"size": [50, 50]},
        space={"adapt": True} | space,
        time={"end": 200, "scheme": scheme},
    )


def degrees_during(solver, steps):
    return [solver.phi.ufl_element().degree() for _ in tf.evolve(solver, steps)]


@pytest.mark.parallel([1, 2])
def test_a_nearly_critical_nucleus_grows_and_the_mesh_loosens_again(caplog):
    solver, steps = nucleus(5.025)
    degrees = degrees_during(solver, steps)
    assert 4 * solver.mass() == pytest.approx(NUCLEUS[5.025], rel=0.04)
    assert (degrees[0], max(degrees), degrees[-1]) == (1, 2, 1)
    assert not caplog.text


@pytest.mark.long
def test_a_given_degree_is_kept_and_the_cells_shrink_instead():
    solver, steps = nucleus(5.05, "l1plus", degree=1)
    assert set(degrees_during(solver, steps)) == {1}
    assert 4 * solver.mass() == pytest.approx(NUCLEUS[5.05], rel=0.04)


@pytest.mark.long
def test_a_slightly_subcritical_nucleus_dissolves():
    assert finish(*nucleus(4.99)).mass() < 1e-3


def two_drops(second, **options):
    x, y = fd.SpatialCoordinate(fd.RectangleMesh(4, 2, 1.0, 0.5))
    drops = (0.3 - fd.sqrt(x * x + y * y), fd.Constant(second) - fd.sqrt((x - 1) ** 2 + y * y))
    phi0 = 1 + sum(fd.tanh(each / (2**0.5 * 0.02)) for each in drops)
    return tf.FEMSolver(tf.CahnHilliard(0.8, 0.02), phi0, adapt=True, **options)


def test_two_almost_equal_drops_ripen_on_time_through_a_checkpoint(tmp_path):
    mass = (solver := two_drops(0.295)).mass()
    for step in tf.evolve(solver, steps := tf.AdaptiveSteps(1000, stop="interface_area < 0.75")):
        if step.time > 2:
            break
    tf.save_checkpoint(solver, tmp_path / "a.h5")
    solver = finish(tf.load_checkpoint(tmp_path / "a.h5"), steps)
    assert solver.t == pytest.approx(RIPENED, rel=0.03)
    assert solver.mass() == pytest.approx(mass, abs=1e-14)
    assert solver.phi.ufl_element().degree() == 1


def test_a_drop_at_rest_keeps_its_mesh():
    x, y = fd.SpatialCoordinate(box(3, 3))
    phi0 = fd.tanh((0.3 - fd.sqrt((x - 0.45) ** 2 + (y - 0.5) ** 2)) / 0.028)
    solver = tf.FEMSolver(tf.CahnHilliard(0.8, 0.02), phi0, scheme="bdf", adapt=True)
    first = solver.measures()["nodes"]
    nodes = [solver.measures()["nodes"] for _ in tf.evolve(solver, tf.AdaptiveSteps(1e4))]
    assert np.max(nodes) < 1.3 * first


@pytest.mark.long
def test_exactly_equal_drops_are_too_close_to_call(caplog):
    for _ in tf.evolve(two_drops(0.3, scheme="bdf"), tf.AdaptiveSteps(60)):
        if caplog.text:
            break
    assert "evenly balanced" in caplog.text
