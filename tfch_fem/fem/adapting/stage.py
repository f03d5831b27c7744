"""Takes a step again on a new mesh if it has outgrown the old one, and coarsens now and then."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from math import ceil, inf
from time import perf_counter

import numpy as np

from tfch_fem.errors import RunError
from tfch_fem.fem.adapting.carrying import Carrier
from tfch_fem.fem.adapting.meshes import Plan
from tfch_fem.fem.adapting.remesher import Design, Remesher
from tfch_fem.mesh.adapt.fineness import Fineness
from tfch_fem.mesh.adapt.inspection import FAULTS, FieldSample, Report
from tfch_fem.mesh.adapt.needs import Needs
from tfch_fem.mesh.adapt.probes import Sampler
from tfch_fem.mesh.adapt.sampled import Sampling
from tfch_fem.parallel import kept_on_root
from tfch_fem.time.integration.attempts import Attempt, ErrorControl, PendingStep
from tfch_fem.time.integration.integrator import Integrator, Remeshing
from tfch_fem.time.integration.parts import Monitor

# One step gets at most so many new meshes. A boundary layer at the start was seen to need four.
_RETRIES = 8
# A fault that a new mesh might not mend counts only once it is so many times its least value on
# this mesh. Otherwise every step would ask for a new one.
_WORSE = 1.25
_SPANS = "mean_span", "greatest_span"
# A coarser mesh is first considered after so many steps, and each wait is twice the last. So the
# designs cost a vanishing part of the run.
_FIRST_WAIT = 64
# Rough initial fields get so many steps, and this fraction of the run, to smooth by themselves.
_GRACE, _EARLY = 4, 0.01
# A coarser mesh is also considered once the busy volume has fallen to this fraction. One is taken
# only if it saves 40% of the nodes, so an earlier design would be wasted.
_CALMER = 0.7
# The data are sampled at least so many times in a run, as they are by error control.
_DATA_SAMPLES = 128
# A new mesh resolves the data as they will be so many steps ahead, so that it lasts.
_AHEAD = 0, 1, 2, 4, 8
# An interface that is thinner than the first fraction of its natural width gets finer cells. They
# follow it down to the second, which bounds the cost of a field that has a jump.
_SQUEEZED, _MOST_SQUEEZED = 0.85, 1 / 3


@dataclass
class _MeshRecord:
    """What is remembered of the present mesh, which is saved with the run."""

    remeshings: int = 0
    since: int = 0
    """The step at which the mesh was made."""
    last_check: int = 0
    """The step at which a coarser mesh was last considered."""
    busy_volume: float = 0.0
    least: dict[str, float] = field(default_factory=dict)
    """The least size that each tolerated fault has had."""
    steep_checks: int = 0
    """The checks that are left of fields which were given too steep: to refine, and to warn."""


class AdaptiveMesh(Remeshing, Monitor):
    """A stage that inspects the mesh at the end of each step, and replaces it if need be.

    As a monitor, it warns of a field that stays too steep.
    """

    key, state = "adapting", _MeshRecord()

    def __init__(self, remesher: Remesher) -> None:
        super().__init__(remesher.problem)
        self.remesher, self._retries = remesher, 0
        self.seconds = remesher.nodes.plan.seconds
        """The time that this process has spent on meshes."""
        self.script: list[tuple[float, Plan]] | None = None
        """Meshes that are to be taken at given times, in place of any coarser ones."""
        self.log: list[tuple[float, Plan]] | None = None
        self.is_fitted_to_the_edit = False
        """Whether the mesh has been made for the formula that is about to be set."""

    def prepare(self, integrator: Integrator, control: ErrorControl | None) -> None:
        self.remesher.retired.require_unchanged(integrator.comm)

    def remesh(self, integrator: Integrator, step: PendingStep) -> None:
        remesher, elements = self.remesher, self.remesher.elements
        if self.script and self.script[0][0] < step.t + step.dt * (1 - 1e-9):
            self.go_to(integrator, self.script.pop(0)[1], step)
            return
        u = elements.plus(step.trial)
        later = remesher.sample(step.end_time, u, step.trial)
        report, least = remesher.inspection.report(later, elements.scales), self.state.least
        times = _data_times(step)
        roughness, worst_time = remesher.inspection.roughest_data(elements.scales, times)
        faults = report.faults | {"data": roughness}
        broken = [key for key, size in faults.items() if size > max(1, _WORSE * least.get(key, 0))]
        if not broken and self._stays_rough(step, report):
            broken = ["mean_span"]
        if hidden := remesher.hidden_coefficient([step.stage_time, step.end_time]):
            broken.append("data")
        if broken and self._retries == _RETRIES:
            self._give_up(step.t, broken, hidden)
            least |= {name: faults[name] for name in broken}
        elif broken or self._is_due(step.steps, report):
            with self.timed():
                design = self._design(step, later, report, worst_time, broken)
                if broken or design.is_far_smaller:
                    self._retries += 1
                    self.go_to(integrator, remesher.designer.plan(design, step.t), step)
                    return
            self.state.last_check, self.state.busy_volume = step.steps, report.busy_volume
        elements.disturbance, elements.crowding = report.disturbance, report.crowding
        self.state.least = {name: min(size, faults[name]) for name, size in least.items()}
        self.state.busy_volume, self._retries = max(self.state.busy_volume, report.busy_volume), 0

    def check_field(self, t: float, is_snapshot: bool) -> None:
        if is_snapshot and self.state.least.get("mean_span", 0) > _WORSE:
            self._warn_of_steep_fields(t)

    def go_to(self, integrator: Integrator, plan: Plan, attempt: Attempt | None) -> Carrier:
        """Move the run to the plan's mesh, and start a new record for it."""
        carrier, before = self.remesher.go_to(integrator, plan, attempt), self.state
        self.state = state = _MeshRecord(before.remeshings + 1, integrator.steps, integrator.steps)
        self.tolerate_the_fields(integrator.t)
        state.steep_checks = before.steep_checks
        # Or each new mesh would tolerate more than the last.
        state.least = {k: min(v, max(before.least.get(k, 0), 1)) for k, v in state.least.items()}
        if self.log is not None:
            self.log.append((integrator.t, plan))
        return carrier

    def refit(self, integrator: Integrator, fineness: Fineness, attempt: Attempt | None) -> None:
        """Go to a mesh of another fineness. `attempt` is the step to come, if that is known."""
        remesher, t = self.remesher, integrator.t
        if self.log is not None:
            self.log[:] = [each for each in self.log if each[0] < t]
        sampled = remesher.sample(t)
        design = remesher.design(sampled, sampled, [t], fineness)
        self.go_to(integrator, remesher.designer.plan(design, t), attempt)

    def make_room(self, integrator: Integrator, sample: Sampler) -> None:
        self.fit_to(integrator, [sample])
        self.is_fitted_to_the_edit = True

    def fit_to(self, integrator: Integrator, samples: Sequence[Sampler]) -> None:
        """Go to a mesh that suits the present fields, and also those that the `samples` give."""
        remesher, t = self.remesher, integrator.t
        scales, fineness = remesher.elements.scales, remesher.fineness

        def needs() -> Needs:
            fitted = remesher.nodes.plan.fitted
            assert fitted
            surveys = (Sampling(remesher.equation, sample, fitted) for sample in samples)
            return Needs.joined([each.needs(scales, t, fineness) for each in surveys])

        with self.timed():
            sampled, more = remesher.sample(t), kept_on_root(integrator.comm, needs)
            design = remesher.design(sampled, sampled, [t], fineness, more)
            self.go_to(integrator, remesher.designer.plan(design, t, may_keep=True), None)

    def fit_the_auxiliary_fields(self, integrator: Integrator) -> None:
        """Refine a first mesh for the auxiliary fields, which were not known when it was made."""
        remesher = self.remesher
        for _ in range(_RETRIES if remesher.elements.auxiliary_fields else 0):
            sampled = remesher.sample(integrator.t)
            if (
                remesher.inspection.report(sampled, remesher.elements.scales).faults.get(
                    "auxiliary", 0
                )
                <= 1
            ):
                return
            self.refit(integrator, remesher.fineness, None)
            self.state.remeshings = 0

    def tolerate_the_fields(self, time: float) -> None:
        """Tolerate the fields' present steepness, as they may start steeper than an interface."""
        remesher, elements = self.remesher, self.remesher.elements
        report = remesher.inspection.report(remesher.sample(time), elements.scales)
        elements.disturbance, elements.crowding = report.disturbance, report.crowding
        self.state.least |= {name: report.faults[name] for name in _SPANS}
        self.state.steep_checks = 2 * (report.faults["mean_span"] > 1)

    def after_edit(self, t: float) -> None:
        if not self.is_fitted_to_the_edit:
            advice = "Give set_field a formula, which the mesh is fitted to"
            self.warn_of_thick_cells(t, self.remesher.fineness.width, "the changed field's", advice)
        self.is_fitted_to_the_edit = False
        self.tolerate_the_fields(t)

    def warn_of_thick_cells(self, t: float, width: float, whose: str, advice: str) -> None:
        remesher = self.remesher
        thickest = remesher.inspection.thickest_cell(remesher.sample(t).u, remesher.elements.scales)
        if thickest > width:
            self.notices.notify_once(
                "coarse-given-field",
                f"{whose} interfaces cross cells whose nodes are {thickest:.2g} apart, but are "
                f"{width:.2g} wide. The mesh is refined, but cannot mend their shape. {advice}",
            )

    @contextmanager
    def timed(self) -> Iterator[None]:
        began = perf_counter()
        yield
        self.seconds += perf_counter() - began

    def _stays_rough(self, step: PendingStep, report: Report) -> bool:
        """Return True once, if the fields are still too steep for the cells well into the run."""
        state, fault = self.state, report.faults["mean_span"]
        is_late = step.run_end == inf or step.t > _EARLY * step.run_end
        if not (state.steep_checks and is_late and step.steps >= state.since + _GRACE):
            return False
        is_first, state.steep_checks = state.steep_checks == 2, 0
        if is_first and fault > 1 and self.script is None:
            state.steep_checks = 1
            return True
        # A fixed grid's steps may still be tiny, so its fields are judged at its snapshots.
        if not is_first and fault > _WORSE and step.run_end < inf:
            self._warn_of_steep_fields(step.t)
        return False

    def _is_due(self, steps: int, report: Report) -> bool:
        """Return whether it is time to consider a coarser mesh."""
        state = self.state
        if self._retries or self.script is not None:
            return False
        first = _FIRST_WAIT // 8 if self.remesher.nodes.is_fine_everywhere else _FIRST_WAIT
        wait = max(state.last_check - state.since, first)
        return steps >= state.last_check + wait or report.busy_volume < _CALMER * state.busy_volume

    def _design(
        self,
        step: PendingStep,
        later: FieldSample,
        report: Report,
        worst_time: float,
        broken: list[str],
    ) -> Design:
        remesher, elements = self.remesher, self.remesher.elements
        now = remesher.sample(step.t)
        width = remesher.inspection.model_width([now, later], elements.scales)
        if report.width < _SQUEEZED * width:  # as advection may make it
            least = _MOST_SQUEEZED * width if "mean_span" in broken else remesher.fineness.width
            width = min(max(report.width, least), width)
        times = [min(step.stage_time + k * step.dt, step.run_end) for k in _AHEAD]
        fineness = replace(remesher.fineness, width=width)
        return remesher.design(now, later, [*times, worst_time], fineness)

    def _warn_of_steep_fields(self, t: float) -> None:
        self.notices.notify_once(
            "steep-field",
            f"at t = {t:.6g} the fields are still too steep for the finest cells. Check the result "
            "with a lower tolerance for the mesh",
        )

    def _give_up(self, t: float, broken: list[str], hidden: str | None) -> None:
        """Stop the run, unless its faults leave the step right or no mesh could do better.

        Data that vary within the cells do no harm as long as they are integrated well.
        """
        reasons = [f"{hidden} varies within its cells"] if hidden else []
        reasons += [FAULTS[name] for name in broken if name in FAULTS]
        if reasons:
            self._retries = 0
            raise RunError(
                f"at t = {t:.6g} the mesh is still too coarse after {_RETRIES} new "
                f"ones: {reasons[0]}. Use shorter steps, or a fine mesh that does not adapt"
            )
        if set(broken) & set(_SPANS):
            self._warn_of_steep_fields(t)


def _data_times(step: PendingStep) -> list[float]:
    """Return the times in a step at which the data are compared with the mesh.

    Error control cannot see a pulse that falls between the nodes as well as between the steps.
    """
    count = ceil(_DATA_SAMPLES * step.dt / step.run_end)
    return [*np.linspace(step.t, step.end_time, count + 1)[1:-1], step.stage_time]
