"""Timed runs of `tfch run`, and tables of results."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import tfch_fem as tf

os.environ["TFCH_THREADS"] = "1"  # times are of one core, unless a benchmark says otherwise

HERE = Path(__file__).parent
DEMOS = HERE.parent / "demos"
TEXTBOOK = HERE / "textbook.toml"
CUBE = (
    "domain.size=[1, 1, 1]",
    "model.epsilon=0.04",
    "initial.expression=0.1*(cos(31*x)*cos(23*y) + sin(17*x + 41*z))",
)


@dataclass(frozen=True)
class Timing:
    table: dict[str, np.ndarray]
    start_up: float
    """From the launch to the end of the first step."""
    total: float
    peak_bytes: float
    fields: list[np.ndarray]
    """φ at each snapshot after the first, if it was asked for."""
    output: str

    @property
    def stepping(self) -> float:
        """Seconds from step 0 to the end, with the diagnostics and the snapshots."""
        return float(self.table["wall_seconds"][-1])

    def error(self, reference: "Timing") -> float:
        """The root mean square, at the worst snapshot."""
        return float(
            np.sqrt(np.mean(np.subtract(self.fields, reference.fields) ** 2, axis=1)).max()
        )

    @property
    def per_step(self) -> float:
        """As in textbook.py, the first two steps do not count."""
        return float(np.diff(self.table["wall_seconds"])[2:].mean())


def timed_run(
    *settings: str,
    case: Path = TEXTBOOK,
    ranks: int = 1,
    code: Path = HERE.parent,
    fields: bool = False,
) -> Timing:
    """`code` is the checkout that runs."""
    with TemporaryDirectory() as folder:
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        command = [
            *launcher,
            sys.executable,
            "-P",
            "-m",
            "tfch_fem",
            "run",
            str(case),
            "-o",
            folder,
        ]
        command += [f"--set={setting}" for setting in settings]
        began, start_up, lines = time.perf_counter(), np.nan, []
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=os.environ | {"PYTHONPATH": str(code)}
        ) as process:
            for line in process.stdout or ():
                lines.append(line)
                if " step 1 " in line:
                    start_up = time.perf_counter() - began
            _, status, usage = os.wait4(process.pid, 0)
        total = time.perf_counter() - began
        if status:
            sys.exit(f"failed: {' '.join(command)}")
        run = tf.load_run(folder)
        kept = [run.snapshot(i).values["phi"] for i in range(1, len(run.times))] if fields else []
        return Timing(
            run.diagnostics, start_up, total, 1024 * usage.ru_maxrss, kept, "".join(lines)
        )


def seconds_to_an_error(
    attempt: Callable[[float], tuple[float, float]], wanted: float, tolerance: float
) -> float:
    """`attempt` gives a tolerance's error and seconds. The two about `wanted` are interpolated."""
    runs = [attempt(tolerance)]
    factor = 1 / 4 if runs[0][0] > wanted else 4
    while (runs[-1][0] > wanted) == (runs[0][0] > wanted) and tolerance < 0.2:
        runs.append(attempt(tolerance := factor * tolerance))
    errors, times = np.log(sorted(runs[-2:])).T
    return float(np.exp(np.interp(np.log(wanted), errors, times)))


def steps(count: int) -> str:
    return f"time.end={count * 1e-4}"


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
