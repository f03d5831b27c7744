"""Random linear problems: a large steady state beside a tiny growing mode or a weak supply.

The numbers are drawn in natural units, in which the interval, the steady state's amplitude and
the rate of growth are all 1.
"""

from dataclasses import dataclass, replace
from math import log, pi, tanh

import numpy as np

from checks.cross.cases import Tables
from checks.cross.truth.laplace import invert
from checks.cross.truth.linear_systems import LinearSystem
from checks.cross.truth.problems import IN_MASS, Dice, Problem, Reading, last
from checks.cross.truth.supplies import Supply
from checks.cross.workers import Outcome

_IN_RATE = 0.02  # over ten growth times, this is already a fifth of the amplitude
_FIELDS = "ab"
_FIRST = np.array([1.0, 0.0])


def draw(seed: int) -> Problem:
    """Draw the problem of a seed."""
    dice = Dice(f"linear {seed}")
    solver = dice.weighted({"fem": 4, "spectral": 3, "stepper": 3})
    has_ends, is_form = solver != "spectral", solver == "stepper"
    growths = {"reactions": 3, "boundary flux": 3 * has_ends, "oscillation": 1, "Turing mode": 1}
    supplies = {"source": 4, "inflow": 2 * has_ends, "dose": is_form, "gradient": is_form}
    cause = dice.weighted(growths | supplies)
    styles = {"diffusing": 2, "relaxing": 2, "mixed": cause in ("reactions", "source")}
    style = dice.weighted(styles)
    if is_form or cause in ("boundary flux", "inflow"):
        style = "diffusing"
    system = _system(dice, cause)
    if style == "mixed":
        system = replace(system, fourth_order=_FIRST * system.diffusion * dice.scale(1e-3, 0.1))
    setting = _Setting(
        dice,
        system,
        solver,
        style,
        offset=np.array([dice.uniform(-3, 3) for _ in _FIELDS]) * dice.choice([0, 1]),
        amplitude=np.array([1.0, dice.uniform(0.3, 2)]),
        cells=dice.randrange(32, 65),
    )
    return (_growing if cause in growths else _supplied)(setting, cause)


def _system(dice: Dice, cause: str) -> LinearSystem:
    """Draw a system whose steady cosine is stable. If a mode grows, it does so as exp(t)."""
    orders = np.array([dice.order(), dice.order()])
    if cause in ("oscillation", "Turing mode") or dice.random() < 0.5:
        orders[1] = orders[0]
    diffusion = np.array([dice.scale(2, 20), dice.scale(2, 20)]) / pi**2
    skew = dice.scale(0.5, 2)
    crosswise = np.array([[0, skew], [1 / skew, 0]])
    decay = np.array([dice.uniform(0.1, 2), dice.uniform(0.1, 2)])
    if cause == "reactions":
        coupling = np.sqrt(np.prod(1 + decay))
        return LinearSystem(orders, coupling * crosswise - np.diag(decay), diffusion)
    if cause == "oscillation":
        root = complex(1, dice.uniform(0.3, 2)) ** orders[0]
        rotation = np.array([[root.real, -root.imag], [root.imag, root.real]])
        return LinearSystem(orders, rotation, diffusion)
    if cause == "Turing mode":
        slow, fast, loss = dice.uniform(1.3, 1.5), dice.uniform(15, 25), dice.uniform(7, 9)
        coupling = ((5 - slow) * (loss + fast + 1)) ** 0.5
        reactions = np.array([[6, -coupling], [coupling, -loss]])
        return LinearSystem(orders, reactions, np.array([slow, fast]) / pi**2, mode=1)
    if cause == "boundary flux":
        waves = np.array([dice.uniform(0.7, 1.8), dice.uniform(0.7, 1.8)])
        diffusion = (1 + decay) / waves**2
        uptake = diffusion * [wave * tanh(wave / 2) for wave in waves]
        exchange = dice.choice([np.sqrt(uptake.prod()) * crosswise, np.diag(uptake * [1, -1])])
        return LinearSystem(orders, -np.diag(decay), diffusion, exchange=exchange)
    # The fields trade a supply and slowly lose it, so that what remains is no small difference.
    trade = dice.scale(1e-3, 0.1) * (crosswise - np.diag(1 + decay))
    return LinearSystem(orders, trade, diffusion, exchange=trade / 2 * (cause == "inflow"))


