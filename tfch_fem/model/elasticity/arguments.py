"""`Elasticity`, which makes the domain an elastic body, and the checks of its arguments."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.model.auxiliary import AuxiliaryField
from tfch_fem.model.elasticity.law import AXES, ENTRIES, BodyGeometry, HookesLaw, Moduli, reading
from tfch_fem.model.elasticity.terms import Displacement, ElasticEnergy, MeanStrain, Traction
from tfch_fem.model.formulas.algebra import is_number
from tfch_fem.model.rules import Point, Rule, Scope, is_function
from tfch_fem.model.terms.energy import EnergyTerm
from tfch_fem.model.terms.manufactured import (
    Manufactured,
    continued_to_zero,
    dirichlet_rule,
    is_exact,
)
from tfch_fem.model.terms.term import BoundaryName, Pair, by_boundary
from tfch_fem.support.text import nearest

_ANY_DOMAIN = BodyGeometry(3, periodic=frozenset(range(3)))
_CUBIC, _ISOTROPIC = Moduli._fields, ("young", "poisson")


@dataclass(frozen=True, eq=False)
class Elasticity:
    """An elastic body at small strains, which is in equilibrium with the fields at all times.

    A term is given as for a `Field`. A vector is a list with a term for each axis, or a dict of
    some of them, such as {"x": 0}. A symmetric tensor is a list of rows, a dict such as {"xy": 1},
    or one term that multiplies the identity. A body of two dimensions is in plane strain.

    Args:
        stiffness: a dict with c11, c12 and c44, or with young and poisson. Each is a term in the
            fields, x and t.
        misfit: the stress-free strain, as a tensor of such terms.
        displacement: a vector in x and t for each boundary's name or marker. Components that a
            dict leaves out are free, as on a plane of symmetry.
        traction: the force on each unit of area, given in the same way. Other boundaries are free.
        mean_strain: a tensor in t, for the periodic axes. By default it is 0.
        mean_stress: a tensor in t. The mean strain's entries follow those that this one has.
        manufactured: an exact displacement in x and t, for a model whose fields are manufactured.
    """

    stiffness: Mapping[str, Any]
    misfit: Any = 0.0
    _: KW_ONLY
    displacement: Mapping[BoundaryName, Any] | None = None
    traction: Mapping[BoundaryName, Any] | None = None
    mean_strain: Any = None
    mean_stress: Any = None
    manufactured: Any = None


def elastic_parts(
    given: Elasticity, scope: Scope, geometry: BodyGeometry | None
) -> tuple[list[AuxiliaryField], list[EnergyTerm]]:
    """Return the auxiliary fields, which follow those of the scope, and the terms of the energy.

    Until the `geometry` is known they serve only to check formulas, and for estimates.
    """
    if not isinstance(given, Elasticity):
        raise InputError('elasticity must be such as Elasticity({"young": 1, "poisson": 0.3}, "c")')
    reader, first = _ArgumentReader(scope, geometry), len(scope.fields)
    strains = reader.means("mean_strain", given.mean_strain)
    stresses = reader.means("mean_stress", given.mean_stress)
    for i, j in strains.keys() & stresses.keys():
        raise InputError(
            f"elasticity.mean_strain and mean_stress both give the entry {AXES[i]}{AXES[j]}: give "
            "each only its own entries, as in { xx = 0.01 }"
        )
    unknown = enumerate(stresses, start=first + reader.geometry.dimension)
    strains |= {pair: reading(index) for index, pair in unknown}
    material = reader.stiffness(given.stiffness), reader.misfit(given.misfit)
    law = HookesLaw(reader.geometry, first, *material, strains)
    exact = {} if given.manufactured is None else reader.solution(given.manufactured)
    fixed = reader.on_boundaries("displacement", given.displacement, exact)
    loaded = reader.on_boundaries("traction", given.traction)
    _require_free_where_loaded(fixed, loaded)
    conditions = [
        {name: own[axis] for name, own in fixed.items() if axis in own}
        for axis in range(reader.geometry.dimension)
    ]
    solutions = [
        Manufactured("elasticity.manufactured", first + axis, u, is_odd_in_x=axis == 0)
        for axis, u in exact.items()
    ]
    fields: list[AuxiliaryField] = [Displacement(law, conditions, list(loaded), solutions)]
    fields += [MeanStrain(law, list(stresses))] if stresses else []
    forces = (
        Traction(name, {first + a: f for a, f in own.items()}) for name, own in loaded.items()
    )
    return fields, [ElasticEnergy(law, stresses), *forces]


def indefiniteness(names: Any) -> str:
    """Return the reason for refusing a stiffness whose keys have these `names`."""
    needs = "c11 > c12, c11 + 2 c12 > 0 and c44 > 0"
    needs = "young > 0 and −1 < poisson < 0.5" if "young" in names else needs
    return f"elasticity.stiffness is not positive definite, which needs {needs}"


def _require_free_where_loaded(
    fixed: Mapping[BoundaryName, Mapping[int, Rule]], loaded: Mapping[BoundaryName, Any]
) -> None:
    axes = {str(name).lower(): own.keys() for name, own in fixed.items()}
    for name, forces in loaded.items():
        for axis in forces.keys() & axes.get(str(name).lower(), ()):
            raise InputError(
                f"elasticity.traction on {name!r} would have no effect along {AXES[axis]}, since "
                "the displacement is given there: give each only its own axes, as in { x = 0 }"
            )


class _ArgumentReader:
    """Turns the arguments of an `Elasticity` into rules, and checks them against a geometry."""

    def __init__(self, scope: Scope, geometry: BodyGeometry | None) -> None:
        self._scope, self._is_placed = scope, geometry is not None
        self.geometry = geometry or _ANY_DOMAIN

    def stiffness(self, given: Any) -> dict[str, Rule]:
        if not (isinstance(given, Mapping) and set(given) in (set(_CUBIC), set(_ISOTROPIC))):
            raise InputError(
                "elasticity.stiffness must have either c11, c12 and c44, or young and poisson"
            )
        rules = {key: self._rule(f"stiffness.{key}", term, "x t u") for key, term in given.items()}
        if not any(rule.uses for rule in rules.values()):
            values = {key: rule(Point()) for key, rule in rules.items()}
            if all(map(is_number, values.values())) and not _is_definite(values):
                raise InputError(indefiniteness(given))
        return rules

    def misfit(self, given: Any) -> dict[Pair, Rule]:
        geometry = self.geometry
        size = 3 if geometry.hoops else geometry.dimension
        entries = self._tensor("misfit", given, range(size), {size, 3})
        entries = {pair: term for pair, term in entries.items() if not _is_zero(term)}
        for i, j in (pair for pair in entries if pair[0] != pair[1] >= geometry.dimension):
            raise InputError(
                f"elasticity.misfit's entry {AXES[i]}{AXES[j]} must be 0, since the domain has no "
                f"axis {AXES[j]}"
            )
        rules = {id(term): self._rule("misfit", term, "x t u") for term in entries.values()}
        return {pair: rules[id(term)] for pair, term in entries.items()}

    def means(self, key: str, given: Any) -> dict[Pair, Rule]:
        """Return the entries of a mean strain or stress. Only those of periodic axes may count."""
        if given is None:
            return {}
        if not (periodic := self.geometry.periodic):
            raise InputError(
                f"elasticity.{key} is for a periodic domain: give a displacement or a traction"
            )
        rules = {}
        for (i, j), term in self._tensor(key, given, periodic, {self.geometry.dimension}).items():
            if {i, j} <= periodic:
                rules[i, j] = self._rule(key, term, "t")
            elif isinstance(given, Mapping) or not _is_zero(term):
                raise InputError(
                    f"elasticity.{key} cannot have the entry {AXES[i]}{AXES[j]}, since the domain "
                    f"is not periodic along {AXES[min({i, j} - periodic)]}: give a displacement or "
                    "a traction there"
                )
        return rules

    def on_boundaries(
        self, key: str, given: Any, exact: Mapping[int, Rule] | None = None
    ) -> dict[BoundaryName, dict[int, Rule]]:
        by_name = by_boundary(f"elasticity.{key}", given).items()
        return {name: self._vector(f"{key}.{name}", vector, exact) for name, vector in by_name}

    def solution(self, given: Any) -> dict[int, Rule]:
        if isinstance(given, Mapping):
            raise InputError("elasticity.manufactured must be a list, with an entry for each axis")
        rules, terms = self._vector("manufactured", given), np.ravel(np.array(given, dtype=object))
        is_written = all(isinstance(term, str) for term in terms)
        return {axis: continued_to_zero(u) if is_written else u for axis, u in rules.items()}

    def _vector(
        self, key: str, given: Any, exact: Mapping[int, Rule] | None = None
    ) -> dict[int, Rule]:
        """Return the rule for each axis that a list, a dict, UFL or a function has.

        A Dirichlet value is given the `exact` solution's components, of which there may be none.
        """
        axes = AXES[: self.geometry.dimension]
        if is_exact(given):
            given = [given] * (len(exact or ()) or len(axes))
        if is_function(given):
            whole = self._rule(key, given, "x t")
            return {a: _component(key, whole, a) for a in range(len(axes))}
        if not isinstance(given, Mapping):
            given = _as_lists(given)
            if not isinstance(given, list):
                given = [given] * (len(axes) if _is_zero(given) else 1)
            if len(given) != len(axes) and (self._is_placed or len(given) > 3):
                raise _wrong_length(key, len(axes))
            given = dict(zip(axes, given, strict=False))
        for name in (name for name in given if name not in list(axes)):
            raise InputError(f"elasticity.{key} has no axis '{name}': use {' or '.join(axes)}")
        if not given:
            raise InputError(f"elasticity.{key} is empty: give an axis, as in {{ x = 0 }}")
        terms = {axes.index(name): term for name, term in given.items()}
        if exact is not None:
            terms |= {
                a: dirichlet_rule(self._scope, f"elasticity.{key}", term, exact.get(a))
                for a, term in terms.items()
                if is_exact(term)
            }
        return {a: self._rule(key, term, "x t") for a, term in terms.items()}

    def _tensor(self, key: str, given: Any, axes: Any, sizes: set[int]) -> dict[Pair, Any]:
        """Return a tensor's terms. One term stands for its product with the identity of `axes`."""
        if isinstance(given, Mapping):
            for name in (name for name in given if name not in ENTRIES):
                advice = nearest(str(name), ENTRIES)
                raise InputError(f"elasticity.{key} has no entry '{name}'. {advice}")
            return {pair: given[name] for name, pair in ENTRIES.items() if name in given}
        if not isinstance(rows := _as_lists(given), list):
            pairs = (pair for pair in ENTRIES.values() if set(pair) <= set(axes))
            return {(i, j): given if i == j else 0.0 for i, j in pairs}
        is_square = all(isinstance(row, list) and len(row) == len(rows) for row in rows)
        if not (is_square and len(rows) in (sizes if self._is_placed else (1, 2, 3))):
            shapes = " or ".join(f"{size} × {size}" for size in sorted(sizes))
            shapes = f"a {shapes}" if self._is_placed else "a square"
            raise InputError(f"elasticity.{key} must be a scalar, or {shapes} list of rows")
        entries = {(i, j): rows[i][j] for i, j in ENTRIES.values() if j < len(rows)}
        if any(_as_written(term) != _as_written(rows[j][i]) for (i, j), term in entries.items()):
            raise InputError(f"elasticity.{key} must be symmetric: write mirrored entries alike")
        return entries

    def _rule(self, key: str, term: Any, may_use: str) -> Rule:
        if isinstance(term, list | tuple | Mapping | bool) or term is None:
            raise InputError(f"elasticity.{key} needs a number or a formula, not {term!r:.60}")
        return self._scope.rule(f"elasticity.{key}", term, may_use)


