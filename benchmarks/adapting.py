"""A mesh that adapts against a uniform one, as whole commands: python adapting.py [2] [3]."""

import re
import sys
from math import log, pi, sqrt

import numpy as np
from harness import HERE, Timing, heading, row, timed_run

ADAPT = "space.adapt=true"
SPACING = 0.7  # of ε, on a uniform mesh, for an error of 1%
COLUMNS = "mesh", "most nodes", "steps", "seconds", "remeshing", "GB", "energy", "vanishing"


def run(epsilon: float, *settings: str) -> Timing:
    model = f"model.epsilon={epsilon}", f"model.mobility={0.0002 / epsilon}"
    return timed_run(*model, *settings, case=HERE / "two_drops.toml")


def cells(epsilon: float) -> int:
    return round(1 / (SPACING * epsilon))


def vanishing(timing: Timing) -> float:
    """The time at which the energy falls fastest against log t."""
    times, energies = timing.table["time"][1:], timing.table["energy"][1:]
    rates = -np.diff(energies) / np.diff(np.log(times))
    return float(times[1 + rates.argmax()])


def show(name: str, timing: Timing, reference: Timing | None, nodes: float = 0) -> None:
    errors = ["", ""]
    if reference:
        tables = timing.table, reference.table
        own, right = (np.interp([2, 20, 200], each["time"], each["energy"]) for each in tables)
        late = vanishing(timing) / vanishing(reference) - 1
        errors = [f"{np.abs(own / right - 1).max():.2%}", f"{late:+.1%}"]
    seconds = re.search(r"took (\S+) s", timing.output)
    row(
        name,
        f"{nodes or timing.table['nodes'].max():,.0f}",
        len(timing.table["time"]) - 1,
        f"{timing.total:.1f}",
        f"{float(seconds[1]) / timing.total:.0%}" if seconds else "",
        f"{timing.peak_bytes / 1e9:.2f}",
        *errors,
    )


def in_the_plane() -> None:
    run(0.03, ADAPT)  # compiles the kernels
    heading("In the plane. Errors are against degree 2 at a tolerance of 0.003", *COLUMNS)
    reference = run(0.003, ADAPT, "space.degree=2", "space.tolerance=0.003")
    # A short run scatters more than a long one, so it is timed on either side.
    repeats = [run(0.003, ADAPT) for _ in range(2)]
    uniform = run(0.003, f"domain.cells={cells(0.003)}")
    repeats += [run(0.003, ADAPT) for _ in range(3)]
    quickest, _, adapting, _, slowest = sorted(repeats, key=lambda timing: timing.total)
    show("ε = 0.003, uniform", uniform, reference, (cells(0.003) + 1) ** 2)
    show("ε = 0.003", adapting, reference)
    show("ε = 0.01", thick := run(0.01, ADAPT), None)
    show("ε = 0.001", thin := run(0.001, ADAPT), None)
    print(f"\nIt is {uniform.total / adapting.total:.1f} times as quick as the uniform mesh.")
    print(f"That is the median of five runs, of {quickest.total:.1f} to {slowest.total:.1f} s.")
    print(f"Its time grows like ε^{-log(thin.total / thick.total) / log(10):.2f}.")


def on_one_axis(along: str, across: str) -> list[str]:
    shapes = {"u": f"({along} - 0.36)/0.28", "v": f"{across}/0.14"}
    shapes["drop"] = f"hypot({along} - 0.83, {across}) - 0.09"
    return [f'parameters.{name}="{formula}"' for name, formula in shapes.items()]


def in_a_cube() -> None:
    cube = "domain.size=[1, 1, 1]", *on_one_axis("x", "hypot(y - 0.5, z - 0.5)")
    cylinder = (
        f"domain.size=[{1 / sqrt(pi)}, 1]",
        "domain.axisymmetric=true",
        *on_one_axis("y", "x"),
    )
    heading("In a cube, at ε = 0.01. Errors are against a cylinder of the same volume", *COLUMNS)
    reference = run(0.01, *cylinder, "domain.cells=[56, 100]", "space.degree=2")
    across = round(cells(0.01) / sqrt(pi))
    linear = run(0.01, *cylinder, f"domain.cells=[{across}, {cells(0.01)}]")
    show("the cylinder, with uniform cells", linear, reference, (across + 1) * (cells(0.01) + 1))
    adapting = run(0.01, *cube, ADAPT, "space.degree=2", "space.tolerance=0.05")
    show("degree 2, tolerance 0.05", adapting, reference)
    small, nodes = run(0.03, *cube, f"domain.cells={cells(0.03)}"), (cells(0.03) + 1) ** 3
    show("uniform, at ε = 0.03", small, None, nodes)
    more = (cells(0.01) + 1) ** 3 / nodes
    longer = len(reference.table["time"]) / len(small.table["time"])
    seconds = more * (small.total - small.stepping + longer * small.stepping)
    print(f"\nIn proportion to its nodes and steps, the uniform mesh would take {seconds:,.0f} s,")
    print(f"and {more * (small.peak_bytes - reference.peak_bytes) / 1e9:.0f} GB.")


if __name__ == "__main__":
    for dimension in sys.argv[1:] or "23":
        {"2": in_the_plane, "3": in_a_cube}[dimension]()
