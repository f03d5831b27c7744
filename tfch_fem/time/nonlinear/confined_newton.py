"""Newton's method for a step whose fields are dilute, or press against an obstacle.

The step's two equations for each field, per unit volume, are

    first  = u − u_old + past + (transport of μ − driving terms)/a = 0,
    second = μ − ∂E/∂u = the Lagrange multiplier at a node that rests on a bound, or else 0.

The resting nodes are found by the primal–dual active-set method (Hintermüller, Ito and Kunisch,
SIAM J. Optim. 13, 2002). They are fixed by a penalty in the linear system alone, so that the system
stays regular even if all nodes rest.

Each node takes its own length of the update. One that approaches a logarithm's edge does so
exponentially, which is Newton's method in ln c, and never passes it. One that leaves does so
linearly, as Fick's law has it. So the iterations do not depend on how dilute a field is.

A node's depth is its distance from such an edge, which is the argument of the logarithm.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.model.bounds import EPSILON, MEAN_AT_A_BOUND
from tfch_fem.model.confinement import DILUTE, Confinement, Depth
from tfch_fem.model.scales import Scale
from tfch_fem.parallel import extremes
from tfch_fem.time.eigenvalues.arnoldi import RESPONSE_ACCURACY, Response
from tfch_fem.time.fields.dilution import dilute_level
from tfch_fem.time.nonlinear.solution import Solution

Mask = NDArray[np.bool_]

# The penalty on a fixed node, as a multiple of its own stiffness. The node yields by 1e-8 of an
# update, which is discarded, and half of a double's digits are left for the rest of the system.
_PENALTY = 1e8
# At a resting node the mobility counts as at least this fraction of the greatest, so that μ stays
# determined where it vanishes.
_IMMOBILE = 1e-4
# A node's depth falls by at most so many e-folds in an iteration, or about a thousandfold, since an
# early update may be far off.
_MAX_FALL = 7.0
# Each linear solve reduces its error by this factor. Newton's next update is smaller by about as
# much, so a more accurate solve would be wasted.
_REDUCTION = 1e-4
# A difference of up to so many rounding errors is treated as zero.
_ULPS = 8
# The iteration ends once an update is below this fraction of the depth at every node, and on a
# fixed grid below the next fraction of the increment. Newton's method leaves an error of about the
# square.
_DEPTH_TOLERANCE = 1e-3
_INCREMENT_TOLERANCE = 1e-5
# Updates that have stopped falling below this fraction of a field's size are rounding errors.
_STAGNANT = 1e-9
# Each pair limits the iterations, and those that may pass without a new least update. Under error
# control, a shorter step is cheaper than more iterations.
_WITH_ERROR_CONTROL = 30, 8
# A fixed grid cannot retry, and a front may cross only one cell in each iteration.
_ON_A_FIXED_GRID = 100, 30
# A caller that has an easier form of the step to fall back on should lose little time.
_BRIEF = 8, 3
# Pseudo-transient continuation is the last resort, and its updates need not fall steadily.
_CAUTIOUS = 400, 400
# Its first update is like a step that is so many times shorter, and so should be convex.
_FIRST_INERTIA = 1e3
# Its updates are cut to this fraction of a field's range, over which the energy is nearly
# quadratic.
_STRIDE = 0.1


@dataclass(frozen=True)
class Linearised:
    """The first equation's residual and two diagonals of the Jacobian, at one iterate."""

    first: Array
    supplies: Array
    """This rank's sum, for each field, of the reactions and fluxes that depend on the solution."""
    mobility: Array
    """The first equation's derivative by a node's own μ."""
    stiffness: Array
    """Minus the second equation's derivative by a node's own u."""


