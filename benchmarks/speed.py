"""The default solver beside the textbook one; the cost of a new dt; start-up; the spectral step."""

import json
import os
import subprocess
import sys
import timeit
from pathlib import Path
from tempfile import TemporaryDirectory

import gmsh
import numpy as np
from harness import CUBE, DEMOS, HERE, heading, row, steps, timed_run
from scipy import fft


def unstructured_square(path: Path) -> None:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.0044)  # about 60,000 nodes
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


def against_textbook(mesh: Path) -> None:
    heading(
        "Seconds a step", "problem", "steps", "textbook", "tfch run", "ratio", "energies differ by"
    )
    for name, count, options, settings in [
        ("128² P1", 60, [], []),
        ("256² P1", 12, ["--cells=256"], ["domain.cells=256"]),
        ("32³ P1", 5, ["--cells=32", "--dim=3", "--epsilon=0.04"], [*CUBE, "domain.cells=32"]),
        ("Gmsh, 60,000 nodes", 10, [f"--mesh={mesh}"], [f"domain.file={mesh}"]),
        ("128² P2", 10, ["--degree=2"], ["space.degree=2"]),
    ]:
        command = [sys.executable, HERE / "textbook.py", f"--steps={count}", *options]
        theirs = json.loads(subprocess.check_output(command, env=os.environ))
        ours = timed_run(steps(count), *settings)
        slow, gap = theirs["seconds_per_step"], abs(ours.table["energy"][-1] / theirs["energy"] - 1)
        row(
            name,
            count,
            f"{slow:.3f}",
            f"{ours.per_step:.4f}",
            f"{slow / ours.per_step:.1f}×",
            f"{gap:.0e}",
        )


def other_costs(cache: Path) -> None:
    heading("Other costs, at 128²", "measure", "result")
    for name in ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"):
        os.environ[name] = str(cache / name)
    cold = timed_run(steps(1)).start_up
    row("launch to the end of the first step, cold caches", f"{cold:.1f} s")
    points = np.cumsum(np.resize([0.95e-4, 1.05e-4], 60)).tolist()
    varied = "time.stepping=points", f"time.points={points}", f"time.end={points[-1]}"
    pairs = [(timed_run(*varied).per_step, timed_run(steps(60)).per_step) for _ in range(3)]
    ratios = ", ".join(f"{new / same:.2f}×" for new, same in pairs)
    row("a step with a new dt, against one without, three times", ratios)
    compiled = set(cache.rglob("*.so"))
    other = timed_run("model.alpha=0.7", "model.epsilon=0.02", "model.mobility=0.3", "time.dt=2e-3")
    row("launch to the end of the first step, warm cache", f"{other.start_up:.1f} s")
    new = set(cache.rglob("*.so")) - compiled
    row("kernels compiled for another α, ε, M and dt", f"{len(new)} of {len(compiled)}")

    spectral = timed_run("space.method=spectral", case=DEMOS / "coarsening.toml")
    field = np.random.default_rng(0).random((128, 128))
    pair = (
        np.median(timeit.repeat(lambda: fft.irfftn(fft.rfftn(field)), number=200, repeat=9)) / 200
    )
    row(
        "a spectral step of demos/coarsening.toml",
        f"{1e3 * spectral.per_step:.1f} ms = {spectral.per_step / pair:.0f} real FFT pairs",
    )

    large = "space.method=spectral", "domain.cells=1024", steps(20)
    alone, os.environ["TFCH_THREADS"] = timed_run(*large).per_step, ""
    row("all cores against one, spectral 1024²", f"{alone / timed_run(*large).per_step:.2f}×")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        unstructured_square(Path(scratch, "square.msh"))
        against_textbook(Path(scratch, "square.msh"))
        other_costs(Path(scratch, "cache"))
