"""Every demo, at a reduced size."""

import re
import subprocess
import sys
from math import gamma
from pathlib import Path

import numpy as np
import pytest

import tfch_fem as tf

DEMOS = Path(__file__).parents[2] / "demos"
COARSE = "domain.cells=32", "model.epsilon=0.04"


@pytest.fixture
def script(tmp_path):
    def run(name, *words, settings=()):
        line = [sys.executable, DEMOS / name, *words, *(f"--set={s}" for s in settings)]
        return subprocess.check_output(line, cwd=tmp_path, text=True, timeout=500)

    return run


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def assert_separates(folder):
    diagnostics = tf.load_run(folder).diagnostics
    assert diagnostics["energy"][-1] < 0.9 * diagnostics["energy"][0]
    assert diagnostics["min"][-1] < -0.7 and diagnostics["max"][-1] > 0.7
    assert np.ptp(diagnostics["mass"]) < 1e-13


def test_flower(script, tmp_path):
    script("paper.py", "flower", "--levels=4", settings=COARSE)
    for alpha in (0.35, 0.5, 0.8):
        orders = table(tmp_path / f"runs/flower-spectral/alpha={alpha}/converge.csv")["order"]
        assert orders[-1] == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("study", "method", "count", "settings"),
    [
        ("coarsening", "spectral", 3, COARSE),
        pytest.param("means", "spectral", 5, COARSE, marks=pytest.mark.long),
        pytest.param(
            "varying_mean",
            "spectral",
            3,
            ["domain.cells=[64, 32]", "model.epsilon=0.03"],
            marks=pytest.mark.long,
        ),
        pytest.param(
            "thin_film",
            "fem",
            1,
            ["domain.cells=[96, 32]", "model.epsilon=0.015"],
            marks=pytest.mark.long,
        ),
    ],
)
def test_the_papers_studies(study, method, count, settings, script, tmp_path):
    quick = "time.end=0.6", "time.dt_min=5e-3", "time.dt_max=0.1", "output.times=[]"
    script("paper.py", study, f"--method={method}", settings=[*settings, *quick])
    home = tmp_path / "runs" / f"{study}-{method}"
    folders = list(home.glob("*=*"))
    assert len(folders) == count
    for folder in folders:
        assert_separates(folder)
    assert (home / "snapshots.png").exists() and (home / "curves.png").exists()


@pytest.mark.parametrize(
    ("name", "ranks", "settings"),
    [
        ("plate", 1, ["space.degree=1", "time.end=0.05"]),
        pytest.param(
            "sphere",
            1,
            ["domain.h=0.1", "model.epsilon=0.08", "time.end=1"],
            marks=pytest.mark.long,
        ),
        pytest.param(
            "bracket",
            2,
            ["space.degree=1", "model.epsilon=0.04", "time.end=0.5"],
            marks=pytest.mark.long,
        ),
    ],
)
def test_domains_that_the_paper_could_not_do(name, ranks, settings, tfch):
    options = [f"--set={setting}" for setting in (*settings, "time.tolerance=0.05")]
    tfch("run", DEMOS / f"{name}.toml", *options, ranks=ranks)
    assert_separates(tfch.folder / "runs" / name)


@pytest.mark.parametrize(
    ("name", "settings", "energies"),
    [
        ("6a", ["domain.cells=24"], [154.97, 130.41, 103.82]),
        pytest.param("6b", [], [123.52, 102.20, 79.89], marks=pytest.mark.long),
    ],
)
def test_pfhub_6_is_within_one_percent(name, settings, energies, tmp_path):
    settings = [*settings, "time.tolerance=0.02"]
    curve = tf.run_case(DEMOS / f"pfhub_{name}.toml", tmp_path / "run", settings).diagnostics
    found = np.interp([10, 100, 400], curve["time"], curve["free_energy"])
    np.testing.assert_allclose(found, energies, rtol=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "values"), [("4a", [13.013, 4.392, 23.69]), ("4c", [13.114, 4.499, 23.66])]
)
def test_pfhub_4_is_within_one_percent(name, values, tmp_path):
    """4a's values are an upload's, and 4c's those of a form that was given to the stepper."""
    settings = [
        f"domain.file={DEMOS.parent}/benchmarks/precipitate_coarse.msh",
        "time.tolerance=0.02",
    ]
    curve = tf.run_case(DEMOS / f"pfhub_{name}.toml", tmp_path / "run", settings).diagnostics
    np.testing.assert_allclose(
        [curve[n][-1] for n in ("total", "elastic", "a10")], values, rtol=0.01
    )


@pytest.mark.long
def test_a_load_turns_cuboids_into_rafts_across_it(tmp_path):
    settings = ["domain.size=[36, 36]", "domain.cells=16", "parameters.radius=13"]
    curve = tf.run_case(DEMOS / "rafting.toml", tmp_path / "run", settings).diagnostics
    before, after = np.interp([500, 1500], curve["time"], curve["alignment"])
    flat = 2 * np.sqrt(8) / 3 / 36  # of two flat interfaces without stress
    assert abs(before) < 1e-2 * flat and after == pytest.approx(flat, rel=0.15)


