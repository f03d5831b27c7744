"""The examples of a release's manual that its own tests leave out. It runs as one of them."""

import re
import shutil
import subprocess
from pathlib import Path

import firedrake as fd
import pytest

import tfch_fem as tf

ROOT = Path(__file__).parents[1]


def commands(page: str) -> list[str]:
    """The indented ones that need no file of the reader's, but what `tfch init` writes."""
    text = (ROOT / "docs" / page).read_text().replace("\\\n", "")
    return re.findall(r"(?m)^    ((?:mpiexec -n \d+ )?tfch \w+ (?:demos/|case\.toml).*)", text)


@pytest.mark.parametrize("command", commands("running.md") + commands("validation.md"))
def test_a_command_runs(command: str, tmp_path: Path) -> None:
    shutil.copytree(ROOT / "demos", tmp_path / "demos")
    short = "tfch init && sed -i 's/^end = .*/end = 1e-6/; s/^times = .*//' case.toml"
    subprocess.run(["bash", "-ec", f"{short}\n{command}"], cwd=tmp_path, check=True, timeout=900)
    assert list(tmp_path.glob("runs/*/*.png"))


def test_a_boundary_is_found_by_its_name(monkeypatch: pytest.MonkeyPatch) -> None:
    (example,) = re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / "docs/meshes.md").read_text())
    monkeypatch.chdir(ROOT)
    exec(example, names := {"tf": tf, "ds": fd.ds})
    holes, whole = (
        fd.assemble(1 * measure(domain=names["mesh"]))
        for measure in (names["around_the_holes"], fd.ds)
    )
    assert 0 < holes < whole
