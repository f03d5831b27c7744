"""Checks that a manufactured solution fits its domain, where no source could make it fit.

It must be periodic across a periodic seam, and flat on an axis of symmetry. It must be smooth
enough to have a source, and meet the user's Dirichlet conditions. The spectral method also needs it
to meet the natural boundary conditions.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.formulas.functions import row_of
from tfch_fem.model.formulas.trees import Term, operands_first
from tfch_fem.model.manufactured.strong_form import StrongForm
from tfch_fem.model.manufactured.trees import depends_on, largest_finite, rounding_bound
from tfch_fem.model.rules import Rule
from tfch_fem.parallel import Communicator

# A misfit below this fraction of a quantity's size passes, as the far tail of a front must. It adds
# an error of at most about that fraction.
_TOLERANCE = 1e-6
_PROBES = 500  # points in the domain, and on each boundary. They only estimate sizes, so few do
_RECHECK = 1.25  # the checks are repeated when the time has grown by this factor
_BISECTIONS = 45  # they narrow a segment to the rounding errors of its ends


class _Quantity:
    """A scalar or a vector that belongs to an exact solution, with the name that messages use."""

    def __init__(self, form: StrongForm, key: str, name: str, trees: Sequence[Term]) -> None:
        self.key, self.name, self.values = key, name, form.program(trees)
        self._noise = form.program(list(map(rounding_bound, trees)))
        steps = [term for term in operands_first(trees) if row_of(term.function).is_stepwise]
        steps = [term for term in steps if depends_on(term, form.calculus.x)]
        self._branches = form.program(steps) if steps else None

    def allowed(self, probes: Array, time: float) -> float:
        """Return the misfit that passes, from the quantity's size and its rounding errors."""
        size, noise = (largest_finite(each(probes, time)) for each in (self.values, self._noise))
        return _TOLERANCE * size + 10 * noise

    def switches(self, probes: Array, time: float) -> tuple[Array, Array]:
        """Return points on both sides of the places between the probes where a branch changes."""
        if not (branches := self._branches):
            return probes[:, :0], probes[:, :0]
        taken = branches(probes, time)
        differ = (taken[:, 1:] != taken[:, :-1]).any(axis=0)
        near, far, taken = probes[:, :-1][:, differ], probes[:, 1:][:, differ], taken[:, :-1]
        for _ in range(_BISECTIONS):
            is_near = (branches(middle := (near + far) / 2, time) == taken[:, differ]).all(axis=0)
            near, far = np.where(is_near, middle, near), np.where(is_near, far, middle)
        return near, far


class Fit:
    """The conditions that a domain sets on exact solutions. Points are indexed [axis, point]."""

    def __init__(self, form: StrongForm, inside: Array, comm: Communicator) -> None:
        self._form, self._probes, self._comm = form, _some(inside), comm
        self._seams: list[tuple[Array, Array]] = []
        self._walls: list[tuple[list[_Quantity], int, Array, str]] = []
        self._dirichlet: list[tuple[_Quantity, Callable[[Array, float], Array], Array, str]] = []
        self._checked_at = -1.0
        self._vectors, self._continuous = list[_Quantity](), list[_Quantity]()
        for each in form.fields.values():
            stress = _Quantity(form, each.key, "κ times its gradient", each.stress)
            self._vectors += [stress, flux := _Quantity(form, each.key, "its flux", each.flux)]
            self._continuous += [_Quantity(form, each.key, "its value", [each.u]), stress]
            if each.is_conserved:
                self._continuous.append(_Quantity(form, each.key, "its μ", [each.potential]))
            self._continuous.append(flux)

    def add_seam(self, points: Array, images: Array) -> None:
        """Require the solutions to be the same at these points as at their periodic images."""
        self._seams.append((_some(points), _some(images)))

    def add_closed_boundary(self, axis: int, points: Array) -> None:
        """Require the homogeneous natural conditions at points of a boundary across this axis."""
        advice = "and the spectral method takes no boundary data. Use cosines, or finite elements"
        self._walls.append(
            (self._vectors, axis, _some(points), f"crosses the boundary at {{}}, {advice}")
        )

    def add_axis(self, points: Array, odd: Collection[int]) -> None:
        """Require the `odd` fields, and the others' slopes, to vanish at points of the axis."""
        form, fault = self._form, "crosses the axis at {}. Give a solution that is even in x"
        slopes = [
            _Quantity(form, each.key, "its gradient", form.calculus.grad(each.u))
            for index, each in form.fields.items()
            if index not in odd
        ]
        self._walls.append((slopes, 0, _some(points), fault))
        values = [_Quantity(form, form.fields[i].key, "its x", [form.fields[i].u]) for i in odd]
        self._walls.append((values, 0, _some(points), "must be 0 on the axis, but is not at {}"))

    def add_dirichlet_condition(
        self, index: int, key: str, given: Rule, points: Array, is_on_mu: bool
    ) -> None:
        """Require a field, or its μ, to have the `given` value at points of a boundary."""
        form, field = self._form, self._form.fields[index]
        name, tree = ("its μ", field.potential) if is_on_mu else ("its value", field.u)
        fault = f'differs from {key} at {{}}. Correct that, or write "exact" in its place'
        values = form.program([form.data(key, given)])
        self._dirichlet.append(
            (_Quantity(form, field.key, name, [tree]), values, _some(points), fault)
        )

    def require(self, time: float) -> None:
        """Raise InputError on all ranks if a solution does not fit at this time."""
        if time <= _RECHECK * self._checked_at:
            return
        periodic = "differs across the periodic boundary at {}. Give a periodic solution"
        smooth = "jumps at {}, which no source can make. Smooth the solution or the coefficient"
        for each in self._continuous:
            sides = [(*each.switches(self._probes, time), smooth)]
            for points, others, fault in sides + [(*seam, periodic) for seam in self._seams]:
                if any(self._comm.allgather(points.size)):
                    misfits = np.abs(each.values(points, time) - each.values(others, time))
                    self._require_small(each, misfits.max(axis=0), points, time, fault)
        for quantities, axis, points, fault in self._walls:
            for each in quantities:
                misfits = np.abs(each.values(points, time)[axis])
                self._require_small(each, misfits, points, time, fault)
        for each, given, points, fault in self._dirichlet:
            misfits = np.abs(each.values(points, time) - given(points, time))[0]
            self._require_small(each, misfits, points, time, fault)
        self._checked_at = time

    def _require_small(
        self, quantity: _Quantity, misfits: Array, points: Array, time: float, fault: str
    ) -> None:
        allowed = max(self._comm.allgather(quantity.allowed(self._probes, time)))
        for point in np.concatenate(self._comm.allgather(points.T[misfits > allowed][:1])):
            place = ", ".join(f"{name} = {x:.4g}" for name, x in zip("xyz", point, strict=False))
            where = fault.replace("{}", f"{place}, t = {time:.4g}")
            raise InputError(f"{quantity.key} does not fit: {quantity.name} {where}")


def _some(points: Array) -> Array:
    """Return up to `_PROBES` of the points, in their order, and not in step with any lattice."""
    count = points.shape[1]
    chosen = np.random.default_rng(0).choice(count, min(count, _PROBES), replace=False)
    return points[:, np.sort(chosen)]
