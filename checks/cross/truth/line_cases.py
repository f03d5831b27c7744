"""Case files in random units, for problems that are posed in natural units.

In natural units κ and the mobility are 1, and the phases are at ±1. An interface of the double
well is then tanh(x/√2), and about 2.8 wide.
"""

from dataclasses import replace
from math import ceil

import numpy as np

from checks.cross.cases import Tables
from checks.cross.truth.problems import IN_TIME, Dice, Problem, Reading, last


def double_well(u: np.ndarray, t: float) -> np.ndarray:
    """Return F′ of the default potential."""
    return u**3 - u


def interface(distance: np.ndarray) -> np.ndarray:
    return np.tanh(distance / np.sqrt(2))


def interface_formula(distance: str) -> str:
    return f"tanh(({distance})/sqrt(2))"


def natural(dice: Dice, axis: str) -> str:
    """Return the formula of a coordinate in natural units."""
    return f"({axis}/{dice.length})"


def box(dice: Dice, sides: list[float], spacing: float | None, dimension: int = 1) -> Tables:
    """Return a box with cells of about this size, or with none. A line may be a radius."""
    domain: Tables = {"size": [side * dice.length for side in sides]}
    if spacing:
        domain["cells"] = [ceil(side / spacing - 1e-9) for side in sides]
    return domain | {1: {}, 2: {"axisymmetric": True}, 3: {"spherical": True}}[dimension]


def usual_spacing(dice: Dice) -> float | None:
    """Draw cells of a fifth to a half of an interface's width, as users choose them, or none."""
    spacing = dice.uniform(0.55, 1.4)
    return spacing if dice.random() < 0.7 else None


def timing(dice: Dice, end: float) -> Tables:
    return {"end": float(end * dice.time), "scheme": dice.scheme}


def mobility(dice: Dice, alpha: float, is_conserved: bool) -> float:
    return dice.length ** (2 * is_conserved) / (dice.energy * dice.time**alpha)


def cahn_hilliard(dice: Dice, alpha: float, start: str, domain: Tables, end: float) -> Tables:
    """Return a case of the double well."""
    model = {
        "alpha": alpha,
        "epsilon": dice.length * dice.energy**0.5,
        "mobility": mobility(dice, alpha, is_conserved=True),
        "potential": {"barrier": dice.energy / 4},
    }
    initial = {"expression": start}
    return {"model": model, "domain": domain, "initial": initial, "time": timing(dice, end)}


def one_field(
    dice: Dice, alpha: float, energy: str, domain: Tables, end: float, **keys: object
) -> Tables:
    """Return a case of a free energy in u, which is conserved only if the keys say so."""
    field = {"alpha": alpha, "conserved": False, "kappa": dice.energy * dice.length**2} | keys
    field.setdefault("mobility", mobility(dice, alpha, bool(field["conserved"])))
    return {
        "model": {"free_energy": f"{dice.energy}*({energy})"},
        "fields": {"u": field},
        "domain": domain,
        "time": timing(dice, end),
    }


def event(dice: Dice, kind: str, tables: Tables, stop: str, time: float) -> Problem:
    """Return the problem of a case that must stop at this time. Its user knows it only roughly."""
    tables["time"] = timing(dice, time * dice.scale(1.3, 30)) | {"stop": stop}
    reading = Reading("the event's time", last("time"), time * dice.time, IN_TIME)
    return Problem(kind, tables, [reading])


def in_the_plane(problem: Problem) -> Problem:
    """Allow a problem the CPU time that two dimensions take."""
    return replace(problem, most_seconds=3 * problem.most_seconds)
