"""Time to an equal error, beside the first release.

Arguments: the methods, by default both, and words that a problem's name must have, such as "film".

The release runs at one tolerance. L1+ takes 8, 3 or 1 times that, to come within 10% of its error.
BDF's is halved until its error is at most 1e-3 and at most the release's.
Errors are from BDF at a tolerance of 1e-6.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import DEMOS, HERE, heading, row, timed_run

from checks.releases import unpack

RELEASE, TOLERANCES = "658ac10", {"spectral": 7e-5, "fem": 2e-4}
PROBLEMS = {
    f"{cells}², α = {alpha}": ("coarsening", f"domain.cells={cells}", f"model.alpha={alpha}")
    for cells in (128, 96)
    for alpha in (0.35, 0.7, 1)
} | {"thin film": ("thin_film", "time.end=0.03")}
METHODS = [word for word in sys.argv[1:] if word in TOLERANCES] or list(TOLERANCES)
if WORDS := set(sys.argv[1:]) - set(TOLERANCES):
    PROBLEMS = {name: keys for name, keys in PROBLEMS.items() if any(w in name for w in WORDS)}


def run(method, problem, tolerance, *settings, **options):
    demo, *own = PROBLEMS[problem]
    common = f"space.method={method}", "time.stepping=adaptive", f"time.tolerance={tolerance}"
    return timed_run(*common, *own, *settings, case=DEMOS / f"{demo}.toml", fields=True, **options)


def measure(method: str, release: Path) -> None:
    heading(
        method, "problem", "release: s", "error", "L1+: s", "error", "ratio",
        "BDF: tolerance", "s", "error", "ratio", "ratio of whole commands",
    )  # fmt: skip
    with ThreadPoolExecutor(2) as pool:  # not timed
        references = list(pool.map(lambda p: run(method, p, 1e-6, "time.scheme=bdf"), PROBLEMS))
    for index, (problem, reference) in enumerate(zip(PROBLEMS, references, strict=True)):
        solve = partial(run, method, problem)
        if index == 0:
            for code in (release, HERE.parent):  # fills the caches
                solve(0.1, "time.end=1e-9", code=code)
        old, paper = solve(TOLERANCES[method], code=release), solve(8 * TOLERANCES[method])
        for factor in (3, 1):
            if paper.error(reference) > 1.1 * old.error(reference):
                is_near = paper.error(reference) < 4 * old.error(reference)
                paper = solve(factor * TOLERANCES[method]) if is_near or factor == 1 else paper
        for tolerance in (1.6e-3 / 2**n for n in range(8)):
            new = solve(tolerance, "time.scheme=bdf")
            if new.error(reference) <= min(1e-3, old.error(reference)):
                break
        old_cells, paper_cells, new_cells = (
            (f"{each.stepping:.1f}", f"{each.error(reference):.1e}") for each in (old, paper, new)
        )
        row(
            *(problem, *old_cells, *paper_cells, f"{old.stepping / paper.stepping:.1f}×"),
            *(f"{tolerance:.1e}", *new_cells, f"{old.stepping / new.stepping:.1f}×"),
            f"{old.total / new.total:.1f}×",
        )


with TemporaryDirectory() as folder:
    release = unpack(RELEASE, Path(folder) / RELEASE)
    for method in METHODS:
        measure(method, release)
