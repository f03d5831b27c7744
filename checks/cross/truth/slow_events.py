"""Events that a small force drives, so that a mesh or a long step can hold them back."""

from dataclasses import replace
from functools import partial
from math import log, pi, sqrt

import numpy as np
from scipy.integrate import quad

from checks.cross.truth.cosines import Rectangle
from checks.cross.truth.finite_volumes import Grid, Line
from checks.cross.truth.line_cases import (
    box,
    cahn_hilliard,
    double_well,
    event,
    in_the_plane,
    interface,
    interface_formula,
    natural,
    one_field,
    usual_spacing,
)
from checks.cross.truth.problems import Dice, Problem, Reading, gain
from checks.cross.truth.references import event_time


def _tilted(force: float) -> str:
    """Return a double well in which a flat front advances at √2 times the force, if α = 1."""
    return f"(u^2 - 1)^2/4 - {force}*(u - u^3/3)"


def _tilted_line(
    length: float, alpha: float, force: float, place: float, dimension: int = 1
) -> Line:
    """Return the reference's form of that well, with the favoured phase up to `place`."""
    return Line(
        length,
        alpha,
        lambda u, t: (u**2 - 1) * (u + force),
        lambda x: interface(place - x),
        is_conserved=False,
        dimension=dimension,
    )


def front(dice: Dice) -> Problem:
    """A flat front in a slightly tilted double well travels a few widths."""
    alpha, force = dice.order(), dice.scale(1e-4, 3e-2)
    place, way, length = dice.uniform(10, 14), dice.uniform(2, 10), dice.uniform(34, 44)
    time = (way / (sqrt(2) * force)) ** (1 / alpha)
    mass = 2 * (place + way) - length
    if alpha < 1:
        line = _tilted_line(length, alpha, force, place)
        time = event_time(line.grid, lambda grid, u: grid.integral(u) - mass, time)
    start = interface_formula(f"{place} - {natural(dice, 'x')}")
    domain = box(dice, [length], usual_spacing(dice))
    tables = one_field(dice, alpha, _tilted(force), domain, time, initial=start)
    return event(dice, "front", tables, f"mass > {mass * dice.length}", time)


def nucleus(dice: Dice, adapts: bool = False) -> Problem:
    """A nearly critical nucleus grows or shrinks: on a radius, or in a quadrant that adapts."""
    alpha, dimension = dice.order(), 2 if adapts else dice.choice([2, 3])
    critical, excess = dice.uniform(5, 9), dice.choice([-1, 1]) * dice.scale(0.01, 0.1)
    force = (dimension - 1) / (sqrt(2) * critical)
    radius, length = critical * (1 + excess), 1.2 * critical + 10
    line = _tilted_line(length, alpha, force, radius, dimension)
    fine = line.grid(4)
    volume, whole = fine.integral(fine.start + 1), fine.integral(np.ones_like(fine.x))
    change, changes = 0.15 * dimension * volume, []

    def beyond(grid: Grid, u: np.ndarray) -> float:
        changes.append(grid.integral(u + 1) - volume)
        return abs(changes[-1]) - change

    time = event_time(line.grid, beyond, (2 * critical**2) ** (1 / alpha))
    distance, share = natural(dice, "x"), 1.0
    domain = box(dice, [length], usual_spacing(dice), dimension)
    if adapts:
        distance, share = f"hypot({distance}, {natural(dice, 'y')})", 1 / 4
        domain, whole = box(dice, [length, length], None), 4 * length**2
    start = interface_formula(f"{radius} - {distance}")
    tables = one_field(dice, alpha, _tilted(force), domain, time, initial=start)
    unit = share * dice.length**dimension
    stop = f"abs(mass - {(volume - whole) * unit}) > {change * unit}"
    problem = event(dice, "nucleus", tables, stop, time)
    fate = Reading("the change of mass", gain("mass"), np.sign(changes[-1]) * change * unit, 0.5)
    problem = replace(problem, readings=[fate, *problem.readings])
    if not adapts:
        return problem
    tables["space"] = {"adapt": True}
    return in_the_plane(replace(problem, kind="nucleus, adaptive mesh"))


