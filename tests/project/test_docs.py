"""The manual's examples run, and its reference is complete."""

import inspect
import json
import re
import shlex
import subprocess
import sys
from math import gamma
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import execute
from problems import TABLES

import tfch_fem as tf
from tfch_fem.io.case.reading import load_case

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (ROOT / page).read_text())


def link_to(name):
    source = Path(inspect.getfile(inspect.unwrap(getattr(tf, name))))
    return f"- [`{name}`](../{source.relative_to(ROOT)})"


def test_the_notebook_runs_and_meets_its_exact_solution(tmp_path):
    notebook = nbformat.read(ROOT / "demos" / "memory.ipynb", as_version=4)
    execute(notebook, cwd=str(tmp_path), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
    printed = "".join(output.get("text", "") for output in outputs)
    pairs = np.array(re.findall(r"grown by +(\S+), and should by +(\S+)", printed), dtype=float)
    assert len(pairs) == 3 and pairs[:, 0] == pytest.approx(pairs[:, 1], rel=1e-3)


def test_every_demo_has_a_page_whose_settings_fit_its_case():
    pages = [page.read_text() for page in ROOT.glob("docs/demos/*.md")]
    demos = {f"demos/{path.name}" for path in ROOT.glob("demos/*.[pt]*")} - {"demos/common.py"}
    assert demos - set(re.findall(r"demos/\w+\.\w+", "".join(pages))) == set()
    for page in pages:
        case = [*re.findall(r"\[(demos/\w+\.toml)\]", page), "demos/coarsening.toml"][0]
        for change in re.findall(r"`[^`]*?(--set [^`]*)`", page):
            load_case(ROOT / case, shlex.split(change)[1::2])


def test_the_tutorial_does_what_it_says(tmp_path):
    (case,) = blocks("docs/tutorial.md", "toml")
    (tmp_path / "mixture.toml").write_text(case)
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    (tmp_path / "script.py").write_text("\n".join(blocks("docs/tutorial.md", "python")))
    commands = "\n".join([*blocks("docs/tutorial.md", "sh"), f"{sys.executable} script.py"])
    subprocess.run(["bash", "-ec", commands], cwd=tmp_path, check=True, timeout=500)
    assert tf.load_run(tmp_path / "runs" / "mixture").times[-1] == 0.5
    assert (tmp_path / "plots" / "snapshots.png").exists() and (tmp_path / "curves.pdf").exists()
    fit = json.loads((tmp_path / "runs" / "film-alpha" / "fit.json").read_text())
    low, high = fit["parameters"]["model.alpha"]["interval_95"]
    assert 0.4 < low < 0.6 < high < 0.8
    quoted = re.search(r"α is between (\S+) and (\S+)\.", (ROOT / "docs/tutorial.md").read_text())
    assert [low, high] == pytest.approx(list(map(float, quoted.groups())), abs=0.007)


@pytest.mark.long
def test_the_example_of_a_gradient_is_right(tmp_path):
    (example,) = blocks("docs/gradients.md", "python")
    check = "assert taylor_test(J, [alpha, k], [alpha, k]) > 1.95"
    subprocess.run([sys.executable, "-c", example + check], cwd=tmp_path, check=True)


@pytest.mark.long
def test_the_examples_of_several_fields_run_until_they_stop(tmp_path):
    (tmp_path / "case.toml").write_text(blocks("docs/fields.md", "toml")[0])
    table = tf.run_case(tmp_path / "case.toml", tmp_path / "run").diagnostics
    assert table["max_c"][-1] == pytest.approx(0.5, abs=1e-3) and table["time"][-1] < 20
    (example,) = blocks("docs/fields.md", "python")
    check = "assert solver.t < 5 and 0.5 < solver.extremes('eta')[1] < 0.51"
    subprocess.run([sys.executable, "-c", example + check], cwd=tmp_path, check=True)


@pytest.mark.long
def test_the_example_of_a_mesh_that_adapts_keeps_its_mass(tmp_path):
    (example,) = blocks("docs/adapting.md", "python")
    printed = subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path, text=True)
    _, nodes, masses = np.loadtxt(printed.splitlines()).T
    assert np.ptp(nodes) and np.ptp(masses) < 1e-13


@pytest.mark.long
def test_the_examples_of_columns_run_until_they_stop(tmp_path):
    (tmp_path / "case.toml").write_text(blocks("docs/columns.md", "toml")[0])
    table = tf.run_case(tmp_path / "case.toml", tmp_path / "run").diagnostics
    assert table["radius"][-1] == pytest.approx(0.3, abs=1e-3)
    assert table["solid"][-1] == pytest.approx(np.pi * 0.3**2 / 4, rel=0.1)
    (example,) = blocks("docs/columns.md", "python")
    check = "assert solver.t < 1e3 and abs(run.diagnostics['front'][-1] - 0.45) < 0.01"
    subprocess.run([sys.executable, "-c", example + check], cwd=tmp_path, check=True)


@pytest.mark.long
def test_the_example_of_materials_has_its_exact_mass():
    (example,) = blocks("docs/materials.md", "python")
    printed = subprocess.check_output([sys.executable, "-c", example], cwd=ROOT, text=True)
    masses = np.loadtxt(printed.splitlines())[:, 1]
    supplied = 0.1 * (2**1.8 - 1) / gamma(2.8) - 0.2 / gamma(1.8)
    assert masses[-1] - masses[0] == pytest.approx(2 * supplied, abs=1e-3)


def test_the_readmes_example_lowers_the_energy(tmp_path):
    (example,) = blocks("README.md", "python")
    printed = subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path, text=True)
    energies = [float(line.split()[-1]) for line in printed.splitlines()]
    assert energies[-1] < 0.8 * energies[0]


def test_every_public_name_and_case_key_is_documented():
    api, keys = ((ROOT / "docs" / name).read_text() for name in ("api.md", "case-file.md"))
    assert [name for name in tf.__all__ if link_to(name) not in api] == []
    fields = {key for table in TABLES for key in table.model_fields}
    assert [key for key in fields if not re.search(rf"[`\[.]{key}[`\] ]", keys)] == []


@pytest.mark.parametrize("name", sorted(set(tf.__all__) - {"Run"}))
def test_every_public_name_explains_its_arguments(name):
    item = getattr(tf, name)
    is_error = isinstance(item, type) and issubclass(item, Exception)
    arguments = (
        []
        if is_error
        else inspect.signature(item.__init__ if name == "Caputo" else item).parameters
    )
    explained = " ".join(re.findall(r"(?m)^ +([\w, ]+):", inspect.getdoc(item)))
    assert item.__doc__ and set(arguments) - {"self"} <= set(re.findall(r"\w+", explained))
