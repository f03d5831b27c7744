"""Stops a run at the time after which its equation has no solution."""

from math import inf

from tfch_fem.errors import RunError
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.attempts import PendingStep, Trial
from tfch_fem.time.integration.parts import Limiter, Monitor
from tfch_fem.time.resolution.mesh_needs import concavities

# A check of the boundary assembles a form, so one is made only after so many steps.
_INTERVAL = 4
_CONVEXITY_INTERVAL = 8  # a search of the gradients costs about as much as half a step


class BackwardDiffusionMonitor(Monitor[FieldProblem]):
    """A monitor that refuses an energy which is concave in a conserved field with κ = 0."""

    def check(self, step: PendingStep) -> None:
        discretisation = self.problem.discretisation
        fields = enumerate(discretisation.system.fields)
        if diffusing := [(i, f) for i, f in fields if f.conserved and not f.has_gradient_energy]:
            concave = concavities(discretisation, discretisation.plus(step.trial))
            for field in (field for index, field in diffusing if concave[index]):
                raise RunError(
                    f"at t = {step.t:.6g} the free energy is concave in {field.name}, whose "
                    f"kappa is 0, so the equation has no solution. Give {field.prefix}kappa"
                )


class ConvexityMonitor(Monitor[FieldProblem]):
    """A monitor that refuses fields at whose gradients the energy is not convex."""

    def check(self, step: PendingStep) -> None:
        self.check_field(step.t, is_snapshot=not (step.steps + 1) % _CONVEXITY_INTERVAL)

    def check_field(self, t: float, is_snapshot: bool) -> None:
        if is_snapshot and (reason := self.problem.discretisation.ill_posedness()):
            raise RunError(f"at t = {t:.6g}, {reason}", code="ill-posed")


class StarvationMonitor(Monitor[FieldProblem]):
    """A monitor that refuses a Dirichlet condition which a vanishing mobility cuts off."""

    def check(self, step: PendingStep) -> None:
        if not step.steps % _INTERVAL:
            self.check_field(step.t, is_snapshot=True)

    def check_field(self, t: float, is_snapshot: bool) -> None:
        if is_snapshot and (index := self.problem.discretisation.starved_field(t)) is not None:
            field = self.problem.system.fields[index]
            raise RunError(
                f"at t = {t:.6g}, {field.prefix}boundary_value is starved: it draws its mass from "
                f"the inside, and has taken {field.label} beside the wall to where the mobility "
                "vanishes. The wall's layer then shrinks to one cell on any mesh, so the equation "
                "has no solution to converge to. Keep the mobility above 0, or let a "
                "boundary_potential feed that wall",
                code="starved-boundary",
            )


class SaturationMonitor(Monitor[FieldProblem], Limiter[FieldProblem]):
    """A monitor that refuses a supply into a saturated place, where the mobility vanishes.

    It first has the steps halved, so that the run stops when that happens, and not a step sooner.
    """

    _latest: tuple[Trial | None, str | None] = None, None

    def longest(self, step: PendingStep) -> float:
        is_long = step.dt > 2 * step.tolerance * step.t > 0
        return step.dt / 2 if is_long and self._blocked_supply(step.trial) else inf

    def check(self, step: PendingStep) -> None:
        if supply := self._blocked_supply(step.trial):
            raise RunError(
                f"between t = {step.t:.6g} and {step.t + step.dt:.6g}, the {supply} fills a place "
                "at which the mobility then vanishes. Nothing more can enter there, so the "
                "equation has no later solution. End the run sooner, or let the supply die away, "
                "as a factor of 1 − φ² does",
                code="blocked-supply",
            )

    def _blocked_supply(self, trial: Trial) -> str | None:
        if self._latest[0] is not trial:
            self._latest = trial, self.problem.discretisation.blocked_supply(trial)
        return self._latest[1]
