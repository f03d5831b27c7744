"""The assembly of the free energy's nonlinear terms, which most models alone must reassemble."""

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.loads import Loads, Nonlinear, Sums
from tfch_fem.fem.compiled.loops import Loops
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.integrands import Integrand

_MAX_HALVINGS = 10  # each costs an assembly, and a thousandth of an update makes no progress


class BulkTerm:
    """Assembles `WeakForm.bulk`, its derivative and the energy, for arrays of nodal values.

    Other terms share its compiled loops and its Functions `u`.
    """

    def __init__(self, weak: WeakForm) -> None:
        self.weak, self.loops = weak, Loops(weak.space)
        self.u = weak.old.another()
        """The fields at which the latest assembly was made."""
        self.direction = weak.old.another()
        self._terms: dict[bool, Nonlinear] = {}
        self._slopes: dict[tuple[type, str], Sums | Loads] = {}
        slopes = weak.driving.manufactured.normal_slopes if weak.driving.manufactured else []
        densities = weak.energy.densities(self.u) + weak.energy.work_of(slopes)
        self._energy = Sums(self.loops, 1, densities)

    def loads(self, u: Array | None = None, is_implicit: bool = False) -> Array:
        """Return the load vectors at `u`, or by default at `self.u`.

        They are for the weak form's present form of μ, unless `is_implicit`.
        """
        if u is not None:
            self.u.write(u)
        return self._term(is_implicit).loads()

    def derivative(self, direction: Array, is_implicit: bool = False) -> Array:
        """Return the directional derivative of the `loads` at `self.u`."""
        self.direction.write(direction)
        return self._term(is_implicit).derivative()

    def slopes(self, kind: type[Sums | Loads], u: Array) -> Array:
        """Return `WeakForm.slopes` at `u`, assembled as integrals or as load vectors."""
        weak = self.weak
        if (key := (kind, weak.form)) not in self._slopes:
            slopes = enumerate(weak.slopes(self.u, weak.old))
            integrands = [Integrand(index, slope, weak.energy.dx) for index, slope in slopes]
            self._slopes[key] = kind(self.loops, len(u), integrands)
        self.u.write(u)
        return self._slopes[key]()

    def defined_fraction(self, u: Array, change: Array) -> float:
        """Return a fraction of `change`, at most 1, that leaves the energy defined between nodes.

        It is 0 if next to none does. Only elements above degree 1 overshoot their nodal values.
        """
        if self.weak.confinement is None or self.weak.measures.degree == 1:
            return 1.0
        for halvings in range(_MAX_HALVINGS):
            if np.isfinite(self.energy(u + change * 0.5**halvings)):
                return 0.9 * 0.5**halvings if halvings else 1.0
        return 0.0

    def energy(self, u: Array) -> float:
        """Return the free energy of `u`, without its quadratic gradient terms."""
        self.u.write(u)
        return float(self._energy()[0])

    def _term(self, is_implicit: bool) -> Nonlinear:
        if (is_implicit := is_implicit or self.weak.form == "implicit") not in self._terms:
            integrands = self.weak.bulk(self.u, is_implicit)
            along = self.weak.auxiliary.along(self.u, self.direction)
            self._terms[is_implicit] = Nonlinear(self.loops, len(self.u), integrands, *along)
        return self._terms[is_implicit]
