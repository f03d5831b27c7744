"""The manual's examples run, and its reference is complete."""

import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from problems import TABLES

import tfch_fem as tf

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (ROOT / page).read_text())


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


def test_the_readmes_example_lowers_the_energy(tmp_path):
    (example,) = blocks("README.md", "python")
    printed = subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path, text=True)
    energies = [float(line.split()[-1]) for line in printed.splitlines()]
    assert energies[-1] < 0.8 * energies[0]


def test_every_public_name_and_case_key_is_documented():
    api, keys = ((ROOT / "docs" / name).read_text() for name in ("api.md", "case-file.md"))
    assert [name for name in tf.__all__ if f"`{name}" not in api or not getattr(tf, name)] == []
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
