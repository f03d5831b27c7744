"""Fields near their bounds: dilute solutions, and obstacles."""

from dataclasses import replace
from math import exp, log, pi

import numpy as np
from scipy.special import i0

from checks.cross.cases import Tables
from checks.cross.truth.finite_volumes import Line
from checks.cross.truth.laplace import invert
from checks.cross.truth.line_cases import (
    box,
    event,
    interface_formula,
    mobility,
    natural,
    one_field,
    timing,
)
from checks.cross.truth.problems import (
    IN_CONCENTRATION,
    IN_MASS,
    Dice,
    Problem,
    Reading,
    last,
)
from checks.cross.truth.references import event_time
from checks.cross.workers import Outcome

_ENTROPY = "u*log(u) + (1 - u)*log(1 - u)"
_LEAST = 1e-14


def _ideal_solution(dice: Dice, alpha: float, energy: str, end: float, **keys: object) -> Tables:
    """Return a case on the unit interval whose entropy alone gives Fick's law, with D = 1."""
    keys |= {"conserved": True, "kappa": 0, "mobility": f"{mobility(dice, alpha, True)}*u*(1 - u)"}
    return one_field(dice, alpha, energy, box(dice, [1], 1 / dice.randrange(60, 120)), end, **keys)


def _smallest(right: float) -> Reading:
    return Reading("the smallest concentration", last("min"), right, IN_CONCENTRATION)


def dilute_diffusion(dice: Dice) -> Problem:
    """A cosine fades in a dilute solution, which sinks may drain by several decades."""
    alpha, depth = dice.order(), dice.uniform(0.5, 0.95)
    end = (dice.uniform(0.3, 2) / pi**2) ** (1 / alpha)
    sinks = dice.choice([0, dice.uniform(1, 10)]) / end**alpha
    mean, wave = (
        invert(lambda s, rate=rate: s ** (alpha - 1) / (s**alpha + rate), end)[0]
        for rate in (sinks, sinks + pi**2)
    )
    least = dice.scale(_LEAST, 1e-6)
    level = least / (mean - depth * wave)
    start = f"{level}*(1 + {depth}*cos(pi*{natural(dice, 'x')}))"
    keys = {"reaction": f"-{sinks / dice.time**alpha}*u"} if sinks else {}
    tables = _ideal_solution(dice, alpha, _ENTROPY, end, initial=start, **keys)
    return Problem("dilute diffusion", tables, [_smallest(least)])


def dilute_segregation(dice: Dice) -> Problem:
    """A uniform dilute solution settles into Boltzmann's distribution in a fixed potential."""
    height, least = dice.uniform(1, 5), dice.scale(_LEAST, 1e-9)
    level = float(least * exp(height) * i0(height))
    energy = f"{_ENTROPY} + {height}*cos(pi*{natural(dice, 'x')})*u"
    tables = _ideal_solution(dice, 1.0, energy, dice.scale(5, 500), initial=f"{level}")
    return Problem("dilute segregation", tables, [_smallest(least)])


def solubility(dice: Dice) -> Problem:
    """A void drains the matrix around it down to the solubility that the common tangent gives."""
    cost = -log(dice.scale(_LEAST, 1e-4))
    solid = "eta^2*(3 - 2*eta)"
    energy = (
        f"{_ENTROPY} + {cost}*(u*(1 - {solid}) + (1 - u)*{solid}) + {1.25 * cost}*eta^2*(1 - eta)^2"
    )
    void = f"0.5*(1 - tanh(({natural(dice, 'x')} - {dice.uniform(0.25, 0.45)})/0.02))"
    level = exp(-cost) * dice.scale(3, 100)
    start = f"{level} + {1 - 2 * level}*{void}"
    tables = _ideal_solution(dice, 1.0, energy, 50, initial=start)
    tables["domain"] = box(dice, [1], 1 / 200)
    tables["fields"]["eta"] = {
        "alpha": 1,
        "conserved": False,
        "kappa": cost / 1600 * dice.energy * dice.length**2,
        "mobility": mobility(dice, 1, is_conserved=False),
        "initial": void,
    }
    tables["time"] = timing(dice, dice.scale(50, 500))
    return Problem("solubility", tables, [_smallest(1 / (1 + exp(cost)))])


def _within_the_bounds(outcome: Outcome) -> float:
    """Return the greatest |u| of the whole run, or 1 if that is less."""
    columns = outcome.run.diagnostics
    return max(1.0, columns["max"].max(), -columns["min"].min())


_BOUNDED = Reading("the greatest |u|", _within_the_bounds, 1.0, 1e-9)


def obstacle_front(dice: Dice) -> Problem:
    """A front travels in the double obstacle potential, where it is half of a sine."""
    alpha, force = dice.order(), dice.scale(0.01, 0.2)
    place, way, length = dice.uniform(3, 5), dice.uniform(2, 6), 16.0
    height = dice.choice([1.0, 0.999])
    line = Line(
        length,
        alpha,
        lambda u, t: -u - force * (1 - u**2),
        lambda x: height * np.sin(np.clip(place - x, -pi / 2, pi / 2)),
        is_conserved=False,
        spacing=0.1,
        obstacle=1.0,
    )
    mass, guess = 2 * (place + way) - length, (way / force) ** (1 / alpha)
    time = event_time(line.grid, lambda grid, u: grid.integral(u) - mass, guess)
    start = f"{height}*sin(max(-pi/2, min(pi/2, {place} - {natural(dice, 'x')})))"
    energy = f"(1 - u^2)/2 - {force}*(u - u^3/3)"
    domain = box(dice, [length], dice.uniform(0.08, 0.25))
    tables = one_field(dice, alpha, energy, domain, time, initial=start, bounds=[-1, 1])
    problem = event(dice, "obstacle front", tables, f"mass > {mass * dice.length}", time)
    return replace(problem, readings=[*problem.readings, _BOUNDED])


def bounds_at_the_wells(dice: Dice) -> Problem:
    """Allen–Cahn data relax to one interface, and bounds at the wells must change nothing."""
    alpha, length = dice.order(), dice.uniform(20, 30)
    across = f"{length / 2} - {natural(dice, 'x')}"
    start = interface_formula(f"{dice.scale(0.5, 30)}*({across})")
    domain, end = box(dice, [length], dice.uniform(0.2, 0.5)), dice.scale(300, 3000) ** (1 / alpha)
    tables = one_field(dice, alpha, "(u^2 - 1)^2/4", domain, end, initial=start, bounds=[-1, 1])
    tension = 8**0.5 / 3 * dice.energy * dice.length
    readings = [
        _BOUNDED,
        Reading("the number of interfaces", last("interface_area"), 1.0, IN_MASS),
        Reading("the energy", last("energy"), tension, IN_MASS),
    ]
    return Problem("bounds at the wells", tables, readings)