@pytest.mark.long
def test_the_diblock_copolymer_makes_layers(tmp_path):
    settings = ["fields.u.alpha=0.6", "time.end=10", "output.times=[]", "time.tolerance=0.03"]
    curve = tf.run_case(DEMOS / "diblock.toml", tmp_path / "run", settings).diagnostics
    assert curve["energy"][-1] == pytest.approx(0.4237, rel=0.01)
    assert curve["min"][-1] < -0.7 and np.ptp(curve["mass"]) < 1e-13


@pytest.mark.long
def test_the_crystal_grows_as_it_does_by_finite_elements(tmp_path):
    settings = ["fields.u.alpha=0.8", "time.end=40", "output.times=[]"]
    curve = tf.run_case(DEMOS / "crystal.toml", tmp_path / "run", settings).diagnostics
    assert curve["energy"][-1] == pytest.approx(156.07, abs=0.01)
    assert np.ptp(curve["mass"]) < 1e-14 * curve["mass"][0]


@pytest.mark.long
def test_the_film_roughens_until_its_slopes_are_near_one(tmp_path):
    settings = ["fields.h.alpha=0.7", "time.end=5", "output.times=[]"]
    curve = tf.run_case(DEMOS / "epitaxy.toml", tmp_path / "run", settings).diagnostics
    # The fastest wave has k² = 5, so with a slope of 1 its root mean square is about 1/√5.
    assert 0.7 < curve["roughness"][-1] * 5**0.5 < 1


def test_pfhub_1b_is_within_one_percent(script, tmp_path):
    script("pfhub.py", "1b", settings=["space.method=spectral", "time.end=100"])
    curve = table(tmp_path / "runs/pfhub_1b/free_energy_1b.csv")
    energies = np.interp([0, 5, 10, 20, 100], curve["time"], curve["free_energy"])
    np.testing.assert_allclose(energies, [319.04, 317.02, 304.12, 209.43, 129.88], rtol=0.01)


@pytest.mark.parametrize(
    ("name", "settings", "column", "start"),
    [
        ("1a", ["domain.cells=40"], "energy", 319.04),
        ("1c", [], "energy", 31.88),
        # A quarter is the squared term's mean.
        pytest.param(
            "1d", ["domain.h=8"], "mass", 4e4 * np.pi * (0.5 + 0.05 / 4), marks=pytest.mark.long
        ),
    ],
)
def test_the_other_pfhub_cases_start_right_and_fall(
    name, settings, column, start, script, tmp_path
):
    script("pfhub.py", name, settings=[*settings, "time.end=2", "time.tolerance=0.02"])
    diagnostics = tf.load_run(tmp_path / f"runs/pfhub_{name}").diagnostics
    assert diagnostics[column][0] == pytest.approx(start, rel=1e-3)
    assert np.all(np.diff(diagnostics["energy"]) < 0)


def test_pfhub_8a_meets_the_radial_reference(tmp_path):
    settings = {"parameters.middle": 25, "domain.cells": 96, "time.end": 99.6}
    table = tf.run_case(DEMOS / "pfhub_8a.toml", tmp_path, settings).diagnostics
    rows = np.isin(table["time"], [0, 59.9, 99.6])
    assert 2500 * table["solid_fraction"][rows] == pytest.approx([85.284, 99.555, 152.94], rel=2e-3)
    assert table["energy"][rows] == pytest.approx([3.6435, 3.6016, 3.1176], rel=2e-3)
    assert table["radius"][0] == pytest.approx(5.05, rel=1e-4)


@pytest.mark.long
def test_pfhub_2b_is_within_two_percent(script, tmp_path):
    script("pfhub.py", "2b", settings=["domain.cells=64", "time.end=100", "time.tolerance=0.02"])
    curve = table(tmp_path / "runs/pfhub_2b/free_energy_2b.csv")
    energies = np.interp([1, 10, 100], curve["time"], curve["free_energy"])
    np.testing.assert_allclose(energies, [3498.7, 2151, 832], rtol=0.02)


@pytest.mark.long
def test_three_phases_form_the_quench_separates_and_the_voltage_has_a_plateau(tmp_path):
    small = {"three_phases": {"domain.cells": 48, "domain.size": [0.4, 0.4], "time.end": 10}}
    small["quench"] = {"domain.cells": [200, 4], "domain.size": [2, 0.04]}
    three, quench, electrode = (
        tf.run_case(DEMOS / f"{name}.toml", tmp_path / name, small.get(name))
        for name in ("three_phases", "quench", "electrode")
    )
    last = three.snapshot().values
    assert min(last["a"].max(), last["b"].max(), (1 - last["a"] - last["b"]).max()) > 0.95
    assert quench.diagnostics["min"][-1] == pytest.approx(0.0463, abs=0.02)  # the binodal at 0.6
    curve = electrode.diagnostics
    assert np.ptp(np.interp([0.3, 0.5, 0.7], curve["time"], curve["voltage"])) < 0.1
    assert curve["voltage"][-1] == pytest.approx(-4, abs=0.01) and 0.98 < curve["time"][-1] < 1


