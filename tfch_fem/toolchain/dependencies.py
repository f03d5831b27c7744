"""Installs the requirements that the running Python lacks. Runs as a script, before they exist.

python dependencies.py setup.cfg       # all that a checkout needs
python dependencies.py NAME>=1.0 ...
"""

import configparser
import subprocess
import sys
from importlib.metadata import PackageNotFoundError, version

from packaging.requirements import Requirement  # Firedrake depends on it


def checkout_requirements(path: str) -> list[str]:
    config = configparser.ConfigParser()
    config.read(path, encoding="utf-8")
    extras = config["options.extras_require"]
    wanted = (extras[name] for name in ("mesh", "images", "dev"))
    listed = "\n".join([config["options"]["install_requires"], *wanted])
    return [line for line in listed.splitlines() if line]


def is_missing(text: str) -> bool:
    requirement = Requirement(text)
    if requirement.marker and not requirement.marker.evaluate():
        return False
    try:
        return not requirement.specifier.contains(version(requirement.name), prereleases=True)
    except PackageNotFoundError:
        return True


def main(arguments: list[str]) -> int:
    wanted = checkout_requirements(arguments[0]) if arguments[0].endswith(".cfg") else arguments
    missing = list(filter(is_missing, wanted))
    if not missing:
        return 0
    names = ", ".join(Requirement(text).name for text in missing)
    print(f"tfch-fem: installing {names} into {sys.prefix}", file=sys.stderr)
    command = [sys.executable, "-m", "pip", "install", "--quiet", *missing]
    return subprocess.run(command, stdout=sys.stderr, check=False).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
