"""The table of the functions that formulas are built from, with what each back end needs of them.

A row gives a function's NumPy form, its interval extension, its partial derivatives, and its forms
in UFL and in C. To add a function, add a row. The lambdas and definitions here are called with
expression trees.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from math import log, pi, prod, sqrt
from typing import Any

import numpy as np
from scipy import special

from tfch_fem.model.formulas import intervals
from tfch_fem.model.formulas.intervals import Enclosure, Interval, at_corners, monotone
from tfch_fem.model.formulas.trees import Term


@dataclass(frozen=True)
class Operation:
    """A function that a formula may apply, as one row of the table."""

    function: Callable[..., Any]
    """The function that NumPy evaluates. One that is composed of other rows needs only a name."""
    name: str = ""
    """The name in formulas. Without one, it can occur only in a user's Python function."""
    bounds: Enclosure = intervals.unknown
    """The function's interval extension."""
    partials: Callable[..., tuple[Any, ...]] | None = None
    """A function from its value and its operands to its partial derivatives."""
    _: KW_ONLY
    takes: str = "n"
    """The operands' kinds, with a letter for each: n for a number, and c for a condition."""
    gives: str = "n"
    ufl: str = ""
    """The name of its UFL class. Without one, UFL expands `definition`, or else calls `libm`."""
    definition: Callable[..., Any] | None = None
    libm: str = ""
    """The function's name in the C library."""
    c: str = ""
    """The C expression for the compiled assembly loop, unless that is a call of `libm`."""
    is_regular: bool = False
    """Whether it and its derivatives are finite wherever its operands are."""
    is_stepwise: bool = False
    """Whether it is piecewise constant, so that its derivative is taken to be 0."""
    turns_at_zero: bool = False
    """Whether it or its slope peaks where its operand is 0, which a time step must not skip."""
    logarithm_of: Callable[[Any], Any] | None = None
    """The function from a logarithm's operand to the quantity that must stay positive."""


def _sech(a: Any) -> Any:
    return 1 / np.cosh(a)


def _hypot(a: Any, b: Any) -> Any:
    return np.sqrt(a * a + b * b)


def _mod(a: Any, b: Any) -> Any:
    """Return the remainder with the sign of b, as in Python and in spreadsheets."""
    return a - b * np.floor(a / b)


def _sign(a: Any) -> Any:
    return np.where(a == 0, 0.0, np.where(a < 0, -1.0, 1.0))


def _gamma(a: Any) -> Any:
    """Return Γ in elementary functions, since Firedrake's kernels cannot call `tgamma`.

    It is Stirling's series at z + 8, whose first omitted term is 3e-16, with z ≥ ½ by reflection.
    Its derivatives are as accurate, so UFL and C need no polygamma function.
    """
    z = np.where(is_reflected := a < 0.5, 1 - a, a)
    w, series = z + 8, 0.0
    for n, bernoulli in list(enumerate(special.bernoulli(14)))[:0:-2]:
        series = series / (w * w) + bernoulli / (n * (n - 1))
    shift = np.log(prod((z + k for k in range(1, 8)), start=z))
    logarithm = (w - 0.5) * np.log(w) - w + log(2 * pi) / 2 + series / w - shift
    return np.where(is_reflected, pi / np.sin(pi * a) * np.exp(-logarithm), np.exp(logarithm))


def _zeta(s: Any, a: Any) -> Any:
    """Return Hurwitz's ζ(s, a) for an integer s.

    For a < 0 it uses the reflection formula, since SciPy would sum about |a| terms.
    """
    part, zeta = np.mod(a, 1.0), partial(special.zeta, s)
    reflected = zeta(part) + (-1.0) ** s * (zeta(1 - part) - zeta(1 + np.abs(a)))
    return np.where(a < 0, reflected, zeta(np.abs(a)))


def _power_rule(base: Any, exponent: Any) -> Any:
    """Return the derivative of a power by its base, simplified for a constant exponent."""
    value = getattr(exponent, "value", None)
    if not isinstance(value, float):
        return exponent * base ** (exponent - 1)
    return value if value in (0, 1) else value * (base if value == 2 else base ** (value - 1))


def _erf_slope(a: Any) -> Any:
    return 2 / sqrt(pi) * np.exp(-a * a)


