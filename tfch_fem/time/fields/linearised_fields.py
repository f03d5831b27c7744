"""Phase fields as a `LinearisedEquation`, for the growth that their driving terms cause."""

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.model.confinement import DILUTE
from tfch_fem.time.eigenvalues.arnoldi import Response
from tfch_fem.time.eigenvalues.growth import Growth, fastest_growth
from tfch_fem.time.fields.discretisation import Discretisation
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.fields.growth_bounds import growth_bounds
from tfch_fem.time.integration.attempts import PendingStep


class LinearisedFields:
    """The view of a `FieldProblem` through which `DisturbanceLimiter` seeks growing modes."""

    is_linear = False

    def __init__(self, problem: FieldProblem) -> None:
        self._problem, system = problem, problem.system
        parts = [*system.feedbacks, system.density, *system.mobility.values()]
        self._is_timed = any("t" in getattr(part, "uses", ()) for part in parts)

    def has_interfaces(self) -> bool:
        discretisation = self._problem.discretisation
        is_concave = any(growth_bounds(discretisation, discretisation.values()) or ())
        has_phases = is_concave or any(scale.has_phases for scale in discretisation.scales)
        return has_phases and not self._problem.noise  # noise hides their motion from error control

    def units(self) -> Array:
        return np.array([scale.size for scale in self._problem.discretisation.scales])

    def owners(self) -> NDArray[np.int64]:
        count, nodes = self._problem.discretisation.shape
        return np.repeat(np.arange(count), nodes)

    def sizes(self, units: Array) -> Array:
        u, inside = self._problem.discretisation.values(), self._problem.discretisation.confinement
        sizes = np.repeat(units[:, None], u.shape[1], axis=1)
        for index, bounds in inside.bounded if inside else ():
            # A dilute node's disturbance is relative, or it would swamp all others in a solve.
            sizes[index] = sizes[index].clip(max=bounds.depth(u[index]) / DILUTE)
        return sizes.ravel()

    def change(self, increment: Array) -> float:
        return relative_changes(self._problem.discretisation, increment)[0]

    def inputs(self, time: float) -> float:
        return time if self._is_timed else float(self._problem.discretisation.energy_changes)

    def response(self, step: PendingStep, weight: float, units: Array) -> Response:
        discretisation, kernels = self._problem.discretisation, self._problem.kernels
        u = discretisation.after(step.trial)
        weights = [each.symbol_like(kernels.highest(step.dt), weight) for each in kernels]
        return discretisation.rates.response(u, step.end_time, weights, units)


def relative_changes(discretisation: Discretisation, increment: Array) -> tuple[float, float]:
    """Return the size of an increment, and of the part that is not a conserved field's mean.

    Both are root mean squares over the field's range, for the field in which they are greatest.
    """
    rows, gaps = increment.reshape(discretisation.shape), [s.gap for s in discretisation.scales]
    pairs = zip(discretisation.system.fields, rows, strict=True)
    means = np.array([discretisation.mean(row) if field.conserved else 0.0 for field, row in pairs])
    squares = discretisation.mean_squares(rows - means[:, None])
    return float(max(np.sqrt(squares + means * means) / gaps)), float(max(np.sqrt(squares) / gaps))


def energy_growth(
    discretisation: Discretisation, u: Array, time: float, threshold: float, iterations: int
) -> tuple[Growth, Array]:
    """Return `fastest_growth` for the energy at these fields, whose kernels may differ.

    At the eigenvalue σ of the highest order α, a field of order β has the inertia σ^(β/α − 1).
    In general it is the ratio of their symbols at the mode's rate. It is taken at the `threshold`.
    """
    kernels = discretisation.system.kernels
    inertias = [each.symbol_like(kernels.highest(), threshold) / threshold for each in kernels]
    linearisation = discretisation.rates.linearised(u, time, threshold, inertias)
    return fastest_growth(linearisation, threshold, iterations)
