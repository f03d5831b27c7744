"""The tables and figures of Zhang, Zhao and Wang (arXiv:2006.02061), by either method."""

from command import parser, run, tfch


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
options.add_argument("--levels", default="6", help="rows of the flower's table")
arguments = options.parse_args()

case, variations = STUDIES[arguments.study]
home = arguments.output / f"{arguments.study}-{arguments.method}"
is_table = arguments.study == "flower"
command = ("converge", "--levels", arguments.levels) if is_table else ("run",)
for name, settings in variations.items():
    print(name, flush=True)
    run(
        case,
        home / name,
        f"space.method={arguments.method}",
        *settings,
        *arguments.set,
        command=command,
    )
if not is_table:
    tfch("plot", *(home / name for name in variations), "-o", home, "--no-gif")
