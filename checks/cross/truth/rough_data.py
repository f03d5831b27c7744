"""Data with jumps, on uniform steps that are short beside the spinodal time."""

import numpy as np

from checks.cross.truth.finite_volumes import Line
from checks.cross.truth.line_cases import box, cahn_hilliard, double_well, natural
from checks.cross.truth.problems import IN_ENERGY, Dice, Problem, Reading, last
from checks.cross.truth.references import converged

_SPINODAL_RATE = 0.25
_SPACING = 0.25


def rough_data(dice: Dice) -> Problem:
    """Three jumps relax to interfaces. A scheme that rings keeps the energy of the jumps."""
    alpha, method = dice.order(), dice.choice(["fem", "spectral"])
    # Each jump lies midway between two nodes, and on a face of the reference's cells.
    shift = _SPACING / 2 * (method == "fem")
    jumps = np.cumsum([dice.randrange(32, 56) for _ in range(4)]) * _SPACING
    length, jumps, height = float(jumps[-1]), jumps[:-1] + shift, dice.uniform(0.8, 1)
    dt = dice.uniform(0.05, 0.2) / _SPINODAL_RATE ** (1 / alpha)
    end = dt * dice.randrange(20, 80)
    line = Line(
        length,
        alpha,
        double_well,
        lambda x: height * np.prod(np.sign(x[:, None] - jumps), axis=1),
        is_conserved=True,
        spacing=_SPACING / 2,
    )

    def energy(level: int) -> float:
        grid = line.grid(level)
        u = grid.at_end(end)
        return grid.integral((u**2 - 1) ** 2 / 4) + grid.gradient_energy(u)

    right = converged(energy, IN_ENERGY) * dice.energy * dice.length
    start = f"{height}" + "".join(f"*sign({natural(dice, 'x')} - {jump})" for jump in jumps)
    tables = cahn_hilliard(dice, alpha, start, box(dice, [length], _SPACING), end)
    tables["space"] = {"method": method}
    tables["time"] |= {"stepping": "uniform", "dt": dt * dice.time}
    return Problem("rough data", tables, [Reading("the energy", last("energy"), right, IN_ENERGY)])
