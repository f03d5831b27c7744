"""The loops that most of a step is spent in, in C. Firedrake's own machinery compiles them."""

import ctypes
from collections.abc import Sequence
from importlib.resources import files
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tfch_fem.fem.internals import compile_c
from tfch_fem.parallel import Communicator

_CACHE_LINE = 64


def _vector_bytes() -> int:
    """The processor's own. The compiler would pass wider vectors through memory."""
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})  # type: ignore
    present = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    if present & {"AVX512F", "X86_V4"}:
        return 64
    return 32 if present & {"AVX2", "X86_V3"} else 16


VECTOR_BYTES = _vector_bytes()
LANES = VECTOR_BYTES // 8
"""The number of rows or cells that the loops treat at once, in double precision."""

_FLAGS = ["-fopenmp-simd", "-w", *(["-mprefer-vector-width=256"] if VECTOR_BYTES == 32 else [])]
_TYPES = {"i": ctypes.c_int, "d": ctypes.c_double, "p": ctypes.c_void_p}


def load_library(
    names: Sequence[str], comm: Communicator, signatures: dict[str, str], **macros: object
) -> ctypes.CDLL:
    """The files are compiled as one, and all ranks call it.

    A signature has a letter for each argument: i, d, or p for a pointer.
    """
    definitions = [f"#define {k} {v}\n" for k, v in ({"LANES": LANES} | macros).items()]
    sources = [(files(__package__) / f"{name}.c").read_text(encoding="utf-8") for name in names]
    library = compile_c("".join(definitions + sources), _FLAGS, comm)
    for function, letters in signatures.items():
        getattr(library, function).argtypes = [_TYPES[letter] for letter in letters]
        getattr(library, function).restype = None
    return library


class Struct:
    """A C struct of 8-byte members, in the order given. It keeps alive what they point to."""

    def __init__(self, **members: Any) -> None:
        """A member is an int, a float, or a pointer: an array, a Struct or None."""
        self._places = {name: place for place, name in enumerate(members)}
        self._words, self._members = np.zeros(len(members), np.int64), dict[str, Any]()
        self.address, self._floats = address(self._words), self._words.view(np.float64)
        self.set(**members)

    def set(self, **members: Any) -> None:
        self._members |= members
        for name, value in members.items():
            if isinstance(value, np.ndarray):
                value = address(value)
            words = self._floats if isinstance(value, float) else self._words
            words[self._places[name]] = getattr(value, "address", value or 0)

    def count(self, name: str) -> int:
        """An integer member's present value."""
        return int(self._words[self._places[name]])


def address(array: NDArray) -> int:
    """That of a contiguous array. NumPy's own way takes longer than a small product."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    assert array.flags.c_contiguous
    return array.ctypes.data


def address_of_function(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def aligned_rows(count: int, length: int) -> NDArray:
    """An array whose every row is `aligned`."""
    return aligned(count, -(-length // LANES) * LANES)[:, :length]


def aligned(*shape: int, dtype: DTypeLike = np.float64) -> NDArray:
    """Zeros that start on a cache line. A vector that straddles two costs two loads."""
    size = prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -address(room) % _CACHE_LINE
    return room[start : start + size].view(dtype).reshape(shape)
