"""What a case's run is checked against.

A difference that is plainly small passes. A larger one must be explained by a sensitivity that is
then measured, on runs that do not depend on the one in doubt.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from checks.cross.balance import final_mean
from checks.cross.cases import UNITS, Case, Tables
from checks.cross.workers import Outcome, Worker
from tfch_fem.mesh.nearby import PointTree
from tfch_fem.mesh.resolution import expected_error
from tfch_fem.mesh.sampling import sample

_ROUNDING = 1e-11
_SOLVER_ERROR = 1e-4  # what the solves of a fixed grid may leave, after all its steps
_STEP_ERROR = 0.03  # what error control may leave: ten tolerances
_LATENESS = 0.05  # of an event
_MARGIN = 3.0  # over a measured sensitivity
_MOST_STEPS = 10_000  # a run that takes more has crawled; most take under a few hundred
_COARSE_ERROR = 0.02  # in an interface's energy: a finer mesh's error is not scaled up from less
_ADVISE_SHORTER_STEPS = {"long-step", "unresolved-pulse", "energy-rose", "beyond-phases"}
_LIMITS = {"blocked-supply", "bound-between-nodes", "starved-boundary"}  # of the equation itself


class Disagreement(Exception):
    """A route has found a fault."""


class Overshoot(Disagreement):
    """A run has stopped, and said so, where elements above degree 1 pass a bound between nodes."""


@dataclass(frozen=True)
class Crew:
    serial: Worker
    parallel: Worker
    release: Worker | None = None

    def close(self) -> None:
        for worker in filter(None, (self.serial, self.parallel, self.release)):
            worker.close()


class Trial:
    """One case. Each route returns a word for the tally, or raises `Disagreement`."""

    def __init__(self, case: Case, crew: Crew, folder: Path) -> None:
        self._case, self._recipe, self._crew = case, case.recipe, crew
        self._folders = (folder / str(number) for number in count())
        self._is_adaptive = case.recipe.stepping == "adaptive"
        self.outcome = self._attempt(case, draws=case.recipe.more_output)

    def ending(self) -> str:
        status, message = self.outcome.status, self.outcome.message
        if status == "done":
            steps = int(self.outcome.run.diagnostics["step"][-1])
            if steps > _MOST_STEPS:
                raise Disagreement(f"it crawled: {steps} steps, of {_MOST_STEPS} allowed")
            return "finished"
        words = {key for table in self._case.tables().values() for key in table}
        words |= {"initial", "thermal"}
        words |= self._case.tables().get("fields", {}).get("phi", {}).keys()
        reason = message.partition("case.toml: ")[2]
        keys = "|".join(word.replace("_", ".") for word in words)
        if status == "refused" and re.search(rf"\b({keys})\b", reason):
            return "refused by name"
        if self.outcome.code in _LIMITS:
            return "stopped at a limit that it names"
        raise Disagreement(f"it {status}: {message}")

    def mass_balance(self) -> str:
        recipe, means = self._recipe, self.outcome.run.diagnostics["mass"] / self._volume
        if recipe.fields == "coupled":
            _judge(np.ptp(self.outcome.run.diagnostics["mass_eta"]) / self._volume, _ROUNDING)
        is_open = recipe.reaction or recipe.held == "potential" or recipe.manufactured
        if not (is_open or (recipe.source, recipe.flux) != ("no", "no")):
            return _judge(np.ptp(means) / self._case.half_gap, _ROUNDING)
        if (right := final_mean(self._case, means[0], self._volume)) is None:
            return "not known"
        if self._has_warned:
            return "warned"
        change = max(np.ptp(means), 0.1 * self._case.half_gap)
        allowed = _STEP_ERROR if self._is_adaptive else 1 / self._case.steps
        return _judge(abs(means[-1] - right) / change, allowed)

    def other_scheme(self) -> str:
        if self._has_warned:
            return "warned"
        try:
            gap = self._gap(self.outcome, self._reference)
        except Overshoot:  # it is the mesh's, and longer steps may pass over it
            return "without a reference"
        return _judge(gap, _STEP_ERROR, lambda: self._step_allowance)

    def spectral_method(self) -> str:
        """The difference is the meshes' error, so it is small, or falls with the cells' size."""
        if not self._recipe.suits_spectral:
            return "not possible"
        smooth = {"noisy": "smooth", "rough": "smooth", "sharp": "drop", "twins": "drop"}
        start = smooth.get(self._recipe.start, self._recipe.start)
        span = "longer" if self._recipe.span == "ripening" else self._recipe.span
        case = self._case.with_choices(start=start, span=span, method="fem", more_output=False)
        case = case.with_choices(thermal=False)

        def gap(halvings: int) -> float:
            tables = case.tables()
            tables["domain"]["refine"] += halvings
            figures = self._finished(case, tables, action="compare").figures
            return figures["l2_difference"] / self._volume**0.5 / case.half_gap

        if (coarse := gap(0)) <= _STEP_ERROR:
            return "agreed"
        if (fine := gap(1)) > coarse / 2 and self._recipe.dimension < 3:
            coarse, fine = fine, gap(2)
        _judge(fine, max(coarse / 2, _STEP_ERROR))
        return "converged"

    def adapting_mesh(self) -> str:
        """Against a fine uniform mesh. Some seeds run it on two ranks, and some resume it."""
        recipe = self._recipe
        if not recipe.may_adapt:
            return "not possible"
        case = self._case.for_a_mesh_that_adapts()
        job = {"action": "resume", "step": 5} if recipe.seed % 3 == 0 else {}
        worker = self._crew.parallel if recipe.seed % 3 == 1 else None

        def uniform_tables(case: Case, finer: int = 0) -> Tables:
            tables = case.tables()
            tables["domain"]["refine"] = finer + (1 if recipe.shape == "brick" else 2)
            return tables

        def on_a_uniform_mesh(case: Case, finer: int = 0) -> Outcome:
            size = 2 ** (recipe.dimension * max(finer, 0))
            return self._finished(case, uniform_tables(case, finer), size=size)

        adapted = self._attempt(case, case.adapting_tables(), worker, **job)
        uniform = self._attempt(case, uniform_tables(case))
        if adapted.status == uniform.status != "done":
            return f"{adapted.status} on both"
        for outcome in (each for each in (adapted, uniform) if each.status != "done"):
            raise Disagreement(f"{outcome.folder} alone {outcome.status}: {outcome.message}")
        if "mmg-failed" in adapted.notices:
            raise Disagreement(adapted.notices["mmg-failed"])
        if not recipe.is_driven:
            masses = adapted.run.diagnostics["mass"]
            _judge(np.ptp(masses) / _volume(adapted) / case.half_gap, _ROUNDING)

        tolerance = recipe.mesh_tolerance or 0.01

        @cache
        def effect() -> float:
            """What an error of the tolerance's size in the interfaces' energy does."""
            twin = on_a_uniform_mesh(replace(case, stretch=case.stretch * (1 + tolerance)))
            return self._gap(twin, uniform)

        def gap(outcome: Outcome, right: Outcome) -> float:
            return self._gap(outcome, right, field=_at_the_points_of(outcome, right))

        with suppress(Disagreement):
            return _judge(
                gap(adapted, uniform), _STEP_ERROR, lambda: _STEP_ERROR + _MARGIN * effect()
            )
        # Uniform cells seed modes along their diagonals, and a neck may feel the cells more than ε.
        finer = on_a_uniform_mesh(case, finer=1)

        def allowance() -> float:
            """Between the nodes, a faint pattern errs by more than an interface's energy does."""
            coarsening = gap(coarse := on_a_uniform_mesh(case, finer=-1), finer)
            if tolerance > 0.01:
                return _STEP_ERROR + _MARGIN * max(effect(), coarsening)
            share = tolerance / max(_error_in_an_interface(case, coarse), _COARSE_ERROR)
            return max(_STEP_ERROR + _MARGIN * effect(), share * coarsening)

        return _judge(gap(adapted, finer), _STEP_ERROR, allowance)

    def two_ranks(self) -> str:
        if self._recipe.method == "spectral":
            return "not possible"
        return self._same(self._finished(self._case, worker=self._crew.parallel))

    def resuming(self) -> str:
        steps = int(self.outcome.run.diagnostics["step"][-1])
        step = 1 + (steps - 2) * self._recipe.seed // 10
        return self._same(self._finished(self._case, action="resume", step=step))

    def other_units(self) -> str:
        names = list(UNITS)
        case = self._case.with_choices(units=names[names.index(self._recipe.units) - 1])
        return self._same(self._finished(case), case)

    def last_release(self) -> str:
        if self._crew.release is None:
            return "not possible"
        before = self._attempt(self._case, worker=self._crew.release)
        if before.status != "done":
            return "new"
        if self.outcome.code in _LIMITS:
            return "stopped at a limit that it names"
        if self.outcome.status != "done":
            raise Disagreement(f"the release ran it, and now: {self.outcome.message}")
        try:
            return self._same(before)
        except Disagreement:
            old, new = (self._gap(each, self._reference) for each in (before, self.outcome))
            if new <= max(old, _STEP_ERROR):
                return "corrected"
            raise

    @cached_property
    def _has_warned(self) -> bool:
        """Only a fixed grid may leave it to the user to shorten the steps, and not for ringing."""
        return not (self._is_adaptive or _ADVISE_SHORTER_STEPS.isdisjoint(self.outcome.notices))

    @cached_property
    def _volume(self) -> float:
        return _volume(self.outcome)

    @cached_property
    def _reference(self) -> Outcome:
        return self._on_short_steps(self._case)

    def _on_short_steps(self, case: Case) -> Outcome:
        """Its steps are so short that they cannot pass over an instability."""
        scheme = "bdf" if self._recipe.scheme == "l1plus" else "l1plus"
        time = {"end": case.end, "scheme": scheme, "dt_max": case.end / 100}
        time["tolerance"] = {"bdf": 1e-4, "l1plus": 1e-3}[scheme]
        output = {"times": [(1 - _LATENESS) * case.end]}
        case = case.with_choices(thermal=False)
        return self._finished(case, case.tables() | {"time": time, "output": output})

    @cached_property
    def _step_allowance(self) -> float:
        """What a slightly different time or ε does, or a robust scheme's error on the same grid."""
        reference = self._reference
        twin = self._on_short_steps(replace(self._case, stretch=1 + _STEP_ERROR / 10))
        gaps = [self._gap(twin, reference), self._distance(reference.field(1), reference.field())]
        if not self._is_adaptive:
            plain = self._case.with_choices(scheme="bdf", max_order=1, extrapolation="variable")
            plain = plain.with_choices(more_output=False)
            gaps.append(self._gap(self._finished(plain), reference))
        return _STEP_ERROR + _MARGIN * max(gaps)

    def _same(self, other: Outcome, case: Case | None = None) -> str:
        """Adaptive steps follow a solve's last digits, and so agree only as far as they err."""
        gap = self._gap(other, self.outcome, case)
        if self._is_adaptive:
            return _judge(gap, _STEP_ERROR, lambda: self._step_allowance)
        return _judge(gap, _SOLVER_ERROR, lambda: self._solver_allowance)

    @cached_property
    def _solver_allowance(self) -> float:
        twin = self._finished(replace(self._case, stretch=1 + _SOLVER_ERROR / 10))
        return _SOLVER_ERROR + _MARGIN * self._gap(twin, self.outcome)

    def _gap(
        self,
        outcome: Outcome,
        right: Outcome,
        case: Case | None = None,
        field: np.ndarray | None = None,
    ) -> float:
        """In the last field and its energy.

        `case` is the first run's if that has other units, and `field` if it has other points.
        """
        field = outcome.field() if field is None else field
        first, second = (
            each.run.diagnostics["energy"][-1] / (_volume(each) * own.curvature * own.half_gap**2)
            for each, own in ((outcome, case or self._case), (right, self._case))
        )
        return max(self._distance(field, right.field()), abs(first - second))

    def _distance(self, field: np.ndarray, right: np.ndarray) -> float:
        """Relative to the pattern, if there is one."""
        if field.shape != right.shape:
            raise Disagreement(f"one run has {len(field)} points, and the other {len(right)}")
        size = max(np.std(right), self._case.half_gap * (0.1 if self._recipe.is_driven else 1e-3))
        return float(np.sqrt(np.mean((field - right) ** 2)) / size)

    def _attempt(
        self, case: Case, tables: Tables | None = None, worker: Worker | None = None, **job: Any
    ) -> Outcome:
        return (worker or self._crew.serial)(case.write(next(self._folders), tables), **job)

    def _finished(self, case: Case, tables: Tables | None = None, **job: Any) -> Outcome:
        if (outcome := self._attempt(case, tables, **job)).status != "done":
            kind = Overshoot if outcome.code == "bound-between-nodes" else Disagreement
            raise kind(f"the run in {outcome.folder} {outcome.status}: {outcome.message}")
        return outcome


