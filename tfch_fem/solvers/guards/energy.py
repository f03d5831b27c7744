"""An energy above the initial one, which the exact solution of an undriven model never has."""

from math import inf
from typing import Any

from tfch_fem.parallel import notify
from tfch_fem.solvers.cahn_hilliard import CahnHilliardProblem
from tfch_fem.solvers.guards.guard import Guard
from tfch_fem.solvers.integrator import Integrator


class EnergyGuard(Guard):
    def __init__(self, problem: CahnHilliardProblem) -> None:
        self._problem = problem
        self._bound = self._present_bound()

    def after_accept(self, integrator: Integrator) -> None:
        if self._problem.energy > self._bound:
            self._bound = inf
            notify(
                integrator.comm,
                f"at t = {integrator.t:.6g} the energy is above its initial value, as the exact "
                f"solution's never is. {integrator.scheme.energy_advice}",
            )

    def after_edit(self, integrator: Integrator) -> None:
        has_memory = integrator.steps and self._problem.model.alpha < 1
        self._bound = inf if has_memory else self._present_bound()

    def numbers(self) -> dict[str, Any]:
        return {"energy_bound": self._bound}

    def restore(self, numbers: dict[str, Any]) -> None:
        self._bound = inf if self._problem.model.is_driven else numbers["energy_bound"]

    def _present_bound(self) -> float:
        energy, scale = self._problem.energy, self._problem.energy_scale
        return inf if self._problem.model.is_driven else energy + 1e-9 * abs(energy) + 1e-12 * scale