def _is_definite(values: Mapping[str, float]) -> bool:
    if "young" in values:
        return values["young"] > 0 and -1 < values["poisson"] < 0.5
    return min(Moduli(**values).eigenvalues) > 0


def _component(key: str, whole: Rule, axis: int) -> Rule:
    def component(at: Point) -> Any:
        if not isinstance(entries := _as_lists(whole(at)), list) or len(entries) != len(at.x):
            raise _wrong_length(key, len(at.x))
        return entries[axis] if axis < len(entries) else 0.0

    return Rule(component, whole.uses, whole.places)


def _wrong_length(key: str, dimension: int) -> InputError:
    return InputError(
        f"elasticity.{key} needs an entry for each of the {dimension} axes, or a table of some, "
        "such as { x = 0 }"
    )


def _as_lists(given: Any) -> Any:
    """Return a tuple, an array, or a vector or tensor in UFL as nested lists."""
    if shape := getattr(given, "ufl_shape", ()):
        given = [given[row, ...] for row in range(shape[0])]
    given = given.tolist() if isinstance(given, np.ndarray) else given
    return list(map(_as_lists, given)) if isinstance(given, list | tuple) else given


def _as_written(term: Any) -> Any:
    """Return a term in a form that is equal to that of another which is written alike."""
    try:
        return float(term) if isinstance(term, str) or is_number(term) else repr(term)
    except ValueError:
        return "".join(term.split())


def _is_zero(term: Any) -> bool:
    return _as_written(term) == 0
