"""What the demos' scripts share: their options, and a call of the `tfch` command."""

import argparse
import subprocess
import sys
from pathlib import Path

DEMOS = Path(__file__).parent


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("-o", "--output", type=Path, default=Path("runs"), help="results go here")
    options.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    return options


def tfch(*words: object) -> None:
    if status := subprocess.call([sys.executable, "-m", "tfch_fem", *map(str, words)]):
        sys.exit(status)


def run(case: str, folder: Path, *settings: str, command: tuple[str, ...] = ("run",)) -> Path:
    """Run one of the demos' cases, and replace any earlier results of it."""
    overrides = [f"--set={setting}" for setting in settings]
    tfch(*command, DEMOS / f"{case}.toml", "-o", folder, "--force", *overrides)
    return folder
