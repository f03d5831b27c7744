"""Boundaries whose names overlap, and a surface that fills."""

import re

import firedrake as fd
import numpy as np
import pytest
from problems import box, field, finish

import tfch_fem as tf

FILLING = """\
[model]
alpha = 1
epsilon = 0.05
mobility = "1 - phi^2"
potential = { kind = "flory_huggins", theta = 1, theta_c = 2.24 }
boundary_flux = { right = 0.2 }
[domain]
size = [1]
cells = 40
[initial]
expression = "0.975*tanh((x - 0.9)/0.05)"
[time]
end = 4
tolerance = 1e-2
"""


@pytest.mark.parallel([1, 2])
def test_a_sides_own_value_wins_over_the_whole_boundarys():
    one = field(fd.UnitSquareMesh(4, 4), lambda x, y: 1 + 0 * x)
    wetting = tf.CahnHilliard(1, 0.1, contact_angles={"on_boundary": 120, 3: 60})
    assert tf.FEMSolver(wetting, one).energy() == pytest.approx(2 * wetting.surface_tension / 4)
    solver = tf.FEMSolver(tf.CahnHilliard(1, 0.1, boundary_flux={3: 0, "on_boundary": 1}), one)
    solver.advance(1e-3)
    assert solver.mass() == pytest.approx(1 + 3e-3, abs=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("key", ["contact_angles", "boundary_flux"])
def test_two_names_that_share_a_facet_are_refused(key):
    mesh = box(4, 4)
    (marker,) = np.ravel(mesh.boundary_names["left"])
    model = tf.CahnHilliard(1, 0.1, **{key: {"left": 60, int(marker): 70}})
    with pytest.raises(tf.InputError, match=f"'left' and {marker} share facets"):
        tf.FEMSolver(model, field(mesh, lambda x, y: x))


@pytest.mark.parametrize(
    ("scheme", "ranks"), [("bdf", 1), pytest.param("l1plus", 2, marks=pytest.mark.long)]
)
def test_a_run_stops_with_a_checkpoint_when_its_surface_is_full(scheme, ranks, tfch):
    (tfch.folder / "full.toml").write_text(FILLING)
    message = tfch("run", "full.toml", f"--set=time.scheme={scheme}", ranks=ranks, status=1).stderr
    assert len(re.findall(r"fills\s+a\s+place", message)) == 1
    saved = tf.load_checkpoint(
        tfch.folder / "runs/full/checkpoint.h5",
        model=tf.CahnHilliard(
            1,
            0.05,
            lambda x, p: 1 - p * p,
            potential=tf.FloryHuggins(1, 2.24),
            boundary_flux={"right": 0.2},
        ),
    )
    assert 0.8 < saved.t < 1.1 and saved.extremes()[1] > 0.999
    assert saved.mu.dat.data_ro.max() < 20


def test_a_flux_that_dies_away_never_stops_a_run():
    model = tf.CahnHilliard(
        1,
        0.05,
        lambda x, p: 1 - p * p,
        potential=tf.FloryHuggins(1, 2.24),
        boundary_flux={"right": lambda p, x, t: 2 * (1 - p * p)},
    )
    start = field(box(40), lambda x: 0.975 * fd.tanh((x - 0.9) / 0.05))
    solver = finish(tf.FEMSolver(model, start, scheme="bdf"), tf.AdaptiveSteps(4, 1e-2))
    assert solver.t == 4 and solver.extremes()[1] > 0.98
