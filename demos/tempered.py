"""The coarsening exponent passes from α/3 to 1/3 once a tempered memory has run out."""

import numpy as np
from common import DEMOS, IS_FIRST_RANK, parse, parser, publish
from matplotlib.figure import Figure

import tfch_fem as tf

arguments = parse(parser(__doc__))
home = arguments.output / "tempered"
run = tf.run_case(DEMOS / "tempered.toml", home, arguments.set, force=True)
alpha, tempering = (run.case["model"][key] for key in ("alpha", "tempering"))
if not tempering:
    raise SystemExit(f"there is no tempering, so no passage to draw: see {home}")
formed = run.diagnostics["time"] > 100 ** (1 / alpha)  # the phases have formed by then
ages = tempering * run.diagnostics["time"][formed]
lengths = run.diagnostics["characteristic_length"][formed]


def power_law(start: float, end: float) -> np.ndarray:
    """The slope and the intercept of log length against log λt, at evenly spread points."""
    logs = np.linspace(np.log(start), np.log(end), 50)
    return np.polyfit(logs, np.interp(logs, np.log(ages), np.log(lengths)), 1)


figure = Figure((8, 3.2), layout="constrained")
left, right = figure.subplots(1, 2, sharex=True)
left.loglog(ages, lengths)
ends = np.geomspace(10 * ages[0], ages[-1], 30)  # each local exponent is fitted over a decade
right.semilogx(ends / 10**0.5, [power_law(end / 10, end)[0] for end in ends])
lines = []
for span, name, level in (((ages[0], 1), "α/3", alpha / 3), ((5, ages[-1]), "1/3", 1 / 3)):
    slope, intercept = power_law(*span)
    lines.append(
        f"λt from {span[0]:.2g} to {span[1]:.3g}: exponent {slope:.3f}, {name} = {level:.3f}"
    )
    left.loglog(span, 1.1 * np.exp(intercept) * np.power(span, slope), "--", label=f"{slope:.2f}")
    right.axhline(level, color="k", linestyle=":")
    right.annotate(name, (1.01, level), xycoords=right.get_yaxis_transform(), va="center")
left.set(xlabel="λt", ylabel="characteristic length")
left.legend(title="exponent", frameon=False)
right.set(xlabel="λt", ylabel="local exponent", ylim=(0, 0.4))
publish(lines, home / "exponents.txt")
if IS_FIRST_RANK:
    figure.savefig(home / "exponents.png", dpi=120)
