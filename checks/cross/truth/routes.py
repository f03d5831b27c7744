"""The routes that know the truth. Each draws a problem of its own from a seed."""

from collections.abc import Callable

from checks.cross.truth import linear
from checks.cross.truth.problems import Problem

TRUTH_ROUTES: dict[str, Callable[[int], Problem]] = {
    "laplace": linear.draw,
}
