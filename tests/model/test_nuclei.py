"""Seeds appear uniformly, at their times, alike by every route, and the memory lets them stay."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from scipy.special import erfcx

import tfch_fem as tf
from tfch_fem.io.case.build import build_solver
from tfch_fem.io.case.reading import load_case
from tfch_fem.mesh import shapes
from tfch_fem.mesh.scattering import scattered
from tfch_fem.model.noise import hashed
from tfch_fem.parallel import SERIAL, world
from tfch_fem.studies.sweeps.variations import variations
from tfch_fem.time.stages.nucleation import Nucleation

SEEDS = {"count": 3, "radius": 4, "value": 1, "between": [0, 1], "seed": 1}
GROWTH = {
    "model": {"free_energy": "u^2*(1 - u)^2 - 0.1*u^3*(10 - 15*u + 6*u^2)"},
    "fields": {
        "u": {"alpha": 0.8, "kappa": 1, "conserved": False, "phases": [0, 1], "initial": "0"}
        | {"nuclei": SEEDS}
    },
    "domain": {"size": [30, 20], "cells": [48, 32], "boundary": ["periodic", "neumann"]},
    "space": {"method": "spectral"},
    "time": {"end": 1.5, "scheme": "bdf", "tolerance": 1e-2},
}


def to_come(solver):
    return np.array(solver.integrator.each(Nucleation)[0].state.seeds[::-1])


def points_in(simplices, count):
    def candidates(numbers, attempts, axis):
        return (1 + hashed(axis, [numbers, attempts])) / 2

    return scattered(simplices, count, candidates, SERIAL)


def test_places_are_uniform_round_a_hole_and_shared_by_two_meshes():
    found = []
    for cells in (4, 12):
        mesh = shapes.box([1, 1], [cells] * 2, [False] * 2)
        corners = mesh.points[mesh.cells]
        found.append(
            points_in(corners[np.abs(corners.mean(axis=1) - 0.5).max(axis=1) > 0.25], 6000)
        )
    counts = np.histogram2d(*found[0].T, 4, [[0, 1]] * 2)[0]
    assert np.array_equal(*found) and not counts[1:3, 1:3].any()
    assert counts[counts > 0] == pytest.approx([500] * 12, abs=75)


def test_places_on_a_sphere_are_uniform():
    mesh = fd.UnitIcosahedralSphereMesh(3, comm=fd.COMM_SELF).coordinates
    points = points_in(mesh.dat.data_ro[mesh.cell_node_map().values], 2000)
    assert np.linalg.norm(points, axis=1) == pytest.approx(1, abs=0.01)
    assert np.histogram(points[:, 2], 4, (-1, 1))[0] == pytest.approx([500] * 4, abs=65)


@pytest.mark.parametrize(
    "steps",
    [tf.AdaptiveSteps(2, 1e-4), tf.UniformSteps(2, 0.01), tf.GradedSteps(2, 200, 1), None],
    ids=["adaptive", "uniform", "graded", "advance"],
)
def test_a_seed_decays_from_its_own_time_as_an_initial_value_does(steps):
    """At α = ½, ∂ₜᵅu = −u has the solution erfcx(√t). A seed in the history would be gone."""
    seeds = tf.Nuclei(4, 0.5, 1, between=(0.2, 1), width=0.2)
    model = tf.PhaseFields("u^2/2", {"u": tf.Field(0.5, 0, conserved=False, nuclei=seeds)})
    solver = tf.SpectralSolver(model, np.zeros(2000), [100], scheme="bdf")
    times = to_come(solver)[:, 0]
    if steps:
        assert set(times) <= {step.time for step in tf.evolve(solver, steps)}
    for _ in range(0 if steps else 200):
        solver.advance(0.01)
    assert solver.t == pytest.approx(2)
    assert solver.mass() == pytest.approx(erfcx(np.sqrt(2 - times)).sum(), rel=3e-3)


def test_seeds_at_the_start_wrap_round_and_are_in_the_first_row(tmp_path):
    seeds = SEEDS | {"count": 1, "radius": 9, "between": [0, 0], "width": 0.8}
    settings = {"fields.u.nuclei": seeds, "domain.boundary": "periodic", "time.end": 1e-3}
    mass = tf.run_case(GROWTH, tmp_path, settings, progress=False).diagnostics["mass"]
    assert mass[0] == pytest.approx(np.pi * (81 + np.pi**2 * 0.8**2 / 48), rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_both_methods_keep_a_conserved_mass_and_agree(caplog):
    case = {
        "model": {"alpha": 0.7, "epsilon": 1, "nuclei": SEEDS | {"radius": 5}},
        "initial": {"expression": "-0.7"},
        "domain": {"size": [200], "cells": 600, "boundary": "periodic"},
        "time": {"end": 2},
    }
    results = []
    for space in ({"method": "spectral"}, {"degree": 2}):
        solver = build_solver(load_case(case | {"space": space}), world())
        seeds = to_come(solver)
        list(tf.evolve(solver, tf.AdaptiveSteps(2)))
        assert solver.mass() == pytest.approx(-140, rel=1e-12) and solver.extremes()[1] > 0.9
        results.append([*seeds.ravel(), solver.energy()])
    assert results[0] == pytest.approx(results[1], rel=1e-3) and not caplog.text


def test_a_resumed_run_places_each_seed_once(tmp_path):
    solver, steps = build_solver(load_case(GROWTH), SERIAL), tf.AdaptiveSteps(1.5, 1e-2)
    second = to_come(solver)[1, 0]
    for step in tf.evolve(solver, steps):
        if step.time == second:
            tf.save_checkpoint(solver, tmp_path / "saved.h5")
    resumed = tf.load_checkpoint(tmp_path / "saved.h5")
    assert len(to_come(resumed)) == 1
    list(tf.evolve(resumed, steps))
    assert resumed.steps == solver.steps and resumed.phi == pytest.approx(solver.phi, abs=1e-9)


def test_a_run_is_not_steady_while_seeds_may_come(tmp_path):
    settings = {"fields.u.alpha": 1, "fields.u.nuclei.radius": 1, "time.stop": "steady"}
    settings |= {"fields.u.nuclei.between": [0, 300], "time.end": 2000}
    assert 600 <= tf.run_case(GROWTH, tmp_path, settings, progress=False).times[-1] < 2000


@pytest.mark.long
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("space", [{"adapt": True}, {}], ids=["adaptive", "default"])
def test_a_mesh_that_is_left_to_the_run_is_fine_enough_for_the_seeds(space, caplog):
    domain = {"size": [30, 20], "boundary": ["periodic", "neumann"]}
    results = []
    for tables in (GROWTH, GROWTH | {"domain": domain, "space": space}):
        solver = build_solver(load_case(tables), world())
        caplog.clear()
        list(tf.evolve(solver, tf.AdaptiveSteps(1.5, 1e-2)))
        results.append(solver.mass())
    assert results[1] == pytest.approx(results[0], rel=0.01) and not caplog.text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fields.u.nuclei.between": [2, 1]}, r"fields\.u\.nuclei\.between must be two times"),
        ({"fields.u.nuclei.count": 10**6}, r"fields\.u\.nuclei\.count"),
        ({"fields.u.nuclei.radios": 1}, "radius"),
        ({"fields.u.kappa": 0}, r"nuclei\.width is missing"),
        ({"fields.u.bounds": [0, 1], "fields.u.nuclei.value": 2}, "within the bounds"),
        (
            {"fields.u.conserved": True, "fields.u.nuclei": {"count": 40, "radius": 9, "value": 1}},
            "more mass than the matrix can give",
        ),
        (  # the matrix would fall to −0.4, where its phase is 0
            {"fields.u.conserved": True, "fields.u.nuclei": {"count": 1, "radius": 8, "value": 1}}
            | {"domain.boundary": "periodic"},
            "more mass than the matrix can give",
        ),
        ({"fields.u.nuclei.radius": 4e9}, r"nuclei\.radius is 4e\+09, but the domain is only 30"),
        ({"fields.u.nuclei.width": 1e9}, r"nuclei\.width is 1e\+09, but the domain is only 30"),
    ],
)
def test_bad_nuclei_are_refused(tmp_path, settings, message):
    with pytest.raises(tf.InputError, match=message):
        tf.run_case(GROWTH, tmp_path, settings, progress=False)


def test_pfhub_8b_starts_with_its_seeds_which_grow_at_the_sharp_interfaces_speed(tmp_path):
    small = {"domain.size": [80, 80], "domain.cells": 64, "fields.phi.nuclei.count": 1}
    case = Path(__file__).parents[2] / "demos" / "pfhub_8b.toml"
    table = tf.run_case(case, tmp_path, small | {"time.end": 30}, progress=False).diagnostics
    areas = np.interp([0, 20, 30], table["time"], table["mass"])
    assert areas[0] == pytest.approx(np.pi * (2.2**2 + np.pi**2 / 6), rel=0.01)
    # A circle's speed is 1 − 1/r in the limit of a thin interface. This one is not thin.
    radii = np.sqrt(areas[1:] / np.pi)
    assert np.ptp(radii) / 10 == pytest.approx(1 - 1 / radii.mean(), rel=0.1)


def test_seeds_that_fall_between_the_nodes_are_reported(tmp_path, caplog):
    settings = {"fields.u.nuclei.radius": 1e-4, "fields.u.nuclei.width": 1e-4}
    tf.run_case(GROWTH, tmp_path, settings, progress=False)
    assert "fields.u.nuclei.radius is below the nodes' spacing" in caplog.text


LINE = GROWTH | {"domain": {"size": [60], "cells": 96, "boundary": "periodic"}}


def test_converge_halves_the_steps_that_a_seed_cuts_short(tmp_path):
    """The only step after the seed is shorter than dt at every level."""
    case = LINE | {"time": {"end": 1, "stepping": "uniform", "dt": 0.5}}
    late = {"fields.u.nuclei.between": [0.95, 0.95], "fields.u.alpha": 1}
    table = tf.converge(case, tmp_path, late, progress=False)
    assert list(table["steps"]) == [3, 6, 12]
    assert table["order"][-1] == pytest.approx(2, abs=0.3)


def test_a_sweep_of_the_initial_seed_varies_all_that_is_random():
    case = LINE | {"thermal": {"energy": 1e-6, "seed": 7}}
    runs = variations(case, {"initial.seed": range(3)})
    assert runs[0].case.seeds == {"fields.u.nuclei.seed": 1, "thermal.seed": 7}
    assert all(len({run.case.seeds[key] for run in runs}) == 3 for key in runs[0].case.seeds)
    runs = variations(case, {"initial.seed": range(3), "fields.u.nuclei.seed": [5]})
    assert {(run.group, run.case.seeds["fields.u.nuclei.seed"]) for run in runs} == {("", 5)}


@pytest.mark.long
def test_a_fits_error_holds_the_scatter_between_realisations_of_the_nuclei(tmp_path):
    times, data = [0.6, 0.9, 1.2, 1.5], tmp_path / "data.csv"
    case = LINE | {"time": {"end": 1.5, "stepping": "uniform", "dt": 0.1}}
    table = tf.run_case(case, tmp_path / "run", {"output.times": times}, progress=False).diagnostics
    rows = np.c_[times, np.interp(times, table["time"], table["mass"])]
    np.savetxt(data, rows, delimiter=",", header="time,mass", comments="")
    options = {"data": data, "vary": "fields.u.nuclei.radius", "jobs": 1, "progress": False}
    result = tf.fit(case, tmp_path / "fit", **options)
    assert result["scatter_seeds"] == 10 and result["seed_share"] > 0.9
