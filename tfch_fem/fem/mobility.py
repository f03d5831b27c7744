"""A model's mobilities in UFL. Each is a scalar or a tensor, and may depend on x, t and u."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from tfch_fem.errors import InputError, require_positive
from tfch_fem.fem.auxiliary_functions import AuxiliaryFunctions
from tfch_fem.fem.domain.field_sets import FieldSet
from tfch_fem.fem.domain.measures import WeightedMeasure
from tfch_fem.fem.domain.nodes import is_uniform
from tfch_fem.fem.integrands import Fields, depends_on, point_of
from tfch_fem.fem.ufl_trees import program_of
from tfch_fem.model.couplings import NEGATIVE_MOBILITY
from tfch_fem.model.formulas.algebra import absolute
from tfch_fem.model.formulas.stabilising import positive_part
from tfch_fem.model.scales import Scale
from tfch_fem.model.system import Pair, System


class Mobilities:
    """The matrix of mobilities, whose entry (i, j) moves field i by the potential of field j.

    The constructor raises InputError for a wrong shape, or for a mobility that is not semidefinite.
    """

    def __init__(
        self,
        system: System,
        u: FieldSet,
        auxiliary: AuxiliaryFunctions,
        time: fd.Constant,
        dx: WeightedMeasure,
        scales: list[Scale],
    ) -> None:
        self._system, self._u, self._time, self._dx = system, u, time, dx
        self._auxiliary, unknowns = auxiliary, [*u, *auxiliary.extrapolated]
        self._mesh, table = u[0].function_space().mesh(), system.mobility
        self._numbers = {k: fd.Constant(v) for k, v in table.items() if isinstance(v, float)}
        self._present = {pair: self._unclipped(pair, u) for pair in table}
        self._nonlinear = {
            pair for pair, value in self._present.items() if depends_on(value, unknowns)
        }
        self.is_nonlinear, dimension = bool(self._nonlinear), self._mesh.geometric_dimension
        for (i, _), value in self._present.items():
            key = self._key(i)
            if value.ufl_shape and not system.fields[i].conserved:
                raise InputError(f"{key} must be a scalar, since the field is not conserved")
            if value.ufl_shape not in ((), (dimension, dimension)):
                raise InputError(
                    f"{key} has the shape {value.ufl_shape}: in {dimension} dimension(s) "
                    f"it must be a scalar or a {dimension} × {dimension} tensor"
                )
        plain = {
            k for k, v in self._present.items() if is_uniform(v) and not extract_coefficients(v)
        }
        self._uniform = {
            (i, j): program_of(self._present[i, j]) for i, j in plain if {(i, i), (j, j)} <= plain
        }
        self._first_means = {pair: self._first_mean(pair, scales) for pair in table}
        is_simple = all(i == j and not value.ufl_shape for (i, j), value in self._present.items())
        if not is_simple and len(self._numbers) < len(table):
            self._require_semidefinite()

    def is_uniform(self, i: int, j: int) -> bool:
        """Return whether an entry is a scalar made of numbers, Constants and the time alone."""
        return (i, j) in self._uniform

    def depends_on_fields(self, i: int, j: int) -> bool:
        """Return whether an entry, or a diagonal entry that can switch it off, depends on u."""
        return not self._nonlinear.isdisjoint({(i, j), (i, i), (j, j)})

    def at(self, i: int, j: int, u: Fields, gradients: Mapping[int, Expr] | None = None) -> Expr:
        """Return an entry at the fields `u`, switched off where a diagonal entry is negative.

        That happens to 1 − φ² where φ overshoots a well. The field's couplings then vanish too.
        Auxiliary fields that `u` lacks take their extrapolated values. Any `gradients`, by field,
        replace those of `u`.
        """
        mobility = self._unclipped((i, j), u, gradients)
        if {(i, j), (i, i), (j, j)} <= self._numbers.keys():
            return mobility
        if i == j and not mobility.ufl_shape:
            return positive_part(mobility)
        for k in {i, j}:
            is_mobile = scalar_of(self._unclipped((k, k), u, gradients)) > 0
            mobility = fd.conditional(is_mobile, 1.0, 0.0) * mobility
        return mobility

    def uniform_value(self, i: int, j: int) -> float:
        """Return the value of a uniform entry, from the present values of its Constants."""
        if isinstance(number := self._system.mobility[i, j], float):
            return number
        value = float(self._uniform[i, j]()[0])
        if not np.isfinite(value):
            raise InputError(f"{self._key(i)} must be finite, not {value}")
        return max(value, 0.0) if i == j else value

    def mean(self, i: int, j: int) -> float:
        """Return an entry's mean over the domain: now if it is uniform, and else at the start."""
        return self.uniform_value(i, j) if self.is_uniform(i, j) else self._first_means[i, j]

    def _key(self, field: int) -> str:
        return f"{self._system.fields[field].prefix}mobility"

    def _unclipped(
        self, pair: Pair, u: Fields, gradients: Mapping[int, Expr] | None = None
    ) -> Expr:
        if pair in self._numbers:
            return self._numbers[pair]
        rule: Any = self._system.mobility[pair]
        u = self._auxiliary.appended(u, self._auxiliary.extrapolated)
        at = point_of(rule.uses, fd.SpatialCoordinate(self._mesh), self._time, u)
        at = self._auxiliary.with_laplacians(at)
        given = rule(
            at._replace(grad=[(gradients or {}).get(*each) for each in enumerate(at.grad)])
        )
        given = given.tolist() if isinstance(given, np.ndarray) else given
        if not isinstance(given, list | tuple):
            return fd.as_ufl(given)
        try:
            return fd.as_tensor(given)
        except ValueError:
            key = self._key(pair[0])
            raise InputError(f"{key} must have rows of one length, to be a tensor") from None

    def _first_mean(self, pair: Pair, scales: list[Scale]) -> float:
        """Return an entry's initial mean, and refuse a diagonal entry that is largely negative."""
        (i, j), key = pair, self._key(pair[0])
        if self.is_uniform(i, j):
            is_fixed = not depends_on(self._present[pair], [self._time])
            if i == j and is_fixed and self._system.fields[i].has_mobility:
                require_positive(**{key: self.uniform_value(i, j)})
            return self.uniform_value(i, j)
        mean = self._mean_if_usable(pair, self._u)
        if i == j and mean == 0 and pair in self._nonlinear:
            # A run may be resumed beyond the phases, so the formula is judged between them.
            u, means = self._u.another(), []
            for fraction in (0.05, 0.5, 0.95):
                u.write(self._u.read())
                u[i].assign(scales[i].low + fraction * scales[i].gap)
                means.append(self._mean_if_usable(pair, u))
            mean = np.min(means) if len(u) == 1 else np.max(means)
        if not (np.isfinite(mean) and (mean > 0 or i != j)):
            raise InputError(f"{key} must be finite and not negative, and somewhere positive")
        return float(mean)

    def _mean_if_usable(self, pair: Pair, u: Fields) -> float:
        """Return an entry's mean, or nan if it is not finite.

        For a diagonal entry, return 0 if its negative part is more than about 5% of its integral.
        """
        scalar = scalar_of(self._unclipped(pair, u))
        total, size = (fd.assemble(each * self._dx) for each in (scalar, absolute(scalar)))
        if not np.isfinite(size):
            return np.nan
        is_usable = pair[0] != pair[1] or total > 0.9 * size
        return total / fd.assemble(fd.Constant(1.0) * self._dx) if is_usable else 0.0

    def _require_semidefinite(self) -> None:
        """Raise InputError unless the matrix is symmetric and semidefinite at each cell's centre.

        Each field's mobility is scaled by its mean, so that the test does not depend on units.
        """
        count, dimension = len(self._u), self._mesh.geometric_dimension
        cells = fd.TensorFunctionSpace(self._mesh, "DG", 0)
        blocks = np.zeros((len(fd.Function(cells).dat.data_ro), count, dimension, count, dimension))
        for i, j in self._present:
            value = self.at(i, j, self._u)
            value = value if value.ufl_shape else value * fd.Identity(dimension)
            tensors = fd.Function(cells).interpolate(value).dat.data_ro
            unit = np.sqrt(self._first_means[i, i] * self._first_means[j, j]) or 1.0
            blocks[:, i, :, j] = tensors.reshape(-1, dimension, dimension) / unit
        matrices = blocks.reshape(len(blocks), count * dimension, count * dimension)
        rounding = 1e-10 * np.abs(matrices).max(axis=(1, 2))
        skew = np.abs(matrices - matrices.swapaxes(1, 2)).max(axis=(1, 2))
        is_bad = (skew > rounding) | (np.linalg.eigvalsh(matrices)[:, 0] < -rounding)
        if any(self._mesh.comm.allgather(bool(is_bad.any()))):
            if any(value.ufl_shape for value in self._present.values()):
                raise InputError("a tensor mobility must be symmetric, with no negative eigenvalue")
            raise InputError(NEGATIVE_MOBILITY)


def scalar_of(mobility: Expr) -> Any:
    """Return a scalar mobility as it is, and for a tensor its mean eigenvalue."""
    return fd.tr(mobility) / mobility.ufl_shape[0] if mobility.ufl_shape else mobility
