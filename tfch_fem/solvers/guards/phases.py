"""Warns of phases that are not the potential's, and of a field that leaves them far behind."""

from tfch_fem.parallel import extremes, notify
from tfch_fem.solvers.discretisation import Discretisation
from tfch_fem.solvers.guards.guard import Guard
from tfch_fem.solvers.integrator import Integrator

_FAR = 0.25  # of the gap between the phases


class PhaseGuard(Guard):
    def __init__(self, space: Discretisation) -> None:
        """A field may stay as far out as it starts."""
        self._model, self._has_warned = space.model, False
        lower, upper = space.model.potential.wells
        low, high = extremes(space.comm, space.values())
        margin = _FAR * (upper - lower)
        self._lowest = min(lower - margin, low - margin / 4)
        self._highest = max(upper + margin, high + margin / 4)
        if true_phases := space.model.potential.true_phases:
            notify(
                space.comm,
                f"the potential's phases are given as {lower:.6g} and {upper:.6g}, but its common "
                f"tangent touches it at {true_phases[0]:.6g} and {true_phases[1]:.6g}. The "
                "interface area and any contact angles depend on them: remove or mend phases",
            )

    def after_accept(self, integrator: Integrator) -> None:
        if self._has_warned:
            return
        low, high = extremes(integrator.comm, integrator.problem.values())
        if low < self._lowest or high > self._highest:
            self._has_warned, (lower, upper) = True, self._model.potential.wells
            driven = ", and whether the driving terms are meant to pile φ up"
            notify(
                integrator.comm,
                f"at t = {integrator.t:.6g} φ ranges from {low:.4g} to {high:.4g}, far beyond its "
                f"phases, {lower:.4g} and {upper:.4g}. Check the result on shorter steps and a "
                f"finer mesh{driven if self._model.is_driven else ''}",
            )
