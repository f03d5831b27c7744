"""The model in the form that the remesher reads, which can be evaluated at any points.

It gives the fields' scales, the places where they are unstable, the width of their interfaces, and
the terms that vary in space. None of that needs a mesh.
"""

from collections.abc import Sequence
from functools import partial
from itertools import product
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from tfch_fem.errors import InputError
from tfch_fem.mesh.adapt.coefficients import Coefficient, NamedTerm
from tfch_fem.mesh.cells import Points
from tfch_fem.model.barriers import positive_arguments
from tfch_fem.model.couplings import mean_eigenvalue
from tfch_fem.model.formulas.calculus import Program, derivatives
from tfch_fem.model.formulas.trees import Known, Number, Term, Variable, operands_first
from tfch_fem.model.landscape import Landscape
from tfch_fem.model.scales import Scale
from tfch_fem.model.system import BoundaryName, System
from tfch_fem.model.terms.laplacians import fourth_orders, wavy_fields
from tfch_fem.parallel import SERIAL, Communicator

# A field without phases is measured against a range that would hold at least this fraction of the
# greatest field's energy. Otherwise its first faint layers would count as interfaces.
_MIN_ENERGY_FRACTION = 0.03
_MAX_WIDTH = 1 / 4  # of the domain's extent, so that a width exists even with no interfaces
# Terms that depend on a field are sampled at these fractions of its range. They avoid the middle
# and the ends, where such terms often vanish.
_FIELD_SAMPLES = 0.21, 0.68
_PURE_SAMPLES = 0.002, 0.998  # added for a mobility, which may be small only in a pure phase


class Leaves:
    """The leaves of a model's expression trees. x and t read this object's `points` and `time`."""

    def __init__(self, dimension: int, count: int) -> None:
        self.points, self.time = np.empty((0, dimension)), 0.0
        self.x = [Known(partial(self._coordinates, axis)) for axis in range(dimension)]
        self.t = Number(self)
        self.u, self.mu = ([Variable() for _ in range(count)] for _ in range(2))

    def __float__(self) -> float:
        return float(self.time)

    def _coordinates(self, axis: int) -> Points:
        return self.points[:, axis]


class Data:
    """A group of terms that vary in space, either in the bulk or on one boundary."""

    def __init__(
        self, terms: Sequence[Term], leaves: Leaves, boundary: BoundaryName | None
    ) -> None:
        self.terms = terms
        self.boundary, self._leaves, fields = boundary, leaves, [*leaves.u, *leaves.mu]
        self._program = Program(self.terms, fields)
        follows_fields = any(_depends_on(term, fields) for term in terms)
        self._samples = _FIELD_SAMPLES if follows_fields else _FIELD_SAMPLES[:1]

    def inputs(self, time: float) -> list[float]:
        """Return the values of the terms' Constants, and the time if they depend on it."""
        self._leaves.time = time
        return [leaf.read() for leaf in self._program.leaves if isinstance(leaf, Number)]

    def __call__(self, scales: Sequence[Scale], time: float, points: Points) -> Points:
        """Return the terms at these points, with a row for each term and sample of the fields."""
        self._leaves.points, self._leaves.time, rows = points, time, []
        for fraction in self._samples:
            rows += self._program(*_uniform_fields(scales, fraction))
        return np.array(rows, dtype=float)