@dataclass(frozen=True)
class Amendments:
    """The terms that are added to the Jacobian's diagonals, and the scales of its unknowns."""

    mobility: Array
    stiffness: Array
    sizes: Array
    sizes_of_mu: Array
    inertia: float = 0.0
    """The pseudo-time term, which is added to the first equation's derivative by a node's own u."""

    def amend(self, nodal: Array, volumes: Array | float) -> tuple[Array, Array]:
        """Add the terms to the nodal blocks, and return the scales of the equations and unknowns.

        Each equation is tested as the other unknown is scaled, which keeps coarse grids stable.
        """
        count = len(self.sizes)
        fields, sizes = np.arange(count), np.r_[self.sizes, self.sizes_of_mu]
        nodal[fields, fields] += volumes * self.inertia
        nodal[fields, fields + count] += volumes * self.mobility
        nodal[fields + count, fields] -= volumes * self.stiffness
        return np.roll(sizes, count, axis=0), sizes


class Equations(Protocol):
    """The discrete equations of a step. Arrays are indexed [field, node]; calls are collective."""

    dirichlet_values: Mask
    dirichlet_potentials: Mask
    """The nodes with a Dirichlet condition on u, and on μ. The first guess has their values."""

    def second(self, u: Array, mu: Array) -> Array:
        """Return the second equation's residual, μ − ∂E/∂u."""

    def linearise(self, u: Array, mu: Array) -> Linearised: ...

    def prepare(self, amendments: Amendments, reduction: float) -> None:
        """Set up the linear solver for the latest Jacobian, to reduce errors by that factor."""

    def solve(self, first: Array, second: Array) -> tuple[Array, Array, int]:
        """Return the changes of u and μ for these right-hand sides, and the linear iterations."""

    def defined_fraction(self, u: Array, change: Array) -> float:
        """Return the fraction of `change` that leaves the energy defined between the nodes."""


def overshoot(reason: object) -> StepFailure:
    """Return the failure of a step in which the fields meet a bound between the nodes."""
    return StepFailure(
        f"{reason}. φ is heading past a bound of the potential between the nodes, where "
        "elements above degree 1 overshoot: use degree 1, or a finer mesh",
        code="bound-between-nodes",
    )


