"""The equations R(u, w) = 0 of all auxiliary fields w, in the two forms that the solvers use.

The default solver keeps w among its unknowns, and gives it one `correction` in each iteration. All
other callers eliminate it: `settle` solves for w at given fields u, and `following` gives the
change of w that goes with a change of u.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from math import isfinite, sqrt

import firedrake as fd
import numpy as np
import ufl

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, StepFailure
from tfch_fem.fem.assembly.auxiliary.block import AuxiliaryBlock, BlockSetting
from tfch_fem.fem.assembly.auxiliary.kinds import BLOCKS
from tfch_fem.fem.assembly.bulk import BulkTerm
from tfch_fem.fem.assembly.dirichlet import DirichletNodes
from tfch_fem.fem.assembly.krylov import ArrayGMRES
from tfch_fem.fem.assembly.loads import Nonlinear
from tfch_fem.fem.assembly.operators import Operators
from tfch_fem.fem.domain.nodes import node_positions
from tfch_fem.fem.integrands import Integrand, linearised, simplified
from tfch_fem.fem.ufl_trees import set_value
from tfch_fem.model.noise import noise_at
from tfch_fem.parallel import extremes

# `settle` leaves the first fraction of a field's size as its error, or the second if rounding stops
# Newton's method sooner, as it does on a fine mesh.
_TOLERANCE, _STAGNANT = 1e-12, 1e-7
_MAX_ITERATIONS = 100  # far from a root, Newton's method gains only a factor of e on an exponential
_MAX_HALVINGS = 30  # of an update, which from far below an exponential may be many decades too long
# Each update of a nonlinear equation is solved to this fraction. Its own error is seldom less.
_NEWTON_REDUCTION = 1e-4
# The eigenvalue estimate must tell slow modes from neutral ones, which needs so many digits.
_FOLLOWING_REDUCTION = 1e-6
# A field counts as at least so large, relative to its response to noise of the first field's range.
# A smaller one may be mere rounding errors.
_LEAST_SIZE = 1e-3
_ROUNDING = 2e-15  # for each node along an axis, since an inverse Laplacian adds up such errors
_ABOVE_ROUNDING = 10.0  # so that a faint pattern in a strong applied field is still solved for


class AuxiliaryEquations:
    """Assembles and solves R = δE/δw = 0, at the fields `bulk.u` and at a time of its own.

    Arrays are indexed [component, node], in Firedrake's order, and all ranks make each call.
    """

    def __init__(self, bulk: BulkTerm, operators: Operators) -> None:
        self._bulk, self._weak, self._operators = bulk, bulk.weak, operators
        weak, self.functions = bulk.weak, bulk.weak.auxiliary
        self._time, count = fd.Constant(0.0), len(self.functions.new)
        self.is_timed = weak.energy.is_timed
        conditions = self._at_own_time(weak.energy.auxiliary_conditions)
        keys = " or ".join(f.dirichlet_key for f in weak.system.auxiliaries if f.dirichlet_values)
        self.dirichlet = DirichletNodes(weak, conditions, keys, count)
        residual = simplified(self._at_own_time(weak.energy.residual(bulk.u)))
        self._manufactured = weak.driving.manufactured
        residual += self._manufactured.auxiliary_terms if self._manufactured else []
        self.blocks = list(self._blocks(residual))
        rest = [e._replace(field=e.field + b.rows.start) for b in self.blocks for e in b.rest]
        along = self.functions.along(bulk.u, bulk.direction)
        self._rest = Nonlinear(bulk.loops, count, rest, *along)
        self.guess = np.zeros(self.dirichlet.mask.shape)
        """The latest solution or prediction, from which the next solve starts."""
        self.gains = np.zeros(count)
        """The size of each component's response to noise, for each unit of the first field."""
        self.rounding = _ROUNDING * weak.space.dim() ** (
            1 / weak.space.mesh().topological_dimension
        )
        """The rounding errors of a `correction`, as a fraction of the values."""
        self._zeros, self._no_change = self.guess.copy(), np.zeros(weak.old.read().shape)
        self._gmres = ArrayGMRES(self.guess.size, operators.comm)
        self._outer: dict[int, ArrayGMRES] = {}

    def set_time(self, time: float) -> None:
        set_value(self._time, time)
        if self._manufactured:
            self._manufactured.set_auxiliary_time(time)

    def take(self, values: Array) -> None:
        """Make these values the `guess`, and those at which all terms are assembled."""
        self.guess = values
        self.functions.new.write(values)

    def prepare(self, u: Array) -> None:
        """Tune the preconditioners at these fields and the `guess`, or raise StepFailure."""
        self._bulk.u.write(u)
        self.functions.new.write(self.guess)
        if fault := self._update():
            raise StepFailure(fault)
        self.take(self._projected(self.guess))  # a predictor would let rounding errors grow there

    def joint_residuals(self, u: Array) -> dict[int, Array]:
        """Return R at these fields and the `guess` for each joint block, by its first row."""
        self._bulk.u.write(u)
        rest, joint = self._rest.loads(), (block for block in self.blocks if block.is_joint)
        return {b.rows.start: b.residual(rest[b.rows], self.guess[b.rows], u)[0] for b in joint}

    def correction(self, values: Array, with_joint: bool = True) -> Array:
        """Return P⁻¹R at these values and at `bulk.u`. It is close to the values' error.

        Unless `with_joint`, it is 0 in the rows of the joint blocks.
        """
        self.functions.new.write(values)
        return self._preconditioned(self._rest.loads(), values, self._bulk.u.read(), with_joint)

    def change_of_correction(
        self, change_of_fields: Array, change: Array, with_joint: bool = True
    ) -> Array:
        """Return the directional derivative of the latest `correction`."""
        self._bulk.direction.write(change_of_fields)
        with self.moving(change):
            return self._preconditioned(
                self._rest.derivative(), change, change_of_fields, with_joint
            )

    def change_of_residual(self, change_of_fields: Array, change: Array) -> Array:
        """Return the directional derivative of R, if no block has taken terms out of its `rest`."""
        self._bulk.direction.write(change_of_fields)
        with self.moving(change):
            return self._rest.derivative()

    @contextmanager
    def moving(self, change: Array) -> Iterator[None]:
        """Let the derivatives of all terms include this change of w, within the block."""
        self.functions.direction.write(change)
        try:
            yield
        finally:
            self.functions.direction.write(self._zeros)

    def following(self, change_of_fields: Array) -> Array:
        """Return the change of w that keeps R = 0 as the fields change, after `settle`."""
        load, units = -self.change_of_correction(change_of_fields, self._zeros), self.units()
        operator = partial(self._jacobian_product, units)
        return units * self._gmres.solve(operator, load / units, _FOLLOWING_REDUCTION)

    def with_following(
        self,
        update: Array,
        fields_of: Callable[[Array], Array],
        effect: Callable[[], Array],
        units: Array | float = 1.0,
    ) -> Array:
        """Return Newton's update with w eliminated, given the `update` for a w that stands still.

        Let J be the Jacobian at a fixed w, and C the derivative by way of w. The result x solves
        x + J⁻¹Cx = `update`. `fields_of` picks the fields' change out of an update, and `effect`
        returns J⁻¹ times the step's derivative by w alone, while w is `moving`.
        """

        def operator(scaled: Array) -> Array:
            with self.moving(self.following(fields_of(units * scaled))):
                return scaled + effect() / units

        if (size := update.size) not in self._outer:
            self._outer[size] = ArrayGMRES(size, self._operators.comm)
        return units * self._outer[size].solve(operator, update / units, _NEWTON_REDUCTION)

    def settle(self, u: Array, time: float | None = None) -> Array:
        """Solve for w at these fields, `take` it and return it, or raise StepFailure.

        By default, the time and the Dirichlet values are those of the latest solve or step.
        """
        if fault := self.try_to_settle(u, time):
            raise StepFailure(fault)
        return self.guess

    def try_to_settle(self, u: Array, time: float | None = None) -> str | None:
        """Do as `settle` does, but return the reason for a failure, and keep the `guess` then."""
        self._bulk.u.write(u)
        values = self.guess.copy()
        if time is not None:
            self.set_time(time)
            self.dirichlet.impose(values)
        is_linear = len(self.blocks) == 1 and self.blocks[0].is_linear
        is_linear = is_linear or all(block.is_convex_quadratic for block in self.blocks)
        for _ in range(_MAX_ITERATIONS):
            self.functions.new.write(values)
            if fault := self._update():
                return fault
            values = self._projected(values)
            error = self.correction(values)
            units = self._units(np.fmax(self._sizes(values), self._sizes(error)), _LEAST_SIZE)
            if not isfinite(size := self._size(error / units)):
                break
            if size > _TOLERANCE:
                reduction = max(_TOLERANCE / size / 3, 0.0 if is_linear else _NEWTON_REDUCTION)
                product = partial(self._jacobian_product, units)
                update = -units * self._gmres.solve(product, error / units, reduction)
                if (fraction := self._damping(values, update, units, size)) > 0:
                    values = values + fraction * update
                    continue
            if size > _STAGNANT:
                break
            self.take(values)
            return None
        keys = " and ".join(block.field.key for block in self.blocks)
        return f"no values of {keys} were found that make the energy stationary: check its formula"

    def measure_gains(self, u: Array) -> None:
        """Set the `gains` at these fields and the `guess`, or raise StepFailure."""
        self.prepare(u)
        space, gaps = self._weak.space, [scale.gap for scale in self._weak.scales]
        positions = node_positions(space)
        noise = [gap / gaps[0] * noise_at(positions, i, space.comm) for i, gap in enumerate(gaps)]
        self.gains = self._sizes(self.change_of_correction(np.array(noise), self._zeros))

    def units(self, accuracy: float | None = None) -> Array:
        """Return as a column the errors that count as much as an error of 1 in the first field.

        They are raised if w's rounding errors would count beside that field's `accuracy`.
        """
        sizes, gap = self._sizes(self.guess), self._weak.scales[0].gap
        margin = max(_ABOVE_ROUNDING * self.rounding * gap / accuracy, 1.0) if accuracy else 1.0
        return self._units(margin * sizes, 1.0) / gap

    def ranges(self, values: Array) -> dict[int, float]:
        """Return the range of each component that users see, by its row. None of them is 0."""
        spans = np.array([np.ptp(extremes(self._operators.comm, row)) for row in values])
        spans = self._units(np.fmax(spans, _STAGNANT * self._sizes(values)), _LEAST_SIZE)[:, 0]
        shown = (block.rows for block in self.blocks if block.field.is_shown)
        return {row: float(spans[row]) for rows in shown for row in range(rows.start, rows.stop)}

    def only_stiffen(self) -> bool:
        """Return whether w is sure not to lower the energy's second derivative by the fields.

        That is so if the energy is a maximum in w, and its terms with w are linear in the fields.
        """
        return self._is_linear_in_fields and all(b.long_range_stiffness for b in self.blocks)

    @cached_property
    def _is_linear_in_fields(self) -> bool:
        along = self._bulk.u, self._bulk.direction
        return not linearised(linearised(self._weak.energy.residual(self._bulk.u), *along), *along)

    def long_range_forces(self) -> Array:
        """Return for each field the k² ∂²F/∂u² that w adds to its longest waves, after `prepare`.

        With several charged fields only one combination gains it, so it is left out.
        """
        forces, components = np.zeros(len(self._no_change)), self._operators.components
        if blocks := [block for block in self.blocks if block.long_range_stiffness]:
            for field, unit in enumerate(np.eye(len(forces))):
                self._bulk.direction.write(self._no_change + unit[:, None])
                loads = self._rest.derivative()
                for block in blocks:
                    charge = (
                        self._operators.summed(abs(loads[block.rows]).sum()) / components.volume
                    )
                    forces[field] += charge**2 / block.long_range_stiffness
        return forces * (np.count_nonzero(forces) == 1)

    def _blocks(self, residual: list[Integrand]) -> Iterator[AuxiliaryBlock]:
        first = 0
        for field in self._weak.system.auxiliaries:
            if type(field) not in BLOCKS:
                raise InputError(f"the finite-element solver cannot take {field.kind}")
            rows = slice(first, first := first + len(field.names))
            own = [
                each._replace(field=each.field - rows.start)
                for each in residual
                if rows.start <= each.field < rows.stop
            ]
            parts = self.dirichlet.mask[rows], self._bulk, self._operators
            yield BLOCKS[type(field)](BlockSetting(field, rows, own, *parts))

    def _at_own_time(self, integrands: list[Integrand]) -> list[Integrand]:
        """Return the terms at the step's end, whatever the time of the step's other data."""
        clock = {self._weak.energy.time: self._time}
        return [each._replace(value=ufl.replace(each.value, clock)) for each in integrands]

    def _update(self) -> str | None:
        for block in self.blocks:
            if fault := block.update():
                return f"{block.field.key} has no solution: {fault}"
        return None

    def _projected(self, values: Array) -> Array:
        """Return the values with no part in the null space, or with an exact solution's part."""
        exact = self._manufactured.auxiliary_values if self._manufactured else self._zeros
        parts = [b.null_space.projected((values - exact)[b.rows]) for b in self.blocks]
        return exact + np.concatenate(parts)

    def _preconditioned(self, rest: Array, values: Array, u: Array, with_joint: bool) -> Array:
        """Return P⁻¹ times these loads of the `rest` plus the linear terms at `values` and `u`."""
        out = np.zeros_like(rest)
        for block in (block for block in self.blocks if with_joint or not block.is_joint):
            loads = block.residual(rest[block.rows], values[block.rows], u)
            out[block.rows] = block.correction(loads)
        return out

    def _jacobian_product(self, units: Array, scaled: Array) -> Array:
        """Return P⁻¹ ∂R/∂w times a change, with both measured in these units."""
        if len(self.blocks) > 1 or not self.blocks[0].is_exact:
            return self.change_of_correction(self._no_change, units * scaled) / units
        return self.blocks[0].correction(self.blocks[0].product(units * scaled)) / units

    def _damping(self, values: Array, update: Array, units: Array, size: float) -> float:
        """Return a fraction of Newton's update that reduces the error from `size`, or else 0."""
        for halvings in range(_MAX_HALVINGS if size > _STAGNANT else 1):
            fraction = 0.5**halvings
            error = self.correction(values + fraction * update)
            if self._size(error / units) < (1 - fraction / 4) * size:
                return fraction
        return 0.0

    def _units(self, sizes: Array, least: float) -> Array:
        """Return the components' typical sizes as a column, raised to `least` times their gains."""
        sizes = np.fmax(sizes, least * self._weak.scales[0].gap * self.gains)
        sizes = np.concatenate([block.units(sizes[block.rows]) for block in self.blocks])
        return np.where(sizes > 0, sizes, 1.0)[:, None]

    def _sizes(self, rows: Array) -> Array:
        """Return the root mean square of each row."""
        squares = self._operators.total(np.einsum("cn,cn->c", rows, rows))
        return np.sqrt(squares / self._weak.space.dim())

    def _size(self, rows: Array) -> float:
        return sqrt(np.square(self._sizes(rows)).sum())
