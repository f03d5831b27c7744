"""A recipe through the routes, and a failing one down to its plainest form."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

from checks.cross.cases import Case
from checks.cross.recipes import Recipe, is_possible
from checks.cross.routes import FOR_ANY_ENDING, ROUTES, Crew, Disagreement, Trial

Route = Callable[[Trial], str]


@dataclass
class Verdict:
    passed: dict[str, str] = field(default_factory=dict)
    """What each route said."""
    failed: Route | None = None
    reason: str = ""


def check(recipe: Recipe, crew: Crew, folder: Path, routes: Sequence[Route] = ROUTES) -> Verdict:
    """It ends at the first failure, whose runs stay in `folder`."""
    shutil.rmtree(folder, ignore_errors=True)
    trial, verdict = Trial(Case(recipe), crew, folder), Verdict()
    for route in routes:
        if trial.outcome.status == "done" or route in FOR_ANY_ENDING:
            try:
                verdict.passed[route.__name__] = route(trial)
            except Disagreement as disagreement:
                return replace(verdict, failed=route, reason=str(disagreement))
    shutil.rmtree(folder)
    return verdict


def shrink(recipe: Recipe, route: Route, crew: Crew, folder: Path) -> Recipe:
    """Each choice gives way to the plainest one, if the same route still fails."""
    while True:
        before = recipe
        for choice in fields(Recipe):
            plainer = replace(recipe, **{choice.name: choice.default})
            if plainer != recipe and is_possible(plainer):
                recipe = plainer if check(plainer, crew, folder, [route]).failed else recipe
        if recipe == before:
            shutil.rmtree(folder, ignore_errors=True)
            return recipe
