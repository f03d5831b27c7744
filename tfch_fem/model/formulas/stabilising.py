"""Rewrites a formula's tree so that all back ends evaluate it, and its derivatives, alike and
safely.

Long sums and products are combined pairwise, since UFL and the form compiler recurse. Exponentials
in a quotient or a logarithm are scaled as in the log-sum-exp identity,

    eᵃ + eᵇ = eˢ (eᵃ⁻ˢ + eᵇ⁻ˢ),  s = max(a, b),

so that they do not overflow. A branch whose condition depends on a nan evaluates to nan.
"""

from collections import Counter
from collections.abc import Callable
from math import e, isfinite, log
from typing import Any, NamedTuple

import numpy as np

from tfch_fem.model.formulas.algebra import Value, is_symbolic, substitute
from tfch_fem.model.formulas.functions import row_of
from tfch_fem.model.formulas.trees import Known, Term, as_term, fold, operands_first

# A sum or a product of up to so many operands keeps its order, and so its rounding. The limit must
# stay well below the depth that the form compiler can recurse to.
_LONGEST_CHAIN = 16
_LARGEST_EXPONENT = 40.0  # e⁻⁴⁰ is below rounding, and the 17th power of e⁴⁰ is still finite

# Each associative operation, and its inverse.
_INVERSES: dict[Any, Any] = {np.add: np.subtract, np.multiply: np.divide}
_INVERSES |= dict.fromkeys((np.logical_and, np.logical_or, np.minimum, np.maximum))
_CHAINS = {f: own for own, inverse in _INVERSES.items() for f in (own, inverse) if f}


def stabilised(value: Value) -> Value:
    """Return a tree, scalar UFL or a list of them in stable form. Other values are unchanged."""
    if isinstance(value, list | tuple):
        return list(map(stabilised, value))
    if isinstance(value, Term):
        return _with_strict_choices(_with_scaled_exponentials(balanced(value)))
    return _rewritten_ufl(value, stabilised) if is_symbolic(value) else value


def positive_part(value: Value) -> Value:
    """Return max(value, 0) of scalar UFL, which is a nan wherever the value is."""

    def clipped(tree: Term) -> Term:
        is_regular = all(map(_is_regular, operands_first([tree])))
        return Term(np.maximum, tree, 0.0) * (1.0 if is_regular else _one_or_nan(tree))

    return _rewritten_ufl(value, clipped)


def _rewritten_ufl(value: Value, rewrite: Callable[[Term], Term]) -> Value:
    """Apply a rewriting of trees to UFL. UFL's own tanh is always replaced by the table's."""
    from ufl import as_ufl, classes

    from tfch_fem.model.formulas.symbolic import as_trees

    if isinstance(value, classes.ListTensor):
        return classes.ListTensor(*(_rewritten_ufl(each, rewrite) for each in value.ufl_operands))
    trees = as_trees([value], lambda node: Known(lambda: node))
    new = rewrite(trees[value])
    if new is trees[value] and not any(isinstance(node, classes.Tanh) for node in trees):
        return value
    return as_ufl(substitute(new, [], []))


def balanced(root: Term) -> Term:
    """Return a tree with its constants folded, and its long chains combined pairwise."""
    with np.errstate(all="ignore"):
        root = fold(root, _folded)
    pairs = [(term, each) for term in operands_first([root]) for each in term.operands]
    uses = Counter(id(each) for _, each in pairs)
    links = {
        id(each)
        for term, each in pairs
        if uses[id(each)] == 1 and _CHAINS.get(term.function, 0) is _CHAINS.get(each.function)
    }
    chains: dict[int, list[tuple[Term, bool]]] = {}  # the members, and whether each is inverted

    def rewrite(term: Term, *operands: Term) -> Term:
        if term.function not in _CHAINS:
            return term.with_operands(*operands)
        members, more = (
            chains.pop(id(old), [(new, False)])
            for old, new in zip(term.operands, operands, strict=True)
        )
        own = _CHAINS[term.function]
        members += [(each, is_inverted != (term.function is not own)) for each, is_inverted in more]
        if id(term) in links:
            chains[id(term)] = members
        elif len(members) > _LONGEST_CHAIN:
            return _pairwise(own, members)[0]
        return term.with_operands(*operands)

    return fold(root, rewrite)