class ConfinedNewton:
    """The active-set Newton iteration for one step from the fields `old`."""

    def __init__(
        self,
        equations: Equations,
        inside: Confinement,
        scales: Sequence[Scale],
        conserved: Sequence[bool],
        old: Array,
    ) -> None:
        self._equations, self._inside, self._old, self._comm = equations, inside, old, inside.comm
        self._gaps = np.array([[scale.gap] for scale in scales])
        self._relaxes = ~np.array(conserved)[:, None]
        self._lowest, self._highest = inside.limits(old)
        self._levels = [dilute_level(depth, self._comm) for depth in inside.own_depths(old)]
        self._count = sum(self._comm.allgather(old.shape[1]))

    def solve(self, increment: Array, mu: Array, accuracies: Array | None) -> Solution:
        """Solve the step from a guess of the increments and the potentials.

        `accuracies` are the root-mean-square errors that error control allows in the fields.
        """
        if accuracies is not None:
            return self._iterate(increment, mu, accuracies, *_WITH_ERROR_CONTROL)
        with suppress(StepFailure):
            return self._iterate(increment, mu, None, *_ON_A_FIXED_GRID)
        at_rest = increment * self._equations.dirichlet_values
        return self._iterate(at_rest, mu, None, *_CAUTIOUS, inertia=_FIRST_INERTIA)

    def try_briefly(self, increment: Array, mu: Array, accuracies: Array | None) -> Solution:
        """Solve as `solve` does, but give up early. The caller has an easier form to try next."""
        return self._iterate(increment, mu, accuracies, *_BRIEF)

    def _iterate(
        self,
        increment: Array,
        mu: Array,
        accuracies: Array | None,
        most: int,
        patience: int,
        inertia: float = 0.0,
    ) -> Solution:
        """Iterate at most `most` times, or until `patience` iterations bring no smaller update.

        With `inertia`, the first updates follow the equation's own flow in short steps. This
        pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998) finds a
        solution of a long step that is not convex.
        """
        equations, is_cautious = self._equations, inertia > 0
        u, sides = self._start(increment)
        is_stale, errors, linear, was_close = self._is_dilute(u) & (sides == 0), [inf], 0, False
        while True:
            mu, second, at = self._linearised(u, mu, is_stale)
            if len(errors) == 1:
                sides = sides * self._is_pushed(sides, u, second, at)
            is_fixed = (sides != 0) | equations.dirichlet_values
            amendments = replace(self._amendments(u, at, is_fixed), inertia=inertia)
            equations.prepare(amendments, _REDUCTION)
            change, change_of_mu, count = equations.solve(
                -at.first * ~equations.dirichlet_potentials, -second * ~is_fixed
            )
            if self._any(~np.isfinite(change + change_of_mu)):
                raise StepFailure("Newton's method met a singular matrix")
            is_released = sides * (second + amendments.stiffness * change) < 0
            change, linear = change * ~is_fixed, linear + count
            is_damped = inertia > 0
            if is_cautious:
                stride = extremes(self._comm, np.abs(change) / self._gaps)[1] / _STRIDE
                # The next update should then make half a stride.
                inertia = max((1 + inertia) * float(np.clip(2 * stride, 0.5, 4.0)) - 1, 0.0)
                change, change_of_mu = change / max(stride, 1), change_of_mu / max(stride, 1)
            new = self._moved(u, change)
            reached = np.sign(change) * (new == np.where(change < 0, self._lowest, self._highest))
            if not (fraction := equations.defined_fraction(u, new - u)):
                raise overshoot("Newton's method cannot move")
            errors.append(self._error(u, new, change, accuracies, errors[-1]))
            sides = np.where(sides != 0, sides * ~is_released, reached * (fraction == 1))
            is_stale = (self._is_dilute(u) | is_released) & (sides == 0)
            u = new if fraction == 1 else u + fraction * (new - u)
            mu = mu + fraction * change_of_mu * ~equations.dirichlet_potentials
            # A node on the verge may come and go for ever, so once the rest stand still it is left.
            is_close = errors[-1] <= 1 and not is_damped
            if is_close and (was_close or not self._any(is_released)):
                self._require_capacity(u, at)
                return Solution(u - self._old, mu, len(errors) - 1, linear)
            was_close = is_close
            if len(errors) > most or len(errors) - np.argmin(errors) > patience:
                raise StepFailure(
                    f"Newton's method did not converge in {len(errors) - 1} iterations"
                )

    def response(self, u: Array, mu: Array) -> Response:
        """Return the map that takes a disturbance through the step, linearised about u.

        The nodes that lie on a limit stay there.
        """
        equations, (u, sides) = self._equations, self._start(u - self._old)
        is_fixed = (sides != 0) | equations.dirichlet_values
        *_, at = self._linearised(u, mu, self._is_dilute(u) & ~is_fixed)
        equations.prepare(self._amendments(u, at, is_fixed), RESPONSE_ACCURACY)

        def respond(disturbance: Array) -> Array:
            source = disturbance.reshape(u.shape) * ~(is_fixed | equations.dirichlet_potentials)
            return (equations.solve(source, np.zeros_like(u))[0] * ~is_fixed).ravel()

        return respond

    def _linearised(self, u: Array, mu: Array, is_stale: Mask) -> tuple[Array, Array, Linearised]:
        """Return μ with its stale entries worked out anew, and the equations there.

        A dilute node's μ is far from linear in its update, and the mobility's slope multiplies it.
        """
        equations = self._equations
        is_stale = is_stale & ~(equations.dirichlet_values | equations.dirichlet_potentials)
        second = equations.second(u, mu)
        if self._any(is_stale):
            mu = mu - second * is_stale
            second = equations.second(u, mu)
        at = equations.linearise(u, mu)
        if self._any(~np.isfinite(at.first + second + at.stiffness + at.mobility)):
            raise StepFailure("Newton's method met a value that is not finite")
        return mu, second, at

    def _require_capacity(self, u: Array, at: Linearised) -> None:
        """Raise `StepFailure` if a conserved field fills an obstacle, and its supply presses on."""
        for index, bounds in self._inside.bounded:
            if not self._relaxes[index, 0] and np.isfinite(bounds.obstacles).any():
                least, greatest = extremes(self._comm, np.r_[u[index], self._old[index]])
                low, high = bounds.obstacles
                supply = sum(self._comm.allgather(at.supplies[index]))
                if (greatest <= low and supply < 0) or (least >= high and supply > 0):
                    raise StepFailure(MEAN_AT_A_BOUND)

    def _start(self, increment: Array) -> tuple[Array, Array]:
        """Return the first guess, and −1 or 1 at each node on its lower or upper bound, else 0."""
        u, slack = self._old + increment, _ULPS * EPSILON * np.abs(increment)
        sides = 1 * (u >= self._highest - slack) - 1 * (u <= self._lowest + slack)
        sides *= ~self._equations.dirichlet_values
        return np.where(sides < 0, self._lowest, np.where(sides > 0, self._highest, u)), sides

    def _is_pushed(self, sides: Array, u: Array, second: Array, at: Linearised) -> Mask:
        """Return where the equations press a node outwards.

        For a field that is not conserved the first equation gives μ, so no guess of it is needed.
        """
        is_known = self._relaxes & (at.mobility > 0)
        force = second - np.divide(at.first, at.mobility, out=np.zeros_like(u), where=is_known)
        return sides * force > _ULPS * EPSILON * np.abs(at.stiffness * u)

    def _amendments(self, u: Array, at: Linearised, is_fixed: Mask) -> Amendments:
        """Return the penalties of the fixed nodes, and scales that make dilute nodes relative."""
        sizes = np.broadcast_to(self._gaps, u.shape).copy()
        for index, bounds in self._inside.bounded:
            sizes[index] = 1 / (1 / sizes[index] + 1 / bounds.depth(u[index]))
        stiffness, mobility = np.abs(at.stiffness), np.abs(at.mobility)
        greatest = np.array([[extremes(self._comm, row)[1] or 1.0] for row in mobility])
        inertia = 1 / np.maximum(mobility, _IMMOBILE * greatest)
        sizes_of_mu = self._means(stiffness * sizes)[:, None]
        sizes_of_mu = np.where(sizes_of_mu > 0, sizes_of_mu, self._gaps / greatest)
        reservoirs = (
            _PENALTY * self._equations.dirichlet_potentials * (mobility + sizes / sizes_of_mu)
        )
        # Where a mobility has vanished on an obstacle, nothing would bound the update of μ.
        stand_in = (1 / inertia - mobility) * (is_fixed & ~self._is_dilute(u))
        return Amendments(
            # In a very long step, rounding would otherwise leave a uniform μ undetermined.
            reservoirs + stand_in * ~self._equations.dirichlet_values + _ULPS * EPSILON * mobility,
            _PENALTY * is_fixed * (stiffness + inertia),
            sizes / np.where(is_fixed, _PENALTY, 1.0),
            sizes_of_mu / np.where(self._equations.dirichlet_potentials, _PENALTY, 1.0),
        )

    def _moved(self, u: Array, change: Array) -> Array:
        """Return the fields after Newton's update, limited at each node by its edges."""
        inside, new = self._inside, u + change
        for depth, level in zip(inside.own_depths(u), self._levels, strict=True):
            ((index, sign),) = depth.slopes.items()
            rate = depth.change(change) / depth.values
            # A node that was pressed far below the others comes back as fast as it went.
            recovered = (depth.values * np.exp(rate.clip(0, 50))).clip(max=level / 2)
            is_recovering = (rate > 1) & (recovered > depth.values * (1 + rate))
            is_falling = (rate < 0) & ((depth.values < depth.extent / 2) | (rate < -0.5))
            fall = depth.values * np.expm1(rate.clip(-_MAX_FALL, 0.0))
            for is_taken, step in ((is_recovering, recovered - depth.values), (is_falling, fall)):
                new[index] = np.where(is_taken, u[index] + sign * step, new[index])
        new = new.clip(self._lowest, self._highest)
        return self._inside_margins(u, change, new) if inside.margins else new

    def _inside_margins(self, u: Array, change: Array, new: Array) -> Array:
        """Return `new`, pulled back from any edge that several fields share, as in ln(1 − a − b).

        Each field gives way in proportion to its distance from its own bound.
        """
        inside = self._inside
        wanted = [_least_depth_after(depth, change) for depth in inside.shared_depths(u)]
        is_free = ~self._equations.dirichlet_values
        for place, least in enumerate(wanted):
            depth, direction = list(inside.shared_depths(new))[place], np.zeros_like(u)
            for i, slope in depth.slopes.items():
                room = np.where(slope < 0, new[i] - self._lowest[i], self._highest[i] - new[i])
                direction[i] = is_free[i] * slope * np.where(np.isinf(room), self._gaps[i], room)
            gain, lack = depth.change(direction), (least - depth.values).clip(min=0.0)
            new = new + direction * np.divide(lack, gain, out=0 * lack, where=gain > 0)
        # That is exact for one linear margin. Otherwise a node may need a shorter update too.
        for _ in range(60):
            is_out = np.any([~(d.values > 0) for d in inside.shared_depths(new)], axis=0)
            is_out |= np.any((new < self._lowest) | (new > self._highest), axis=0)
            if not self._any(is_out):
                break
            new = np.where(is_out, (u + new) / 2, new)
        return new

    def _error(
        self, u: Array, new: Array, change: Array, accuracies: Array | None, last: float
    ) -> float:
        """Return the size of an update relative to the tolerances, so that 1 means convergence."""
        excess = (np.abs(change) - _ULPS * EPSILON * np.abs(u)).clip(min=0.0)
        sizes, changes, values = (np.sqrt(self._means(v * v)) for v in (excess, new - self._old, u))
        allowed = _INCREMENT_TOLERANCE * changes if accuracies is None else accuracies
        own = (_relative_change(depth, new - u) for depth in self._inside.depths(u))
        relative = max(self._comm.allgather(max(own, default=0.0))) / _DEPTH_TOLERANCE
        error = max(float(np.max(sizes / (allowed + EPSILON * values + 1e-300))), relative)
        is_stagnant = error > last / 4 and relative <= 1 and np.all(sizes <= _STAGNANT * values)
        return min(error, 1.0) if is_stagnant else error

    def _is_dilute(self, u: Array) -> Mask:
        mask = np.zeros(u.shape, dtype=bool)
        for depth in self._inside.own_depths(u):
            mask[list(depth.slopes)] |= depth.values < DILUTE * depth.extent
        return mask

    def _means(self, rows: Array) -> Array:
        return np.sum(self._comm.allgather(rows.sum(axis=1)), axis=0) / self._count

    def _any(self, mask: Mask) -> bool:
        return any(self._comm.allgather(bool(mask.any())))


def _least_depth_after(depth: Depth, change: Array) -> Array:
    """Return the depth that an update may leave: it falls exponentially, and rises linearly."""
    rate = depth.change(change) / depth.values
    factor = np.where(rate < 0, np.exp(rate.clip(-_MAX_FALL, 0.0)), 1 + rate)
    return np.maximum(depth.values * factor, np.minimum(depth.values, _ULPS * depth.rounding))


def _relative_change(depth: Depth, change: Array) -> float:
    excess = np.abs(depth.change(change)) - _ULPS * depth.rounding
    return float(np.max(excess / depth.values, initial=0.0))
