"""How a sparse matrix is laid out for the processor's vector instructions.

Rows are taken in slices of LANES, and a slice's entries in groups with one from each row. Where a
group's columns follow each other, its operands are one load. Equal groups share their values, so
on a uniform lattice a whole matrix stays in the cache.
"""

import ctypes
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tfch_fem.arrays import Array
from tfch_fem.fem.algebra.compiled import LANES
from tfch_fem.meshing.cells import Indices

_DIGITS = 2.0**40  # values that agree this far, relative to their row's largest, are the same


class Slices:
    def __init__(
        self, library: ctypes.CDLL, starts: Indices, columns: Indices, rows: Indices, width: int
    ) -> None:
        """For a matrix in CSR form with `width` columns, whose rows are to be taken as `rows`."""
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
        """A row for each group."""
        values = np.zeros((len(self._sources), LANES))
        values.ravel()[self._places] = entries
        return values

    def share(self, tables: Sequence[Array]) -> list[Array]:
        """Results of `grouped`, without repeats. No others can be made afterwards."""
        del self._places
        if not len(self._sources):
            return list(tables)
        keys = np.zeros(len(self._sources), dtype=np.int64)
        factors = np.random.default_rng(0).integers(2**63, size=(len(tables), 2, LANES))
        widths = np.diff(self._starts)
        for table, (of_values, of_sizes) in zip(tables, factors, strict=True):
            largest = np.maximum.reduceat(np.abs(table), self._starts[:-1][widths > 0])
            _, exponents = np.frexp(1.37 * largest)  # round sizes lie within a binade
            units = np.repeat(np.ldexp(_DIGITS, -exponents), widths[widths > 0], axis=0)
            keys += np.rint(table * units).astype(np.int64) @ of_values
            keys += np.repeat(exponents @ of_sizes, widths[widths > 0])
        _, kept, value_rows = np.unique(keys, return_index=True, return_inverse=True)
        if len(kept) > len(keys) / 2:
            return list(tables)
        self._value_rows = value_rows.astype(np.int32)
        return [table[kept] for table in tables]

    def struct(self, values: Array) -> Array:
        """The Matrix of sliced.c."""
        arrays = self._starts, self._sources, self._value_rows, self._columns, values
        return np.array([self._row_count, *(array.ctypes.data for array in arrays)], np.uint64)
