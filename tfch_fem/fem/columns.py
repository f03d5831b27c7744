"""The evaluation of a user's own columns for finite-element phase fields."""

from collections.abc import Collection
from typing import Any

import ufl
from ufl.algorithms import extract_coefficients
from ufl.domain import extract_domains

from tfch_fem.errors import InputError
from tfch_fem.fem.assembly.columns import WITHOUT_UFL, MeshEvaluator
from tfch_fem.fem.assembly.loads import Loads
from tfch_fem.fem.domain.field_sets import FieldSet
from tfch_fem.fem.finite_elements import FiniteElements
from tfch_fem.fem.integrands import point_of
from tfch_fem.fem.laplacians import normal_slopes
from tfch_fem.model.mixed_laplacians import LaplacianField, places_of
from tfch_fem.model.rules import Point
from tfch_fem.time.integration.attempts import Trial


class FieldsEvaluator(MeshEvaluator):
    """The `Evaluator` of `FiniteElements`. It works on copies, so that it can take a trial step."""

    def __init__(self, elements: FiniteElements, is_adaptive: bool) -> None:
        terms, self._elements, self._is_adaptive = elements.terms, elements, is_adaptive
        super().__init__(terms.bulk.loops, terms.weak.measures)
        own = elements.fields, elements.potentials.functions
        self._u, self._mu = (each.another() for each in own)
        present = terms.weak.auxiliary.old
        self._auxiliary = FieldSet.of(terms.weak.space, [None] * len(present))
        copies = [*self._u, *self._mu, *self._auxiliary]
        self._copies = dict(zip([*own[0], *own[1], *present], copies, strict=True))
        self._used_potentials: set[int] = set()
        self._laplacians = self._u.another()
        """The Laplacians that are not among the auxiliary fields."""
        self._slopes: dict[int, Loads] = {}
        """The assembler of (∂u/∂n, v) on the boundary, for each of those that a column uses."""

    def load(self, time: float, trial: Trial | None) -> None:
        elements = self._elements
        self._u.write(u := elements.after(trial) if trial else elements.values())
        self._auxiliary.write(elements.auxiliary_after(trial))
        if self._used_potentials:
            self._mu.write(elements.potentials_at(time, u, trial, self._used_potentials))
        operators = elements.terms.operators
        for i, slopes in self._slopes.items():
            loads = operators.stiffness.multiply(
                operators.permutation.apply(operators.fluctuation(u[i]))
            )
            loads = slopes()[i] - operators.permutation.undo(loads)
            self._laplacians[i].dat.data_wo[:] = operators.project(loads)
        super().load(time, trial)

    def _point(self, uses: Collection[str]) -> Point:
        at = point_of(uses, self._x, self._time, [*self._u, *self._auxiliary], self._mu)
        places = places_of(self._elements.system, LaplacianField)
        own = [at.u[places[i]] if i in places else w for i, w in enumerate(self._laplacians)]
        return at._replace(laplacian=own)

    def _adopted(self, given: Any, is_fixed: bool) -> Any:
        holds_own = not self._copies.keys().isdisjoint(extract_coefficients(given))
        if self._is_adaptive and (holds_own or (is_fixed and extract_domains(given))):
            raise InputError(f"UFL cannot follow an adaptive mesh: {WITHOUT_UFL}")
        if holds_own:
            given = ufl.replace(given, self._copies)
        used = set(extract_coefficients(given))
        self._used_potentials |= {index for index, mu in enumerate(self._mu) if mu in used}
        for i in (i for i, w in enumerate(self._laplacians) if w in used):
            slopes = normal_slopes(self._elements.system, i, self._u[i], self._measures)
            self._slopes[i] = Loads(self._loops, len(self._u), slopes)
        return given
