"""The time-fractional Cahn–Hilliard equation, by finite elements in Firedrake or by FFTs.

__init__.pyi lists the public names. Each is loaded on first use, so that nothing pays for Firedrake
unless it needs it.
"""

import ast
import os
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

# Parallelism comes from MPI; BLAS threads would fight the ranks for cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Scotch's threads race, so that its partitions, and with them the last digits, would not repeat.
os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")

_IMPORTS: Any = ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
_HOMES = {alias.name: line.module for line in _IMPORTS for alias in line.names}
__all__ = sorted(_HOMES.keys() - {"__version__"})


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name].startswith("tfch_fem.fem.") and not find_spec("firedrake"):
        raise ImportError(f"{name} needs Firedrake: `tfch setup` builds an environment with it")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
