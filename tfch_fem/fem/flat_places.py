"""Bounds the derivatives of mobilities and driving terms where a field is flat.

A term in the gradient's direction, such as M(θ)μ, has a derivative that grows like 1/|∇u|. Where
the field is flat, μ and ∇u are only rounding errors, and their ratio is arbitrarily large. It would
mislead Newton's method, and pass for a fast instability. So derivatives are taken at a gradient of
some least size there. The equations themselves stay exact.
"""

from collections.abc import Callable, Sequence
from math import sqrt

import firedrake as fd
from ufl.core.expr import Expr

from tfch_fem.arrays import Array
from tfch_fem.fem.ufl_trees import set_value
from tfch_fem.model.rules import Rule
from tfch_fem.model.system import System

# A field is flat below this fraction of its root-mean-square gradient. That is far above the errors
# of a solve, and changes the derivative of a smooth term by about as little.
_FLAT = 1e-2


class FlatPlaces:
    """The least gradient of each field, at which mobilities and driving terms are linearised."""

    def __init__(self, system: System) -> None:
        rules = [entry for entry in system.mobility.values() if isinstance(entry, Rule)]
        rules += [rule for term in system.feedbacks for rule in term.rules]
        sloped = {place.field for rule in rules for place in rule.places if place.part == "grad"}
        self._least = {i: fd.Constant(0.0) for i in range(len(system.fields)) if i in sloped}

    def measure(self, u: Array, mean_square_slope: Callable[[Array], float]) -> None:
        """Set the least gradients from these fields. All ranks call it."""
        for field, least in self._least.items():
            set_value(least, _FLAT * sqrt(max(mean_square_slope(u[field]), 0.0)))

    def lagged(self, u: Sequence[Expr], guesses: Sequence[fd.Function]) -> dict[int, Expr]:
        """Return each field's gradient for a mobility, which is its guess's where that is flat.

        A function of the direction jumps there, so no iteration could solve for it. Lagging it
        keeps a scheme's order, but elsewhere would limit the step as explicit advection does.
        """
        lagged = {}
        for field, least in self._least.items():
            if u[field] is not guesses[field]:
                pairs = list(zip(fd.grad(guesses[field]), fd.grad(u[field]), strict=True))
                is_flat = sum(old * old for old, _ in pairs) <= least * least
                lagged[field] = fd.as_vector([fd.conditional(is_flat, *pair) for pair in pairs])
        return lagged

    def tilted(self, u: Sequence[fd.Function]) -> dict[Expr, Expr]:
        """Return for each field's gradient one that has its least size along x, if it is flat."""
        tilted = {}
        for field, least in self._least.items():
            first, *others = entries = list(gradient := fd.grad(u[field]))
            is_flat = sum(entry * entry for entry in entries) < least * least
            tilted[gradient] = fd.as_vector([fd.conditional(is_flat, least, first), *others])
        return tilted