def _pairwise(function: Any, members: list[tuple[Term, bool]]) -> tuple[Term, bool]:
    """Combine a chain's members as a balanced tree, and say whether the result is inverted."""
    if not (half := len(members) // 2):
        return members[0]
    a, is_inverted = _pairwise(function, members[:half])
    b, is_other_inverted = _pairwise(function, members[half:])
    joining = function if is_inverted == is_other_inverted else _INVERSES[function]
    return Term(joining, a, b), is_inverted


def _folded(term: Term, *operands: Term) -> Term:
    """Fold a term of constants. One that overflows is left as it is, since it may yet be scaled."""
    numbers = list(map(_number, operands))
    if term.function and None not in numbers and isfinite(value := term.function(*numbers)):
        return as_term(value)
    has_a_zero_factor = term.function is np.multiply and 0 in numbers
    if (has_a_zero_factor or (term.function is np.divide and numbers[0] == 0)) and any(
        map(_varies, operands)
    ):
        return as_term(0.0)  # as in UFL, a term that is switched off need not be defined
    return term.with_operands(*operands)


def _number(term: Term) -> float | None:
    value = getattr(term, "value", None)
    return value if isinstance(value, float) else None


def _varies(root: Term) -> bool:
    return any(not term.function and _number(term) is None for term in operands_first([root]))


class _Scaled(NamedTuple):
    """A value in the form mantissa · exp(shift). The shift is 0 unless an exponent is large."""

    mantissa: Any
    shift: Any = 0.0
    is_quotient: bool = False
    """Whether an exponential divides it, so that it must be evaluated in this form."""

    @property
    def has_shift(self) -> bool:
        return isinstance(self.shift, Term)


def _with_scaled_exponentials(root: Term) -> Term:
    """Make 1/(1 + exp(a)), sech(a), log(cosh(a)) and their like finite for any a."""

    def rewrite(term: Term, *operands: tuple[Term, _Scaled]) -> tuple[Term, _Scaled]:
        plain = term.with_operands(*(each for each, _ in operands))
        parts = [each for _, each in operands]
        if term.function in (np.log, np.log10) and parts[0].has_shift:
            plain = term.function(parts[0].mantissa) + parts[0].shift * term.function(e)
        scaled = _scaled(plain, *parts) if plain.function is term.function else None
        if scaled and scaled.is_quotient:
            plain = scaled.mantissa * np.exp(scaled.shift)
        return plain, scaled or _Scaled(plain)

    return fold(root, rewrite)[0]


def _scaled(term: Term, *parts: _Scaled) -> _Scaled | None:
    """Return a term's scaled form from those of its operands, if it has one."""
    function: Any = term.function
    if function in (np.exp, np.cosh, np.sinh):
        return _exponential(function, term.operands[0])
    if function is np.power and (base := _number(term.operands[0]) or 0.0) > 0:
        return _exponential(np.exp, term.operands[1] * log(base))
    if not any(each.has_shift for each in parts):
        return None
    a, b = parts[0], parts[-1]
    if function in (np.add, np.subtract):
        difference = a.shift - b.shift
        weights = np.exp(np.minimum(0.0, difference)), np.exp(np.minimum(-difference, 0.0))
        mantissa = function(a.mantissa * weights[0], b.mantissa * weights[1])
        return _Scaled(mantissa, np.maximum(a.shift, b.shift))
    if function is np.multiply:
        return _Scaled(a.mantissa * b.mantissa, a.shift + b.shift, a.is_quotient or b.is_quotient)
    if function is np.divide:
        return _Scaled(a.mantissa / b.mantissa, a.shift - b.shift, a.is_quotient or b.has_shift)
    exponents: dict[Any, float | None] = {np.negative: 1.0, np.sqrt: 0.5, np.square: 2.0}
    if exponent := (exponents | {np.power: _number(term.operands[-1])}).get(function):
        mantissa = Term(function, a.mantissa, *term.operands[1:])
        return _Scaled(mantissa, exponent * a.shift, a.is_quotient or exponent < 0)
    return None


def _exponential(function: Any, a: Any) -> _Scaled:
    """Return the scaled form of exp, cosh or sinh of a.

    Where a min or a max ties, exactly one of the mantissa and the shift has a's derivative.
    """
    clipped = np.maximum(np.minimum(a, _LARGEST_EXPONENT), -_LARGEST_EXPONENT)
    above, below = (np.maximum(0.0, each - _LARGEST_EXPONENT) for each in (a, -a))
    return _Scaled(function(clipped), above - below if function is np.exp else above + below)


def _with_strict_choices(root: Term) -> Term:
    """Make where, min, max and sign return nan if the operand that decides them is nan.

    Kernels are compiled with fast-math flags, under which no comparison can detect a nan. So the
    result is multiplied by a factor that is 1 or nan, unless the operands are sure to be finite.
    """
    irregular: set[int] = set()
    factors: dict[int, Any] = {}  # of the conditions that have one

    def rewrite(term: Term, *operands: Any) -> Term:
        function, new = term.function, term.with_operands(*operands)
        irregular_operands = [
            x for old, x in zip(term.operands, operands, strict=True) if id(old) in irregular
        ]
        if irregular_operands or not _is_regular(term):
            irregular.add(id(term))
        if not irregular_operands:
            return new
        row, factor = row_of(function), None
        if row.takes[0] == "c":
            factor = _combined(function, operands, [factors.get(id(x)) for x in term.operands])
        elif row.gives == "c" or function in (np.minimum, np.maximum, np.sign):
            first, *second = map(_one_or_nan, irregular_operands)
            factor = first * second[0] if second else first
        if row.gives == "c":
            factors[id(term)] = factor
            return new
        if function in (np.minimum, np.maximum):  # UFL multiplies the other one's slope by 0
            a, b = operands
            new = Term(np.where, a <= b if function is np.minimum else a >= b, a, b)
        return new if factor is None else new * factor

    return fold(root, rewrite)


def _combined(function: Any, conditions: tuple[Term, ...], factors: list[Any]) -> Term | None:
    """Return the factor of a logical operation, or of `where`, from those of its conditions.

    Where one operand decides an `and` or an `or`, as in x > 0 and log(x) < 1, the other may be nan.
    """
    if len(conditions) != 2:
        return factors[0]
    is_and = function in (np.logical_and, np.bitwise_and)
    needed = [
        Term(np.where, other, *((factor, 1.0) if is_and else (1.0, factor)))
        for factor, other in zip(factors, conditions[::-1], strict=True)
        if factor is not None
    ]
    if len(needed) < 2:
        return next(iter(needed), None)
    return needed[0] * needed[1] * factors[0] ** (factors[1] - 1)  # 1^nan and nan^0 are both 1


def _one_or_nan(term: Term) -> Any:
    """Return a term with derivative 0 that is nan where `term` is, and otherwise 1, even at ±∞."""
    return np.floor(np.arctan(term) / 4 + 1.5)


def _is_regular(term: Term) -> bool:
    """Return whether a term and its derivatives are finite wherever its operands are."""
    if not term.function:
        return isfinite(_number(term) or 0.0)
    if term.function is np.divide:
        return bool(_number(term.operands[1]))
    if term.function is np.power and (exponent := _number(term.operands[1])) is not None:
        return exponent >= 0 and exponent.is_integer()
    return row_of(term.function).is_regular