class Equation:
    """The model as the remesher reads it. Fields are indexed [field, point]."""

    def __init__(
        self,
        system: System,
        leaves: Leaves,
        density: Term,
        densities: Sequence[NamedTerm],
        terms: Sequence[NamedTerm],
    ) -> None:
        """Collect the terms that vary in space. Raises InputError if no mesh can adapt to them.

        `density` is the whole bulk energy. `densities` are the energy's terms, of which the
        derivatives by the fields count. `terms` are all the others.
        """
        self.system, self._leaves, self.dimension = system, leaves, len(leaves.x)
        self._landscape = Landscape(density, leaves.u, SERIAL)
        slopes = [
            NamedTerm(each.name, each.boundary, slope)
            for each in densities
            for slope in derivatives(each.tree, leaves.u)
        ]
        trees = [each.tree for each in (*terms, *slopes)]
        self._constants = [
            each
            for each in operands_first(trees)
            if isinstance(each, Number) and each is not leaves.t
        ]
        self._terms = terms = [t for t in (*terms, *slopes) if _depends_on(t.tree, leaves.x)]
        self._follows_fields = [_depends_on(t.tree, [*leaves.u, *leaves.mu]) for t in terms]
        boundaries = dict.fromkeys(term.boundary for term in terms)
        groups = (
            Data([t.tree for t in terms if t.boundary == boundary], leaves, boundary)
            for boundary in boundaries
        )
        self.data = list(groups)
        self._orders, self.wavy = fourth_orders(system.energies), wavy_fields(system.energies)
        self._widths = {
            i: (2 if order.forms_waves else sqrt(8)) / order.wavenumber
            for i, order in self._orders.items()
            if order.wavenumber
        }
        """The width of an interface that is as steep as a field's shortest growing wave."""
        self._kappa = np.zeros((len(leaves.u),) * 2)
        for pair, entry in system.stiffness.items():
            self._kappa[pair] = mean_eigenvalue(entry)
        if not self._kappa.any():
            raise InputError(
                "the mesh adapts to the width that kappa gives an interface, but every field's "
                "kappa is 0: give one, or leave out adapt"
            )
        if "nodes" in system.columns:
            raise InputError("the diagnostics would have two columns 'nodes': rename the flux's")
        tensors = [
            k for (i, j), k in system.stiffness.items() if i == j and np.ndim(k) and np.any(k)
        ]
        self._kappa *= min(
            (np.linalg.eigvalsh(k)[0] / mean_eigenvalue(k) for k in tensors), default=1
        )

    @property
    def needs_degree_two(self) -> bool:
        """Whether linear elements would misjudge the interfaces' speed, and no bound requires them.

        Their error in an interface's energy acts as an anisotropy of its own, and with latent heat
        as a kinetic coefficient. Either may be as large as the model's.
        """
        system = self.system
        terms = (term for term in system.other_energies if term.boundary is None)
        is_anisotropic = any(not (term.is_in_matrices or term.is_auxiliary) for term in terms)
        is_sensitive = is_anisotropic or any(term.rated_fields for term in system.driving_terms)
        has_barriers = next(positive_arguments(self._landscape.density), None)
        return is_sensitive and not (has_barriers or any(each.bounds for each in system.fields))

    def constants(self) -> list[float]:
        """Return the present values of the model's numbers, some of which the user may change."""
        return [each.read() for each in self._constants]

    def coefficients(self, scales: Sequence[Scale], times: Sequence[float]) -> list[Coefficient]:
        """Return the terms that vary in space, once for each form that they take at these times."""
        leaves, found = self._leaves, {}
        for time, (number, term) in product(times, enumerate(self._terms)):
            leaves.time = time
            fractions = (*_FIELD_SAMPLES, *_PURE_SAMPLES) if term.is_mobility else _FIELD_SAMPLES
            for fraction in fractions if self._follows_fields[number] else fractions[:1]:
                given = zip((*leaves.u, *leaves.mu), _uniform_fields(scales, fraction), strict=True)
                each = Coefficient(term, number, leaves.x, list(given))
                found[fraction, each.key] = each
        return list(found.values())

    def scales(self, points: Points, u: Points) -> list[Scale]:
        """Return the fields' scales, as a solver would find them from these initial values."""
        self._leaves.points, self._leaves.time = points, 0.0
        return self._landscape.scales(self.system, u)

    def phases(self, u: Points, scales: Sequence[Scale], width: float) -> Points:
        """Return each field less its middle value, over the distance between its phases.

        A field without phases is scaled by its range so far. While that is too small to hold much
        energy beside the others, its slopes are not interfaces, however thin its first layers are.
        """
        stiffnesses = np.diag(self._kappa) / width**2 + [scale.curvature for scale in scales]
        greatest = (stiffnesses * [scale.gap**2 for scale in scales]).max()
        rows = []
        for row, scale, stiffness in zip(u, scales, stiffnesses, strict=True):
            needs_floor = stiffness and not scale.has_phases
            least = sqrt(_MIN_ENERGY_FRACTION * greatest / stiffness) if needs_floor else 0
            rows.append((row - (scale.low + scale.high) / 2) / max(scale.gap, least))
        return np.array(rows)

    def hessians(self, points: Points, time: float, u: Points) -> Points:
        """Return the bulk energy's second derivatives H, indexed [field, field, point].

        A field that forms waves gets the H of interfaces as steep as those, wherever they can grow.
        """
        self._leaves.points, self._leaves.time = points, time
        *entries, _ = np.broadcast_arrays(*self._landscape.hessians(*u), u[0])
        hessians = np.array(entries, dtype=float).reshape(len(u), len(u), len(points))
        for i in self.wavy & self._widths.keys():
            own = hessians[i, i]
            own[own < self._orders[i].spinodal] = -8 * self._kappa[i, i] / self._widths[i] ** 2
        return hessians

    def distances_from_rest(self, points: Points, time: float, u: Points) -> Points:
        """Return |F′/F″| for the fields that only relax in the energy, and ∞ for the others."""
        self._leaves.points, self._leaves.time = points, time
        slopes, curvatures = self._landscape.gradients(*u), self._landscape.curvatures(*u)
        distances = np.full(u.shape, np.inf)
        for i, field in enumerate(self.system.fields):
            if not (field.conserved or field.terms):
                with np.errstate(all="ignore"):
                    distances[i] = np.abs(np.divide(slopes[i], curvatures[i]))
        return distances

    def is_unstable(self, hessians: Points, width: float) -> NDArray[np.bool_]:
        """Return whether interfaces thinner than `width` can form at each point.

        They can if H + 8κ/width² has a negative pivot. Where the energy's curvature is −c, an
        interface is about √(8κ/c) wide, as a quartic's is.
        """
        stiffness = np.diag(self._kappa)
        order = np.argsort(stiffness > 0, kind="stable")
        rest = (hessians + 8 / width**2 * self._kappa[..., None])[np.ix_(order, order)]
        found = np.zeros(rest.shape[2], dtype=bool)
        for field in order:
            pivot, column = rest[0, 0], rest[1:, 0]
            found |= (pivot < 0) & (stiffness[field] > 0)
            with np.errstate(all="ignore"):
                rest = rest[1:, 1:] - column[:, None] * (
                    column / np.where(pivot > 0, pivot, np.inf)
                )
        return found

    def width(
        self,
        points: Points,
        time: float,
        u: Points,
        scales: Sequence[Scale],
        extent: float,
        comm: Communicator,
    ) -> float:
        """Return the width of the thinnest interface that the fields have, or that one can form."""
        widest = min([_MAX_WIDTH * extent, *self._widths.values()])
        if self.system.interface:
            return min(self.system.interface.width, widest)
        totals = np.sum(comm.allgather(np.r_[u.sum(axis=1), len(points)]), axis=0)
        means, some = totals[:-1] / totals[-1], points[:: 1 + len(points) // 64]
        hessians = [self.hessians(points, time, u)]
        for field, scale in enumerate(scales):
            values = np.repeat(np.linspace(scale.low, scale.high, 33), len(some))
            line = np.repeat(means[:, None], len(values), axis=1)
            line[field] = values
            hessians.append(own := np.zeros((len(u), *line.shape)))
            own[field, field] = self.hessians(np.tile(some, (33, 1)), time, line)[field, field]
        if (width := min(comm.allgather(self._thinnest(np.dstack(hessians), widest)))) < widest:
            return width
        # With no interfaces, the thinnest thing is a boundary layer.
        pairs = zip(np.diag(self._kappa), scales, strict=True)
        return min([widest, *(sqrt(8 * k / s.curvature) for k, s in pairs if k and s.curvature)])

    def _thinnest(self, hessians: Points, widest: float) -> float:
        """Return the least width at which any point is unstable, to 1%, or else `widest`.

        Each bisection discards the points that can no longer decide, which a root finder would not.
        """
        hessians = hessians[..., self.is_unstable(hessians, widest)]
        low, high = 1e-9 * widest, widest
        while hessians.size and high > 1.01 * low:
            if (found := self.is_unstable(hessians, middle := sqrt(low * high))).any():
                hessians, high = hessians[..., found], middle
            else:
                low = middle
        return high


def _uniform_fields(scales: Sequence[Scale], fraction: float) -> list[np.float64]:
    """Return the fields at this fraction of their ranges, and then a μ of like size for each."""
    u = [scale.low + fraction * scale.gap for scale in scales]
    return list(map(np.float64, [*u, *(fraction * s.curvature * s.gap for s in scales)]))


def _depends_on(term: Term, leaves: Sequence[Term]) -> bool:
    return not set(map(id, leaves)).isdisjoint(map(id, operands_first([term])))
