"""What the demos' scripts share: their options, and where their cases and pictures are."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import tfch_fem as tf
from tfch_fem.parallel import launcher_rank_and_size

DEMOS = Path(__file__).parent
IS_FIRST_RANK = launcher_rank_and_size()[0] == 0


def parser(description: str | None, has_case: bool = True) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("-o", "--output", type=Path, default=Path("runs"), help="results go here")
    if has_case:
        options.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    return options


def parse(options: argparse.ArgumentParser) -> argparse.Namespace:
    arguments = options.parse_args()
    del sys.argv[1:]  # PETSc would take them for its own
    return arguments


def overlay(runs: Sequence[tf.Run], folder: Path) -> None:
    if IS_FIRST_RANK:
        tf.plot_snapshots(*runs).savefig(folder / "snapshots.png", dpi=200)
        tf.plot_curves(*runs).savefig(folder / "curves.png", dpi=200)


def draw_convergence(errors: dict[int, float], path: Path) -> None:
    """The error for each number of steps, beside a line of order 2."""
    steps, values = np.array(list(errors.items())).T
    axes = Figure((4.5, 3.2), layout="constrained").subplots()
    axes.loglog(steps, values, "o-", label="error in L²")
    axes.loglog(steps, values[0] / 2 * (steps[0] / steps) ** 2, "k:", label="order 2")
    axes.set_xticks(steps, list(errors))
    axes.set_xticks([], minor=True)
    axes.set_xlabel("steps")
    axes.legend(frameon=False)
    if IS_FIRST_RANK:
        path.parent.mkdir(exist_ok=True)
        axes.figure.savefig(path, dpi=120)


def publish(lines: Sequence[str], path: Path) -> None:
    if IS_FIRST_RANK:
        path.write_text("\n".join(lines) + "\n")
        print(*lines, sep="\n")
