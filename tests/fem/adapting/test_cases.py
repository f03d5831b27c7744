"""Cases whose mesh adapts, through the commands."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from problems import break_time

import tfch_fem as tf
from tfch_fem.io.case.build import on_its_first_mesh
from tfch_fem.io.case.reading import load_case
from tfch_fem.parallel import world

DISC = {
    "model": {"alpha": 0.7, "epsilon": 0.02, "mobility": 0.5, "contact_angles": {"wall": 70}},
    "domain": {"shape": "disc", "radius": 0.5},
    "space": {"adapt": True, "tolerance": 0.04},
    "initial": {"expression": "tanh((0.25 - hypot(x - 0.4, y))/(sqrt(2)*epsilon))"},
    "time": {"end": 0.1, "scheme": "bdf", "tolerance": 1e-2},
}
BOX = {
    "model": {"alpha": 0.7, "epsilon": 0.015, "mobility": 0.1},
    "domain": {"size": [1, 0.5]},
    "space": {"adapt": True},
    "initial": {"expression": "tanh((0.25 - hypot(x/2.5, y))/(sqrt(2)*epsilon))"},
    "time": {"end": 2, "scheme": "bdf", "tolerance": 1e-2},
}


@pytest.mark.parallel([1, 2])
def test_a_run_has_nodes_a_summary_and_measures_and_resumes(shared_path):
    run = tf.run_case(BOX, shared_path / "a", {"space.tolerance": 0.03}, progress=False)
    assert (run.folder / "summary.png").exists()
    assert len(set(run.snapshot().nodes)) == run.diagnostics["nodes"][-1]
    longer = tf.resume_run(run.folder, {"time.end": 50}, progress=False)
    assert len(set(longer.diagnostics["nodes"])) > 1
    assert np.ptp(longer.diagnostics["mass"]) < 1e-14
    measures = tf.measure(longer).table
    assert measures["drop_count"].tolist() == [1, 1, 1]
    assert measures["mean_drop_radius"][0] == pytest.approx(0.25 * 2.5**0.5, rel=0.01)


def test_a_stored_run_on_a_disc_goes_on_with_its_curved_wall(tmp_path):
    """It is not set beside a fresh run, whose meshes would depend on Mmg's version."""
    stored = Path(__file__).parents[2] / "stored" / "adapting-format-3"
    before = tf.load_run(folder := shutil.copytree(stored, tmp_path / "run")).diagnostics
    solver = tf.load_checkpoint(folder / "checkpoint.h5")
    assert solver.measures()["nodes"] == before["nodes"][-1]
    after = tf.resume_run(folder, {"time.end": 100}, progress=False)
    assert after.diagnostics["nodes"][-1] != before["nodes"][-1]
    volumes = after.diagnostics["characteristic_length"] * after.diagnostics["interface_area"]
    np.testing.assert_allclose(volumes, np.pi / 4, rtol=1e-5)
    assert tf.load_checkpoint(folder / "checkpoint.h5").volume == pytest.approx(
        solver.volume, 1e-12
    )


@pytest.mark.long
def test_the_first_mesh_finds_a_small_drop_in_an_image(tmp_path):
    y, x = (np.indices((400, 800)) + 0.5) / 800
    grey = 127.5 * (1 + np.tanh((0.03 - np.hypot(x - 0.71, y - 0.2)) / 0.005))
    Image.fromarray(np.rint(grey).astype(np.uint8)).save(path := tmp_path / "drop.png")
    tables = BOX | {"initial": {"file": str(path)}}
    table = tf.run_case(
        tables, tmp_path / "a", {"model.epsilon": 0.0035, "time.end": 1e-6}
    ).diagnostics
    assert table["interface_area"][0] == pytest.approx(2 * np.pi * 0.03, rel=0.02)
    assert table["nodes"][0] < 4000