ROUTES = (
    Trial.ending,
    Trial.mass_balance,
    Trial.other_scheme,
    Trial.spectral_method,
    Trial.adapting_mesh,
    Trial.two_ranks,
    Trial.resuming,
    Trial.other_units,
    Trial.last_release,
)
FOR_ANY_ENDING = (Trial.ending, Trial.last_release)


def _volume(outcome: Outcome) -> float:
    diagnostics = outcome.run.diagnostics
    return float(diagnostics["characteristic_length"][0] * diagnostics["interface_area"][0])


def _error_in_an_interface(case: Case, outcome: Outcome) -> float:
    """That of its energy on a uniform mesh, by the measured table."""
    points = outcome.points()
    neighbours = points[PointTree(points).nearest(points, 2)[:, 1]]
    spacing = np.median(np.linalg.norm(points - neighbours, axis=1))
    return expected_error("simplex", case.recipe.degree, spacing / case.interface_width)


def _at_the_points_of(outcome: Outcome, other: Outcome) -> np.ndarray:
    last = outcome.run.snapshot()
    values = next(iter(last.values.values()))
    return sample(last.points, last.cells, last.cell_type, values, other.points())


def _judge(gap: float, plain: float, measured: Callable[[], float] | None = None) -> str:
    if gap <= plain:
        return "agreed"
    if gap <= (allowed := measured() if measured else plain):
        return "agreed within its sensitivity"
    raise Disagreement(f"they differ by {gap:.3g}, where {allowed:.3g} is allowed")
