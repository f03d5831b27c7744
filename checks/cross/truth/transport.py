"""Mass that is delivered: by a source, through a boundary or a thin layer, or into a narrow gap."""

from dataclasses import replace
from math import cos, radians

import numpy as np

from checks.cross.truth.finite_volumes import Line
from checks.cross.truth.laplace import invert
from checks.cross.truth.line_cases import (
    box,
    cahn_hilliard,
    double_well,
    event,
    in_the_plane,
    interface_formula,
    mobility,
    natural,
    one_field,
    usual_spacing,
)
from checks.cross.truth.problems import IN_MASS, Dice, Problem, Reading, gain, last
from checks.cross.truth.references import converged, event_time
from checks.cross.truth.supplies import Supply


def supply_beside_an_interface(dice: Dice) -> Problem:
    """A weak source feeds a field that has an interface. The mass is its fractional integral."""
    alpha, length = dice.order(), dice.uniform(20, 30)
    end = dice.scale(1e2, 1e6)
    supply, strength = Supply.draw(dice, end), dice.scale(1e-6, 3e-2) / end**alpha
    start = interface_formula(f"{natural(dice, 'x')} - {dice.uniform(0.4, 0.6) * length}")
    method = dice.choice(["fem", "fem", "spectral"])
    spacing = usual_spacing(dice) if method == "fem" else 0.5
    tables = cahn_hilliard(dice, alpha, start, box(dice, [length], spacing), end)
    tables["model"]["source"] = f"{strength / dice.time**alpha}*{supply.formula(dice.time)}"
    tables["space"] = {"method": method}
    right = float(strength * supply.response(lambda s: s**-alpha)) * length * dice.length
    reading = Reading("the mass delivered", gain("mass"), right, IN_MASS)
    problem = Problem("supply beside an interface", tables, [reading])
    return replace(problem, most_steps=problem.most_steps + supply.extra_steps)


def dirichlet_value(dice: Dice) -> Problem:
    """A solute diffuses into a slab or a ball whose surface is held at a concentration."""
    alpha, dimension = dice.order(), dice.choice([1, 3])
    end = dice.scale(0.02, 0.5) ** (1 / alpha)
    is_ideal = dice.random() < 0.4
    outside = dice.scale(1e-10, 0.3) if is_ideal else dice.amount
    inside = outside * (dice.scale(1e-3, 0.3) if is_ideal else 0)

    def uptake(s: np.ndarray) -> np.ndarray:
        q = s ** (alpha / 2)
        return (np.tanh(q) / q if dimension == 1 else 4 * np.pi * (q / np.tanh(q) - 1) / q**2) / s

    diffusion = mobility(dice, alpha, is_conserved=True)
    tables = one_field(
        dice,
        alpha,
        "u*log(u) + (1 - u)*log(1 - u)" if is_ideal else "u^2/2",
        box(dice, [1], 1 / dice.randrange(60, 120), dimension),
        end,
        conserved=True,
        kappa=0,
        mobility=f"{diffusion}*u*(1 - u)" if is_ideal else diffusion,
        initial=f"{inside}",
        boundary_value={"right": outside},
    )
    volume = 1 if dimension == 1 else 4 * np.pi / 3
    mass = (inside * volume + (outside - inside) * invert(uptake, end)[0]) * dice.length**dimension
    return Problem("Dirichlet value", tables, [Reading("the mass", last("mass"), mass, IN_MASS)])


def thin_layer(dice: Dice, adapts: bool = False) -> Problem:
    """A bath fills one phase through a thin layer that holds most of the resistance."""
    alpha, length = dice.order(), dice.uniform(30, 60)
    place, thickness = dice.uniform(0.1, 0.4) * length, dice.scale(0.2, 2)
    resistance, bath = dice.scale(1, 10) * length, dice.uniform(0.01, 0.05)
    factor = thickness / resistance
    end = (dice.uniform(0.2, 0.8) * resistance * (length - place) / 2) ** (1 / alpha)
    line = Line(
        length,
        alpha,
        double_well,
        lambda x: np.full_like(x, -1),
        is_conserved=True,
        resistance=lambda x: x + (1 / factor - 1) * np.clip(x - place, 0, thickness),
        bath=bath,
    )

    def delivered(level: int) -> float:
        grid = line.grid(level)
        return grid.integral(grid.at_end(end) + 1)

    right = converged(delivered, IN_MASS) * dice.length
    domain = box(dice, [length], usual_spacing(dice))
    if adapts:
        domain, right = box(dice, [length, 8], None), right * 8 * dice.length
    tables, x = cahn_hilliard(dice, alpha, "-1", domain, end), natural(dice, "x")
    layer = f"where({x} > {place} and {x} < {place + thickness}, {factor}, 1)"
    tables["model"] |= {
        "mobility": f"{tables['model']['mobility']}*{layer}",
        "boundary_potential": {"left": bath * dice.energy},
    }
    problem = Problem(
        "thin layer", tables, [Reading("the mass delivered", gain("mass"), right, IN_MASS)]
    )
    if not adapts:
        return problem
    tables["space"] = {"adapt": True}
    return in_the_plane(replace(problem, kind="thin layer, adaptive mesh"))


def wetting_gap(dice: Dice) -> Problem:
    """A gap that is narrower than an interface lies between a bath and a wall that is wetted.

    From between the phases it fills at a known time. If the bath draws it below the lower phase,
    the wall has nothing more to gain, so the field must settle where F′ is the bath's potential.
    """
    alpha, width, angle = dice.order(), dice.scale(0.05, 0.4), dice.uniform(30, 75)
    fills, first = dice.random() < 0.4, dice.uniform(-0.8, -0.2)
    below = dice.uniform(-1.1, -1.01)
    bath, start = (0.0, first) if fills else (below**3 - below, -1.0)
    end = (dice.scale(300, 3000) * width**2) ** (1 / alpha)
    tables = cahn_hilliard(dice, alpha, f"{start}", box(dice, [width], width / 16), end)
    tables["model"] |= {
        "contact_angles": {"right": angle},
        "boundary_potential": {"left": bath * dice.energy},
    }
    if not fills:
        return Problem("wetting gap", tables, [Reading("the least φ", last("min"), below, 0.01)])
    line = Line(
        width,
        alpha,
        double_well,
        lambda x: np.full_like(x, start),
        is_conserved=True,
        spacing=width / 16,
        bath=bath,
        wall=lambda u: cos(radians(angle)) * (u**2 - 1) / 2**0.5,
    )
    guess = width ** (3 / alpha)
    time = event_time(line.grid, lambda grid, u: grid.integral(u) - width / 2, guess)
    return event(dice, "wetting gap", tables, f"mass > {width / 2 * dice.length}", time)
