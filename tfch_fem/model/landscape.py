"""The analysis of a bulk energy density: its derivatives, its domain and its typical scales.

The density is a traced expression, so it is differentiated exactly and evaluated at the nodes with
NumPy, for both finite elements and the spectral method.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from math import inf, isfinite, sqrt
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.barriers import can_be_negative, positive_arguments
from tfch_fem.model.bounds import Bounds, edge_between, stated_bounds
from tfch_fem.model.confinement import Confinement, Margin
from tfch_fem.model.formulas.calculus import Program, degree, derivatives
from tfch_fem.model.formulas.trees import Known, Number, Term, operands_first
from tfch_fem.model.phases import Density, Pair, phases_near, real_valued
from tfch_fem.model.scales import FRACTION_FROM_REST, Scale, floor_for
from tfch_fem.model.system import System
from tfch_fem.model.terms.laplacians import wavy_fields
from tfch_fem.parallel import Communicator, extremes

# The energy is sampled at these distances from a field's mean, since the field's unit is unknown.
_DISTANCES = 2.0 ** (np.arange(-1600, 1601) / 16)  # from 1e-30 to 1e30, 4% apart
_OFFSETS = np.r_[-_DISTANCES[::-1], 0.0, _DISTANCES]
_MIDDLE = len(_DISTANCES)


class Landscape:
    """The bulk energy density as a function of the fields' nodal values.

    Arrays are indexed [field, node], and all methods are collective.
    """

    def __init__(
        self, density: Term, fields: Sequence[Term], comm: Communicator, others: Sequence[Term] = ()
    ) -> None:
        """Analyse `density`. The `others`, such as boundary energies, only add to its `inputs`."""
        self._inputs = Program([density, *others], fields).leaves
        values = (getattr(leaf, "value", None) for leaf in self._inputs)
        self.may_change = not all(isinstance(value, float) for value in values)
        """Whether any of the `inputs` is more than a plain number."""
        self.density, self.fields, self._comm = density, fields, comm
        self.degree = degree(density, fields)
        """The density's degree as a polynomial in the fields, or infinity if it is none."""
        self._value = Program([density], fields)
        self.is_uniform = all(isinstance(leaf, Number) for leaf in self._value.leaves)
        """Whether the density is the same function of the fields at every node."""

    @cached_property
    def gradients(self) -> Program:
        """The program for the density's derivative with respect to each field."""
        return Program(self._slopes, self.fields)

    @cached_property
    def hessians(self) -> Program:
        """The program for the matrix of second derivatives, row by row."""
        lower = [derivatives(slope, self.fields[: i + 1]) for i, slope in enumerate(self._slopes)]
        indices = range(len(self.fields))
        return Program([lower[max(i, j)][min(i, j)] for i in indices for j in indices], self.fields)

    @cached_property
    def curvatures(self) -> Program:
        """The program for the diagonal of that matrix."""
        pairs = zip(self._slopes, self.fields, strict=True)
        return Program([derivatives(slope, [field])[0] for slope, field in pairs], self.fields)

    def inputs(self) -> list[Array]:
        """Return copies of the present values of all that it depends on besides the fields."""
        return [np.array(leaf.read()) for leaf in self._inputs]

    def least_curvatures(self, u: Array) -> list[float]:
        """Return the minimum over the nodes of each field's own second derivative."""
        return [extremes(self._comm, np.nan_to_num(c))[0] for c in self.curvatures(*u)]

    def concavities(self, u: Array, units: Sequence[float]) -> list[float]:
        """Return numbers c such that the Hessian plus diag(c) is semidefinite at every node.

        They come from Gershgorin's circles, with each field measured in its unit.
        """
        entries, count, bounds = self.hessians(*u), len(u), []
        for i in range(count):
            row = entries[i * count : (i + 1) * count]
            others = sum(np.abs(row[j]) * (units[j] / units[i]) for j in range(count) if j != i)
            bounds.append(max(extremes(self._comm, np.asarray(others - row[i]))[1], 0.0))
        return bounds

    def scales(self, system: System, u: Array) -> list[Scale]:
        """Return the fields' scales: those of a known interface, or else estimates.

        An estimate comes from `u`, and from the energy along that field's axis through the fields'
        means.
        """
        if system.interface:
            return [system.interface.scale()]
        is_fixed = system.density.uses <= {"u"} and self.is_uniform
        is_fixed &= not wavy_fields(system.energies)
        means, scales = list(map(self._mean, u)), []
        for index, equation in enumerate(system.fields):
            mean, (least, greatest) = means[index], extremes(self._comm, u[index])
            curvatures = self._section(self.curvatures, means, index, mean + _OFFSETS)[index]
            values = self._section(self._value, means, index, mean + _OFFSETS)[0]
            is_defined = np.isfinite(values + 0 * _OFFSETS)
            lowest, highest = equation.bounds or (-inf, inf)
            is_defined &= (lowest - mean <= _OFFSETS) & (highest - mean >= _OFFSETS)
            curvatures = np.where(is_defined, curvatures, np.full_like(_OFFSETS, np.nan))
            low, high, curvature = _typical_range(curvatures)
            if curvature >= 0 and isfinite(highest - lowest) and np.any(curvatures < 0):
                # The bounds alone keep the field from running away.
                low, high, curvature = lowest - mean, highest - mean, float(np.nanmin(curvatures))
            phases = equation.phases
            if not phases and is_fixed and len(u) == 1 and curvature < 0:
                density = real_valued(partial(self._at, means, index), equation.bounds)
                phases = phases_near(density, (mean + low, mean + high), equation.bounds)
            low, high = phases or (min(mean + low, least), max(mean + high, greatest))
            is_uniform = greatest - least <= 1e-13 * abs(mean)
            if high - low <= floor_for(mean, mean):  # as a projection leaves a constant
                low, high, is_uniform = min(mean, 0.0), max(mean, 0.0), True
            scale = Scale(low, high if high > low else 1.0, abs(curvature), 0.0, bool(phases))
            from_rest = FRACTION_FROM_REST * scale.gap
            scale.floor = from_rest if is_uniform else floor_for(least, greatest)
            scale.is_unproven, scale.is_nominal = is_uniform, not high > low
            scales.append(scale)
        return scales

    def confinement(self, system: System, u: Array, scales: Sequence[Scale]) -> Confinement | None:
        """Return the constraints from the fields' bounds, logarithms and roots, if there are any.

        Raises InputError if `u` is outside a logarithm or a root.
        """
        equations, means, margins = system.fields, list(map(self._mean, u)), list[Margin]()
        if system.interface and system.split:
            bounds = system.split.domain()
            # Bounds that were found, not stated, may already be passed at a node that F never sees.
            if bounds and (system.split.bounds or all(self._comm.allgather(bounds.contain(u)))):
                return Confinement([bounds], [], np.array(means), self._comm)
            return None
        found: list[list[tuple[Pair, bool]]] = [[] for _ in equations]
        for argument, is_logarithm in positive_arguments(self.density):
            terms = list(operands_first([argument]))
            used = [i for i, field in enumerate(self.fields) if any(t is field for t in terms)]
            if not used:
                continue
            program = Program([argument], self.fields)
            least = extremes(self._comm, program(*u)[0])[0]
            is_binding = is_logarithm or least < 0
            if not (is_binding or can_be_negative(program, means, self._leaves(program))):
                continue
            if not least > 0:
                names = " and ".join(equations[index].name for index in used)
                raise InputError(
                    f"the initial {names} must be inside the free energy's logarithms and roots "
                    f"at every node, but one of their arguments is {least:.4g}"
                )
            is_plain = all(isinstance(leaf, Number) for leaf in program.leaves)
            if len(used) == 1 and is_plain and degree(argument, self.fields) <= 2:
                found[used[0]].append((self._edges(program, means, used[0]), is_logarithm))
            else:
                slopes = Program(derivatives(argument, self.fields), self.fields)
                margins.append(Margin(program, slopes, is_logarithm))
        each = [
            _bounds(partial(self._at, means, index), equation.bounds, found[index], scales[index])
            for index, equation in enumerate(equations)
        ]
        if not (margins or any(each)):
            return None
        return Confinement(each, margins, np.array(means), self._comm)

    @cached_property
    def _slopes(self) -> list[Term]:
        return derivatives(self.density, self.fields)

    def _mean(self, values: Any) -> float:
        total, count = np.sum(self._comm.allgather([np.sum(values), np.size(values)]), axis=0)
        return float(total / count)

    def _section(self, program: Program, means: list[float], index: int, at: Any) -> list[Any]:
        """Evaluate a program with one field at the values `at`, and all else at its mean."""
        return program(*means[:index], at, *means[index + 1 :], leaves=self._leaves(program))

    def _leaves(self, program: Program) -> list[float]:
        """Return the means of all that a program depends on besides the fields."""
        return [
            self._mean(leaf.read()) if isinstance(leaf, Known) else leaf.read()
            for leaf in program.leaves
        ]

    def _at(self, means: list[float], index: int, value: float) -> float:
        return self._section(self._value, means, index, np.float64(value))[0]

    def _edges(self, argument: Program, means: list[float], index: int) -> tuple[float, float]:
        """Return the interval around the mean in which an argument of one field is positive."""

        def is_inside(at: Any) -> Any:
            return self._section(argument, means, index, at)[0] > 0

        def edge(sign: float) -> float:
            probes = means[index] + sign * np.r_[0.0, _DISTANCES]
            if not (first := int(np.argmin(is_inside(probes)))):
                return sign * inf
            return edge_between(is_inside, *probes[first - 1 : first + 1])

        return edge(-1.0), edge(1.0)


