"""Rewrites a formula in the fields' gradients so that it is finite where they vanish.

An angle, a norm or a quotient of gradients is 0/0 wherever a field is flat, and so are its
derivatives. Here such a quotient becomes 0, and an angle that of the x-axis. Nothing else changes.

The sine and cosine of a whole multiple of an angle become rational functions, by de Moivre's
formula, which take a fraction of the time.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from tfch_fem.model.formulas.algebra import Value, less, where
from tfch_fem.model.formulas.calculus import is_a_root, whole_exponent
from tfch_fem.model.formulas.slopes import dependants
from tfch_fem.model.formulas.trees import Term, as_term, fold

# A divisor below this counts as 0. It is set by the range of doubles, and not by any field's size:
# a second derivative divides by its cube, which must not overflow.
_UNDERFLOW = 1e-100
_MAX_FOLD = 24  # the highest multiple of an angle that is multiplied out, in at most 16 products


def guarded(root: Term, slopes: Sequence[Term]) -> Term:
    """Return a tree in a form that is finite where its leaves `slopes` vanish."""
    sloped = dependants(root, slopes)
    quotients: dict[int, Sequence[Term]] = {}  # the operands of each quotient, before its guard
    sides: dict[int, tuple[Any, Any]] = {}  # and those of each angle

    def angle_of(y: Any, x: Any) -> Term:
        is_flat = x * x + y * y < _UNDERFLOW
        angle = Term(np.arctan2, y, np.where(is_flat, _UNDERFLOW**0.5, x))
        sides[id(angle)] = y, x
        return angle

    def rewrite(term: Term, *operands: Any) -> Term:
        new, function = term.with_operands(*operands), term.function
        if not function or id(term) not in sloped:
            return new
        first, is_first_sloped = operands[0], id(term.operands[0]) in sloped
        if function is np.divide and id(term.operands[1]) in sloped:
            quotients[id(term)] = operands
            return first / _away_from_zero(operands[1])
        if function is np.arctan2:
            return angle_of(*operands)
        if function is np.arctan and id(term.operands[0]) in quotients:
            y, x = quotients[id(term.operands[0])]
            sign = np.where(x < 0, -1.0, 1.0)
            return angle_of(sign * y, sign * x)
        if function in (np.arccos, np.arcsin):
            other = np.sqrt(np.maximum(1 - first * first, _UNDERFLOW))
            return angle_of(other, first) if function is np.arccos else angle_of(first, other)
        if function is np.hypot:
            return Term(np.sqrt, first * first + operands[1] * operands[1] + _UNDERFLOW)
        if is_first_sloped and (is_a_root(new) or function in (np.log, np.log10)):
            return Term(function, first + _UNDERFLOW, *operands[1:])  # keeps the curvature of |g|²
        if is_first_sloped and (exponent := whole_exponent(new) or 0) < 0:
            return 1 / _away_from_zero(first ** float(-exponent))
        if function in (np.cos, np.sin):
            return _by_de_moivre(new, sides)
        return new

    return fold(root, rewrite)


def tilted(gradient: Sequence[Value]) -> list[Value]:
    """Return a gradient that points along the x-axis where it would vanish.

    Its direction is then a unit vector everywhere, which a coefficient such as 1/a(n)² needs.
    """
    first, *others = (gradient[axis] for axis in range(len(gradient)))
    is_flat = less(sum((each * each for each in others), first * first), _UNDERFLOW)
    return [where(is_flat, 10 * _UNDERFLOW**0.25, first), *others]  # its 4th power is no 0 either


def _away_from_zero(divisor: Any) -> Any:
    return np.where(np.absolute(divisor) < _UNDERFLOW, _UNDERFLOW, divisor)


def _by_de_moivre(wave: Any, sides: Mapping[int, tuple[Any, Any]]) -> Any:
    """Return cos or sin of m·atan2(y, x) + φ as a function of x and y, if m is a whole number.

    `sides` has the y and x of each angle, by its id.
    """
    angle, multiple, phase = _as_multiple(wave.operands[0], sides)
    if angle is None or multiple % 1 or not 0 < abs(multiple) <= _MAX_FOLD:
        return wave
    (y, x), count = sides[id(angle)], int(abs(multiple))
    square = x * x + y * y + _UNDERFLOW
    if count % 2:
        inverse: Any = 1 / np.sqrt(square)
        base = (x + _UNDERFLOW**0.5) * inverse, y * inverse
    else:
        inverse, count = 2 / square, count // 2
        base = 1 - y * y * inverse, x * y * inverse
    cos, sin = base
    for bit in f"{count:b}"[1:]:
        cos, sin = 1 - 2 * (sin * sin), 2 * cos * sin
        if bit == "1":
            cos, sin = cos * base[0] - sin * base[1], sin * base[0] + cos * base[1]
    sin = sin if multiple > 0 else -sin
    if phase is None or getattr(phase, "value", None) == 0.0:
        return cos if wave.function is np.cos else sin
    if wave.function is np.cos:
        return cos * np.cos(phase) - sin * np.sin(phase)
    return sin * np.cos(phase) + cos * np.sin(phase)


def _as_multiple(root: Term, angles: Collection[int]) -> tuple[Any, float, Any]:
    """Return θ, m and φ such that the term is m θ + φ, with θ one of the `angles`, or None."""

    def combine(term: Term, *parts: tuple[Term | None, float, Any]) -> Any:
        function, places = term.function, [k for k, part in enumerate(parts) if part[0] is not None]
        if id(term) in angles:
            return term, 1.0, None
        if not places:
            return None, 0.0, term
        (angle, multiple, phase), other = parts[places[0]], term.operands[places[0] - 1]
        number = getattr(other, "value", None)
        factor = -1.0 if function is np.negative else number if function is np.multiply else None
        if isinstance(factor, float):
            return angle, factor * multiple, None if phase is None else factor * phase
        if function not in (np.add, np.subtract):
            return None, 0.0, term
        rest = [as_term(0.0) if phase is None else phase, other]
        if places[0] and function is np.subtract:
            return angle, -multiple, other - rest[0]
        return angle, multiple, Term(function, *rest)

    return fold(root, combine)
