"""Whether data that seem to show memory are fitted as well by α = 1 and a late clock."""

from dataclasses import replace
from math import gamma, inf, sqrt

from tfch_fem.case.reading import changed
from tfch_fem.errors import InputError, Interrupted, RunError
from tfch_fem.studies.fits.parameters import ALPHA, OFFSET, parameters_of, with_clock
from tfch_fem.studies.fits.predictions import Experiment, Predictor
from tfch_fem.studies.fits.residuals import Residuals
from tfch_fem.studies.fits.search import Search

_MOBILITY = "model.mobility"


def classical_warning(
    experiment: Experiment,
    values: dict[str, float],
    residuals: Residuals,
    predict: Predictor,
    most_squares: float,
) -> str | None:
    """`values` are the fitted ones. A fit with at most `most_squares` is as good as theirs."""
    start, offset = _like(values, experiment.run_times(values))
    case = experiment.with_values(start)
    if experiment.latest < inf:  # its grid has no room for an offset
        case = changed(case, {"time.stepping": "adaptive"})
    rival = replace(experiment, case=case, label="classical")
    keys = [key for key in (*values, OFFSET) if key != ALPHA]
    start_offset = experiment.offset + offset
    try:
        parameters = with_clock(parameters_of(case, keys), start_offset, rival.times, inf)
        search = Search(parameters, residuals, predict.of(rival), lambda *_: None)
        found = search.roughly()
    except Interrupted:
        raise
    except (InputError, RunError) as error:
        return f"a late clock can pass for memory, and α = 1 could not be tried with one: {error}"
    if found.squares > most_squares:
        return None
    late = search.values(found.unknowns)[OFFSET]
    return (
        f"α = 1 fits as well if the data's clock started {late:.2g} "
        "later than the run, so these data do not show memory unless you know that it did not. "
        f"Add --vary {OFFSET}"
    )


def _like(values: dict[str, float], times: list[float]) -> tuple[dict[str, float], float]:
    """Values and an offset at α = 1, with which M t has the size and the slope of M tᵅ/Γ(1 + α)."""
    alpha, start = values[ALPHA], values | {ALPHA: 1.0}
    middle = sqrt(max(min(time for time in times if time > 0), 1e-2 * times[-1]) * times[-1])
    if _MOBILITY in values:
        start[_MOBILITY] *= middle ** (alpha - 1) / gamma(alpha)
    return start, middle * (1 / alpha - 1)
