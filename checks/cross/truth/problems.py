"""A problem with a known answer, and the judgement of a run of it."""

import json
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import exp, log
from pathlib import Path
from random import Random
from typing import Any

import tomli_w

from checks.cross.cases import Tables
from checks.cross.workers import Outcome, Worker

# The relative errors that a default run may have.
IN_TIME = 0.05
IN_MASS = 0.01
IN_CONCENTRATION = 0.05
IN_ENERGY = 0.05


class Miss(Exception):
    """A run has not given the known answer, or not at a reasonable cost."""


class NoReference(Exception):
    """The reference has not converged, so the problem cannot be judged."""


@dataclass(frozen=True)
class Reading:
    """A number that a user reads off a run, with its right value and the relative error allowed."""

    name: str
    read: Callable[[Outcome], float]
    right: float
    allowed: float


@dataclass(frozen=True)
class Problem:
    """The input of a run, and what must come of it."""

    kind: str
    tables: Tables
    """A case, or if `is_form`, the numbers that stepper.py takes."""
    readings: Sequence[Reading]
    is_form: bool = False
    may_refuse: bool = False
    most_steps: int = 3000
    """A run that takes more has crawled. Most take a few hundred."""
    most_seconds: float = 30.0
    """The same in CPU seconds, which include the generation of kernels but not their compiling."""

    def write(self, folder: Path) -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / ("form.json" if self.is_form else "case.toml")
        path.write_text((json.dumps if self.is_form else tomli_w.dumps)(self.tables))
        return path


def judge(problem: Problem, worker: Worker, folder: Path) -> str:
    """Run a problem and return its figures. A miss raises `Miss`, and leaves the run in `folder`.

    The run's warnings are never read, since none excuses a miss.
    """
    shutil.rmtree(folder, ignore_errors=True)
    action = "form" if problem.is_form else "run"
    outcome = worker(problem.write(folder), action=action, seconds=problem.most_seconds)
    if problem.may_refuse and outcome.status in ("refused", "stopped"):
        shutil.rmtree(folder)
        return "refused, as it may be"
    if outcome.status != "done":
        raise Miss(f"it {outcome.status}: {outcome.message}")
    steps = int(outcome.figures["steps"] if problem.is_form else last("step")(outcome))
    errors = []
    for reading in problem.readings:
        found = reading.read(outcome)
        errors.append(error := abs(found / reading.right - 1))
        if not error <= reading.allowed:
            raise Miss(
                f"{reading.name} is {found:.5g}, where {reading.right:.5g} is right: "
                f"off by {error:.1%}, of {reading.allowed:.0%} allowed, after {steps} steps"
            )
    if steps > problem.most_steps:
        raise Miss(f"it crawled: {steps} steps, of {problem.most_steps} allowed")
    shutil.rmtree(folder)
    return f"within {max(errors):.2%} in {steps} steps and {outcome.seconds:.1f} CPU s"


def last(column: str) -> Callable[[Outcome], float]:
    """Return the reader of a column's last value."""
    return lambda outcome: float(outcome.run.diagnostics[column][-1])


def gain(column: str) -> Callable[[Outcome], float]:
    """Return the reader of a column's change over the run."""
    return lambda outcome: last(column)(outcome) - float(outcome.run.diagnostics[column][0])


class Dice(Random):
    """The random choices of one problem. It starts by drawing the units and the scheme."""

    def __init__(self, seed: str) -> None:
        super().__init__(seed)
        is_plain = self.random() < 0.3
        self.length, self.time, self.energy, self.amount = (
            1.0 if is_plain else self.scale(1e-9, 1e6) for _ in range(4)
        )
        self.scheme = self.choice(["l1plus", "bdf"])

    def scale(self, low: float, high: float) -> float:
        """Draw a number of three digits whose logarithm is uniform."""
        return float(f"{exp(self.uniform(log(low), log(high))):.3g}")

    def order(self) -> float:
        return self.choice([1.0, 1.0, 1.0, 0.9, 0.7, 0.5])

    def weighted(self, weights: dict[Any, float]) -> Any:
        return self.choices(list(weights), list(weights.values()))[0]
