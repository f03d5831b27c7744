"""The tables and figures of Zhang, Zhao and Wang (arXiv:2006.02061), by either method."""

from common import DEMOS, IS_FIRST_RANK, overlay, parse, parser

import tfch_fem as tf


def orders(*alphas: float) -> dict[str, list[str]]:
    return {f"alpha={alpha}": [f"model.alpha={alpha}"] for alpha in alphas}


# For each study, its case file and the settings of each of its runs.
STUDIES = {
    "flower": ("flower", orders(0.8, 0.5, 0.35)),
    "coarsening": ("coarsening", orders(0.35, 0.5, 0.8)),
    "means": (
        "coarsening",
        {
            f"mean={mean}": [
                "model.alpha=0.7",
                f"initial.expression={mean}",
                "output.times=[0.02, 0.2]",
            ]
            for mean in (-0.3, -0.1, 0, 0.1, 0.3)
        },
    ),
    "varying_mean": ("varying_mean", orders(0.3, 0.5, 0.7)),
    "thin_film": ("thin_film", orders(0.7)),
}

options = parser(__doc__)
options.add_argument("study", choices=STUDIES)
options.add_argument("--method", choices=["spectral", "fem"], default="spectral")
options.add_argument("--levels", type=int, default=6, help="rows of the flower's table")
arguments = parse(options)

stem, variations = STUDIES[arguments.study]
case, home = DEMOS / f"{stem}.toml", arguments.output / f"{arguments.study}-{arguments.method}"
runs = []
for name, variation in variations.items():
    if IS_FIRST_RANK:
        print(name, flush=True)
    settings = [f"space.method={arguments.method}", *variation, *arguments.set]
    if arguments.study == "flower":
        tf.converge(case, home / name, settings, force=True, levels=arguments.levels)
    else:
        runs.append(tf.run_case(case, home / name, settings, force=True))
if runs:
    overlay(runs, home)
