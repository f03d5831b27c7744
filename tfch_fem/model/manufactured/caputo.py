"""The Caputo derivative of any formula u(x, t), and its mean over a step, by adaptive quadrature.

Both come from the fractional integral of u′, whose order ν is 1 − α or 2 − α. With the kernel
K(s) = (t − s)^(ν−1)/Γ(ν) and w(s) = u(s) − u(t), integration by parts up to any time c gives

    ∫₀ᵗ K u′ ds = −K(0) w(0) − ∫₀ᶜ K′ w ds + K(c) w(c) + ∫ from c to t of K u′ ds.

So only values of u are needed near s = 0, where u′ may be singular. The variable is y = ln(s/t), in
which every power of s is smooth. Each panel has a Clenshaw–Curtis rule, and is bisected until its
last Chebyshev coefficients are rounding errors. The panel from c to t has a product rule for K.

Several orders are summed. A tempering λ multiplies K by a smooth function of z = λ(t − s): by
exp(−z) for the value, and by Kummer's function M(ν − 1, ν, −z) for the integral over time.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from math import ceil, gamma, log2
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import exprel, gammainc

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.formulas.calculus import Program, derivatives
from tfch_fem.model.formulas.slopes import dependants
from tfch_fem.model.formulas.trees import TIME, Number, Term, fold
from tfch_fem.model.kernels import Kernel
from tfch_fem.model.manufactured.trees import (
    CHUNK,
    depends_on,
    evaluated,
    largest_finite,
    rounding_bound,
    simplified,
)
from tfch_fem.model.switches.search import Switches

_DEGREE = 24  # of each panel's polynomial. With it, no power of t needs a first panel bisected
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TAIL = _TO_COEFFICIENTS[-3:].T
# The first panels' ends, in y. All earlier times have the weight exp(−36), a rounding error.
_FIRST_EDGES = np.array([-36.0, -20.0, -10.0, -5.0, -2.2, -1.0, 0.0])
_NOISE_MARGIN = 8.0  # a coefficient counts as a rounding error up to this multiple of their bound
_NARROWEST = 1e-15  # in y. The times in a narrower panel round to the same few numbers
_MAX_PANELS = 20_000  # at once for each point, which resolves some tens of thousands of periods
_MAX_PRODUCTS = 16  # in a separated formula, so that multiplying out brackets stays cheap
# The mean over a step is a difference of two integrals. For a step below this fraction of the time,
# that loses more digits than the value at its midpoint does.
_SHORTEST_MEAN = 1e-6


class CaputoDerivative:
    """The derivative with a `kernel` of a tree `u` in the leaves `x` and `TIME`.

    If u is a sum of products f(x) g(t), only each g needs quadrature, and otherwise each point.
    """

    def __init__(self, u: Term, x: Sequence[Term], kernel: Kernel) -> None:
        self._kernel, pairs = kernel, (kernel.has_memory and _separated(u, x)) or [(Number(1.0), u)]
        self._factors = Program([f for f, _ in pairs], x)
        self._integrals = [_FractionalIntegral(g, x) for _, g in pairs]

    def __call__(self, points: Array, start: float, end: float) -> Array:
        """Return the mean from `start` to `end`, or the value there if these times are the same.

        `points` is indexed [axis, point].
        """

        kernel = self._kernel

        def summed(integral: _FractionalIntegral, t: float, top: int) -> Array:
            terms = zip(kernel.orders, kernel.weights, strict=True)
            return np.sum([w * integral(points, t, top - a, kernel.tempering) for a, w in terms], 0)

        def of(integral: _FractionalIntegral) -> Array:
            if end - start <= _SHORTEST_MEAN * end:
                return summed(integral, (start + end) / 2, 1)
            earlier, later = (summed(integral, t, 2) for t in (start, end))
            return (later - earlier) / (end - start)

        pairs = zip(evaluated(self._factors, *points), self._integrals, strict=True)
        return np.sum([factor * of(integral) for factor, integral in pairs], axis=0)


def _separated(u: Term, x: Sequence[Term]) -> list[tuple[Any, Any]]:
    """Return the pairs f(x), g(t) whose products add up to u, or none if u does not separate."""

    def split(term: Term, *parts: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        if id(term) not in spatial:
            return [(one, term)]
        if id(term) not in timed:
            return [(term, one)]
        pairs = []
        if not all(parts):
            return []
        if term.function in (np.add, np.positive):
            pairs = [pair for part in parts for pair in part]
        elif term.function in (np.subtract, np.negative):
            pairs = [pair for part in parts[:-1] for pair in part] + [(-f, g) for f, g in parts[-1]]
        elif term.function is np.multiply or (term.function is np.divide and len(parts[1]) == 1):
            combine = term.function
            pairs = [(combine(f, p), combine(g, q)) for (f, g), (p, q) in product(*parts)]
        return pairs if len(pairs) <= _MAX_PRODUCTS else []

    one, spatial, timed = Number(1.0), dependants(u, x), dependants(u, [TIME])
    return fold(u, split)


class _FractionalIntegral:
    """The tempered Riemann–Liouville integrals of a formula's time derivative, below order 2."""

    def __init__(self, u: Term, x: Sequence[Term]) -> None:
        self._is_uniform, inputs = not depends_on(u, x), [*x, TIME]
        trees = simplified([u, *derivatives(u, [TIME]), rounding_bound(u)])
        self._value, self._slope, self._noise = (Program([tree], inputs) for tree in trees)
        self._switches = Switches([u])

    def __call__(self, points: Array, t: float, order: float, tempering: float) -> Array:
        if self._is_uniform:
            points = np.zeros((len(points), 1))
        if order == 0:
            return evaluated(self._slope, *points, t)[0]
        if order == 1 or t == 0:
            return (evaluated(self._value, *points, t) - evaluated(self._value, *points, 0.0))[0]
        # A pulse could hide between the nodes, but not at a panel's end.
        switches = np.log(self._switches.between(0.0, t) / t)
        edges = np.union1d(_FIRST_EDGES, switches[switches > _FIRST_EDGES[0]])
        if (span := tempering * t) > 1:  # nor may the kernel's own decay, which takes 1/λ
            edges = np.union1d(edges, -(2.0 ** np.arange(ceil(log2(span)))) / span)
        count = 1 + points.shape[1] * len(edges) * _DEGREE // (4 * CHUNK)
        with np.errstate(all="ignore"):
            chunks = np.array_split(points, count, axis=1)
            parts = [self._sums(x, t, order, span, edges) for x in chunks]
        return np.concatenate(parts) * t ** (order - 1) / gamma(order)

    def _sums(self, points: Array, t: float, order: float, span: float, edges: Array) -> Array:
        """Return the integrals at some points, divided by K(0) without its tempering.

        `span` is λt. Each point has its own panels.
        """
        count, noise = points.shape[1], 0.0
        first, last = (evaluated(self._value, *points, time)[0] for time in (0.0, t))
        sums = (last - first) * _tempered(order, np.array(span))
        owners = np.repeat(np.arange(count), len(edges) - 1)
        lows, highs = np.tile(edges[:-1], count), np.tile(edges[1:], count)
        while len(owners):
            if len(owners) > _MAX_PANELS * count:
                raise InputError(f"it varies too fast before t = {t:.6g}: give a slower solution")
            x, ends = points[:, owners, None], last[owners, None]
            halves = (highs - lows)[:, None] / 2
            y = highs[:, None] + halves * (_NODES - 1)
            s, is_last = t * np.exp(y), highs == 0
            w = self._value(*x, s)[0] - ends + 0 * s
            noise = max(noise, largest_finite(self._noise(*x, s[:, 1 :: _DEGREE // 2 - 1])[0]))
            z = -span * np.expm1(y)
            slope = (order - 1 - z * (order < 1)) * np.exp(-z)
            kernel = slope * halves * s / t * (-np.expm1(y)) ** (order - 2)
            values, gains = (w * kernel) @ _weights(1.0), np.abs(kernel).max(axis=1)
            errors = np.abs((w * kernel) @ _TAIL).max(axis=1)
            values[is_last], errors[is_last], gains[is_last] = self._last_panels(
                x[:, is_last], s[is_last], y[is_last], w[is_last, 0], order, span
            )
            is_rough = errors > _NOISE_MARGIN * noise * np.maximum(gains, 1.0)
            is_rough &= highs - lows > _NARROWEST
            sums += np.bincount(owners[~is_rough], values[~is_rough], count)
            owners, lows, highs = np.tile(owners[is_rough], 2), lows[is_rough], highs[is_rough]
            middles = (lows + highs) / 2
            lows, highs = np.r_[lows, middles], np.r_[middles, highs]
        return sums

    def _last_panels(
        self, x: Array, s: Array, y: Array, change: Array, order: float, span: float
    ) -> tuple[Array, Array, Array]:
        """Return the terms of the panels from c to t, their errors, and their gains on rounding.

        `change` is w(c). The integral of u′ must give it back, unless it has missed a front.
        """
        halves, factors = -y[:, 0] / 2, _tempered(order, -span * np.expm1(y))
        at_the_start = factors[:, 0] * (-np.expm1(y[:, 0])) ** (order - 1)
        slopes = s * self._slope(*x, s)[0]
        smooth = factors * slopes * exprel(y) ** (order - 1) * halves[:, None] ** order
        values = at_the_start * change + smooth @ _weights(order)
        missed = np.abs(change + halves * (slopes @ _weights(1.0))) * at_the_start
        return values, np.maximum(np.abs(smooth @ _TAIL).max(axis=1), missed), 4 * at_the_start


def _tempered(order: float, z: Array) -> Array:
    """Return the factor by which a tempering multiplies this order's kernel, at z = λ(t − s)."""
    if order < 1:
        return np.exp(-z)
    return np.where(z > 0, gamma(order) * gammainc(order - 1, z) / z ** (order - 1), 1.0)


@cache
def _weights(order: float) -> Array:
    """Return the weights at the nodes for an integral over [−1, 1] against (1 − z)^(order − 1).

    The moments of Chebyshev's polynomials come from the recurrence that QUADPACK's QAWS uses. It
    is for the weight at the other end, so the nodes are reversed.
    """
    moments = [2**order / order, 2**order / order * (order - 1) / (order + 1)]
    for k in range(2, _DEGREE + 1):
        moments.append(-(2**order + k * (k - order - 1) * moments[-1]) / ((k - 1) * (k + order)))
    return np.array(moments) @ _TO_COEFFICIENTS[:, ::-1]
