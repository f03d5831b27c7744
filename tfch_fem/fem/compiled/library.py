"""The loops that most of a step is spent in, in C. Firedrake's own machinery compiles them."""

import ctypes
from importlib.resources import files

from tfch_fem.fem.internals import compile_c
from tfch_fem.parallel import Communicator

LANES = 8
"""The number of rows or cells that the loops treat at once."""

_TYPES = {"i": ctypes.c_int, "d": ctypes.c_double, "p": ctypes.c_void_p}


def load_library(
    name: str, comm: Communicator, signatures: dict[str, str], **macros: object
) -> ctypes.CDLL:
    """All ranks call it. A signature has a letter for each argument: i, d, or p for a pointer."""
    definitions = "".join(f"#define {k} {v}\n" for k, v in (macros | {"LANES": LANES}).items())
    source = (files(__package__) / f"{name}.c").read_text(encoding="utf-8")
    library = compile_c(definitions + source, comm)
    for function, letters in signatures.items():
        getattr(library, function).argtypes = [_TYPES[letter] for letter in letters]
        getattr(library, function).restype = None
    return library
