"""Warns of fields that the exact solution would hardly have: by their energy, or by their range."""

from dataclasses import dataclass
from math import inf

from tfch_fem.model.scales import PHASE_MARGIN
from tfch_fem.notices import notify
from tfch_fem.parallel import extremes
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.attempts import PendingStep
from tfch_fem.time.integration.parts import Monitor
from tfch_fem.time.schemes.scheme import Scheme


@dataclass
class _EnergyBound:
    bound: float = inf
    """The initial energy with some slack, or infinity once the energy law no longer holds."""
    energy: float = 0.0
    """The energy after the last step. If the next starts from another, the mesh is new."""


class EnergyMonitor(Monitor[FieldProblem]):
    """A monitor that warns of an energy above the initial one, which needs a driving term."""

    key, state = "energy_bound", _EnergyBound()

    def __init__(self, problem: FieldProblem) -> None:
        super().__init__(problem)
        self.after_edit(0.0)

    def after_edit(self, t: float) -> None:
        problem, self._changes = self.problem, self.problem.discretisation.energy_changes
        slack = 1e-9 * abs(problem.energy) + 1e-12 * problem.energy_scale
        is_pulled_back = t and problem.kernels.has_memory  # perhaps to a higher energy
        self.state = _EnergyBound(inf if is_pulled_back else problem.energy + slack, problem.energy)

    def check(self, step: PendingStep) -> None:
        self.state.bound += abs(self.problem.energy - self.state.energy)
        self._advice = (step.scheme if self.problem.system.split else Scheme).energy_advice

    def check_field(self, t: float, is_snapshot: bool) -> None:
        state = self.state
        state.energy = self.problem.energy
        if self.problem.discretisation.energy_changes != self._changes:
            state.bound = inf
        if state.energy > state.bound:
            state.bound = inf
            notify(
                self.problem.comm,
                "energy-rose",
                f"at t = {t:.6g} the energy is above its initial value, as the exact "
                f"solution's never is. {self._advice}",
            )


class PhaseMonitor(Monitor[FieldProblem]):
    """A monitor that warns of wrongly given phases, and of a field that goes far beyond them."""

    def __init__(self, problem: FieldProblem) -> None:
        super().__init__(problem)
        discretisation, self._limits = problem.discretisation, {}
        for index, values in enumerate(discretisation.values()):
            # A field may stay as far out as it starts, or as its seeds are.
            if (scale := discretisation.scales[index]).has_phases and not problem.noise:
                (low, high), margin = extremes(problem.comm, values), PHASE_MARGIN * scale.gap
                if nuclei := problem.system.fields[index].nuclei:
                    low, high = min(low, nuclei.value), max(high, nuclei.value)
                lowest = min(scale.low - margin, low - margin / 4)
                self._limits[index] = lowest, max(scale.high + margin, high + margin / 4)
        if (potential := discretisation.system.split) and (true_phases := potential.true_phases):
            notify(
                discretisation.comm,
                "wrong-phases",
                "the potential's phases are given as {:.6g} and {:.6g}, but its common tangent "
                "touches it at {:.6g} and {:.6g}. The interface area and any contact angles depend "
                "on them: remove or mend phases".format(*potential.wells, *true_phases),
            )

    def check_field(self, t: float, is_snapshot: bool) -> None:
        discretisation = self.problem.discretisation
        for index, (lowest, highest) in list(self._limits.items()):
            low, high = extremes(discretisation.comm, discretisation.values()[index])
            if low < lowest or high > highest:
                del self._limits[index]
                scale, field = discretisation.scales[index], discretisation.system.fields[index]
                driven = f", and whether the driving terms are meant to pile {field.label} up"
                notify(
                    discretisation.comm,
                    "beyond-phases",
                    f"at t = {t:.6g} {field.label} ranges from {low:.4g} to {high:.4g}, far "
                    f"beyond its phases, {scale.low:.4g} and {scale.high:.4g}. Check the result on "
                    f"shorter steps and a finer mesh{driven if field.is_driven else ''}",
                )
