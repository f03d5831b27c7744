"""A solver's whole state from its mesh to a finer one of the same domain, or to a higher degree."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.adapting.carrying import Carrier
from tfch_fem.fem.adapting.move import Move
from tfch_fem.fem.finite_elements import FiniteElements
from tfch_fem.solvers.attempts import Attempt
from tfch_fem.solvers.field_problem import FieldProblem
from tfch_fem.solvers.integrator import Integrator


class Interpolation(Move):
    """A finer space misses almost nothing of a coarser one, so this needs no correction."""

    def __init__(self, old: fd.FunctionSpace, new: fd.FunctionSpace) -> None:
        self._matrix = fd.assemble(fd.interpolate(fd.TrialFunction(old), new)).petscmat
        self._old, self._new = self._matrix.createVecs()

    def interpolated(self, values: Array) -> Array:
        return self._product(self._matrix, self._old, values)

    def correction(self, values: Array) -> Array:
        return np.zeros(self._new.getLocalSize())


def move_to(
    make: Callable[..., FiniteElements],
    space: fd.FunctionSpace,
    integrator: Integrator,
    attempt: Attempt,
) -> None:
    """`make` takes a function space, the first fields, and the `earlier` elements."""
    problem = integrator.problem
    assert isinstance(problem, FieldProblem)
    old = problem.space
    assert isinstance(old, FiniteElements)
    move = Interpolation(old.fields[0].function_space(), space)
    Carrier(old, move, partial(make, space, earlier=old)).carry(integrator, problem, attempt)
