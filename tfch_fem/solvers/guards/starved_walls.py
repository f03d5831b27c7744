"""Warns of a held wall that a vanishing mobility cuts off from the mass inside."""

from tfch_fem.parallel import notify
from tfch_fem.solvers.field_problem import FieldProblem
from tfch_fem.solvers.guards.guard import FieldGuard
from tfch_fem.solvers.integrator import Integrator

_INTERVAL = 4  # steps between two looks


class StarvedWallGuard(FieldGuard):
    def __init__(self, problem: FieldProblem) -> None:
        super().__init__(problem)
        self._has_warned = False

    def after_accept(self, integrator: Integrator) -> None:
        if self._has_warned or integrator.steps % _INTERVAL:
            return
        if (index := self._space.starved_field(integrator.t)) is None:
            return
        self._has_warned, field = True, self._space.system.fields[index]
        notify(
            integrator.comm,
            f"at t = {integrator.t:.6g} the mobility has all but vanished where "
            f"{field.name if field.prefix else 'φ'} is steeper than an interface. That can cut "
            f"{field.prefix}boundary_value off from the mass that it draws, and the result then "
            "depends on the mesh, however fine. Keep the mobility well above 0, or let a "
            "boundary_potential feed that wall",
        )
