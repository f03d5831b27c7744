"""The CPU time that ten columns of one's own add to a run, by both methods.

Whole runs vary by more than the columns cost, so the time spent on the diagnostics is summed with
and without them. It is set against the run without them, in a process that has its imports.
"""

import logging
from collections.abc import Callable
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import tfch_fem as tf
from tfch_fem.io.results import diagnostics
from tfch_fem.time.solvers.interface import Solver

COLUMNS = {
    "solid": {"integral": "(1 + phi)/2"},
    "square": {"mean": "phi^2"},
    "moment": {"integral": "x*phi"},
    "gradients": {"integral": "ddx(phi)^2 + ddy(phi)^2"},
    "wall": {"mean": "phi", "over": "left"},
    "greatest": {"max": "abs(phi)"},
    "least": {"min": "x*phi"},
    "probe": {"value": "phi", "at": [0.3, 0.4]},
    "front": {"root": "phi", "along": [[0, 0.1], [1, 0.8]]},
}
SETS = {
    "ten": COLUMNS | {"other": {"value": "phi", "at": [0.7, 0.1]}},
    "ten, one of them μ": COLUMNS | {"other": {"value": "mu", "at": [0.7, 0.1]}},
}
CASES = [("spectral", 32), ("spectral", 256), ("fem", 32), ("fem", 192)]
spent = [0.0]


def timed(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        start, result = process_time(), function(*arguments)
        spent[0] += process_time() - start
        return result

    return call


def seconds(method: str, cells: int, columns: dict, end: float = 100) -> tuple[float, float]:
    """Return the CPU time of a run that coarsens from noise, and of its diagnostics."""
    epsilon = 1.5 / cells
    case = {
        "model": {"alpha": 0.7, "epsilon": epsilon},
        "domain": {"size": [1, 1], "cells": [cells, cells]},
        "space": {"method": method, "degree": 1},
        "initial": {"noise": 0.05},
        "time": {"end": end * (4 * epsilon**2) ** (1 / 0.7)},
        "output": {"columns": columns},
    }
    with TemporaryDirectory() as folder:
        spent[0], start = 0.0, process_time()
        tf.run_case(case, folder, progress=False)
        return process_time() - start, spent[0]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name in ("measure", "append_row"):
        setattr(diagnostics, name, timed(getattr(diagnostics, name)))
    Solver.set_columns = timed(Solver.set_columns)  # type: ignore[method-assign]
    for method, cells in CASES:
        seconds(method, 32, SETS["ten, one of them μ"], end=1)  # imports and compiles
        whole, usual = seconds(method, cells, {})
        shares = (
            f"{name}: {(seconds(method, cells, each)[1] - usual) / whole:.1%}"
            for name, each in SETS.items()
        )
        print(f"{method}, {cells}²: {whole:.1f} s", *shares, sep="; ", flush=True)