def line_rule(polynomial_degree: float, is_bounded: bool) -> list[tuple[float, float]]:
    """Return points in [0, 1] and weights, for the mean of a density's gradient along a line.

    That mean is a discrete gradient: times the increment, it gives the change of the density.
    Gauss's rule is exact for a polynomial. Lobatto's includes the line's end, so that a step feels
    the barrier of a logarithm.
    """
    if is_bounded and not isfinite(polynomial_degree):
        inner = (1 - 1 / sqrt(5)) / 2
        return [(0.0, 1 / 12), (inner, 5 / 12), (1 - inner, 5 / 12), (1.0, 1 / 12)]
    count = max(int(polynomial_degree + 1) // 2, 1) if isfinite(polynomial_degree) else 4
    points, weights = np.polynomial.legendre.leggauss(count)
    return list(zip(((points + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))


def _typical_range(curvatures: Array) -> tuple[float, float, float]:
    """Return the offsets from its mean that a field is likely to span, and a curvature there.

    `curvatures` are given at the `_OFFSETS`. If they have a concave stretch, the range is between
    the phases of a quartic with that spinodal interval, which is √3 times as wide. Otherwise it is
    the distance over which the curvature changes by its own size. A quadratic has no such range.
    """
    undefined = np.flatnonzero(~np.isfinite(curvatures))
    first = undefined[undefined < _MIDDLE].max(initial=-1) + 1
    last = undefined[undefined > _MIDDLE].min(initial=len(_OFFSETS))
    offsets, curvatures, middle = _OFFSETS[first:last], curvatures[first:last], _MIDDLE - first
    is_concave = curvatures < 0
    if is_concave.any() and not (is_concave[0] or is_concave[-1]):
        stretches = np.flatnonzero(np.diff(is_concave)).reshape(-1, 2)
        start, stop = min(stretches, key=lambda pair: max(offsets[pair[0]], -offsets[pair[1]]))
        centre, half = (offsets[start] + offsets[stop]) / 2, (offsets[stop] - offsets[start]) / 2
        low, high = np.clip(centre + sqrt(3) * half * np.array([-1, 1]), *offsets[[0, -1]])
        return float(low), float(high), float(curvatures[start : stop + 1].min())
    own = float(np.nan_to_num(curvatures[middle], posinf=0, neginf=0))
    span = np.abs(offsets[np.abs(curvatures - own) > abs(own)]).min(initial=inf)
    span = float(span) if own and isfinite(span) else 0.0
    return -span / 2, span / 2, abs(own)


def _bounds(
    density: Density, stated: Pair | None, found: list[tuple[Pair, bool]], scale: Scale
) -> Bounds | None:
    """Return a field's bounds, from the `stated` ones and the edges that were `found`.

    Each interval in `found` comes with True for a logarithm, and False for a root.
    """
    lower, is_log_below = max([(-inf, True), *((interval[0], kind) for interval, kind in found)])
    upper, is_log_above = max([(-inf, True), *((-interval[1], kind) for interval, kind in found)])
    edges, given = (lower, -upper), stated or (-inf, inf)
    if stated:  # a bound may stand for the edge of a logarithm in a branch of a conditional
        hidden = stated_bounds(density, stated, (scale.low, scale.high)).edges
        edges = max(edges[0], hidden[0]), min(edges[1], hidden[1])
    low, high = max(edges[0], given[0]), min(edges[1], given[1])
    if not (isfinite(low) or isfinite(high)):
        return None
    is_inside = edges[0] < scale.low and scale.high < edges[1]
    if scale.has_phases and is_inside and low <= scale.low and scale.high <= high:
        wells = scale.low, scale.high
    elif isfinite(width := high - low):
        wells = low + width / 10, high - width / 10
    elif isfinite(low):
        wells = low + (scale.high - low) / 10, scale.high
    else:
        wells = scale.low, high - (high - scale.low) / 10
    return Bounds(low, high, wells, edges, (is_log_below, is_log_above))