def ripening(dice: Dice) -> Problem:
    """A droplet or a cylinder dissolves, and feeds a shell of its own phase around it."""
    alpha, dimension = dice.order(), dice.choice([2, 3])
    radius = dice.scale(15, 200)
    shell, length = radius + dice.uniform(12, 20), radius + 30
    line = Line(
        length,
        alpha,
        double_well,
        lambda x: interface(radius - x) + interface(x - shell) + 1,
        is_conserved=True,
        dimension=dimension,
    )
    fine = line.grid(4)
    shrunk = fine.interface_area(interface(radius - dice.uniform(3, 6) - fine.x))
    area = shrunk + fine.interface_area(interface(fine.x - shell))
    guess = (100 * radius) ** (1 / alpha)
    time = event_time(line.grid, lambda grid, u: area - grid.interface_area(u), guess)
    x = natural(dice, "x")
    start = f"{interface_formula(f'{radius} - {x}')} + {interface_formula(f'{x} - {shell}')} + 1"
    domain = box(dice, [length], usual_spacing(dice), dimension)
    tables = cahn_hilliard(dice, alpha, start, domain, time)
    stop = f"interface_area < {area * dice.length ** (dimension - 1)}"
    return event(dice, "ripening", tables, stop, time)


def two_droplets(dice: Dice) -> Problem:
    """The smaller of two almost equal droplets, in two corners of a rectangle, shrinks away."""
    alpha, sides = dice.order(), [32.0, 16.0]
    larger = dice.uniform(9.5, 10.5)
    smaller = larger * (1 - dice.scale(0.01, 0.1))

    def droplets(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return interface(larger - np.hypot(x, y)) + interface(smaller - np.hypot(x - 32, y)) + 1

    rectangle = partial(Rectangle, alpha, sides, droplets)
    area, guess = 0.9 * pi / 2 * (larger + smaller), 2000 ** (1 / alpha)
    time = event_time(rectangle, lambda grid, u: area - grid.interface_area(u), guess)
    x, y = natural(dice, "x"), natural(dice, "y")
    distances = f"{larger} - hypot({x}, {y})", f"{smaller} - hypot({x} - 32, {y})"
    start = " + ".join([*map(interface_formula, distances), "1"])
    tables = cahn_hilliard(dice, alpha, start, box(dice, sides, usual_spacing(dice)), time)
    stop = f"interface_area < {area * dice.length}"
    return in_the_plane(event(dice, "two droplets", tables, stop, time))


def quench(dice: Dice) -> Problem:
    """A faint cosine fades above the critical point, and grows back after a quench.

    The line is so short that no other mode is unstable, so rounding errors cannot get ahead.
    """
    alpha, square = dice.choice([1.0, dice.order()]), dice.uniform(0.3, 0.6)
    warm, seed, shown = dice.scale(0.1, 2), dice.scale(1e-3, 1e-2), 0.1
    decay, growth = square * (warm + square), square * (1 - square)
    fading = log(dice.scale(1e3, 1e24)) if alpha == 1 else dice.scale(2, 20)
    hold, length, middle = (fading / decay) ** (1 / alpha), pi / sqrt(square), dice.choice([0, 2.5])
    if alpha == 1:  # Landau's equation for the amplitude a is a′ = growth × a − ¾ k² a³
        cubic = quad(lambda a: 1 / (growth * a - 0.75 * square * a**3) - 1 / (growth * a), 0, shown)
        time = hold + (fading + log(shown / seed)) / growth + cubic[0]
    else:
        line = Line(
            length,
            alpha,
            lambda u, t: u**3 + (warm if t < hold else -1) * u,
            lambda x: seed * np.cos(pi * x / length),
            is_conserved=True,
        )
        guess = hold + 6 / growth ** (1 / alpha)
        time = event_time(line.grid, lambda grid, u: np.ptp(u) - 2 * shown, guess)
    energy = f"(u - middle)^4/4 + where(t < {hold * dice.time}, {warm}, -1)*(u - middle)^2/2"
    start = f"middle + {seed}*cos({pi / length}*{natural(dice, 'x')})"
    domain = box(dice, [length], length / 32)
    tables = one_field(dice, alpha, energy, domain, time, initial=start, conserved=True)
    tables["parameters"] = {"middle": middle}
    tables["space"] = {"method": dice.choice(["fem", "spectral"])}
    return event(dice, "quench", tables, f"max - min > {2 * shown}", time)
