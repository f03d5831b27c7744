"""How a sparse matrix is laid out for the processor's vector instructions.

Rows are taken in slices of LANES, and a slice's entries in groups with one from each row. Where a
group's columns follow each other, its operands are one load. Equal groups share their values, so
on a uniform lattice a whole matrix stays in the cache.
"""

from collections.abc import Sequence

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.fem.algebra.compiled import LANES
from tfch_fem.meshing.cells import Indices

_PADDING = 2.5  # so many groups of successive columns are still quicker than one of any columns
_DIGITS = 2.0**40  # values that agree this far, relative to their row's largest, are the same


class Slices:
    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        """From the row and the column of each entry. Each row's entries stand together."""
        slices, lanes = np.divmod(rows.astype(np.int64), LANES)
        count, span = -(-shape[0] // LANES), shape[1] + LANES
        lengths = np.bincount(rows, minlength=count * LANES)
        longest = lengths.reshape(-1, LANES).max(axis=1, initial=0)

        diagonals, diagonal_of = np.unique(
            slices * span + columns + (LANES - lanes), return_inverse=True
        )
        owners, first_columns = diagonals // span, diagonals % span - LANES
        diagonal_counts = np.bincount(owners, minlength=count)
        by_diagonals = diagonal_counts <= _PADDING * longest
        by_diagonals[owners[(first_columns < 0) | (first_columns > shape[1] - LANES)]] = False

        widths = np.where(by_diagonals, diagonal_counts, longest)
        self._starts = np.r_[0, np.cumsum(widths)].astype(np.int64)
        is_run = np.repeat(by_diagonals, widths)
        self._sources = -np.cumsum(~is_run).astype(np.int32)
        self._sources[is_run] = first_columns[by_diagonals[owners]]
        groups = (self._starts[1:] - np.cumsum(diagonal_counts))[slices] + diagonal_of
        (scattered,) = np.nonzero(~by_diagonals[slices])
        groups[scattered] = self._starts[slices[scattered]] + _places_in_row(rows[scattered])
        self._columns = np.zeros((np.count_nonzero(~is_run), LANES), dtype=np.int32)
        self._columns[-1 - self._sources[groups[scattered]], lanes[scattered]] = columns[scattered]
        self._places = groups * LANES + lanes
        self._value_rows = np.arange(len(is_run), dtype=np.int32)
        self._row_count = shape[0]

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


def _places_in_row(rows: Indices) -> Indices:
    (firsts,) = np.nonzero(np.diff(rows, prepend=-1))
    return np.arange(len(rows)) - np.repeat(firsts, np.diff(firsts, append=len(rows)))
