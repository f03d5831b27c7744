"""The bulk energy at a grid's nodes, and its part of the chemical potential in a step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.formulas.algebra import is_symbolic
from tfch_fem.model.formulas.calculus import Program
from tfch_fem.model.formulas.trees import Known, Term, Variable, as_term, operands_first
from tfch_fem.model.landscape import Landscape, line_rule
from tfch_fem.model.potentials import Potential
from tfch_fem.model.system import System
from tfch_fem.parallel import SERIAL
from tfch_fem.spectral.field import density_at_nodes
from tfch_fem.spectral.grid import Grid
from tfch_fem.support.scalars import as_doubles
from tfch_fem.support.threads import pointwise
from tfch_fem.time.schemes.scheme import FormOfMu

_AT_THE_ENDS = {"implicit": [(1.0, 1.0)], "trapezoid": [(0.0, 0.5), (1.0, 0.5)]}
"""The fractions of a step, with their weights, for the forms of μ that take no secant."""


@dataclass(frozen=True)
class Bulk:
    """The bulk part of μ and its derivatives, as functions of the new fields [field, x, y, z]."""

    value: Callable[[Array], Array]
    slopes: Callable[[Array], Array]
    """The derivatives of `value`, indexed [μ's field, field, x, y, z]."""
    own_slopes: Callable[[Array], Array]
    """The diagonal of `slopes`, which costs far less."""


def traced_landscape(system: System, grid: Grid, time: float) -> Landscape:
    """Return the bulk energy at this time, with flat copies of any arrays that it holds."""
    fields = [Variable() for _ in system.fields]
    try:
        density = density_at_nodes(system, grid, time, fields)
    except (TypeError, AttributeError) as error:
        raise InputError(
            f"free_energy must be made of NumPy's arithmetic, to be differentiated ({error})"
        ) from None
    if is_symbolic(density):
        raise InputError("the spectral solver cannot take a free_energy in UFL: use NumPy")
    return Landscape(on_flat_nodes("free_energy", density, grid), fields, SERIAL)


def on_flat_nodes(name: str, value: Any, grid: Grid) -> Term:
    """Return a value as a tree that holds flat copies of its arrays, one entry to a node."""
    for leaf in operands_first([tree := as_term(value)]):
        if isinstance(leaf, Known) and (values := as_doubles(name, leaf.read())).ndim:
            is_flat = values.shape == (prod(grid.shape),)
            try:
                flat = (values if is_flat else np.broadcast_to(values, grid.shape)).flatten()
            except ValueError:
                raise InputError(f"{name} holds an array that does not fit {grid.shape}") from None
            leaf.read = flat.view
    return tree


def split_bulk(
    potential: Potential, form: FormOfMu, old: Array, extrapolated: Array | None
) -> Bulk:
    """Return the bulk part of μ for one field with a convex splitting.

    An implicit step has F′(new). Others have the convex part's difference quotient, plus the
    concave part's derivative at the `extrapolated` field, or else at the midpoint. The concave part
    is quadratic, so the latter is its exact difference quotient.
    """
    if form == "implicit":
        slope = partial(pointwise, potential.curvature)
        return Bulk(partial(pointwise, potential.derivative), lambda new: slope(new)[None], slope)
    if form == "trapezoid":
        at_start = pointwise(potential.derivative, old)

        def half(new: Array) -> Array:
            return pointwise(potential.curvature, new) / 2

        return Bulk(
            lambda new: (pointwise(potential.derivative, new) + at_start) / 2,
            lambda new: half(new)[None],
            half,
        )
    concave_slope = 0.0
    if form == "split" and extrapolated is not None:
        concave = potential.concave_derivative(extrapolated.reshape(old.shape))
    else:
        concave_slope = potential.concave_curvature(0.0) / 2
        concave = potential.concave_derivative(0.0) + concave_slope * old

    def value(new: Array, old: Array, concave: Array) -> Array:
        return potential.convex_secant(new, old) + (concave + concave_slope * new)

    def own(new: Array) -> Array:
        return pointwise(potential.secant_slope, new, old) + concave_slope

    return Bulk(lambda new: pointwise(value, new, old, concave), lambda new: own(new)[None], own)


def mean_gradient(landscape: Landscape, form: FormOfMu, old: Array, is_bounded: bool) -> Bulk:
    """Return the bulk part of μ for a general energy.

    An implicit step has the energy's gradient at the new fields. Others have the mean of the
    gradient on the line from the old fields to the new, which is a discrete gradient.
    """
    rule = _AT_THE_ENDS.get(form) or line_rule(landscape.degree, is_bounded)

    def total(program: Program, count: int, new: Array, power: int) -> Array:
        sums = np.zeros((count, old[0].size))
        for fraction, weight in rule:
            if factor := weight * fraction**power:
                u = new if fraction == 1 else old + fraction * (new - old)
                for row, values in zip(sums, program(*u.reshape(len(u), -1)), strict=True):
                    row += factor * values
        return sums

    count = len(old)
    return Bulk(
        lambda new: total(landscape.gradients, count, new, 0).reshape(old.shape),
        lambda new: total(landscape.hessians, count**2, new, 1).reshape(count, *old.shape),
        lambda new: total(landscape.curvatures, count, new, 1).reshape(old.shape),
    )
