"""Draw cases by their seeds, and check each by routes that need no known answer."""

import argparse
import os
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from queue import SimpleQueue

from checks.cross.cases import Case
from checks.cross.checking import Verdict, check, shrink
from checks.cross.recipes import draw
from checks.cross.routes import ROUTES, Crew
from checks.cross.workers import Worker
from checks.releases import RELEASES, ROOT, unpack


def seeds_of(text: str) -> range:
    first, _, last = text.partition("..")
    return range(int(first), int(last or first) + 1)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m checks.cross", description=__doc__)
    parser.add_argument("seeds", nargs="*", type=seeds_of, default=[range(500)], help="7, or 0..99")
    parser.add_argument("--on", metavar="COMMIT", help="check that commit's code, and not today's")
    parser.add_argument("--route", action="append", choices=[route.__name__ for route in ROUTES])
    parser.add_argument("--no-shrinking", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument(
        "--folder", type=Path, default=Path("runs/cross-check"), help="for failures"
    )
    return parser.parse_args()


def check_and_tell(seed: int, crew: Crew, options: argparse.Namespace) -> Verdict:
    recipe, folder, began = draw(seed), options.folder.resolve() / str(seed), time.monotonic()
    routes = [r for r in ROUTES if not options.route or r.__name__ in ["ending", *options.route]]
    verdict = check(recipe, crew, folder, routes)
    if not verdict.failed:
        print(f"{seed}: {verdict.passed['ending']}, {time.monotonic() - began:.0f} s", flush=True)
        return verdict
    print(f"{seed}: FAILED at {verdict.failed.__name__}: {verdict.reason}", flush=True)
    if not options.no_shrinking:
        smallest = shrink(recipe, verdict.failed, crew, folder / "shrinking")
        path = Case(smallest).write(folder / "smallest")
        print(f"{seed}: the smallest case that fails so is {path}\n{path.read_text()}", flush=True)
    return verdict


def main() -> int:
    options, waiting = parse(), SimpleQueue[int | None]()
    for seed in [seed for seeds in options.seeds for seed in seeds] + [None] * options.jobs:
        waiting.put(seed)
    cores = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as scratch:
        tree = unpack(options.on or RELEASES[-1], Path(scratch, "tree"))
        code, release = (tree, None) if options.on else (ROOT, tree)

        def work(lane: int) -> list[Verdict]:
            # A rank that waits then yields to its partner, and not to another lane's whole run.
            os.sched_setaffinity(0, {cores[lane % len(cores)]})
            with closing(Crew(Worker(code), Worker(code, 2), release and Worker(release))) as crew:
                return [check_and_tell(seed, crew, options) for seed in iter(waiting.get, None)]

        with ThreadPoolExecutor(options.jobs) as pool:
            verdicts = [each for some in pool.map(work, range(options.jobs)) for each in some]
    for route in ROUTES:
        tally = Counter(
            "FAILED" if v.failed is route else v.passed.get(route.__name__) for v in verdicts
        )
        counts = ", ".join(f"{count} {word}" for word, count in tally.most_common() if word)
        print(f"{route.__name__}: {counts or 'not tried'}")
    failures = sum(bool(verdict.failed) for verdict in verdicts)
    print(f"{failures} of {len(verdicts)} cases failed.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
