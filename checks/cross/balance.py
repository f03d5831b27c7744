"""The mean of φ that a case must have. It obeys ∂ₜᵅm = supply(t) − k m, with m from the middle."""

from math import gamma

from checks.cross.cases import PULSES, Case


def final_mean(case: Case, first_mean: float, volume: float) -> float | None:
    """None if a supply is not known in closed form."""
    recipe, alpha = case.recipe, case.recipe.alpha
    if recipe.flux in ("of phi", "of mu") or (recipe.flux != "no" and not recipe.is_box):
        return None
    if recipe.held == "potential" or recipe.manufactured:
        return None

    def response(power: float, age: float = 1.0) -> float:
        """t^power E(α, power + 1; −k tᵅ), for t in units of the run."""
        decay = -float(recipe.reaction) * age**alpha
        return age**power * sum(decay**k / gamma(alpha * k + power + 1) for k in range(80))

    gain = {
        "no": 0.0,
        "constant": response(alpha),
        "ramp": response(alpha + 1),
        "pulses": 10
        * sum(response(alpha, 1 - on) - response(alpha, 1 - off) for on, off in PULSES),
    }[recipe.source]
    if recipe.flux != "no":
        gain += response(alpha) * case.length * case.wall_area / volume
    return case.middle + (first_mean - case.middle) * response(0) + gain * case.supply / case.rate
