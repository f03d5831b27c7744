"""Checks that a uniform mesh resolves the fields, and refines it or warns if it does not.

The mesh's spurious force on the interfaces (resolution/mesh_error.py) is compared with their drive,
which is the energy that a step releases for each volume that they sweep. A mesh that the run has
chosen is refined, and one that the user has fixed is reported.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Protocol

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.parallel import extremes
from tfch_fem.time.fields.discretisation import Discretisation
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.attempts import Attempt, PendingStep
from tfch_fem.time.integration.integrator import Integrator, Remeshing
from tfch_fem.time.integration.parts import Monitor
from tfch_fem.time.resolution import mesh_needs
from tfch_fem.time.resolution.mesh_advice import accuracy, warning_for
from tfch_fem.time.resolution.mesh_error import (
    TOLERATED,
    Interfaces,
    Limits,
    Need,
    Partitions,
    Wavelengths,
)
from tfch_fem.time.resolution.mesh_needs import Pattern
from tfch_fem.time.resolution.mesh_obstacles import at_obstacles
from tfch_fem.time.resolution.partitions import partitions_of

# A chosen mesh is checked after so many steps, or once the time has grown by this factor. Errors
# that are made before a refinement stay, so the checks are frequent.
_INTERVAL, _LATER = 8, 1.6
# A fixed mesh is checked less often: a check costs a part of a step, and a warning can wait.
_FIXED_INTERVAL = 32
# The drive is compared with that of a time which is earlier by this factor. Over less, the scatter
# between steps could hide its trend.
_TREND = 1.25
# A drive is fading if it falls faster than this power of tᵅ. A relaxation has the power 1.
_FADING = 1 / 3
# A force does no harm until it can have moved an interface by the first number of widths: a nearly
# critical nucleus is about 0.01 from its balance. A fixed mesh is reported only from the second on.
_HARMLESS, _UNREPORTED = 2e-4, 2e-3
# Interfaces move if they would cover so many widths in the time so far. Less may be solver error.
_MOVING = 1e-3
# A new mesh is made for a fading drive that is so many times weaker still, so that it lasts.
_RESERVE = 4.0
# Until this fraction of the first result's time, an auxiliary field may only be following noise.
_NOISE_FADES = 0.05


Mover = Callable[[Any, FieldProblem, Integrator, Attempt], None]
"""A function that takes the state to a finer space or grid, before that attempt is made again."""


class Refiner(Protocol):
    """The maker of a finer mesh, to replace one that the run has chosen."""

    limits: Limits
    is_random: bool
    """Whether the fields start from noise, which is steep on any mesh."""
    keeps_degree: bool
    """Whether only the cells may change."""
    first_result: float
    """The earliest time whose fields matter."""

    def finer(
        self, discretisation: Discretisation, t: float, needs: Sequence[Need], keys: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        """Return a function space or grid that meets the needs, and its keys in place of these."""


@dataclass
class _Checks:
    """What the checks of the mesh remember, which is saved with the run."""

    step: int = 0
    time: float = 0.0
    """The step and the time of the last check."""
    drive: float = 0.0
    drive_time: float = 0.0
    """An earlier drive on this mesh, and its time."""
    spans: list[float] = field(default_factory=list)
    """The widest range that each field has had."""
    mesh: dict[str, Any] = field(default_factory=dict)
    """The keys of a case that make the present mesh, if the run has chosen it."""


class Resolution(Monitor[FieldProblem], Remeshing[FieldProblem]):
    """A part that compares the mesh's force on the interfaces with the one that drives them."""

    key, state = "resolution", _Checks()

    def __init__(self, problem: FieldProblem, mover: Mover | None) -> None:
        """Set up the checks. An adaptive mesh has its own, and so has no `mover`."""
        super().__init__(problem)
        self.mover = mover
        self.refiner: Refiner | None = None
        self.remedy = ""
        """A further remedy, which is appended to a warning."""

    def check(self, step: PendingStep) -> None:
        is_watched = self.mover and not self.refiner and "coarse-mesh" not in self.notices
        if is_watched and self._begins_a_check(step, _FIXED_INTERVAL):
            details = self._details()
            if warning := warning_for(self._interfaces(step), details, step.t):
                self.notices.notify_once("coarse-mesh", warning + self.remedy)

    def remesh(self, integrator: Integrator, step: PendingStep) -> None:
        if not (self.refiner and self.mover and self._begins_a_check(step, _INTERVAL)):
            return
        if needs := self.unmet_needs(step):
            old = self.problem.discretisation
            nodes, mesh = self.refiner.finer(old, step.t, needs, self.state.mesh)
            self.mover(nodes, self.problem, integrator, step)
            self.state = replace(self.state, drive=0.0, drive_time=0.0, mesh=mesh)

    def unmet_needs(self, step: PendingStep | None = None) -> list[Need]:
        """Return all the fields' needs, with an unmet one first, or none if all are met.

        With no step, they are those of the initial fields.
        """
        refiner, found, t = self.refiner, self._interfaces(step), step.t if step else 0.0
        assert refiner
        needs: list[Need] = [each for each, _ in found] or self._layers(refiner, t)
        needs += self._details()
        if not refiner.is_random or t > _NOISE_FADES * refiner.first_result:
            needs += mesh_needs.auxiliary_layers(self.problem.discretisation)
        is_met = [each.are_within(refiner.limits, each.cells.degree) for each in needs]
        if all(is_met):
            return []
        for index, (each, is_fading) in enumerate(found):
            if is_fading:
                needs[index] = replace(each, drive=max(each.drive / _RESERVE, each.least_drive))
        return [needs.pop(is_met.index(False)), *needs]

    def describe(self) -> str | None:
        """Return a clause on how well the mesh resolves the interfaces, if their width is known."""
        discretisation = self.problem.discretisation
        widths = enumerate(mesh_needs.interface_widths(discretisation) if self.mover else [])
        return accuracy([mesh_needs.interfaces_of(discretisation, i, w) for i, w in widths if w])

    def _begins_a_check(self, step: PendingStep, interval: int) -> bool:
        """Return whether a check is due, and if so record it as made."""
        if self.problem.noise:  # the mesh is its cut-off, and so a part of the material
            return False
        state = self.state
        if step.is_sudden or (step.steps < state.step + interval and step.t <= _LATER * state.time):
            return False
        state.step, state.time = step.steps, step.t
        return True

    def _details(self) -> list[Partitions | Wavelengths]:
        """Return the needs that the energy sets besides those of the interfaces."""
        discretisation = self.problem.discretisation
        return [*partitions_of(discretisation), *mesh_needs.wavelengths_of(discretisation)]

    def _interfaces(self, step: PendingStep | None) -> list[tuple[Interfaces, bool]]:
        """Return each field's interfaces with their forces, and whether their drive is fading."""
        discretisation, found = self.problem.discretisation, []
        for index, width in enumerate(mesh_needs.interface_widths(discretisation)):
            pattern = Pattern.of(discretisation, index, width)
            # A fixed mesh may be meant for small waves, which need no interface to be resolved.
            is_wanted = pattern or self.refiner or not discretisation.scales[index].has_phases
            if width and is_wanted:
                found.append((mesh_needs.interfaces_of(discretisation, index, width), pattern))
        patterns = [pattern for _, pattern in found if pattern]
        drive = cache(partial(self._drive, step, patterns)) if step else None
        return [
            self._with_forces(each, pattern, step, drive) if pattern else (each, False)
            for each, pattern in found
        ]

    def _with_forces(
        self,
        interfaces: Interfaces,
        pattern: Pattern,
        step: PendingStep | None,
        drive: Callable[[], tuple[float, bool]] | None,
    ) -> tuple[Interfaces, bool]:
        """Return the interfaces with their forces in this step, and whether their drive is fading.

        `drive` is called only if its value can matter. There is none before the first step.
        """
        discretisation = self.problem.discretisation
        interfaces = at_obstacles(interfaces, pattern, discretisation)
        least, degree = interfaces.least_drive, interfaces.cells.degree
        worst = pattern.under(interfaces, least, discretisation)
        may_rise = self._may_rise(interfaces)
        if not (step and drive):
            return replace(interfaces, may_be_balanced=may_rise and worst.bending > 0), False
        shift = worst.force(degree) * pattern.reach(discretisation, step.t)
        is_felt = shift > (_HARMLESS if self.refiner else _UNREPORTED)
        if not (is_felt and worst.speed_error(degree) > TOLERATED.speed):
            return interfaces, False
        force, is_fading = drive()
        is_fading = is_fading or (force < least and not self.refiner)  # as good as at rest
        bending = 0.0 if is_fading and not may_rise else worst.bending
        return replace(worst, drive=max(force, least), bending=bending), is_fading

    def _may_rise(self, interfaces: Interfaces) -> bool:
        """Return whether to leave degree 1 while the drive still fades, as before a slow event.

        Otherwise the error in the tension counts only later: at rest it merely changes the shape.
        """
        is_free = self.refiner and not (self.refiner.is_random or self.refiner.keeps_degree)
        return bool(is_free and interfaces.cells.degree == 1 and not interfaces.is_lumped)

    def _drive(self, step: PendingStep, patterns: list[Pattern]) -> tuple[float, bool]:
        """Return the energy released for each volume swept in this step, and whether that fades."""
        discretisation, state, dt = self.problem.discretisation, self.state, step.dt
        increment: Array = step.trial.increment.reshape(discretisation.shape)
        time = step.t + dt
        if discretisation.is_driven() or discretisation.forcing:
            work = mesh_needs.dissipation(discretisation, increment, dt, time)
        else:
            new = discretisation.plus(step.trial)
            work = self.problem.energy - discretisation.integrals.energy(time, new)
        swept = [pattern.swept(discretisation, increment) for pattern in patterns]
        pairs = list(zip(swept, patterns, strict=True))
        travel = max(volume / pattern.area / pattern.width for volume, pattern in pairs)
        unit = sum(volume * pattern.pressure for volume, pattern in pairs)
        drive = max(work, 0.0) / unit if unit else 0.0
        is_ripe = time > _TREND * state.drive_time
        scaled = self.problem.kernels.lowest(time).scaled_time
        decay = (scaled(state.drive_time) / scaled(time)) ** _FADING
        is_steady = is_ripe and travel * time / dt > _MOVING and drive > decay * state.drive > 0
        if is_ripe:
            state.drive, state.drive_time = drive, time
        return drive, not is_steady

    def _layers(self, refiner: Refiner, time: float) -> list[Need]:
        """Return the steep layers that the mesh must resolve in fields with no interfaces."""
        discretisation, state = self.problem.discretisation, self.state
        if refiner.is_random:
            return []
        spans = [float(np.ptp(extremes(discretisation.comm, u))) for u in discretisation.values()]
        state.spans = list(map(max, spans, state.spans or spans))
        # What is still steep when the results begin to matter is kept so by the equation.
        smoothing = refiner.first_result if time < refiner.first_result / 4 else 0.0
        layers: list[Need] = []
        for index, each in enumerate(discretisation.system.fields):
            # What the first steps put into a coarse cell at the boundary would stay there.
            is_fed = not time and (
                each.boundary_terms or each.dirichlet_values or each.dirichlet_potentials
            )
            span = None if is_fed else state.spans[index]
            if layer := mesh_needs.layers_of(discretisation, index, span, smoothing):
                layers.append(layer)
        return layers