@dataclass(frozen=True)
class _Setting:
    """A system with its steady state, offset + amplitude × a cosine, and the way it is solved."""

    dice: Dice
    system: LinearSystem
    solver: str
    style: str
    """Which fields are conserved: both if "diffusing", none if "relaxing", or else the first."""
    offset: np.ndarray
    amplitude: np.ndarray
    cells: int

    def problem(
        self, cause: str, end: float, readings: list[Reading], **disturbance: object
    ) -> Problem:
        numbers = self._numbers(end) | disturbance
        is_form = self.solver == "stepper"
        tables = numbers if is_form else self._case(numbers)
        return Problem(f"{cause}, {self.solver}", tables, readings, is_form)

    def disturbance(self, outcome: Outcome) -> np.ndarray:
        """Return each field's amplitude in the disturbed mode at the end, in natural units."""
        dice, mode = self.dice, self.system.mode
        if self.solver == "stepper":
            x, values, masses = (outcome.figures[key] for key in ("x", "values", "masses"))
        else:
            piece = outcome.run.snapshot()
            x, values = piece.points[:, 0], [piece.values[name] for name in _FIELDS]
            masses = [last(f"mass_{name}")(outcome) for name in _FIELDS]
        if mode == 0:
            return np.array(masses) / (dice.length * dice.amount) - self.offset
        cosines = np.cos(pi * np.outer(x / dice.length, range(4)))
        return np.linalg.lstsq(cosines, np.transpose(values), rcond=None)[0][mode] / dice.amount

    @property
    def per_time(self) -> np.ndarray:
        """The unit of each field's Caputo derivative."""
        return self.dice.time**-self.system.orders

    def _numbers(self, end: float) -> Tables:
        """Return the coefficients in the drawn units, under the names that stepper.py explains."""
        dice, system, rate = self.dice, self.system, self.per_time
        arrays = {
            "orders": system.orders,
            "reactions": rate[:, None] * system.reactions,
            "diffusion": rate * system.diffusion * dice.length**2,
            "exchange": rate[:, None] * system.exchange * dice.length,
            "offset": self.offset * dice.amount,
            "amplitude": self.amplitude * dice.amount,
            "upkeep": -rate * (system.rates(system.mode + 1) @ self.amplitude) * dice.amount,
            "seed": np.zeros(2),
        }
        return {name: array.tolist() for name, array in arrays.items()} | {
            "length": dice.length,
            "cells": self.cells,
            "mode": system.mode,
            "end": end * dice.time,
            "scheme": dice.scheme,
        }

    def _case(self, numbers: Tables) -> Tables:
        dice, system = self.dice, self.system
        stiffness, wave = dice.energy / dice.amount**2, pi / dice.length
        steady = f"cos({(system.mode + 1) * wave}*x)"
        away = [f"({name} - offset_{name})" for name in _FIELDS]
        fields = {}
        for i, name in enumerate(_FIELDS):
            diffusion, reactions = numbers["diffusion"][i], list(numbers["reactions"][i])
            is_conserved = self.style == "diffusing" or (self.style, i) == ("mixed", 0)
            if is_conserved:
                mobility = diffusion / stiffness
                kappa = system.fourth_order[i] / system.diffusion[i] * stiffness * dice.length**2
            else:
                # The energy makes such a field decay, and its own reaction makes up the rest.
                relaxation = abs(reactions[i]) * dice.uniform(0.8, 1.2)
                reactions[i] += relaxation
                mobility, kappa = relaxation / stiffness, diffusion / relaxation * stiffness
            fields[name] = {
                "alpha": numbers["orders"][i],
                "conserved": is_conserved,
                "mobility": mobility,
                "kappa": float(kappa),
                "reaction": _combination(reactions, away),
                "source": f"{numbers['upkeep'][i]}*{steady}",
                "initial": f"offset_{name} + {numbers['amplitude'][i]}*{steady}"
                f" + {numbers['seed'][i]}*cos({system.mode * wave}*x)",
            }
            if system.exchange.any():
                at_end = [
                    f"({u} - {size}*{steady})"
                    for u, size in zip(away, numbers["amplitude"], strict=True)
                ]
                fields[name]["boundary_flux"] = {
                    "on_boundary": _combination(numbers["exchange"][i], at_end)
                }
        if "source" in numbers:
            fields["a"]["source"] += f" + {numbers['source']}*{numbers['formula']}"
        if "inflow" in numbers:
            inflow = f" + {numbers['inflow']}*{numbers['formula']}"
            fields["a"]["boundary_flux"]["on_boundary"] += inflow
        return {
            "parameters": dict(zip(("offset_a", "offset_b"), numbers["offset"], strict=True)),
            "model": {"free_energy": f"{stiffness / 2}*({away[0]}^2 + {away[1]}^2)"},
            "fields": fields,
            "domain": {"size": [dice.length], "cells": [self.cells]},
            "space": {"method": self.solver},
            "time": {"end": numbers["end"], "scheme": dice.scheme},
        }


