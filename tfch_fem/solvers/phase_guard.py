"""Warns of phases that are not the potential's, and of a field that leaves them far behind."""

from collections.abc import Callable

from tfch_fem.model.equation import CahnHilliard
from tfch_fem.parallel import Communicator, notify

_FAR = 0.25  # of the gap between the phases


class PhaseGuard:
    def __init__(
        self, model: CahnHilliard, comm: Communicator, extremes: tuple[float, float]
    ) -> None:
        """A field may stay as far out as the `extremes` that it starts with."""
        self._model, self._comm, self._has_warned = model, comm, False
        lower, upper = model.potential.wells
        margin = _FAR * (upper - lower)
        self._lowest = min(lower - margin, extremes[0] - margin / 4)
        self._highest = max(upper + margin, extremes[1] + margin / 4)
        if true_phases := model.potential.true_phases:
            notify(
                comm,
                f"the potential's phases are given as {lower:.6g} and {upper:.6g}, but its common "
                f"tangent touches it at {true_phases[0]:.6g} and {true_phases[1]:.6g}. The "
                "interface area and any contact angles depend on them: remove or mend phases",
            )

    def check(self, t: float, extremes: Callable[[], tuple[float, float]]) -> None:
        """Collective. It warns once."""
        if self._has_warned:
            return
        low, high = extremes()
        if low < self._lowest or high > self._highest:
            self._has_warned, (lower, upper) = True, self._model.potential.wells
            driven = ", and whether the driving terms are meant to pile φ up"
            notify(
                self._comm,
                f"at t = {t:.6g} φ ranges from {low:.4g} to {high:.4g}, far beyond its phases, "
                f"{lower:.4g} and {upper:.4g}. Check the result on shorter steps and a finer "
                f"mesh{driven if self._model.is_driven else ''}",
            )
