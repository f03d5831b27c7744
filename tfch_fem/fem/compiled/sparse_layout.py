"""How a sparse matrix is laid out for the processor's vector instructions.

Rows are taken in slices of LANES, and a slice's entries in groups with one from each row. Where a
group's columns follow each other, its operands are one load. Equal groups share their values, so
on a uniform lattice a whole matrix stays in the cache.
"""

import ctypes
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.fem.compiled.library import LANES
from tfch_fem.meshing.cells import Indices
from tfch_fem.model.noise import scramble

_DIGITS = 2.0**40  # values that agree this far, relative to their row's largest, are the same


def require_countable(entries: float) -> None:
    """The loops number a rank's entries with 32 bits, whatever PETSc's own indices are."""
    if entries > (limit := np.iinfo(np.int32).max - LANES):
        raise InputError(
            f"a rank would hold {entries:,.0f} entries of a matrix, and can count {limit:,} at "
            "most: use more ranks, or a coarser mesh"
        )


class Slices:
    def __init__(
        self, library: ctypes.CDLL, starts: Indices, columns: Indices, rows: Indices, width: int
    ) -> None:
        """Lay out a CSR matrix with `width` columns, taking its rows in the order of `rows`."""
        self._row_count, count = len(rows), -(-len(rows) // LANES)
        arrays = [np.ascontiguousarray(each, np.int32) for each in (starts, columns, rows)]
        self._starts, self._places = np.zeros(count + 1, np.int64), np.empty(len(columns), np.int64)
        scattered = np.zeros(count, np.int32)

        def call(function: str, *outputs: NDArray) -> None:
            operands: list[NDArray] = [*arrays, self._starts, scattered, *outputs]
            getattr(library, function)(len(rows), width, *(each.ctypes.data for each in operands))

        call("count_groups")
        self._sources = np.empty(self._starts[-1], np.int32)
        self._columns = np.zeros((scattered.sum(), LANES), np.int32)
        call("place_entries", self._sources, self._columns, self._places)
        self._value_rows = np.arange(len(self._sources), dtype=np.int32)

    def grouped(self, entries: Array) -> Array:
        """The matrix's entries in a table with a row for each group."""
        values = np.zeros((len(self._sources), LANES))
        values.ravel()[self._places] = entries
        return values

    def share(self, tables: Sequence[Array]) -> list[Array]:
        """Tables from `grouped` without their repeated rows. `grouped` cannot be called again."""
        del self._places
        if not len(self._sources):
            return list(tables)
        keys = np.zeros(len(self._sources), dtype=np.uint64)
        for column in self._rounded_columns(tables):
            keys = scramble(keys ^ column)
        _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
        # Groups that only share their hash keep values of their own.
        models, is_equal = first[kinds], np.ones(len(keys), dtype=bool)
        for column in self._rounded_columns(tables):
            is_equal &= column == column[models]
        models = np.where(is_equal, models, np.arange(len(keys)))
        kept, value_rows = np.unique(models, return_inverse=True)
        if len(kept) > len(keys) / 2:
            return list(tables)
        self._value_rows = value_rows.astype(np.int32)
        return [table[kept] for table in tables]

    def _rounded_columns(self, tables: Sequence[Array]) -> Iterator[NDArray[np.uint64]]:
        """The bits of each lane's values, without the digits in which equal entries differ."""
        widths = np.diff(self._starts)
        for table in tables:
            largest = np.maximum.reduceat(np.abs(table), self._starts[:-1][widths > 0])
            _, exponents = np.frexp(1.37 * largest)  # round sizes lie within a binade
            for values, units in zip(table.T, np.ldexp(_DIGITS, -exponents).T, strict=True):
                units = np.repeat(units, widths[widths > 0])
                yield (np.rint(values * units) / units + 0.0).view(np.uint64)

    def struct(self, values: Array) -> Array:
        """The Matrix of sparse_products.c."""
        arrays = self._starts, self._sources, self._value_rows, self._columns, values
        return np.array([self._row_count, *(array.ctypes.data for array in arrays)], np.uint64)