def _comparison(function: np.ufunc, ufl: str, sign: str, bounds: Enclosure) -> Operation:
    c = f"TRUTH({{0}} {sign} {{1}})"
    flags = {"is_regular": True, "is_stepwise": True}
    return Operation(function, "", bounds, takes="nn", gives="c", ufl=ufl, c=c, **flags)  # type: ignore[arg-type]


def _logical(function: np.ufunc, ufl: str = "", c: str = "") -> Operation:
    def bounds(_: Any, *operands: Interval) -> Interval:
        return monotone(function, *((low > 0, high > 0) for low, high in operands))

    takes = "c" * function.nin
    return Operation(function, "", bounds, takes=takes, gives="c", ufl=ufl, c=c, is_regular=True)


_POSITIVE, _UNIT = intervals.monotone_on(0.0), intervals.monotone_on(-1.0, 1.0)

# fmt: off
_ROWS = [
    Operation(np.add, "", monotone, lambda y, a, b: (1.0, 1.0),
              takes="nn", ufl="Sum", c="{0} + {1}", is_regular=True),
    Operation(np.subtract, "", at_corners, lambda y, a, b: (1.0, -1.0),
              takes="nn", definition=lambda a, b: a + -1.0 * b, is_regular=True),
    Operation(np.multiply, "", intervals.product, lambda y, a, b: (b, a),
              takes="nn", ufl="Product", c="{0} * {1}", is_regular=True),
    Operation(np.divide, "", intervals.quotient, lambda y, a, b: (1 / b, -y / b),
              takes="nn", ufl="Division", c="{0} / {1}"),
    Operation(np.power, "", intervals.power, lambda y, a, b: (_power_rule(a, b), y * np.log(a)),
              takes="nn", ufl="Power", libm="pow"),
    Operation(np.negative, "", monotone, lambda y, a: (-1.0,),
              definition=lambda a: -1.0 * a, is_regular=True),
    Operation(np.positive, "", monotone, lambda y, a: (1.0,),
              definition=lambda a: a, is_regular=True),

    Operation(np.sin, "sin", intervals.wave(pi / 2), lambda y, a: (np.cos(a),),
              ufl="Sin", libm="sin", is_regular=True),
    Operation(np.cos, "cos", intervals.wave(0.0), lambda y, a: (-np.sin(a),),
              ufl="Cos", libm="cos", is_regular=True),
    Operation(np.tan, "tan", intervals.tangent, lambda y, a: (1 + y * y,),
              ufl="Tan", libm="tan", is_regular=True),
    Operation(np.arcsin, "asin", _UNIT, lambda y, a: (1 / np.sqrt(1 - a * a),),
              ufl="Asin", libm="asin"),
    Operation(np.arccos, "acos", _UNIT, lambda y, a: (-1 / np.sqrt(1 - a * a),),
              ufl="Acos", libm="acos"),
    Operation(np.arctan, "atan", monotone, lambda y, a: (1 / (1 + a * a),),
              ufl="Atan", libm="atan", is_regular=True),
    Operation(np.arctan2, "atan2", intervals.angle,
              lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
              takes="nn", ufl="Atan2", libm="atan2"),
    Operation(np.sinh, "sinh", monotone, lambda y, a: (np.cosh(a),), ufl="Sinh", libm="sinh"),
    Operation(np.cosh, "cosh", intervals.even, lambda y, a: (np.sinh(a),),
              ufl="Cosh", libm="cosh", turns_at_zero=True),
    # UFL differentiates its own Tanh by way of cosh, which overflows.
    Operation(np.tanh, "tanh", monotone, lambda y, a: (1 - y * y,),
              libm="tanh", is_regular=True, turns_at_zero=True),
    Operation(_sech, "sech"),
    Operation(np.exp, "exp", monotone, lambda y, a: (y,), ufl="Exp", libm="exp"),
    Operation(np.log, "log", _POSITIVE, lambda y, a: (1 / a,),
              ufl="Ln", libm="log", logarithm_of=lambda a: a),
    Operation(np.log10, "log10", _POSITIVE, lambda y, a: (1 / log(10) / a,),
              libm="log10", logarithm_of=lambda a: a),
    Operation(np.sqrt, "sqrt", _POSITIVE, lambda y, a: (0.5 / y,), ufl="Sqrt", libm="sqrt"),
    Operation(special.erf, "erf", monotone, lambda y, a: (_erf_slope(a),),
              ufl="Erf", libm="erf", is_regular=True, turns_at_zero=True),
    Operation(special.erfc, "erfc", monotone, lambda y, a: (-_erf_slope(a),),
              libm="erfc", is_regular=True, turns_at_zero=True),
    Operation(special.gamma, "gamma", intervals.gamma, lambda y, a: (y * special.psi(a),),
              definition=_gamma),
    Operation(np.absolute, "abs", intervals.even, lambda y, a: (np.sign(a),),
              ufl="Abs", libm="fabs", is_regular=True, turns_at_zero=True),
    Operation(np.sign, "sign", monotone, definition=_sign, is_regular=True, is_stepwise=True),
    Operation(np.floor, "floor", monotone, libm="floor", is_regular=True, is_stepwise=True),
    Operation(_mod, "mod", takes="nn"),
    Operation(_hypot, "hypot", takes="nn"),

    # These three have the derivative of the operand that they select.
    Operation(np.minimum, "min", monotone,
              takes="nn", ufl="MinValue", c="choose(TRUTH({0} < {1}), {0}, {1})", is_regular=True),
    Operation(np.maximum, "max", monotone,
              takes="nn", ufl="MaxValue", c="choose(TRUTH({0} > {1}), {0}, {1})", is_regular=True),
    Operation(np.where, "where", intervals.choice,
              takes="cnn", ufl="Conditional", c="choose({0}, {1}, {2})", is_regular=True),

    _comparison(np.less, "LT", "<", at_corners),
    _comparison(np.less_equal, "LE", "<=", at_corners),
    _comparison(np.greater, "GT", ">", at_corners),
    _comparison(np.greater_equal, "GE", ">=", at_corners),
    _comparison(np.equal, "EQ", "==", intervals.equality),
    _comparison(np.not_equal, "NE", "!=", intervals.equality),
    _logical(np.logical_and, "AndCondition", "{0} * {1}"),
    _logical(np.logical_or, "OrCondition", "TRUTH({0} + {1} > 0)"),
    _logical(np.logical_not, "NotCondition", "1 - {0}"),

    # The derivatives of Γ.
    Operation(special.psi, "", intervals.monotone_if_positive,
              lambda y, a: (Term(_zeta, 2.0, a),)),
    Operation(_zeta, "", intervals.monotone_if_positive,
              lambda y, s, a: (np.nan, -s * Term(_zeta, s + 1, a)), takes="nn"),

    # These occur only in users' Python functions of arrays or of UFL.
    *map(_logical, (np.bitwise_and, np.bitwise_or, np.invert)),
    Operation(np.square, "", intervals.even, lambda y, a: (2 * a,),
              is_regular=True, turns_at_zero=True),
    Operation(np.hypot, "", partials=lambda y, a, b: (a / y, b / y), takes="nn"),
    Operation(np.expm1, "", monotone, lambda y, a: (y + 1,)),
    Operation(np.log1p, "", intervals.monotone_on(-1.0), lambda y, a: (1 / (1 + a),),
              logarithm_of=lambda a: 1 + a),
    Operation(np.arctanh, "", _UNIT, lambda y, a: (1 / (1 - a * a),)),
    Operation(np.ceil, "", monotone, is_regular=True, is_stepwise=True),
    Operation(np.heaviside, "", monotone, takes="nn", is_regular=True, is_stepwise=True),
    Operation(np.remainder, "", intervals.remainder, takes="nn"),
    Operation(special.jv, takes="nn", ufl="BesselJ"),
    Operation(special.yv, takes="nn", ufl="BesselY"),
    Operation(special.iv, takes="nn", ufl="BesselI"),
    Operation(special.kv, takes="nn", ufl="BesselK"),
]
# fmt: on

OPERATIONS = {row.function: row for row in _ROWS}
NAMED = {row.name: row for row in _ROWS if row.name}


def row_of(function: Any) -> Operation:
    """Return a function's row, or a blank one if the table lacks it. A `TimeTable` has its own."""
    return OPERATIONS.get(function) or getattr(function, "row", None) or Operation(function)


def enclose(function: Callable[..., Any], *operands: Interval) -> Interval:
    """Return bounds on a function's values, from bounds on its operands."""
    return row_of(function).bounds(function, *operands)