def _combination(factors: list[float], terms: list[str]) -> str:
    return " + ".join(f"{factor}*{term}" for factor, term in zip(factors, terms, strict=True))


def _growing(setting: _Setting, cause: str) -> Problem:
    """A tiny mode grows until it is about to show beside the steady state."""
    dice, system = setting.dice, setting.system
    size = dice.scale(1e-9, 1e-4)
    seed, end = size * np.array([1, dice.uniform(0.2, 0.5)]), log(dice.scale(0.02, 0.5) / size)
    right = invert(lambda s: system.from_start(s, seed), end, growth=1.0)[0]

    def rate(amplitudes: np.ndarray) -> float:
        """Only the part along the right amplitudes counts, so a wrong sign or phase shows."""
        along = amplitudes @ right / np.linalg.norm(right) / np.linalg.norm(seed)
        return log(along) / end if along > 0 else -np.inf

    reading = Reading(
        "the mean rate of growth", lambda run: rate(setting.disturbance(run)), rate(right), _IN_RATE
    )
    return setting.problem(cause, end, [reading], seed=(seed * dice.amount).tolist())


def _supplied(setting: _Setting, cause: str) -> Problem:
    """The first field gains a little mass: over time, at once, or as a control that starts at 0."""
    dice, system = setting.dice, setting.system
    size, end = dice.scale(1e-7, 1e-2), dice.scale(1, 10)
    supply = Supply.draw(dice, end)
    if cause == "gradient":
        supply = replace(supply, shape="wave")
    if cause == "dose":
        size, moment = dice.scale(1e-2, 1), dice.uniform(0.2, 0.8) * end
        right = invert(lambda s: system.from_start(s, size * _FIRST), end - moment)[0]
        numbers: Tables = {"dose": size * dice.amount, "moment": moment * dice.time}
    else:
        is_inflow = cause == "inflow"
        source, flux = size * _FIRST * (not is_inflow), size * _FIRST * is_inflow
        right = supply.response(lambda s: system.from_supply(s, source, flux))
        strength = size * dice.amount * setting.per_time[0] * (dice.length if is_inflow else 1)
        numbers = {
            "inflow" if is_inflow else "source": float(strength),
            "formula": supply.formula(dice.time),
            "pulses": [supply.shape, supply.period * dice.time, supply.duty],
            "is_taped": cause == "gradient",
        }
    reading = Reading(
        "the mass delivered", lambda run: setting.disturbance(run)[0], right[0], IN_MASS
    )
    problem = setting.problem(cause, end, [reading], **numbers)
    steps = problem.most_steps + supply.extra_steps
    return replace(problem, most_steps=steps, may_refuse=cause == "gradient")
