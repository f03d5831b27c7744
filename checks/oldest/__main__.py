"""python -m checks.oldest [PYTEST OPTION...]"""

import configparser
import os
import subprocess
import sys
import venv

from checks.releases import ROOT

_HOME = ROOT / "build" / "oldest"
_FOR_TESTS = ("hypothesis", "mpmath", "pytest", "pytest-xdist")


def lowest_requirements() -> list[str]:
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg", encoding="utf-8")
    extras = config["options.extras_require"]
    listed = "\n".join([config["options"]["install_requires"], extras["mesh"], extras["images"]])
    return [line.replace(">=", "==") for line in listed.splitlines() if line]


def main() -> int:
    if sys.version_info[:2] != (3, 11):
        raise SystemExit("the oldest libraries need the oldest Python: give make PYTHON=python3.11")
    if not (python := _HOME / "bin" / "python").exists():
        venv.create(_HOME, with_pip=True)
    install = [python, "-m", "pip", "install", "-q"]
    subprocess.run([*install, *lowest_requirements(), *_FOR_TESTS], check=True)
    subprocess.run([*install, "--no-deps", "pymittagleffler"], check=True)  # it asks for NumPy 2
    # An empty cache, so that the command finds no Firedrake to enter.
    variables = os.environ | {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(_HOME / "cache")}
    pytest = [python, "-m", "pytest", "-q", "-n", "2", "-p", "checks.oldest.selection"]
    return subprocess.call([*pytest, *sys.argv[1:]], cwd=ROOT, env=variables)


if __name__ == "__main__":
    sys.exit(main())
