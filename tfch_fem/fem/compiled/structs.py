"""The C structs that Python fills, and the check that the compiler lays them out as Python does."""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The structs of each C file, with their members in order.
# A member is a pointer, unless it is marked as an int64_t (:i) or a double (:d).
STRUCTS = {
    "sparse_layout": {
        "Layout": "rows:i width:i csr columns starts list_starts kinds sources lists places"
    },
    "sparse_products": {
        "Neighbours": "count:i ranks starts values",
        "Border": "comm:i count:i messages:i rows starts columns source destination wanted "
        "requests",
        "Matrix": "rows:i starts list_starts kinds lists sources value_rows border value_count:i "
        "border_count:i values border_values unit:d",
    },
    "cycle": {
        "Factorisation": "solve ksp load_vector solution_vector load solution nodes unit:d",
        "Stage": "rows:i matrix factorisation weights load x spare degree:i factors coarser "
        "restriction prolongation is_gathered:i",
        "Cycle": "run top dirichlet scale:d",
    },
    "block": {
        "Block": "mass gradient transport first second dirichlet dirichlet_mu load g_less_bv work "
        "gamma1:d gamma2:d coupling:d"
    },
    "mixture": {
        "Mixture": "comm:i size:i depth:i x residual residuals steps products unit:d relaxation:d "
        "regularisation:d results"
    },
    "quadrature": {"Cells": "batches:i nodes corners materials kinds sizes tables slopes inverses"},
}
_TYPES = {"": ctypes.c_void_p, "i": ctypes.c_int64, "d": ctypes.c_double}


class Struct:
    """An instance of one of the `STRUCTS`. It keeps alive what its members point to."""

    def __init__(self, name: str, /, **members: Any) -> None:
        """Fill a struct. A pointer is an array, a Struct, an address or None. The default is 0."""
        self._memory, self._members = _structure(name)(), dict[str, Any]()
        self.address = ctypes.addressof(self._memory)
        self.set(**members)

    def set(self, **members: Any) -> None:
        self._members |= members
        for name, value in members.items():
            if isinstance(value, np.ndarray):
                value = address(value)
            setattr(self._memory, name, value.address if isinstance(value, Struct) else value)

    def count(self, name: str) -> int:
        """Return the present value of an integer member, which C may have changed."""
        return getattr(self._memory, name)


def address(array: NDArray) -> int:
    """Return a contiguous array's address. `array.ctypes` takes longer than a small product."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    assert array.flags.c_contiguous
    return array.ctypes.data


def layout_tables(files: Sequence[str]) -> str:
    """Return C that exports each struct's size, and each member's offset, size and type."""
    lines = ["#include <stddef.h>"]
    for name in _structs_in(files):
        entries = [f"sizeof({name})"]
        for member, _ in _structure(name)._fields_:
            value = f"(({name} *)0)->{member}"
            kind = f"_Generic({value}, int64_t: 1, double: 2, default: 0)"  # its place in _TYPES
            entries += [f"offsetof({name}, {member})", f"sizeof {value}", kind]
        lines.append(f"const size_t layout_of_{name}[] = {{{', '.join(entries)}}};")
    return "\n".join(lines) + "\n"


def mismatched_structs(library: ctypes.CDLL, files: Sequence[str]) -> list[str]:
    """Return the names of the structs that this library lays out differently from ctypes."""

    def matches(name: str) -> bool:
        structure = _structure(name)
        expected = [ctypes.sizeof(structure)]
        for member, kind in structure._fields_:
            place = getattr(structure, member)
            expected += [place.offset, place.size, list(_TYPES.values()).index(kind)]
        table = (ctypes.c_size_t * len(expected)).in_dll(library, f"layout_of_{name}")
        return list(table) == expected

    return [name for name in _structs_in(files) if not matches(name)]


def _structs_in(files: Sequence[str]) -> list[str]:
    return [name for file in files for name in STRUCTS[file]]


@cache
def _structure(name: str) -> Any:
    (members,) = (structs[name] for structs in STRUCTS.values() if name in structs)
    marked = (member.partition(":") for member in members.split())
    fields = [(member, _TYPES[mark]) for member, _, mark in marked]
    # Without slots, a misspelt member would be set in Python alone.
    return type(name, (ctypes.Structure,), {"_fields_": fields, "__slots__": ()})
