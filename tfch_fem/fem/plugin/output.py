"""The snapshots and diagnostics of a user's unknown, for a run's output folder."""

import re
from collections.abc import Collection
from dataclasses import replace

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from tfch_fem.errors import InputError
from tfch_fem.fem.assembly.columns import MeshEvaluator
from tfch_fem.fem.compiled.loops import Loops
from tfch_fem.fem.domain.measures import MeshMeasures
from tfch_fem.fem.domain.subdivision import Subdivision
from tfch_fem.fem.integrands import point_of
from tfch_fem.fem.internals import get_assembler
from tfch_fem.mesh.piece import Piece
from tfch_fem.model.rules import Point
from tfch_fem.parallel import extremes


class FieldOutput:
    """The output of a Function, with each component as a scalar field, such as "u_0".

    The diagnostics are those of the first component.
    """

    def __init__(self, u: fd.Function) -> None:
        mesh, parts = u.function_space().mesh().unique(), u.subfunctions
        self.components: dict[str, Expr] = {}
        for index, part in enumerate(parts):
            name = _own_name(part, u) or f"{_own_name(u) or 'u'}{index if len(parts) > 1 else ''}"
            if part.ufl_element().family() == "HDiv Trace":
                raise InputError("a field on facets alone, such as a trace, cannot be recorded")
            for axes in np.ndindex(*part.ufl_shape):
                title = "_".join([name, *map(str, axes)])
                title += f"-{index}" if title in self.components else ""
                self.components[title] = part[axes] if axes else part
        elements = [part.ufl_element() for part in parts if part.ufl_element().family() != "Real"]
        degree = max([1, *(int(np.max(each.embedded_superdegree)) for each in elements)])
        self._degree = degree
        self._is_continuous = is_continuous = all(each in fd.H1 for each in elements)
        family = "CG" if is_continuous else "DG" if mesh.ufl_cell().is_simplex else "DQ"
        space = fd.FunctionSpace(mesh, family, min(degree, 3), variant="equispaced")
        self._first = next(iter(self.components.values()))
        self._subdivision, self._nodal = Subdivision(space), fd.Function(space)
        self._integral = get_assembler(self._first * fd.dx(domain=mesh)).assemble

    def piece(self) -> Piece:
        space = self._nodal.function_space()
        fields = {name: fd.Function(space).interpolate(c) for name, c in self.components.items()}
        piece = self._subdivision.piece(fields)
        return piece if self._is_continuous else replace(piece, nodes=None)  # joined by position

    def measures(self) -> dict[str, float]:
        comm = self._nodal.function_space().comm
        low, high = extremes(comm, self._nodal.interpolate(self._first).dat.data_ro)
        return {"mass": float(self._integral()), "min": low, "max": high}

    def evaluator(self) -> MeshEvaluator:
        """Return an evaluator of columns whose formulas name the components as snapshots do."""
        space = fd.FunctionSpace(self._nodal.function_space().mesh(), "CG", self._degree)
        return _ComponentsEvaluator(space, list(self.components.values()))


class _ComponentsEvaluator(MeshEvaluator):
    """The `Evaluator` whose fields are the components of a user's unknown."""

    def __init__(self, space: fd.FunctionSpace, components: list[Expr]) -> None:
        super().__init__(Loops(space), MeshMeasures(space, None))
        self._components = components

    def _point(self, uses: Collection[str]) -> Point:
        return point_of(uses, self._x, self._time, self._components)


def _own_name(function: fd.Function, whole: fd.Function | None = None) -> str:
    """Return a Function's name, or nothing if Firedrake made it up, as it does for a part."""
    made_up = r"function_\d+" + ("" if whole is None else r"|(?s:.*)\[\d+\]")
    return "" if re.fullmatch(made_up, function.name()) else function.name()
