"""Tests a fit that shows memory against the classical model, α = 1.

Two things can mimic memory. One is a clock that started late. The other is a search that stalls
near its start: one seed's pattern changes erratically with α, which puts dips into the long, flat
valley of the misfit. A fit with α fixed at 1 reveals both.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import gamma, inf, sqrt

import numpy as np

from tfch_fem.errors import InputError, Interrupted, RunError
from tfch_fem.io.case.reading import changed
from tfch_fem.notices import Notice
from tfch_fem.studies.fits.assessment import Assessment
from tfch_fem.studies.fits.parameters import (
    OFFSET,
    Parameter,
    numeric_keys,
    parameters_of,
    with_clock,
)
from tfch_fem.studies.fits.search import Search


def shows_memory(fit: Assessment) -> bool:
    """Return whether an α is below 1 by more than its standard error, if that is known."""
    orders = (fit.result["parameters"][each.key] for each in fit.search.parameters if each.is_order)
    return any(entry["value"] + (entry["standard_error"] or 0) < 0.999 for entry in orders)


def tested_against_classical(
    fit: Assessment, is_clock_given: bool, assess: Callable[[Search], Assessment]
) -> Assessment:
    """Return `fit`, or a better one that is found from α = 1, with errors that allow for α = 1.

    If α = 1 fits as well with an offset that is neither given nor fitted, that is fitted too.
    """
    experiment = fit.search.predict.experiment
    values = {OFFSET: experiment.offset} | fit.values
    adds_clock = not (is_clock_given or OFFSET in fit.values)
    keys = [*fit.values, OFFSET] if adds_clock else list(fit.values)
    numbers, times = numeric_keys(experiment.with_values(values)), experiment.run_times(values)
    start, delay = _matched_at_one(fit.search.parameters, values, times, numbers)
    if OFFSET in keys:  # a fixed time grid limits how far it can move
        room = inf if adds_clock else experiment.latest - experiment.run_times(values)[-1]
        start[OFFSET] += min(delay, 0.9 * room)
    # At α = 1 there is no memory for a tempering to shorten.
    held = [each.key for each in fit.search.parameters if each.is_order or each.is_tempering]
    try:
        classical = _search_from(start, [key for key in keys if key not in held], fit, "one")
        at_one = classical.roughly()
    except Interrupted:
        raise
    except (InputError, RunError) as error:
        message = f"α = 1 could not be tried, so the data may not exclude it: {error}"
        fit.warnings.insert(0, Notice("classical-untried", message))
        return fit

    best, squares = fit, fit.optimum.minimum.squares
    if at_one.squares <= squares + fit.slack:
        again = _search_from(start | classical.values(at_one.unknowns), keys, fit, "again")
        if again.roughly().squares < squares:
            best = assess(again)
        elif adds_clock:
            best = assess(_search_from(values, keys, fit, "again"))
    for key, entry in best.result["parameters"].items():
        entry["start"] = fit.result["parameters"].get(key, {"start": values[key]})["start"]
    if adds_clock and best is not fit:
        message = (
            f"a clock that started late can pass for memory in these data, so {OFFSET} is fitted "
            f"too. If it started with the run, say so with --set {OFFSET}=0"
        )
        best.warnings.insert(0, Notice("late-clock", message))
    _widen_errors_to_one(best, at_one.squares)
    return best


def _search_from(
    start: dict[str, float], keys: Sequence[str], fit: Assessment, label: str
) -> Search:
    """Return a search like that of `fit`, over `keys`. `label` marks its runs in the journal."""
    experiment = fit.search.predict.experiment
    case = experiment.with_values(start)
    if OFFSET in keys and OFFSET not in fit.values and experiment.latest < inf:
        case = changed(case, {"time.stepping": "adaptive"})  # a fixed grid cannot be extended
    experiment = replace(experiment, case=case, label=" ".join([label, *keys]))
    own = {each.key: each for each in fit.search.parameters if each.key != OFFSET}
    parameters = [replace(own[key], start=start[key]) for key in keys if key in own]
    if OFFSET in keys:
        clock = parameters_of(case, [OFFSET])
        (offset,) = with_clock(clock, start[OFFSET], experiment.times, experiment.latest)
        parameters.insert(keys.index(OFFSET), offset)
    return Search(parameters, fit.search.residuals, fit.search.predict.of(experiment))


def _widen_errors_to_one(fit: Assessment, squares_at_one: float) -> None:
    """If the misfit at α = 1 is within two standard errors of the least, make two errors reach 1.

    The errors come from the Jacobian, which does not see the valley flatten towards α = 1.
    """
    rise = max(squares_at_one - fit.optimum.minimum.squares, 0.0)
    influences = np.linalg.norm(np.linalg.pinv(fit.jacobian), axis=1)
    for parameter, influence in zip(fit.search.parameters, influences, strict=True):
        entry = fit.result["parameters"][parameter.key]
        if parameter.is_order and (error := entry["standard_error"]):
            # A linear model's misfit would rise that far over so many errors.
            distance = sqrt(rise) * float(influence) * parameter.slope(1) / error
            if distance < 2:
                entry["standard_error"] = max(error, (1 - entry["value"]) / max(distance, 1))


def _matched_at_one(
    parameters: Sequence[Parameter],
    values: dict[str, float],
    times: list[float],
    numbers: dict[str, float],
) -> tuple[dict[str, float], float]:
    """Return values and a delay at α = 1 that give M t the size and slope of M tᵅ/Γ(1 + α).

    They are matched at the geometric middle of the `times`, or at the end of a shorter memory.
    `numbers` are all those of the case.
    """
    start, orders = dict(values), [each for each in parameters if each.is_order]
    middle = sqrt(max(min(time for time in times if time > 0), 1e-2 * times[-1]) * times[-1])
    delays = []
    for order in orders:
        alpha, start[order.key] = values[order.key], 1.0
        age = middle / (1 + middle * numbers.get(order.beside("tempering"), 0.0))
        delays.append(age * (1 / alpha - 1))
        for each in parameters:
            start[each.key] *= (age ** (alpha - 1) / gamma(alpha)) ** each.power_beside(order)
    return start, max(delays)