@pytest.mark.long
def test_decay_is_faster_for_a_larger_alpha(script, tmp_path):
    script("decay.py", "--seeds=3", settings=["domain.cells=96", "model.epsilon=0.02"])
    for alpha in (0.4, 0.6, 0.8):
        fit = table(tmp_path / f"runs/decay/alpha={alpha}/exponents.csv")
        assert fit["energy_exponent"] == pytest.approx(-alpha / 3, rel=0.4)


@pytest.mark.long
def test_the_exponent_rises_once_the_memory_has_run_out(script):
    settings = [
        "domain.cells=128",
        "domain.size=[160, 160]",
        "model.tempering=1e-5",
        "time.end=5e6",
    ]
    early, late = map(
        float, re.findall(r"exponent (\S+),", script("tempered.py", settings=settings))
    )
    assert early == pytest.approx(0.5 / 3, abs=0.04) and late == pytest.approx(1 / 3, abs=0.1)


@pytest.mark.long
def test_alpha_and_a_mobility_are_recovered(script, tmp_path):
    script("recover.py")
    result = table(tmp_path / "runs/recover/result.csv")
    assert result["alpha"] == pytest.approx(0.6, abs=0.005) and result["mobility_error"] < 0.03


@pytest.mark.long
def test_the_particle_fills_the_drop_is_drawn_out_and_the_thread_breaks(tmp_path):
    runs = {
        n: tf.run_case(DEMOS / f"{n}.toml", tmp_path / n) for n in ("particle", "shear", "thread")
    }
    dose = np.ptp(runs["particle"].diagnostics["mass"])
    assert dose == pytest.approx(0.3 * 2 * np.pi * 3**0.8 / gamma(1.8), rel=1e-3)
    area = runs["shear"].diagnostics["interface_area"]
    assert area[-1] > 2 * area[0]
    shots = map(runs["thread"].snapshot, (2, 3))  # at t = 5 and 5.25
    assert [s.values["phi"][s.points[:, 0] == 0].min() > 0 for s in shots] == [True, False]


@pytest.mark.long
def test_the_composites_fibre_lags_behind_its_matrix(tmp_path):
    small = {"space.degree": 1, "time.end": 12, "time.tolerance": 0.01}
    table = tf.run_case(DEMOS / "composite.toml", tmp_path, small).diagnostics
    matrix, fibre = (np.interp([2, 12], table["time"], table[k]) for k in ("in_matrix", "in_fibre"))
    assert matrix[0] > 4 * fibre[0] and fibre[1] > 1.2 * matrix[1] and {1, 10} <= set(table["time"])


@pytest.mark.long
def test_the_demos_whose_meshes_adapt_keep_their_mass(tmp_path):
    small = {
        "thinner_film": {"domain.size": [0.6, 0.2], "time.end": 0.005},
        "ripening": {"model.epsilon": 0.01, "space.tolerance": 0.05, "time.end": 3},
        "thread_3d": {"model.epsilon": 0.03, "time.tolerance": 0.02},
    }
    for name, settings in small.items():
        table = tf.run_case(DEMOS / f"{name}.toml", tmp_path / name, settings).diagnostics
        assert np.ptp(table["nodes"]) and table["energy"][-1] < 0.9 * table["energy"][0]
        assert np.ptp(table["mass"]) < 1e-13


@pytest.mark.long
def test_a_drop_settles_to_its_contact_angle(script, tmp_path):
    script("drop.py")
    angles = table(tmp_path / "runs/drop/angles.csv")
    np.testing.assert_allclose(angles["measured"], [60, 120], atol=2)


@pytest.mark.parametrize(
    "name", ["subdiffusion.py", pytest.param("allen_cahn.py", marks=pytest.mark.long)]
)
def test_caputo_demos_are_of_order_two(name, script):
    orders = re.findall(r"order (\d\S+)", script(name))
    assert list(map(float, orders)) == pytest.approx([2, 2, 2], abs=0.05)


@pytest.mark.long
def test_a_metastable_mixture_nucleates_only_with_thermal_noise(tmp_path):
    small = {"domain.size": [80, 80], "domain.cells": [64, 64], "model.alpha": 1}
    warm, cold = (
        tf.run_case(DEMOS / "thermal.toml", tmp_path / str(kt), small | {"thermal.energy": kt})
        for kt in (0.03, 0)
    )
    assert warm.diagnostics["new_phase"][-1] > 0.1 and not cold.diagnostics["new_phase"].any()
