"""The mean of φ that a case must have. It obeys ∂ₜᵅm = supply(t) − k m, with m from the middle."""

import numpy as np

from checks.cross.cases import PULSES, Case
from checks.cross.truth.laplace import invert


def final_mean(case: Case, first_mean: float, volume: float) -> float | None:
    """None if a supply is not known in closed form."""
    recipe, kernel = case.recipe, case.kernel
    if recipe.flux in ("of phi", "of mu") or (recipe.flux != "no" and not recipe.is_box):
        return None
    if recipe.held == "potential" or recipe.manufactured:
        return None

    def symbol(p: np.ndarray) -> np.ndarray:
        """The derivative's factor on exp(pt), in units of the run."""
        shifted = p / case.end + kernel.get("tempering", 0)
        terms = kernel.get("orders", [kernel])
        total = sum(term.get("weight", 1) * shifted ** (term["alpha"] - 1) for term in terms)
        return p / case.end * total / case.rate

    def response(power: int, age: float = 1.0) -> float:
        """The mean at this age under a supply of t^power, for a power of 0 or 1."""
        return float(invert(lambda p: p ** (-1.0 - power) / (symbol(p) + recipe.reaction), age)[0])

    gain = {
        "no": 0.0,
        "constant": response(0),
        "ramp": response(1),
        "pulses": 10 * sum(response(0, 1 - on) - response(0, 1 - off) for on, off in PULSES),
    }[recipe.source]
    if recipe.flux != "no":
        gain += response(0) * case.length * case.wall_area / volume
    kept = 1 - recipe.reaction * response(0)
    return case.middle + (first_mean - case.middle) * kept + gain * case.supply / case.rate
