"""The driving term that makes a given formula the exact solution of a field's equation."""

from math import isnan

from tfch_fem.errors import InputError
from tfch_fem.model.formulas.algebra import Value
from tfch_fem.model.formulas.regions import Located, RegionNumbers
from tfch_fem.model.rules import Point, Rule, Scope
from tfch_fem.model.terms.driving import DrivingTerm

_JUST_AFTER_ZERO = 1e-300  # adding it changes no time that a step reaches
_GENERIC_POSITION = 0.37, 0.29, 0.53  # off the places at which formulas are often singular

EXACT = Rule(lambda at: 0.0)
"""The stand-in for the Dirichlet value "exact", until the solution's own value takes its place."""


class TrueError(Rule):
    """A field less its exact solution. Unlike other rules, it may be greatest between the nodes."""


class Manufactured(DrivingTerm):
    """The source and the boundary data of a manufactured `solution`, a function of x and t.

    They depend on all the other terms, on the domain and on the step. So each solver adds them, as
    model/manufactured/ derives them, and the term's own integrand is 0.
    """

    kind, uses = "a manufactured solution", frozenset("t")

    def __init__(self, key: str, field: int, solution: Rule, is_odd_in_x: bool = False) -> None:
        self.key, self.field, self.solution = key, field, solution
        self.is_odd_in_x = is_odd_in_x
        """Whether it must vanish on an axis of symmetry, as a radial displacement does."""

    def integrand(self, at: Point) -> Value:
        return 0.0

    @property
    def rules(self) -> list[Rule]:
        return [self.solution]

    @property
    def error(self) -> TrueError:
        return TrueError(
            lambda at: at.u[self.field] - self.solution(at), self.solution.uses | {"u"}
        )


def is_exact(given: object) -> bool:
    """Return whether a Dirichlet value is the word that asks for the manufactured solution's."""
    return isinstance(given, str) and given.strip().lower() == "exact"


def dirichlet_rule(scope: Scope, key: str, given: object, exact: Rule | None) -> Rule:
    """Return the rule of a Dirichlet value, which is `exact` if the user wrote that word."""
    if not is_exact(given) or "exact" in scope.parameters.texts:
        return scope.rule(key, given, "x t")
    if exact is None:
        raise InputError(f'{key} is "exact", but its field is not manufactured: give a value')
    return exact


def continued_to_zero(formula: Rule) -> Rule:
    """Return the formula with its limit at t = 0, if like t log t it has no value there."""
    if not isnan(formula(Point(Located(_GENERIC_POSITION, _refuse_regions), 0.0))):
        return formula
    return Rule(lambda at: formula(at._replace(t=at.t + _JUST_AFTER_ZERO)), formula.uses)


def _refuse_regions(given: RegionNumbers) -> Value:
    raise InputError(f"it cannot use {given.key}, which differs by region: give one formula in x")