@pytest.mark.long
def test_the_same_run_in_nanometres(tmp_path):
    nano = {"model.epsilon": 2e-11, "model.mobility": 0.5e-18, "domain.radius": 5e-10}
    nano["initial.expression"] = "tanh((0.25e-9 - hypot(x - 0.4e-9, y))/(sqrt(2)*epsilon))"
    usual, tiny = (
        tf.run_case(DISC, tmp_path / name, settings | {"time.end": 10}).diagnostics
        for name, settings in (("a", {}), ("b", nano))
    )
    assert tiny["energy"][-1] == pytest.approx(1e-18 * usual["energy"][-1], rel=0.01)
    assert tiny["nodes"][0] == pytest.approx(usual["nodes"][0], rel=0.05)


@pytest.mark.long
def test_a_thread_breaks_on_time(tmp_path):
    def breaks(name, settings):
        case = Path(__file__).parents[3] / "demos" / "thread.toml"
        return break_time(tf.run_case(case, tmp_path / name, settings, progress=False))

    adapt = {"space.adapt": True, "domain.cell_shape": "simplex"}
    fine = breaks("fine", adapt | {"space.tolerance": 5e-4})
    assert fine == pytest.approx(breaks("fixed", {}), rel=0.03)
    assert breaks("usual", adapt) == pytest.approx(fine, rel=0.05)


@pytest.mark.long
def test_compare_and_converge(tmp_path, caplog):
    figures = tf.compare(BOX, tmp_path / "a", progress=False)
    assert figures["energy_fem"] == pytest.approx(figures["energy_spectral"], rel=0.01)
    assert figures["l2_difference"] < 0.01
    table = tf.converge(BOX, tmp_path / "b", {"space.tolerance": 0.005}, refine="space", levels=2)
    assert table["order"][-1] == pytest.approx(2, abs=0.4)
    assert "too coarse" not in caplog.text  # the formula's interface is too wide at its tip
    graded = {
        "time": {
            "end": 2,
            "stepping": "graded",
            "steps": 30,
            "grading": 3,
            "scheme": "bdf",
            "max_order": 1,
        }
    }
    assert tf.converge(BOX | graded, tmp_path / "c", levels=2)["order"][-1] == pytest.approx(
        1.3, abs=0.2
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"space.adapt": False, "space.tolerance": 0.01}, r"goes with space\.adapt"),
        ({"space.tolerance": 0.2}, r"space\.tolerance must be less"),
        ({"space.method": "spectral"}, "spectral grid cannot adapt"),
        ({"space.degree": 3}, r"space\.degree must be 1 or 2"),
        ({"domain.cell_shape": "tensor"}, "hexahedra"),
        ({"domain.size": [1]}, "one dimension"),
    ],
)
def test_keys_that_do_not_go_with_it_are_refused(settings, words):
    with pytest.raises(tf.InputError, match=words):
        load_case(BOX, settings)


def test_too_few_reference_cells_are_refused_on_a_fixed_mesh(tmp_path):
    fixed = {"space.adapt": False, "domain.cells": [8, 4], "domain.boundary": "periodic"}
    with pytest.raises(tf.InputError, match="at least"):
        tf.compare(BOX, tmp_path / "a", fixed, reference_cells=2)


@pytest.mark.long
@pytest.mark.parametrize(("noise", "is_told"), [("0.05*(x < 0.1)", True), ("0.05", False)])
def test_cells_are_said_to_be_unused_unless_noise_fills_the_box(noise, is_told, tmp_path, capsys):
    settings = {
        "domain.cells": [8, 4],
        "initial.expression": f"-0.9 + {noise}*random",
        "time.end": 1e-6,
    }
    tf.run_case(BOX, tmp_path / "a", settings)
    assert ("domain.cells does not set" in capsys.readouterr().out) == is_told


def test_a_study_keeps_the_degree_that_an_adaptive_run_would_choose():
    u = {"alpha": 1, "epsilon": 0.1, "conserved": False, "initial": "tanh((x - 0.5)/0.14)"}
    heat = {"alpha": 1, "kappa": 0, "initial": "0", "source": "rate(u)"}
    tables = {
        "model": {"free_energy": "(u^2 - 1)^2/4 + h^2/2"},
        "fields": {"u": u, "h": heat},
        "domain": {"size": [1, 0.3]},
        "space": {"adapt": True},
        "time": {"end": 1},
    }
    assert on_its_first_mesh(load_case(tables), world()).space.degree == 2
